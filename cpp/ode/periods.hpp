// How a span of time lies on equally spaced points: a lead, whole periods, and a tail.
#pragma once

#include "ode/lanes.hpp"

namespace thiele::THIELE_TARGET {

// The points are the whole multiples of `spacing`.
class Periods {
 public:
  explicit Periods(double apart) : spacing(apart), frequency_(1 / apart) {}

  double spacing;
  Pack lead = 0.0;   // up to the first point, or the whole span if that has none
  Pack whole = 0.0;  // how many periods follow
  Pack tail = 0.0;   // what is left, which is 0 if the span ends on a point
  Pack count = 0.0;  // of the points from its start up to, but not including, its end
  Mask reached;      // the lead ends on a point

  THIELE_INLINE void begin(const Pack& from) { find(from); }

  // The next span, which ends at `to` after `length`.
  THIELE_INLINE void advance(const Pack& to, const Pack& length) {
    const Pack first = index_, until_first = ahead_;
    find(to);
    count = index_ - first;
    const Mask some = count > 0.0, short_of = ahead_ > 0.0, ragged = some & short_of;
    lead = select(some, until_first, length);
    whole = count - only(ragged, 1.0);
    tail = only(ragged, spacing - ahead_);
    reached = some | (ahead_ <= 0.0);
  }

 private:
  THIELE_INLINE void find(const Pack& time) {
    index_ = ceil(fma(time, frequency_, -kSamePoint * frequency_));
    ahead_ = fma(index_, spacing, -time);
    ahead_ = only(ahead_ > kSamePoint, ahead_);
  }

  double frequency_;
  Pack index_ = 0.0, ahead_ = 0.0;  // of the next point, and the time until it
};

// Where a grid has every point of its spacing in the piece that starts now. Otherwise it has none,
// and `stop` is brought forward to where that changes.
THIELE_INLINE Mask in_force(const Machine& machine, const Grid& grid, Pack& stop) {
  const Pack now = machine.piece_start(), first = machine[grid.origin];
  const Pack over = fma(machine[grid.count], grid.spacing, first);
  const Mask begun = first - grid.spacing < now - kSamePoint;
  const Mask left = (machine[grid.count] > 0.0) & (over > now + kSamePoint);
  stop = select(left, min(select(begun, over, first), stop), stop);
  return begun & left;
}

}  // namespace thiele::THIELE_TARGET
