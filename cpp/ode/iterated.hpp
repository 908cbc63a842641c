// The non-stiff stepper: Radau IIA collocation with an integrating factor for each variable.
//
// With L the integral of its rate of loss, a variable is e^-L (start + the integral of e^L inflow).
// Both integrals are collocated, which gives order 2s - 1 with s nodes. A variable outside a cycle
// takes one pass. In a cycle each pass adds the paths that go round once more.
//
// The rule is in Hairer and Wanner, "Solving Ordinary Differential Equations II", IV.5. For the
// factor, see Lawson, "Generalized Runge-Kutta Processes for Stable Systems with Large Lipschitz
// Constants".
#pragma once

#include <algorithm>
#include <memory>

#include "ode/orders.hpp"
#include "ode/stages.hpp"

namespace thiele::THIELE_TARGET {

class Iterated {
 public:
  Iterated(const Lanes& lanes, const Stages& stages)
      : lanes_(lanes),
        system_(lanes.system),
        stages_(stages),
        equations_(new Equation[std::size_t(system_.dynamic)]),
        tolerance_(0.03 * std::min(lanes.settings.rtol, kLoosest)) {
    for (int k = 0; k < system_.dynamic; ++k) {
      Equation& equation = equations_[k];
      equation.y = stages[k];
      equation.inflows = stages.inflows(k);
      equation.loss = lanes.loss(k);
      equation.decays = system_.decay[k] != kNone;
    }
  }

  // Solves one block's stages in the `open` lanes, and returns those that did not settle.
  Mask solve(const Block& block, const Pack& h, Mask open) const {
    with_nodes(stages_.s(), [&](auto s) {
      for (int u = 0; u < kUnroll; u += kGroup) solve<s()>(block, u, &h.v[u], &open.m[u]);
    });
    return open;
  }

  // Of what was integrated for the variable, on the scale of its derivative.
  const Tail& tail(int variable) const { return equations_[variable].tail; }

 private:
  static constexpr int kMostPasses = 60;

  // As many hardware vectors at a time as let a pass keep its sums in registers.
  static constexpr int kGroup = kWidth == 8 ? 2 : 1;
#define THIELE_GROUP _Pragma("GCC unroll 2") for (int g = 0; g < kGroup; ++g)

  using Nodes = Native[kMostNodes][kGroup];

  // One variable, and the work on it for one group.
  struct Equation {
    Nodes kept, raised;  // e^-L and e^L
    Nodes integrand;
    // Of its last change: the reciprocal, and the ratios to what is allowed and to the one before.
    Native inverse_change[kGroup], excess[kGroup], rate[kGroup];
    Tail tail;
    Pack* y;
    Inputs inflows;
    Series loss;
    bool decays;
  };

  static bool some(const NativeMask* m) { return bits(NativeMask(m[0] | m[kGroup - 1])); }

  template <int S>
  void solve(const Block& block, int u, const Native* h, NativeMask* open) const {
    const bool wanted = some(open);
    for (int variable : block.variables) start<S>(variable, u, h, wanted);
    if (!wanted) return;
    if (block.cycle.empty()) {
      Native change[kGroup];
      Equation& equation = equations_[block.variables[0]];
      if (!equation.inflows.empty()) pass<S>(equation, u, h, open, change);
      THIELE_GROUP open[g] = NativeMask{};
    } else {
      settle<S>(block, u, h, open);
    }
    for (int variable : block.variables) find_tail<S>(equations_[variable], u);
  }

