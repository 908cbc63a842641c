// Processes that are followed stay by stay: renewal equations and simulation.
#include <array>
#include <tuple>

#include "bindings/bindings.hpp"

namespace thiele::bindings {
namespace {

using SystemPointer = std::shared_ptr<System>;
using CellFields = std::tuple<SystemPointer, int, std::vector<int>, bool, std::vector<int>>;
using StateFields = std::tuple<int, int, int, int, std::vector<std::array<int, 3>>,
                               std::vector<std::array<int, 4>>>;

bool within(int k, int low, std::size_t high) { return k >= low && k < int(high); }

StayColumns stay_columns(const std::array<int, 5>& stay, std::size_t columns) {
  for (int k : stay) require(within(k, 0, columns), "no such column");
  return {stay[0], stay[1], stay[2], stay[3], stay[4]};
}

py::tuple renewal(const std::vector<CellFields>& cells, const System& calendar,
                  const System& ageing, const std::vector<std::array<int, 2>>& arrivals,
                  const std::array<int, 5>& stay, int outputs, int opening,
                  const py::tuple& columns, std::size_t rows, double rtol, int threads,
                  std::size_t failure_limit, const Doubles& points, double fixed_step) {
  const Columns data(columns, rows, failure_limit);
  data.for_system(ageing);
  RenewalJob job{{},
                 &calendar,
                 &ageing,
                 stay_columns(stay, columns.size()),
                 outputs,
                 opening,
                 data.for_system(calendar),
                 settings_for(rtol, fixed_step),
                 increasing(points),
                 {}};
  int variables = 0;
  for (const auto& [system, count, exits, uses_duration, moves] : cells) {
    require(
        system && outputs >= 0 && within(count, 1, system->dynamic + 1) &&
            system->variables() == system->dynamic + outputs + int(exits.size() + moves.size()) &&
            system->offset == kNone,
        "a cell does not have the variables that it claims");
    data.for_system(*system);
    job.cells.push_back({system, variables, count, exits, uses_duration, moves});
    variables += count;
  }
  require(within(opening, 0, variables), "no such variable");
  for (const Cell& cell : job.cells) {
    for (int target : cell.exits) require(within(target, 0, variables), "no such variable");
    for (int arrival : cell.moves) require(within(arrival, 0, arrivals.size()), "no such arrival");
  }
  for (const auto& [variable, move] : arrivals) {
    require(within(variable, 0, variables) && move > 0,
            "an arrival names something that is not there");
    job.arrivals.push_back({variable, move});
  }
  const Doubles results = result_array(outputs, rows, job.results);
  Doubles observations = zeros({rows, job.points.size(), std::size_t(outputs + variables)});
  job.observations = observations.mutable_data();
  const Outcome outcome = released(threads, [&](Control& c) { return kernels().renewal(job, c); });
  return py::make_tuple(results, observations, failures(outcome));
}

Sojourn read_state(const StateFields& fields, const SamplingJob& job, std::size_t states) {
  const auto& [system, hazard, reward, discount, exits, moves] = fields;
  require(within(system, 0, job.systems.size()), "no such system");
  const std::size_t slots = job.systems[system]->recorded.size();
  Sojourn state{system, hazard, reward, discount, {}, {}};
  require(within(reward, kNone, slots) && within(discount, kNone, slots) &&
              (exits.empty() || within(hazard, 0, slots)),
          "no such recorded sum");
  for (const auto& [target, rate, lump] : exits) {
    require(within(target, 0, states) && within(rate, 0, slots) && within(lump, kNone, slots),
            "an exit names something that is not there");
    state.exits.push_back({target, rate, lump});
  }
  for (const auto& [target, number, chance, lump] : moves) {
    require(within(target, 0, states) && number > 0 && within(chance, 0, slots) &&
                within(lump, kNone, slots),
            "a move names something that is not there");
    state.moves.push_back({target, number, chance, lump});
  }
  return state;
}

py::tuple sample(const std::vector<SystemPointer>& systems, const std::vector<StateFields>& states,
                 const std::array<int, 5>& stay, int opening, const py::tuple& columns,
                 std::size_t rows, const py::tuple& keys_and_copies, std::size_t paths,
                 std::uint64_t seed, bool by_row, bool keep_events, double rtol, int threads) {
  const Columns data(columns, rows), lives(keys_and_copies, rows);
  require(keys_and_copies.size() == 2 && !systems.empty() && within(opening, 0, states.size()),
          "the process is incomplete");
  for (std::size_t row = 0; row < rows; ++row) {
    require(lives[0][row] >= 0 && lives[0][row] < 0x1p53, "a key is out of range");
  }
  SamplingJob job{};
  for (const SystemPointer& system : systems) {
    require(system && !system->recorded.empty(), "each system must record its sums");
    job.rows = data.for_system(*system);
    job.systems.push_back(system);
  }
  for (const StateFields& state : states) {
    job.states.push_back(read_state(state, job, states.size()));
  }
  Doubles rewards = by_row ? zeros({rows, paths}) : zeros({paths});
  job.stay = stay_columns(stay, columns.size());
  job.opening = opening;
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
    for (double x : {double(e.row), double(e.copy), double(e.path), e.at, double(e.source),
                     double(e.target)}) {
      *out++ = x;
    }
  }
  return py::make_tuple(rewards, events, failures(outcome));
}

}  // namespace

void bind_processes(py::module_& m) {
  m.def("renewal", &renewal);
  m.def("sample", &sample);
}

}  // namespace thiele::bindings
