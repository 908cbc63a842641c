// The non-stiff stepper: Radau IIA collocation solved by fixed-point (Picard) iteration.
//
// Order 2s - 1 with s nodes. Each pass is explicit, and adds the paths with one more transition.
// It converges quickly while the largest rate times the step is a few at most.
#pragma once

#include <algorithm>
#include <vector>

#include "ode/stages.hpp"

namespace thiele::THIELE_TARGET {

class Iterated {
 public:
  Iterated(const Lanes& lanes, const Stages& stages) : lanes_(lanes), stages_(stages) {
    const System& system = lanes.system;
    inputs_.reserve(system.flows.size());
    equations_.reserve(system.dynamic);
    for (int k = 0; k < system.dynamic; ++k) {
      const Input* const first = inputs_.data() + inputs_.size();
      for (const Term& term : system.inflows[k]) {
        inputs_.push_back({lanes.machine.series(term.coefficient), stages[term.source]});
      }
      const Series loss =
          system.decay[k] == kNone ? Series{} : lanes.machine.series(system.decay[k]);
      equations_.push_back({stages[k], loss, {first, system.inflows[k].size()}});
    }
  }

  // Solves one block's stages, and returns the lanes in which the iteration did not settle.
  // `reach` is the largest rate times the step.
  Mask solve(const Block& block, const Pack& h, const Pack& reach, Mask open) const {
    // Pass k shrinks the error by about reach / k, so what is left is that much below the change.
    const Pack unit = std::clamp(0.02 * lanes_.settings.rtol, 5e-16, 2e-7) / max(reach, 1.0);
    with_nodes(stages_.s, [&](auto s) {
      for (int u = 0; u < kUnroll; u += kGroup) settle<s()>(block, u, h, unit, open);
    });
    return open;
  }

 private:
  static constexpr int kMostPasses = 60;

  struct Input {
    Series coefficient;
    const Pack* source;
  };
  struct Equation {
    Pack* y;
    Series loss;
    std::span<const Input> inputs;
  };

  // As many hardware vectors at a time as let a pass keep its sums in registers.
  static constexpr int kGroup = kWidth == 8 ? 2 : 1;
#define THIELE_GROUP _Pragma("GCC unroll 2") for (int g = 0; g < kGroup; ++g)

  template <int S>
  void settle(const Block& block, int u, const Pack& h, const Pack& unit, Mask& open) const {
    const bool direct = block.cycle.empty() && !equations_[block.variables[0]].loss.first;
    NativeMask* const live = open.m + u;
    for (int pass = 0; pass < kMostPasses && bits(NativeMask(live[0] | live[kGroup - 1])); ++pass) {
      NativeMask moving[kGroup] = {};
      for (int variable : block.variables) {
        const Equation& equation = equations_[variable];
        Pack* const y = equation.y;
        Native sums[S][kGroup];
        integrate<S>(equation, u, sums);
        THIELE_GROUP {
          const int v = u + g;
          const Native start = y[0].v[v], step = h.v[v];
          const NativeMask writing = live[g];
          THIELE_NODES(i) sums[i][g] = fma(sums[i][g], step, start);
          // The change at any one node can be small by chance.
          const auto at = [&](int i) { return abs(sums[i - 1][g] - y[i].v[v]); };
          const Native change = max(max(at(S), at(S / 2)), max(at(S - 1), at(S - S / 4)));
          const Native last = sums[S - 1][g];
          THIELE_NODES(i) store(writing, sums[i][g], y[i + 1].v[v]);
          const Native scale = fma(abs(start), splat(0.002), abs(last)) * double(pass + 2);
          moving[g] |=
              less(fma(scale, unit.v[v], lanes_.size[variable].v[v] * kNegligible), change);
        }
      }
      THIELE_GROUP live[g] = direct ? NativeMask{} : NativeMask(live[g] & moving[g]);
    }
  }

  // The integral of the derivative up to each node, for a step of 1.
  template <int S>
  THIELE_INLINE void integrate(const Equation& equation, int u, Native (&sums)[S][kGroup]) const {
    Native slope[S][kGroup];
    THIELE_NODES(i) THIELE_GROUP sums[i][g] = Native{};
    const auto add = [&](Series c, const Pack* y, auto term) {
      THIELE_NODES(i)
      THIELE_GROUP sums[i][g] = term(c[i + 1].v[u + g], y[i + 1].v[u + g], sums[i][g]);
    };
    if (equation.loss.first) {
      add(equation.loss, equation.y,
          [](Native c, Native y, Native sum) { return fma(-c, y, sum); });
    }
    for (const Input& in : equation.inputs) {
      add(in.coefficient, in.source, [](Native c, Native y, Native sum) { return fma(c, y, sum); });
    }
    THIELE_NODES(i) THIELE_GROUP slope[i][g] = std::exchange(sums[i][g], Native{});
    const double* weights = stages_.rule.integral.data();
#pragma GCC unroll 1
    for (int j = 0; j < S; ++j, ++weights) {
      Native f[kGroup];
      THIELE_GROUP f[g] = in_register(slope[j][g]);
      THIELE_NODES(i) {
        const Native weight = in_register(splat(weights[i * S]));
        THIELE_GROUP sums[i][g] = fma(f[g], weight, sums[i][g]);
      }
    }
  }
#undef THIELE_GROUP

  const Lanes& lanes_;
  const Stages& stages_;
  std::vector<Input> inputs_;
  std::vector<Equation> equations_;
};

}  // namespace thiele::THIELE_TARGET
