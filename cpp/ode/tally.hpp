// What the observed sums gain in each period, plain and discounted, without a stop at its ends.
//
// A step's gains are spread over the periods from its closed form or its polynomials. The lanes
// work out the amounts together, and then each adds its own to the periods that it is in.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "ode/collocation.hpp"
#include "ode/periods.hpp"

namespace thiele::THIELE_TARGET {

class Tally {
 public:
  Tally(const Lanes& lanes, std::size_t periods)
      : lanes_(lanes),
        system_(lanes.system),
        periods_(periods),
        spacing_(lanes.settings.period),
        slots_(std::size_t(system_.variables()), kNone),
        buffer_(2 * kChunk) {
    for (std::size_t k = 0; k < system_.observed.size(); ++k) slots_[system_.observed[k]] = int(k);
  }

  // For each lane: its [variable][period][plain, discounted], and a factor on all that it adds.
  double* totals[kLanes] = {};
  Pack weights = 1.0;

  void begin() {
    origin_ = lanes_.value_or_zero(system_.offset);
    worth_ = 1.0;
  }

  // Equally spaced times: the first one's distance from the origin and discount factor, and the
  // discount from one to the next.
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
  void add_jump(const Mask& which, int target, Phase phase, const Pack& gain) {
    if (slots_[target] == kNone) return;
    const Pack at = position(lanes_.now() - origin_, phase);
    add_once(which, target, at, gain * weights, gain * weights * worth_);
  }

  // `count` gains from `first` on, each `ratio` times the last. If there is an `opening` gain, it
  // takes the first date.
  void add_run(const Mask& which, int target, const Dates& dates, Phase phase, const Pack& count,
               const Pack& first, const Pack& ratio, const Pack* opening = nullptr) {
    if (slots_[target] == kNone) return;
    const double stride = dates.spacing / spacing_;
    Pack at = position(dates.since, phase), worth = dates.worth * weights;
    if (opening) {
      add_once(which, target, at, *opening * weights, *opening * worth);
      at = at + stride;
      worth = worth * dates.wait;
    }
    add_geometric(which, target, at, stride, count, {first * weights, first * worth},
                  {ratio, ratio * dates.wait});
  }

  // Ends a span of the closed form, over which `y` grew at `rate` and fed the flows.
  void decay(const Mask& active, const std::vector<Term>& flows, const Pack& y, const Pack& rate,
             const Pack& from, const Pack& to) {
    if (!flows.empty()) {
      Periods periods(spacing_);
      periods.begin(from - origin_);
      periods.advance(from - origin_, to - origin_);
      // The integrals of y over the lead, the first whole period and the tail.
      Both lead, whole, tail, ratio;
      for (int k = 0; k < 2; ++k) {
        const Pack r = k ? rate - force() : rate, start = y * weights * (k ? worth_ : 1.0);
        const Growth a = growth(r * periods.lead), b = growth(r * spacing_);
        lead[k] = start * periods.lead * a.phi;
        whole[k] = start * a.exp * spacing_ * b.phi;
        ratio[k] = b.exp;
        tail[k] = start * a.exp * growth(r * spacing_ * periods.whole).exp * periods.tail *
                  growth(r * periods.tail).phi;
      }
      const Pack at = position(from - origin_, Phase::after_observing);
      const Pack next = position((from - origin_) + periods.lead, Phase::after_observing);
      for (const auto& [target, source, coefficient] : flows) {
        if (slots_[target] == kNone) continue;
        const Pack& c = lanes_.machine[coefficient];
        add_once(active & (periods.lead > 0.0), target, at, c * lead[0], c * lead[1]);
        add_geometric(active, target, next, 1.0, periods.whole, {c * whole[0], c * whole[1]},
                      ratio);
        add_once(active & (periods.tail > 0.0), target, next + periods.whole, c * tail[0],
                 c * tail[1]);
      }
    }
    pass(active, to - from);
  }

