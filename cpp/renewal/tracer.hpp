// Follows cohorts through one stay each, and notes where their outflow lands on the mesh.
#pragma once

#include <memory>
#include <vector>

#include "ode/sweep.hpp"

namespace thiele::THIELE_TARGET {

inline constexpr int kMostMoments = 10;

// Panels between increasing edges. An edge that is a point of observation has its number.
struct Mesh {
  std::vector<double> edges;
  std::vector<int> points;
  int moments = 0;  // Legendre polynomials on each panel
};

// A unit of one variable, entered at one time.
struct Cohort {
  int variable, panel;
  double start, entry;
  bool opening;
  int arrival;  // the number of the move that brought it to the panel's left edge, or 0
  // The shared sums, and then each observed quantity added up over the points of observation.
  std::vector<double> outputs;
  // For its own panel and each later one: Legendre moments of what flows on, as
  // [variable][moment], and then what makes each arrival at the left edge.
  std::vector<double> outflow;
  std::vector<double> observed;  // [point][quantity], if they are kept
};

class Tracer final : private Observer {
 public:
  Tracer(const RenewalJob& job, const Mesh& mesh, Control& control) : job_(job), mesh_(mesh) {
    Settings settings = job.settings;
    settings.rtol = std::max(settings.rtol * 0.25, 1e-13);
    settings.fixed_step = 0;
    std::size_t exits = 0;
    for (const Cell& cell : job.cells) {
      sweeps_.push_back(std::make_unique<Sweep>(*cell.system, settings, control, true));
      variables_ += cell.count;
      exits = std::max(exits, cell.exits.size());
    }
    moments_ = Packs(int(exits) * kMostMoments);
  }

  int variables() const { return variables_; }
  int unknowns() const { return variables_ * mesh_.moments + int(job_.arrivals.size()); }
  int quantities() const { return job_.points.empty() ? 0 : job_.outputs + variables_; }
  int outputs() const { return job_.outputs + quantities(); }

  void set_row(std::size_t row) {
    opening_ = job_.rows.columns[job_.stay.opening][row];
    for (const auto& sweep : sweeps_) sweep->set_row(job_.rows, row);
  }

  std::optional<Failure> trace(std::span<Cohort> cohorts, bool keep_observed) {
    keep_ = keep_observed;
    for (std::size_t c = 0; c < job_.cells.size(); ++c) {
      cell_ = &job_.cells[c];
      sweep_ = sweeps_[c].get();
      used_ = 0;
      for (std::size_t k = 0; k < cohorts.size(); ++k) {
        const int local = cohorts[k].variable - cell_->first;
        if (local >= 0 && local < cell_->count) pack_[used_++] = &cohorts[k];
        if (used_ == 0 || (used_ < kLanes && k + 1 < cohorts.size())) continue;
        if (auto failure = trace_pack()) {
          failure->part = int(c);
          return failure;
        }
        used_ = 0;
      }
    }
    return std::nullopt;
  }

 private:
  // A cell that does not age forgets when it was entered, so its cohorts merge at the next edge.
  int last_edge(const Cohort& cohort) const {
    return cell_->uses_duration ? int(mesh_.edges.size()) - 1 : cohort.panel + 1;
  }

  std::optional<Failure> trace_pack() {
    Lanes& lanes = sweep_->lanes;
    int reach = 0;
    for (int lane = 0; lane < kLanes; ++lane) {
      const Cohort& cohort = *pack_[std::min(lane, used_ - 1)];
      sweep_->column(job_.stay.start)[lane] = cohort.start;
      sweep_->column(job_.stay.stop)[lane] = mesh_.edges[last_edge(cohort)];
      sweep_->column(job_.stay.entry)[lane] = cohort.entry;
      sweep_->column(job_.stay.opening)[lane] = cohort.opening ? opening_ : 0.0;
      sweep_->column(job_.stay.arrival)[lane] = cohort.arrival;
      reach = std::max(reach, last_edge(cohort));
    }
    sweep_->begin(used_);
    for (int k = 0; k < cell_->count; ++k) lanes.y[k] = 0.0;
    for (int k = 0; k < int(cell_->exits.size()) * kMostMoments; ++k) moments_[k] = 0.0;
    for (int lane = 0; lane < used_; ++lane) {
      Cohort& cohort = *pack_[lane];
      lanes.y[cohort.variable - cell_->first][lane] = 1;
      cohort.outputs.assign(outputs(), 0.0);
      const int panels = std::min(last_edge(cohort) + 1, int(mesh_.edges.size()) - 1);
      cohort.outflow.assign(std::size_t(panels - cohort.panel) * unknowns(), 0.0);
      cohort.observed.assign(keep_ ? job_.points.size() * quantities() : 0, 0.0);
    }
    sweep_->run(this, std::span(mesh_.edges).first(quantities() ? mesh_.edges.size() : reach + 1));
    if (auto failure = sweep_->failure()) {
      failure->entry = pack_[std::countr_zero(bits(lanes.failed))]->entry;
      return failure;
    }
    for (int lane = 0; lane < used_; ++lane) finish(*pack_[lane], lane);
    return std::nullopt;
  }

