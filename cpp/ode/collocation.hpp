// One step of collocation with error control, by whichever of its two solvers suits each lane.
//
// The error estimate is the size of the last Legendre coefficients. It bounds the error everywhere
// in the step, as dense output needs, while the error at the step's end is far smaller.
// When only the end is used, and the coefficients are exponentials that the step resolves, the
// Legendre coefficients are known to go on falling faster than geometrically. Then the estimate
// is given credit for part of the rule's further order.
#pragma once

#include "ode/grids.hpp"
#include "ode/implicit.hpp"
#include "ode/iterated.hpp"
#include "ode/step_size.hpp"

namespace thiele::THIELE_TARGET {

class Collocation {
 public:
  // With `keep`, the derivative of each sum stays available after the step.
  Collocation(Lanes& lanes, bool keep)
      : lanes_(lanes),
        system_(lanes.system),
        stages_(lanes),
        iterated_(lanes, stages_),
        implicit_(lanes, stages_),
        tolerance_(std::min(lanes.settings.rtol, kLoosest) * (system_.rough ? 0.02 : 0.5)),
        orders_(lanes, keep, tolerance_),
        order_(&orders_.highest()),
        size_(lanes),
        s_(system_.nodes),
        sums_(system_.variables() - system_.dynamic),
        keep_(keep),
        work_((keep ? sums_ + 4 : 4) * (s_ + 1)),
        next_(system_.variables() + int(system_.samples.size() + system_.settlements.size())),
        share_(system_.rough ? 1.0 : 0.04) {}

  void begin() {
    size_.begin(orders_.first_step());
    rejections_ = 0.0;
  }

  // Sets the rule for the next attempt, and returns those of the lanes that it is for.
  Mask choose_rule(Mask lanes) {
    order_ = &orders_.choose(lanes, size_.known.speed, size_.difficult);
    stages_.use(*order_->rule);
    s_ = stages_.s();
    return lanes;
  }

  // Tries a step in the active lanes, and returns those in which it is good enough. Nothing
  // changes in the lanes until `accept`.
  Mask attempt(Mask active) {
    size_.choose(active, *order_);
    const Series clock = lanes_.machine.clock();
    const Pack now = lanes_.now();
    for (int i = 0; i <= s_; ++i) clock[i] = fma(h_, stages_.rule().nodes[i], now);
    lanes_.machine.run_step(s_ + 1);
    Mask valid = active & rates_are_valid();

    const Pack speed = max(lanes_.speed(0), lanes_.speed(s_));
    const Rates rates{speed, lanes_.drag(s_ / 2)};
    stiff_ = valid & (rates.strain(*order_) * h_ > 1.0);
    if (lanes_.settings.stepper == Stepper::iterated) stiff_ = {};
    if (lanes_.settings.stepper == Stepper::implicit) stiff_ = valid;
    Mask jolted;
    if (any(stiff_) && lanes_.settings.stepper == Stepper::automatic && !fixed()) {
      const Mask again = size_.reconsider(stiff_, rates, *order_);
      active = active - again, valid = valid - again, stiff_ = stiff_ - again;
      jolted = out_of_balance(stiff_);
    }
    const Mask smooth = valid - stiff_;
    if (!any(active - jolted)) {
      size_.learn({active, valid, {}, jolted, kHopeless, 0.0}, rates, *order_);
      return {};
    }
    stiff_ = stiff_ - jolted;
    const Mask unsettled = solve(smooth);
    lanes_.count(Stepper::iterated, (active - stiff_) - jolted);
    lanes_.count(Stepper::implicit, stiff_);

    Pack resolved = 0.0;
    if (order_->credit > 1) {
      // The solution holds the products of the coefficients with each other.
      const Pack pace =
          3.0 * lanes_.machine[system_.pace] + abs(lanes_.value_or_zero(system_.discount));
      resolved = select(stiff_ | jolted | unsettled, 0.0, 2.0 * s_ * rough_inverse(pace + speed));
    }
    const Pack credit = select(h_ <= resolved, order_->credit, 1.0);
    doubt_ = select(h_ <= resolved, 0.0, system_.rough ? 0.0 : 30.0);
    error_ = check_ = 0.0;
    // Each hidden jump leaves an error, and those of very many must still add up to little.
    strictness_ = system_.rough ? tolerance_ / fma(rejections_, 0.02, 1.0) : tolerance_;
    earned_ = order_->credit;
    judge_dynamic();
    // However short the step, errors are weighed against what a flow gives in a good while.
    const Pack span = max(h_, 10.0);
    judge_sums(valid, span * rough_inverse(fma(speed, span, 1.0)));
    if (system_.dense_output()) judge_dates(valid);
    if (lanes_.settings.period > 0) judge_tally(valid);
    if (order_->credit > 1 && system_.dense_output()) {
      error_ = select(h_ <= resolved, error_ * (order_->credit / max(earned_, 1.0)), error_);
    }
    valid = (valid & finite(check_)) | jolted;
    error_ = select(jolted, kHopeless, select(unsettled, 1e3, error_));
    const Mask good = fixed() ? valid : valid & (error_ <= credit);
    if (system_.rough) rejections_ = rejections_ + only(valid - good, 1.0);
    lanes_.fail(good & pole_, Cause::tolerance);
    size_.learn({active, valid, good, stiff_ | jolted, error_, resolved}, rates, *order_);
    return good;
  }

