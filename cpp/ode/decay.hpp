// The exponential stepper for one decaying variable with constant coefficients: a closed form.
//
// It is written with phi(x) = (e^x - 1) / x, so zero, equal and huge rates need no special case.
#pragma once

#include "ode/grids.hpp"

namespace thiele::THIELE_TARGET {

class Decay {
 public:
  explicit Decay(Lanes& lanes) : lanes_(lanes), system_(lanes.system) {}

  // Takes the active lanes to the end of their piece.
  void step(const Mask active) {
    const int lone = system_.lone;
    h_ = lanes_.remaining();
    own_ = -lanes_.value_or_zero(system_.decay[lone]);
    shared_ = -lanes_.value_or_zero(system_.discount);
    rate_ = own_ + shared_;
    whole_ = growth(rate_ * h_);
    spacing_ = 0;
    // With nothing in idle lanes, the sums below leave them as they are.
    const Pack& y = lanes_.y[lone];
    Pack check = whole_.phi;
    for (int k = system_.dynamic; k < system_.variables(); ++k) {
      if (system_.inflows[k].empty()) continue;
      const Pack gain = lanes_.strength(system_.inflows[k]) * (y * h_ * whole_.phi);
      lanes_.y[k] = select(active, lanes_.y[k] + gain, lanes_.y[k]);
      check = check + gain;
    }
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Sample& sample = system_.samples[k];
      Pack& passed = lanes_.sample_passed(k);
      const Points points = points_before(lanes_, sample.grid, passed, h_, {});
      const Mask due = active & (points.count > 0.0);
      Pack gain =
          lanes_.strength(sample.terms) * y * geometric(active, sample.grid.spacing, points.count);
      if (any(due & (points.first > 0.0))) gain = gain * growth(rate_ * points.first).exp;
      Pack& sum = lanes_.y[sample.target];
      sum = select(due, sum + gain, sum);
      passed = select(due, passed + points.count, passed);
      check = select(due, check + gain, check);
    }
    for (std::size_t k = 0; k < system_.drains.size(); ++k) check = check + drain(active, k);
    lanes_.y[lone] = select(active, y * whole_.exp, y);
    const Mask valid = lanes_.valid(check);
    lanes_.fail(active - valid, Cause::invalid);
    lanes_.advance(active & valid, h_, active);
    lanes_.count(Stepper::exponential, active);
  }

 private:
  // The sum of e^(rate * spacing * j) for j below count. Grids often share it.
  THIELE_INLINE const Pack& geometric(const Mask& active, double spacing, const Pack& count) {
    if (spacing == spacing_ && !any(active - equal(count, count_))) return geometric_;
    const Pack span = count * spacing;
    const Mask partial = abs(span - h_) > 1e-13;
    Pack phi = whole_.phi;
    if (any(active & partial)) phi = select(partial, growth(rate_ * span).phi, phi);
    spacing_ = spacing;
    count_ = count;
    return geometric_ = count * phi * inverse_phi(rate_ * spacing);
  }

  // What a unit inflow at the start has left in the drained variable after `span`.
  Pack gathered(const Pack& span) const {
    return span * growth(own_ * span).phi * growth(shared_ * span).exp;
  }

  // The step is a part period up to the first point, whole periods, and a part period after.
  THIELE_INLINE Pack drain(const Mask& active, std::size_t k) {
    const Drain& drain = system_.drains[k];
    const double spacing = drain.grid.spacing;
    Pack& passed = lanes_.drain_passed(k);
    const Points points = points_through(lanes_, drain.grid, passed, h_);
    const Mask some = points.count > 0.0;
    const Mask ragged = (points.first < spacing - kSamePoint) | (points.count < 1.0);
    Pack inflow = lanes_.strength(system_.inflows[drain.source]) * lanes_.y[system_.lone];
    Pack held = lanes_.y[drain.source], taken = 0.0, periods = points.count, rest = h_;
    if (any(active & ragged)) {
      const Pack lead = select(ragged, min(points.first, h_), 0.0);
      const Pack first = fma(inflow, gathered(lead), held * growth(shared_ * lead).exp);
      taken = select(ragged & some, first, 0.0);
      held = select(ragged, select(some, 0.0, first), held);
      inflow = inflow * growth(rate_ * lead).exp;
      periods = select(ragged & some, periods - 1.0, periods);
      rest = rest - lead;
    }
    const Mask full = periods > 0.0;
    const Pack period = inflow * spacing * growth<true>(own_ * spacing).phi;
    const Pack all = fma(period, geometric(active, spacing, periods), held);
    taken = select(full, fma(all, growth<true>(shared_ * spacing).exp, taken), taken);
    held = select(full, 0.0, held);
    rest = fma(periods, -spacing, rest);
    const Mask tail = some & (rest > kSamePoint);
    if (any(active & tail)) {
      held = select(tail, inflow * growth(rate_ * periods * spacing).exp * gathered(rest), held);
    }
    lanes_.y[drain.source] = select(active, held, lanes_.y[drain.source]);
    lanes_.y[drain.target] = select(active, lanes_.y[drain.target] + taken, lanes_.y[drain.target]);
    passed = select(active, passed + points.count, passed);
    return taken + held;
  }

  Lanes& lanes_;
  const System& system_;
  Pack h_, own_, shared_, rate_, count_, geometric_;
  Growth whole_;
  double spacing_ = 0;
};

}  // namespace thiele::THIELE_TARGET
