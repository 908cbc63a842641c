// Builds a System from the plain lists that the Python compiler produces.
#pragma once

#include <array>
#include <optional>
#include <tuple>

#include "volterra/equations.hpp"

namespace thiele::fields {

using Terms = std::vector<std::array<int, 3>>;
using GridFields = std::tuple<int, int, double>;
using JumpFields = std::vector<std::tuple<GridFields, int, Terms>>;
using Part = std::shared_ptr<System>;
using HistoryFields = std::tuple<Part, std::vector<std::tuple<Part, Part, Part, bool>>,
                                 std::vector<std::array<int, 4>>, int, int>;

inline std::vector<Term> terms(const Terms& list) {
  std::vector<Term> result;
  for (const auto& [target, source, coefficient] : list) {
    result.push_back({target, source, coefficient});
  }
  return result;
}

inline Grid grid(const GridFields& fields) {
  const auto [origin, count, spacing] = fields;
  return {origin, count, spacing};
}

inline std::vector<Jump> jumps(const JumpFields& fields) {
  std::vector<Jump> result;
  for (const auto& [points, phase, list] : fields) {
    require(phase >= 0 && phase <= int(Phase::closing), "no such phase");
    result.push_back({grid(points), Phase(phase), terms(list)});
  }
  return result;
}

template <class T, class Fields>
T get(const Fields& fields, const char* name) {
  return fields[name].template cast<T>();
}

template <class T, class Fields>
void read(const Fields& fields, const char* name, T& out) {
  out = get<T>(fields, name);
}

template <class Doubles, class Fields>
Tape read_tape(const Fields& fields) {
  Tape tape;
  read(fields, "constants", tape.constants);
  read(fields, "columns", tape.columns);
  read(fields, "scalars", tape.scalars);
  read(fields, "series", tape.series);
  read(fields, "for_effort", tape.for_effort);
  for (const Doubles& array : get<std::vector<Doubles>>(fields, "arrays")) {
    tape.arrays.emplace_back(std::vector<double>(array.data(), array.data() + array.size()));
  }
  const auto sections = get<std::array<std::vector<std::array<int, 6>>, 6>>(fields, "sections");
  const std::array targets{&tape.row, &tape.piece, &tape.step, &tape.final, &tape.jump, &tape.edge};
  for (std::size_t k = 0; k < targets.size(); ++k) {
    for (const auto& [op, out, a, b, c, item] : sections[k]) {
      targets[k]->push_back({Op(op), out, a, b, c, item});
    }
  }
  return tape;
}

inline std::shared_ptr<Volterra> read_history(const HistoryFields& fields, int columns) {
  const auto& [system, stays, listed, entry, regime] = fields;
  auto volterra = std::make_shared<Volterra>(Volterra{system, {}, entry, regime});
  for (const auto& [kernels, onsets, regimes, by_entry] : stays) {
    volterra->stays.push_back({kernels, onsets, regimes, by_entry});
  }
  std::vector<Memory> memories;
  for (const auto& [variable, source, stay, kernel] : listed) {
    memories.push_back({variable, source, stay, kernel});
  }
  volterra->prepare(memories, columns);
  return volterra;
}

// `fields[name].cast<T>()` gives a field as a T, and `Doubles` is the T for an array.
template <class Doubles, class Fields>
std::shared_ptr<System> read_system(const Fields& fields) {
  auto s = std::make_shared<System>();
  s->tape = read_tape<Doubles>(fields);
#define THIELE_READ(name) read(fields, #name, s->name)
  THIELE_READ(dynamic), THIELE_READ(initial), THIELE_READ(decay), THIELE_READ(size);
  THIELE_READ(discount), THIELE_READ(start), THIELE_READ(end), THIELE_READ(effort);
  THIELE_READ(cutoff), THIELE_READ(watched), THIELE_READ(rates), THIELE_READ(results);
  THIELE_READ(preconditions), THIELE_READ(postconditions), THIELE_READ(offset);
  THIELE_READ(observed), THIELE_READ(recorded), THIELE_READ(nodes), THIELE_READ(rough);
  THIELE_READ(longest_step), THIELE_READ(pace), THIELE_READ(entire), THIELE_READ(integrated);
  THIELE_READ(forgiving), THIELE_READ(interest), THIELE_READ(least_step), THIELE_READ(marches);
#undef THIELE_READ
  s->auxiliary = get<std::shared_ptr<System>>(fields, "auxiliary");
  if (const auto history = get<std::optional<HistoryFields>>(fields, "history")) {
    s->history = read_history(*history, s->tape.columns);
  }
  s->flows = terms(get<Terms>(fields, "flows"));
  s->edges = terms(get<Terms>(fields, "edges"));
  for (const Terms& gap : get<std::vector<Terms>>(fields, "kinks")) s->kinks.push_back(terms(gap));
  s->jumps = jumps(get<JumpFields>(fields, "jumps"));
  s->repeats = jumps(get<JumpFields>(fields, "repeats"));
  for (auto& [points, phase, list] : jumps(get<JumpFields>(fields, "samples"))) {
    require(!list.empty(), "a sample has no terms");
    for (const Term& term : list) require(term.target == list[0].target, "a sample has one target");
    s->samples.push_back({points, list[0].target, phase, list});
  }
  for (const auto& [points, target, source] :
       get<std::vector<std::tuple<GridFields, int, int>>>(fields, "settlements")) {
    s->settlements.push_back({grid(points), target, source});
  }
  s->prepare();
  return s;
}

}  // namespace thiele::fields
