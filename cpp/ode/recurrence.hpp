// Constant coefficients with jumps that repeat: one period's matrix, applied again and again.
//
// A span is a lead, whole periods and a tail, so it needs F(x) = e^(A x) - I for three lengths.
// They share the powers of A, and keep to the entries that the system's pattern allows. Where A is
// large it is halved, and F doubled back by F <- 2 F + F F, which keeps small rates beside it.
//
// This is scaling and squaring, as in Higham, "Functions of Matrices", 10.3.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "ode/periods.hpp"

namespace thiele::THIELE_TARGET {

class Recurrence {
 public:
  explicit Recurrence(Lanes& lanes)
      : lanes_(lanes),
        system_(lanes.system),
        plan_(system_.recurrence),
        periods_(plan_.spacing),
        size_(plan_.values),
        powers_(size_ * kMostTerms),
        parts_(4 * size_),
        period_(2 * plan_.whole.size()),
        changes_(system_.variables()),
        paying_(system_.repeats.size()) {
    int terms = 0;
    for (const Jump& repeat : system_.repeats) terms += int(repeat.terms.size());
    amounts_ = Packs(terms);
    double factorial = 1;
    for (int k = 1; k < kMostTerms; ++k) {
      reach_[k] = std::pow(0.01 * lanes.settings.rtol * (factorial *= k + 1), 1.0 / k);
    }
  }

  // At the start of a piece, which must end where a repeat begins or ceases.
  void plan(Pack& stop) {
    for (std::size_t k = 0; k < paying_.size(); ++k) {
      paying_[k] = in_force(lanes_.machine, system_.repeats[k].grid, stop);
    }
  }

  void begin(const Pack& from) { periods_.begin(from); }

  Mask advance(const Mask& active, const Pack& from, const Pack& to) {
    periods_.advance(from, to);
    const Mask dated = active & (periods_.count > 0.0), ragged = periods_.tail > 0.0;
    const Pack tail = select(ragged, periods_.tail, only(dated, spacing()));
    const Mask valid = exponentiate(active, tail, to - from);
    if (const Mask leading = active & valid & (periods_.lead > 0.0); any(leading)) {
      apply(plan_.flowing, part(kLead), leading);
    }
    if (any(dated)) {
      jump(dated);
      repeat(only(dated, periods_.count - 1.0));
      apply(plan_.flowing, part(kTail), dated & valid);
    }
    settle((active & periods_.reached) - ragged);
    Pack check = 0.0;
    for (int k = 0; k < system_.variables(); ++k) check = check + lanes_.y[k];
    return valid & finite(check);
  }

 private:
  static constexpr int kMostTerms = 16;
  enum Part { kLead, kWhole, kTail, kSpare };

  double spacing() const { return periods_.spacing; }
  Pack* part(Part which) const { return parts_ + which * size_; }
  Pack* power(int k) const { return powers_ + (k - 1) * size_; }

  // Fills the three parts, and returns the lanes whose coefficients are valid.
  Mask exponentiate(const Mask& active, const Pack& tail, const Pack& span) {
    const Machine& machine = lanes_.machine;
    const Pack discount = lanes_.value_or_zero(system_.discount);
    Pack* const a = power(1);
    Pack norm = 0.0, check = 0.0;
    for (int entry = 0; entry < size_; ++entry) a[entry] = 0.0;
    for (int k = 0; k < system_.dynamic; ++k) {
      const Pack loss = lanes_.loss(k)[0] + discount;
      a[plan_.diagonal[k]] = -loss;
      norm = max(abs(loss), norm);
      check = check + loss;
    }
    for (std::size_t k = 0; k < system_.flows.size(); ++k) {
      if (plan_.flows[k] == kNone) continue;
      const Pack& coefficient = machine[system_.flows[k].coefficient];
      a[plan_.flows[k]] = a[plan_.flows[k]] + coefficient;
      check = check + coefficient;
    }
    const Mask valid = lanes_.valid(check);
    // What goes round a cycle is no more than what is lost.
    norm = only(active & valid, norm * (plan_.cyclic ? 2 * spacing() : spacing()));
    Pack unit = spacing(), halvings = 0.0;
    for (Mask large; any(large = norm > 0.25);) {
      norm = select(large, 0.5 * norm, norm);
      unit = select(large, 0.5 * unit, unit);
      halvings = halvings + only(large, 1.0);
    }
    for (int entry = 0; entry < size_; ++entry) a[entry] = a[entry] * unit;
    // A lane that has enough terms adds exact zeros from then on.
    int terms = 1;
    for (; terms < kMostTerms; ++terms) {
      const int least = terms + 1 - std::min(plan_.depth, 5);
      const Mask open = least < 1 ? active : norm > reach_[least];
      if (!any(open)) break;
      multiply(plan_.powering, a, power(terms), power(terms + 1), only(open, 1.0 / (terms + 1)));
    }
    const Pack lead = periods_.lead * (1 / spacing()), rest = tail * (1 / spacing());
    for (int entry = 0; entry < size_; ++entry) {
      for (int u = 0; u < kUnroll; u += 2) horner(entry, u, terms, lead, rest);
    }
    for (double done = 0; any(halvings > done); ++done) double_back(halvings > done);
    if (plan_.cyclic && any(halvings > 0.0)) lanes_.count_rounding(halvings > 0.0, span, 0);
    return valid;
  }

