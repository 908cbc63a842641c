// One stay while a row is solved: its kernels, its past entries, and its memories on a panel.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "ode/single.hpp"
#include "volterra/entries.hpp"

namespace thiele::THIELE_TARGET {

class StayState {
 public:
  using Weights = std::array<Values, kPanelNodes>;

  StayState(const Volterra& volterra, const Stay& stay, const PackedGauss& gauss, double rtol,
            Control& control)
      : stay_(stay),
        entries_(stay, gauss, rtol),
        table_(std::make_unique<KernelTable>(volterra, stay, rtol, control)),
        legendre_(stay.entries.size()),
        last_(stay.entries.size()),
        remaining_(stay.entries.size()) {
    if (stay.onsets) onset_breaks_ = std::make_unique<Breaks>(*stay.onsets, control);
    if (!stay.regimes) return;
    regime_breaks_ = std::make_unique<Breaks>(*stay.regimes, control);
    former_ = std::make_unique<KernelTable>(volterra, stay, rtol, control);
  }

  const std::vector<int>& entries() const { return stay_.entries; }
  const std::vector<Stay::Use>& memories() const { return stay_.memories; }

  bool begin(const Rows& row, double start, double end) {
    for (KernelTable* table : {table_.get(), former_.get()}) {
      for (int k = 0; table && k < int(row.columns.size()); ++k)
        table->column(k) = row.columns[k][0];
    }
    entries_.clear();
    regime_ = strip_ = 0;
    std::ranges::fill(remaining_, 0.0);
    return find(onset_breaks_.get(), row, start, end, onsets_) &&
           find(regime_breaks_.get(), row, start, end, regimes_) && tabulate();
  }

  // Brings `stop` forward to where the kernels next jump.
  bool begin_piece(double now, double& stop) {
    if (regime_ + 2 < regimes_.size() && regimes_[regime_ + 1] <= now + kSamePoint) {
      while (regime_ + 2 < regimes_.size() && regimes_[regime_ + 1] <= now + kSamePoint) ++regime_;
      std::swap(table_, former_);
      if (!tabulate() || !entries_.carry_over(*former_, *table_, now)) return false;
    }
    const std::size_t strip = entries_.strip_at(*table_, now + kSamePoint);
    broken_ = true;
    new_strip_ = std::exchange(strip_, strip) != strip;
    stop = std::min({table_->strips()[strip_].to, regimes_[regime_ + 1], stop});
    return true;
  }

  // How far from now a panel that failed should end, or h if no kink suggests itself.
  double kink(double now, double ideal, double h) const {
    return entries_.kink(*table_, now, ideal, h, strip_, broken_).value_or(h);
  }

  // Writes each memory, at the nodes of a panel, as `known` plus `weights` on its rate of entry.
  void linearise(double now, double h, const Pack& nodes, const Values& loss,
                 std::vector<Values>& known, std::vector<Weights>& weights) {
    const Rule& rule = panel_rule();
    Pack lost = 0.0;
    for (int i = 0; i < kPanelNodes; ++i) {
      for (int j = 0; j < kPanelNodes; ++j)
        lost[i] += rule.integral[i * kPanelNodes + j] * loss[j + 1];
    }
    const Pack kept = exp(lost * -h), raised = 1.0 / kept;
    kept_[0] = raised_[0] = 1;
    std::copy_n(kept.data(), kPanelNodes, &kept_[1]);
    std::copy_n(raised.data(), kPanelNodes, &raised_[1]);
    entries_.integrate(*table_, nodes, [&](const Stay::Use& use, const Pack& integral) {
      for (int i = 1; i < kPanelValues; ++i)
        known[use.variable][i] = kept_[i] * at_node(integral, i);
    });
    entries_.integrate_own(*table_, now, now + h, strip_, nodes);
    for (int kernel = 0; kernel < stay_.count(); ++kernel) {
      Weights found;
      for (int j = 0; j < kPanelValues; ++j) {
        Pack sum = 0.0;
        for (int n = 0; n < kPanelValues; ++n) {
          sum = fma(entries_.own(kernel)[n], rule.legendre[n * kPanelValues + j], sum);
        }
        for (int i = 0; i < kPanelNodes; ++i)
          found[i][j] = kept_[i + 1] * at_node(sum, i + 1) * raised_[j];
      }
      for (const Stay::Use& use : stay_.memories) {
        if (use.kernel == kernel) weights[use.variable] = found;
      }
    }
  }

  // At most so much is left of what has entered at one of the rates.
  double remaining(std::size_t entry) const { return remaining_[entry]; }

  // A rate of entry on the panel, as the entries at its start that would leave as many.
  Values before_loss(Values rate) const {
    for (int i = 0; i < kPanelValues; ++i) rate[i] *= raised_[i];
    return rate;
  }

  // `values` has the rates of entry among its variables.
  void accept(double from, double to, const std::vector<Values>& values) {
    const bool first = from == onsets_.front();
    double jump = first ? 1 : new_strip_ ? 0.05 : 0;
    for (std::size_t e = 0; e < last_.size(); ++e) {
      const Values& rate = values[stay_.entries[e]];
      legendre_[e] = to_legendre(before_loss(rate));
      remaining_[e] = (remaining_[e] + largest_of(legendre_[e]) * (to - from)) * kept_.back();
      const double before = std::exchange(last_[e], rate.back());
      if (!first)
        jump = std::max(std::abs(rate[0] - before) / (largest_of(rate) + std::abs(before) + 1e-300),
                        jump);
    }
    if (std::exchange(broken_, false)) entries_.mark(from, strip_, jump + 1e-3);
    entries_.append(from, to, strip_, legendre_);
    entries_.scale(kept_.back());
    entries_.compress(*table_, to);
  }

 private:
  static bool find(Breaks* breaks, const Rows& row, double start, double end,
                   std::vector<double>& points) {
    points = {start};
    if (breaks) {
      for (double point : breaks->of(row, 0)) {
        if (point > points.back() + kSamePoint && point < end - kSamePoint) points.push_back(point);
      }
    }
    points.push_back(end);
    return !breaks || !breaks->failure();
  }

  // For the entries and durations that can occur in the present regime.
  bool tabulate() {
    const double from = regimes_[regime_], to = regimes_[regime_ + 1];
    edges_.assign(onsets_.begin(),
                  std::lower_bound(onsets_.begin() + 1, onsets_.end(), to - kSamePoint));
    edges_.push_back(to);
    return table_->build(edges_, (from + to) / 2, to);
  }

  const Stay& stay_;
  Entries entries_;
  std::unique_ptr<KernelTable> table_, former_;
  std::unique_ptr<Breaks> onset_breaks_, regime_breaks_;
  std::vector<double> onsets_, regimes_, edges_;
  std::size_t regime_ = 0, strip_ = 0;
  bool broken_ = false, new_strip_ = false;  // at the start of the panel
  Values kept_{}, raised_{};                 // exp(-∫ a) from the panel's start, and its inverse
  std::vector<Values> legendre_;
  std::vector<double> last_;  // each rate of entry at the end of the last panel
  std::vector<double> remaining_;
};

}  // namespace thiele::THIELE_TARGET
