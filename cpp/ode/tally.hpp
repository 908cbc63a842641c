// What the observed sums gain in each period, plain and discounted, without a stop at its ends.
//
// A step's gains are spread over the periods from its closed form or its polynomials.
#pragma once

#include <vector>

#include "ode/collocation.hpp"
#include "ode/ledger.hpp"
#include "ode/periods.hpp"

namespace thiele::THIELE_TARGET {

class Tally {
 public:
  Tally(const Lanes& lanes, std::size_t periods)
      : ledger(periods),
        lanes_(lanes),
        system_(lanes.system),
        period_(lanes.settings.period),
        sums_(std::size_t(system_.variables()), kNone) {
    for (std::size_t k = 0; k < system_.observed.size(); ++k) sums_[system_.observed[k]] = int(k);
  }

  Ledger ledger;
  Pack weights = 1.0;  // a factor on all that a lane adds

  void begin() {
    origin_ = lanes_.value_or_zero(system_.offset);
    worth_ = weights;
  }

  // Equally spaced times: the first one's distance from the origin and its discounted weight, and
  // the discount from one to the next.
  struct Dates {
    Pack since, worth, wait;
    double spacing;
  };

  // Those from `lead` after the start of the step, which is at `now`.
  THIELE_INLINE Dates dates(const Pack& now, const Pack& lead, double spacing) const {
    return {(now - origin_) + lead, worth_ * growth<true>(-force() * lead).exp,
            growth<true>(-force() * spacing).exp, spacing};
  }

  // A gain at the present point.
  void add_jump(const Mask& which, int target, Phase phase, const Pack& gain) const {
    add_once(places(which, target, lanes_.now() - origin_, phase, period_, 1.0),
             {gain * weights, gain * worth_});
  }

  // `count` gains from `first` on, each `ratio` times the last. If there is an `opening` gain, it
  // takes the first date.
  void add_run(const Mask& which, int target, const Dates& dates, Phase phase, const Pack& count,
               const Pack& first, const Pack& ratio, const Pack* opening = nullptr) const {
    const Places run =
        places(which, target, dates.since, phase, dates.spacing, opening ? count + 1.0 : count);
    const Both ratios{ratio, ratio * dates.wait};
    if (!opening) return add_geometric(run, {first * weights, first * dates.worth}, ratios);
    Both gain{*opening * weights, *opening * dates.worth};
    Both next{first * weights, first * dates.worth * dates.wait};
    ledger.add(run, [&](const Pack&, const Mask& on) THIELE_INLINED {
      const Both due = gain;
      for (int k = 0; k < 2; ++k) {
        gain[k] = select(on, next[k], gain[k]);
        next[k] = select(on, next[k] * ratios[k], next[k]);
      }
      return due;
    });
  }

  // Ends a span of the closed form, over which `y` grew at `rate` and fed the flows.
  void decay(const Mask& active, const std::vector<Term>& flows, const Pack& y, const Pack& rate,
             const Pack& from, const Pack& to) {
    if (!flows.empty()) add_decaying(active, flows, y, rate, from - origin_, to - origin_);
    pass(active, to - from);
  }

  // A collocation step that is about to be accepted.
  void step(const Mask& moved, const Collocation& stepper) {
    const Pack &h = stepper.step(), since = lanes_.now() - origin_;
    for (int target : system_.observed) {
      if (system_.inflows[target].empty()) continue;
      Places periods = places(moved, target, since, Phase::after_observing, period_, 0.0);
      const Pack first = floor(periods.first);
      periods.count = max(ceil(place(since + h, Phase::before_observing)) - first, 1.0);
      periods.first = first + 0.5;
      const Pack until_end = fma(first + 1.0, period_, -since);
      ledger.add_rises(periods,
                       curves(stepper, stepper.stages().inflows(target), until_end, period_, true));
    }
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const auto& [grid, target, phase, terms] = system_.samples[k];
      const auto [first, count] =
          points_before(lanes_, grid, lanes_.sample_passed(k), h, h > kGentleStep);
      if (!any(moved & (count > 0.0))) continue;
      ledger.add_values(places(moved, target, since + first, phase, grid.spacing, count),
                        curves(stepper, stepper.stages().sampled(k), first, grid.spacing, false,
                               !system_.samples[k].is_stock()));
    }
    for (std::size_t k = 0; k < system_.settlements.size(); ++k) add_drained(moved, k, stepper);
    pass(moved, h);
  }

 private:
  THIELE_INLINE const Pack& force() const { return lanes_.value_or_zero(system_.interest); }

  THIELE_INLINE void pass(const Mask& moved, const Pack& h) {
    worth_ = select(moved, worth_ * growth(-force() * h).exp, worth_);
  }

  // What comes before observing falls in the period that it ends, and the rest in the one it
  // begins.
  THIELE_INLINE Pack place(const Pack& since, Phase phase) const {
    return (since + (phase == Phase::after_observing ? kSamePoint : -kSamePoint)) * (1 / period_);
  }