  double* outflow(Cohort& cohort, int panel, int variable) const {
    const std::size_t at =
        std::size_t(panel - cohort.panel) * unknowns() + std::size_t(variable) * mesh_.moments;
    return at < cohort.outflow.size() ? &cohort.outflow[at] : nullptr;
  }

  void finish(Cohort& cohort, int lane) const {
    const Packs& y = sweep_->lanes.y;
    for (int k = 0; k < job_.outputs; ++k) cohort.outputs[k] = y[cell_->system->dynamic + k][lane];
    for (int k = 0; k < cell_->count; ++k) {
      // What is left enters the next panel at its left end.
      double* const out = outflow(cohort, last_edge(cohort), cell_->first + k);
      for (int m = 0; out && m < mesh_.moments; ++m) out[m] += m % 2 ? -y[k][lane] : y[k][lane];
    }
  }

  void step(const Mask& moved, const Collocation& stepper, const Pack& point) override {
    if (cell_->exits.empty()) return;
    const Rule& rule = stepper.stages().rule();
    const Pack left = gather(mesh_.edges.data(), mesh_.edges.size(), point - 1.0);
    const Pack scale = 2.0 / (gather(mesh_.edges.data(), mesh_.edges.size(), point) - left);
    const Pack first = fma(sweep_->lanes.now() - left, scale, -1.0), span = stepper.step() * scale;
    for (std::size_t e = 0; e < cell_->exits.size(); ++e) {
      const Pack* const flow = stepper.at_nodes(cell_->system->dynamic + job_.outputs + int(e));
      Pack* const sums = moments_ + int(e) * kMostMoments;
      for (int i = 1; i <= rule.s; ++i) {
        const Pack z = select(moved, fma(span, rule.nodes[i], first), 0.0);
        Pack before = 0.0, p = select(moved, flow[i] * stepper.step() * rule.weights()[i - 1], 0.0);
#pragma GCC unroll 10
        for (int m = 0; m < kMostMoments; ++m) {
          if (m == mesh_.moments) break;
          sums[m] = sums[m] + p;
          const Pack next = fma(z * ((2.0 * m + 1) / (m + 1)), p, before * (-m / (m + 1.0)));
          before = p;
          p = next;
        }
      }
    }
  }

  void observe(const Mask& which, const Pack& point, bool ended) override {
    for_lanes(which, [&](int lane) {
      Cohort& cohort = *pack_[lane];
      const int edge = int(point[lane]);
      if (edge > cohort.panel && edge <= last_edge(cohort)) {
        for (std::size_t e = 0; e < cell_->exits.size(); ++e) {
          double* const out = outflow(cohort, edge - 1, cell_->exits[e]);
          Pack* const sums = moments_ + int(e) * kMostMoments;
          for (int m = 0; m < mesh_.moments; ++m) out[m] += std::exchange(sums[m][lane], 0.0);
        }
      }
      if (!cell_->moves.empty() && edge >= cohort.panel) hand_over(cohort, lane, edge);
      const bool present = edge > cohort.panel || cohort.opening || cohort.arrival;
      if (mesh_.points[edge] != kNone && present) {
        note(cohort, lane, mesh_.points[edge], ended);
      }
    });
  }

  // What has just moved on a date arrives at this edge.
  void hand_over(Cohort& cohort, int lane, int edge) const {
    double* const out = outflow(cohort, edge, variables_);
    Pack* moved = sweep_->lanes.y + (cell_->system->variables() - int(cell_->moves.size()));
    for (std::size_t k = 0; out && k < cell_->moves.size(); ++k) {
      out[cell_->moves[k]] += std::exchange(moved[k][lane], 0.0);
    }
  }

  void note(Cohort& cohort, int lane, int point, bool ended) const {
    const Packs& y = sweep_->lanes.y;
    const auto add = [&](int quantity, double value) {
      cohort.outputs[job_.outputs + quantity] += value;
      if (keep_) cohort.observed[std::size_t(point) * quantities() + quantity] = value;
    };
    for (int k = 0; k < job_.outputs; ++k) add(k, y[cell_->system->dynamic + k][lane]);
    for (int k = 0; !ended && k < cell_->count; ++k) {
      add(job_.outputs + cell_->first + k, y[k][lane]);
    }
  }

  const RenewalJob& job_;
  const Mesh& mesh_;
  std::vector<std::unique_ptr<Sweep>> sweeps_;
  int variables_ = 0, used_ = 0;
  bool keep_ = false;
  const Cell* cell_ = nullptr;
  Sweep* sweep_ = nullptr;
  Cohort* pack_[kLanes] = {};
  Packs moments_;         // of each exit's flow, since the last edge
  double opening_ = 1.0;  // whether what is due at the row's very start counts
};

}  // namespace thiele::THIELE_TARGET
