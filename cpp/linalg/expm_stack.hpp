// The exponentials of a stack of matrices.
#pragma once

#include <algorithm>

#include "linalg/expm.hpp"

namespace thiele::THIELE_TARGET {

inline void expm_stack(const double* in, double* out, std::size_t count, int n, Control& control) {
  const std::size_t cells = std::size_t(n) * n;
  const std::size_t size = kWidth * std::max<std::size_t>(16384 / (cells * n), 1);
  control.run((count + size - 1) / size, [&](Tasks& tasks) {
    const FlushSubnormals flush;
    Expm expm(n, control);
    for (std::size_t task; tasks.next(task);) {
      control.check();
      const std::size_t end = std::min(count, (task + 1) * size);
      for (std::size_t first = task * size; first < end; first += kWidth) {
        const int used = int(std::min<std::size_t>(end - first, kWidth));
        double* const a = reinterpret_cast<double*>(expm.input());
        for (int lane = 0; lane < kWidth; ++lane) {
          const double* const matrix = in + (first + std::min(lane, used - 1)) * cells;
          for (std::size_t k = 0; k < cells; ++k) a[k * kWidth + lane] = matrix[k];
        }
        const double* const e = reinterpret_cast<const double*>(expm.run());
        for (int lane = 0; lane < used; ++lane) {
          double* const matrix = out + (first + lane) * cells;
          for (std::size_t k = 0; k < cells; ++k) matrix[k] = e[k * kWidth + lane];
        }
      }
    }
  });
}

}  // namespace thiele::THIELE_TARGET
