// One step of collocation with error control, by whichever of its two solvers suits each lane.
//
// The error estimate is the size of the last Legendre coefficients. It bounds the error everywhere
// in the step, as dense output needs, while the error at the step's end is far smaller.
// When only the end is used, and the coefficients are exponentials that the step resolves, the
// Legendre coefficients are known to go on falling faster than geometrically. Then the estimate
// is given credit for part of the rule's further order.
#pragma once

#include <cmath>

#include "ode/grids.hpp"
#include "ode/implicit.hpp"
#include "ode/iterated.hpp"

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
        s_(stages_.s),
        sums_(system_.variables() - system_.dynamic),
        keep_(keep),
        work_((keep ? sums_ + 3 : 3) * (s_ + 1)),
        next_(system_.variables() + int(system_.samples.size() + system_.drains.size())),
        tolerance_(std::min(lanes.settings.rtol, 1e-5) * (system_.rough ? 0.02 : 0.5)),
        share_(system_.rough ? 1.0 : 0.04),
        reach_(0.4 * s_),
        credit_(system_.entire && !keep && s_ == 12 && !system_.dense_output() ? 300.0 : 1.0),
        stretch_(std::pow(credit_, 1.0 / (s_ + 1))),
        first_step_(2.0 * s_ * stretch_ *
                    std::pow(std::min(lanes.settings.rtol, 1e-5) * 1e8, 1.0 / (s_ + 1))) {}

  void begin() {
    proposal_ = first_step_;
    attempts_ = speed_ = 0.0;
  }

  // Tries a step in the active lanes, and returns those in which it is good enough. Nothing
  // changes in the lanes until `accept`.
  Mask attempt(const Mask active) {
    choose_step(active);
    const Series clock = lanes_.machine.clock();
    const Pack now = lanes_.now();
    for (int i = 0; i <= s_; ++i) clock[i] = fma(h_, stages_.rule.nodes[i], now);
    lanes_.machine.run_step();
    Mask valid = active & rates_are_valid();

    const Pack speed = max(lanes_.speed(0), lanes_.speed(s_));
    stiff_ = valid & (speed * h_ > reach_);
    if (lanes_.settings.stepper == Stepper::iterated) stiff_ = {};
    if (lanes_.settings.stepper == Stepper::implicit) stiff_ = valid;
    const Mask unsettled = solve(valid - stiff_, speed * h_);
    lanes_.count(Stepper::iterated, active - stiff_);
    lanes_.count(Stepper::implicit, stiff_);

    resolved_ = 0.0;
    if (credit_ > 1) {
      // The solution holds the products of the coefficients with each other.
      const Pack pace =
          3.0 * lanes_.machine[system_.pace] + abs(lanes_.value_or_zero(system_.discount));
      resolved_ = select(stiff_ | unsettled, 0.0, 2.0 * s_ / (pace + speed));
    }
    const Pack credit = select(h_ <= resolved_, credit_, 1.0);
    doubt_ = select(h_ <= resolved_, 0.0, system_.rough ? 0.0 : 30.0);
    error_ = check_ = 0.0;
    judge_dynamic();
    // However short the step, errors are weighed against what a flow gives in a good while.
    const Pack span = max(h_, 10.0);
    judge_sums(valid, span / fma(speed, span, 1.0));
    valid = valid & finite(check_);
    error_ = select(unsettled, 1e3, error_);
    const bool fixed = lanes_.settings.fixed_step > 0;
    const Mask good = fixed ? valid : valid & (error_ <= credit);
    speed_ = select(valid, speed, speed_);
    propose(active, valid, good);
    return good;
  }

  void accept(const Mask& good) {
    for (int k = 0; k < system_.variables(); ++k) lanes_.y[k] = select(good, next_[k], lanes_.y[k]);
    for (int k = 0; k < system_.dynamic; ++k) {
      // A variable that was given no size takes the largest value that it has had.
      const Mask sizeless = good - (lanes_.machine[system_.size[k]] > 0.0);
      lanes_.size[k] = select(sizeless, max(abs(next_[k]), lanes_.size[k]), lanes_.size[k]);
    }
    for (int k = 0; k < int(system_.samples.size() + system_.drains.size()); ++k) {
      Pack& passed = lanes_.passed[k];
      passed = select(good, passed + next_[system_.variables() + k], passed);
    }
    if (any(good & stiff_)) lanes_.count_rounding(good & stiff_, h_, s_);
    attempts_ = select(good & to_the_end_, 0.0, attempts_);
    lanes_.advance(good, h_, to_the_end_);
  }

  const Pack& step() const { return h_; }
  const Stages& stages() const { return stages_; }

  // At the nodes of the step: a dynamic variable, or the derivative of a sum. It needs `keep`.
  const Pack* at_nodes(int variable) const {
    if (variable >= system_.dynamic) return integrand(variable);
    for (int i = 0; i <= s_; ++i) scratch()[i] = stages_[variable][i];
    discounted(scratch());
    return scratch();
  }

 private:
  Pack* scratch() const { return work_ + 0; }
  Pack* factors() const { return work_ + (s_ + 1); }
  Pack* powers() const { return work_ + 2 * (s_ + 1); }
  Pack* integrand(int variable) const {
    return keep_ ? work_ + (3 + variable - system_.dynamic) * (s_ + 1) : scratch();
  }

  void choose_step(const Mask& active) {
    Pack h = proposal_;
    // A few explicit steps cost less than one implicit step.
    held_back_ = (speed_ * h > reach_) & (speed_ * h < 2.5 * reach_);
    h = select(held_back_, 0.9 * reach_ / speed_, h);
    // A fast exponential could die away before the first node, so steps must grow out of it.
    h = min(max(1.0 * s_ / lanes_.machine[system_.pace], 4.0 * lanes_.offset), h);
    if (system_.longest_step > 0) h = min(h, system_.longest_step);
    if (lanes_.settings.fixed_step > 0) h = lanes_.settings.fixed_step;
    const Pack remaining = lanes_.remaining(), parts = ceil(remaining / h - 0.05);
    to_the_end_ = parts <= 1.0;
    h_ = select(active, select(to_the_end_, remaining, remaining / parts), 0.0);
  }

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

  // The stages leave out the discount, which is a known factor on all of them.
  Mask solve(const Mask& smooth, const Pack& reach) {
    for (int k = 0; k < system_.dynamic; ++k) {
      for (int i = 0; i <= s_; ++i) stages_[k][i] = lanes_.y[k];
    }
    Mask unsettled;
    for (const Block& block : system_.blocks) {
      const int first = block.variables[0];
      if (system_.decay[first] == kNone && block.cycle.empty()) {
        if (!system_.inflows[first].empty()) iterated_.solve(block, h_, reach, smooth | stiff_);
        continue;
      }
      unsettled = unsettled | iterated_.solve(block, h_, reach, smooth);
      if (any(stiff_)) implicit_.solve(block, h_, stiff_);
    }
    if (system_.discount != kNone) {
      const Pack rate = -lanes_.machine[system_.discount] * h_;
      for (int i = 1; i <= s_; ++i) factors()[i] = exp(rate * stages_.rule.nodes[i]);
    }
    return unsettled;
  }

  THIELE_INLINE void discounted(Pack* values) const {
    if (system_.discount == kNone) return;
    for (int i = 1; i <= s_; ++i) values[i] = values[i] * factors()[i];
  }

  THIELE_INLINE void judge(const Pack& error, const Pack& scale, const Pack& negligible) {
    error_ = max(error / fma(scale, tolerance_, fma(negligible, kNegligible, 1e-300)), error_);
    check_ = check_ + error;
  }

  void judge_dynamic() {
    for (int k = 0; k < system_.dynamic; ++k) {
      const Pack* const y = stages_[k];
      next_[k] = system_.discount == kNone ? y[s_] : y[s_] * factors()[s_];
      if (system_.decay[k] == kNone && system_.inflows[k].empty()) continue;
      stages_.flows(system_.inflows[k], scratch(), k);
      Pack error = stages_.tail(scratch(), share_, doubt_) * h_ * (0.5 / s_);
      if (any(stiff_)) {
        // A stiff derivative is mostly rounding, so the values themselves are judged. Only the
        // derivative can show a jump just after the start, though.
        Pack own = stages_.tail(y, std::max(share_, 0.1), doubt_);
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
      Pack* const slope = integrand(k);
      stages_.flows(system_.inflows[k], slope);
      discounted(slope);
      const Pack gain = Stages::dot(stages_.rule.weights(), slope + 1, s_) * h_;
      next_[k] = next_[k] + gain;
      if (any(tiny)) {
        // Steps near the rounding of the clock can find a jump. If they gain much, it is a pole.
        const Mask falling = tiny & (abs(slope[s_]) < 0.9 * abs(slope[0]));
        pole_ = pole_ | (falling & (abs(gain) > 1e-7 * abs(lanes_.y[k])));
      }
      // A sum that is recorded is later differentiated, and is held to the step's own gain.
      const bool whole_path = !system_.recorded.empty();
      const Pack scale =
          whole_path ? abs(gain) + abs(slope[s_] * h_) : abs(lanes_.y[k]) + abs(gain);
      const Pack error = stages_.tail(slope, share_, doubt_) * h_ * (whole_path ? 0.5 : 0.5 / s_);
      const Pack negligible = usual(system_.inflows[k], span) + lanes_.size[k];
      judge(error, scale, whole_path ? fma(abs(next_[k]), 10.0, negligible * 10.0) : negligible);
    }
    if (!system_.dense_output()) return;
    const Polynomial polynomial{powers(), s_, 2.0 / h_, -1.0};
    Pack* passing = next_ + system_.variables();
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Sample& sample = system_.samples[k];
      const Points points = points_before(lanes_, sample.grid, lanes_.sample_passed(k), h_);
      *passing++ = points.count;
      const Mask due = active & (points.count > 0.0);
      if (!any(due)) continue;
      stages_.flows(sample.terms, scratch());
      discounted(scratch());
      stages_.to_powers(scratch(), powers());
      const Pack gain = polynomial.sum(due, points.first, points.count, sample.grid.spacing);
      next_[sample.target] = next_[sample.target] + gain;
      // Errors of interpolation alternate in sign, so those at many points mostly cancel.
      const Pack error = stages_.tail(scratch(), share_, doubt_) * fma(points.count, 0.1, 0.5);
      judge(select(due, error, 0.0), abs(lanes_.y[sample.target]) + abs(gain),
            select(due, usual(sample.terms, points.count), 0.0));
    }
    for (std::size_t k = 0; k < system_.drains.size(); ++k) {
      const Drain& d = system_.drains[k];
      const Points points = points_through(lanes_, d.grid, lanes_.drain_passed(k), h_);
      *passing++ = points.count;
      const Mask due = active & (points.count > 0.0);
      if (!any(due)) continue;
      stages_.to_powers(at_nodes(d.source), powers());
      const Drained result = drain(lanes_, due, d.grid, points, polynomial, next_[d.source], h_);
      next_[d.source] = result.left;
      next_[d.target] = next_[d.target] + result.taken;
      judge(select(due, stages_.tail(scratch(), share_, doubt_), 0.0),
            abs(lanes_.y[d.target]) + abs(result.taken), lanes_.size[d.source]);
    }
  }

  void propose(const Mask& active, const Mask& valid, const Mask& good) {
    Pack ideal = 0.85 * exp(log(max(error_, 1e-30)) * (-1.0 / (s_ + 1)));
    if (credit_ > 1) ideal = max(min(0.9 * resolved_ / h_, ideal * stretch_), ideal);
    Pack h = h_ * select(valid, min(max(ideal, 0.1), 20.0), 0.2);
    // A step cut short by the end of its piece says little against the longer one.
    h = select(good & to_the_end_ & (ideal > 1.0), max(h, proposal_), h);
    // Nor does one held back to stay explicit, and stiffness that lasts must lead out of those.
    h = select(good & held_back_ & (ideal > 1.0), max(h, 1.5 * proposal_), h);
    // A piece that begins out of balance has a transient, and the step must first resolve it.
    const Mask transient = (stiff_ - good) & equal(lanes_.offset, 0.0) & (ideal < 0.5);
    if (any(transient)) h = select(transient, min(h, 0.5 * reach_ / lanes_.speed(0)), h);
    proposal_ = select(active, h, proposal_);
    attempts_ = select(active, attempts_ + select(h_ < 1e-13 * lanes_.offset, 1e3, 1.0), attempts_);
    lanes_.fail((active - valid) & (h_ < 1e-10), Cause::invalid);
    lanes_.fail(good & pole_, Cause::tolerance);
    const Mask stuck = (h_ <= fma(lanes_.offset, 4e-16, 1e-150)) | (attempts_ > 2e5);
    lanes_.fail(((valid - good) & stuck) | (active & (attempts_ > 4e5)), Cause::tolerance);
  }

  Lanes& lanes_;
  const System& system_;
  Stages stages_;
  Iterated iterated_;
  Implicit implicit_;
  int s_, sums_;
  bool keep_;
  Packs work_;
  Packs next_;  // the variables after the step, then the points passed on each grid
  double tolerance_, share_;
  double reach_;             // the largest rate times step for the iteration
  double credit_, stretch_;  // on the error of a resolved step, and so on its length
  double first_step_;
  Pack h_, proposal_, attempts_, speed_, error_, check_, resolved_, doubt_;
  Mask stiff_, held_back_, to_the_end_, pole_;
};

}  // namespace thiele::THIELE_TARGET
