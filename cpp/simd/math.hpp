// Elementary functions on packs, accurate to a few units in the last place.
#pragma once

#include <numbers>

#include "simd/pack.hpp"

namespace thiele::THIELE_TARGET {

// ln 2 in two parts. The first has few enough bits to be multiplied by an exponent exactly.
inline constexpr double kLn2High = 0x1.62e42fee00000p-1, kLn2Low = 0x1.a39ef35793c76p-33;

#define THIELE_TOGETHER _Pragma("GCC unroll 8") for (int n = 0; n < N; ++n)

inline constexpr double kInverseFactorials[] = {
    1.0,        1.0 / 2,     1.0 / 6,      1.0 / 24,      1.0 / 120,      1.0 / 720,
    1.0 / 5040, 1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600};

// (e^r - 1) / r by its Taylor series, of which 12 terms serve up to |r| = ln(2) / 2.
template <int kTerms, int N>
THIELE_INLINE void phi_series(const Native (&r)[N], Native (&p)[N]) {
  THIELE_TOGETHER p[n] = splat(kInverseFactorials[kTerms - 1]);
#pragma GCC unroll 11
  for (int k = kTerms - 2; k >= 0; --k) {
    THIELE_TOGETHER p[n] = fma(p[n], r[n], splat(kInverseFactorials[k]));
  }
}

// In place, on vectors that take each operation together, since one alone would wait for the last.
// Where a register can look up sixteenths of an octave, the series has less to do.
template <int N>
THIELE_INLINE void exponentiate(Native (&x)[N]) {
  constexpr double kRound = kHasOctave ? 0x1.8p48 : 0x1.8p52;
  constexpr double kLeast = kHasOctave ? -750 : -708, kMost = kHasOctave ? 750 : 709;
  Native r[N], rounded[N], k[N], y[N];
  THIELE_TOGETHER r[n] = max(splat(kLeast), min(splat(kMost), x[n]));
  THIELE_TOGETHER rounded[n] = fma(r[n], splat(std::numbers::log2e), splat(kRound));
  THIELE_TOGETHER k[n] = rounded[n] - kRound;
  THIELE_TOGETHER r[n] = fma(k[n], splat(-kLn2High), r[n]);
  THIELE_TOGETHER r[n] = fma(k[n], splat(-kLn2Low), r[n]);
  phi_series<kHasOctave ? 6 : 12>(r, y);
  THIELE_TOGETHER y[n] = fma(y[n], r[n], splat(1));
  THIELE_TOGETHER y[n] = scale(y[n], k[n], rounded[n]);
  NativeMask outside = {};
  if (!kHasOctave) THIELE_TOGETHER outside |= less(splat(-kLeast), abs(x[n]));
  if (bits(outside)) [[unlikely]] {
    THIELE_TOGETHER y[n] = select(less(splat(kMost), x[n]), splat(kInfinity), y[n]);
    THIELE_TOGETHER y[n] = select(less(x[n], splat(kLeast)), Native{}, y[n]);
  }
  THIELE_TOGETHER x[n] = y[n];
}
#undef THIELE_TOGETHER

THIELE_INLINE Pack exp(Pack x) {
  exponentiate(x.v);
  return x;
}

// e^x, and phi(x) = (e^x - 1) / x, which is 1 at 0 and loses nothing near it.
template <class Number>
struct GrowthOf {
  Number exp, phi;
};
using Growth = GrowthOf<Pack>;

// The largest |x| for 7 terms of the series, and for 12.
inline constexpr double kShortSeries = 0.03, kLongSeries = 0.34;

// The series by pairs of terms, which halves the wait for a single vector.
template <int kTerms>
THIELE_INLINE Native phi_in_pairs(Native x) {
  const Native square = x * x;
  const auto pair = [&](int k) THIELE_INLINED {
    const Native low = splat(kInverseFactorials[k]);
    return k + 1 < kTerms ? fma(x, splat(kInverseFactorials[k + 1]), low) : low;
  };
  Native sum = pair((kTerms - 1) / 2 * 2);
#pragma GCC unroll 6
  for (int k = (kTerms - 1) / 2 * 2 - 2; k >= 0; k -= 2) sum = fma(sum, square, pair(k));
  return sum;
}

[[gnu::noinline]] inline GrowthOf<Native> widen(Native x, NativeMask outside, Native phi) {
  const NativeMask far = less(splat(kLongSeries), abs(x));
  phi = select(outside, phi_in_pairs<12>(x), phi);
  const Native near = fma(phi, x, splat(1));
  if (!bits(far)) return {near, phi};
  Native whole[] = {x};
  exponentiate(whole);
  return {select(far, whole[0], near), select(far, (whole[0] - 1.0) / x, phi)};
}

// `kSmall` is faster if x is usually within the short series, and slower if not. Unless it is
// `kChecked`, x must be within its series.
template <bool kSmall, bool kChecked>
THIELE_INLINE GrowthOf<Native> grown(Native x) {
  const Native phi = phi_in_pairs<kSmall ? 7 : 12>(x);
  const NativeMask outside = less(splat(kSmall ? kShortSeries : kLongSeries), abs(x));
  if (kChecked && bits(outside)) return widen(x, outside, phi);
  return {fma(phi, x, splat(1)), phi};
}

template <bool kSmall = false>
THIELE_INLINE Growth growth(const Pack& x) {
  Growth found;
  THIELE_EACH {
    const auto [exp, phi] = grown<kSmall, true>(x.v[u]);
    found.exp.v[u] = exp, found.phi.v[u] = phi;
  }
  return found;
}

// 1 / phi(x). For small x it is the series of the Bernoulli numbers, which needs no division.
template <bool kChecked>
THIELE_INLINE Native inverse_phi(Native x) {
  const Native square = x * x;
  Native even = fma(square, splat(-1.0 / 1209600), splat(1.0 / 30240));
  even = fma(fma(even, square, splat(-1.0 / 720)), square, splat(1.0 / 12));
  const Native series = fma(even, square, fma(x, splat(-0.5), splat(1)));
  const NativeMask outside = less(splat(0.125 * 0.125), square);
  if (!kChecked || !bits(outside)) return series;
  return select(outside, 1.0 / widen(x, outside, series).phi, series);
}

inline Pack log(const Pack& x) {
  Pack mantissa, exponent;
  THIELE_EACH {
    const Bits raw = Bits(x.v[u]);
    exponent.v[u] = Native((raw >> 52) | Bits(splat(0x1p52))) - (0x1p52 + 1023);
    mantissa.v[u] = Native((raw & 0xfffffffffffffu) | Bits(splat(1.0)));
  }
  const Mask high = mantissa > std::numbers::sqrt2;
  mantissa = select(high, mantissa * 0.5, mantissa);
  exponent = select(high, exponent + 1.0, exponent);
  // ln m = 2 artanh s, whose series has only odd powers.
  const Pack s = (mantissa - 1.0) / (mantissa + 1.0), square = s * s;
  Pack p = 2.0 / 21;
#pragma GCC unroll 10
  for (int k = 19; k >= 1; k -= 2) p = fma(p, square, 2.0 / k);
  const Pack y = fma(exponent, kLn2High, fma(exponent, kLn2Low, p * s));
  return select(x > 0.0, select(x < kInfinity, y, x), select(equal(x, 0.0), -kInfinity, kNan));
}

inline Pack pow(const Pack& x, const Pack& y) {
  const Pack size = exp(y * log(abs(x)));
  const Pack half = y * 0.5;
  const Pack sign = select(equal(floor(half), half), 1.0, select(equal(floor(y), y), -1.0, kNan));
  return select((equal(y, 0.0) & equal(x, x)) | (equal(abs(x), 1.0) & equal(abs(y), kInfinity)),
                1.0, select(x < 0.0, sign * size, size));
}

}  // namespace thiele::THIELE_TARGET