  void accept(const Mask& good) {
    for (int k = 0; k < system_.variables(); ++k) lanes_.y[k] = select(good, next_[k], lanes_.y[k]);
    for (int k = 0; k < system_.dynamic; ++k) {
      // A variable that was given no size takes the largest value that it has had.
      const Mask sizeless = good - (lanes_.machine[system_.size[k]] > 0.0);
      lanes_.size[k] = select(sizeless, max(abs(next_[k]), lanes_.size[k]), lanes_.size[k]);
    }
    for (int k = 0; k < int(system_.samples.size() + system_.settlements.size()); ++k) {
      Pack& passed = lanes_.passed[k];
      passed = select(good, passed + next_[system_.variables() + k], passed);
    }
    if (any(good & stiff_)) lanes_.count_rounding(good & stiff_, h_, s_);
    lanes_.advance(good, h_, size_.to_the_end);
  }

  const Pack& step() const { return h_; }
  const Stages& stages() const { return stages_; }
  // For a tally: the discount from the start of the step to each of its later nodes.
  Pack* interest_factors() const { return work_ + 3 * (s_ + 1); }

  // At the nodes of the step: a dynamic variable, or the derivative of a sum. It needs `keep`.
  const Pack* at_nodes(int variable) const {
    if (variable >= system_.dynamic) return integrand(variable);
    for (int i = 0; i <= s_; ++i) scratch()[i] = stages_[variable][i];
    for (int i = 1; i <= s_ && discounts(); ++i) scratch()[i] = scratch()[i] * factors()[i];
    return scratch();
  }

 private:
  static constexpr double kHopeless = 1e9;

  Pack* scratch() const { return work_ + 0; }
  Pack* factors() const { return work_ + (s_ + 1); }
  Pack* powers() const { return work_ + 2 * (s_ + 1); }
  Pack* integrand(int variable) const {
    return keep_ ? work_ + (4 + variable - system_.dynamic) * (s_ + 1) : nullptr;
  }
  bool fixed() const { return lanes_.settings.fixed_step > 0; }
  const Pack* discounts() const { return system_.discount == kNone ? nullptr : factors(); }

