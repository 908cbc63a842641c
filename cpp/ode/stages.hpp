// The values of the dynamic variables at the nodes of one step, and the arithmetic on them.
#pragma once

#include <type_traits>

#include "ode/lanes.hpp"

// A loop over the S nodes of a rule whose size is known when compiling.
#define THIELE_NODES(i) _Pragma("GCC unroll 13") for (int i = 0; i < S; ++i)

namespace thiele::THIELE_TARGET {

// Calls `action` with the number of nodes as a compile-time constant.
template <class Action>
THIELE_INLINE void with_nodes(int s, Action action) {
  if (s == 12) return action(std::integral_constant<int, 12>{});
  if (s == 9) return action(std::integral_constant<int, 9>{});
  if (s == 6) return action(std::integral_constant<int, 6>{});
  action(std::integral_constant<int, 3>{});
}

// A term, with its place in memory found once.
struct Input {
  Series coefficient;
  const Pack* source;
};
using Inputs = std::span<const Input>;

// The sum of the inputs at S nodes from `first` on, for one hardware vector.
template <int S>
THIELE_INLINE void sum_flows(Inputs inputs, int first, int u, Native (&sum)[S]) {
  const auto add = [&](const Input& in, auto term) THIELE_INLINED {
    const Native* const y = &in.source[first].v[u];
    const Native* const c = &in.coefficient[first].v[u];
    if (in.coefficient.stride) {
      THIELE_NODES(i) sum[i] = term(c[i * kUnroll], y[i * kUnroll], sum[i]);
    } else {
      THIELE_NODES(i) sum[i] = term(*c, y[i * kUnroll], sum[i]);
    }
  };
  if (inputs.empty()) {
    THIELE_NODES(i) sum[i] = Native{};
    return;
  }
  add(inputs[0], [](Native c, Native y, Native&) { return c * y; });
  for (const Input& in : inputs.subspan(1)) {
    add(in, [](Native c, Native y, Native& so_far) { return fma(c, y, so_far); });
  }
}

// The last two Legendre coefficients of the polynomial through all nodes.
struct Tail {
  Pack last, before;

  // The size of the last, plus a share of the one before, in case the last is small by chance. If
  // the two are alike, the step has not resolved the values and the coefficient understates the
  // error, by up to `doubt`.
  THIELE_INLINE Pack size(double share, const Pack& doubt) const {
    if (!any(doubt > 0.0)) return fma(abs(before), share, abs(last));
    Pack ratio = min(abs(last * rough_inverse(before)), 1.0);
    for (int k = 0; k < 3; ++k) ratio = ratio * ratio;
    return fma(abs(before), share, abs(last) * fma(ratio, doubt, 1.0));
  }
};

class Stages {
 public:
  explicit Stages(const Lanes& lanes)
      : lanes_(lanes),
        rule_(&radau_rule(lanes.system.nodes)),
        stride_(s() + 1),
        values_(lanes.system.dynamic * stride_) {
    const System& system = lanes.system;
    std::size_t count = system.flows.size();
    for (const Sample& sample : system.samples) count += sample.terms.size();
    terms_.reserve(count);
    inputs_.reserve(system.inflows.size() + system.samples.size());
    const auto resolve = [&](const std::vector<Term>& terms) {
      for (const Term& term : terms) {
        terms_.push_back({lanes.machine.series(term.coefficient), (*this)[term.source]});
      }
      inputs_.push_back(Inputs(terms_).last(terms.size()));
    };
    for (const auto& terms : system.inflows) resolve(terms);
    for (const Sample& sample : system.samples) resolve(sample.terms);
  }

  // The rule may have fewer nodes than the system's, but no more.
  void use(const Rule& rule) { rule_ = &rule; }
  const Rule& rule() const { return *rule_; }
  int s() const { return rule_->s; }

  THIELE_INLINE Pack* operator[](int variable) const { return values_ + variable * stride_; }

  Inputs inflows(int variable) const { return inputs_[variable]; }
  Inputs sampled(std::size_t sample) const { return inputs_[lanes_.system.variables() + sample]; }

  struct Summary {
    Pack mean, first, last;
    Tail tail;
  };

  // Of the sum of the inputs, times the `factors` if there are any. `values` may be null.
  Summary summarise(Inputs inputs, const Pack* factors, Pack* values) const {
    Summary summary;
    with_nodes(s(), [&](auto nodes) {
      constexpr int S = nodes();
      const double *weights = rule_->weights(), *last = rule_->coefficient(S);
      const double* const before = rule_->coefficient(S - 1);
      for (int u = 0; u < kUnroll; ++u) {
        Native f[S + 1];
        sum_flows(inputs, 0, u, f);
        if (factors) THIELE_NODES(i) f[i + 1] *= factors[i + 1].v[u];
        if (values) {
          values[0].v[u] = f[0];
          THIELE_NODES(i) values[i + 1].v[u] = f[i + 1];
        }
        Native mean = {}, a = f[0] * last[0], b = f[0] * before[0];
        THIELE_NODES(i) {
          mean = fma(f[i + 1], splat(weights[i]), mean);
          a = fma(f[i + 1], splat(last[i + 1]), a);
          b = fma(f[i + 1], splat(before[i + 1]), b);
        }
        summary.mean.v[u] = mean;
        summary.first.v[u] = f[0];
        summary.last.v[u] = f[S];
        summary.tail.last.v[u] = a;
        summary.tail.before.v[u] = b;
      }
    });
    return summary;
  }

  // The variable's derivative at the first n nodes.
  void slopes(int variable, int n, Pack* out) const {
    const Series loss = lanes_.loss(variable);
    const Pack* const y = (*this)[variable];
    for (int i = 0; i < n; ++i) out[i] = -loss[i] * y[i];
    for (const Input& in : inflows(variable)) {
      for (int i = 0; i < n; ++i) out[i] = fma(in.coefficient[i], in.source[i], out[i]);
    }
  }

  THIELE_INLINE Tail tail(const Pack* values) const {
    const int n = s() + 1;
    const double *last = rule_->coefficient(s()), *before = rule_->coefficient(s() - 1);
    Tail tail{0.0, 0.0};
    for (int i = 0; i < n; ++i) {
      const Pack value = in_register(values[i]);
      tail = {fma(last[i], value, tail.last), fma(before[i], value, tail.before)};
    }
    return tail;
  }

  // The polynomial through all nodes, in powers of z in [-1, 1]. Going by way of the Legendre
  // coefficients keeps the ill conditioning of the powers away from the data.
  void to_powers(const Pack* values, Pack* out) const {
    with_nodes(s(), [&](auto nodes) {
      constexpr int S = nodes() + 1;
      const double *const legendre = rule_->legendre.data(), *const powers = rule_->powers.data();
      for (int u = 0; u < kUnroll; ++u) {
        Native c[S];
        THIELE_NODES(k) c[k] = Native{};
        for (int i = 0; i < S; ++i) {
          const Native value = in_register(values[i].v[u]);
          THIELE_NODES(k) c[k] = fma(value, splat(legendre[k * S + i]), c[k]);
        }
        THIELE_NODES(p) {
          Native sum = c[p] * powers[p * S + p];
          THIELE_NODES(k)
          if (k > p && (k - p) % 2 == 0) sum = fma(c[k], splat(powers[p * S + k]), sum);
          out[p].v[u] = sum;
        }
      }
    });
  }

 private:
  const Lanes& lanes_;
  const Rule* rule_;
  int stride_;
  Packs values_;
  std::vector<Input> terms_;
  std::vector<Inputs> inputs_;  // for each variable, and then each sample
};

}  // namespace thiele::THIELE_TARGET
