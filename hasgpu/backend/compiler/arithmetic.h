// The arithmetic of both targets. It gives the same bits on every compiler, processor and card:
//   - It rests on operations that IEEE 754 defines to the last bit, and calls no library's elementary functions.
//   - Products are fused with sums where the source says so, and the compilers are told to fuse nothing else.
//   - A denormal is zero, as an operand and as a result.
//   - Every sum has one order.
// The target's header gives INLINE, EACH_AT_ONCE and namespace machine.

namespace op {

template <class T> struct Traits;
template <> struct Traits<i32> { typedef u32 Word; };
template <> struct Traits<i64> { typedef u64 Word; };
template <> struct Traits<f32> {
  typedef u32 Word;
  typedef i32 Signed;
  static constexpr int FRACTION = 23, BIAS = 127;
};
template <> struct Traits<f64> {
  typedef u64 Word;
  typedef i64 Signed;
  static constexpr int FRACTION = 52, BIAS = 1023;
};

template <class T> constexpr bool IS_FLOAT = T(0.5) != T(0) && sizeof(T) > 1;
template <class T> using Word = typename Traits<T>::Word;
template <class T> constexpr Word<T> SIGN = Word<T>(1) << (8 * sizeof(T) - 1);

using machine::bits_as;
using machine::flushed;

template <class T> INLINE T power_of_two(Word<T> exponent) {
  return bits_as<T>(Word<T>(exponent + Traits<T>::BIAS) << Traits<T>::FRACTION);
}

template <class T> INLINE T highest() {
  if constexpr (IS_FLOAT<T>) return power_of_two<T>(Traits<T>::BIAS + 1);  // infinity
  else return T(SIGN<T> - 1);
}

template <class T> INLINE T lowest() {
  if constexpr (IS_FLOAT<T>) return -highest<T>();
  else return T(SIGN<T>);
}

template <class T> INLINE T not_a_number() { return bits_as<T>(Word<T>(SIGN<T> - 1)); }

// Operations on single values, as torch defines them. Integers wrap.

#define ARITHMETIC(name, symbol)                                              \
  template <class T> INLINE T name(T a, T b) {                                \
    if constexpr (IS_FLOAT<T>) return flushed(flushed(a) symbol flushed(b));  \
    else return T(Word<T>(a) symbol Word<T>(b));                              \
  }
ARITHMETIC(add, +) ARITHMETIC(sub, -) ARITHMETIC(mul, *) ARITHMETIC(div, /)

#define COMPARISON(name, symbol) INLINE bool name(f64 a, f64 b) { return flushed(a) symbol flushed(b); }
COMPARISON(lt, <) COMPARISON(le, <=) COMPARISON(gt, >) COMPARISON(ge, >=) COMPARISON(eq, ==) COMPARISON(ne, !=)

#define EXACT(name) template <class T> INLINE T name(T a) { return machine::name(flushed(a)); }
EXACT(sqrt) EXACT(floor) EXACT(ceil) EXACT(round)

template <class T> INLINE T multiply_add(T a, T b, T c) {
  return flushed(machine::multiply_add(flushed(a), flushed(b), flushed(c)));
}
template <class T> INLINE T multiply_subtract(T a, T b, T c) { return multiply_add(a, b, -c); }
template <class T> INLINE T subtract_product(T a, T b, T c) { return multiply_add(-a, b, c); }

template <class T> INLINE T neg(T a) {
  if constexpr (IS_FLOAT<T>) return -a;
  else return sub(T(0), a);
}

template <class T> INLINE T abs(T a) {
  if constexpr (IS_FLOAT<T>) return machine::abs(a);
  else return a < 0 ? neg(a) : a;
}

template <class T> INLINE T minimum(T a, T b) { return (flushed(a) < flushed(b)) | (a != a) ? a : b; }
template <class T> INLINE T maximum(T a, T b) { return (flushed(a) > flushed(b)) | (a != a) ? a : b; }
template <class T> INLINE T invert(T a) { return ~a; }
INLINE bool invert(bool a) { return !a; }
template <class T> INLINE T lshift(T a, T places) { return T(Word<T>(a) << places); }
template <class T> INLINE T floordiv(T a, T positive) { return a / positive - (a % positive < 0); }
template <class T> INLINE T mod(T a, T positive) { return a % positive + (a % positive < 0 ? positive : 0); }

// A float that an integer cannot hold becomes the lowest one, as on x86. C++ and torch leave that open.
template <class To, class From> INLINE To to(From a) {
  if constexpr (IS_FLOAT<From> && !IS_FLOAT<To> && sizeof(To) > 1) {
    const From least = From(lowest<To>());
    return To(abs(a) < -least ? a : least);
  } else if constexpr (sizeof(From) == 1 && IS_FLOAT<To>) {
    return bits_as<To>(a ? bits_as<Word<To>>(To(1)) : Word<To>(0));  // GCC does not vectorise the plain conversion
  } else {
    return To(flushed(a));
  }
}

template <class T, class Fault> INLINE T checked(T index, T count, Fault &&fault) {
  const bool is_outside = Word<T>(index) >= Word<T>(count);
  fault |= is_outside;
  return is_outside ? 0 : index;
}

// Elementary functions, to a few units in the last place. They have no branches, so that they vectorise.

template <class T> INLINE T polynomial(T, T last) { return last; }
template <class T, class... Higher> INLINE T polynomial(T x, T first, Higher... higher) {
  return machine::multiply_add(polynomial<T>(x, higher...), x, first);
}

// (2 atanh s) / s, of z = s^2
INLINE f32 atanh_series(f32 z) { return polynomial<f32>(z, 2, 2.f / 3, 2.f / 5, 2.f / 7, 2.f / 9); }
INLINE f64 atanh_series(f64 z) {
  return polynomial<f64>(z, 2, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21);
}

// (e^r - 1 - r) / r^2
INLINE f32 exp_series(f32 r) { return polynomial<f32>(r, .5f, 1.f / 6, 1.f / 24, 1.f / 120, 1.f / 720, 1.f / 5040); }
INLINE f64 exp_series(f64 r) {
  return polynomial<f64>(r, .5, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880, 1. / 3628800,
                         1. / 39916800, 1. / 479001600, 1. / 6227020800);
}

constexpr f64 LN2 = 0.6931471805599453, LN10 = 2.302585092994046;

// ln x, where x - 1 may be known better than x is. With x = 2^e (1 + f), ln(1 + f) = 2 atanh(f / (2 + f)).
template <class T> INLINE T logarithm(T x, T less_one) {
  typedef typename Traits<T>::Signed Signed;
  const Word<T> word = bits_as<Word<T>>(x), root_of_half = bits_as<Word<T>>(T(0.7071067811865476));
  const Signed e = Signed(word - root_of_half) >> Traits<T>::FRACTION;  // 1 + f lies between the roots of 1/2 and 2
  const T scaled = bits_as<T>(Word<T>(word - (Word<T>(e) << Traits<T>::FRACTION))) - 1;
  const T f = e == 0 ? less_one : scaled, s = flushed(f / (2 + f));
  const T value = machine::multiply_add(T(i32(e)), T(LN2), s * atanh_series(s * s));
  const T at_the_ends = x == 0 ? lowest<T>() : x > 0 ? x : not_a_number<T>();
  return (x > 0) & (x < highest<T>()) ? value : at_the_ends;
}

// e^x - less. With x = n ln 2 + r, e^r - 1 is a short series.
template <class T> INLINE T exponential(T x, T less) {
  typedef typename Traits<T>::Signed Signed;
  const T limit = T(LN2) * (Traits<T>::BIAS + 2), raised = x < -limit ? -limit : x, held = raised > limit ? limit : raised;
  const T rounder = T(1.5) * power_of_two<T>(Traits<T>::FRACTION);  // adding it leaves no fraction
  const T shifted = machine::multiply_add(held, T(1 / LN2), rounder), n = shifted - rounder;
  const T ln2_rest = sizeof(T) == 4 ? T(LN2 - f32(LN2)) : T(2.3190468138462996e-17);
  const T r = machine::multiply_add(n, -ln2_rest, machine::multiply_add(n, -T(LN2), held));
  const T rest = machine::multiply_add(r * r, exp_series(r), r);
  const Word<T> whole = bits_as<Word<T>>(shifted) - bits_as<Word<T>>(rounder);
  const Word<T> half = Signed(whole) >> 1;  // two factors, as 2^n itself may not be a float
  const T first = power_of_two<T>(half), one_less = first - less * power_of_two<T>(half - whole);
  return flushed(machine::multiply_add(first, rest, one_less) * power_of_two<T>(whole - half));
}

template <class T> INLINE T log(T a) { return logarithm(flushed(a), a - 1); }
template <class T> INLINE T log1p(T a) { return logarithm(1 + a, flushed(a)); }
template <class T> INLINE T exp(T a) { return exponential(flushed(a), T(0)); }
template <class T> INLINE T expm1(T a) { return exponential(flushed(a), T(1)); }

INLINE f32 log2(f32 a) { return f32(log(f64(a)) / LN2); }
INLINE f32 log10(f32 a) { return f32(log(f64(a)) / LN10); }
INLINE f32 exp2(f32 a) { return f32(exp(f64(a) * LN2)); }

INLINE f32 tanh(f32 a) {
  const f64 grown = expm1(2 * f64(a > 20 ? 20 : a));
  return f32(grown / (grown + 2));
}

INLINE f32 pow(f32 base, f32 exponent) {
  const f32 size = abs(base), value = size == 1 ? 1 : f32(exp(f64(exponent) * log(f64(size))));
  const bool is_whole = round(exponent) == exponent, is_odd = is_whole & (round(exponent / 2) != exponent / 2);
  const bool is_undefined = (base < 0) & (size < highest<f32>()) & !is_whole;
  const bool is_negative = (bits_as<i32>(base) < 0) & is_odd;
  return exponent == 0 ? 1 : is_undefined ? not_a_number<f32>() : is_negative ? -value : value;
}

}  // namespace op

