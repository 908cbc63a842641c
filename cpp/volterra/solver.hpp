// Solves a system with memory forwards, for one row, by collocation on panels with error control.
//
// A panel ends at a break in the coefficients. The kinks that earlier breaks cause after each break
// in duration are not tracked: one becomes an edge only when it makes a panel fail.
#pragma once

#include <memory>
#include <vector>

#include "linalg/dense.hpp"
#include "ode/single.hpp"
#include "volterra/stay.hpp"

namespace thiele::THIELE_TARGET {

class VolterraSolver final : public HistorySolver {
 public:
  VolterraSolver(const Volterra& volterra, const Settings& settings, Control& control)
      : volterra_(volterra),
        system_(*volterra.system),
        settings_(settings),
        control_(control),
        machine_(system_.tape, 2),
        rtol_(std::min(settings.rtol, kLoosest)),
        ordinary_(volterra.ordinary),
        values_(system_.variables()),
        known_(system_.dynamic),
        weights_(system_.dynamic),
        largest_(system_.variables()),
        place_(system_.variables(), kNone) {
    stays_.reserve(volterra.stays.size());
    for (const Stay& stay : volterra.stays)
      stays_.emplace_back(volterra, stay, gauss_, rtol_, control);
    if (system_.auxiliary) {
      auxiliary_.emplace(*system_.auxiliary, settings, control);
      if (auxiliary_->path) machine_.recording = &*auxiliary_->path;
    }
  }

  bool solve(const Rows& row, std::vector<double>& segments) override {
    if (!begin(row)) return false;
    for (double stop = now_; now_ < end_;) {
      if (has_faded()) return end_with_nothing(now_, segments);
      if (now_ == stop && !begin_piece(stop)) return false;
      evaluate(stop - now_);
      if (is_certain()) return end_at_once(segments);
      if (!take_panel(stop, segments)) return false;
    }
    return true;
  }

 private:
  static constexpr int kMostAttempts = 60000;
  static constexpr double kNarrowest = 1e-7;

  bool begin(const Rows& row) {
    for (int k = 0; k < system_.tape.columns; ++k) machine_.column(k) = row.columns[k][0];
    machine_.run_row();
    now_ = machine_[system_.start][0], end_ = machine_[system_.end][0];
    proposal_ = 0.5, attempts_ = narrow_ = 0;
    for (int k = 0; k < system_.variables(); ++k) {
      values_[k].fill(machine_[system_.initial[k]][0]);
      largest_[k] = 0;
    }
    // Something must be left to read at the end, even if that is the start.
    end_ = std::max(end_, now_ + 2 * kSamePoint);
    if (auxiliary_) {
      auxiliary_->set_row(row, 0);
      auxiliary_->begin(kLanes);
      auxiliary_->run();
      if (auxiliary_->failure()) return false;
      if (auxiliary_->path) auxiliary_->path->rewind();
    }
    return std::ranges::all_of(stays_,
                               [&](StayState& stay) { return stay.begin(row, now_, end_); });
  }

  bool begin_piece(double& stop) {
    machine_.piece_start() = now_;
    stop = machine_.recording ? machine_.recording->seek(every_lane(), now_)[0] : end_;
    stop = std::min(machine_.run_piece()[0], stop);
    stop = std::min(machine_.next_tick()[0], stop);
    for (StayState& stay : stays_) {
      if (!stay.begin_piece(now_, stop)) return false;
    }
    stop = stop < end_ - kSamePoint ? std::max(stop, now_ + 2 * kSamePoint) : end_;
    return true;
  }

  // The coefficients on a panel of length h.
  void evaluate(double h) {
    for (int lane = 0; lane < kLanes; ++lane) {
      nodes_[lane] = now_ + h * panel_rule().nodes[lane % kPanelNodes + 1];
    }
    machine_.clock()[0] = now_, machine_.clock()[1] = nodes_;
    machine_.run_step(2);
  }

