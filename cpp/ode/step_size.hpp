// The length of each lane's next collocation step, and whether it is to be explicit.
#pragma once

#include "ode/orders.hpp"

namespace thiele::THIELE_TARGET {

// What an attempt at a step found.
struct Verdict {
  Mask active, valid, good, stiff;
  Pack error;     // as a share of what is allowed without credit
  Pack resolved;  // the longest step that earns the credit
};

// The largest rate of change, and the largest rate of loss of a variable that also receives.
struct Rates {
  Pack speed, drag;

  // The reciprocal of the longest step that the iteration should take.
  THIELE_INLINE Pack strain(const Order& order) const {
    return max(speed * (1 / order.reach), drag * (1 / order.mild));
  }
};

class StepSize {
 public:
  explicit StepSize(Lanes& lanes) : lanes_(lanes) {}

  Pack h;
  Mask to_the_end;  // of the piece
  Mask difficult;   // a rule of fewer nodes than the system's has failed
  Rates known;      // from the last valid attempt

  void begin(double first_step) {
    proposal_ = first_step;
    attempts_ = known.speed = known.drag = 0.0;
    last_ideal_ = kInfinity;
    difficult = {};
  }

  void choose(const Mask& active, const Order& order) {
    const System& system = lanes_.system;
    Pack step = proposal_;
    // A few explicit steps cost less than one implicit step.
    const Pack strain = known.strain(order);
    held_back_ = (strain * step > 0.8) & (strain * step < kFewSteps);
    step = select(held_back_, min(0.9 * rough_inverse(strain), step), step);
    // A fast exponential could die away before the first node, so steps must grow out of it.
    const Pack resolving = 1.0 * order.rule->s * rough_inverse(lanes_.machine[system.pace]);
    step = min(max(resolving, 4.0 * lanes_.offset), step);
    if (system.longest_step > 0) step = min(step, system.longest_step);
    if (lanes_.settings.fixed_step > 0) step = lanes_.settings.fixed_step;
    const Pack remaining = lanes_.remaining(), parts = ceil(remaining / step - 0.05);
    to_the_end = parts <= 1.0;
    h = select(active, select(to_the_end, remaining, remaining / parts), 0.0);
  }

  // The first step is chosen before the rates are known. Of the stiff lanes, returns those in which
  // it would have been held back, and should be chosen again.
  Mask reconsider(const Mask& stiff, const Rates& rates, const Order& order) {
    const Mask again = stiff & equal(known.speed, 0.0) & (rates.speed > 0.0) &
                       (rates.strain(order) * proposal_ < kFewSteps);
    remember(again, rates);
    return again;
  }

  void learn(const Verdict& verdict, const Rates& rates, const Order& order) {
    const auto& [active, valid, good, stiff, error, resolved] = verdict;
    const Mask finishing = good & to_the_end;
    if (!any(active - (finishing & lanes_.last))) return;
    remember(valid, rates);
    propose(verdict, order);
    attempts_ = select(active, attempts_ + select(h < 1e-13 * lanes_.offset, 1e3, 1.0), attempts_);
    attempts_ = select(finishing, 0.0, attempts_);
    if (lanes_.system.least_step > 0) {
      lanes_.fail(active & (proposal_ < lanes_.system.least_step), Cause::tolerance);
    }
    lanes_.fail((active - valid) & (h < 1e-10), Cause::invalid);
    const Mask stuck = (h <= fma(lanes_.offset, 4e-16, 1e-150)) | (attempts_ > 2e5);
    lanes_.fail(((valid - good) & stuck) | (active & (attempts_ > 4e5)), Cause::tolerance);
  }

 private:
  static constexpr double kFewSteps = 2.5;

  THIELE_INLINE void remember(const Mask& which, const Rates& rates) {
    known = {select(which, rates.speed, known.speed), select(which, rates.drag, known.drag)};
  }

  THIELE_INLINE void propose(const Verdict& verdict, const Order& order) {
    const auto& [active, valid, good, stiff, error, resolved] = verdict;
    // The error that a transient causes falls more slowly with the step than the order says.
    const double power = -1.0 / (order.rule->s + 1);
    Pack ideal = 0.85 * exp(log(max(error, 1e-30)) * select(stiff - good, 1.5 * power, power));
    if (order.credit > 1) ideal = max(min(0.9 * resolved / h, ideal * order.stretch), ideal);
    Pack next = h * select(valid, min(max(ideal, 0.1), 20.0), 0.2);
    // As a transient dies away the ideal step keeps growing, so its trend is followed.
    const Mask settling = (good & stiff) - to_the_end;
    const Pack trend = min(max(next * rough_inverse(last_ideal_), 1.0), 4.0);
    last_ideal_ = select(active, select(valid - (good & to_the_end), next, kInfinity), last_ideal_);
    next = select(settling, next * trend, next);
    // A step cut short by the end of its piece says little against the longer one.
    next = select(good & to_the_end & (ideal > 1.0), max(next, proposal_), next);
    // Nor does one held back to stay explicit, and stiffness that lasts must lead out of those.
    next = select(good & held_back_ & (ideal > 0.9), max(next, 1.5 * proposal_), next);
    // Explicit steps that their own error keeps shorter still try an implicit one now and then.
    const Pack strain = known.strain(order), eighths = attempts_ * 0.125;
    const Mask slow = (good - stiff) & (strain * h > 0.2) & equal(floor(eighths) + 0.875, eighths);
    if (any(slow)) next = select(slow, max(3.0 / strain, next), next);
    // The same step may well succeed with all the nodes.
    if (order.rule->s < lanes_.system.nodes) {
      difficult = difficult | (valid - good);
      next = select((valid - good) & (ideal > 0.5), proposal_, next);
    }
    // A piece that begins out of balance has a transient, and the step must first resolve it.
    const Mask transient = (stiff - good) & equal(lanes_.offset, 0.0) & (ideal < 0.5);
    if (any(transient)) {
      const Rates at_start{lanes_.speed(0), lanes_.drag(0)};
      next = select(transient, min(next, 0.8 / at_start.strain(order)), next);
    }
    proposal_ = select(active, next, proposal_);
  }

  Lanes& lanes_;
  Pack proposal_, last_ideal_, attempts_;
  Mask held_back_;
};

}  // namespace thiele::THIELE_TARGET
