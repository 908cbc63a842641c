// The exponential stepper for constant coefficients: the action of e^(Ah) and of its integral.
//
// Where A h is moderate, the Taylor series is summed on the vector, which keeps A sparse and gives
// dense output. Where it is large, the matrix is exponentiated by scaling and squaring, with the
// sums as extra rows, so that A is never inverted.
//
// See Al-Mohy and Higham, "Computing the Action of the Matrix Exponential, with an Application to
// Exponential Integrators", and Van Loan, "Computing Integrals Involving the Matrix Exponential".
#pragma once

#include <optional>

#include "linalg/expm.hpp"
#include "ode/grids.hpp"

namespace thiele::THIELE_TARGET {

class Exponential {
 public:
  explicit Exponential(Lanes& lanes)
      : lanes_(lanes),
        system_(lanes.system),
        terms_((system_.dynamic + 1) * kTerms),
        ends_(system_.dynamic),
        areas_(system_.dynamic),
        losses_(system_.dynamic) {}

  // Steps the active lanes, and returns those too stiff for this stepper to be the cheaper one.
  Mask step(Mask active) {
    const Machine& machine = lanes_.machine;
    const Pack discount = lanes_.value_or_zero(system_.discount);
    Pack check = discount;
    for (int k = 0; k < system_.dynamic; ++k) {
      losses_[k] = -(lanes_.value_or_zero(system_.decay[k]) + discount);
      check = check + losses_[k];
    }
    for (const Term& flow : system_.flows) check = check + machine[flow.coefficient];
    const Mask valid = lanes_.valid(check);
    lanes_.fail(active - valid, Cause::invalid);
    active = active & valid;

    const Pack speed = lanes_.speed(0) + abs(discount), remaining = lanes_.remaining();
    const Mask stiff = active & (speed * min(remaining, 20.0) > 24.0);
    if (any(active - stiff)) {
      const Pack parts = max(ceil(speed * remaining * (1 / kReach)), 1.0);
      series(active - stiff, remaining / parts, parts <= 1.0);
    }
    if (system_.dense_output() || system_.variables() > 16) return stiff;
    if (any(stiff)) squaring(stiff, remaining);
    return {};
  }

 private:
  static constexpr int kTerms = kMostPowers;
  static constexpr double kReach = 1.5;  // the largest rate times step for the series

  Pack* terms(int variable) const { return terms_ + variable * kTerms; }

  void series(const Mask active, const Pack h, const Mask to_the_end) {
    const Machine& machine = lanes_.machine;
    for (int k = 0; k < system_.dynamic; ++k) terms(k)[0] = ends_[k] = areas_[k] = lanes_.y[k];
    // A lane that has converged adds exact zeros from then on.
    int degree = 0;
    for (Mask open = active; any(open) && degree + 1 < kTerms;) {
      ++degree;
      const Pack factor = h * (1.0 / degree);
      Mask large;
      for (int k = 0; k < system_.dynamic; ++k) {
        Pack term = losses_[k] * terms(k)[degree - 1];
        for (const Term& flow : system_.inflows[k]) {
          term = fma(machine[flow.coefficient], terms(flow.source)[degree - 1], term);
        }
        terms(k)[degree] = term = select(open, term * factor, 0.0);
        ends_[k] = ends_[k] + term;
        areas_[k] = fma(term, 1.0 / (degree + 1), areas_[k]);
        const Pack allowed = fma(abs(ends_[k]), lanes_.settings.rtol, lanes_.size[k] * 1e-14);
        large = large | (abs(term) * 1e3 > allowed);
      }
      open = large;
    }
    for (int k = system_.dynamic; k < system_.variables(); ++k) {
      Pack gain = 0.0;
      for (const Term& flow : system_.inflows[k]) {
        gain = fma(machine[flow.coefficient], areas_[flow.source], gain);
      }
      lanes_.y[k] = select(active, fma(gain, h, lanes_.y[k]), lanes_.y[k]);
    }
    if (system_.dense_output()) sample_and_drain(active, h, degree);
    for (int k = 0; k < system_.dynamic; ++k) lanes_.y[k] = select(active, ends_[k], lanes_.y[k]);
    lanes_.advance(active & lanes_.live, h, to_the_end);
    lanes_.count(Stepper::exponential, active);
  }

  void sample_and_drain(const Mask& active, const Pack& h, int degree) {
    Pack* const combined = terms(system_.dynamic);
    Polynomial polynomial{combined, degree, 1.0 / h, 0.0};
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Sample& sample = system_.samples[k];
      for (int power = 0; power <= degree; ++power) {
        Pack sum = 0.0;
        for (const Term& term : sample.terms) {
          sum = fma(lanes_.machine[term.coefficient], terms(term.source)[power], sum);
        }
        combined[power] = sum;
      }
      Pack& passed = lanes_.sample_passed(k);
      const Points points = points_before(lanes_, sample.grid, passed, h, h > kGentleStep);
      const Pack gain = polynomial.sum(active, points.first, points.count, sample.grid.spacing);
      lanes_.y[sample.target] = lanes_.y[sample.target] + gain;
      passed = select(active, passed + points.count, passed);
      lanes_.fail(active - finite(gain), Cause::invalid);
    }
    for (std::size_t k = 0; k < system_.settlements.size(); ++k) {
      const Settlement& d = system_.settlements[k];
      Pack& passed = lanes_.drain_passed(k);
      const Points points = points_through(lanes_, d.grid, passed, h);
      polynomial.powers = terms(d.source);
      const Settled result = settle(lanes_, active, d.grid, points, polynomial, ends_[d.source], h);
      lanes_.y[d.target] = select(active, lanes_.y[d.target] + result.taken, lanes_.y[d.target]);
      ends_[d.source] = result.left;
      passed = select(active, passed + points.count, passed);
    }
  }

  void squaring(const Mask active, const Pack h) {
    const int n = system_.variables();
    if (!expm_) expm_.emplace(n, lanes_.control);
    for (int u = 0; u < kUnroll; ++u) {
      if (!bits(active.m[u])) continue;
      Native* const a = expm_->input();
      for (int k = 0; k < n * n; ++k) a[k] = Native{};
      for (int k = 0; k < system_.dynamic; ++k) a[k * n + k] = losses_[k].v[u];
      for (const Term& flow : system_.flows) {
        a[flow.target * n + flow.source] += lanes_.machine[flow.coefficient].v[u];
      }
      for (int k = 0; k < n * n; ++k) a[k] = select(active.m[u], a[k] * h.v[u], Native{});
      const Native* const e = expm_->run();
      Native next[16];
      for (int i = 0; i < n; ++i) {
        next[i] = i < system_.dynamic ? Native{} : lanes_.y[i].v[u];
        for (int j = 0; j < system_.dynamic; ++j) {
          next[i] = fma(e[i * n + j], lanes_.y[j].v[u], next[i]);
        }
      }
      for (int i = 0; i < n; ++i) lanes_.y[i].v[u] = select(active.m[u], next[i], lanes_.y[i].v[u]);
    }
    lanes_.count_rounding(active, h, 0);
    lanes_.advance(active, h, active);
    lanes_.count(Stepper::exponential, active);
  }

  Lanes& lanes_;
  const System& system_;
  Packs terms_, ends_, areas_, losses_;
  std::optional<Expm> expm_;
};

}  // namespace thiele::THIELE_TARGET
