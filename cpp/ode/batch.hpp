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
      : job_(job),
        system_(*job.system),
        sweep_(system_, job.settings, control, false, job.periods) {
    sweep_.set_row(job.rows, 0);
    const auto varies = [&](int k) { return job.rows.columns[k].stride != 0; };
    for (int k = 0; k < system_.tape.columns; ++k) {
      if (varies(k)) varying_.push_back(k);
    }
    if (job.rows.count > std::size_t(kLanes)) sweep_.lanes.machine.hoist(varies);
  }

  // `totals` receives the weighted observations, if the job sums them.
  void run(std::size_t first, std::size_t count, double* totals, Collector& found, Tasks& tasks) {
    totals_ = totals;
    first_ = first;
    arrange(count);
    results_.resize(packs_ * system_.results.size());
    for (pack_ = 0; pack_ < packs_; ++pack_) {
      load(pack_);
      const int used = int(std::min(count - pack_ * kLanes, std::size_t(kLanes)));
      for (int lane = 0; lane < used && job_.weights; ++lane)
        weights_[lane] = (*job_.weights)[row(lane)];
      if (sweep_.tally) aim_tally(used);
      sweep_.begin(used);
      sweep_.run(job_.points.empty() ? nullptr : this, job_.points);
      for (std::size_t r = 0; r < system_.results.size(); ++r) {
        results_[r * packs_ + pack_] = sweep_.lanes.machine[system_.results[r]];
      }
      for_lanes(sweep_.lanes.failed,
                [&](int lane) { found.add(sweep_.lanes.failures[lane], row(lane), tasks); });
    }
    for (std::size_t r = 0; r < system_.results.size(); ++r) write(r, count);
  }

  const Lanes& lanes() const { return sweep_.lanes; }

 private:
  std::size_t row(int lane) const { return first_ + order_[pack_ * kLanes + lane]; }

  void aim_tally(int used) {
    if (job_.weights) sweep_.tally->weights = weights_, sweep_.tally->ledger.shared = true;
    for (int lane = 0; lane < used; ++lane) {
      sweep_.tally->ledger.totals[lane] =
          job_.weights ? totals_ : job_.observations + row(lane) * job_.width();
    }
  }

  void load(std::size_t pack) {
    for (std::size_t k = 0; k < varying_.size(); ++k) {
      sweep_.column(varying_[k]) = columns_[k * packs_ + pack];
    }
  }

  // Puts the rows' columns into packs, in order of effort.
  void arrange(std::size_t count) {
    packs_ = (count + kLanes - 1) / kLanes;
    columns_.resize(varying_.size() * packs_);
    order_.resize(count);
    std::iota(order_.begin(), order_.end(), 0u);
    place_ = order_;
    fill_columns();
    if (packs_ == 1 || system_.effort == kNone) return;
    sort_by_effort();
    fill_columns();
  }

  // Spare lanes repeat the last row.
  void fill_columns() {
    const std::size_t count = order_.size();
    const std::uint32_t* const order = order_.data();
    for (std::size_t k = 0; k < varying_.size(); ++k) {
      const Column whole = job_.rows.columns[varying_[k]];
      const Column column{whole.data + std::ptrdiff_t(first_) * whole.stride, whole.stride};
      double* const out = columns_[k * packs_].data();
#pragma GCC unroll 4
      for (std::size_t i = 0; i < count; ++i) out[i] = column[order[i]];
      std::fill(out + count, out + packs_ * kLanes, out[count - 1]);
    }
  }

  // A counting sort, to a quarter of a unit of effort.
  void sort_by_effort() {
    constexpr int kBins = 512;
    std::array<std::uint32_t, kBins + 1> starts{};
    const std::uint32_t count = std::uint32_t(order_.size());
    bins_.resize(packs_ * kLanes);
    int* const bins = bins_.data();
    for (std::size_t pack = 0; pack < packs_; ++pack) {
      load(pack);
      sweep_.lanes.machine.run_effort();
      const Pack bin = max(min(sweep_.lanes.machine[system_.effort] * 4.0, kBins - 1.0), 0.0);
      THIELE_EACH store_whole(bin.v[u], bins + pack * kLanes + u * kWidth);
    }
    for (std::uint32_t k = 0; k < count; ++k) ++starts[bins[k] + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (std::uint32_t k = 0; k < count; ++k) order_[place_[k] = starts[bins[k]]++] = k;
  }

  // Memory that is never written costs nothing, so results that are all zero are left as they are.
  void write(std::size_t result, std::size_t count) {
    const Pack* const packs = &results_[result * packs_];
    const auto zero = [](const Pack& pack) { return !any(every_lane() - equal(pack, 0.0)); };
    if (std::all_of(packs, packs + packs_, zero)) return;
    double* const out = job_.results[result] + first_;
    const double* const found = packs->data();
    const std::uint32_t* const place = place_.data();
    // Adding zero gives -0 the sign that it would have had if it were left out.
#pragma GCC unroll 4
    for (std::size_t k = 0; k < count; ++k) out[k] = found[place[k]] + 0.0;
  }

  void observe(const Mask& which, const Pack& point, bool) override {
    if (job_.weights) return add_to_totals(which, point);
    const std::size_t width = system_.observed.size();
    for_lanes(which, [&](int lane) {
      double* out =
          job_.observations + (row(lane) * job_.points.size() + std::size_t(point[lane])) * width;
      for (int variable : system_.observed) *out++ = sweep_.lanes.y[variable][lane];
    });
  }

  // Most often all the lanes are at one point.
  void add_to_totals(Mask left, const Pack& point) {
    while (any(left)) {
      const double at = point[std::countr_zero(bits(left))];
      const Mask here = left & equal(point, at);
      double* total = totals_ + std::size_t(at) * system_.observed.size();
      for (int variable : system_.observed) {
        *total++ += sum_of_lanes(select(here, weights_ * sweep_.lanes.y[variable], 0.0));
      }
      left = left - here;
    }
  }

  const SweepJob& job_;
  const System& system_;
  Sweep sweep_;
  std::vector<int> varying_;                  // the columns that differ between rows
  std::vector<std::uint32_t> order_, place_;  // of the rows from `first_`, and its inverse
  std::vector<int> bins_;
  std::vector<Pack> columns_, results_;  // each [item][pack]
  std::size_t first_ = 0, packs_ = 0, pack_ = 0;
  Pack weights_ = 0.0;
  double* totals_ = nullptr;
};

inline Outcome sweep_rows(SweepJob& job, Control& control) {
  // The tasks depend on the number of rows alone, and their totals are added in order, so sums
  // are the same for any number of threads.
  const std::size_t rows = job.rows.count;
  const std::size_t width = job.weights ? job.width() : 0;
  // Large tasks put rows that are more alike in a pack, and small ones stay in the cache.
  const bool costly = job.periods || job.system->auxiliary;
  std::size_t size = std::clamp<std::size_t>(rows / 512 * 32, 32, costly ? 16384 : 2048);
  // Each row with a history is solved alone, and takes long.
  if (job.system->history) size = std::clamp<std::size_t>(std::bit_floor(rows / 16), 1, 64);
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
  for (std::size_t task = 0; task < count; ++task) {
    for (std::size_t k = 0; k < width; ++k) job.observations[k] += totals[task * width + k];
  }
  return found.finish();
}

}  // namespace thiele::THIELE_TARGET
