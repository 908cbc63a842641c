// Formulas compiled to flat lists of instructions on registers.
#pragma once

#include <vector>

namespace thiele {

// Points on the clock closer than this are the same point.
inline constexpr double kSamePoint = 1e-9;

enum class Op {
  add,
  sub,
  mul,
  div,
  fma,  // a * b + c
  exp,
  exp_line,  // exp(a * b + c)
  log,
  pow,
  min,
  max,
  floor,
  select,       // b where a > 0, otherwise c
  lookup,       // array[a], or NaN outside it
  rank,         // how many of the array's edges are at most a
  floor_line,   // floor(a + b * clock) for this piece, which ends when that changes; c is 1 / b
  rank_line,    // the same for rank
  floor_clock,  // floor_line with b = 1
  rank_clock,   // rank_line with b = 1, for edges that are consecutive whole numbers
  recorded,     // a variable of the auxiliary system, at the clock -a
  edge,         // the clock at the edge of the piece that is being crossed
  side,         // -1 if that is its start, and 1 if it is its end
  regime,       // 1 if the gap of a kink is taken to be positive in this piece, and otherwise -1
  current,      // a variable's value just before a jump
  final,        // a variable's value when the sweep has ended
};

struct Instruction {
  Op op;
  int out, a, b, c;
  int item;  // the array or variable that the operation reads
};

// Whether an instruction reads a marked register. Operands that it does not use are register 0.
inline bool reads(const Instruction& in, const std::vector<bool>& marked) {
  return marked[in.a] || marked[in.b] || marked[in.c];
}

struct Array {
  explicit Array(std::vector<double> numbers);

  static constexpr std::size_t kShort = 32;

  std::size_t size;
  std::vector<double> values;  // padded with NaN to at least kShort
  bool unit_steps;             // consecutive whole numbers, which need no search
};

// A register that holds a clock's reading less `base`, within limits.
struct Counter {
  int out;
  double base, least, most;
};

// Reads floor(origin + the sweep's clock), and so ticks once a year. Its counters change only when
// it ticks to a reading from `first` to `last`.
struct Clock {
  int origin;
  double first, last;
  std::vector<Counter> counters;
};

// An instruction of the piece, with a bit for each clock that it depends on.
struct Ticking {
  Instruction instruction;
  unsigned clocks;
};

// Register 0 is the clock at the start of the current piece. The constants follow, and then the
// columns. Registers from `scalars` on hold a value for each node of a step, and the first of
// those is the clock.
struct Tape {
  std::vector<double> constants;
  std::vector<Array> arrays;
  int columns = 0, scalars = 1, series = 1;
  // Run once for a row, at the start of each piece, for each step, at the end, before a jump, and
  // at the edges of a piece.
  std::vector<Instruction> row, piece, step, final, jump, edge;
  int for_effort = 0;  // how many of the row's instructions its effort needs

  // Filled by `find_clocks`, if a tick moves no other break. `ticking` is the rest of what `piece`
  // must then run again.
  std::vector<Clock> clocks;
  std::vector<Ticking> ticking;

  int first_column() const { return 1 + int(constants.size()); }
  int registers() const { return scalars + series; }
  bool varies(int reg) const { return reg >= scalars; }

  // Throws unless every instruction stays within the registers, arrays and variables.
  void validate(int variables, int recorded, int kinks) const;
  void find_clocks();
};

void require(bool condition, const char* what);

}  // namespace thiele
