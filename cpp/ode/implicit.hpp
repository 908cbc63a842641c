// The stiff stepper: Radau IIA collocation solved directly. It is L-stable, of order 2s - 1.
//
// The system is linear, so no Newton iteration is needed. With D the inverse of the integration
// matrix, the stages of variable i satisfy (D + h loss_i) Y_i - h sum_j c_ij Y_j = D 1 y_i. That is
// a matrix of s by s cells with the sparsity of the graph, and it is eliminated cell by cell.
// D is positive real after a diagonal scaling, so the elimination needs no pivoting.
//
// See Hairer and Wanner, "Solving Ordinary Differential Equations II", IV.5 and IV.8.
#pragma once

#include <algorithm>
#include <vector>

#include "linalg/cells.hpp"
#include "ode/stages.hpp"

namespace thiele::THIELE_TARGET {

class Implicit {
 public:
  Implicit(const Lanes& lanes, const Stages& stages)
      : lanes_(lanes), system_(lanes.system), stages_(stages) {}

  // One hardware vector at a time, so that the cells stay in the cache.
  void solve(const Block& block, const Pack& h, const Mask& active) {
    const auto cells = std::size_t(block.elimination.cells), s = std::size_t(stages_.s());
    cells_.resize(std::max(cells_.size(), (cells + 1) * s * s));
    diagonals_.resize(std::max(diagonals_.size(), cells * s));
    sides_.resize(std::max(sides_.size(), block.variables.size() * s));
    with_nodes(stages_.s(), [&](auto nodes) {
      for (int u = 0; u < kUnroll; ++u) {
        if (bits(active.m[u])) solve<nodes()>(block, u, h.v[u], active.m[u]);
      }
    });
  }

 private:
  template <int S>
  void solve(const Block& block, int u, Native h, NativeMask active) {
    const Elimination& plan = block.elimination;
    assemble<S>(block, u, h);
    for (const Elimination::Pivot& pivot : plan.pivots)
      eliminate<S>(pivot, int(plan.pivots.size()));
    for (auto pivot = plan.pivots.rbegin(); pivot != plan.pivots.rend(); ++pivot) {
      Native* const found = side<S>(pivot->index);
      for (const auto& link : pivot->right) {
        Cells<S>::subtract_vector(cell<S>(link.cell), false, side<S>(link.other), found);
      }
      Pack* const y = stages_[block.variables[pivot->index]];
      THIELE_NODES(i) store(active, found[i], y[i + 1].v[u]);
    }
  }

  // Cell -1 is for pivots that are used as soon as they are written.
  template <int S>
  Native* cell(int k) {
    return &cells_[std::size_t(k + 1) * S * S];
  }
  template <int S>
  Native* diagonal(int k) {
    return &diagonals_[std::size_t(k) * S];
  }
  template <int S>
  Native* side(int k) {
    return &sides_[std::size_t(k) * S];
  }

  // The cells start as diagonals, and are written out when first they are updated. A pivot gets
  // its diagonal, and D, only as it is factored.
  template <int S>
  void assemble(const Block& block, int u, Native h) {
    const int size = int(block.variables.size());
    const double* const start = stages_.rule().start.data();
    dense_.assign(std::size_t(block.elimination.cells), false);
    for (int k = 0; k < size; ++k) {
      const int variable = block.variables[k];
      Native *const a = diagonal<S>(k), *const b = side<S>(k);
      const Series loss = lanes_.loss(variable);
      const Native y = stages_[variable][0].v[u];
      THIELE_NODES(i) a[i] = h * loss[i + 1].v[u], b[i] = y * start[i];
      for (const Term& term : system_.inflows[variable]) {
        if (system_.block_of[term.source] == system_.block_of[variable]) continue;
        const Series c = lanes_.machine.series(term.coefficient);
        for (int i = 0; i < S; ++i) b[i] += h * c[i + 1].v[u] * stages_[term.source][i + 1].v[u];
      }
    }
    for (int k = size; k < block.elimination.cells; ++k) {
      Native* const a = diagonal<S>(k);
      THIELE_NODES(i) a[i] = Native{};
    }
    for (std::size_t k = 0; k < block.cycle.size(); ++k) {
      Native* const a = diagonal<S>(block.elimination.entry_cells[k]);
      const Series c = lanes_.machine.series(block.cycle[k].coefficient);
      THIELE_NODES(i) a[i] = fma(-h, c[i + 1].v[u], a[i]);
    }
  }

  template <int S>
  void eliminate(const Elimination::Pivot& pivot, int pivots) {
    if (pivot.updates.size() > 64) lanes_.control.check();
    Native* const lu = cell<S>(dense_[pivot.index] ? pivot.index : -1);
    const double* const derivative = stages_.rule().derivative.data();
    Cells<S>::factor(derivative, diagonal<S>(pivot.index), lu, !dense_[pivot.index]);
    Cells<S>::solve_vector(lu, side<S>(pivot.index));
    for (const auto& link : pivot.right) {
      if (dense_[link.cell]) {
        Cells<S>::solve(lu, cell<S>(link.cell));
      } else {
        Cells<S>::solve_diagonal(lu, diagonal<S>(link.cell), cell<S>(link.cell));
      }
    }
    const int* update = pivot.updates.data();
    for (const auto& row : pivot.below) {
      const bool thin = !dense_[row.cell];
      const Native* const a = thin ? diagonal<S>(row.cell) : cell<S>(row.cell);
      Cells<S>::subtract_vector(a, thin, side<S>(pivot.index), side<S>(row.other));
      for (const auto& column : pivot.right) {
        const int target = *update++;
        const bool first = !std::exchange(dense_[target], true);
        Native* const c = cell<S>(target);
        Cells<S>::subtract(a, thin, cell<S>(column.cell), c, first);
        if (first && target >= pivots) THIELE_NODES(i) c[i * S + i] += diagonal<S>(target)[i];
      }
    }
  }

  const Lanes& lanes_;
  const System& system_;
  const Stages& stages_;
  std::vector<Native> cells_, diagonals_, sides_;
  std::vector<char> dense_;
};

}  // namespace thiele::THIELE_TARGET
