// A linear system in which some cells remember when they were entered, as a Volterra equation.
//
// W(u), the outputs still to come from a unit that enters a variable at u, is that cohort's own
// outputs plus the integral of its outflow against W later on. W is a polynomial on each panel,
// collocated at Gauss or Radau nodes, and the panels are chosen backwards with error control. An
// edge stands wherever a break on the clock, less a break since entry, can put a kink in W.
// Those who move on a date enter at an edge, where W may jump, so each way of arriving has an
// unknown of its own there.
// Observations come from the transposed equations, solved forwards on the same mesh.
#pragma once

#include "linalg/dense.hpp"
#include "ode/single.hpp"
#include "renewal/tracer.hpp"

namespace thiele::THIELE_TARGET {

class Renewal {
 public:
  Renewal(const RenewalJob& job, Control& control)
      : job_(job),
        calendar_(*job.calendar, control),
        ageing_(*job.ageing, control),
        tracer_(job, mesh_, control),
        variables_(tracer_.variables()),
        outputs_(tracer_.outputs()) {
    for (const Cell& cell : job.cells)
      uses_duration_.insert(uses_duration_.end(), cell.count, cell.uses_duration);
  }

  std::optional<Failure> solve(std::size_t row) {
    if (auto failure = find_breaks(row)) return failure;
    tracer_.set_row(row);
    if (auto failure = backward()) return failure;
    const double entry = job_.rows.columns[job_.stay.entry][row];
    Cohort first{job_.opening, 0, breaks_.front(), entry, true, 0, {}, {}, {}};
    if (auto failure = tracer_.trace({&first, 1}, true)) return failure;
    std::vector<double> values(first.outputs);
    add_later(first, 0, values.data());
    for (int k = 0; k < job_.outputs; ++k) {
      if (!std::isfinite(job_.results[k][row] = values[k])) return Failure{0, Cause::overflow};
    }
    return job_.points.empty() ? std::nullopt : forward(first, values, row);
  }

 private:
  static constexpr double kNarrowest = 1e-7;
  static constexpr std::size_t kMostPanels = 60000;

  int panels() const { return int(mesh_.edges.size()) - 1; }
  int unknowns() const { return tracer_.unknowns(); }
  // Radau's node at the left end takes what a cell that does not age carries over, exactly.
  const Interpolation& rule(int variable) const { return rules_[!uses_duration_[variable]]; }

  std::optional<Failure> find_breaks(std::size_t row) {
    breaks_ = calendar_.of(job_.rows, row);
    if (auto failure = calendar_.failure()) return failure;
    const double start = breaks_.front(), end = breaks_.back();
    for (double point : job_.points) {
      if (point > start && point < end) breaks_.push_back(point);
    }
    const std::vector<double>& lags = ageing_.of(job_.rows, row);
    if (breaks_.size() * lags.size() > 500 * kMostPanels) return Failure{0, Cause::tolerance};
    for (std::size_t k = 0, count = breaks_.size(); k < count; ++k) {
      for (std::size_t i = 1; i + 1 < lags.size() && breaks_[k] - lags[i] > start; ++i) {
        breaks_.push_back(breaks_[k] - lags[i]);
      }
    }
    std::ranges::sort(breaks_);
    const auto same = [](double a, double b) { return b - a <= kSamePoint; };
    breaks_.erase(std::unique(breaks_.begin(), breaks_.end(), same), breaks_.end());
    if (breaks_.size() == 1) breaks_.push_back(end);
    breaks_.back() = end;

    const bool crowded = (end - start) < 0.2 * double(breaks_.size());
    const int moments = job_.settings.fixed_step > 0 ? 3
                        : crowded                    ? (job_.settings.rtol < 1e-7 ? 7 : 5)
                                                     : (job_.settings.rtol < 1e-7 ? 10 : 8);
    if (moments != mesh_.moments) {
      mesh_.moments = moments;
      for (bool left : {false, true}) rules_[left] = interpolation(moments, left);
    }
    return std::nullopt;
  }

  void prepend(double edge) {
    const auto near = std::ranges::lower_bound(job_.points, edge - kSamePoint);
    const bool observed = near != job_.points.end() && *near <= edge + kSamePoint;
    mesh_.edges.insert(mesh_.edges.begin(), edge);
    mesh_.points.insert(mesh_.points.begin(), observed ? int(near - job_.points.begin()) : kNone);
  }

