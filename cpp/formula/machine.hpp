// Runs a tape on all lanes at once.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "formula/tape.hpp"
#include "simd/math.hpp"

namespace thiele::THIELE_TARGET {

// A register's values at the nodes of a step. The stride is 0 if they are all the same.
struct Series {
  Pack* first;
  int stride;
  THIELE_INLINE Pack& operator[](int node) const { return first[node * stride]; }
};

// What an earlier sweep left for the `recorded` operation to read.
class Recording {
 public:
  // Moves the reader to its clock `now`, and returns where it must stop.
  virtual const Pack& seek(const Mask& which, const Pack& now) = 0;
  virtual void read(int variable, Series clock, Series out, int nodes) const = 0;

 protected:
  ~Recording() = default;
};

class Machine {
 public:
  Machine(const Tape& tape, int nodes)
      : tape_(tape), nodes_(nodes), registers_(tape.scalars + tape.series * nodes), row_(tape.row) {
    for (int k = 0; k < tape.scalars; ++k) registers_[k] = 0.0;
    for (std::size_t k = 0; k < tape.constants.size(); ++k) {
      registers_[1 + int(k)] = tape.constants[k];
    }
  }

  // A register that has one value for the whole step.
  THIELE_INLINE Pack& operator[](int reg) const { return registers_[reg]; }
  THIELE_INLINE Series series(int reg) const {
    if (!tape_.varies(reg)) return {registers_ + reg, 0};
    return {registers_ + (tape_.scalars + (reg - tape_.scalars) * nodes_), 1};
  }
  Pack& column(int k) const { return registers_[tape_.first_column() + k]; }
  Pack& piece_start() const { return registers_[0]; }
  Series clock() const { return series(tape_.scalars); }

  // Does the work on the columns that all rows share, which `run_row` then leaves out.
  template <class Test>
  void hoist(Test column_varies) {
    run<false>(tape_.row);
    std::vector<bool> varies(tape_.scalars);
    for (int k = 0; k < tape_.columns; ++k) varies[tape_.first_column() + k] = column_varies(k);
    for (const Instruction& in : tape_.row) {
      if ((varies[in.out] = reads(in, varies))) varying_.push_back(in);
    }
    row_ = varying_;
  }

  void run_row() { run<false>(row_); }
  void run_effort() { run<false>(std::span(tape_.row).first(tape_.for_effort)); }
  void run_step(int nodes) { run<true>(tape_.step, nodes); }
  // The coefficients of jumps, which most pieces never need.
  void run_jump() {
    if (!std::exchange(jump_ready_, true)) run<false>(tape_.jump);
  }
  // The same, if they read the variables, which each jump changes.
  void run_jump(const Pack* variables) {
    variables_ = variables;
    run<false>(tape_.jump);
  }
  void run_final(const Pack* variables) {
    variables_ = variables;
    run<false>(tape_.final);
  }
  // Returns the first point after the piece's start at which a formula jumps or kinks, apart from
  // the yearly counters, whose first is `next_tick`.
  const Pack& run_piece() {
    jump_ready_ = false;
    next_break_ = next_tick_ = kInfinity;
    just_after_ = piece_start() + kSamePoint;
    run<false>(tape_.piece);
    return next_break_;
  }
  const Pack& next_tick() const { return next_tick_; }
  THIELE_INLINE void set_counters(const Clock& clock, const Pack& reading) {
    for (const Counter& counter : clock.counters) {
      registers_[counter.out] = min(counter.most, max(counter.least, reading - counter.base));
    }
  }
  // The piece's registers, after the counters of the `ticked` clocks were set.
  void run_tick(unsigned ticked) {
    for (const Ticking& each : tape_.ticking) {
      if (each.clocks & ticked) execute<false>(each.instruction, 1);
    }
  }
  // The coefficients at the start of the piece, with a `side` of -1, or at its end with 1.
  void run_edge(const Pack& clock, double side) {
    edge_ = clock, side_ = side;
    run<false>(tape_.edge);
  }

  Recording* recording = nullptr;
  const Pack* regimes = nullptr;

 private:
  template <bool kStep>
  THIELE_INLINE Series operand(int reg) const {
    return kStep ? series(reg) : Series{registers_ + reg, 0};
  }

  template <bool kStep>
  void run(std::span<const Instruction> section, int count = 1) {
    for (const Instruction& in : section) execute<kStep>(in, kStep ? count : 1);
  }