  THIELE_INLINE void horner(int entry, int u, int terms, const Pack& lead, const Pack& tail) const {
    Native a[2], b[2], c[2];
#define THIELE_TWO _Pragma("GCC unroll 2") for (int g = 0; g < 2; ++g)
    THIELE_TWO a[g] = b[g] = c[g] = power(terms)[entry].v[u + g];
    for (int k = terms - 1; k >= 1; --k) {
      THIELE_TWO {
        const Native term = power(k)[entry].v[u + g];
        a[g] = fma(a[g], lead.v[u + g], term), b[g] += term, c[g] = fma(c[g], tail.v[u + g], term);
      }
    }
    THIELE_TWO {
      part(kLead)[entry].v[u + g] = a[g] * lead.v[u + g];
      part(kWhole)[entry].v[u + g] = b[g];
      part(kTail)[entry].v[u + g] = c[g] * tail.v[u + g];
    }
#undef THIELE_TWO
  }

  THIELE_INLINE void multiply(const Products& products, const Pack* left, const Pack* right,
                              Pack* out, const Pack& factor) const {
    const Products::Pair* pair = products.pairs.data();
    for (int count : products.counts) {
      Pack sum = 0.0;
      for (; count; --count, ++pair) sum = fma(left[pair->left], right[pair->right], sum);
      *out++ = sum * factor;
    }
  }

  void double_back(const Mask which) const {
    for (Part each : {kLead, kWhole, kTail}) {
      Pack* const f = part(each);
      multiply(plan_.squaring, f, f, part(kSpare), 1.0);
      for (int entry = 0; entry < size_; ++entry) {
        f[entry] = select(which, fma(f[entry], 2.0, part(kSpare)[entry]), f[entry]);
      }
    }
  }

  // y += M y, for a matrix with the given pattern.
  THIELE_INLINE void apply(const Pattern& pattern, const Pack* matrix, const Mask& which) const {
    Pack* const y = lanes_.y + 0;
    const int *column = pattern.columns.data(), *value = pattern.values.data();
    for (const auto& [row, count] : pattern.rows) {
      Pack sum = matrix[*value++] * y[*column++];
      for (int k = 1; k < count; ++k) sum = fma(matrix[*value++], y[*column++], sum);
      changes_[row] = sum;
    }
    for (const auto& [row, count] : pattern.rows) y[row] = y[row] + only(which, changes_[row]);
  }

  THIELE_INLINE void settle(const Mask& which) const {
    for (const auto& [grid, target, source] : system_.settlements) {
      const Pack taken = only(which, lanes_.y[source]);
      lanes_.y[target] = lanes_.y[target] + taken;
      lanes_.y[source] = lanes_.y[source] - taken;
    }
  }

  // All that happens at a point. It leaves the amounts for `repeat`.
  THIELE_INLINE void jump(const Mask& which) const {
    settle(which);
    Pack* amount = amounts_ + 0;
    for (std::size_t k = 0; k < paying_.size(); ++k) {
      const Mask due = which & paying_[k];
      for (const auto& [target, source, coefficient] : system_.repeats[k].terms) {
        *amount = only(due, lanes_.machine[coefficient]);
        lanes_.y[target] = lanes_.y[target] + only(due, *amount++ * lanes_.y[source]);
      }
    }
  }

  // So many whole periods, each with the jump at its end.
  void repeat(Pack times) const {
    if (!any(times > 0.0)) return;
    // The matrix is that jump, times the flow, less the identity.
    const Pack *const f = part(kWhole), *const amounts = amounts_ + 0;
    for (int entry = 0; entry < plan_.whole.size(); ++entry) period_[entry] = 0.0;
    for (const auto& [to, from] : plan_.copies) period_[to] = period_[to] + f[from];
    for (const auto& [to, from, amount, unit] : plan_.jumps) {
      period_[to] = fma(amounts[amount], unit ? period_[from] + 1.0 : period_[from], period_[to]);
    }
    // By the binary digits of the count.
    for (Pack *matrix = period_ + 0, *spare = period_ + plan_.whole.size();;) {
      const Pack half = floor(times * 0.5);
      apply(plan_.whole, matrix, times > half + half);
      if (!any((times = half) > 0.0)) return;
      multiply(plan_.doubling, matrix, matrix, spare, 1.0);
      for (int k = 0; k < plan_.whole.size(); ++k) matrix[k] = fma(matrix[k], 2.0, spare[k]);
    }
  }

  Lanes& lanes_;
  const System& system_;
  const RecurrencePlan& plan_;
  Periods periods_;
  int size_;
  Packs powers_, parts_, period_, changes_, amounts_;
  std::vector<Mask> paying_;
  double reach_[kMostTerms] = {};  // the norm up to which an entry needs only so many terms
};

}  // namespace thiele::THIELE_TARGET
