// What generated C++ calls. It includes no library header, as those take longer to compile than a step.

typedef float f32;
typedef double f64;
typedef int i32;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#define INLINE static inline __attribute__((always_inline))
#define MEMBER INLINE
#define SHARED static __attribute__((noinline))
#define EACH_AT_ONCE _Pragma("omp simd")
#define UNROLLED _Pragma("GCC unroll 16")
#define EACH_LANE EACH_AT_ONCE for (i32 lane = 0; lane < LANES; lane++)
#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C"
#endif

namespace machine {

template <class To, class From> INLINE To bits_as(From value) {
  To result;
  __builtin_memcpy(&result, &value, sizeof result);
  return result;
}

template <class T> INLINE T flushed(T value) { return value; }  // NoDenormals has the processor do it

#define BUILTIN(name, builtin)                                  \
  INLINE f32 name(f32 a) { return __builtin_##builtin##f(a); }  \
  INLINE f64 name(f64 a) { return __builtin_##builtin(a); }
BUILTIN(abs, fabs) BUILTIN(sqrt, sqrt) BUILTIN(floor, floor) BUILTIN(ceil, ceil) BUILTIN(round, rint)
INLINE f32 multiply_add(f32 a, f32 b, f32 c) { return __builtin_fmaf(a, b, c); }
INLINE f64 multiply_add(f64 a, f64 b, f64 c) { return __builtin_fma(a, b, c); }

}  // namespace machine

#include "arithmetic.h"
#include "denormals.h"

// What the caller passes. `data` is where drop 0 of each tensor begins.
struct Call {
  char *const *data;
  const i64 *drop_bytes;
  i64 drops;

  template <class T> T *of(Tensor tensor, i64 drop) const { return (T *)(data[tensor] + drop * drop_bytes[tensor]); }

  void copy(Tensor to, Tensor from, i64 drop) const {
    __builtin_memcpy(of<char>(to, drop), of<char>(from, drop), drop_bytes[to]);
  }
};

struct Arena {
  char *start;
  i64 used = 0;
  template <class T> T *take(i64 count) {
    T *buffer = (T *)((i64)start + used);
    used += (count * sizeof(T) + 63) / 64 * 64;
    return buffer;
  }
};

// Moves between lanes and rows

template <class T> INLINE void fill(T *out, T value, i64 count) {
  for (i64 i = 0; i < count; i++) out[i] = value;
}

template <class T> INLINE void copy(T *out, const T *in, i64 count) { __builtin_memcpy(out, in, count * sizeof(T)); }

template <class Op, class T> SHARED void over_lanes(T *out, const T *in) { *out = lanes_joined<Op>(in); }

// The same sum as lanes_joined makes. Compilers keep its parts in memory, which takes several times as long.
template <> inline void over_lanes<add_of, f32>(f32 *out, const f32 *in) {
  if (LANES % 16) return void(*out = lanes_joined<add_of>(in));
  typedef f32 Four __attribute__((vector_size(16), aligned(4)));
  const Four *fours = (const Four *)in;
  Four a = fours[0], b = fours[1], c = fours[2], d = fours[3];
  UNROLLED for (i32 i = 4; i + 3 < LANES / 4; i += 4) a += fours[i], b += fours[i + 1], c += fours[i + 2], d += fours[i + 3];
  const Four sums = (a + c) + (b + d);
  *out = (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

// The lower median of the floats that are not NaN, found bit by bit.
struct median_of;
template <> inline void over_lanes<median_of, f32>(f32 *out, const f32 *in) {
  i32 words[LANES], found = op::lowest<i32>(), count = 0;
  EACH_LANE words[lane] = in_order(in[lane]);
  for (i32 lane = 0; lane < LANES; lane++) count += words[lane] != LAST_IN_ORDER;
  for (u32 bit = 1u << 31; bit; bit >>= 1) {
    const i32 trial = found + bit;
    i32 below = 0;
    _Pragma("omp simd reduction(+:below)") for (i32 lane = 0; lane < LANES; lane++) below += words[lane] < trial;
    found = below <= (count - 1) / 2 ? trial : found;
  }
  *out = op::bits_as<f32>(in_order(found));
}

template <class T> INLINE void neighbours(T *__restrict out, const T *__restrict in) {
  EACH_AT_ONCE for (i32 i = 0; i < LANES / 2; i++) out[i] = in[i + LANES / 2], out[i + LANES / 2] = in[i];
  if (LANES % 2) out[LANES - 1] = in[LANES - 1];
}

template <class T> struct Move {
  T *out;
  const T *in;
};
template <class T> INLINE Move<T> move(T *out, const T *in) { return {out, in}; }

// Through an integer register, of which processors can store more in a cycle.
template <class T> INLINE void as_words(T *out, const T *in) { __builtin_memcpy(out, in, sizeof(T)); }

// N values from each of some tables whose rows have WIDTH lanes. Several at once share the work on the index.
template <i32 N, i32 WIDTH, class Index, class... T>
SHARED void from_rows(const Index *index, Move<T>... moves) {
  UNROLLED for (i32 lane = 0; lane < N; lane++) {
    const i64 at = i64(op::Word<Index>(index[lane])) * WIDTH + (WIDTH > 1 ? lane : 0);
    (as_words(moves.out + lane, moves.in + at), ...);
  }
}

template <class Op, i32 N, class Index, class... T>
SHARED void into_groups(const Index *index, Move<T>... moves) {
  UNROLLED for (i32 lane = 0; lane < N; lane++) {
    const i64 at = i64(op::Word<Index>(index[lane])) * N + lane;
    ((moves.out[at] = Op::join(moves.out[at], moves.in[lane])), ...);
  }
}

// layout.sum_after, in time linear in the rows: a counting sort by rank, and one sweep.
template <int N, class T, class Index>
INLINE void sum_after_in_lanes(T *__restrict out, const T *__restrict in, const Index *__restrict group,
                               const Index *__restrict rank, i32 *__restrict next, i32 *__restrict order,
                               T *__restrict sums, i64 rows, i64 groups) {
#define EACH_OWN_LANE UNROLLED for (i64 lane = 0; lane < N; lane++)
  for (i64 row = 0; row < rows; row++) EACH_AT_ONCE for (int lane = 0; lane < N; lane++) next[row * N + lane] = 0;
  for (i64 each = 0; each < groups; each++) EACH_AT_ONCE for (int lane = 0; lane < N; lane++) sums[each * N + lane] = 0;
  for (i64 row = 0; row < rows; row++) EACH_OWN_LANE next[i64(rank[row * N + lane]) * N + lane]++;
  for (i64 row = 1; row < rows; row++) {
    EACH_AT_ONCE for (int lane = 0; lane < N; lane++) next[row * N + lane] += next[(row - 1) * N + lane];
  }
  for (i64 row = 0; row < rows; row++) EACH_OWN_LANE {
    const i64 place = --next[i64(rank[row * N + lane]) * N + lane];
    order[place * N + lane] = row;
  }
  for (i64 place = rows - 1; place >= 0; place--) EACH_OWN_LANE {
    const i64 at = i64(order[place * N + lane]) * N + lane;
    T &sum = sums[i64(group[at]) * N + lane];
    out[at] = sum;
    sum = op::add(sum, in[at]);
  }
}

template <i32 N, class T> struct SumAfter {
  i64 rows, groups;
  i32 *next, *order;
  T *sums;

  SumAfter(Arena &arena, i64 rows, i64 groups)
      : rows(rows), groups(groups), next(arena.take<i32>(rows * N)), order(arena.take<i32>(rows * N)),
        sums(arena.take<T>(groups * N)) {}

  template <class Index> __attribute__((noinline)) void operator()(T *out, const T *in, const Index *group, const Index *rank) const {
    sum_after_in_lanes<N>(out, in, group, rank, next, order, sums, rows, groups);
  }
};

INLINE bool any_of(const i32 *faults) {
  i32 found = 0;
  for (i32 lane = 0; lane < LANES; lane++) found |= faults[lane];
  return found;
}
