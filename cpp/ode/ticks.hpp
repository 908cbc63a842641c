// Takes a closed form through the ticks of the yearly clocks.
//
// Tables, curves and increases mostly change by the year: on anniversaries, birthdays or years
// since the valuation date. Nothing has to be searched for at such a tick. The clock's counters go
// up by one, and only what depends on them is computed again.
#pragma once

#include <span>

#include "ode/lanes.hpp"

namespace thiele::THIELE_TARGET {

class Ticks {
 public:
  explicit Ticks(Lanes& lanes) : lanes_(lanes), state_(2 * int(lanes.system.tape.clocks.size())) {}

  // Whether a piece runs on through ticks. If not, each tick ends one.
  bool wanted() const { return !clocks_.empty(); }
  void want(bool wanted) {
    clocks_ = lanes_.system.tape.clocks;
    if (!wanted) clocks_ = {};
  }

  // Reads the clocks at the start of a piece.
  THIELE_INLINE void begin(const Pack& from) {
    for (std::size_t k = 0; k < clocks_.size(); ++k) {
      whole(k) = floor(lanes_.machine[clocks_[k].origin] + (from + kSamePoint));
      THIELE_EACH next(k).v[u] = next_tick(clocks_[k], whole(k).v[u], u);
    }
  }

  // The next tick, or else `end`.
  THIELE_INLINE Pack next_before(Pack end) const {
    for (std::size_t k = 0; k < clocks_.size(); ++k) end = min(next(k), end);
    return end;
  }

  // Takes the active lanes from the start of their piece to `end`, and returns those that fell
  // below the cutoff on the way. `form.advance(active, from, to)` gives the lanes whose
  // coefficients were valid.
  template <class Form>
  Mask run(Form& form, Mask active, const Pack& end) {
    Machine& machine = lanes_.machine;
    const Pack near_end = end - kSamePoint;
    const Mask started = active;
    Mask cut_off;
    Pack from = machine.piece_start();
    begin(from);
    form.begin(from);
    while (true) {
      Pack to = next_before(end);
      const Mask going = to < near_end;
      to = select(going, to, end);
      const Mask invalid = active - form.advance(active, from, to);
      if (any(invalid)) [[unlikely]] {
        lanes_.offset = select(invalid, from - machine.piece_start(), lanes_.offset);
        lanes_.fail(invalid, Cause::invalid);
        active = active - invalid;
      }
      if (lanes_.system.cutoff != kNone) {
        const Mask gone = active & lanes_.below_cutoff();
        lanes_.offset = select(gone, to - machine.piece_start(), lanes_.offset);
        cut_off = cut_off | gone;
        active = active - gone;
      }
      active = active & going;
      if (!any(active)) break;
      tick(active, from = to);
    }
    lanes_.advance((started & lanes_.live) - cut_off, lanes_.length, started);
    lanes_.count(Stepper::exponential, started);
    return cut_off;
  }

  // Moves on the clocks that are due.
  THIELE_INLINE void tick(const Mask& active, const Pack& now) {
    unsigned ticked = 0;
    for (std::size_t k = 0; k < clocks_.size(); ++k) {
      const Clock& clock = clocks_[k];
      const Mask due = active & (next(k) <= now + kSamePoint);
      if (!any(due)) continue;
      Pack reading;
      THIELE_EACH {
        reading.v[u] = select(due.m[u], coming(clock, whole(k).v[u]), whole(k).v[u]);
        next(k).v[u] = next_tick(clock, reading.v[u], u);
      }
      lanes_.machine.set_counters(clock, whole(k) = reading);
      ticked |= 1u << k;
    }
    lanes_.machine.run_tick(ticked);
  }

 private:
  THIELE_INLINE Pack& whole(std::size_t clock) const { return state_[2 * int(clock)]; }
  THIELE_INLINE Pack& next(std::size_t clock) const { return state_[2 * int(clock) + 1]; }

  THIELE_INLINE static Native coming(const Clock& clock, Native reading) {
    return max(reading + 1.0, splat(clock.first));
  }

  THIELE_INLINE Native next_tick(const Clock& clock, Native reading, int u) const {
    const Native then = coming(clock, reading), origin = lanes_.machine[clock.origin].v[u];
    return select(at_most(then, splat(clock.last)), then - origin, splat(kInfinity));
  }

  Lanes& lanes_;
  std::span<const Clock> clocks_;
  Packs state_;
};

}  // namespace thiele::THIELE_TARGET
