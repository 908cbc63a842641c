// Dense matrices of S by S hardware vectors, stored by rows, whose size is known when compiling.
#pragma once

#include "simd/native.hpp"

namespace thiele::THIELE_TARGET {

#define THIELE_ALL(i) _Pragma("GCC unroll 12") for (int i = 0; i < S; ++i)

template <int S>
struct Cells {
  // Crout's LU of `shared` + `diagonal` + a, without pivoting and in place of a. An `empty` a is
  // taken as zero. L's diagonal holds the reciprocals of the pivots.
  static void factor(const double* shared, const Native* diagonal, Native* a, bool empty) {
    for (int i = 0; i < S; ++i) {
      Native* const out = a + i * S;
      Native row[S];
      THIELE_ALL(j) row[j] = splat(shared[i * S + j]);
      if (!empty) THIELE_ALL(j) row[j] += out[j];
      THIELE_ALL(k) {
        if (k == i) {
          const Native inverse = out[k] = 1.0 / (row[k] + diagonal[k]);
          THIELE_ALL(j) if (j > k) out[j] = row[j] * inverse;
          break;
        }
        out[k] = row[k];
        THIELE_ALL(j) if (j > k) row[j] = fma(-row[k], a[k * S + j], row[j]);
      }
    }
  }

  // Divides the vector b by the factored matrix.
  static void solve_vector(const Native* lu, Native* b) {
    Native x[S];
    THIELE_ALL(i) x[i] = b[i];
    THIELE_ALL(k) {
      x[k] *= lu[k * S + k];
      THIELE_ALL(i) if (i > k) x[i] = fma(-x[k], lu[i * S + k], x[i]);
    }
    THIELE_ALL(back) {
      const int k = S - 1 - back;
      THIELE_ALL(i) if (i < k) x[k - 1 - i] = fma(-x[k], lu[(k - 1 - i) * S + k], x[k - 1 - i]);
      b[k] = x[k];
    }
  }

  // The same for the matrix b.
  static void solve(const Native* lu, Native* b) {
    for (int i = 0; i < S; ++i) {
      Native row[S];
      THIELE_ALL(j) row[j] = b[i * S + j];
      reduce(row, lu + i * S, b, 0, i);
      const Native inverse = lu[i * S + i];
      THIELE_ALL(j) b[i * S + j] = row[j] * inverse;
    }
    solve_upper(lu, b);
  }

  // The same for a diagonal matrix, of which the first half of the work leaves a triangle.
  static void solve_diagonal(const Native* lu, const Native* diagonal, Native* out) {
    THIELE_ALL(i) {
      Native row[S];
      THIELE_ALL(k) {
        if (k >= i) break;
        const Native f = in_register(lu[i * S + k]);
        THIELE_ALL(j) if (j < k) row[j] = fma(-f, out[k * S + j], row[j]);
        row[k] = -f * out[k * S + k];
      }
      row[i] = diagonal[i];
      const Native inverse = lu[i * S + i];
      THIELE_ALL(j) out[i * S + j] = j <= i ? row[j] * inverse : Native{};
    }
    solve_upper(lu, out);
  }

  // c -= a b. An `empty` c is taken as zero, and `a` may be just a diagonal.
  static void subtract(const Native* a, bool diagonal, const Native* b, Native* c, bool empty) {
    for (int i = 0; i < S; ++i) {
      Native row[S];
      if (empty) {
        THIELE_ALL(j) row[j] = Native{};
      } else {
        THIELE_ALL(j) row[j] = c[i * S + j];
      }
      reduce(row, diagonal ? a : a + i * S, b, diagonal ? i : 0, diagonal ? i + 1 : S);
      THIELE_ALL(j) c[i * S + j] = row[j];
    }
  }

  // The same for vectors b and c.
  static void subtract_vector(const Native* a, bool diagonal, const Native* b, Native* c) {
    if (diagonal) {
      THIELE_ALL(i) c[i] = fma(-a[i], b[i], c[i]);
      return;
    }
    Native x[S];
    THIELE_ALL(i) x[i] = c[i];
    for (int k = 0; k < S; ++k) {
      const Native f = in_register(b[k]);
      THIELE_ALL(i) x[i] = fma(-f, a[i * S + k], x[i]);
    }
    THIELE_ALL(i) c[i] = x[i];
  }

 private:
  // Takes from a row in registers the rows `from` to `to` of b, times `factors`.
  THIELE_INLINE static void reduce(Native (&row)[S], const Native* factors, const Native* b,
                                   int from, int to) {
    for (int k = from; k < to; ++k) {
      const Native f = in_register(factors[k]);
      THIELE_ALL(j) row[j] = fma(-f, b[k * S + j], row[j]);
    }
  }

  static void solve_upper(const Native* lu, Native* b) {
    for (int i = S - 2; i >= 0; --i) {
      Native row[S];
      THIELE_ALL(j) row[j] = b[i * S + j];
      reduce(row, lu + i * S, b, i + 1, S);
      THIELE_ALL(j) b[i * S + j] = row[j];
    }
  }
};

#undef THIELE_ALL

}  // namespace thiele::THIELE_TARGET
