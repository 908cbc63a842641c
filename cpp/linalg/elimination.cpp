#include "linalg/elimination.hpp"

#include <algorithm>
#include <functional>
#include <map>
#include <set>

namespace thiele {

Elimination::Elimination(int size, const std::vector<std::pair<int, int>>& entries) : cells(size) {
  // For each row and each column, its entries that are not yet eliminated.
  std::vector<std::map<int, int>> rows(size), columns(size);
  std::set<int> remaining;
  const auto cell = [&](int row, int column) {
    if (row == column) return row;
    const auto [place, added] = rows[row].try_emplace(column, cells);
    if (added) columns[column][row] = cells++;
    return place->second;
  };
  for (const auto& [row, column] : entries) entry_cells.push_back(cell(row, column));
  for (int k = 0; k < size; ++k) remaining.insert(k);
  while (!remaining.empty()) {
    // Markowitz's rule: take the pivot that can fill the fewest cells.
    const auto cost = [&](int k) { return rows[k].size() * columns[k].size(); };
    const int k = *std::ranges::min_element(remaining, {}, cost);
    remaining.erase(k);
    Pivot& pivot = pivots.emplace_back(Pivot{k, {}, {}, {}});
    for (const auto& [row, at] : columns[k]) {
      pivot.below.push_back({row, at});
      rows[row].erase(k);
    }
    for (const auto& [column, at] : rows[k]) {
      pivot.right.push_back({column, at});
      columns[column].erase(k);
    }
    for (const Link& row : pivot.below) {
      for (const Link& column : pivot.right) {
        pivot.updates.push_back(cell(row.other, column.other));
      }
    }
  }
}

// Tarjan's algorithm, along reversed edges.
std::vector<std::vector<int>> strong_components(const std::vector<std::vector<int>>& sources) {
  const int size = int(sources.size());
  std::vector<std::vector<int>> components;
  std::vector<int> low(size, -1), stack;
  const std::function<void(int)> visit = [&](int k) {
    const int depth = low[k] = int(stack.size());
    stack.push_back(k);
    for (int source : sources[k]) {
      if (low[source] < 0) visit(source);
      low[k] = std::min(low[k], low[source]);
    }
    if (low[k] < depth) return;
    auto& members = components.emplace_back(stack.begin() + depth, stack.end());
    stack.resize(depth);
    std::ranges::sort(members);
    for (int member : members) low[member] = size;
  };
  for (int k = 0; k < size; ++k) {
    if (low[k] < 0) visit(k);
  }
  return components;
}

}  // namespace thiele
