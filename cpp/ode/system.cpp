#include "ode/system.hpp"

#include <algorithm>

#include "ode/rule.hpp"
#include "volterra/equations.hpp"

namespace thiele {
namespace {

void validate(const System& s) {
  const Tape& tape = s.tape;
  require(!s.auxiliary || !s.history, "a system can read only one other");
  const System* const read = s.history ? s.history->system.get() : s.auxiliary.get();
  tape.validate(s.variables(), read ? int(read->recorded.size()) : 0, int(s.kinks.size()));
  const auto within = [](int k, int low, int high) {
    require(k >= low && k < high, "the system names a register or variable that it cannot use");
  };
  const auto all_within = [&](const std::vector<int>& list, int low, int high) {
    for (int k : list) within(k, low, high);
  };
  const auto check_terms = [&](const std::vector<Term>& terms, int registers) {
    for (const Term& term : terms) {
      within(term.target, 0, s.variables());
      within(term.source, 0, s.dynamic);
      within(term.coefficient, 0, registers);
    }
  };
  const auto check_grid = [&](const Grid& grid) {
    all_within({grid.origin, grid.count}, 0, tape.scalars);
    require(grid.spacing >= 1e-6 && grid.spacing <= 1e6, "the spacing of a grid is out of range");
  };
  require(s.variables() < (1 << 20), "too many variables");
  within(s.dynamic, 0, std::min(s.variables() + 1, 1 << 13));
  require(int(s.decay.size()) == s.dynamic && int(s.size.size()) == s.variables(),
          "each dynamic variable needs a decay, and every variable a size");
  for (const auto* list : {&s.initial, &s.size, &s.preconditions, &s.postconditions, &s.results}) {
    all_within(*list, 0, tape.scalars);
  }
  all_within({s.start, s.end, s.pace}, 0, tape.scalars);
  all_within({s.discount, s.effort, s.offset, s.interest}, kNone, tape.scalars);
  all_within(s.decay, kNone, tape.registers());
  within(s.cutoff, kNone, tape.registers());
  all_within(s.rates, 0, tape.registers());
  all_within(s.watched, 0, s.dynamic);
  all_within(s.observed, 0, s.variables());
  all_within(s.recorded, 0, s.variables());
  check_terms(s.flows, tape.registers());
  for (const Term& flow : s.flows) require(flow.target != flow.source, "a flow to itself is decay");
  for (const Jump& jump : s.jumps) {
    check_grid(jump.grid);
    check_terms(jump.terms, tape.scalars);
  }
  for (const Jump& repeat : s.repeats) {
    check_grid(repeat.grid);
    check_terms(repeat.terms, tape.scalars);
  }
  check_terms(s.edges, tape.scalars);
  for (const std::vector<Term>& gap : s.kinks) check_terms(gap, tape.registers());
  for (const Sample& sample : s.samples) {
    check_grid(sample.grid);
    within(sample.target, s.dynamic, s.variables());
    check_terms(sample.terms, tape.registers());
  }
  for (const Settlement& settlement : s.settlements) {
    check_grid(settlement.grid);
    within(settlement.target, s.dynamic, s.variables());
    within(settlement.source, 0, s.dynamic);
  }
  require(s.nodes >= 3 && s.nodes <= kMostNodes && s.nodes % 3 == 0, "nodes must be 3, 6, 9 or 12");
  require(s.longest_step >= 0 && s.least_step >= 0, "a limit on the step cannot be negative");
  require(!s.auxiliary || s.auxiliary->tape.columns == tape.columns,
          "the auxiliary system has other columns");
}

void find_blocks(System& s) {
  std::vector<std::vector<int>> sources(s.dynamic);
  for (int k = 0; k < s.dynamic; ++k) {
    for (const Term& term : s.inflows[k]) sources[k].push_back(term.source);
  }
  s.block_of.assign(s.dynamic, kNone);
  s.position.assign(s.dynamic, 0);
  for (const std::vector<int>& members : strong_components(sources)) {
    const int block = int(s.blocks.size()), size = int(members.size());
    for (int k = 0; k < size; ++k) {
      s.block_of[members[k]] = block;
      s.position[members[k]] = k;
    }
    std::vector<Term> cycle;
    for (int member : members) {
      for (const Term& term : s.inflows[member]) {
        if (s.block_of[term.source] == block) cycle.push_back(term);
      }
    }
    std::ranges::stable_sort(cycle, {}, &Term::source);
    std::vector<std::pair<int, int>> entries;
    for (const Term& term : cycle) {
      entries.emplace_back(s.position[term.target], s.position[term.source]);
    }
    s.blocks.push_back({members, cycle, Elimination(size, entries)});
  }
}

void plan_recurrence(System& s) {
  std::vector<bool> accruals(s.variables());
  for (const Settlement& settlement : s.settlements) {
    accruals[settlement.source] = true;
    s.recurs = s.recurs || s.decay[settlement.source] != kNone;
  }
  for (const Term& flow : s.flows) s.recurs = s.recurs || accruals[flow.source];
  s.recurs = s.recurs || !s.repeats.empty();
  if (!s.recurs) return;
  require(s.constant && s.samples.empty() && s.observed.empty() && s.variables() <= 256,
          "a recurrence must be small and constant, with nothing to sample or observe");
  for (const Jump& repeat : s.repeats) {
    for (const Term& term : repeat.terms) {
      require(!accruals[term.source] && !accruals[term.target], "a repeat uses an accrual");
    }
  }
  s.recurrence = RecurrencePlan(s);
  const auto shares = [&](const auto& item) { return item.grid.spacing == s.recurrence.spacing; };
  require(std::ranges::all_of(s.repeats, shares) && std::ranges::all_of(s.settlements, shares),
          "a recurrence has one spacing");
}

void check_march(const System& s) {
  require(s.constant && !s.dense_output() && s.edges.empty() && !s.jumps_read &&
              s.discount == kNone && s.cutoff == kNone && !s.auxiliary && !s.history,
          "a march must be constant, with nothing but flows, jumps and repeats");
  for (const Term& flow : s.flows) {
    const bool averaged = flow.target < s.dynamic && s.moves_others(flow.target);
    require(!averaged || s.inflows[flow.source].empty(), "the flows of a march are too deep");
  }
}

}  // namespace

bool System::moves_others(int variable) const {
  return decay[variable] != kNone || std::ranges::count(flows, variable, &Term::source) > 0;
}

void System::prepare() {
  validate(*this);
  inflows.assign(variables(), {});
  for (const Term& flow : flows) inflows[flow.target].push_back(flow);
  find_blocks(*this);
  constant = tape.step.empty() && recorded.empty() && kinks.empty();
  jumps_read = std::ranges::count(tape.jump, Op::current, &Instruction::op) > 0;
  const auto fixed = [&](int reg) { constant = constant && !tape.varies(reg); };
  fixed(cutoff);
  for (int reg : decay) fixed(reg);
  for (int reg : rates) fixed(reg);
  for (const Term& flow : flows) fixed(flow.coefficient);
  for (const Sample& sample : samples) {
    for (const Term& term : sample.terms) fixed(term.coefficient);
  }
  std::vector<int> read;
  for (int k = 0; k < dynamic; ++k) {
    if (std::ranges::count(settlements, k, &Settlement::source) == 0) read.push_back(k);
  }
  sole_source = read.size() == 1 ? read[0] : kNone;
  marches ? check_march(*this) : plan_recurrence(*this);
  if (constant && edges.empty()) tape.find_clocks();
}

}  // namespace thiele
