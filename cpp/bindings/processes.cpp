// Processes that are followed stay by stay: renewal equations and simulation.
#include "fields/processes.hpp"

#include "bindings/bindings.hpp"

namespace thiele::bindings {
namespace {

using namespace fields;

py::tuple renewal(const std::vector<CellFields>& cells, const System& calendar,
                  const System& ageing, const ArrivalFields& arrivals, const StayFields& stay,
                  int outputs, int opening, const py::tuple& columns, std::size_t rows, double rtol,
                  int threads, std::size_t failure_limit, const Doubles& points,
                  double fixed_step) {
  const Columns data(columns, rows, failure_limit);
  RenewalJob job =
      renewal_job(cells, calendar, ageing, arrivals, stay, outputs, opening, data.rows());
  job.settings = settings_for(rtol, fixed_step);
  job.points = increasing(points);
  const Doubles results = result_array(outputs, rows, job.results);
  Doubles observations = zeros({rows, job.points.size(), std::size_t(outputs + variables_of(job))});
  job.observations = observations.mutable_data();
  const Outcome outcome = released(threads, [&](Control& c) { return kernels().renewal(job, c); });
  return py::make_tuple(results, observations, failures(outcome));
}

py::tuple sample(const std::vector<SystemPointer>& systems, const std::vector<StateFields>& states,
                 const StayFields& stay, int opening, const py::tuple& columns, std::size_t rows,
                 const py::tuple& keys_and_copies, std::size_t paths, std::uint64_t seed,
                 bool by_row, bool keep_events, double rtol, int threads) {
  const Columns data(columns, rows), lives(keys_and_copies, rows);
  require(keys_and_copies.size() == 2, "the process is incomplete");
  for (std::size_t row = 0; row < rows; ++row) {
    require(lives[0][row] >= 0 && lives[0][row] < 0x1p53, "a key is out of range");
  }
  SamplingJob job = sampling_job(systems, states, stay, opening, data.rows());
  Doubles rewards = by_row ? zeros({rows, paths}) : zeros({paths});
  job.settings = settings_for(rtol);
  job.keys = lives[0];
  job.copies = lives[1];
  job.paths = paths;
  job.seed = seed;
  job.by_row = by_row;
  job.keep_events = keep_events;
  job.rewards = rewards.mutable_data();
  const Outcome outcome = released(threads, [&](Control& c) { return kernels().sample(job, c); });
  Doubles events({job.events.size(), std::size_t(6)});
  double* out = events.mutable_data();
  for (const Event& e : job.events) {
    for (double x : numbers_of(e)) *out++ = x;
  }
  return py::make_tuple(rewards, events, failures(outcome));
}

}  // namespace

void bind_processes(py::module_& m) {
  m.def("renewal", &renewal);
  m.def("sample", &sample);
}

}  // namespace thiele::bindings
