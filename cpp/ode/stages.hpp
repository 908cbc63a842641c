// The values of the dynamic variables at the nodes of one step, and the arithmetic on them.
#pragma once

#include <type_traits>

#include "ode/lanes.hpp"

// A loop over the S nodes of a rule whose size is known when compiling.
#define THIELE_NODES(i) _Pragma("GCC unroll 12") for (int i = 0; i < S; ++i)

namespace thiele::THIELE_TARGET {

// Calls `action` with the number of nodes as a compile-time constant.
template <class Action>
THIELE_INLINE void with_nodes(int s, Action action) {
  if (s == 12) return action(std::integral_constant<int, 12>{});
  if (s == 9) return action(std::integral_constant<int, 9>{});
  if (s == 6) return action(std::integral_constant<int, 6>{});
  action(std::integral_constant<int, 3>{});
}

class Stages {
 public:
  explicit Stages(const Lanes& lanes)
      : rule(radau_rule(lanes.system.nodes)),
        s(rule.s),
        lanes_(lanes),
        values_(lanes.system.dynamic * (s + 1)) {}

  const Rule& rule;
  const int s;

  THIELE_INLINE Pack* operator[](int variable) const { return values_ + variable * (s + 1); }

  // The sum of the terms at each node, less the decay of `variable` if one is given.
  void flows(const std::vector<Term>& terms, Pack* out, int variable = kNone) const {
    bool started = variable != kNone && lanes_.system.decay[variable] != kNone;
    if (started) {
      const Series loss = lanes_.machine.series(lanes_.system.decay[variable]);
      const Pack* const y = (*this)[variable];
      for (int i = 0; i <= s; ++i) out[i] = -loss[i] * y[i];
    }
    for (const Term& term : terms) {
      const Series c = lanes_.machine.series(term.coefficient);
      const Pack* const y = (*this)[term.source];
      if (std::exchange(started, true)) {
        for (int i = 0; i <= s; ++i) out[i] = fma(c[i], y[i], out[i]);
      } else {
        for (int i = 0; i <= s; ++i) out[i] = c[i] * y[i];
      }
    }
    for (int i = 0; i <= s && !started; ++i) out[i] = 0.0;
  }

  THIELE_INLINE static Pack dot(const double* weights, const Pack* values, int count) {
    Pack sum = 0.0;
    for (int i = 0; i < count; ++i) sum = fma(weights[i], values[i], sum);
    return sum;
  }

  // The size of the last Legendre coefficient of the polynomial through all nodes, plus a share
  // of the one before, in case the last is small by chance. If the two are alike, the
  // step has not resolved the values and the coefficient understates the error, by up to `doubt`.
  Pack tail(const Pack* values, double share, const Pack& doubt) const {
    const double *last = &rule.legendre[s * (s + 1)], *before = last - (s + 1);
    Pack a = 0.0, b = 0.0;
    for (int i = 0; i <= s; ++i) {
      const Pack value = in_register(values[i]);
      a = fma(last[i], value, a);
      b = fma(before[i], value, b);
    }
    if (!any(doubt > 0.0)) return fma(abs(b), share, abs(a));
    Pack ratio = min(abs(a / b), 1.0);
    for (int k = 0; k < 3; ++k) ratio = ratio * ratio;
    return fma(abs(b), share, abs(a) * fma(ratio, doubt, 1.0));
  }

  // The polynomial through all nodes, in powers of z in [-1, 1]. Going by way of the Legendre
  // coefficients keeps the ill conditioning of the powers away from the data.
  void to_powers(const Pack* values, Pack* out) const {
    const int n = s + 1;
    for (int k = 0; k < n; ++k) out[k] = dot(&rule.legendre[k * n], values, n);
    for (int p = 0; p < n; ++p) {
      Pack sum = 0.0;
      for (int k = p; k < n; k += 2) sum = fma(rule.powers[p * n + k], out[k], sum);
      out[p] = sum;
    }
  }

 private:
  const Lanes& lanes_;
  Packs values_;
};

}  // namespace thiele::THIELE_TARGET