  THIELE_INLINE Places places(const Mask& which, int target, const Pack& since, Phase phase,
                              double spacing, const Pack& count) const {
    const int sum = sums_[target];
    return {sum == kNone ? Mask{} : which, sum, place(since, phase), spacing / period_, count};
  }

  void add_once(const Places& at, const Both& gain) const {
    ledger.add(at, [&](const Pack&, const Mask&) THIELE_INLINED { return gain; });
  }

  void add_geometric(const Places& run, Both next, const Both& ratio) const {
    ledger.add(run, [&](const Pack&, const Mask& on) THIELE_INLINED {
      const Both due = next;
      for (int k = 0; k < 2; ++k) next[k] = select(on, next[k] * ratio[k], next[k]);
      return due;
    });
  }

  // The times are since the origin.
  void add_decaying(const Mask& active, const std::vector<Term>& flows, const Pack& y,
                    const Pack& rate, const Pack& from, const Pack& to) const {
    Periods periods(period_);
    periods.begin(from);
    periods.advance(from, to);
    // The integrals of y over the lead, the first whole period and the tail.
    Both lead, whole, tail, ratio;
    for (int k = 0; k < 2; ++k) {
      const Pack r = k ? rate - force() : rate, start = y * (k ? worth_ : weights);
      const Growth a = growth(r * periods.lead), b = growth(r * period_);
      lead[k] = start * periods.lead * a.phi;
      whole[k] = start * a.exp * period_ * b.phi;
      ratio[k] = b.exp;
      tail[k] = start * a.exp * growth(r * period_ * periods.whole).exp * periods.tail *
                growth(r * periods.tail).phi;
    }
    const Pack next = from + periods.lead, last = fma(periods.whole, period_, next);
    for (const Term& flow : flows) {
      const Pack& c = lanes_.machine[flow.coefficient];
      const auto at = [&](const Mask& which, const Pack& since, const Pack& count) {
        return places(which, flow.target, since, Phase::after_observing, period_, count);
      };
      add_once(at(active & (periods.lead > 0.0), from, 1.0), {c * lead[0], c * lead[1]});
      add_geometric(at(active, next, periods.whole), {c * whole[0], c * whole[1]}, ratio);
      add_once(at(active & (periods.tail > 0.0), last, 1.0), {c * tail[0], c * tail[1]});
    }
  }

  // The sum of the inputs over the step, or its integral, at times `spacing` apart from `first` on.
  Curves curves(const Collocation& stepper, Inputs inputs, const Pack& first, double spacing,
                bool integral, bool discounted = true) const {
    const Stages& stages = stepper.stages();
    const Pack scale = 2.0 / stepper.step();
    Curves found;
    found.degree = stages.s() + integral;
    found.origin = fma(first, scale, -1.0), found.step = scale * spacing;
    found.both = discounted;
    for (int k = 0; k < 1 + discounted; ++k) {
      Pack values[kMostNodes + 1], *const powers = found.powers[k];
      stages.summarise(inputs, k ? stepper.interest_factors() : nullptr, values);
      powers[0] = 0.0;
      stages.to_powers(values, powers + integral);
      const Pack factor = (k ? worth_ : weights) * (integral ? 0.5 * stepper.step() : 1.0);
      for (int p = integral; p <= found.degree; ++p)
        powers[p] = powers[p] * (factor * (integral ? 1.0 / p : 1.0));
    }
    return found;
  }

  // Each point takes what has gathered since the one before.
  void add_drained(const Mask& moved, std::size_t k, const Collocation& stepper) const {
    const auto& [grid, target, source] = system_.settlements[k];
    const Pack& h = stepper.step();
    const Points points = points_through(lanes_, grid, lanes_.drain_passed(k), h);
    if (!any(moved & (points.count > 0.0))) return;
    Pack powers[kMostNodes + 1];
    stepper.stages().to_powers(stepper.stages()[source], powers);
    const Polynomial gathered{powers, stepper.stages().s(), 2.0 / h, -1.0};
    Dates due = dates(lanes_.now(), points.first, grid.spacing);
    Pack taken = 0.0;
    ledger.add(places(moved, target, due.since, Phase::before_observing, due.spacing, points.count),
               [&](const Pack& j, const Mask& on) THIELE_INLINED {
                 const Pack held =
                     select(on, gathered(min(fma(j, due.spacing, points.first), h)), taken);
                 const Pack gain = held - std::exchange(taken, held);
                 const Both both{gain * weights, gain * due.worth};
                 due.worth = select(on, due.worth * due.wait, due.worth);
                 return both;
               });
  }

  const Lanes& lanes_;
  const System& system_;
  double period_;
  std::vector<int> sums_;  // the place of each variable among the observed ones
  Pack origin_ = 0.0;
  Pack worth_ = 1.0;  // the weights, discounted from the start of the step to that of the sweep
};

}  // namespace thiele::THIELE_TARGET
