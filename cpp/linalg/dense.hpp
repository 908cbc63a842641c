// Small dense linear systems, one at a time.
#pragma once

#include <cmath>
#include <cstddef>
#include <utility>
#include <vector>

namespace thiele {

// Overwrites b (n by columns, by rows) with the solution of a x = b, by Gaussian elimination with
// partial pivoting. It destroys a.
template <class Real>
void solve_dense(std::vector<Real>& a, std::vector<Real>& b, std::size_t n, std::size_t columns) {
  for (std::size_t k = 0; k < n; ++k) {
    std::size_t best = k;
    for (std::size_t i = k + 1; i < n; ++i) {
      if (std::abs(a[i * n + k]) > std::abs(a[best * n + k])) best = i;
    }
    if (best != k) {
      for (std::size_t j = k; j < n; ++j) std::swap(a[k * n + j], a[best * n + j]);
      for (std::size_t j = 0; j < columns; ++j)
        std::swap(b[k * columns + j], b[best * columns + j]);
    }
    const Real inverse = 1 / a[k * n + k];
    for (std::size_t i = k + 1; i < n; ++i) {
      const Real factor = a[i * n + k] * inverse;
      if (factor == 0) continue;
      for (std::size_t j = k + 1; j < n; ++j) a[i * n + j] -= factor * a[k * n + j];
      for (std::size_t j = 0; j < columns; ++j) b[i * columns + j] -= factor * b[k * columns + j];
    }
  }
  for (std::size_t k = n; k-- > 0;) {
    for (std::size_t j = 0; j < columns; ++j) {
      Real sum = b[k * columns + j];
      for (std::size_t i = k + 1; i < n; ++i) sum -= a[k * n + i] * b[i * columns + j];
      b[k * columns + j] = sum / a[k * n + k];
    }
  }
}

}  // namespace thiele