// Reductions. Over rows, and into groups, they go from the first row to the last.

struct add_of {
  template <class T> MEMBER T start() { return 0; }
  template <class T> MEMBER T join(T a, T b) { return op::add(a, b); }
};
struct minimum_of {
  template <class T> MEMBER T start() { return op::highest<T>(); }
  template <class T> MEMBER T join(T a, T b) { return op::minimum(a, b); }
};
struct maximum_of {
  template <class T> MEMBER T start() { return op::lowest<T>(); }
  template <class T> MEMBER T join(T a, T b) { return op::maximum(a, b); }
};

template <class Op, int N, class T> INLINE T halves_joined(T *parts) {
  if constexpr (N == 1) {
    return parts[0];
  } else {
    T halves[N / 2];
    EACH_AT_ONCE for (int i = 0; i < N / 2; i++) halves[i] = Op::join(parts[i], parts[i + N / 2]);
    if (N % 2) halves[0] = Op::join(halves[0], parts[N - 1]);
    return halves_joined<Op, N / 2>(halves);
  }
}

// Over the lanes: every sixteenth goes into one part, and the parts are folded in halves.
template <class Op, class T> INLINE T lanes_joined(const T *in) {
  constexpr int PARTS = LANES < 16 ? LANES : 16, WHOLE = LANES / PARTS * PARTS;
  T parts[PARTS];
  EACH_AT_ONCE for (int i = 0; i < PARTS; i++) parts[i] = in[i];
  for (int first = PARTS; first < WHOLE; first += PARTS) {
    EACH_AT_ONCE for (int i = 0; i < PARTS; i++) parts[i] = Op::join(parts[i], in[first + i]);
  }
  EACH_AT_ONCE for (int i = 0; i < LANES - WHOLE; i++) parts[i] = Op::join(parts[i], in[WHOLE + i]);
  return halves_joined<Op, PARTS>(parts);
}

// For the median: floats as integers of the same order, with NaN last. It is its own inverse.
constexpr i32 LAST_IN_ORDER = 0x7fffffff;
INLINE i32 in_order(i32 word) { return word ^ (word >> 31 & 0x7fffffff); }
INLINE i32 in_order(f32 value) { return value == value ? in_order(op::bits_as<i32>(value)) : LAST_IN_ORDER; }