  // The stages as they would be without inflows.
  template <int S>
  void start(int variable, int u, const Native* h, bool wanted) const {
    Equation& equation = equations_[variable];
    const Rule& rule = stages_.rule();
    Pack* const y = equation.y;
    Native first[kGroup];
    THIELE_GROUP y[0].v[u + g] = first[g] = lanes_.y[variable].v[u + g];
    if (!wanted)
      THIELE_GROUP equation.tail.last.v[u + g] = equation.tail.before.v[u + g] = Native{};
    if (!wanted || !equation.decays) {
      for (int i = 1; i <= S; ++i) THIELE_GROUP y[i].v[u + g] = first[g];
      return;
    }
    const Native* const loss = &equation.loss.first->v[u];
    if (equation.loss.stride) {
      Native sums[S][kGroup];
      integrate<S, kUnroll>(loss + kUnroll, sums);
      THIELE_NODES(i) THIELE_GROUP equation.kept[i][g] = sums[i][g];
    } else {
      for (int i = 0; i < S; ++i) THIELE_GROUP equation.kept[i][g] = loss[g] * rule.nodes[i + 1];
    }
    Native back[kGroup];
    THIELE_GROUP back[g] = -h[g];
    for (int i = 0; i < S; i += 3) {
      Native kept[3 * kGroup];
#define THIELE_THREE _Pragma("GCC unroll 3") for (int k = 0; k < 3; ++k) THIELE_GROUP
      THIELE_THREE kept[k * kGroup + g] = equation.kept[i + k][g] * back[g];
      exponentiate(kept);
      THIELE_THREE equation.kept[i + k][g] = kept[k * kGroup + g];
      THIELE_THREE y[i + k + 1].v[u + g] = kept[k * kGroup + g] * first[g];
#undef THIELE_THREE
    }
    if (equation.inflows.empty()) return;
    THIELE_NODES(i) THIELE_GROUP equation.raised[i][g] = inverse(equation.kept[i][g]);
  }

  template <int S>
  void settle(const Block& block, int u, const Native* h, NativeMask* live) const {
    const int last = block.variables.back();
    for (int round = 0; round < kMostPasses; ++round) {
      const Native tolerance = splat(tolerance_ + 5e-16 * round);
      for (int variable : block.variables) {
        Equation& equation = equations_[variable];
        Native change[kGroup] = {};
        if (round || variable != block.variables[0] || is_fed(block, variable)) {
          pass<S>(equation, u, h, live, change);
        }
        THIELE_GROUP {
          const Pack* const y = equation.y;
          const Native scale = fma(abs(y[0].v[u + g]), splat(0.002), abs(y[S].v[u + g]));
          const Native negligible =
              fma(lanes_.size[variable].v[u + g], splat(kNegligible), splat(1e-300));
          const Native excess = equation.excess[g] =
              change[g] * rough_inverse(fma(scale, tolerance, negligible));
          const Native rate =
              round ? min(change[g] * equation.inverse_change[g], splat(1)) : splat(1);
          equation.rate[g] = select(less(splat(0.01), excess), rate, Native{});
          equation.inverse_change[g] = rough_inverse(change[g]);
        }
        if (!round || (variable != last && block.variables.size() > 4)) continue;
        THIELE_GROUP live[g] &= unsettled(block, g);
        if (!some(live)) return;
      }
    }
  }

  // A change goes on round the cycle, so each variable's next is predicted by the slowest rate of
  // convergence among them all. That rate falls from round to round.
  THIELE_INLINE NativeMask unsettled(const Block& block, int g) const {
    Native excess = {}, rate = {};
    for (int variable : block.variables) {
      excess = max(equations_[variable].excess[g], excess);
      rate = max(equations_[variable].rate[g], rate);
    }
    return less(splat(1), excess * min(2.0 * rate, splat(1)));
  }

  // Whether anything can flow into the variable before the block's first pass.
  bool is_fed(const Block& block, int variable) const {
    return std::ranges::any_of(system_.inflows[variable], [&](const Term& term) {
      return &system_.blocks[system_.block_of[term.source]] != &block ||
             any(every_lane() - equal(lanes_.y[term.source], 0.0));
    });
  }

