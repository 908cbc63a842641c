#include "fields/processes.hpp"

namespace thiele::fields {
namespace {

bool within(int k, int low, std::size_t high) { return k >= low && k < int(high); }

StayColumns stay_columns(const StayFields& stay, std::size_t columns) {
  for (int k : stay) require(within(k, 0, columns), "no such column");
  return {stay[0], stay[1], stay[2], stay[3], stay[4]};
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

}  // namespace

const Rows& for_system(const Rows& rows, const System& system) {
  require(int(rows.columns.size()) == system.tape.columns, "the system needs other columns");
  return rows;
}

RenewalJob renewal_job(const std::vector<CellFields>& cells, const System& calendar,
                       const System& ageing, const ArrivalFields& arrivals, const StayFields& stay,
                       int outputs, int opening, const Rows& rows) {
  for_system(rows, ageing);
  RenewalJob job{{},
                 &calendar,
                 &ageing,
                 stay_columns(stay, rows.columns.size()),
                 outputs,
                 opening,
                 for_system(rows, calendar),
                 {},
                 {},
                 {}};
  int variables = 0;
  for (const auto& [system, count, exits, uses_duration, moves] : cells) {
    require(
        system && outputs >= 0 && within(count, 1, system->dynamic + 1) &&
            system->variables() == system->dynamic + outputs + int(exits.size() + moves.size()) &&
            system->offset == kNone,
        "a cell does not have the variables that it claims");
    for_system(rows, *system);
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
  return job;
}

SamplingJob sampling_job(const std::vector<SystemPointer>& systems,
                         const std::vector<StateFields>& states, const StayFields& stay,
                         int opening, const Rows& rows) {
  require(!systems.empty() && within(opening, 0, states.size()), "the process is incomplete");
  SamplingJob job{};
  for (const SystemPointer& system : systems) {
    require(system && !system->recorded.empty(), "each system must record its sums");
    job.rows = for_system(rows, *system);
    job.systems.push_back(system);
  }
  for (const StateFields& state : states) {
    job.states.push_back(read_state(state, job, states.size()));
  }
  job.stay = stay_columns(stay, rows.columns.size());
  job.opening = opening;
  return job;
}

}  // namespace thiele::fields
