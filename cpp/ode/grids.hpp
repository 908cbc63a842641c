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

inline constexpr int kMostPowers = 40;

// The share of power m + 2k - 1 of P in power m of Q: B_2k(1/2) (m + 2k - 1)! / ((2k)! m!).
inline constexpr struct Midpoint {
  double of[kMostPowers + 1][kMostPowers / 2] = {};

  // The factors B_2k(1/2) / (2k)! are the series of (x / 2) / sinh(x / 2).
  constexpr Midpoint() {
    double series[kMostPowers / 2] = {1};
    for (int k = 1; k < kMostPowers / 2; ++k) {
      double term = 1;
      for (int j = 1; j <= k; ++j) series[k] -= series[k - j] * (term /= 8.0 * j * (2 * j + 1));
    }
    for (int m = 1; m <= kMostPowers; ++m) {
      double factor = 1.0 / m;
      for (int k = 0; k < kMostPowers / 2; ++k) {
        of[m][k] = series[k] * factor;
        factor *= (m + 2.0 * k) * (m + 2 * k + 1);
      }
    }
  }
} kMidpoint;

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

  // The sum at `count` points from `first` on.
  Pack sum(const Mask& active, const Pack& first, const Pack& count, double spacing) const {
    const Mask many = active & (count > 2.0), few = (active & (count > 0.0)) - many;
    Pack total = any(many) ? only(many, sum_of_many(first, count, spacing)) : 0.0;
    if (!any(few)) return total;
    total = select(few, (*this)(first), total);
    return total + only(few & (count > 1.0), (*this)(first + spacing));
  }

 private:
  // Euler and Maclaurin's midpoint formula, which is exact for a polynomial P. With the points d
  // apart, the sum is the change in Q = (the integral of P) / d - d P' / 24 + 7 d^3 P"' / 5760 -
  // ... from d / 2 before the first to d / 2 after the last.
  Pack sum_of_many(const Pack& first, const Pack& count, double spacing) const {
    const Pack d = scale * spacing, square = d * d;
    const Pack from = fma(d, -0.5, fma(first, scale, origin)), to = fma(d, count, from);
    Pack low = 0.0, high = 0.0;
    for (int m = degree + 1; m >= 1; --m) {
      Pack power = 0.0;
      for (int k = (degree + 1 - m) / 2; k >= 0; --k) {
        power = fma(power, square, powers[m + 2 * k - 1] * kMidpoint.of[m][k]);
      }
      low = (low + power) * from, high = (high + power) * to;
    }
    return (high - low) / d;
  }
};

struct Settled {
  Pack taken, left;
};

// `held` is what the accrual would hold if it were never emptied, and `end` its last
// value. Each point takes what is there, less what the previous point took, decayed since.
inline Settled settle(const Lanes& lanes, const Mask& active, const Grid& grid,
                      const Points& points, const Polynomial& held, const Pack& end,
                      const Pack& h) {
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