  template <int S>
  THIELE_INLINE void pass(Equation& equation, int u, const Native* h, const NativeMask* live,
                          Native* change) const {
    for (int g = 0; g < kGroup; ++g) {
      Native inflow[S];
      sum_flows(equation.inflows, 1, u + g, inflow);
      if (equation.decays) THIELE_NODES(i) inflow[i] *= equation.raised[i][g];
      const NativeMask writing = live[g];
      THIELE_NODES(i) store(writing, inflow[i], equation.integrand[i][g]);
    }
    Native sums[S][kGroup];
    integrate<S, kGroup>(equation.integrand[0], sums);
    THIELE_GROUP {
      Native* const y = &equation.y->v[u + g];
      const Native first = y[0], step = h[g];
      const NativeMask writing = live[g];
      THIELE_NODES(i) sums[i][g] = fma(sums[i][g], step, first);
      if (equation.decays) THIELE_NODES(i) sums[i][g] *= equation.kept[i][g];
      // The change at any one node can be small by chance.
      const auto at = [&](int i) { return sums[i - 1][g] - y[i * kUnroll]; };
      change[g] = largest(largest(at(S), at(S / 2)), largest(at(S - 1), at(S - S / 4)));
      THIELE_NODES(i) store(writing, sums[i][g], y[(i + 1) * kUnroll]);
    }
  }

  // The integral up to each node, for a step of 1, of values that are `kStride` apart.
  template <int S, int kStride>
  THIELE_INLINE void integrate(const Native* values, Native (&sums)[S][kGroup]) const {
    const double* weights = stages_.rule().integral.data();
    const auto add_node = [&](auto term) THIELE_INLINED {
      Native f[kGroup];
      THIELE_GROUP f[g] = in_register(values[g]);
      THIELE_NODES(i) {
        const Native weight = in_register(splat(weights[i * S]));
        THIELE_GROUP sums[i][g] = term(f[g], weight, sums[i][g]);
      }
      values += kStride, ++weights;
    };
    add_node([](Native f, Native weight, Native&) { return f * weight; });
#pragma GCC unroll 1
    for (int j = 1; j < S; ++j) {
      add_node([](Native f, Native weight, Native& sum) { return fma(f, weight, sum); });
    }
  }

  // An error in L acts in proportion to the variable, and one in the inflow to e^-L.
  template <int S>
  void find_tail(Equation& equation, int u) const {
    const double *last = stages_.rule().coefficient(S), *before = stages_.rule().coefficient(S - 1);
    Native sum_last[kGroup] = {}, sum_before[kGroup] = {};
    const auto add = [&](const Native* first, const Native* rest, int stride, const Native* scale)
                         THIELE_INLINED {
                           Native a[kGroup], b[kGroup];
                           THIELE_GROUP a[g] = first[g] * last[0], b[g] = first[g] * before[0];
                           THIELE_NODES(i) THIELE_GROUP {
                             a[g] = fma(rest[i * stride + g], splat(last[i + 1]), a[g]);
                             b[g] = fma(rest[i * stride + g], splat(before[i + 1]), b[g]);
                           }
                           THIELE_GROUP {
                             sum_last[g] = fma(abs(a[g]), scale[g], sum_last[g]);
                             sum_before[g] = fma(abs(b[g]), scale[g], sum_before[g]);
                           }
                         };
    const Pack* const y = equation.y;
    Native first[kGroup] = {}, scale[kGroup];
    if (!equation.inflows.empty()) {
      for (const Input& in : equation.inflows) {
        THIELE_GROUP first[g] = fma(in.coefficient[0].v[u + g], in.source->v[u + g], first[g]);
      }
      THIELE_GROUP scale[g] = equation.decays ? max(splat(1), equation.kept[S - 1][g]) : splat(1);
      add(first, equation.integrand[0], kGroup, scale);
    }
    if (equation.loss.stride) {
      THIELE_GROUP scale[g] = largest(largest(y[0].v[u + g], y[S / 2].v[u + g]), y[S].v[u + g]);
      add(&equation.loss[0].v[u], &equation.loss[1].v[u], kUnroll, scale);
    }
    THIELE_GROUP {
      equation.tail.last.v[u + g] = sum_last[g];
      equation.tail.before.v[u + g] = sum_before[g];
    }
  }
#undef THIELE_GROUP

  const Lanes& lanes_;
  const System& system_;
  const Stages& stages_;
  std::unique_ptr<Equation[]> equations_;
  double tolerance_;
};

}  // namespace thiele::THIELE_TARGET
