#include "ode/recurrence_plan.hpp"

#include <map>
#include <set>

#include "ode/system.hpp"

namespace thiele {
namespace {

using ColumnSets = std::vector<std::set<int>>;  // by row
using EntryNumbers = std::vector<std::map<int, int>>;

EntryNumbers number_entries(const ColumnSets& sets, Pattern& pattern) {
  EntryNumbers numbers(sets.size());
  for (std::size_t row = 0; row < sets.size(); ++row) {
    if (!sets[row].empty()) pattern.rows.push_back({int(row), int(sets[row].size())});
    for (int column : sets[row]) {
      numbers[row][column] = pattern.size();
      pattern.columns.push_back(column);
    }
  }
  return numbers;
}

Products products_of(const ColumnSets& left, const EntryNumbers& entries) {
  Products products;
  for (std::size_t row = 0; row < entries.size(); ++row) {
    for (const auto& [column, entry] : entries[row]) {
      products.counts.push_back(0);
      for (int middle : left[row]) {
        if (!entries[middle].contains(column)) continue;
        products.pairs.push_back({entries[row].at(middle), entries[middle].at(column)});
        ++products.counts.back();
      }
    }
  }
  return products;
}

}  // namespace

RecurrencePlan::RecurrencePlan(const System& system) {
  const int n = system.variables();
  spacing = system.repeats.empty() ? system.drains[0].grid.spacing : system.repeats[0].grid.spacing;
  for (const Block& block : system.blocks) cyclic = cyclic || !block.cycle.empty();

  ColumnSets direct(n);
  for (int k = 0; k < system.dynamic; ++k) direct[k].insert(k);
  for (const Term& flow : system.flows) direct[flow.target].insert(flow.source);
  ColumnSets reach = direct;
  while (true) {
    ColumnSets further = reach;
    for (const Term& flow : system.flows) {
      further[flow.target].insert(reach[flow.source].begin(), reach[flow.source].end());
    }
    if (further == reach) break;
    reach = std::move(further);
    ++depth;
  }
  const EntryNumbers entries = number_entries(reach, flowing);
  for (int k = 0; k < system.dynamic; ++k) diagonal.push_back(entries[k].at(k));
  for (const Term& flow : system.flows) flows.push_back(entries[flow.target].at(flow.source));
  powering = products_of(direct, entries);
  squaring = products_of(reach, entries);

  // A drained variable begins and ends the period empty, and its row goes to its sum.
  std::vector<int> home(n);
  for (int k = 0; k < n; ++k) home[k] = k;
  for (const Drain& drain : system.drains) home[drain.source] = drain.target;
  const auto for_copies = [&](auto action) {
    for (int row = 0; row < n; ++row) {
      for (int column : reach[row]) {
        if (home[column] == column) action(row, column);
      }
    }
  };
  ColumnSets sets(n);
  for_copies([&](int row, int column) { sets[home[row]].insert(column); });
  struct Operation {
    Term term;
    int column, amount;
  };
  std::vector<Operation> operations;
  int amount = 0;
  for (const Jump& repeat : system.repeats) {
    for (const Term& term : repeat.terms) {
      for (int column : std::set(sets[term.source])) {
        operations.push_back({term, column, amount});
        sets[term.target].insert(column);
      }
      ++amount;
    }
  }
  const EntryNumbers places = number_entries(sets, whole);
  for_copies([&](int row, int column) {
    copies.push_back({places[home[row]].at(column), entries[row].at(column)});
  });
  for (const auto& [term, column, which] : operations) {
    jumps.push_back({places[term.target].at(column), places[term.source].at(column), which,
                     column == term.source});
  }
}

}  // namespace thiele
