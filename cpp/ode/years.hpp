// Runs of whole years for one decaying variable, in closed form.
//
// Tables, curves and dates mostly repeat by the year. Where a lane's yearly counters all tick
// together and its grids start with them, each year has the same shape. Nothing then has to be
// searched for: the counters go up by one, and only what depends on them is computed again.
#pragma once

#include <cmath>
#include <vector>

#include "ode/grids.hpp"

namespace thiele::THIELE_TARGET {

class Years {
 public:
  explicit Years(Lanes& lanes)
      : lanes_(lanes),
        system_(lanes.system),
        counts_(int(system_.tape.counters.size())),
        paying_(system_.samples.size()) {}

  // Of the active lanes, which are at the start of a piece, those with whole years ahead of them.
  // Nothing but the counters changes before `horizon`.
  Mask plan(Mask active, const Pack& horizon) {
    active = active & (abs(lanes_.length - 1.0) <= kAligned);
    if (!any(active)) return active;
    const Machine& machine = lanes_.machine;
    const Pack start = machine.piece_start();
    Pack years = horizon - start, ticking = 0.0;
    for (std::size_t k = 0; k < system_.tape.counters.size(); ++k) {
      const Counter& counter = system_.tape.counters[k];
      const Pack clock = machine[counter.origin] + start, whole = floor(clock + kSamePoint);
      const Pack count = counts_[int(k)] = whole - counter.base;
      const Mask aligned = abs(clock - whole) <= kAligned;
      ticking = select(aligned, max(counter.most - count, ticking), ticking);
      const Pack next = max(count, counter.least) + (counter.base + 1.0) - clock;
      years = select(aligned | (count >= counter.most), years, min(next, years));
    }
    years = min(ticking, years);
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Grid& grid = system_.samples[k].grid;
      const Pack first = next_point(lanes_, grid, lanes_.sample_passed(k)) - start;
      const Pack left = machine[grid.count] - lanes_.sample_passed(k);
      paying_[k] = (first <= kSamePoint) & (left > 0.0);
      years = select(left > 0.0, min(select(paying_[k], left * grid.spacing, first), years), years);
    }
    for (std::size_t k = 0; k < system_.drains.size(); ++k) {
      const Drain& drain = system_.drains[k];
      const Pack first = next_point(lanes_, drain.grid, lanes_.drain_passed(k)) - start;
      active = active & (abs(first - drain.grid.spacing) <= kAligned) &
               equal(lanes_.y[drain.source], 0.0);
    }
    years_ = floor(years + kAligned);
    return active & (years_ >= 1.0);
  }

  // Takes the planned lanes through their years, and returns those that faded on the way. It
  // overwrites the registers of the piece in every lane.
  Mask run(const Mask planned) {
    Mask active = planned, faded;
    for (double year = 1;; ++year) {
      lanes_.fail(active - step(active), Cause::invalid);
      active = active & lanes_.live;
      lanes_.offset = select(active, year, lanes_.offset);
      if (system_.fade != kNone) faded = faded | (active & lanes_.faded());
      active = (active - faded) & (years_ > year);
      if (!any(active)) break;
      lanes_.machine.run_year(counts_ + 0, year);
    }
    const auto pass = [&](const Mask& which, const Grid& grid, Pack& passed) {
      passed = select(which, fma(lanes_.offset, std::round(1 / grid.spacing), passed), passed);
    };
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      pass(planned & paying_[k], system_.samples[k].grid, lanes_.sample_passed(k));
    }
    for (std::size_t k = 0; k < system_.drains.size(); ++k) {
      pass(planned, system_.drains[k].grid, lanes_.drain_passed(k));
    }
    lanes_.fresh = lanes_.fresh | planned;
    lanes_.count(Stepper::exponential, planned);
    return faded;
  }

 private:
  // A few times the rounding of a calendar year.
  static constexpr double kAligned = 1e-12;

  // One year. Returns the lanes whose coefficients are valid.
  THIELE_INLINE Mask step(const Mask& active) {
    const Pack own = -lanes_.value_or_zero(system_.decay[system_.lone]);
    const Pack shared = -lanes_.value_or_zero(system_.discount), rate = own + shared;
    const Growth whole = growth(rate);
    Pack& y = lanes_.y[system_.lone];
    const Pack area = y * whole.phi;
    y = select(active, y * whole.exp, y);
    Pack check = area;
    const auto add = [&](const Mask& which, int target, const Pack& gain) THIELE_INLINED {
      lanes_.y[target] = select(which, lanes_.y[target] + gain, lanes_.y[target]);
      check = select(which, check + gain, check);
    };
    for (int k = system_.dynamic; k < system_.variables(); ++k) {
      if (!system_.inflows[k].empty()) add(active, k, lanes_.strength(system_.inflows[k]) * area);
    }
    // The variable at the start of each period, summed and times the spacing. Grids often share it.
    Pack dated = area;
    double spacing = 0;
    const auto take = [&](const Grid& grid) THIELE_INLINED {
      if (std::exchange(spacing, grid.spacing) == grid.spacing) return;
      dated = area * inverse_phi(rate * spacing);
    };
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Sample& sample = system_.samples[k];
      take(sample.grid);
      add(active & paying_[k], sample.target,
          lanes_.strength(sample.terms) * dated * (1 / spacing));
    }
    for (const Drain& drain : system_.drains) {
      take(drain.grid);
      const Pack period = growth<true>(own * spacing).phi * growth<true>(shared * spacing).exp;
      add(active, drain.target, lanes_.strength(system_.inflows[drain.source]) * period * dated);
    }
    return lanes_.valid(check);
  }

  Lanes& lanes_;
  const System& system_;
  Packs counts_;  // of each counter in the first year, before its limits
  std::vector<Mask> paying_;
  Pack years_;
};

}  // namespace thiele::THIELE_TARGET