  // A collocation step that is about to be accepted.
  void step(const Mask& moved, const Collocation& stepper) {
    const Stages& stages = stepper.stages();
    const Pack &h = stepper.step(), now = lanes_.now();
    Pack values[kMostNodes + 1], powers[kMostNodes + 1];
    const Polynomial polynomial{powers, stages.s(), 2.0 / h, -1.0};
    const auto at = [&](const Points& points, double spacing, double j)
                        THIELE_INLINED { return polynomial(min(points.first + j * spacing, h)); };
    for (int target : system_.observed) {
      if (!system_.inflows[target].empty()) add_flows(moved, target, stepper);
    }
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const auto& [grid, target, phase, terms] = system_.samples[k];
      const Points points =
          points_before(lanes_, grid, lanes_.sample_passed(k), h, h > kGentleStep);
      if (slots_[target] == kNone || !any(moved & (points.count > 0.0))) continue;
      stages.summarise(stages.sampled(k), nullptr, values);
      stages.to_powers(values, powers);
      add_dated(moved, target, dates(now, points.first, grid.spacing), phase, points.count,
                [&](double j) THIELE_INLINED { return at(points, grid.spacing, j); });
    }
    for (std::size_t k = 0; k < system_.drains.size(); ++k) {
      const auto& [grid, target, source] = system_.drains[k];
      const Points points = points_through(lanes_, grid, lanes_.drain_passed(k), h);
      if (slots_[target] == kNone || !any(moved & (points.count > 0.0))) continue;
      stages.to_powers(stages[source], powers);
      Pack taken = 0.0;
      add_dated(moved, target, dates(now, points.first, grid.spacing), Phase::before_observing,
                points.count, [&](double j) THIELE_INLINED {
                  const Pack held = at(points, grid.spacing, j);
                  return held - std::exchange(taken, held);
                });
    }
    pass(moved, h);
  }

 private:
  static constexpr int kChunk = 48;

  // Plain, and discounted.
  using Both = std::array<Pack, 2>;
  using Pair = double __attribute__((vector_size(16), aligned(8), may_alias));

  THIELE_INLINE Pack force() const { return lanes_.value_or_zero(system_.interest); }

  THIELE_INLINE void pass(const Mask& moved, const Pack& h) {
    worth_ = select(moved, worth_ * growth(-force() * h).exp, worth_);
  }

  // In periods since the origin. What comes before observing falls in the period that it ends.
  THIELE_INLINE Pack position(const Pack& since, Phase phase) const {
    return (since + (phase == Phase::after_observing ? kSamePoint : -kSamePoint)) * (1 / spacing_);
  }

  // Adds `next()` at `count` positions in one lane.
  template <class Next>
  THIELE_INLINE void add_lane(int lane, int target, double at, double stride, int count,
                              Next next) const {
    Pair* const row = reinterpret_cast<Pair*>(totals[lane]) + slots_[target] * periods_;
    const std::size_t last = periods_ - 1;
    if (const auto first = std::size_t(std::int64_t(at)); stride == 1 && at >= 0 && first <= last) {
      Pair *out = row + first, *const end = row + std::min(first + std::size_t(count), periods_);
      for (; out < end; ++out) *out += next();
      return;
    }
    for (int j = 0; j < count; ++j) {
      row[std::min(std::size_t(std::int64_t(at + j * stride)), last)] += next();
    }
  }

  THIELE_INLINE void add_once(const Mask& which, int target, const Pack& at, const Pack& plain,
                              const Pack& present) const {
    const Pack place = max(min(at, double(periods_ - 1)), 0.0);
    const std::size_t row = slots_[target] * periods_;
    for_lanes(which, [&](int lane) {
      reinterpret_cast<Pair*>(totals[lane])[row + int(place[lane])] +=
          Pair{plain[lane], present[lane]};
    });
  }

