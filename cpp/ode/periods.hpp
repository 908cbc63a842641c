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

  THIELE_INLINE void begin(const Pack& from) {
    THIELE_EACH find(from.v[u], index_.v[u], ahead_.v[u]);
  }

  // The next span, which starts where the last one ended.
  THIELE_INLINE void advance(const Pack& from, const Pack& to) {
    const Native zero = {};
    THIELE_EACH {
      Native index, ahead;
      find(to.v[u], index, ahead);
      const Native points = count.v[u] = index - std::exchange(index_.v[u], index);
      const NativeMask some = less(zero, points), ragged = NativeMask(some & less(zero, ahead));
      lead.v[u] = select(some, std::exchange(ahead_.v[u], ahead), to.v[u] - from.v[u]);
      whole.v[u] = points - only(ragged, splat(1));
      tail.v[u] = only(ragged, spacing - ahead);
      reached.m[u] = NativeMask(some | at_most(ahead, zero));
    }
  }

 private:
  THIELE_INLINE void find(Native time, Native& index, Native& ahead) const {
    index = ceil(fma(time, splat(frequency_), splat(-kSamePoint * frequency_)));
    ahead = fma(index, splat(spacing), -time);
    ahead = only(less(splat(kSamePoint), ahead), ahead);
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
