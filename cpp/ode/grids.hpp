// The points of a grid that fall within a step, and sums over them from dense output.
#pragma once

#include "ode/lanes.hpp"

namespace thiele::THIELE_TARGET {

// `count` points, of which the first is `first` after the start of the step.
struct Points {
  Pack first, count;
};

// A polynomial on a step this long still holds at the same point as either end.
inline constexpr double kGentleStep = 1e-3;

THIELE_INLINE Pack next_point(const Lanes& lanes, const Grid& grid, const Pack& passed) {
  return fma(passed, grid.spacing, lanes.machine[grid.origin]);
}

// The points from the start of the step up to, but not including, its end. One within the same
// point of the start is moved there, with all that follow, unless the step is `gentle` enough to
// reach past its ends.
THIELE_INLINE Points points_before(const Lanes& lanes, const Grid& grid, const Pack& passed,
                                   const Pack& h, const Mask& gentle) {
  const Pack first = next_point(lanes, grid, passed) - lanes.now();
  const Pack reach = min(max(h - kSamePoint, kSamePoint), lanes.remaining() - kSamePoint);
  const Pack count = ceil((reach - first) * (1 / grid.spacing));
  return {select(gentle | (first > kSamePoint), first, 0.0),
          max(min(count, lanes.machine[grid.count] - passed), 0.0)};
}

// The points after the start of the step, up to and including its end.
THIELE_INLINE Points points_through(const Lanes& lanes, const Grid& grid, const Pack& passed,
                                    const Pack& h) {
  const Pack first = next_point(lanes, grid, passed) - lanes.now();
  return {first, max(floor((h + kSamePoint - first) * (1 / grid.spacing)) + 1.0, 0.0)};
}

// A polynomial in z = origin + scale * (the distance from the start of the step).
struct Polynomial {
  const Pack* powers;
  int degree;
  Pack scale;
  double origin;

  THIELE_INLINE Pack operator()(const Pack& distance) const {
    const Pack z = fma(distance, scale, origin);
    Pack value = powers[degree];
    for (int k = degree - 1; k >= 0; --k) value = fma(value, z, powers[k]);
    return value;
  }

  // The sum at `count` points from `first` on, two at a time to keep the arithmetic busy.
  Pack sum(const Mask& active, const Pack& first, const Pack& count, double spacing) const {
    const Pack z_first = fma(first, scale, origin), z_step = scale * spacing;
    const Pack wanted = select(active, count, 0.0);
    Pack total = 0.0;
    for (double j = 0; any(wanted > j); j += 2) {
      const Pack z0 = fma(z_step, j, z_first), z1 = z0 + z_step;
      Pack a = powers[degree], b = a;
      for (int k = degree - 1; k >= 0; --k) {
        a = fma(a, z0, powers[k]);
        b = fma(b, z1, powers[k]);
      }
      total = total + select(wanted > j, a, 0.0) + select(wanted > j + 1, b, 0.0);
    }
    return total;
  }
};

struct Drained {
  Pack taken, left;
};

// `held` is what the drained variable would hold if it were never emptied, and `end` its last
// value. Each point takes what is there, less what the previous point took, decayed since.
inline Drained drain(const Lanes& lanes, const Mask& active, const Grid& grid, const Points& points,
                     const Polynomial& held, const Pack& end, const Pack& h) {
  const Pack rate = -lanes.value_or_zero(lanes.system.discount);
  const Pack last_point = min(fma(points.count - 1.0, grid.spacing, points.first), h);
  const Pack last = select(last_point < h - kSamePoint, held(last_point), end);
  const Pack earlier = held.sum(active, points.first, points.count - 1.0, grid.spacing);
  const Pack shrink = -rate * grid.spacing * growth(rate * grid.spacing).phi;
  const Pack since = select(last_point < h - kSamePoint, h - last_point, 0.0);
  const Mask some = points.count > 0.0;
  return {select(some, fma(shrink, earlier, last), 0.0),
          select(some, end - last * growth(rate * since).exp, end)};
}

}  // namespace thiele::THIELE_TARGET
