// What generated code calls. It includes no library header, as those take longer to compile than a step.

typedef float f32;
typedef double f64;
typedef int i32;
typedef unsigned int u32;
typedef long long i64;

#define INFINITE __builtin_inf()
#define NOT_A_NUMBER __builtin_nan("")
#define INLINE static inline __attribute__((always_inline))
#define SHARED static __attribute__((noinline))
#define EACH_LANE _Pragma("omp simd") for (i32 lane = 0; lane < LANES; lane++)
#define ENTRY                                                                                                   \
  extern "C" i64 run(char *const *data, const i64 *drop_bytes, const i64 *step_bytes, const i64 *lengths,       \
                     char *scratch, i64 first_drop, i64 last_drop, i64 first_step, i64 last_step)

struct Arena {
  char *start;
  i64 used = 0;
  template <class T> T *take(i64 count) {
    T *buffer = (T *)((i64)start + used);
    used += (count * sizeof(T) + 63) / 64 * 64;
    return buffer;
  }
};

// Products of values near theta are denormal, which costs some processors a hundred cycles each.
struct NoDenormals {
#ifdef __SSE__
  u32 before = __builtin_ia32_stmxcsr();
  NoDenormals() { __builtin_ia32_ldmxcsr(before | 0x8040); }
  ~NoDenormals() { __builtin_ia32_ldmxcsr(before); }
#endif
};

// Elementwise operations, as torch defines them

#define UNARY(name, value) template <class T> INLINE T op_##name(T a) { return value; }
#define BINARY(name, value) template <class T> INLINE T op_##name(T a, T b) { return value; }
#define TEST(name, value) template <class T> INLINE bool op_##name(T a, T b) { return value; }
#define LIBRARY(name) UNARY(name, sizeof(T) == 4 ? T(__builtin_##name##f(a)) : T(__builtin_##name(a)))
#define FOR_FLOATS(name, single, twice)                          \
  template <> inline f32 op_##name<f32>(f32 a) { return single(a); } \
  template <> inline f64 op_##name<f64>(f64 a) { return twice(a); }

BINARY(add, a + b) BINARY(sub, a - b) BINARY(mul, a * b) BINARY(truediv, a / b) UNARY(neg, -a)
BINARY(and, a & b) BINARY(or, a | b) BINARY(xor, a ^ b) BINARY(lshift, a << b) BINARY(rshift, a >> b)
BINARY(minimum, (a < b) | (a != a) ? a : b) BINARY(maximum, (a > b) | (a != a) ? a : b)
TEST(lt, a < b) TEST(le, a <= b) TEST(gt, a > b) TEST(ge, a >= b) TEST(eq, a == b) TEST(ne, a != b)
UNARY(invert, ~a) template <> inline bool op_invert<bool>(bool a) { return !a; }
UNARY(abs, a < 0 ? -a : a) FOR_FLOATS(abs, __builtin_fabsf, __builtin_fabs)
UNARY(floor, a) FOR_FLOATS(floor, __builtin_floorf, __builtin_floor)
UNARY(ceil, a) FOR_FLOATS(ceil, __builtin_ceilf, __builtin_ceil)
UNARY(round, a) FOR_FLOATS(round, __builtin_rintf, __builtin_rint)
BINARY(floordiv, T(0.5) ? op_floor<T>(a / b) : a / b - (a / b * b != a && (a < 0) != (b < 0)))
BINARY(mod, a - op_floordiv<T>(a, b) * b) BINARY(power, __builtin_pow(a, b))
LIBRARY(sqrt) LIBRARY(exp) LIBRARY(expm1) LIBRARY(log) LIBRARY(log1p) LIBRARY(log2) LIBRARY(log10) LIBRARY(exp2)
LIBRARY(sin) LIBRARY(cos) LIBRARY(tanh) LIBRARY(atan) LIBRARY(erf) LIBRARY(erfc)
template <class T> INLINE T op_where(bool test, T a, T b) { return test ? a : b; }

