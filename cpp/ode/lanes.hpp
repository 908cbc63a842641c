// The state of a sweep, one row a lane, which the steppers share.
#pragma once

#include "formula/machine.hpp"
#include "jobs.hpp"
#include "ode/rule.hpp"

namespace thiele::THIELE_TARGET {

// Errors below this share of a variable's size are not controlled.
inline constexpr double kNegligible = 2e-15;

struct Lanes {
  Lanes(const System& s, const Settings& chosen, Control& shared)
      : system(s),
        settings(chosen),
        control(shared),
        machine(s.tape, s.nodes + 1),
        y(s.variables()),
        size(s.variables()),
        passed(int(s.samples.size() + s.settlements.size() + s.jumps.size())),
        nothing_(1) {
    nothing_[0] = 0.0;
  }

  const System& system;
  Settings settings;
  Control& control;
  Machine machine;

  Packs y, size;
  Packs passed;  // how many points of each grid: samples, then settlements, then jumps
  // The position is kept from the start of the piece, so that a step can be far shorter than the
  // rounding of the clock.
  Pack offset, length;
  Pack lost;  // to rounding, in fast cycles
  Mask live;
  Mask fresh;  // at the start of a piece
  Mask last;   // in the last piece
  Failure failures[kLanes];
  Mask failed;
  std::uint64_t steps[4] = {};

  THIELE_INLINE Pack now() const { return machine.piece_start() + offset; }
  THIELE_INLINE Pack remaining() const { return length - offset; }
  THIELE_INLINE const Pack& value_or_zero(int reg) const {
    return reg == kNone ? nothing_[0] : machine[reg];
  }
  THIELE_INLINE Series loss(int variable) const {
    const int reg = system.decay[variable];
    return reg == kNone ? Series{nothing_ + 0, 0} : machine.series(reg);
  }
  Pack& sample_passed(std::size_t k) const { return passed[int(k)]; }
  Pack& drain_passed(std::size_t k) const { return passed[int(system.samples.size() + k)]; }
  Pack& jump_passed(std::size_t k) const {
    return passed[int(system.samples.size() + system.settlements.size() + k)];
  }

  THIELE_INLINE void advance(const Mask& moved, const Pack& h, const Mask& to_the_end) {
    offset = select(moved, select(to_the_end, length, offset + h), offset);
    fresh = fresh | (moved & to_the_end);
  }

  THIELE_INLINE void count(Stepper stepper, const Mask& which) {
    steps[int(stepper)] += std::uint64_t(std::popcount(bits(which)));
  }

  THIELE_INLINE void fail(const Mask& which, Cause cause, int item = 0) {
    if (any(which)) [[unlikely]] {
      note(which, cause, item);
    }
  }

  // The sum of the terms' coefficients, which must be constant within the piece.
  THIELE_INLINE Pack strength(const std::vector<Term>& terms) const {
    if (terms.size() == 1) return machine[terms[0].coefficient];
    Pack sum = 0.0;
    for (const Term& term : terms) sum = sum + machine[term.coefficient];
    return sum;
  }

  // Where `check` is finite and no rate is negative, if they are constant within the piece.
  THIELE_INLINE Mask valid(const Pack& check) const {
    Mask good = finite(check);
    for (int reg : system.rates) good = good & (machine[reg] >= 0.0);
    return good;
  }

  // Where nothing worth following is left at the last `node`. The system must have a `cutoff`.
  THIELE_INLINE Mask below_cutoff(int node = 0) const {
    Pack mass = 0.0;
    for (int k : system.watched) mass = mass + abs(y[k]);
    return mass <= machine.series(system.cutoff)[node];
  }

  // The largest rate at which any variable changes, at one node.
  Pack speed(int node) const {
    Pack fastest = 0.0;
    for (int reg : system.decay) {
      if (reg != kNone) fastest = max(abs(machine.series(reg)[node]), fastest);
    }
    for (const Block& block : system.blocks) {
      for (const Term& term : block.cycle) {
        fastest = max(abs(machine.series(term.coefficient)[node]), fastest);
      }
    }
    return fastest;
  }

  // The largest rate of loss of a variable that also receives, at one node.
  THIELE_INLINE Pack drag(int node) const {
    Pack most = 0.0;
    for (int k = 0; k < system.dynamic; ++k) {
      if (!system.inflows[k].empty()) most = max(abs(loss(k)[node]), most);
    }
    return most;
  }

  // Where two variables in a cycle are both fast, their slow net loss is the small difference of
  // large numbers. No step size cures that, so it is counted against the tolerance.
  void count_rounding(const Mask& moved, const Pack& h, int node) {
    if (system.forgiving) return;
    Pack worst = 0.0;
    for (const Block& block : system.blocks) {
      Pack first = 0.0, second = 0.0, own = 0.0;
      for (std::size_t k = 0; k < block.cycle.size(); ++k) {
        own = max(abs(machine.series(block.cycle[k].coefficient)[node]), own);
        if (k + 1 < block.cycle.size() && block.cycle[k + 1].source == block.cycle[k].source) {
          continue;
        }
        second = max(min(first, own), second);
        first = max(first, own);
        own = 0.0;
      }
      worst = max(second, worst);
    }
    // Little is left to lose late in a very long step.
    lost = select(moved, fma(worst * min(h, 60.0), 1.1e-16, lost), lost);
    fail(moved & (lost > settings.rtol), Cause::rounding);
  }

 private:
  [[gnu::noinline]] void note(Mask which, Cause cause, int item) {
    const Pack at = now();
    for_lanes(which - failed, [&](int lane) { failures[lane] = {0, cause, item, at[lane], 0, 0}; });
    failed = failed | which;
    live = live - which;
  }

  Packs nothing_;
};

}  // namespace thiele::THIELE_TARGET
