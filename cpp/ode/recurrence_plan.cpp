#include "ode/recurrence_plan.hpp"

#include <algorithm>
#include <map>
#include <set>
#include <span>
#include <utility>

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
      pattern.values.push_back(pattern.size());
      pattern.columns.push_back(column);
    }
  }
  return numbers;
}

// Adds the entries of the matrix's powers, and returns the last power that has a new one.
int add_powers(ColumnSets& sets) {
  const ColumnSets direct = sets;
  for (int power = 1;; ++power) {
    const ColumnSets before = sets;
    for (std::size_t row = 0; row < sets.size(); ++row) {
      for (int middle : direct[row]) sets[row].insert(before[middle].begin(), before[middle].end());
    }
    if (sets == before) return power;
  }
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

// Numbers the entries so that those with one number are equal in every power. They start from the
// registers that make them, and are told apart until their products agree too.
std::vector<int> equal_entries(std::vector<std::vector<int>> marks, const Products& products) {
  std::vector<int> numbers;
  for (std::size_t before = 0;;) {
    std::map<std::vector<int>, int> known;
    numbers.clear();
    for (const auto& mark : marks)
      numbers.push_back(known.try_emplace(mark, int(known.size())).first->second);
    if (std::exchange(before, known.size()) == known.size()) return numbers;
    const Products::Pair* pair = products.pairs.data();
    for (std::size_t entry = 0; entry < marks.size(); ++entry) {
      marks[entry] = {numbers[entry]};
      for (int k = 0; k < products.counts[entry]; ++k, ++pair) {
        marks[entry].insert(marks[entry].end(), {numbers[pair->left], numbers[pair->right]});
      }
    }
  }
}

// The products for the first entry with each number, from those numbers.
Products renumbered(const Products& products, const std::vector<int>& numbers) {
  Products kept;
  const Products::Pair* pair = products.pairs.data();
  for (std::size_t entry = 0; entry < numbers.size(); pair += products.counts[entry++]) {
    if (numbers[entry] < int(kept.counts.size())) continue;
    kept.counts.push_back(products.counts[entry]);
    for (const auto& [left, right] : std::span(pair, products.counts[entry])) {
      kept.pairs.push_back({numbers[left], numbers[right]});
    }
  }
  return kept;
}

}  // namespace

RecurrencePlan::RecurrencePlan(const System& system) {
  const int n = system.variables();
  spacing =
      system.repeats.empty() ? system.settlements[0].grid.spacing : system.repeats[0].grid.spacing;
  for (const Block& block : system.blocks) cyclic = cyclic || !block.cycle.empty();

  ColumnSets direct(n);
  for (int k = 0; k < system.dynamic; ++k) direct[k].insert(k);
  for (const Term& flow : system.flows) direct[flow.target].insert(flow.source);
  ColumnSets reach = direct;
  depth = add_powers(reach);
  const EntryNumbers entries = number_entries(reach, flowing);
  std::vector<std::vector<int>> marks(flowing.size());
  for (int k = 0; k < system.dynamic; ++k) marks[entries[k].at(k)] = {kNone, system.decay[k]};
  for (const Term& flow : system.flows)
    marks[entries[flow.target].at(flow.source)].push_back(flow.coefficient);
  squaring = products_of(reach, entries);
  flowing.values = equal_entries(marks, squaring);
  squaring = renumbered(squaring, flowing.values);
  powering = renumbered(products_of(direct, entries), flowing.values);
  values = int(powering.counts.size());
  for (int k = 0; k < system.dynamic; ++k) diagonal.push_back(flowing.values[entries[k].at(k)]);
  for (const Term& flow : system.flows) {
    const int entry = entries[flow.target].at(flow.source), value = flowing.values[entry];
    const bool first = std::ranges::find(flowing.values, value) == flowing.values.begin() + entry;
    flows.push_back(first ? value : kNone);
  }

  // An accrual begins and ends the period empty, and its row goes to its sum.
  std::vector<int> home(n);
  for (int k = 0; k < n; ++k) home[k] = k;
  for (const Settlement& settlement : system.settlements)
    home[settlement.source] = settlement.target;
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
  add_powers(sets);
  const EntryNumbers places = number_entries(sets, whole);
  doubling = products_of(sets, places);
  for_copies([&](int row, int column) {
    copies.push_back({places[home[row]].at(column), flowing.values[entries[row].at(column)]});
  });
  for (const auto& [term, column, which] : operations) {
    jumps.push_back({places[term.target].at(column), places[term.source].at(column), which,
                     column == term.source});
  }
}

}  // namespace thiele
