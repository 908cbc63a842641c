// Sweeps of ordinary linear systems, quadrature over them, and the matrix exponential.
#include "bindings/bindings.hpp"
#include "quadrature/kronrod_rule.hpp"

namespace thiele::bindings {
namespace {

using namespace py::literals;

py::tuple sweep(const System& system, const py::tuple& columns, std::size_t rows, double rtol,
                int threads, std::size_t failure_limit, const std::optional<Doubles>& points,
                const py::object& weights, double fixed_step, int stepper) {
  const Columns data(columns, rows, failure_limit);
  SweepJob job{
      &system, data.for_system(system), settings_for(rtol, fixed_step, stepper), {}, nullptr, {}};
  const Doubles results = result_array(system.results.size(), rows, job.results);
  py::object observations = py::none();
  std::optional<Columns> weighing;
  Column weight{};
  if (points) {
    job.points = increasing(*points);
    std::vector<std::size_t> shape{job.points.size(), system.observed.size()};
    if (weights.is_none()) {
      shape.insert(shape.begin(), rows);
    } else {
      job.weights = &(weight = weighing.emplace(py::make_tuple(weights), rows)[0]);
    }
    Doubles array = zeros(shape);
    job.observations = array.mutable_data();
    observations = array;
  }
  const Outcome outcome = released(threads, [&](Control& c) { return kernels().sweep(job, c); });
  const auto& steps = outcome.steps;
  return py::make_tuple(results, observations, failures(outcome),
                        py::make_tuple(steps[1], steps[2], steps[3]));
}

py::tuple tally(const System& system, const py::tuple& columns, std::size_t rows, double rtol,
                int threads, std::size_t failure_limit, double period, std::size_t periods,
                const py::object& weights) {
  require(period >= 1e-6 && periods > 0 && periods < (1u << 30), "the periods are out of range");
  require(system.discount == kNone, "a tally does its own discounting");
  const Columns data(columns, rows, failure_limit);
  SweepJob job{&system, data.for_system(system), settings_for(rtol), {}, nullptr, {}};
  const Doubles results = result_array(system.results.size(), rows, job.results);
  job.settings.period = period;
  job.periods = periods;
  const Columns weighing(py::make_tuple(weights.is_none() ? py::float_(1.0) : weights), rows);
  const Column weight = weighing[0];
  if (!weights.is_none()) job.weights = &weight;
  Doubles totals = zeros({job.weights ? 1 : rows, system.observed.size(), periods, 2});
  job.observations = totals.mutable_data();
  const Outcome outcome = released(threads, [&](Control& c) { return kernels().sweep(job, c); });
  return py::make_tuple(totals, failures(outcome));
}

py::tuple path(const System& system, const py::tuple& columns, double rtol) {
  require(!system.recorded.empty(), "the system records nothing");
  const Columns data(columns, 1);
  PathJob job{&system, data.for_system(system), settings_for(rtol), {}, {}};
  const Outcome outcome = released(1, [&](Control& c) { return kernels().path(job, c); });
  const std::size_t width = 2 + system.recorded.size() * (system.nodes + 2);
  return py::make_tuple(Doubles({job.segments.size() / width, width}, job.segments.data()),
                        Doubles(py::ssize_t(job.last.size()), job.last.data()), failures(outcome));
}

py::tuple breaks(const System& system, const py::tuple& columns) {
  const Columns data(columns, 1);
  BreaksJob job{&system, data.for_system(system), {}};
  const Outcome outcome = released(1, [&](Control& c) { return kernels().breaks(job, c); });
  return py::make_tuple(Doubles(py::ssize_t(job.points.size()), job.points.data()),
                        failures(outcome));
}

py::tuple quadrature(const System& system, const System& range, const py::tuple& columns,
                     std::size_t rows, int column, double rtol, int threads) {
  const Columns data(columns, rows);
  data.for_system(range);
  require(column >= 0 && column < system.tape.columns, "no such column");
  QuadratureJob job{&system, &range, data.for_system(system), settings_for(rtol), column, {}};
  const Doubles results = result_array(system.results.size(), rows, job.results);
  const Outcome outcome =
      released(threads, [&](Control& c) { return kernels().quadrature(job, c); });
  return py::make_tuple(results, failures(outcome));
}

Doubles kronrod_rule() { return Doubles({kKronrod.size(), std::size_t(3)}, &kKronrod[0].z); }

Doubles expm(const Doubles& stack, int threads) {
  require(stack.ndim() == 3 && stack.shape(1) == stack.shape(2), "expm needs square matrices");
  require(stack.shape(1) >= 1 && stack.shape(1) <= 4096, "the matrices are empty or too large");
  Doubles result({stack.shape(0), stack.shape(1), stack.shape(2)});
  const double* const in = stack.data();
  double* const out = result.mutable_data();
  const auto count = std::size_t(stack.shape(0));
  const int n = int(stack.shape(1));
  released(threads, [&](Control& control) { kernels().expm(in, out, count, n, control); });
  return result;
}

}  // namespace

void bind_sweeps(py::module_& m) {
  m.def("sweep", &sweep, "system"_a, "columns"_a, "rows"_a, "rtol"_a, "threads"_a,
        "failure_limit"_a, "points"_a = py::none(), "weights"_a = py::none(), "fixed_step"_a = 0.0,
        "stepper"_a = 0);
  m.def("tally", &tally);
  m.def("path", &path);
  m.def("breaks", &breaks);
  m.def("quadrature", &quadrature);
  m.def("kronrod_rule", &kronrod_rule);
  m.def("expm", &expm);
}

}  // namespace thiele::bindings
