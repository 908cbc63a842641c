#include "formula/tape.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <stdexcept>
#include <utility>

namespace thiele {

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

Array::Array(std::vector<double> numbers) : size(numbers.size()), values(std::move(numbers)) {
  require(!values.empty() && values.size() < (1u << 30), "an array is empty or too long");
  unit_steps = values[0] == std::floor(values[0]);
  for (std::size_t k = 0; k < values.size(); ++k) {
    unit_steps = unit_steps && values[k] == values[0] + double(k);
  }
  if (size < kShort) values.resize(kShort, std::numeric_limits<double>::quiet_NaN());
}

void Tape::validate(int variables, int recorded, int kinks) const {
  require(columns >= 0 && scalars < (1 << 24) && scalars - columns >= first_column(),
          "the tape has too few or too many registers");
  require(series >= 1 && series < (1 << 20), "the tape has too few or too many registers");
  require(for_effort >= 0 && for_effort <= int(row.size()), "the row has too few instructions");
  for (const auto* section : {&row, &piece, &step, &final, &jump, &edge}) {
    const bool stepping = section == &step;
    for (const Instruction& in : *section) {
      const int limit = stepping ? registers() : scalars;
      for (int reg : {in.a, in.b, in.c, in.out}) {
        require(reg >= 0 && reg < limit, "an instruction names a register that it cannot use");
      }
      require(in.out >= (stepping ? scalars + 1 : first_column() + columns),
              "an instruction writes to an input");
      require(in.op >= Op::add && in.op <= Op::final, "unknown operation");
      int items = 1;
      if (in.op == Op::lookup || in.op == Op::rank || in.op == Op::rank_line ||
          in.op == Op::rank_clock) {
        items = int(arrays.size());
      } else if (in.op == Op::recorded) {
        items = section == &row ? 0 : recorded;
      } else if (in.op == Op::regime) {
        items = section == &row ? 0 : kinks;
      } else if (in.op == Op::current) {
        items = section == &jump ? variables : 0;
      } else if (in.op == Op::final) {
        items = section == &final ? variables : 0;
      }
      require(in.item >= 0 && in.item < items, "an instruction reads something that is not there");
    }
  }
}

void Tape::find_clocks() {
  constexpr double kNoLimit = std::numeric_limits<double>::infinity();
  std::vector<unsigned> follows(scalars);
  const auto count = [&](const Instruction& in, const Counter& counter) {
    auto clock = std::ranges::find(clocks, in.a, &Clock::origin);
    if (clock == clocks.end()) clock = clocks.insert(clock, {in.a, kNoLimit, -kNoLimit, {}});
    clock->first = std::min(clock->first, counter.base + counter.least + 1);
    clock->last = std::max(clock->last, counter.base + counter.most);
    clock->counters.push_back(counter);
    follows[in.out] = 1u << (clock - clocks.begin());
  };
  for (const Instruction& in : piece) {
    const unsigned read = follows[in.a] | follows[in.b] | follows[in.c];
    const bool breaks = in.op >= Op::floor_line && in.op <= Op::rank_clock;
    if (in.op == Op::recorded || (breaks && read) || clocks.size() == 32) {
      clocks.clear();
      return;
    }
    if (in.op == Op::floor_clock) {
      count(in, {in.out, 0.0, -kNoLimit, kNoLimit});
    } else if (in.op == Op::rank_clock) {
      const Array& edges = arrays[in.item];
      count(in, {in.out, edges.values[0] - 1.0, 0.0, double(edges.size)});
    } else if ((follows[in.out] = read)) {
      ticking.push_back({in, read});
    }
  }
}

}  // namespace thiele