  THIELE_INLINE void add_geometric(const Mask& which, int target, const Pack& at, double stride,
                                   const Pack& count, const Both& first, const Both& ratio) const {
    for_lanes(which & (count > 0.0), [&](int lane) {
      Pair gain{first[0][lane], first[1][lane]};
      const Pair factor{ratio[0][lane], ratio[1][lane]};
      add_lane(lane, target, at[lane], stride, int(count[lane]),
               [&]() THIELE_INLINED { return std::exchange(gain, gain * factor); });
    });
  }

  // Adds `gains(j)` for j = 0, 1, ... below `count`.
  template <class Gains>
  THIELE_INLINE void add_each(const Mask& which, int target, const Pack& at, double stride,
                              const Pack& count, Gains gains) const {
    const Pack wanted = only(which, count);
    const int most = int(largest_lane(wanted));
    for (int from = 0; from < most; from += kChunk) {
      for (int j = 0; j < std::min(most - from, kChunk); ++j) {
        const Both both = gains(double(from + j));
        buffer_[2 * j] = both[0], buffer_[2 * j + 1] = both[1];
      }
      for_lanes(wanted > double(from), [&](int lane) {
        const double* found = buffer_[0].data() + lane - 2 * kLanes;
        add_lane(lane, target, at[lane] + from * stride, stride,
                 std::min(int(wanted[lane]) - from, kChunk), [&]() THIELE_INLINED {
                   found += 2 * kLanes;
                   return Pair{found[0], found[kLanes]};
                 });
      });
    }
  }

  template <class Gain>
  THIELE_INLINE void add_dated(const Mask& which, int target, const Dates& dates, Phase phase,
                               const Pack& count, Gain gain) const {
    Pack worth = dates.worth;
    add_each(which, target, position(dates.since, phase), dates.spacing / spacing_, count,
             [&](double j) THIELE_INLINED {
               const Pack plain = gain(j) * weights;
               return Both{plain, plain * std::exchange(worth, worth * dates.wait)};
             });
  }

  // The integral of a sum's inflows between the ends of the periods.
  void add_flows(const Mask& moved, int target, const Collocation& stepper) const {
    const Stages& stages = stepper.stages();
    const Pack &h = stepper.step(), since = lanes_.now() - origin_;
    const int degree = stages.s() + 1;
    Pack values[kMostNodes + 1], powers[2][kMostNodes + 2];
    for (int k = 0; k < 2; ++k) {
      stages.summarise(stages.inflows(target), k ? stepper.interest_factors() : nullptr, values);
      stages.to_powers(values, powers[k] + 1);
      const Pack scale = 0.5 * h * weights * (k ? worth_ : 1.0);
      powers[k][0] = 0.0;
      for (int p = 1; p <= degree; ++p) powers[k][p] = powers[k][p] * (scale * (1.0 / p));
    }
    const auto integral = [&](const Pack& z) THIELE_INLINED {
      Pack a = powers[0][degree], b = powers[1][degree];
      for (int p = degree - 1; p >= 0; --p)
        a = fma(a, z, powers[0][p]), b = fma(b, z, powers[1][p]);
      return Both{a, b};
    };
    const Pack at = floor(position(since, Phase::after_observing));
    const Pack count = max(ceil(position(since + h, Phase::before_observing)) - at, 1.0);
    const Pack scale = 2.0 / h, first = fma(fma(at + 1.0, spacing_, -since), scale, -1.0);
    Both before = integral(-1.0);
    add_each(moved, target, at + 0.5, 1.0, count, [&](double j) THIELE_INLINED {
      const Both now = integral(select(count > j + 1, fma(scale, j * spacing_, first), 1.0));
      const Both gain{now[0] - before[0], now[1] - before[1]};
      before = now;
      return gain;
    });
  }

  const Lanes& lanes_;
  const System& system_;
  std::size_t periods_;
  double spacing_;
  std::vector<int> slots_;  // of each variable among the observed ones
  Packs buffer_;
  Pack origin_;
  Pack worth_;  // the discount factor from the start of the sweep to that of the step
};

}  // namespace thiele::THIELE_TARGET
