// Work on one row at a time: where its pieces break, its whole path, or a solver's answer.
#pragma once

#include "ode/sweep.hpp"
#include "parallel/collector.hpp"

namespace thiele::THIELE_TARGET {

class Breaks final : private Observer {
 public:
  Breaks(const System& system, Control& control) : sweep_(system, Settings{}, control) {}

  // The start, every break, and the end.
  const std::vector<double>& of(const Rows& rows, std::size_t row) {
    points_.clear();
    sweep_.set_row(rows, row);
    sweep_.begin(1);
    sweep_.run(this);
    return points_;
  }

  std::optional<Failure> failure() const { return sweep_.failure(); }

 private:
  void begin_piece(const Mask&) override {
    points_.push_back(sweep_.lanes.machine.piece_start()[0]);
  }

  Sweep sweep_;
  std::vector<double> points_;
};

inline Outcome outcome_of(const std::optional<Failure>& failure) {
  Outcome outcome;
  if (failure) outcome.failures.push_back(*failure);
  return outcome;
}

inline Outcome list_breaks(BreaksJob& job, Control& control) {
  Breaks breaks(*job.system, control);
  job.points = breaks.of(job.rows, 0);
  return outcome_of(breaks.failure());
}

inline Outcome trace_path(PathJob& job, Control& control) {
  const FlushSubnormals flush;
  Sweep sweep(*job.system, job.settings, control);
  sweep.set_row(job.rows, 0);
  sweep.begin(1);
  sweep.run();
  const Path& path = *sweep.path;
  for (int k = 0; k < path.segments(0); ++k) {
    for (int i = 0; i < path.width(); ++i) job.segments.push_back(path.segment(0, k).at(i));
  }
  for (int variable : job.system->recorded) job.last.push_back(sweep.lanes.y[variable][0]);
  return outcome_of(sweep.failure());
}

// Gives each row in turn to a solver of the thread's own.
template <class Solver, class Job>
Outcome solve_rows(Job& job, Control& control) {
  Collector found(job.rows);
  control.run(job.rows.count, [&](Tasks& tasks) {
    const FlushSubnormals flush;
    Solver solver(job, control);
    for (std::size_t row; tasks.next(row);) {
      control.check();
      if (const auto failure = solver.solve(row)) found.add(*failure, row, tasks);
    }
  });
  return found.finish();
}

}  // namespace thiele::THIELE_TARGET