  Mask rates_are_valid() const {
    Pack least = 0.0;
    for (int reg : system_.rates) {
      const Series rate = lanes_.machine.series(reg);
      for (int i = 0; i <= s_ * rate.stride; ++i) least = min(rate[i], least);
    }
    if (!any(least < 0.0)) return every_lane();
    // A rate that starts or ends at zero may cross it by as much as the clock's rounding allows.
    Mask negative;
    for (int reg : system_.rates) {
      const Series rate = lanes_.machine.series(reg);
      const Pack slack = -2 * kSamePoint * abs(rate[s_] - rate[0]) / h_;
      for (int i = 0; i <= s_; ++i) negative = negative | (rate[i] < min(slack, 0.0));
    }
    return every_lane() - negative;
  }

  // Of the stiff lanes, those whose piece begins with a transient that the step cannot follow.
  THIELE_INLINE Mask out_of_balance(Mask stiff) const {
    stiff = stiff & equal(lanes_.offset, 0.0);
    if (!any(stiff)) return {};
    Mask found;
    for (int k = 0; k < system_.dynamic; ++k) {
      const Pack loss = lanes_.loss(k)[0], out = loss * lanes_.y[k];
      Pack in = 0.0;
      for (const Term& term : system_.inflows[k]) {
        in = fma(lanes_.machine.series(term.coefficient)[0], lanes_.y[term.source], in);
      }
      const Pack large = fma(abs(in) + abs(out), 0.5, 1e-6 * loss * lanes_.size[k]);
      found = found | ((loss * h_ > 4.0 * s_) & (abs(in - out) > large));
    }
    return stiff & found;
  }

  // The stages leave out the discount, which is a known factor on all of them.
  Mask solve(const Mask& smooth) {
    Mask unsettled;
    for (const Block& block : system_.blocks) {
      if (system_.decay[block.variables[0]] == kNone && block.cycle.empty()) {
        iterated_.solve(block, h_, smooth | stiff_);
        continue;
      }
      unsettled = unsettled | iterated_.solve(block, h_, smooth);
      if (any(stiff_)) implicit_.solve(block, h_, stiff_);
    }
    if (system_.discount != kNone) {
      const Pack rate = -lanes_.machine[system_.discount] * h_;
      for (int i = 1; i <= s_; ++i) factors()[i] = exp(rate * stages_.rule().nodes[i]);
    }
    return unsettled;
  }

  THIELE_INLINE void judge(const Pack& error, const Pack& scale, const Pack& negligible) {
    const Pack allowed = fma(scale, strictness_, fma(negligible, kNegligible, 1e-300));
    error_ = max(error * rough_inverse(allowed), error_);
    check_ = check_ + error;
  }

  void judge_dynamic() {
    for (int k = 0; k < system_.dynamic; ++k) {
      const Pack* const y = stages_[k];
      next_[k] = system_.discount == kNone ? y[s_] : y[s_] * factors()[s_];
      if (system_.decay[k] == kNone && system_.inflows[k].empty()) continue;
      Pack error = iterated_.tail(k).size(share_, doubt_);
      if (keep_ || (any(stiff_) && system_.rough)) {
        // The variable itself has to be a polynomial.
        stages_.slopes(k, s_ + 1, scratch());
        const Pack whole = stages_.tail(scratch()).size(share_, doubt_);
        error = select(stiff_, whole, keep_ ? max(error, whole) : error);
      } else if (any(stiff_)) {
        // The implicit solver never reads the start, where the rates must be finite too.
        stages_.slopes(k, 1, scratch());
        error = select(stiff_, scratch()[0], error);
      }
      error = fma(y[s_], 0.0, error * h_ * (0.5 / s_));
      if (any(stiff_)) {
        // A stiff derivative is mostly rounding, so the values themselves are judged. Only the
        // derivative can show a jump just after the start, though.
        Pack own = stages_.tail(y).size(std::max(share_, 0.1), doubt_);
        if (system_.rough && system_.decay[k] != kNone) {
          const Series loss = lanes_.machine.series(system_.decay[k]);
          own = max(error - 1e-14 * h_ * (abs(loss[0] * y[0]) + abs(loss[s_] * y[s_])), own);
        }
        error = select(stiff_, fma(error, 0.0, own), error);
      }
      judge(error, max(abs(y[s_]), 0.01 * max(abs(y[0]), abs(y[s_ / 2]))), lanes_.size[k]);
    }
  }

