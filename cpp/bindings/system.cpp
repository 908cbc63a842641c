// Builds a System from the plain lists that the Python compiler produces.
#include <array>
#include <tuple>

#include "bindings/bindings.hpp"
#include "volterra/equations.hpp"

namespace thiele::bindings {
namespace {

using Terms = std::vector<std::array<int, 3>>;
using GridFields = std::tuple<int, int, double>;

std::vector<Term> terms(const Terms& list) {
  std::vector<Term> result;
  for (const auto& [target, source, coefficient] : list) {
    result.push_back({target, source, coefficient});
  }
  return result;
}

Grid grid(const GridFields& fields) {
  const auto [origin, count, spacing] = fields;
  return {origin, count, spacing};
}

std::vector<Jump> jumps(const py::handle& fields) {
  std::vector<Jump> result;
  for (const auto& [points, phase, list] :
       fields.cast<std::vector<std::tuple<GridFields, int, Terms>>>()) {
    require(phase >= 0 && phase <= int(Phase::closing), "no such phase");
    result.push_back({grid(points), Phase(phase), terms(list)});
  }
  return result;
}

template <class T>
void read(const py::dict& fields, const char* name, T& out) {
  out = fields[name].cast<T>();
}

Tape read_tape(const py::dict& fields) {
  Tape tape;
  read(fields, "constants", tape.constants);
  read(fields, "columns", tape.columns);
  read(fields, "scalars", tape.scalars);
  read(fields, "series", tape.series);
  read(fields, "for_effort", tape.for_effort);
  for (const Doubles& array : fields["arrays"].cast<std::vector<Doubles>>()) {
    tape.arrays.emplace_back(std::vector<double>(array.data(), array.data() + array.size()));
  }
  const auto sections = fields["sections"].cast<std::array<std::vector<std::array<int, 6>>, 6>>();
  const std::array targets{&tape.row, &tape.piece, &tape.step, &tape.final, &tape.jump, &tape.edge};
  for (std::size_t k = 0; k < targets.size(); ++k) {
    for (const auto& [op, out, a, b, c, item] : sections[k]) {
      targets[k]->push_back({Op(op), out, a, b, c, item});
    }
  }
  return tape;
}

std::shared_ptr<Volterra> read_history(const py::handle& fields, int columns) {
  using Part = std::shared_ptr<System>;
  using Stays = std::vector<std::tuple<Part, Part, Part, bool>>;
  const auto [system, stays, listed, entry, regime] =
      fields.cast<std::tuple<Part, Stays, std::vector<std::array<int, 4>>, int, int>>();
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

std::shared_ptr<System> read_system(const py::dict& fields) {
  auto s = std::make_shared<System>();
  s->tape = read_tape(fields);
#define THIELE_READ(name) read(fields, #name, s->name)
  THIELE_READ(dynamic), THIELE_READ(initial), THIELE_READ(decay), THIELE_READ(size);
  THIELE_READ(discount), THIELE_READ(start), THIELE_READ(end), THIELE_READ(effort);
  THIELE_READ(cutoff), THIELE_READ(watched), THIELE_READ(rates), THIELE_READ(results);
  THIELE_READ(preconditions), THIELE_READ(postconditions), THIELE_READ(offset);
  THIELE_READ(observed), THIELE_READ(recorded), THIELE_READ(nodes), THIELE_READ(rough);
  THIELE_READ(longest_step), THIELE_READ(pace), THIELE_READ(entire), THIELE_READ(integrated);
  THIELE_READ(forgiving), THIELE_READ(interest), THIELE_READ(least_step), THIELE_READ(marches);
#undef THIELE_READ
  s->auxiliary = fields["auxiliary"].cast<std::shared_ptr<System>>();
  if (!fields["history"].is_none()) s->history = read_history(fields["history"], s->tape.columns);
  s->flows = terms(fields["flows"].cast<Terms>());
  s->edges = terms(fields["edges"].cast<Terms>());
  for (const Terms& gap : fields["kinks"].cast<std::vector<Terms>>())
    s->kinks.push_back(terms(gap));
  s->jumps = jumps(fields["jumps"]);
  s->repeats = jumps(fields["repeats"]);
  for (auto& [points, phase, list] : jumps(fields["samples"])) {
    require(!list.empty(), "a sample has no terms");
    for (const Term& term : list) require(term.target == list[0].target, "a sample has one target");
    s->samples.push_back({points, list[0].target, phase, list});
  }
  for (const auto& [points, target, source] :
       fields["settlements"].cast<std::vector<std::tuple<GridFields, int, int>>>()) {
    s->settlements.push_back({grid(points), target, source});
  }
  s->prepare();
  return s;
}

}  // namespace

void bind_system(py::module_& m) {
  py::class_<System, std::shared_ptr<System>>(m, "System").def(py::init(&read_system));
  m.attr("OPERATIONS") = py::make_tuple("add", "sub", "mul", "div", "fma", "exp", "exp_line", "log",
                                        "pow", "min", "max", "floor", "select", "lookup", "rank",
                                        "floor_line", "rank_line", "floor_clock", "rank_clock",
                                        "recorded", "edge", "side", "regime", "current", "final");
}

}  // namespace thiele::bindings