  template <bool kStep>
  THIELE_INLINE void execute(const Instruction& in, const int nodes) {
    const Series a = operand<kStep>(in.a), b = operand<kStep>(in.b), c = operand<kStep>(in.c);
    Pack* const out = operand<kStep>(in.out).first;
#define THIELE_CASE(name, expression)                    \
  case Op::name:                                         \
    for (int i = 0; i < nodes; ++i) out[i] = expression; \
    break;
    switch (in.op) {
      THIELE_CASE(add, a[i] + b[i])
      THIELE_CASE(sub, a[i] - b[i])
      THIELE_CASE(mul, a[i] * b[i])
      THIELE_CASE(div, a[i] / b[i])
      THIELE_CASE(exp, exp(a[i]))
      THIELE_CASE(log, log(a[i]))
      THIELE_CASE(pow, pow(a[i], b[i]))
      THIELE_CASE(min, select(equal(a[i], a[i]), min(a[i], b[i]), kNan))
      THIELE_CASE(max, select(equal(a[i], a[i]), max(a[i], b[i]), kNan))
      THIELE_CASE(floor, floor(a[i]))
      THIELE_CASE(select, select(a[i] > 0.0, b[i], select(a[i] <= 0.0, c[i], kNan)))
      THIELE_CASE(lookup, lookup(array(in), a[i]))
      THIELE_CASE(rank, rank(array(in), a[i]))
      THIELE_CASE(floor_line, floor_line(a[i], b[i], c[i]))
      THIELE_CASE(rank_line, rank_line(array(in), a[i], b[i], c[i]))
      THIELE_CASE(floor_clock, floor_clock(a[i]))
      THIELE_CASE(rank_clock, rank_clock(array(in), a[i]))
      THIELE_CASE(edge, edge_)
      THIELE_CASE(side, side_)
      THIELE_CASE(regime, regimes[in.item])
      THIELE_CASE(current, variables_[in.item])
      THIELE_CASE(final, variables_[in.item])
      case Op::fma:
        line(a, b, c, out, nodes, [](const Pack& x) THIELE_INLINED { return x; });
        break;
      case Op::exp_line:
        line(b, a, c, out, nodes, [](const Pack& x) THIELE_INLINED { return exp(x); });
        break;
      case Op::recorded:
        recording->read(in.item, a, {out, 1}, nodes);
        break;
    }
#undef THIELE_CASE
  }

  // f(a b + c), in which b and c are most often the same at every node.
  template <class Function>
  THIELE_INLINE static void line(Series a, Series b, Series c, Pack* out, int nodes, Function f) {
    if (nodes > 1 && !b.stride && !c.stride) {
      const Pack slope = *b.first, level = *c.first;
      for (int i = 0; i < nodes; ++i) out[i] = f(fma(a[i], slope, level));
    } else {
      for (int i = 0; i < nodes; ++i) out[i] = f(fma(a[i], b[i], c[i]));
    }
  }

  const Array& array(const Instruction& in) const { return tape_.arrays[std::size_t(in.item)]; }

  THIELE_INLINE static Pack lookup(const Array& array, const Pack& index) {
    // Lanes often read the same cell, as with a curve or a table by policy year.
    if (const double first = index[0]; kWidth < 8 && all(equal(index, first))) {
      return first >= 0 && first < double(array.size) ? array.values[std::size_t(first)] : kNan;
    }
    if (array.size > Array::kShort) return gather(array.values.data(), array.size, index);
    Pack found;
    THIELE_EACH found.v[u] = gather_short(array.values.data(), array.size, index.v[u]);
    return found;
  }

  THIELE_INLINE static Pack rank(const Array& edges, const Pack& x) {
    const double size = double(edges.size);
    if (edges.unit_steps) return max(0.0, min(size, floor(x) - (edges.values[0] - 1.0)));
    return search(edges, x);
  }

  static Pack search(const Array& edges, const Pack& x) {
    Pack count = 0.0;
    if (edges.size <= 16) {
      for (std::size_t k = 0; k < edges.size; ++k) {
        count = select(x >= edges.values[k], count + 1.0, count);
      }
    } else {
      for (std::size_t step = std::bit_floor(edges.size); step; step /= 2) {
        const Pack trial = count + double(step);
        count = select(lookup(edges, trial - 1.0) <= x, trial, count);
      }
    }
    return select(equal(x, x), count, kNan);
  }

  // Ends the piece where the line a + b * clock reaches `edge`, if that is still to come.
  THIELE_INLINE void break_at(const Pack& edge, const Pack& a, const Pack& inverse_b,
                              const Mask& exists) {
    const Pack when = (edge - a) * inverse_b;
    next_break_ = select(exists & (when > piece_start()), min(when, next_break_), next_break_);
  }

  THIELE_INLINE Pack floor_line(const Pack& a, const Pack& b, const Pack& inverse_b) {
    const Pack value = floor(fma(b, just_after_, a));
    break_at(select(b > 0.0, value + 1.0, value), a, inverse_b, every_lane());
    return value;
  }

  THIELE_INLINE Pack rank_line(const Array& edges, const Pack& a, const Pack& b,
                               const Pack& inverse_b) {
    const Pack value = rank(edges, fma(b, just_after_, a));
    const Pack next = select(b > 0.0, value, value - 1.0);
    const Mask exists = (next >= 0.0) & (next < double(edges.size));
    break_at(edges.unit_steps ? next + edges.values[0] : lookup(edges, next), a, inverse_b, exists);
    return value;
  }

  THIELE_INLINE Pack floor_clock(const Pack& a) {
    const Pack value = floor(a + just_after_);
    next_tick_ = min((value + 1.0) - a, next_tick_);
    return value;
  }

  THIELE_INLINE Pack rank_clock(const Array& edges, const Pack& a) {
    const double first = edges.values[0], size = double(edges.size);
    const Pack value = max(0.0, floor(a + just_after_) - (first - 1.0));
    next_tick_ = select(value < size, min((value + first) - a, next_tick_), next_tick_);
    return min(size, value);
  }

  const Tape& tape_;
  int nodes_;
  Packs registers_;
  std::span<const Instruction> row_;
  std::vector<Instruction> varying_;
  bool jump_ready_ = false;
  const Pack* variables_ = nullptr;
  Pack next_break_ = kInfinity, next_tick_ = kInfinity, just_after_ = 0.0, edge_ = 0.0;
  double side_ = 0;
};

}  // namespace thiele::THIELE_TARGET
