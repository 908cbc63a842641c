// The solutions of a system with memory, one for each lane, as a sweep reads them.
#pragma once

#include <memory>
#include <vector>

#include "ode/lanes.hpp"
#include "volterra/equations.hpp"
#include "volterra/panel.hpp"

namespace thiele::THIELE_TARGET {

class HistorySolver {
 public:
  virtual ~HistorySolver() = default;
  // Appends segments: each its start, its length, and for each recorded variable the powers of z in
  // [-1, 1]. Returns false if the row is invalid or too hard.
  virtual bool solve(const Rows& row, std::vector<double>& segments) = 0;
};

// It is defined with the solver, which needs sweeps of its own.
inline std::unique_ptr<HistorySolver> history_solver(const Volterra&, const Settings&, Control&);

class History final : public Recording {
 public:
  explicit History(Lanes& lanes)
      : lanes_(lanes),
        solver_(history_solver(*lanes.system.history, lanes.settings, lanes.control)),
        width_(2 + lanes.system.history->system->recorded.size() * kPanelValues),
        present_(int(width_)) {
    row_.columns.resize(std::size_t(lanes.system.tape.columns));
  }

  // Solves for each live lane, from its columns.
  void solve() {
    for (std::size_t k = 0; k < width_; ++k) present_[int(k)] = k == 1;
    until_ = -kInfinity;
    Mask failed;
    for_lanes(lanes_.live, [&](int lane) {
      for (std::size_t k = 0; k < row_.columns.size(); ++k) {
        row_.columns[k] = {lanes_.machine.column(int(k)).data() + lane, 0};
      }
      segments_[lane].clear();
      cursor_[lane] = 0;
      if (!solver_->solve(row_, segments_[lane])) failed = failed | equal(lane_numbers(), lane);
    });
    lanes_.fail(failed, Cause::tolerance);
  }

  const Pack& seek(const Mask& which, const Pack& now) override {
    for_lanes(which & (until_ <= now + kSamePoint), [&](int lane) {
      const std::vector<double>& segments = segments_[lane];
      std::size_t& k = cursor_[lane];
      while (k + width_ < segments.size() && segments[k + width_] <= now[lane] + kSamePoint)
        k += width_;
      for (std::size_t i = 0; i < width_; ++i) present_[int(i)][lane] = segments[k + i];
      until_[lane] = k + width_ < segments.size() ? segments[k + width_] : kInfinity;
    });
    scale_ = 2.0 / present_[1];
    return until_;
  }

  void read(int slot, Series clock, Series out, int nodes) const override {
    const Pack* const powers = present_ + (2 + slot * kPanelValues);
    for (int i = 0; i < nodes; ++i) {
      const Pack z = min(max((clock[i] - present_[0]) * scale_, 0.0), 2.0) - 1.0;
      Pack value = powers[kPanelNodes];
      for (int k = kPanelNodes - 1; k >= 0; --k) value = fma(value, z, powers[k]);
      out[i] = value;
    }
  }

 private:
  Lanes& lanes_;
  std::unique_ptr<HistorySolver> solver_;
  Rows row_;
  std::size_t width_;
  std::vector<double> segments_[kLanes];
  std::size_t cursor_[kLanes] = {};
  Packs present_;  // each lane's segment
  Pack until_ = 0.0, scale_ = 0.0;
};

}  // namespace thiele::THIELE_TARGET
