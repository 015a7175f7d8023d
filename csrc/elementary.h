// Elementary functions on vectors, each right to a few units in the last place.
#pragma once
#include "simd.h"

namespace gpsample::ISA {

constexpr double LN2 = 0.693147180559945309417;
constexpr double TWO_PI = 6.283185307179586476925;

struct Series {
  double term[24];
};

// The Taylor coefficients of exp(rate * x).
constexpr Series exponential_series(double rate) {
  Series series{{1}};
  for (int k = 1; k < 24; ++k) series.term[k] = series.term[k - 1] * rate / k;
  return series;
}

// Trades x^degree for its Chebyshev remainder on [-h, h]: one degree less, at 2^(1 - degree) of the error.
constexpr Series without_power(Series series, int degree, double h) {
  double coefficient = series.term[degree];
  for (int k = degree; k >= 2; k -= 2) {
    coefficient *= -h * h * k * (k - 1) / ((degree - k + 2) * (degree + k - 2));
    series.term[k - 2] -= coefficient;
  }
  return series;
}

template <class T, int DEGREE> INLINE Vec<T> horner(const Series& series, Vec<T> x) {
  Vec<T> sum = splat(T(series.term[DEGREE]));
  UNROLL for (int k = DEGREE - 1; k >= 0; --k) sum = sum * x + T(series.term[k]);
  return sum;
}

// Adding this rounds to a whole number, which is left in the low bits.
template <class T> constexpr T ROUNDER = T(1.5) * T(uint64_t(1) << Traits<T>::mantissa);

#ifdef __AVX512F__
#define SIXTEENTH_ROOTS_OF_TWO                                                                  \
  {1.0, 1.0442737824274138, 1.0905077326652577, 1.1387886347566916, 1.189207115002721,          \
   1.241857812073484, 1.2968395546510096, 1.3542555469368927, 1.4142135623730951,               \
   1.4768261459394993, 1.5422108254079407, 1.6104903319492543, 1.681792830507429,               \
   1.7562521603732995, 1.8340080864093424, 1.9152065613971474}
alignas(64) static const double ROOTS_DOUBLE[16] = SIXTEENTH_ROOTS_OF_TWO;
alignas(64) static const float ROOTS_FLOAT[16] = SIXTEENTH_ROOTS_OF_TWO;
#endif

// Replaces each x >= 0 by 2^-x. The series advance together, since one alone would wait on its own latency.
template <class T, int N> INLINE void exp2_negative(Vec<T> (&x)[N]) {
#ifdef __AVX512F__
  static constexpr Series series = without_power(exponential_series(-LN2), 7, 1.0 / 32);
  UNROLL for (int i = 0; i < N; ++i) {
    const Vec<T> tagged = ROUNDER<T> / 16 - x[i], sixteenths = tagged - ROUNDER<T> / 16;
    const Vec<T> fraction = horner<T, sizeof(T) == 8 ? 6 : 3>(series, x[i] + sixteenths);
    if constexpr (sizeof(T) == 8) {
      const Doubles root = _mm512_permutex2var_pd(load(ROOTS_DOUBLE), (__m512i)tagged, load(ROOTS_DOUBLE + 8));
      x[i] = _mm512_scalef_pd(fraction * root, sixteenths);
    } else {
      const Floats root = _mm512_permutexvar_ps((__m512i)tagged, load(ROOTS_FLOAT));
      x[i] = _mm512_scalef_ps(fraction * root, sixteenths);
    }
  }
#else
  using Bits = typename Traits<T>::Bits;
  constexpr int DEGREE = sizeof(T) == 8 ? 11 : 6;
  static constexpr Series series =
      without_power(without_power(exponential_series(-LN2), DEGREE + 2, 0.5), DEGREE + 1, 0.5);
  Vec<T> rest[N], scale[N];
  UNROLL for (int i = 0; i < N; ++i) {
    const Vec<T> bounded = lesser<T>(x[i], splat(T(Traits<T>::bias)));  // there the exponent field, and the result, is 0
    const Vec<T> tagged = (ROUNDER<T> + Traits<T>::bias) - bounded;
    rest[i] = bounded + (tagged - (ROUNDER<T> + Traits<T>::bias));
    scale[i] = (Vec<T>)((Bits)tagged << Traits<T>::mantissa);
    x[i] = splat(T(series.term[DEGREE]));
  }
  UNROLL for (int k = DEGREE - 1; k >= 0; --k) UNROLL for (int i = 0; i < N; ++i) {
    x[i] = x[i] * rest[i] + T(series.term[k]);
    if constexpr (N > 1) keep_order(x[i]);
  }
  UNROLL for (int i = 0; i < N; ++i) x[i] *= scale[i];
#endif
}

template <class T> INLINE Vec<T> exp2_negative(Vec<T> x) {
  Vec<T> alone[1] = {x};
  exp2_negative<T>(alone);
  return alone[0];
}

// For x >= Traits<T>::tiny.
template <class T> INLINE Vec<T> square_root(Vec<T> x) {
#if defined(__AVX512F__)
  // A 14-bit estimate and the series of (1 - e)^(-1/2) beat the divider.
  Vec<T> inverse;
  if constexpr (sizeof(T) == 8) inverse = _mm512_rsqrt14_pd(x);
  else inverse = _mm512_rsqrt14_ps(x);
  const Vec<T> root = x * inverse, e = T(1) - root * inverse;
  if constexpr (sizeof(T) == 8) return root + root * e * (0.5 + e * (0.375 + e * 0.3125));
  else return root * (3.0f - root * inverse) * 0.5f;  // the half fuses into the sums that follow
#elif defined(__AVX2__)
  if constexpr (sizeof(T) == 8) return _mm256_sqrt_pd(x);
  else return _mm256_sqrt_ps(x);
#else
  UNROLL for (int lane = 0; lane < LANES<T>; ++lane) x[lane] = T(__builtin_sqrt(x[lane]));
  return x;
#endif
}

constexpr Series log2_series() {
  Series series{};
  for (int k = 0; k < 24; ++k) series.term[k] = 2 / (LN2 * (2 * k + 1));
  return series;
}

// log2(1 + s) for s >= 0, from log(m) = 2 atanh((m - 1) / (m + 1)) with m in [sqrt(1/2), sqrt(2)).
template <class T> INLINE Vec<T> log2_one_plus(Vec<T> s) {
  using Bits = typename Traits<T>::Bits;
  static constexpr Series series = log2_series();
  const Vec<T> x = s + T(1);
  const Bits exponent = ((Bits)x - (Bits)splat(T(0.7071067811865476))) >> Traits<T>::mantissa;
  const Vec<T> m = (Vec<T>)((Bits)x - (exponent << Traits<T>::mantissa));
  const Vec<T> whole = (Vec<T>)(exponent + (Bits)splat(ROUNDER<T>)) - ROUNDER<T>;
  const Vec<T> excess = s < splat(T(0.4)) ? s : m - T(1);  // 1 + s has lost the last digits of a small s
  const Vec<T> ratio = excess / (excess + T(2));
  return whole + ratio * horner<T, sizeof(T) == 8 ? 10 : 4>(series, ratio * ratio);
}

// x^exponent, for a whole exponent >= 0.
template <class T> INLINE Vec<T> power(Vec<T> x, int exponent) {
  Vec<T> result = splat(T(1));
  for (; exponent > 0; exponent >>= 1, x *= x)
    if (exponent & 1) result *= x;
  return result;
}

constexpr Series sine_series() {
  const Series all = exponential_series(TWO_PI);
  Series odd{};
  for (int k = 0; k < 12; ++k) odd.term[k] = (k % 2 ? -1 : 1) * all.term[2 * k + 1];
  return odd;
}

INLINE Doubles absolute(Doubles x) { return (Doubles)((Traits<double>::Bits)x & (~uint64_t(0) >> 1)); }

// cos(2 pi turns) = sin(2 pi (1/4 - |turns - round(turns)|)).
template <class T> INLINE Vec<T> cosine_of_turns(Vec<T> turns) {
  using Bits = typename Traits<T>::Bits;
  static constexpr Series series = sine_series();
  const Vec<T> rest = turns - ((turns + ROUNDER<T>) - ROUNDER<T>);
  const Vec<T> x = T(0.25) - (Vec<T>)(((Bits)rest << 1) >> 1);
  return x * horner<T, sizeof(T) == 8 ? 10 : 5>(series, x * x);
}

}  // namespace gpsample::ISA