  Values coefficient(int reg) const {
    Values found{};
    if (reg == kNone) return found;
    const Series series = machine_.series(reg);
    found[0] = series[0][0];
    std::copy_n(series[1].data(), kPanelNodes, &found[1]);
    return found;
  }

  double largest_term(int variable) const {
    double most = 0;
    for (const auto& [target, source, reg] : system_.inflows[variable]) {
      most = std::max(std::abs(machine_.series(reg)[1][kPanelNodes - 1] * values_[source].back()),
                      most);
    }
    return most;
  }

  Values inflow(int variable) const {
    Values sum{};
    for (const Term& term : system_.inflows[variable]) {
      const Values c = coefficient(term.coefficient);
      for (int i = 0; i < kPanelValues; ++i) sum[i] += c[i] * values_[term.source][i];
    }
    return sum;
  }

  bool take_panel(double stop, std::vector<double>& segments) {
    if (system_.longest_step > 0) proposal_ = std::min(proposal_, system_.longest_step);
    const bool fixed = settings_.fixed_step > 0;
    const double parts =
        std::ceil((stop - now_) / (fixed ? settings_.fixed_step : proposal_) - 0.1);
    double h = parts <= 1 ? stop - now_ : (stop - now_) / parts;
    for (bool kinked = false;;) {
      if (++attempts_ > kMostAttempts) return false;
      if (attempts_ % 16 == 0) control_.check();
      const double error = attempt(h);
      if (std::isnan(error)) return false;
      const double ideal = 0.85 * std::pow(std::max(error, 1e-9), -1.0 / kPanelNodes);
      if (error <= 1 || (error < kInfinity && (fixed || h < kNarrowest))) {
        // A panel that was cut short says little against a longer one.
        const bool cut = kinked || h == stop - now_;
        proposal_ = std::max(h * std::min(ideal, 3.0), cut && ideal > 1 ? proposal_ : 0);
        // So many tiny panels in a row mean a pole, or noise, and not a kink.
        narrow_ = h < kNarrowest ? narrow_ + 1 : 0;
        if (narrow_ > 200) return false;
        accept(h, h == stop - now_ ? stop : now_ + h, segments);
        return true;
      }
      if (h < kNarrowest) return false;
      double shorter = h * std::clamp(ideal, 0.1, 0.7), kink = h;
      for (const StayState& stay : stays_) kink = std::min(stay.kink(now_, shorter, h), kink);
      kinked = kink < h;
      proposal_ = kinked ? 0.7 * h : shorter;
      h = kinked ? kink : shorter;
    }
  }

  // Solves a panel, and returns its error as a share of what is allowed, or NaN if it is undefined.
  double attempt(double h) {
    evaluate(h);
    for (int reg : system_.rates) {
      if (!std::ranges::all_of(coefficient(reg), [](double x) { return x >= 0; })) return kNan;
    }
    for (StayState& stay : stays_) {
      const Values loss = coefficient(system_.decay[stay.memories()[0].variable]);
      if (!std::isfinite(largest_of(loss)) || largest_of(loss) > kCertain) return kNan;
      if (largest_of(loss) * h > 30) return kInfinity;
      for (int entry : stay.entries()) values_[entry][0] = inflow(entry)[0];
      stay.linearise(now_, h, nodes_, loss, known_, weights_);
    }
    for (const std::vector<int>& block : volterra_.blocks) collocate(block, h);
    for (int variable : system_.recorded) values_[variable] = inflow(variable);
    return error(h);
  }

  // With D the rule's derivative, D (y - y(start)) = h (inflow - loss y), and e = inflow.
  void collocate(const std::vector<int>& block, double h) {
    const std::size_t n = block.size() * kPanelNodes;
    matrix_.assign(n * n, 0.0);
    right_.assign(n, 0.0);
    for (std::size_t k = 0; k < block.size(); ++k) place_[block[k]] = int(k) * kPanelNodes;
    for (int variable : block) add_equations(variable, h, n);
    solve_dense(matrix_, right_, n, 1);
    for (int k : block) std::copy_n(&right_[place_[k]], kPanelNodes, &values_[k][1]);
    for (int k = ordinary_; k < system_.dynamic; ++k) {
      const int entry = volterra_.entry_of[k];
      for (int i = 0; i < kPanelNodes && place_[entry] != kNone; ++i) {
        double sum = known_[k][i + 1];
        for (int j = 0; j < kPanelValues; ++j) sum += weights_[k][i][j] * values_[entry][j];
        values_[k][i + 1] = sum;
      }
    }
    for (int k : block) place_[k] = kNone;
  }