  // Sets up a cohort for each variable at each node of some panels.
  std::span<Cohort> cohorts(int first, int count) {
    cohorts_.resize(std::max(cohorts_.size(), std::size_t(count) * unknowns()));
    Cohort* cohort = cohorts_.data();
    for (int panel = first; panel < first + count; ++panel) {
      const double left = mesh_.edges[panel], half = (mesh_.edges[panel + 1] - left) / 2;
      for (int variable = 0; variable < variables_; ++variable) {
        for (double z : rule(variable).nodes) {
          cohort->variable = variable;
          cohort->panel = panel;
          cohort->start = cohort->entry = left + half * (z + 1);
          cohort->arrival = 0;
          cohort++->opening = false;
        }
      }
      for (const auto& [variable, move] : job_.arrivals) {
        cohort->variable = variable;
        cohort->panel = panel;
        cohort->start = cohort->entry = left;
        cohort->arrival = move;
        cohort++->opening = false;
      }
    }
    return {cohorts_.data(), cohort};
  }

  int batch() const { return std::max(kLanes / mesh_.moments, 1); }

  // Panels are proposed a pack at a time, and kept up to the first that fails.
  std::optional<Failure> backward() {
    mesh_.edges.clear();
    mesh_.points.clear();
    series_.clear();
    largest_.assign(outputs_, 0.0);
    prepend(breaks_.back());
    if (!job_.arrivals.empty()) {
      // A panel of no length takes those who arrive at the very end.
      mesh_.points[0] = kNone;
      prepend(breaks_.back());
      if (auto failure = tracer_.trace(cohorts(0, 1), false)) return failure;
      if (std::isnan(solve_panel(0))) return Failure{0, Cause::overflow};
    }
    const double fixed = job_.settings.fixed_step;
    double width = 0.25, widening = 1.6;
    do {
      int count = 0;
      for (double next = width; count < batch(); next *= widening) {
        const double right = mesh_.edges.front();
        const auto above = std::ranges::lower_bound(breaks_, right);
        const double limit = above == breaks_.begin() ? *above : above[-1];
        const double parts = std::ceil((right - limit) / (fixed > 0 ? fixed : next) - 0.1);
        prepend(parts <= 1 ? limit : right - (right - limit) / parts);
        ++count;
        if (mesh_.edges.front() == breaks_.front()) break;
      }
      // So many panels between breaks mean that rounding, not the mesh, limits the accuracy.
      if (mesh_.edges.size() > std::min(kMostPanels, 1500 + 60 * breaks_.size()) && fixed == 0) {
        return Failure{0, Cause::tolerance, 0, mesh_.edges.front()};
      }
      if (auto failure = tracer_.trace(cohorts(0, count), false)) return failure;
      for (int panel = count - 1; panel >= 0; --panel) {
        const double tried = mesh_.edges[panel + 1] - mesh_.edges[panel];
        const double error = solve_panel(panel);
        if (std::isnan(error)) return Failure{0, Cause::overflow};
        const double ideal = 0.85 * std::pow(std::max(error, 1e-9), -1.0 / (mesh_.moments - 1));
        if (error <= 1 || tried < kNarrowest || fixed > 0) {
          const double wider = tried * std::clamp(1.2 * ideal, 1.0, 3.0);
          width = ideal > 1.2 ? std::max(wider, width) : wider;
          widening = std::clamp(ideal, 1.25, 2.0);
          continue;
        }
        width = tried * std::clamp(ideal, 0.05, 0.6);
        widening = 1.25;
        series_.resize(series_.size() - std::size_t(unknowns()) * outputs_);
        mesh_.edges.erase(mesh_.edges.begin(), mesh_.edges.begin() + panel + 1);
        mesh_.points.erase(mesh_.points.begin(), mesh_.points.begin() + panel + 1);
        break;
      }
    } while (mesh_.edges.front() > breaks_.front() || panels() == 0);
    return std::nullopt;
  }

  // Adds the cohort's outflow times W, over the panels from `skip` after its own.
  void add_later(const Cohort& cohort, int skip, double* values) const {
    const std::size_t n = unknowns();
    for (std::size_t later = skip; later * n < cohort.outflow.size(); ++later) {
      const double* const flow = &cohort.outflow[later * n];
      const double* w = &series_[(panels() - 1 - cohort.panel - later) * n * outputs_];
      for (int r = 0; r < outputs_; ++r, w += n) {
        double sum[4] = {};
        std::size_t k = 0;
        for (; k + 4 <= n; k += 4) {
          for (int i = 0; i < 4; ++i) sum[i] += flow[k + i] * w[k + i];
        }
        for (; k < n; ++k) sum[0] += flow[k] * w[k];
        values[r] += (sum[0] + sum[1]) + (sum[2] + sum[3]);
      }
    }
  }

  // The identity less the flow between the panel's own cohorts.
  void fill_matrix(const Cohort* own, bool transposed) {
    const int n = unknowns();
    matrix_.assign(std::size_t(n) * n, 0.0);
    for (int i = 0; i < n; ++i) {
      to_nodes(own[i].outflow.data(), weights_);
      for (int j = 0; j < n; ++j)
        matrix_[transposed ? j * n + i : i * n + j] = (i == j) - weights_[j];
    }
  }