  // What the terms would deliver over `span` if each source were of its usual size.
  THIELE_INLINE Pack usual(const std::vector<Term>& terms, const Pack& span) const {
    Pack sum = 0.0;
    for (const Term& term : terms) {
      sum = fma(abs(lanes_.machine.series(term.coefficient)[s_]), lanes_.size[term.source], sum);
    }
    return sum * span;
  }

  void judge_sums(const Mask& active, const Pack& span) {
    const Mask tiny = active & (h_ < 1e-11 * lanes_.offset);
    pole_ = {};
    for (int k = system_.dynamic; k < system_.variables(); ++k) {
      next_[k] = lanes_.y[k];
      if (system_.inflows[k].empty() && !keep_) continue;
      const auto slope = stages_.summarise(stages_.inflows(k), discounts(), integrand(k));
      const Pack gain = slope.mean * h_;
      next_[k] = next_[k] + gain;
      if (any(tiny)) {
        // Steps near the rounding of the clock can find a jump. If they gain much, it is a pole.
        const Mask falling = tiny & (abs(slope.last) < 0.9 * abs(slope.first));
        pole_ = pole_ | (falling & (abs(gain) > 1e-7 * abs(lanes_.y[k])));
      }
      // A sum that is recorded is later differentiated, and is held to the step's own gain.
      const bool whole_path = !system_.recorded.empty();
      const Pack scale =
          whole_path ? abs(gain) + abs(slope.last * h_) : abs(lanes_.y[k]) + abs(gain);
      const Pack error = slope.tail.size(share_, doubt_) * h_ * (whole_path ? 0.5 : 0.5 / s_);
      const Pack negligible = usual(system_.inflows[k], span) + lanes_.size[k];
      judge(error, scale, whole_path ? fma(abs(next_[k]), 10.0, negligible * 10.0) : negligible);
    }
  }

  void judge_dates(const Mask& active) {
    const Polynomial polynomial{powers(), s_, 2.0 / h_, -1.0};
    Pack* passing = next_ + system_.variables();
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Sample& sample = system_.samples[k];
      const Points points =
          points_before(lanes_, sample.grid, lanes_.sample_passed(k), h_, h_ > kGentleStep);
      *passing++ = points.count;
      const Mask due = active & (points.count > 0.0);
      if (!any(due)) continue;
      if (sample.is_stock()) {
        // Only a tally wants it, and judges it. The sum is just a scale for that.
        const Pack mean = stages_.summarise(stages_.sampled(k), nullptr, nullptr).mean;
        next_[sample.target] = next_[sample.target] + only(due, mean * points.count);
        continue;
      }
      const double reach = sample.grid.spacing + 2 * kSamePoint;
      const Mask spanning =
          (points.first <= reach) & (fma(points.count, reach, points.first) >= h_);
      earned_ = select(due, min(only(spanning, credit_for_points(points.count)), earned_), earned_);
      const Tail tail = stages_.summarise(stages_.sampled(k), discounts(), scratch()).tail;
      stages_.to_powers(scratch(), powers());
      const Pack gain = polynomial.sum(due, points.first, points.count, sample.grid.spacing);
      next_[sample.target] = next_[sample.target] + gain;
      // Errors of interpolation alternate in sign, so those at many points mostly cancel. The only
      // point may be where the source is still empty, which leaves just the rounding to allow for.
      const Pack error = tail.size(share_, doubt_) * fma(points.count, 0.1, 0.5);
      judge(select(due, error, 0.0), abs(lanes_.y[sample.target]) + abs(gain),
            only(due, usual(sample.terms, points.count) + 50.0 * abs(scratch()[s_])));
    }
    for (std::size_t k = 0; k < system_.settlements.size(); ++k) {
      const Settlement& d = system_.settlements[k];
      const Points points = points_through(lanes_, d.grid, lanes_.drain_passed(k), h_);
      *passing++ = points.count;
      const Mask due = active & (points.count > 0.0);
      if (!any(due)) continue;
      earned_ = select(due, min(credit_for_points(points.count), earned_), earned_);
      stages_.to_powers(at_nodes(d.source), powers());
      const Settled result = settle(lanes_, due, d.grid, points, polynomial, next_[d.source], h_);
      next_[d.source] = result.left;
      next_[d.target] = next_[d.target] + result.taken;
      judge(select(due, stages_.tail(scratch()).size(share_, doubt_), 0.0),
            abs(lanes_.y[d.target]) + abs(result.taken), lanes_.size[d.source]);
    }
  }

