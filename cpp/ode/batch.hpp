// Sweeps many rows: shares them among threads, and packs rows of like effort together.
#pragma once

#include <array>
#include <numeric>

#include "ode/sweep.hpp"
#include "parallel/collector.hpp"

namespace thiele::THIELE_TARGET {

class Batch final : public Observer {
 public:
  Batch(const SweepJob& job, Control& control)
      : job_(job), system_(*job.system), sweep_(system_, job.settings, control) {
    sweep_.set_row(job.rows, 0);
  }

  // `totals` receives the weighted observations, if the job sums them.
  void run(std::size_t first, std::size_t count, double* totals, Collector& found, Tasks& tasks) {
    totals_ = totals;
    order_.resize(count);
    results_.resize(count * system_.results.size());
    std::iota(order_.begin(), order_.end(), first);
    if (count > std::size_t(kLanes) && system_.effort != kNone) sort_by_effort();
    for (std::size_t k = 0; k < count; k += kLanes) {
      const int used = load(k);
      sweep_.begin(used);
      sweep_.run(job_.points.empty() ? nullptr : this, job_.points);
      for (std::size_t r = 0; r < system_.results.size(); ++r) {
        const Pack& result = sweep_.lanes.machine[system_.results[r]];
        double* const out = &results_[r * count];
        for (int lane = 0; lane < used; ++lane) out[rows_[lane] - first] = result[lane];
      }
      for_lanes(sweep_.lanes.failed,
                [&](int lane) { found.add(sweep_.lanes.failures[lane], rows_[lane], tasks); });
    }
    // Scattering within the cache and then copying in order is faster than scattering to memory.
    for (std::size_t r = 0; r < system_.results.size(); ++r) {
      std::copy_n(&results_[r * count], count, job_.results[r] + first);
    }
  }

  const Lanes& lanes() const { return sweep_.lanes; }

 private:
  // Spare lanes repeat the last row.
  int load(std::size_t first) {
    const int used = int(std::min(order_.size() - first, std::size_t(kLanes)));
    for (int lane = 0; lane < kLanes; ++lane)
      rows_[lane] = order_[first + std::min(lane, used - 1)];
    for (int k = 0; k < system_.tape.columns; ++k) {
      const Column column = job_.rows.columns[k];
      if (column.stride == 0) continue;
      Pack& out = sweep_.column(k);
      for (int lane = 0; lane < kLanes; ++lane) out[lane] = column[rows_[lane]];
    }
    return used;
  }

  // A counting sort, to a quarter of a unit of effort.
  void sort_by_effort() {
    constexpr int kBins = 512;
    std::array<std::size_t, kBins + 1> starts{};
    bins_.resize(order_.size());
    for (std::size_t k = 0; k < order_.size(); k += kLanes) {
      const int used = load(k);
      sweep_.lanes.machine.run_effort();
      const Pack bin = max(min(sweep_.lanes.machine[system_.effort] * 4.0, kBins - 1.0), 0.0);
      for (int lane = 0; lane < used; ++lane) ++starts[(bins_[k + lane] = int(bin[lane])) + 1];
    }
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    const std::size_t first = order_[0];
    for (std::size_t k = 0; k < order_.size(); ++k) order_[starts[bins_[k]]++] = first + k;
  }

  void observe(const Mask& which, const Pack& point, bool) override {
    const std::size_t width = system_.observed.size();
    for_lanes(which, [&](int lane) {
      const std::size_t row = rows_[lane], at = std::size_t(point[lane]);
      for (std::size_t k = 0; k < width; ++k) {
        const double value = sweep_.lanes.y[system_.observed[k]][lane];
        if (job_.weights) {
          totals_[at * width + k] += (*job_.weights)[row] * value;
        } else {
          job_.observations[(row * job_.points.size() + at) * width + k] = value;
        }
      }
    });
  }

  const SweepJob& job_;
  const System& system_;
  Sweep sweep_;
  std::vector<std::size_t> order_;
  std::vector<int> bins_;
  std::vector<double> results_;
  std::size_t rows_[kLanes] = {};
  double* totals_ = nullptr;
};

inline Outcome sweep_rows(SweepJob& job, Control& control) {
  // The tasks depend on the number of rows alone, and their totals are added in order, so sums
  // are the same for any number of threads.
  const std::size_t rows = job.rows.count;
  const std::size_t width = job.weights ? job.points.size() * job.system->observed.size() : 0;
  std::size_t size = std::clamp<std::size_t>(rows / 512 * 32, 32, 2048);
  size = std::max(size, rows * width / (std::size_t(1) << 22));
  const std::size_t count = (rows + size - 1) / size;
  std::vector<double> totals(count * width, 0.0);
  Collector found(job.rows);
  if (rows == 0) return found.finish();
  control.run(count, [&](Tasks& tasks) {
    const FlushSubnormals flush;
    Batch batch(job, control);
    for (std::size_t task; tasks.next(task);) {
      control.check();
      const std::size_t first = task * size;
      batch.run(first, std::min(size, rows - first), totals.data() + task * width, found, tasks);
    }
    found.add(batch.lanes().steps);
  });
  for (std::size_t k = 0; k < totals.size(); ++k) job.observations[k % width] += totals[k];
  return found.finish();
}

}  // namespace thiele::THIELE_TARGET
