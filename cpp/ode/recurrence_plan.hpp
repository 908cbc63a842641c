// Which entries the matrices of a recurrence have, and how each is made from the others.
#pragma once

#include <vector>

namespace thiele {

struct System;

// The entries of a sparse matrix, numbered row by row.
struct Pattern {
  struct Row {
    int row, count;
  };
  std::vector<Row> rows;             // those that have entries
  std::vector<int> columns, values;  // of each entry: its column, and where its value is kept

  int size() const { return int(columns.size()); }
};

// A product of two sparse matrices: for each entry, so many pairs of their entries.
struct Products {
  struct Pair {
    int left, right;
  };
  std::vector<int> counts;
  std::vector<Pair> pairs;
};

struct RecurrencePlan {
  RecurrencePlan() = default;
  explicit RecurrencePlan(const System& system);

  double spacing = 0;  // which the system's repeats and settlements share
  bool cyclic = false;
  int depth = 1;  // the power of A in which the last entry first appears

  Pattern flowing;  // of e^A - I
  std::vector<int> diagonal,
      flows;  // the value of each dynamic variable, and of each flow or kNone
  // Entries that are always equal, as in copies of one block, share one of so many values.
  int values = 0;
  Products powering, squaring;  // A times such a matrix, and two such matrices

  // One period's flow followed by the jump, less the identity. It begins as `copies` of the flow.
  Pattern whole;
  struct Copy {
    int to, from;
  };
  std::vector<Copy> copies;
  // Each then adds an `amount` times the entry `from`, which lacks its 1 if that is a `unit`.
  struct RowOperation {
    int to, from, amount;
    bool unit;
  };
  std::vector<RowOperation> jumps;
  Products doubling;  // two such matrices
};

}  // namespace thiele
