// Totals by period, plain and discounted, to which the lanes add their gains.
#pragma once

#include <algorithm>
#include <array>

#include "ode/stages.hpp"

namespace thiele::THIELE_TARGET {

// Plain, and discounted.
using Both = std::array<Pack, 2>;

// `count` places among the periods, `stride` apart from `first` on. Period k holds [k, k + 1).
struct Places {
  Mask lanes;
  int sum;
  Pack first;
  double stride;
  Pack count;
};

// Two polynomials in z, which is `origin + j * step` at place j.
struct Curves {
  Pack powers[2][kMostNodes + 2];
  int degree;
  bool both;  // otherwise the second is left out, and is 0
  Pack origin, step;

  THIELE_INLINE Both operator()(const Pack& z) const {
    Pack a = powers[0][degree];
    if (!both) {
      for (int p = degree - 1; p >= 0; --p) a = fma(a, z, powers[0][p]);
      return {a, 0.0};
    }
    Pack b = powers[1][degree];
    for (int p = degree - 1; p >= 0; --p) a = fma(a, z, powers[0][p]), b = fma(b, z, powers[1][p]);
    return {a, b};
  }
};

class Ledger {
 public:
  explicit Ledger(std::size_t periods) : periods_(periods) {}

  double* totals[kLanes] = {};  // for each lane: [sum][period][plain, discounted]
  bool shared = false;          // they are the same for all lanes

  // Adds `gains(j, on)` at each place j in turn. Only the lanes that are `on` have such a place.
  template <class Gains>
  THIELE_INLINE void add(const Places& places, Gains gains) const {
    add(places, gains, [](const Mask&, double&, double&) {});
  }

  // Adds to one period's plain total. The values must be 0 outside the lanes.
  THIELE_INLINE void add_plain(const Mask& lanes, int sum, std::size_t period,
                               const Pack& values) const {
    const std::size_t at = 2 * (std::size_t(sum) * periods_ + std::min(period, periods_ - 1));
    if (shared) {
      totals[0][at] += sum_of_lanes(values);
    } else {
      for_lanes(lanes, [&](int lane) { totals[lane][at] += values[lane]; });
    }
  }

  // Adds the curves' values. They are not read beyond z = 1.
  void add_values(const Places& places, const Curves& curves) const {
    add_curves(places, curves, false, [&] {
      return [&](const Pack& j, const Mask&)
                 THIELE_INLINED { return curves(min(fma(curves.step, j, curves.origin), 1.0)); };
    });
  }

  // Adds the curves' rise since the place before, from z = -1 up to z = 1 at the last place.
  void add_rises(const Places& places, const Curves& curves) const {
    add_curves(places, curves, true, [&] {
      return [&, before = curves(-1.0)](const Pack& j, const Mask&) THIELE_INLINED_MUTABLE {
        const Pack z = select(j < 0.0, -1.0, fma(curves.step, j, curves.origin));
        const Both now = curves(select(places.count > j + 1.0, z, 1.0));
        const Both gain{now[0] - before[0], now[1] - before[1]};
        before = now;
        return gain;
      };
    });
  }

 private:
  using Pair = double __attribute__((vector_size(16), aligned(8), may_alias));

  THIELE_INLINE Pair* row(int lane, int sum) const {
    return reinterpret_cast<Pair*>(totals[lane]) + std::size_t(sum) * periods_;
  }

  THIELE_INLINE static double least_lane(const Mask& lanes, const Pack& a) {
    return -largest_lane(select(lanes, -a, -kInfinity));
  }

  THIELE_INLINE static Pair sums_of_lanes(const Mask& lanes, const Pack& first,
                                          const Pack& second) {
    const Pack a = only(lanes, first), b = only(lanes, second);
    Native x = a.v[0], y = b.v[0];
    THIELE_EACH if (u) x += a.v[u], y += b.v[u];
    Pair even = {x[0], y[0]}, odd = {x[1], y[1]};
    for (int k = 2; k < kWidth; k += 2) even += Pair{x[k], y[k]}, odd += Pair{x[k + 1], y[k + 1]};
    return even + odd;
  }

