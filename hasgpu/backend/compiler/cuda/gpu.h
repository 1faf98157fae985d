// What generated CUDA calls. It includes no header of the toolkit, and uses only threads, blocks, shared memory and
// barriers, so that it also compiles for a CPU that stands in for the card.

typedef float f32;
typedef double f64;
typedef int i32;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#define MOST_THREADS 512  // in a block, which leaves each of them 128 registers
#define INLINE static __device__ __forceinline__
#define MEMBER INLINE
#define SHARED static __device__ __noinline__
#define PHASE INLINE void
#define KERNEL extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1)
#define EACH_AT_ONCE _Pragma("unroll")
#define UNROLLED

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
  i64 drops, first_drop, first_step, last_step;
  i32 *fault;  // set if an index is out of range
};

// What all the threads of a block need. Kept here, it takes none of their registers.
struct Block {
  char *data[TENSORS];  // where its drop begins
  i64 lengths[INPUTS], drops;
  i32 *fault;
};
__shared__ Block block;

// Shares the items from 0 to count - 1 among the threads. Each turn begins two warps on, so that short loops run side
// by side.
#define EACH(item, count, turn) _Pragma("unroll 1") for (i64 item = first_item(turn); item < (count); item += blockDim.x)

INLINE i64 first_item(u32 turn) { return (threadIdx.x + 64 * turn) % blockDim.x; }

INLINE void begin(const Launch &launch) {
  const i64 drop = launch.first_drop + blockIdx.x;
  EACH(tensor, TENSORS, 0) block.data[tensor] = launch.data[tensor] + drop * launch.drop_bytes[tensor];
  EACH(input, INPUTS, 0) block.lengths[input] = launch.lengths[input];
  if (threadIdx.x == 0) block.drops = launch.drops, block.fault = launch.fault;
}

template <class T> INLINE T *plane(Tensor tensor, i64 number, i64 size) { return (T *)block.data[tensor] + number * size; }

struct Fault {
  __device__ void operator|=(bool is_outside) {
    if (is_outside) *block.fault = 1;
  }
};

// Moves between lanes and rows

INLINE i64 neighbour(i64 lane) { return lane < LANES / 2 ? lane + LANES / 2 : lane < LANES / 2 * 2 ? lane - LANES / 2 : lane; }

template <class T> SHARED void copy(T *out, const T *in, i64 count, u32 turn) { EACH(item, count, turn) out[item] = in[item]; }

template <class Op, class T> SHARED void over_lanes(T *out, const T *in, i64 rows, u32 turn) {
  EACH(row, rows, turn) out[row] = lanes_joined<Op>(in + row * LANES);
}

// The lower median of the floats that are not NaN. Each lane counts those before it, and the one in the middle writes.
SHARED void median_of_lanes(f32 *out, const f32 *in, i64 rows, u32 turn) {
  EACH(item, rows * LANES, turn) {
    const i64 row = item / LANES;
    const i32 own = in_order(in[item]);
    i32 before = 0, count = 0;
    for (i64 other = row * LANES; other < (row + 1) * LANES; other++) {
      const i32 word = in_order(in[other]);
      before += word < own || (word == own && other < item);
      count += word != LAST_IN_ORDER;
    }
    if (before == (count - 1) / 2) out[row] = op::bits_as<f32>(in_order(own));
  }
}

// In these three a thread takes a whole lane, so that it adds in the order in which the CPU does.

template <class Op, int WIDTH, class T> SHARED void over_rows(T *out, const T *in, i64 rows, u32 turn) {
  EACH(lane, WIDTH, turn) {
    T total = Op::template start<T>();
    for (i64 row = 0; row < rows; row++) total = Op::join(total, in[row * WIDTH + lane]);
    out[lane] = total;
  }
}

template <class Op, int WIDTH, class T, class Index>
SHARED void into_groups(T *out, const T *in, const Index *index, i64 rows, i64 groups, u32 turn) {
  EACH(lane, WIDTH, turn) {
    for (i64 group = 0; group < groups; group++) out[group * WIDTH + lane] = 0;
    for (i64 row = 0; row < rows; row++) {
      T &group = out[i64(index[row * WIDTH + lane]) * WIDTH + lane];
      group = Op::join(group, in[row * WIDTH + lane]);
    }
  }
}

template <int WIDTH, class T, class Index>
SHARED void sum_after(T *out, const T *in, const Index *group, const Index *rank, i32 *next, i32 *order, T *sums,
                      i64 rows, i64 groups, u32 turn) {
  EACH(lane, WIDTH, turn) {
    sum_after_in_lanes<WIDTH, 1>(out + lane, in + lane, group + lane, rank + lane, next + lane, order + lane,
                                 sums + lane, rows, groups);
  }
}
