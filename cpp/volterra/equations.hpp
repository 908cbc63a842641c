// A linear system with memory, solved forwards to feed a sweep.
//
// Ordinary variables follow y' = A(t) y + B(t) m. Each memory is an integral over the past,
//
//   m(t) = ∫ e(u) exp(-∫_u^t a) k(u, t - u) du,
//
// of a rate of entry e, which is in turn a combination of the y and the m. The kernel k is a
// coefficient times exp(-∫ b), the part of survival that depends on the time since entry.
//
// For collocation on such equations, see Brunner, "Collocation Methods for Volterra Integral and
// Related Functional Differential Equations".
#pragma once

#include <memory>
#include <vector>

#include "ode/system.hpp"

namespace thiele {

// A rate of loss above the first empties its variable at once, which is taken to last the second.
inline constexpr double kCertain = 1e12, kInstant = 1e-8;

// What the memories of one kind of stay share.
struct Stay {
  // Its clock is the time since entry. Its one dynamic variable decays at b, and the coefficient of
  // the flow into each sum is that of a kernel.
  std::shared_ptr<const System> kernels;
  // Their breaks are where the kernels jump with the time of entry, and with the time itself.
  // Either may be null. With `regimes`, the last kernel is the survival alone.
  std::shared_ptr<const System> onsets, regimes;
  bool by_entry;  // the kernels also change with the time of entry between those breaks

  // Filled by `prepare`.
  std::vector<int> entries = {};  // the sums whose inflows are its rates of entry
  struct Use {
    int variable, entry, kernel;  // `entry` is a position in `entries`
  };
  std::vector<Use> memories = {};

  int count() const { return kernels->variables() - 1; }
};

struct Memory {
  int variable, source, stay, kernel;
};

struct Volterra {
  // The dynamic variables are the y and then the m, whose decay is a. Of each sum only the rate of
  // its inflow is used. The `recorded` ones are for the sweep, which reads those that are also
  // `observed` at points, and the others in integrals.
  std::shared_ptr<const System> system;
  std::vector<Stay> stays;
  int entry_column, regime_column;  // of the kernels: the time of entry, and a time in the regime

  // Filled by `prepare`.
  int ordinary = 0;
  std::vector<int> entry_of = {};  // for each memory among the dynamic variables
  // The y and e that feed each other, and so are solved together, with sources before targets.
  std::vector<std::vector<int>> blocks = {};

  void prepare(const std::vector<Memory>& memories, int columns);
};

}  // namespace thiele