  void add_equations(int variable, double h, std::size_t n) {
    const Rule& rule = panel_rule();
    const bool ordinary = variable < ordinary_;
    const int first = place_[variable];
    const Values loss = coefficient(ordinary ? system_.decay[variable] : kNone);
    for (int i = 0; i < kPanelNodes; ++i) {
      double* const row = &matrix_[(first + i) * n + first];
      if (ordinary) std::copy_n(&rule.derivative[i * kPanelNodes], kPanelNodes, row);
      row[i] += ordinary ? h * loss[i + 1] : 1;
      if (ordinary) right_[first + i] = rule.start[i] * values_[variable][0];
    }
    for (const auto& [target, source, reg] : system_.inflows[variable]) {
      const Values c = coefficient(reg);
      const int unknown = source < ordinary_ ? source : volterra_.entry_of[source];
      for (int i = 0; i < kPanelNodes; ++i) {
        double* const row = &matrix_[(first + i) * n];
        const double factor = ordinary ? h * c[i + 1] : c[i + 1];
        if (place_[unknown] == kNone) {
          right_[first + i] += factor * values_[source][i + 1];
        } else if (source < ordinary_) {
          row[place_[source] + i] -= factor;
        } else {
          const Values& w = weights_[source][i];
          right_[first + i] += factor * (known_[source][i + 1] + w[0] * values_[unknown][0]);
          for (int j = 0; j < kPanelNodes; ++j) row[place_[unknown] + j] -= factor * w[j + 1];
        }
      }
    }
  }

  double error(double h) const {
    double worst = 0, check = 0;
    const auto allowed = [&](int variable, double scale) {
      const double size = machine_[system_.size[variable]][0];
      return rtol_ * scale + kNegligible * size + 1e-14 * std::min(size, 1.0) * largest_[variable] +
             1e-300;
    };
    const auto judge = [&](const Values& values, double most) {
      const double found = remainder_of(to_legendre(values));
      worst = std::max(found / most, worst);
      check += found;
    };
    // In an inflow, terms that cancel leave their rounding, and a kink is placed only to the same
    // point.
    const auto judge_inflow = [&](int variable, const Values& values, double most) {
      const double shift = 2 * kSamePoint * std::abs(values.back() - values[0]) / h;
      judge(values, most + shift + 1e-12 * largest_term(variable));
    };
    for (int k = 0; k < ordinary_; ++k) {
      // These errors last, so they must be small enough to add up.
      const Values& y = values_[k];
      const double most = allowed(k, 0.03 * std::max(std::abs(y.back()), 0.1 * largest_of(y)));
      judge(y, most + 1e-13 * h * largest_term(k));
      if (!system_.inflows[k].empty()) judge_inflow(k, inflow(k), most / (0.03 * h));
    }
    for (const StayState& stay : stays_) {
      for (int entry : stay.entries()) {
        const Values rate = stay.before_loss(values_[entry]);
        judge_inflow(entry, rate, allowed(entry, 0.5 * largest_of(rate)));
      }
    }
    for (int k : system_.recorded) {
      // One that starts from nothing is also read while it is still small.
      const Values& y = values_[k];
      const double most = largest_of(y), early = std::max(std::abs(y[0]), std::abs(y[1]));
      const double scale = std::clamp(std::max(10 * early, largest_[k]), 1e-3 * most, most);
      judge_inflow(k, y, allowed(k, 0.5 * scale));
    }
    return std::isfinite(check) ? worst : kNan;
  }