template <class To, class From> INLINE To bits_as(From value) {
  To result;
  __builtin_memcpy(&result, &value, sizeof result);
  return result;
}

// GCC does not vectorise a plain conversion from bool to float.
template <class To, class From> INLINE To cast(From a) { return To(a); }
template <> inline f32 cast<f32, bool>(bool a) { return bits_as<f32>(a ? 0x3f800000 : 0); }

// The library's logarithms and exponentials do not vectorise. These do, and are good to a few float32 ulps.

// ln x, where x - 1 may be known better than x is. With x = 2^e (1 + f), ln(1 + f) = 2 atanh(f / (2 + f)).
INLINE f32 logarithm(f32 x, f32 less_one) {
  const i32 e = (bits_as<i32>(x) - 0x3f3504f3) >> 23;  // 1 + f lies between the roots of 1/2 and 2
  const f32 scaled = bits_as<f32>(bits_as<u32>(x) - (u32(e) << 23)) - 1, f = e == 0 ? less_one : scaled;
  const f32 s = f / (2 + f), z = s * s;
  const f32 value = e * 0.69314718f + s * (2 + z * (2.f / 3 + z * (2.f / 5 + z * (2.f / 7 + z * (2.f / 9)))));
  const f32 odd = __builtin_sqrtf(x) - 1 / (x * x);  // right at 0, at infinity, below 0 and at NaN
  return (x > 0) & (x < f32(INFINITE)) ? value : odd;
}

// e^x - less. With x = n ln 2 + r, e^r - 1 is a short series.
INLINE f32 exponential(f32 x, f32 less) {
  const f32 raised = x < -104 ? -104 : x, held = raised > 89 ? 89 : raised, n = __builtin_rintf(held * 1.44269504f);
  const f32 r = held - n * 0.693359375f + n * 2.12194440e-4f;
  const f32 rest = r + r * r * (.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040))))));
  const i32 half = i32(n) >> 1;  // two factors, as 2^n itself may not be a float
  const f32 first = bits_as<f32>((half + 127) << 23), second = bits_as<f32>((i32(n) - half + 127) << 23);
  return (first * rest + (first - less / second)) * second;
}

template <> inline __attribute__((always_inline)) f32 op_log<f32>(f32 a) { return logarithm(a, a - 1); }
template <> inline __attribute__((always_inline)) f32 op_log1p<f32>(f32 a) { return logarithm(1 + a, a); }
template <> inline __attribute__((always_inline)) f32 op_exp<f32>(f32 a) { return exponential(a, 0); }
template <> inline __attribute__((always_inline)) f32 op_expm1<f32>(f32 a) { return exponential(a, 1); }

// Reductions, and moves between lanes and rows

template <class T> INLINE T largest() { return T(0.5) ? T(INFINITE) : T(~0ULL >> (65 - 8 * sizeof(T))); }
struct add_of {
  template <class T> static T start() { return 0; }
  template <class T> static T join(T a, T b) { return a + b; }
};
struct minimum_of {
  template <class T> static T start() { return largest<T>(); }
  template <class T> static T join(T a, T b) { return op_minimum(a, b); }
};
struct maximum_of {
  template <class T> static T start() { return -largest<T>(); }
  template <class T> static T join(T a, T b) { return op_maximum(a, b); }
};

template <class T> INLINE void fill(T *out, T value, i64 count) {
  for (i64 i = 0; i < count; i++) out[i] = value;
}

template <class T> INLINE void copy(T *out, const T *in, i64 count) { __builtin_memcpy(out, in, count * sizeof(T)); }

// Halves are folded onto each other, in the order of layout.total.
template <class Op, i32 N, class T> INLINE T folded(const T *in) {
  if constexpr (N == 1) {
    return in[0];
  } else {
    T half[N / 2];
    _Pragma("omp simd") for (i32 i = 0; i < N / 2; i++) half[i] = Op::join(in[i], in[i + N / 2]);
    if (N % 2) half[0] = Op::join(half[0], in[N - 1]);
    return folded<Op, N / 2>(half);
  }
}

