// One lane of a recorded path, read one number at a time: cumulative hazards and their inverses.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "ode/path.hpp"

namespace thiele::THIELE_TARGET {

class Timeline {
 public:
  // A segment, and a point of [-1, 1] in it.
  struct Place {
    int segment;
    double z;
  };

  // Copies the lane out of the path, with the derivative of each sum integrated.
  void load(const Path& path, const Lanes& lanes, int lane) {
    const int slots = int(lanes.system.recorded.size());
    last_.resize(slots);
    for (int slot = 0; slot < slots; ++slot)
      last_[slot] = lanes.y[lanes.system.recorded[slot]][lane];
    end_ = lanes.now()[lane];
    degree_ = path.degree();
    count_ = path.segments(lane);
    starts_.resize(count_);
    halves_.resize(count_);
    sums_.resize(std::size_t(count_) * slots);
    for (int k = 0; k < count_; ++k) {
      const Path::Segment segment = path.segment(lane, k);
      starts_[k] = segment.start();
      halves_[k] = segment.length() / 2;
      for (int slot = 0; slot < slots; ++slot) {
        Sum& sum = sums_[slot * count_ + k];
        double at_left = 0, at_right = 0;
        for (int p = 0; p <= degree_; ++p) {
          sum.slope[p] = segment.power(slot, p);
          sum.area[p] = sum.slope[p] * halves_[k] / (p + 1);
          at_right += sum.area[p];
          at_left += p % 2 ? sum.area[p] : -sum.area[p];
        }
        sum.initial = segment.initial(slot);
        sum.at_left = at_left;
        sum.whole = at_right - at_left;
        // No exponential variate reaches the cap, and a certain exit must not swamp later sums.
        sum.through = std::min(sum.whole, 100.0) + (k ? (&sum)[-1].through : 0.0);
      }
    }
  }

  double time(Place p) const { return starts_[p.segment] + halves_[p.segment] * (p.z + 1); }

  Place locate(double t) const {
    const int k = std::max(int(std::ranges::upper_bound(starts_, t) - starts_.begin()) - 1, 0);
    return {k, std::clamp((t - starts_[k]) / halves_[k] - 1, -1.0, 1.0)};
  }

  // Sums jump at the dates, which are the start of each segment and then the end.
  int last_date() const { return count_; }
  int date_at(double t) const {
    return int(std::ranges::lower_bound(starts_, t - kSamePoint) - starts_.begin());
  }
  double time(int date) const { return date < count_ ? starts_[date] : end_; }
  double before(int slot, int date) const { return date ? value(slot, {date - 1, 1}) : 0.0; }
  double after(int slot, int date) const {
    return date < count_ ? at(slot, date).initial : last_[slot];
  }
  double jump(int slot, int date) const { return after(slot, date) - before(slot, date); }

  double slope(int slot, Place p) const { return horner(at(slot, p.segment).slope, p.z); }
  double value(int slot, Place p) const {
    return at(slot, p.segment).initial + since_left(at(slot, p.segment), p.z);
  }

  // Where the sum has grown by `amount` since `from`, if it does before the end.
  std::optional<Place> invert(int slot, Place from, double amount) const {
    const Sum *const first = &at(slot, 0), *sum = first + from.segment;
    if (from.z > -1) amount += since_left(*sum, from.z);
    if (amount >= sum->whole) {
      amount += sum->through - sum->whole;
      if (amount >= first[count_ - 1].through) return std::nullopt;
      sum = std::ranges::upper_bound(sum + 1, first + count_, amount, {}, &Sum::through);
      amount -= sum[-1].through;
      from = {int(sum - first), -1};
    }
    // Newton's method, inside a bracket that it falls back on.
    double low = from.z, high = 1, z = std::max(2 * amount / sum->whole - 1, low);
    for (int pass = 0; pass < 80; ++pass) {
      const double excess = since_left(*sum, z) - amount;
      (excess > 0 ? high : low) = z;
      const double step = excess / (horner(sum->slope, z) * halves_[from.segment]);
      if (std::abs(step) < 1e-7) return Place{from.segment, std::clamp(z - step, low, high)};
      z = z - step > low && z - step < high ? z - step : (low + high) / 2;
    }
    return Place{from.segment, z};
  }

 private:
  struct Sum {
    double through;  // the sum of `whole` up to and including this segment
    double whole, initial, at_left;
    double slope[kMostNodes + 1], area[kMostNodes + 1];
  };

  const Sum& at(int slot, int segment) const { return sums_[slot * count_ + segment]; }
  double since_left(const Sum& sum, double z) const {
    return z * horner(sum.area, z) - sum.at_left;
  }

  // Even and odd powers apart, which halves the chain of dependent operations.
  double horner(const double* powers, double z) const {
    const double square = z * z;
    double a = powers[degree_], b = powers[degree_ - 1];
    int p = degree_ - 2;
    for (; p >= 1; p -= 2) {
      a = a * square + powers[p];
      b = b * square + powers[p - 1];
    }
    return p == 0 ? a * square + powers[0] + b * z : a * z + b;
  }

  int degree_ = 0, count_ = 0;
  double end_ = 0;
  std::vector<double> starts_, halves_, last_;
  std::vector<Sum> sums_;
};

}  // namespace thiele::THIELE_TARGET
