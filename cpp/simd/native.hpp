// One hardware vector of doubles. This is the only file that names an instruction set.
//
// Everything that includes it is compiled once for each target, inside a namespace of its own.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <limits>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define THIELE_INLINE [[gnu::always_inline]] inline
#define THIELE_INLINED __attribute__((always_inline))  // for lambdas
// GCC and Clang each refuse the other's order.
#if defined(__clang__)
#define THIELE_INLINED_MUTABLE THIELE_INLINED mutable
#else
#define THIELE_INLINED_MUTABLE mutable THIELE_INLINED
#endif

namespace thiele::THIELE_TARGET {

#if defined(__AVX512F__)
inline constexpr int kWidth = 8;
#elif defined(__AVX2__)
inline constexpr int kWidth = 4;
#else
inline constexpr int kWidth = 2;
#endif

using Native = double __attribute__((vector_size(8 * kWidth)));
using Bits = std::uint64_t __attribute__((vector_size(8 * kWidth)));

inline constexpr double kNan = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();

THIELE_INLINE Native splat(double x) { return x - Native{}; }

#if defined(__AVX512F__)

// The masked forms stand in for the plain ones, which GCC 12 wrongly reports as reading an
// uninitialised value.
using NativeMask = __mmask8;
THIELE_INLINE NativeMask less(Native a, Native b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
THIELE_INLINE NativeMask at_most(Native a, Native b) {
  return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ);
}
THIELE_INLINE NativeMask equal(Native a, Native b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
THIELE_INLINE unsigned bits(NativeMask m) { return m; }
THIELE_INLINE Native select(NativeMask m, Native a, Native b) {
  return _mm512_mask_blend_pd(m, b, a);
}
THIELE_INLINE Native fma(Native a, Native b, Native c) { return _mm512_fmadd_pd(a, b, c); }
THIELE_INLINE Native min(Native a, Native b) { return _mm512_maskz_min_pd(0xff, a, b); }
THIELE_INLINE Native max(Native a, Native b) { return _mm512_maskz_max_pd(0xff, a, b); }
THIELE_INLINE Native floor(Native a) {
  return _mm512_maskz_roundscale_pd(0xff, a, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
}
THIELE_INLINE Native gather(const double* values, Native index, NativeMask valid) {
  // Eight plain loads beat the gather instruction on most processors that have it.
  alignas(32) unsigned at[8];
  _mm256_store_si256(reinterpret_cast<__m256i*>(at), _mm512_maskz_cvttpd_epi32(valid, index));
  asm("" : "+m"(at));
  const Native found = {values[at[0]], values[at[1]], values[at[2]], values[at[3]],
                        values[at[4]], values[at[5]], values[at[6]], values[at[7]]};
  return select(valid, found, splat(kNan));
}
// The same for whole indices into an array of at most 32 numbers, padded to 32 with NaN, which
// fits in registers.
THIELE_INLINE Native gather_short(const double* values, std::size_t size, Native index) {
  const __m512i at = _mm512_maskz_cvttpd_epi64(0xff, index);
  const auto half = [&](const double* from, Native otherwise, long long limit) {
    const Native found =
        _mm512_permutex2var_pd(_mm512_loadu_pd(from), at, _mm512_loadu_pd(from + 8));
    return select(_mm512_cmplt_epu64_mask(at, _mm512_set1_epi64(limit)), found, otherwise);
  };
  return half(values, size > 16 ? half(values + 16, splat(kNan), 32) : splat(kNan), 16);
}

#else

using NativeMask = Bits;
THIELE_INLINE NativeMask less(Native a, Native b) { return Bits(a < b); }
THIELE_INLINE NativeMask at_most(Native a, Native b) { return Bits(a <= b); }
THIELE_INLINE NativeMask equal(Native a, Native b) { return Bits(a == b); }

#if defined(__AVX2__)
THIELE_INLINE unsigned bits(NativeMask m) { return unsigned(_mm256_movemask_pd(Native(m))); }
THIELE_INLINE Native select(NativeMask m, Native a, Native b) {
  return _mm256_blendv_pd(b, a, Native(m));
}
THIELE_INLINE Native fma(Native a, Native b, Native c) { return _mm256_fmadd_pd(a, b, c); }
THIELE_INLINE Native min(Native a, Native b) { return _mm256_min_pd(a, b); }
THIELE_INLINE Native max(Native a, Native b) { return _mm256_max_pd(a, b); }
THIELE_INLINE Native floor(Native a) { return _mm256_floor_pd(a); }
THIELE_INLINE Native gather(const double* values, Native index, NativeMask valid) {
  const __m128i at = _mm256_cvttpd_epi32(Native(Bits(index) & valid));
  const Native found = {values[_mm_cvtsi128_si32(at)], values[_mm_extract_epi32(at, 1)],
                        values[_mm_extract_epi32(at, 2)], values[_mm_extract_epi32(at, 3)]};
  return select(valid, found, splat(kNan));
}
#else
THIELE_INLINE unsigned bits(NativeMask m) { return unsigned((m[0] & 1) | (m[1] & 2)); }
THIELE_INLINE Native select(NativeMask m, Native a, Native b) {
  return Native((m & Bits(a)) | (~m & Bits(b)));
}
THIELE_INLINE Native fma(Native a, Native b, Native c) { return a * b + c; }
THIELE_INLINE Native min(Native a, Native b) { return a < b ? a : b; }
THIELE_INLINE Native max(Native a, Native b) { return a > b ? a : b; }
THIELE_INLINE Native floor(Native a) {
  // Adding and removing 2^52 rounds to a whole number. Larger numbers are whole already.
  const Native big = select(less(a, Native{}), splat(-0x1p52), splat(0x1p52));
  const Native near = select(less(max(a, -a), splat(0x1p52)), (a + big) - big, a);
  return select(less(a, near), near - 1.0, near);
}
THIELE_INLINE Native gather(const double* values, Native index, NativeMask valid) {
  return Native{valid[0] ? values[int(index[0])] : kNan, valid[1] ? values[int(index[1])] : kNan};
}
#endif
THIELE_INLINE Native gather_short(const double* values, std::size_t size, Native index) {
  return gather(values, index, at_most(Native{}, index) & less(index, splat(double(size))));
}
#endif

THIELE_INLINE void store(NativeMask m, Native a, Native& to) {
#if defined(__AVX512F__)
  _mm512_mask_store_pd(&to, m, a);
#else
  to = select(m, a, to);
#endif
}

THIELE_INLINE Native only(NativeMask m, Native a) {
#if defined(__AVX512F__)
  return _mm512_maskz_mov_pd(m, a);
#else
  return Native(m & Bits(a));
#endif
}

THIELE_INLINE Native ceil(Native a) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  return _mm256_ceil_pd(a);
#else
  return -floor(-a);
#endif
}

// The whole parts of numbers that are known to fit.
THIELE_INLINE void store_whole(Native a, int* to) {
  using Whole = int __attribute__((vector_size(4 * kWidth)));
  const Whole whole = __builtin_convertvector(a, Whole);
  __builtin_memcpy(to, &whole, sizeof whole);
}

// Makes the compiler load a value once, where it would fold the load into each of its uses.
THIELE_INLINE Native in_register(Native a) {
#if defined(__AVX512F__)
  asm("" : "+v"(a));
#endif
  return a;
}

THIELE_INLINE Native abs(Native a) { return Native(Bits(a) & 0x7fffffffffffffffu); }

// 1 / a to four digits or more, which is enough for the control of errors.
THIELE_INLINE Native rough_inverse(Native a) {
#if defined(__AVX512F__)
  return _mm512_maskz_rcp14_pd(0xff, a);
#else
  return 1.0 / a;
#endif
}

// 1 / a to within rounding, for a number that is neither zero nor infinite.
THIELE_INLINE Native inverse(Native a) {
#if defined(__AVX512F__)
  const Native rough = rough_inverse(a), error = fma(-a, rough, splat(1));
  const Native better = fma(rough, error, rough);
  return fma(better, error * error, better);
#else
  return 1.0 / a;
#endif
}

// The larger of two magnitudes.
THIELE_INLINE Native largest(Native a, Native b) {
#if defined(__AVX512DQ__)
  return _mm512_maskz_range_pd(0xff, a, b, 0b1011);
#else
  return max(abs(a), abs(b));
#endif
}

// x times 2^k, where the low bits of `rounded` hold k: in sixteenths if kHasOctave, and otherwise
// as a whole number from -1022 to 1023.
inline constexpr bool kHasOctave = kWidth == 8;
THIELE_INLINE Native scale(Native x, [[maybe_unused]] Native k, Native rounded) {
#if defined(__AVX512F__)
  constexpr Native low = {0x1.0000000000000p+0, 0x1.0b5586cf9890fp+0, 0x1.172b83c7d517bp+0,
                          0x1.2387a6e756238p+0, 0x1.306fe0a31b715p+0, 0x1.3dea64c123422p+0,
                          0x1.4bfdad5362a27p+0, 0x1.5ab07dd485429p+0};
  constexpr Native high = {0x1.6a09e667f3bcdp+0, 0x1.7a11473eb0187p+0, 0x1.8ace5422aa0dbp+0,
                           0x1.9c49182a3f090p+0, 0x1.ae89f995ad3adp+0, 0x1.c199bdd85529cp+0,
                           0x1.d5818dcfba487p+0, 0x1.ea4afa2a490dap+0};
  return _mm512_maskz_scalef_pd(0xff, x * _mm512_permutex2var_pd(low, __m512i(rounded), high), k);
#else
  return x * Native((Bits(rounded) + 1023) << 52);
#endif
}

// Treats subnormal numbers as zero while it lives: probabilities that decay through them would
// slow the arithmetic a hundredfold.
class FlushSubnormals {
 public:
#if defined(__SSE2__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040u); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#else
  FlushSubnormals() {}
#endif
};

}  // namespace thiele::THIELE_TARGET
