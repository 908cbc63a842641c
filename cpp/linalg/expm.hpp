// The matrix exponential by scaling and squaring, one matrix a lane.
//
// A Taylor polynomial needs no linear solve, and so no pivoting that would differ between lanes.
// The diagonal is carried both as e^A and as e^A - 1. The second keeps a slow rate that sits
// beside a fast one, which scaling would round away, and the first keeps a tiny survival chance.
//
// See Moler and Van Loan, "Nineteen Dubious Ways to Compute the Exponential of a Matrix", method 3.
#pragma once

#include <utility>
#include <vector>

#include "parallel/control.hpp"
#include "simd/pack.hpp"

namespace thiele::THIELE_TARGET {

class Expm {
 public:
  Expm(int n, Control& control)
      : n_(n), size_(std::size_t(n) * std::size_t(n)), control_(control), work_(6 * size_ + n) {}

  // Fill this with A, by rows, before `run`.
  Native* input() { return work_.data(); }

  // Returns e^A, by rows.
  const Native* run() {
    Native *a = input(), *a2 = a + size_, *a3 = a2 + size_, *a4 = a3 + size_;
    Native *x = a4 + size_, *next = x + size_, *diagonal = next + size_;
    Native squarings = halve(a);
    multiply(a, a, a2);
    multiply(a2, a, a3);
    multiply(a2, a2, a4);
    // Paterson and Stockmeyer's scheme for the series of e^A - 1 up to degree 16.
    double c[17] = {1.0};
    for (int k = 1; k <= 16; ++k) c[k] = c[k - 1] / k;
    c[0] = 0.0;
    for (std::size_t k = 0; k < size_; ++k) x[k] = a4[k] * c[16];
    for (int first = 12; first >= 0; first -= 4) {
      const Native c1 = splat(c[first + 1]), c2 = splat(c[first + 2]), c3 = splat(c[first + 3]);
      for (std::size_t k = 0; k < size_; ++k) {
        x[k] = fma(c1, a[k], fma(c2, a2[k], fma(c3, a3[k], x[k])));
      }
      if (first == 0) break;
      for (int i = 0; i < n_; ++i) x[at(i, i)] += c[first];
      multiply(a4, x, next);
      std::swap(x, next);
    }
    for (int i = 0; i < n_; ++i) diagonal[i] = x[at(i, i)] + 1.0;
    for (; bits(less(Native{}, squarings)); squarings -= 1.0) {
      square(x, diagonal, less(Native{}, squarings), a, a2);
    }
    for (int i = 0; i < n_; ++i) x[at(i, i)] = diagonal[i];
    return x;
  }

 private:
  std::size_t at(int i, int j) const { return std::size_t(i) * std::size_t(n_) + std::size_t(j); }

  // Halves each lane's matrix until its norm is at most 3/4, and returns how often.
  Native halve(Native* a) const {
    Native norm{}, count{}, factor = splat(1.0);
    for (int i = 0; i < n_; ++i) {
      Native row{};
      for (int j = 0; j < n_; ++j) row += abs(a[at(i, j)]);
      norm = max(row, norm);
    }
    factor = select(less(norm, splat(0x1p1000)), factor, splat(kNan));
    for (NativeMask big; bits(big = less(splat(0.75), norm * factor));) {
      factor = select(big, factor * 0.5, factor);
      count = select(big, count + 1.0, count);
    }
    for (std::size_t k = 0; k < size_; ++k) a[k] *= factor;
    return count;
  }

  void square(Native* x, Native* diagonal, NativeMask active, Native* off, Native* cross) const {
    for (std::size_t k = 0; k < size_; ++k) off[k] = x[k];
    for (int i = 0; i < n_; ++i) off[at(i, i)] = Native{};
    multiply(off, off, cross);
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j < n_; ++j) {
        const Native both = i == j ? x[at(i, i)] + 2.0 : diagonal[i] + diagonal[j];
        x[at(i, j)] = select(active, fma(x[at(i, j)], both, cross[at(i, j)]), x[at(i, j)]);
      }
    }
    for (int i = 0; i < n_; ++i) {
      Native& less_one = x[at(i, i)];
      const NativeMask small = less(abs(less_one), splat(0.5));
      const Native own = fma(diagonal[i], diagonal[i], cross[at(i, i)]);
      diagonal[i] = select(active, select(small, less_one + 1.0, own), diagonal[i]);
      less_one = select(NativeMask(active & ~small), own - 1.0, less_one);
    }
  }

  template <int kRows, int kColumns>
  THIELE_INLINE void tile(const Native* a, const Native* b, Native* c, int i, int j) const {
    Native sum[kRows][kColumns] = {};
    for (int k = 0; k < n_; ++k) {
      Native right[kColumns];
#pragma GCC unroll 4
      for (int s = 0; s < kColumns; ++s) right[s] = in_register(b[at(k, j + s)]);
#pragma GCC unroll 4
      for (int r = 0; r < kRows; ++r) {
        const Native left = in_register(a[at(i + r, k)]);
#pragma GCC unroll 4
        for (int s = 0; s < kColumns; ++s) sum[r][s] = fma(left, right[s], sum[r][s]);
      }
    }
#pragma GCC unroll 4
    for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
      for (int s = 0; s < kColumns; ++s) c[at(i + r, j + s)] = sum[r][s];
    }
  }

  template <int kRows>
  THIELE_INLINE void strip(const Native* a, const Native* b, Native* c, int i) const {
    int j = 0;
    for (; j + 4 <= n_; j += 4) tile<kRows, 4>(a, b, c, i, j);
    for (; j < n_; ++j) tile<kRows, 1>(a, b, c, i, j);
  }

  void multiply(const Native* a, const Native* b, Native* c) const {
    constexpr int kRows = kWidth == 8 ? 4 : 2;
    int i = 0;
    for (; i + kRows <= n_; i += kRows) {
      if (n_ > 64) control_.check();
      strip<kRows>(a, b, c, i);
    }
    for (; i < n_; ++i) strip<1>(a, b, c, i);
  }

  int n_;
  std::size_t size_;
  Control& control_;
  std::vector<Native> work_;
};

}  // namespace thiele::THIELE_TARGET