  void accept(double h, double until, std::vector<double>& segments) {
    for (StayState& stay : stays_) stay.accept(now_, until, values_);
    segments.insert(segments.end(), {now_, h});
    for (int k : system_.recorded) {
      const Values powers = to_powers(to_legendre(values_[k]));
      segments.insert(segments.end(), powers.begin(), powers.end());
    }
    for (int k = 0; k < system_.variables(); ++k) {
      largest_[k] = std::max(largest_of(values_[k]), largest_[k]);
      values_[k][0] = values_[k].back();
    }
    now_ = until;
  }

  bool has_faded() const {
    const auto negligible = [&](int variable, double value) {
      return std::abs(value) <= 1e-19 * std::min(machine_[system_.size[variable]][0], 1.0);
    };
    for (const StayState& stay : stays_) {
      for (std::size_t k = 0; k < stay.entries().size(); ++k) {
        if (!negligible(stay.entries()[k], stay.remaining(k))) return false;
      }
    }
    for (int k = 0; k < ordinary_; ++k) {
      if (!negligible(k, values_[k][0])) return false;
    }
    return true;
  }

  bool end_with_nothing(double from, std::vector<double>& segments) const {
    segments.insert(segments.end(), {from, std::max(end_ - from, 1.0)});
    segments.resize(segments.size() + system_.recorded.size() * kPanelValues, 0.0);
    return true;
  }

  // Whether everything that is left leaves at once, and for good.
  bool is_certain() const {
    const auto loss = [&](int k) { return coefficient(system_.decay[k])[0]; };
    for (int k = 0; k < system_.dynamic; ++k) {
      if (!(loss(k) > kCertain) && (k >= ordinary_ || values_[k][0] != 0)) return false;
    }
    return std::ranges::none_of(system_.flows, [&](const Term& flow) {
      const double rate =
          std::abs(coefficient(flow.coefficient)[0]) * std::abs(values_[flow.source][0]);
      const bool whole_life =
          flow.target < ordinary_ || std::ranges::count(volterra_.entry_of, flow.target);
      return whole_life && !(rate <= 1e-12 * loss(flow.source) * largest_[flow.target]);
    });
  }

  // An instant follows, in which what is read at points is as it was, and the rest has its
  // integral.
  bool end_at_once(std::vector<double>& segments) {
    segments.insert(segments.end(), {now_, kInstant});
    for (int variable : system_.recorded) {
      const bool at_points = std::ranges::count(system_.observed, variable);
      Values powers{};
      for (const auto& [target, source, reg] : system_.inflows[variable]) {
        const double value = values_[source][0], loss = coefficient(system_.decay[source])[0];
        if (value != 0)
          powers[0] += coefficient(reg)[0] * (at_points ? value : value / (loss * kInstant));
      }
      segments.insert(segments.end(), powers.begin(), powers.end());
    }
    return end_with_nothing(now_ + kInstant, segments);
  }

  const Volterra& volterra_;
  const System& system_;
  Settings settings_;
  Control& control_;
  Machine machine_;
  double rtol_;
  int ordinary_;
  PackedGauss gauss_;
  std::vector<StayState> stays_;
  std::optional<Sweep> auxiliary_;
  std::vector<Values> values_;  // at the panel's start and nodes: each variable, or a sum's inflow
  // A memory at a node is what is known from earlier panels, plus weights on the panel's entries.
  std::vector<Values> known_;
  std::vector<StayState::Weights> weights_;
  std::vector<double> largest_, matrix_, right_;
  std::vector<int> place_;  // the first row of each variable in the block that is being solved
  Pack nodes_ = 0.0;
  double now_ = 0, end_ = 0, proposal_ = 0;
  int attempts_ = 0, narrow_ = 0;
};

inline std::unique_ptr<HistorySolver> history_solver(const Volterra& volterra,
                                                     const Settings& settings, Control& control) {
  return std::make_unique<VolterraSolver>(volterra, settings, control);
}

}  // namespace thiele::THIELE_TARGET