  // `in_bulk(lanes, from, to)` may take a range of periods off this function's hands.
  template <class Gains, class Bulk>
  THIELE_INLINE void add(const Places& places, Gains gains, Bulk in_bulk) const {
    const Mask lanes = places.lanes & (places.count > 0.0);
    if (!any(lanes)) return;
    const Pack count = only(lanes, places.count), first = floor(places.first);
    const double last = double(periods_ - 1), most = largest_lane(count);
    const double from = least_lane(lanes, first), to = largest_lane(only(lanes, first + count));
    // Lanes that share their totals go through the periods together, unless they are far apart.
    if (shared && places.stride == 1 && from >= 0 && to <= last + 1 && to - from <= 2 * most + 12) {
      Pair* const out = row(0, places.sum);
      double done_from = -1, done_to = -1;
      in_bulk(lanes, done_from, done_to);
      for (double period = from; period < to; ++period) {
        if (period == done_from) gains((period = done_to) - 1.0 - first, {});
        const Pack j = period - first;
        const Mask on = (j >= 0.0) & (j < count);
        const Both gain = gains(j, on);
        out[int(period)] += sums_of_lanes(on, gain[0], gain[1]);
      }
      return;
    }
    for (double j = 0; j < most; ++j) {
      const Mask on = count > j;
      const Both gain = gains(j, on);
      const Pack period = max(min(places.first + j * places.stride, last), 0.0);
      for_lanes(on, [&](int lane) {
        row(lane, places.sum)[int(period[lane])] += Pair{gain[0][lane], gain[1][lane]};
      });
    }
  }

  // Long steps go in groups of lanes that have nearly the same periods.
  template <class MakeGains>
  THIELE_INLINE void add_curves(const Places& places, const Curves& curves, bool rises,
                                MakeGains gains) const {
    for (Mask left = places.lanes; any(left);) {
      Places group = places;
      const int lane = std::countr_zero(bits(left));
      const Pack apart =
          abs(places.first - places.first[lane]) + abs(places.count - places.count[lane]);
      const Mask brief = places.count < 32.0;
      const bool grouped = shared && places.stride == 1;
      group.lanes = !grouped                  ? left
                    : places.count[lane] < 32 ? left & brief
                                              : left - (apart > 16.0);
      add(group, gains(), [&](const Mask& lanes, double& from, double& to) {
        add_together(places, curves, lanes, rises, from, to);
      });
      left = left - group.lanes;
    }
  }

  // Over the inner periods that all the lanes have, the sum of their curves is one polynomial. Adds
  // its values or `rises` there if that is worth while, and says from where to where.
  void add_together(const Places& places, const Curves& curves, const Mask& lanes, bool rises,
                    double& from, double& to) const {
    const Pack first = floor(places.first);
    const double low = largest_lane(only(lanes, first)) + 1;
    const double high = least_lane(lanes, first + places.count) - 1;
    if (high - low < 16) return;
    from = low, to = high;
    // The new variable is -1 at the period before the first, and 1 at the last.
    const double half = (high - low) / 2, middle = low - 1 + half;
    const Pack centre = fma(curves.step, middle - first, curves.origin), scale = curves.step * half;
    const Pack numbers = lane_numbers();
    for (int k = 0; k < 1 + curves.both; ++k) {
      double powers[kMostNodes + 2];
      with_nodes(curves.degree - rises, [&](auto nodes) {
        rises ? shift<nodes() + 2>(curves.powers[k], lanes, centre, scale, powers)
              : shift<nodes() + 1>(curves.powers[k], lanes, centre, scale, powers);
      });
      const auto at = [&](const Pack& z) THIELE_INLINED {
        Pack value = powers[curves.degree];
        for (int p = curves.degree - 1; p >= 0; --p) value = fma(value, z, powers[p]);
        return value;
      };
      double* const out = totals[0] + 2 * std::size_t(places.sum) * periods_ + k;
      for (int period = int(low); period < int(high); period += kLanes) {
        const Pack z = (numbers + (period - middle)) * (1 / half);
        const Pack values =
            rises ? at(z) - at((numbers + (period - 1 - middle)) * (1 / half)) : at(z);
        const int count = std::min(kLanes, int(high) - period);
        for (int j = 0; j < count; ++j) out[2 * (period + j)] += values[j];
      }
    }
  }

  // The sum of the lanes' polynomials in z = centre + scale w, as S powers of w. One hardware
  // vector at a time keeps Horner's triangle in registers.
  template <int S>
  static void shift(const Pack* powers, const Mask& lanes, const Pack& centre, const Pack& scale,
                    double* out) {
    Native sums[S] = {};
    for (int u = 0; u < kUnroll; ++u) {
      if (!bits(lanes.m[u])) continue;
      const Native by = centre.v[u];
      Native c[S], factor = splat(1);
#pragma GCC unroll 14
      for (int p = 0; p < S; ++p) c[p] = powers[p].v[u];
#pragma GCC unroll 14
      for (int p = 0; p < S; ++p) {
#pragma GCC unroll 14
        for (int k = S - 2; k >= p; --k) c[k] = fma(c[k + 1], by, c[k]);
        sums[p] += only(lanes.m[u], c[p] * factor);
        factor *= scale.v[u];
      }
    }
    for (int p = 0; p < S; ++p) {
      out[p] = sums[p][0];
      for (int lane = 1; lane < kWidth; ++lane) out[p] += sums[p][lane];
    }
  }

  std::size_t periods_;
};

}  // namespace thiele::THIELE_TARGET