template <class Op, class T> SHARED void over_lanes(T *out, const T *in) { *out = folded<Op, LANES>(in); }

// The lower median of the floats that are not NaN, found bit by bit among integers of the same order.
struct median_of;
template <> inline void over_lanes<median_of, f32>(f32 *out, const f32 *in) {
  const auto ordered = [](i32 word) { return word ^ (word >> 31 & 0x7fffffff); };
  i32 words[LANES], found = -0x7fffffff - 1, count = 0;
  EACH_LANE words[lane] = in[lane] == in[lane] ? ordered(bits_as<i32>(in[lane])) : 0x7fffffff;
  for (i32 lane = 0; lane < LANES; lane++) count += words[lane] != 0x7fffffff;
  for (u32 bit = 1u << 31; bit; bit >>= 1) {
    const i32 trial = found + bit;
    i32 below = 0;
    _Pragma("omp simd reduction(+:below)") for (i32 lane = 0; lane < LANES; lane++) below += words[lane] < trial;
    found = below <= (count - 1) / 2 ? trial : found;
  }
  *out = bits_as<f32>(ordered(found));
}

template <class T> INLINE void neighbours(T *__restrict out, const T *__restrict in) {
  _Pragma("omp simd") for (i32 i = 0; i < LANES / 2; i++) out[i] = in[i + LANES / 2], out[i + LANES / 2] = in[i];
  if (LANES % 2) out[LANES - 1] = in[LANES - 1];
}

// N values from a table whose rows have WIDTH lanes.
template <i32 N, i32 WIDTH, class T>
SHARED void from_rows(T *__restrict out, const T *__restrict table, const i32 *__restrict index) {
  _Pragma("GCC unroll 16") for (i32 lane = 0; lane < N; lane++)
    out[lane] = table[i64(u32(index[lane])) * WIDTH + (WIDTH > 1 ? lane : 0)];
}

template <class Op, i32 N, class T>
SHARED void into_groups(T *__restrict groups, const T *__restrict in, const i32 *__restrict index) {
  _Pragma("GCC unroll 16") for (i32 lane = 0; lane < N; lane++) {
    T &group = groups[i64(u32(index[lane])) * N + lane];
    group = Op::join(group, in[lane]);
  }
}

// layout.sum_after, in time linear in the rows: a counting sort by rank, then one sweep from the last rank.
template <i32 N, class T> struct SumAfter {
  i64 rows, groups;
  i32 *next, *order;
  T *sums;
  SumAfter(Arena &arena, i64 rows, i64 groups)
      : rows(rows), groups(groups), next(arena.take<i32>(rows * N)), order(arena.take<i32>(rows * N)),
        sums(arena.take<T>(groups * N)) {}

  __attribute__((noinline)) void operator()(T *__restrict out, const T *__restrict in, const i32 *__restrict group,
                                            const i32 *__restrict rank) const {
    i32 *__restrict const next = this->next, *__restrict const order = this->order;
    T *__restrict const sums = this->sums;
    const i64 rows = this->rows;
    const auto each = [](auto work) { _Pragma("GCC unroll 8") for (i64 lane = 0; lane < N; lane++) work(lane); };
    fill(next, 0, rows * N), fill(sums, T(0), groups * N);
    for (i64 row = 0; row < rows; row++) each([&](i64 lane) { next[i64(rank[row * N + lane]) * N + lane]++; });
    for (i64 row = 1; row < rows; row++) {
      _Pragma("omp simd") for (i32 lane = 0; lane < N; lane++) next[row * N + lane] += next[(row - 1) * N + lane];
    }
    for (i64 row = 0; row < rows; row++)
      each([&](i64 lane) { order[i64(--next[i64(rank[row * N + lane]) * N + lane]) * N + lane] = row; });
    for (i64 place = rows; place--;)
      each([&](i64 lane) {
        const i64 at = i64(order[place * N + lane]) * N + lane;
        T &sum = sums[i64(group[at]) * N + lane];
        out[at] = sum, sum += in[at];
      });
  }
};
