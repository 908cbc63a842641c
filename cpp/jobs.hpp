// What the bindings can ask of the kernels. It is plain data, the same for every instruction set.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "ode/system.hpp"
#include "parallel/control.hpp"

namespace thiele {

// One number a row. The stride is 0 when all rows share it.
struct Column {
  const double* data;
  std::ptrdiff_t stride;
  double operator[](std::size_t row) const { return data[std::ptrdiff_t(row) * stride]; }
};

enum class Cause {
  none,
  precondition,   // `item` says which
  postcondition,  // `item` says which
  invalid,        // a rate was negative, or a coefficient was not finite
  overflow,       // a result was not finite
  tolerance,      // the step became too small, or the steps too many
  rounding,       // a fast cycle lost more to rounding than the tolerance allows
};

struct Failure {
  std::size_t row = 0;
  Cause cause = Cause::none;
  int item = 0;
  double at = 0;     // the clock
  double entry = 0;  // in a renewal system or a simulation, when the stay began
  int part = 0;      // and the position of the system that failed
};

enum class Stepper { automatic, exponential, iterated, implicit };

struct Settings {
  double rtol = 1e-8;
  // To measure a stepper's order: use only it, and with this step.
  Stepper stepper = Stepper::automatic;
  double fixed_step = 0;
  double period = 0;  // of the tally, or 0 without one
};

struct Rows {
  std::size_t count = 0;
  std::vector<Column> columns;
  std::size_t failure_limit = 1;  // no new work is started after this many failures
};

struct Outcome {
  std::vector<Failure> failures;  // in order of row
  std::uint64_t steps[4] = {};    // attempted, by Stepper
};

// The system's results for each row, and its observed variables at each point. With `periods`,
// the observations are a tally instead, as [row][variable][period][plain, discounted].
struct SweepJob {
  const System* system;
  Rows rows;
  Settings settings;
  std::span<const double> points;
  const Column* weights = nullptr;  // if given, observations are summed over the rows
  std::vector<double*> results;     // each one number a row, and zero on entry
  double* observations = nullptr;   // [row][point][variable], or [point][variable]
  std::size_t periods = 0;

  // Of one row's observations.
  std::size_t width() const { return (points.size() + 2 * periods) * system->observed.size(); }
};

// The recorded path of the first row. A segment is its start, its length, and for each recorded
// variable its value at the start followed by the powers of z in [-1, 1]: of the variable if it is
// dynamic, and of its derivative if it is a sum.
struct PathJob {
  const System* system;
  Rows rows;
  Settings settings;
  std::vector<double> segments, last;
};

// The points at which the first row's pieces begin and end.
struct BreaksJob {
  const System* system;
  Rows rows;
  std::vector<double> points;
};

// The integral of the system's results over one of its columns, for each row. `range` gives the
// limits and the known breaks.
struct QuadratureJob {
  const System *system, *range;
  Rows rows;
  Settings settings;
  int column;
  std::vector<double*> results;
};

// The columns through which one system serves for stays that begin and end anywhere.
struct StayColumns {
  int start, stop;
  int entry;    // when the stay began, which for the opening stay may be before the start
  int opening;  // 1 for the stay under way at the start, and 0 for later ones
  int arrival;  // the number of the move on a date that began the stay, or 0
};

// Part of a renewal system. Its first dynamic variables are `count` of the whole system's, from
// `first` on. Its sums are the shared outputs, and then one for each of the `exits`
// and one for each of the `moves`, which only jumps feed.
struct Cell {
  std::shared_ptr<const System> system;
  int first, count;
  std::vector<int> exits;  // the variable of the whole system that each one enters
  bool uses_duration;      // whether its coefficients depend on the time since entry
  std::vector<int> moves;  // the place of each one among the job's arrivals
};

// A way to enter a variable on a date.
struct Arrival {
  int variable, move;
};

// A linear system in which some cells remember when they were entered.
struct RenewalJob {
  std::vector<Cell> cells;
  const System *calendar, *ageing;  // their breaks are those on the clock, and since entry
  StayColumns stay;
  int outputs, opening;  // the number of shared sums, and the variable that starts at 1
  Rows rows;
  Settings settings;
  std::span<const double> points;
  std::vector<double*> results;
  double* observations = nullptr;  // [row][point][outputs and then variables]
  std::vector<Arrival> arrivals = {};
};

// A state of a jump process, as positions among a system's recorded sums.
struct Sojourn {
  struct Exit {
    int target, hazard, lump;  // lump may be kNone
  };
  // An exit on dates. On each, its two sums jump by the probability and by the reward.
  struct Move {
    int target, number, chance, lump;
  };
  int system;  // 0 is shared by the states that do not age
  int hazard, reward;
  int discount;  // a factor that the rewards hold, which runs only while in the state, or kNone
  std::vector<Exit> exits;
  std::vector<Move> moves;
};

struct Event {
  std::int64_t row, copy, path;
  double at;
  std::int64_t source, target;
};

struct SamplingJob {
  std::vector<std::shared_ptr<const System>> systems;
  std::vector<Sojourn> states;
  StayColumns stay;
  int opening;  // the state at the start
  Rows rows;
  Settings settings;
  Column keys, copies;  // for each row: what seeds its random numbers, and how many to follow
  std::size_t paths;
  std::uint64_t seed;
  bool by_row, keep_events;
  double* rewards;  // [row][path] if by_row, otherwise [path]; zero on entry
  std::vector<Event> events;
};

struct Kernels {
  const char* name;
  Outcome (*sweep)(SweepJob&, Control&);
  Outcome (*path)(PathJob&, Control&);
  Outcome (*breaks)(BreaksJob&, Control&);
  Outcome (*quadrature)(QuadratureJob&, Control&);
  Outcome (*renewal)(RenewalJob&, Control&);
  Outcome (*sample)(SamplingJob&, Control&);
  void (*expm)(const double* in, double* out, std::size_t count, int n, Control&);
};

// The kernels that this processor can run, the fastest first.
std::vector<const Kernels*> available_kernels();

}  // namespace thiele