  // The weights of a panel's cohorts that stand for an inflow with the given Legendre moments.
  void to_nodes(const double* moments, std::vector<double>& weights) const {
    const int q = mesh_.moments;
    weights.assign(unknowns(), 0.0);
    for (int variable = 0; variable < variables_; ++variable, moments += q) {
      if (moments[0] == 0 && moments[1] == 0) continue;
      const double* row = rule(variable).legendre.data();
      for (int m = 0; m < q; ++m, row += q) {
        for (int a = 0; a < q; ++a) weights[variable * q + a] += moments[m] * row[a];
      }
    }
    std::copy_n(moments, job_.arrivals.size(), weights.begin() + variables_ * q);
  }

  // Appends the panel's Legendre coefficients, and returns its error over the tolerance.
  double solve_panel(int panel) {
    const int n = unknowns(), q = mesh_.moments;
    const Cohort* const own = &cohorts_[std::size_t(panel) * n];
    values_.clear();
    for (int i = 0; i < n; ++i) {
      values_.insert(values_.end(), own[i].outputs.begin(), own[i].outputs.end());
      add_later(own[i], 1, &values_[std::size_t(i) * outputs_]);
    }
    fill_matrix(own, false);
    solve_dense(matrix_, values_, n, outputs_);
    double worst = 0;
    for (int r = 0; r < outputs_; ++r) {
      for (int i = 0; i < n; ++i) {
        if (!std::isfinite(values_[i * outputs_ + r])) return kNan;
        largest_[r] = std::max(largest_[r], std::abs(values_[i * outputs_ + r]));
      }
      // A quantity added up over many points must be right in each of them.
      const double share = r < job_.outputs ? 1 : std::max(1 / double(job_.points.size()), 0.05);
      for (int variable = 0; variable < variables_; ++variable) {
        const double* const w = &values_[std::size_t(variable) * q * outputs_ + r];
        double scale = 0;
        for (int m = 0; m < q; ++m) {
          double sum = 0;
          for (int a = 0; a < q; ++a) sum += rule(variable).legendre[m * q + a] * w[a * outputs_];
          series_.push_back(sum);
          scale = std::max(scale, std::abs(w[m * outputs_]));
        }
        const double tail = std::abs(series_.back()) + 0.03 * std::abs(series_.end()[-2]);
        const double allowed = share * 2 * job_.settings.rtol * scale +
                               std::max(1e-5 * job_.settings.rtol, 1e-13) * largest_[r];
        worst = std::max(worst, tail / (allowed + 1e-300));
      }
      for (int i = variables_ * q; i < n; ++i) series_.push_back(values_[i * outputs_ + r]);
    }
    return worst;
  }

  std::optional<Failure> forward(const Cohort& first, const std::vector<double>& totals,
                                 std::size_t row) {
    const std::size_t n = unknowns(), width = tracer_.quantities();
    double* const out = job_.observations + row * job_.points.size() * width;
    std::vector<double> inflow(panels() * n, 0.0);
    const auto add = [&](const Cohort& cohort, double weight) {
      double* const later = &inflow[cohort.panel * n];
      for (std::size_t k = 0; k < cohort.outflow.size(); ++k)
        later[k] += weight * cohort.outflow[k];
      for (std::size_t k = 0; k < cohort.observed.size(); ++k)
        out[k] += weight * cohort.observed[k];
    };
    add(first, 1);
    for (int from = 0; from < panels(); from += batch()) {
      const int count = std::min(batch(), panels() - from);
      if (auto failure = tracer_.trace(cohorts(from, count), true)) return failure;
      for (int k = 0; k < count; ++k) {
        const Cohort* const own = &cohorts_[k * n];
        to_nodes(&inflow[(from + k) * n], values_);
        fill_matrix(own, true);
        solve_dense(matrix_, values_, n, 1);
        for (std::size_t i = 0; i < n; ++i) add(own[i], values_[i]);
      }
    }
    for (std::size_t point = 0; point < job_.points.size(); ++point) {
      if (job_.points[point] > breaks_.back() + kSamePoint) {
        std::copy_n(totals.begin(), job_.outputs, out + point * width);
      }
    }
    return std::nullopt;
  }

  const RenewalJob& job_;
  Breaks calendar_, ageing_;
  Mesh mesh_;
  Tracer tracer_;
  int variables_, outputs_;
  std::vector<bool> uses_duration_;
  Interpolation rules_[2];
  std::vector<double> breaks_;
  std::vector<Cohort> cohorts_;
  std::vector<double> series_;  // of W: [panel from the end][output][variable][moment]
  std::vector<double> largest_, matrix_, values_, weights_;
};

}  // namespace thiele::THIELE_TARGET
