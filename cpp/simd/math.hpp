// Elementary functions on packs, accurate to a few units in the last place.
#pragma once

#include <numbers>

#include "simd/pack.hpp"

namespace thiele::THIELE_TARGET {

// ln 2 in two parts. The first has few enough bits to be multiplied by an exponent exactly.
inline constexpr double kLn2High = 0x1.62e42fee00000p-1, kLn2Low = 0x1.a39ef35793c76p-33;

#define THIELE_TOGETHER _Pragma("GCC unroll 8") for (int n = 0; n < N; ++n)

// (e^r - 1) / r by its Taylor series. 12 terms serve up to |r| = ln(2) / 2, and 7 up to 0.03.
template <int kTerms, int N>
THIELE_INLINE void phi_series(const Native (&r)[N], Native (&p)[N]) {
  constexpr double inverse_factorial[] = {
      1.0,        1.0 / 2,     1.0 / 6,      1.0 / 24,      1.0 / 120,      1.0 / 720,
      1.0 / 5040, 1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600};
  THIELE_TOGETHER p[n] = splat(inverse_factorial[kTerms - 1]);
#pragma GCC unroll 11
  for (int k = kTerms - 2; k >= 0; --k) {
    THIELE_TOGETHER p[n] = fma(p[n], r[n], splat(inverse_factorial[k]));
  }
}

template <int kTerms>
THIELE_INLINE Pack phi_series(const Pack& r) {
  Pack p;
  phi_series<kTerms>(r.v, p.v);
  return p;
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
struct Growth {
  Pack exp, phi;
};

[[gnu::noinline]] inline void widen(const Pack& x, double from, Growth& g) {
  const Mask outside = abs(x) > from, far = abs(x) > 0.34;
  g.phi = select(outside, phi_series<12>(x), g.phi);
  g.exp = fma(g.phi, x, 1.0);
  if (!any(far)) return;
  g.exp = select(far, exp(x), g.exp);
  g.phi = select(far, (g.exp - 1.0) / x, g.phi);
}

// `kSmall` is faster if x is usually below 0.03, and slower if not.
template <bool kSmall = false>
THIELE_INLINE Growth growth(const Pack& x) {
  constexpr double kReach = kSmall ? 0.03 : 0.34;
  const Pack phi = phi_series<kSmall ? 7 : 12>(x);
  if (any(abs(x) > kReach)) {
    Growth wide{phi, phi};
    widen(Pack(x), kReach, wide);
    return wide;
  }
  return {fma(phi, x, 1.0), phi};
}

[[gnu::noinline]] inline void widen_inverse(const Pack& x, double from, Pack& inverse) {
  inverse = select(x * x > from * from, 1.0 / growth(x).phi, inverse);
}

// 1 / phi(x). For small x it is the series of the Bernoulli numbers, which needs no division.
THIELE_INLINE Pack inverse_phi(const Pack& x) {
  constexpr double kReach = 0.125;
  const Pack square = x * x;
  Pack even = -1.0 / 1209600;
  even = fma(fma(fma(even, square, 1.0 / 30240), square, -1.0 / 720), square, 1.0 / 12);
  const Pack series = fma(fma(even, x, -0.5), x, 1.0);
  if (!any(square > kReach * kReach)) return series;
  Pack wide = series;
  widen_inverse(Pack(x), kReach, wide);
  return wide;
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
