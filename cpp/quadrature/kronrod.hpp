// Adaptive Gauss-Kronrod quadrature of a system's results over one of its columns.
//
// The nodes are the lanes. A system without variables makes this plain quadrature of formulas.
// With variables, each node's own sweep is an inner integral, or a nest of them.
//
// See Piessens, de Doncker-Kapenga, Überhuber and Kahaner, "QUADPACK".
#pragma once

#include "ode/single.hpp"
#include "quadrature/kronrod_rule.hpp"

namespace thiele::THIELE_TARGET {

class Kronrod {
 public:
  Kronrod(const QuadratureJob& job, Control& control)
      : job_(job),
        control_(control),
        width_(job.system->results.size()),
        range_(*job.range, control),
        sweep_(*job.system, {std::max(0.25 * job.settings.rtol, 1e-13)}, control) {}

  std::optional<Failure> solve(std::size_t row) {
    const std::vector<double>& breaks = range_.of(job_.rows, row);
    if (auto failure = range_.failure()) return failure;
    sweep_.set_row(job_.rows, row);
    std::vector<Interval> done, pending;
    for (std::size_t k = 1; k < breaks.size(); ++k)
      pending.push_back({breaks[k - 1], breaks[k], {}});
    std::vector<Estimate> total(width_);
    while (!pending.empty()) {
      control_.check();
      if (done.size() > kMostIntervals) return Failure{0, Cause::tolerance};
      if (auto failure = estimate(pending)) return failure;
      done.insert(done.end(), pending.begin(), pending.end());
      pending.clear();
      total.assign(width_, {});
      for (const Interval& interval : done) {
        for (std::size_t r = 0; r < width_; ++r) total[r].add(interval.estimates[r], 1);
      }
      // While the errors add up to too much, those above their even share are halved.
      const double count = double(done.size());
      std::erase_if(done, [&](const Interval& interval) {
        for (std::size_t r = 0; r < width_; ++r) {
          const double allowed = 0.5 * job_.settings.rtol * total[r].size;
          if (total[r].error <= allowed || interval.estimates[r].error * count <= allowed) continue;
          const double middle = (interval.low + interval.high) / 2;
          pending.push_back({interval.low, middle, {}});
          pending.push_back({middle, interval.high, {}});
          return true;
        }
        return false;
      });
      for (const Interval& half : pending) {
        if (!(half.low < half.high)) return Failure{0, Cause::tolerance, 0, half.low};
      }
    }
    for (std::size_t r = 0; r < width_; ++r) job_.results[r][row] = total[r].value;
    return std::nullopt;
  }

 private:
  static constexpr std::size_t kMostIntervals = 20000, kNodes = kKronrod.size();

  struct Estimate {
    double value = 0, error = 0, size = 0;
    void add(const Estimate& other, double weight) {
      value += weight * other.value;
      error += weight * std::abs(other.error);
      size += weight * other.size;
    }
  };
  struct Interval {
    double low, high;
    std::vector<Estimate> estimates;
  };

  std::optional<Failure> estimate(std::vector<Interval>& intervals) {
    const std::size_t count = intervals.size() * kNodes;
    std::vector<Estimate> sums(intervals.size() * width_);
    Pack& variable = sweep_.column(job_.column);
    for (std::size_t first = 0; first < count; first += kLanes) {
      const int used = int(std::min<std::size_t>(count - first, kLanes));
      for (int lane = 0; lane < kLanes; ++lane) {
        const std::size_t k = first + std::min(lane, used - 1);
        const Interval& in = intervals[k / kNodes];
        variable[lane] = in.low + (in.high - in.low) * (kKronrod[k % kNodes].z + 1) / 2;
      }
      sweep_.begin(used);
      sweep_.run();
      if (auto failure = sweep_.failure()) {
        failure->entry = variable[std::countr_zero(bits(sweep_.lanes.failed))];
        return failure;
      }
      for (int lane = 0; lane < used; ++lane) {
        const KronrodNode& node = kKronrod[(first + lane) % kNodes];
        for (std::size_t r = 0; r < width_; ++r) {
          const double f = sweep_.lanes.machine[job_.system->results[r]][lane];
          Estimate& sum = sums[(first + lane) / kNodes * width_ + r];
          sum.value += node.kronrod * f;
          sum.error += (node.kronrod - node.gauss) * f;
          sum.size += node.kronrod * std::abs(f);
        }
      }
    }
    for (std::size_t k = 0; k < intervals.size(); ++k) {
      intervals[k].estimates.resize(width_);
      for (std::size_t r = 0; r < width_; ++r) {
        intervals[k].estimates[r].add(sums[k * width_ + r],
                                      (intervals[k].high - intervals[k].low) / 2);
      }
    }
    return std::nullopt;
  }

  const QuadratureJob& job_;
  Control& control_;
  std::size_t width_;
  Breaks range_;
  Sweep sweep_;
};

}  // namespace thiele::THIELE_TARGET
