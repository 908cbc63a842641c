// The collocation rules that a sweep may use, and the choice among them.
//
// A rule of fewer nodes is cheaper, and is used where it can be expected to finish a piece in one
// step. That is known beforehand only for exponential coefficients. Error control still decides.
#pragma once

#include <algorithm>
#include <cmath>

#include "ode/lanes.hpp"

namespace thiele::THIELE_TARGET {

// At a looser tolerance the steps are too long for the estimate of their error to hold.
inline constexpr double kLoosest = 1e-6;

// A sum at n points that span a step is its integral, but for terms at the ends. So of the error
// inside the step it keeps a share of about 50 / n^2.
template <class Number>
THIELE_INLINE Number credit_for_points(const Number& n) {
  return n * n * 0.02;
}

struct Order {
  const Rule* rule;
  double reach, mild;      // for the iteration: the largest rate times step, and the largest L
  double credit, stretch;  // on the error of a resolved step, and so on its length
  double capacity;         // the largest exponent times step that is likely to meet the tolerance
};

class Orders {
 public:
  // With `keep`, the steps are read afterwards, so they all have the system's own rule.
  Orders(const Lanes& lanes, bool keep, double tolerance) : lanes_(lanes) {
    const System& system = lanes.system;
    const bool choice = system.entire && !keep && lanes.settings.fixed_step == 0;
    for (int s = choice ? std::min(6, system.nodes) : system.nodes; s <= system.nodes; s += 3) {
      const double credit = system.entire && s >= 9 ? credit_for(lanes, keep) : 1;
      // The Legendre coefficient of degree s of exp(c z) is about c^s / (2s - 1)!!.
      // A tally asks more of the start of a step.
      double coefficient = 1.1 * tolerance * (lanes.settings.period > 0 ? 0.003 : credit);
      for (int k = 1; k < 2 * s; k += 2) coefficient *= k;
      const double capacity = 2 * std::pow(coefficient, 1.0 / s);
      const double mild = std::min(0.4 * s, (system.rough ? 0.7 : 0.9) * capacity);
      orders_[count_++] = {&radau_rule(s), 0.4 * s, mild, credit, std::pow(credit, 1.0 / (s + 1)),
                           capacity};
    }
    const double rtol = std::min(lanes.settings.rtol, kLoosest);
    first_step_ =
        2.0 * system.nodes * highest().stretch * std::pow(rtol * 1e8, 1.0 / (system.nodes + 1));
  }

  const Order& highest() const { return orders_[count_ - 1]; }
  double first_step() const { return first_step_; }

  // The lowest order that suits any of the lanes, which are cut down to those that it suits.
  // `speed` is the largest rate that each has met. The `difficult` ones get the highest.
  const Order& choose(Mask& lanes, const Pack& speed, const Mask& difficult) const {
    if (count_ == 1) return highest();
    const Pack need =
        lanes_.remaining() * max(max(lanes_.machine[lanes_.system.pace], speed), kUsualPace);
    for (int k = 0; k + 1 < count_; ++k) {
      if (const Mask suited = (lanes - difficult) & (need <= orders_[k].capacity); any(suited)) {
        lanes = suited;
        return orders_[k];
      }
    }
    return highest();
  }

 private:
  // Allows for the discount and the rates themselves, before they are known.
  static constexpr double kUsualPace = 0.1;
  static constexpr double kUsualStep = 15;

  // Errors inside a step alternate in sign, and so cancel at its end. They also do in an integral
  // over the step, but for their squares, which must stay near the rounding.
  static double credit_for(const Lanes& lanes, bool keep) {
    const System& system = lanes.system;
    if (lanes.settings.period > 0) return 1;
    double credit = !keep ? 300 : system.integrated ? 30 : 1;
    const auto limit = [&](const Grid& grid) {
      credit = std::clamp(credit_for_points(kUsualStep / grid.spacing), 1.0, credit);
    };
    for (const Sample& sample : system.samples) limit(sample.grid);
    for (const Settlement& settlement : system.settlements) limit(settlement.grid);
    return credit;
  }

  const Lanes& lanes_;
  Order orders_[3];
  int count_ = 0;
  double first_step_;
};

}  // namespace thiele::THIELE_TARGET
