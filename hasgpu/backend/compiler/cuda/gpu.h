// What generated CUDA calls. It includes no header of the toolkit, and uses only threads, blocks, shared memory and
// barriers, so that it also compiles for a CPU that stands in for the card.

typedef float f32;
typedef double f64;
typedef int i32;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#define INLINE static __device__ __forceinline__
#define MEMBER INLINE
#define SHARED static __device__ __noinline__
#define PHASE INLINE void
#define KERNEL extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1)
#define EACH_AT_ONCE _Pragma("unroll")

namespace machine {

template <class To, class From> INLINE To bits_as(From value) {
  To result;
  memcpy(&result, &value, sizeof result);
  return result;
}

// --ftz=true covers float32 alone.
template <class T> INLINE T flushed(T value) { return value; }
INLINE f64 flushed(f64 value) {
  const u64 word = bits_as<u64>(value);
  return bits_as<f64>(word << 1 >> 53 ? word : word >> 63 << 63);
}

#define BUILTIN(name, builtin)                        \
  INLINE f32 name(f32 a) { return ::builtin##f(a); }  \
  INLINE f64 name(f64 a) { return ::builtin(a); }
BUILTIN(abs, fabs) BUILTIN(sqrt, sqrt) BUILTIN(floor, floor) BUILTIN(ceil, ceil) BUILTIN(round, rint)
INLINE f32 multiply_add(f32 a, f32 b, f32 c) { return ::fmaf(a, b, c); }
INLINE f64 multiply_add(f64 a, f64 b, f64 c) { return ::fma(a, b, c); }

}  // namespace machine

#include "arithmetic.h"

// The kernel's one parameter. Block n takes drop first_drop + n.
struct Launch {
  char *data[TENSORS];  // where drop 0 begins
  i64 drop_bytes[TENSORS];
  i64 lengths[INPUTS];
  i64 places[PAGES + 1];  // of each page: n bytes into the block's scratch, or as ~n into shared memory. Then its bytes
  char *scratch;
  i64 drops, first_drop, first_step, last_step;
  i32 *fault;  // set if an index is out of range
};

// What all the threads of a block need. Kept here, it takes none of their registers.
struct Block {
  char *data[TENSORS];  // where its drop begins
  char *pages[PAGES + 1];
  Index lengths[INPUTS];
  i64 drops;
  i32 *fault;
};
__shared__ Block block;
extern __shared__ __align__(16) char shared_pages[];

// Shares the rows and lanes among the threads. Each turn begins an eighth of the block on, so that short loops run
// side by side.
#define EACH(rows, lanes, turn)                                                                               \
  _Pragma("unroll 1") for (Index item = first_item(turn), row, lane;                                          \
                           row = item / (lanes), lane = item % (lanes), item < Index(rows) * (lanes); item += blockDim.x)

INLINE u32 first_item(u32 turn) {
  const u32 first_thread = (turn % 8 * blockDim.x / 8) & ~31u;
  return threadIdx.x - first_thread + (threadIdx.x < first_thread ? blockDim.x : 0);
}

INLINE void begin(const Launch &launch) {
  const i64 drop = launch.first_drop + blockIdx.x;
  char *const scratch = launch.scratch + blockIdx.x * launch.places[PAGES];
  EACH(TENSORS, 1, 0) block.data[row] = launch.data[row] + drop * launch.drop_bytes[row];
  EACH(INPUTS, 1, 4) block.lengths[row] = launch.lengths[row];
  EACH(PAGES, 1, 7) {
    const i64 place = launch.places[row];
    block.pages[row] = place < 0 ? shared_pages + ~place : scratch + place;
  }
  if (threadIdx.x == 0) block.drops = launch.drops, block.fault = launch.fault;
}

template <class T> struct Plane {
  T *first;
  u32 stride;  // from one row to the next
  __device__ __forceinline__ T &operator()(Index row, u32 lane) const { return first[u64(row) * stride + lane]; }
};

template <class T, int WIDTH> INLINE Plane<T> plane(Tensor tensor, i64 number, i64 rows) {
  return {(T *)block.data[tensor] + number * rows * WIDTH, WIDTH};
}

struct Fault {
  __device__ void operator|=(bool is_outside) {
    if (is_outside) *block.fault = 1;
  }
};

// Moves between lanes and rows

INLINE u32 neighbour(u32 lane) { return lane < LANES / 2 ? lane + LANES / 2 : lane < LANES / 2 * 2 ? lane - LANES / 2 : lane; }

template <class Op, class T> SHARED T row_joined(const T *in) { return lanes_joined<Op>(in); }

template <class Op, class T> INLINE void over_lanes(Plane<T> out, Plane<T> in, Index rows, u32 turn) {
  EACH(rows, 1, turn) out(row, 0) = row_joined<Op>(&in(row, 0));
}

// The lower median of the floats that are not NaN. Each lane counts those before it, and the one in the middle writes.
INLINE void median_of_lanes(Plane<f32> out, Plane<f32> in, Index rows, u32 turn) {
  EACH(rows, LANES, turn) {
    const i32 own = in_order(in(row, lane));
    i32 before = 0, count = 0;
    _Pragma("unroll 16") for (u32 other = 0; other < LANES; other++) {
      const i32 word = in_order(in(row, other));
      before += (word < own) | ((word == own) & (other < lane));
      count += word != LAST_IN_ORDER;
    }
    if (before == (count - 1) / 2) out(row, 0) = op::bits_as<f32>(in_order(own));
  }
}

// In these three a thread takes a whole lane, so that it adds in the order in which the CPU does.

#define EACH_ROW(row, rows) _Pragma("unroll 4") for (Index row = 0; row < (rows); row++)

template <class Op, int WIDTH, class T> INLINE void over_rows(Plane<T> out, Plane<T> in, Index rows, u32 turn) {
  EACH(1, WIDTH, turn) {
    T total = Op::template start<T>();
    EACH_ROW(each, rows) total = Op::join(total, in(each, lane));
    out(0, lane) = total;
  }
}

template <class Op, int WIDTH, class T, class Group>
INLINE void into_groups(Plane<T> out, Plane<T> in, Plane<Group> group, Index rows, Index groups, u32 turn) {
  EACH(1, WIDTH, turn) {
    EACH_ROW(each, groups) out(each, lane) = 0;
    T next = in(0, lane), *its_sum = &out(group(0, lane), lane);
    EACH_ROW(each, rows) {
      // The next row is loaded before this one is stored, which the compiler may not do by itself.
      const T value = next;
      T &sum = *its_sum;
      const Index ahead = each + 1 < rows ? each + 1 : each;
      next = in(ahead, lane), its_sum = &out(group(ahead, lane), lane);
      sum = Op::join(sum, value);
    }
  }
}

// layout.sum_after, in time linear in the rows: a counting sort by rank, and one sweep.
template <int WIDTH, class T, class Group>
SHARED void sum_after(Plane<T> out, Plane<T> in, Plane<Group> group, Plane<Group> rank, Plane<i32> next,
                      Plane<i32> order, Plane<T> sums, Index rows, Index groups, u32 turn) {
  EACH(1, WIDTH, turn) {
    EACH_ROW(each, rows) next(each, lane) = 0;
    EACH_ROW(each, groups) sums(each, lane) = 0;
    EACH_ROW(each, rows) next(rank(each, lane), lane)++;
    i32 so_far = 0;
    EACH_ROW(each, rows) next(each, lane) = so_far += next(each, lane);
    EACH_ROW(each, rows) order(--next(rank(each, lane), lane), lane) = each;
    EACH_ROW(each, rows) {
      const Index at = order(rows - 1 - each, lane);
      T &sum = sums(group(at, lane), lane);
      out(at, lane) = sum;
      sum = op::add(sum, in(at, lane));
    }
  }
}
