// The order of a sparse Gaussian elimination and the cells that it fills, found once.
#pragma once

#include <utility>
#include <vector>

namespace thiele {

struct Elimination {
  struct Link {
    int other;  // the row or column at the far end
    int cell;   // where the entry is stored
  };
  struct Pivot {
    int index;  // also the cell of its diagonal entry
    std::vector<Link> below, right;
    std::vector<int> updates;  // the cell for each pair of below and right
  };

  // `entries` are the (row, column) pairs off the diagonal. They may repeat.
  Elimination(int size, const std::vector<std::pair<int, int>>& entries);

  std::vector<Pivot> pivots;
  std::vector<int> entry_cells;
  int cells;
};

// The strongly connected parts of a graph, each after every part that has an edge into it.
// `sources[k]` lists the vertices with an edge into k.
std::vector<std::vector<int>> strong_components(const std::vector<std::vector<int>>& sources);

}  // namespace thiele