  // A running total must hold at the end of the step's first period too, when it may still be
  // small.
  void judge_tally(const Mask& active) {
    const Pack rate = -lanes_.value_or_zero(system_.interest) * h_;
    for (int i = 1; i <= s_; ++i) interest_factors()[i] = exp(rate * stages_.rule().nodes[i]);
    const Pack early = min(lanes_.settings.period / h_, 1.0);
    // `so_far` is the running total, on the scale of the values that add to it.
    const auto judge_values = [&](const Mask& which, Inputs inputs, const Pack& so_far,
                                  const Pack& negligible, bool discounted = true) {
      for (const Pack* factors : {static_cast<Pack*>(nullptr), interest_factors()}) {
        if (factors && !discounted) break;
        const Tail tail = stages_.summarise(inputs, factors, scratch()).tail;
        const Pack first = max(abs(scratch()[0]), abs(scratch()[1]));
        const Pack scale = so_far + max(first, abs(scratch()[s_]) * early * early);
        judge(only(which, tail.size(share_, doubt_) * 0.15), scale, negligible);
      }
    };
    const Pack inverse = rough_inverse(h_);
    for (int k : system_.observed) {
      if (system_.inflows[k].empty()) continue;
      judge_values(active, stages_.inflows(k), abs(lanes_.y[k]) * inverse * (0.5 * s_),
                   (usual(system_.inflows[k], 1.0) + lanes_.size[k] * max(inverse, 1.0)) * 10.0);
    }
    const Pack* passing = next_ + system_.variables();
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Sample& sample = system_.samples[k];
      const Pack& count = *passing++;
      const Mask due = active & (count > 0.0);
      if (!any(due)) continue;
      // The total of a stock means nothing, so it is held to its mean.
      const Pack share =
          sample.is_stock() ? max(lanes_.sample_passed(k), 1.0) : fma(count, 0.1, 1.0);
      judge_values(due, stages_.sampled(k), abs(lanes_.y[sample.target]) / share,
                   usual(sample.terms, 10.0), !sample.is_stock());
    }
    for (const Settlement& d : system_.settlements) {
      const Mask due = active & (*passing++ > 0.0);
      if (!any(due)) continue;
      const Pack so_far = abs(lanes_.y[d.target]) + abs(lanes_.y[d.source]);
      judge_values(due, stages_.inflows(d.source), so_far * inverse * (0.5 * s_),
                   lanes_.size[d.source] * max(inverse, 1.0) * 10.0);
    }
  }

  Lanes& lanes_;
  const System& system_;
  Stages stages_;
  Iterated iterated_;
  Implicit implicit_;
  double tolerance_;
  Orders orders_;
  const Order* order_;
  StepSize size_;
  const Pack& h_ = size_.h;
  int s_, sums_;
  bool keep_;
  Packs work_;
  Packs next_;  // the variables after the step, then the points passed on each grid
  double share_;
  Pack error_, check_, doubt_, strictness_, rejections_;
  Pack earned_;  // of the credit, by the sums at points
  Mask stiff_, pole_;
};

}  // namespace thiele::THIELE_TARGET
