// Equations that are linear on each side of some kinks, as with a minimum or maximum.
//
// A kink's gap is a linear function of the variables. While its sign holds, the system is linear
// and smooth. So a step is taken as if no sign changed, and is then checked on its own polynomials.
// If one did, the piece is cut there and the next has the other regime. The equations are
// continuous across a kink, so an error in its place has only its square as an effect.
#pragma once

#include "ode/collocation.hpp"

namespace thiele::THIELE_TARGET {

class Kinks {
 public:
  explicit Kinks(Lanes& lanes)
      : lanes_(lanes), count_(int(lanes.system.kinks.size())), regimes_(count_) {
    lanes.machine.regimes = regimes_ + 0;
  }

  void begin() {
    for (int k = 0; k < count_; ++k) regimes_[k] = 1.0;
    pending_ = kNone, turns_ = 0.0;
  }

  // The lanes begin a piece, which may be because they have reached a kink.
  void begin_piece(const Mask& fresh) {
    for (int k = 0; k < count_; ++k) {
      regimes_[k] = select(fresh & equal(pending_, double(k)), -regimes_[k], regimes_[k]);
    }
    pending_ = select(fresh, double(kNone), pending_);
  }

  // Of the lanes whose step was `good`, those in which it must be given up. Each can go on for
  // `reach`, which may be 0, and must then begin another piece.
  Mask crossed(const Mask& good, const Collocation& stepper, Pack& reach) {
    const Pack& h = stepper.step();
    const Pack near = min(2 * kBrief, 0.25 * h);
    Pack first = kNone;
    reach = kInfinity;
    for (int k = 0; k < count_; ++k) {
      const Pack root = crossing(k, good, stepper, near);
      first = select(root < reach, double(k), first);
      reach = min(root, reach);
    }
    const Mask at_once = good & (reach <= near);
    const Mask later = (good - at_once) & (reach > kBrief) & (reach < h - kBrief);
    // Regimes that each call for the other agree over a shorter step.
    turns_ = select(at_once, turns_ + 1.0, select(good, 0.0, turns_));
    const Mask undecided = at_once & (turns_ > 2.0 * count_ + 2.0);
    // In the instant after a certain exit there is no shorter one, and what follows settles it.
    const Mask passed = undecided & (h < 8 * kBrief), stopped = (at_once | later) - passed;
    turns_ = select(undecided, 0.0, turns_);
    pending_ = select(stopped, select(undecided, double(kNone), first), pending_);
    reach = select(undecided, 0.125 * h, select(at_once, 0.0, reach));
    return stopped;
  }

 private:
  static constexpr double kBrief = 1e-7;
  static constexpr int kProbes = 24;

  // How far into the step, from `near` on, the gap first has the wrong sign, or else infinity.
  Pack crossing(int kink, const Mask& good, const Collocation& stepper, const Pack& near) const {
    const int s = stepper.stages().s();
    Pack values[kMostNodes + 1], powers[kMostNodes + 1], scale = 0.0;
    for (int i = 0; i <= s; ++i) values[i] = 0.0;
    for (const Term& term : lanes_.system.kinks[kink]) {
      const Series factor = lanes_.machine.series(term.coefficient);
      const Pack* const y = stepper.at_nodes(term.source);
      for (int i = 0; i <= s; ++i) values[i] = fma(factor[i] * regimes_[kink], y[i], values[i]);
      scale = scale + abs(factor[s]) * fma(lanes_.size[term.source], 1e-5, abs(y[0]) + abs(y[s]));
    }
    stepper.stages().to_powers(values, powers);
    // A gap within the polynomials' own error has no sign.
    const Pack noise = -std::max(0.3 * std::min(lanes_.settings.rtol, kLoosest), 1e-14) * scale;
    Pack least = powers[0];
    for (int k = 1; k <= s; ++k) least = least - abs(powers[k]);
    if (!any(good & (least < noise))) return kInfinity;

    const Pack& h = stepper.step();
    const Polynomial gap{powers, s, 2.0 / h, -1.0};
    const Pack apart = (h - near) * (1.0 / kProbes);
    Pack low = near, high = kInfinity, before = gap(near - apart), here = gap(near);
    for (int j = 0; j <= kProbes; ++j) {
      const Mask open = good - finite(high);
      if (!any(open)) break;
      const Pack at = fma(apart, double(j), near), after = gap(at + apart);
      high = select(open & (here < noise), at, high);
      // A dip between two probes lies at the vertex of their parabola.
      if (const Mask dip = (open - (here < noise)) & (here < before) & (here <= after); any(dip)) {
        const Pack vertex = fma(apart, 0.5 * (before - after) / (before + after - 2.0 * here), at);
        const Pack inside = min(max(vertex, near), h);
        high = select(dip & (gap(inside) < noise), inside, high);
      }
      low = select((open & (here >= 0.0)) & (at < high), at, low);
      before = std::exchange(here, after);
    }
    const Mask found = finite(high);
    if (!any(found)) return kInfinity;
    // Bisection, and then the secant.
    for (int pass = 0; pass < 14; ++pass) {
      const Pack middle = 0.5 * (low + high);
      const Mask wrong = gap(middle) < 0.0;
      high = select(wrong, middle, high), low = select(wrong, low, middle);
    }
    const Pack right = gap(low), wrong = gap(high);
    const Pack root = select(right > 0.0, fma(high - low, right / (right - wrong), low), low);
    return select(found, root, kInfinity);
  }

  Lanes& lanes_;
  int count_;
  Packs regimes_;
  Pack pending_, turns_;  // the kink at which the piece ends, and changes without a step
};

}  // namespace thiele::THIELE_TARGET
