// A sparse linear system y' = A(x) y with jumps, whose coefficients are registers of a tape.
//
// The clock x always increases. A backward equation is a system in minus the time.
#pragma once

#include <memory>
#include <vector>

#include "formula/tape.hpp"
#include "linalg/elimination.hpp"
#include "ode/recurrence_plan.hpp"

namespace thiele {

inline constexpr int kNone = -1;

struct Volterra;

// `coefficient` times the `source` variable goes to the `target` variable.
struct Term {
  int target, source, coefficient;
};

// The points origin + k * spacing, for k below count. Unless they are those of a jump, which stops
// the sweep, they are whole multiples of the spacing.
struct Grid {
  int origin, count;
  double spacing;
};

// Where a jump stands among the things that happen at one point.
enum class Phase { before_observing, after_observing, closing };

// Terms applied together, at points where the sweep stops. A closing jump has no points of its
// own, and is applied wherever the sweep ends.
struct Jump {
  Grid grid;
  Phase phase;
  std::vector<Term> terms;
};

// Terms added to one sum at each point, from dense output and without a stop.
struct Sample {
  Grid grid;
  int target;
  Phase phase;  // for the period that a tally puts it in
  std::vector<Term> terms;

  // A stock closes its period. Its values are wanted one by one, and are not discounted.
  bool is_stock() const { return phase == Phase::closing; }
};

// At each point `source` is emptied into the sum `target`, without a stop.
// Only in a recurrence may `source` decay or be read.
struct Settlement {
  Grid grid;
  int target, source;
};

// Variables that feed each other, and so must be solved together.
struct Block {
  std::vector<int> variables;
  std::vector<Term> cycle;  // the flows within the block
  Elimination elimination;  // of those flows, by position in `variables`
};

struct System {
  Tape tape;

  // The first `dynamic` variables may be read. The others are sums, which only receive.
  int dynamic = 0;
  std::vector<int> initial;  // for every variable
  std::vector<int> decay;    // for each dynamic variable: its rate of loss, or kNone
  std::vector<int> size;     // for every variable: errors far below this are negligible
  int discount = kNone;      // a further rate of loss for all of them, fixed within a piece
  std::vector<Term> flows;
  std::vector<Jump> jumps;
  std::vector<Sample> samples;
  std::vector<Settlement> settlements;
  // Jumps without a stop, at the points before the end, whose terms are applied one by one. They
  // and the settlements share one spacing, and the coefficients must be constant within pieces.
  std::vector<Jump> repeats;
  // Added at both edges of each piece, apart from those that only the auxiliary system's steps
  // make.
  std::vector<Term> edges;
  // The terms of each kink add up to its gap, whose sign the `regime` operation gives. Their
  // targets are not used.
  std::vector<std::vector<Term>> kinks;

  int start = 0, end = 0;
  int effort = kNone;  // rows that are alike in this share a pack
  int cutoff = kNone;  // the sweep ends once the `watched` variables sum to no more than this
  std::vector<int> watched;

  // Registers that must not be negative or NaN: during the sweep, before it and after it.
  std::vector<int> rates, preconditions, postconditions;
  std::vector<int> results;

  int offset = kNone;         // added to the points of observation
  std::vector<int> observed;  // variables
  int interest = kNone;  // the force at which a tally of them is discounted, fixed within a piece
  std::vector<int> recorded;  // variables whose whole path is kept
  bool integrated = false;    // that path is read only in integrals over the whole sweep
  // Swept first, on the same columns, for the `recorded` operation to read.
  std::shared_ptr<const System> auxiliary;
  std::shared_ptr<const Volterra> history;  // or else solved first, and read in the same way

  int pace = 0;            // bounds the exponents of the exponentials in the coefficients
  bool entire = false;     // within a piece they are short sums of those, and nothing else
  int nodes = 12;          // of the collocation rule
  bool rough = false;      // a coefficient may kink or jump where the tape cannot say
  bool forgiving = false;  // rounding in fast cycles is not held against the tolerance
  bool marches = false;  // it is for the stepper in march.hpp, which reads the repeats its own way
  double longest_step = 0;  // 0 for no limit
  double least_step = 0;    // a row fails if its error calls for a shorter one

  // Filled by `prepare`.
  std::vector<std::vector<Term>> inflows;  // by target
  std::vector<Block> blocks;               // sources before targets
  std::vector<int> block_of, position;     // by dynamic variable
  bool constant = false;                   // within each piece, and with no path to keep
  int sole_source = kNone;                 // the only variable that anything reads, if so
  bool recurs = false;                     // it has repeats, or accruals that decay or are read
  bool jumps_read = false;                 // the coefficients of jumps depend on the variables
  RecurrencePlan recurrence;

  int variables() const { return int(initial.size()); }
  bool dense_output() const { return !samples.empty() || !settlements.empty(); }

  // Whether the dynamic variable decays, or is the source of a flow.
  bool moves_others(int variable) const;

  // Checks every index, and finds the structure that the steppers use.
  void prepare();
};

}  // namespace thiele
