// The stiff stepper: Radau IIA collocation solved directly. It is L-stable, of order 2s - 1.
//
// The system is linear, so no Newton iteration is needed. With D the inverse of the integration
// matrix, the stages of variable i satisfy (D + h loss_i) Y_i - h sum_j c_ij Y_j = D 1 y_i. That is
// a matrix of s by s cells with the sparsity of the graph, and it is eliminated cell by cell.
// D is positive real after a diagonal scaling, so the elimination needs no pivoting.
#pragma once

#include <algorithm>
#include <vector>

#include "ode/stages.hpp"

namespace thiele::THIELE_TARGET {

class Implicit {
 public:
  Implicit(const Lanes& lanes, const Stages& stages)
      : lanes_(lanes), system_(lanes.system), stages_(stages), s_(stages.s) {}

  // One hardware vector at a time, so that the cells stay in the cache.
  void solve(const Block& block, const Pack& h, const Mask& active) {
    const Elimination& plan = block.elimination;
    cells_.resize(std::max(cells_.size(), std::size_t(plan.cells) * s_ * s_));
    sides_.resize(std::max(sides_.size(), block.variables.size() * s_));
    for (int u = 0; u < kUnroll; ++u) {
      if (!bits(active.m[u])) continue;
      assemble(block, h.v[u], u);
      with_nodes(s_, [&](auto s) {
        for (const Elimination::Pivot& pivot : plan.pivots) eliminate<s()>(pivot);
        for (auto pivot = plan.pivots.rbegin(); pivot != plan.pivots.rend(); ++pivot) {
          for (const auto& link : pivot->right) {
            subtract<s(), 1>(cell(link.cell), false, side(link.other), side(pivot->index));
          }
        }
      });
      for (int k = 0; k < int(block.variables.size()); ++k) {
        Pack* const y = stages_[block.variables[k]];
        for (int i = 0; i < s_; ++i) y[i + 1].v[u] = select(active.m[u], side(k)[i], y[i + 1].v[u]);
      }
    }
  }

 private:
  Native* cell(int k) { return &cells_[std::size_t(k) * s_ * s_]; }
  Native* side(int k) { return &sides_[std::size_t(k) * s_]; }

  void assemble(const Block& block, Native h, int u) {
    const Rule& rule = stages_.rule;
    const int size = int(block.variables.size());
    std::fill(cell(0) + size * s_ * s_, cell(0) + std::size_t(block.elimination.cells) * s_ * s_,
              Native{});
    for (int k = 0; k < size; ++k) {
      const int variable = block.variables[k];
      Native *const a = cell(k), *const b = side(k);
      for (int i = 0; i < s_ * s_; ++i) a[i] = splat(rule.derivative[i]);
      for (int i = 0; i < s_; ++i) b[i] = stages_[variable][0].v[u] * rule.start[i];
      if (system_.decay[variable] != kNone) {
        const Series loss = lanes_.machine.series(system_.decay[variable]);
        for (int i = 0; i < s_; ++i) a[i * s_ + i] += h * loss[i + 1].v[u];
      }
      for (const Term& term : system_.inflows[variable]) {
        if (system_.block_of[term.source] == system_.block_of[variable]) continue;
        const Series c = lanes_.machine.series(term.coefficient);
        for (int i = 0; i < s_; ++i) b[i] += h * c[i + 1].v[u] * stages_[term.source][i + 1].v[u];
      }
    }
    for (std::size_t k = 0; k < block.cycle.size(); ++k) {
      Native* const a = cell(block.elimination.entry_cells[k]);
      const Series c = lanes_.machine.series(block.cycle[k].coefficient);
      for (int i = 0; i < s_; ++i) a[i * s_ + i] -= h * c[i + 1].v[u];
    }
  }

  template <int S>
  void eliminate(const Elimination::Pivot& pivot) {
    if (pivot.updates.size() > 64) lanes_.control.check();
    Native* const lu = cell(pivot.index);
    factor<S>(lu);
    substitute<S, 1>(lu, side(pivot.index));
    for (const auto& link : pivot.right) substitute<S, S>(lu, cell(link.cell));
    const int* update = pivot.updates.data();
    for (const auto& row : pivot.below) {
      subtract<S, 1>(cell(row.cell), row.fresh, side(pivot.index), side(row.other));
      for (const auto& column : pivot.right) {
        subtract<S, S>(cell(row.cell), row.fresh, cell(column.cell), cell(*update++));
      }
    }
  }

  // LU in place, with the reciprocals of the pivots on the diagonal. A row at a time is in
  // registers.
  template <int S>
  static void factor(Native* a) {
    for (int i = 0; i < S; ++i) {
      Native row[S];
      THIELE_NODES(j) row[j] = a[i * S + j];
      THIELE_NODES(k) {
        if (k == i) break;
        row[k] *= a[k * S + k];
        THIELE_NODES(j) if (j > k) row[j] = fma(-row[k], a[k * S + j], row[j]);
      }
      THIELE_NODES(j) a[i * S + j] = row[j];
      a[i * S + i] = 1.0 / a[i * S + i];
    }
  }

  // The row c, of S numbers, less the rows `from` to `to` of b times `factors`, and then scaled.
  template <int S>
  THIELE_INLINE static void reduce(const Native* factors, int from, int to, const Native* b,
                                   Native* c, Native scale) {
    Native row[S];
    THIELE_NODES(j) row[j] = c[j];
    for (int k = from; k < to; ++k) {
      const Native f = in_register(factors[k]);
      THIELE_NODES(j) row[j] = fma(-f, b[k * S + j], row[j]);
    }
    THIELE_NODES(j) c[j] = row[j] * scale;
  }

  template <int S, int kColumns>
  static void substitute(const Native* lu, Native* b) {
    for (int i = 1; i < S; ++i) reduce<kColumns>(lu + i * S, 0, i, b, b + i * kColumns, splat(1));
    for (int i = S - 1; i >= 0; --i) {
      reduce<kColumns>(lu + i * S, i + 1, S, b, b + i * kColumns, lu[i * S + i]);
    }
  }

  // c -= a b, where an untouched a is diagonal.
  template <int S, int kColumns>
  static void subtract(const Native* a, bool diagonal, const Native* b, Native* c) {
    for (int i = 0; i < S; ++i) {
      reduce<kColumns>(a + i * S, diagonal ? i : 0, diagonal ? i + 1 : S, b, c + i * kColumns,
                       splat(1));
    }
  }

  const Lanes& lanes_;
  const System& system_;
  const Stages& stages_;
  int s_;
  std::vector<Native> cells_, sides_;
};

}  // namespace thiele::THIELE_TARGET
