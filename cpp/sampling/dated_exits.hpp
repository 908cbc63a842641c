// The chances to leave one state on dates, as a cumulative hazard that can be inverted.
#pragma once

#include "sampling/timeline.hpp"

namespace thiele::THIELE_TARGET {

class DatedExits {
 public:
  struct Chance {
    int date;
    const Sojourn::Move* move;
    double through;  // the hazard up to and including this one
  };

  void load(const Timeline& line, const Sojourn& state) {
    chances_.clear();
    double through = 0;
    for (int date = 0; !state.moves.empty() && date <= line.last_date(); ++date) {
      for (const Sojourn::Move& move : state.moves) {
        const double q = line.jump(move.chance, date);
        if (q <= 0) continue;
        // No exponential variate reaches the cap.
        through += q < 1 - 1e-12 ? -std::log1p(-q) : 100.0;
        chances_.push_back({date, &move, through});
      }
    }
  }

  // Where so much `hazard` has been run up after the move with this `number` on the `date`.
  const Chance* invert(int date, int number, double hazard) const {
    const auto from = std::ranges::partition_point(chances_, [&](const Chance& c) {
      return c.date < date || (c.date == date && c.move->number <= number);
    });
    if (from != chances_.begin()) hazard += from[-1].through;
    const auto found = std::ranges::upper_bound(from, chances_.end(), hazard, {}, &Chance::through);
    return found == chances_.end() ? nullptr : &*found;
  }

 private:
  std::vector<Chance> chances_;
};

}  // namespace thiele::THIELE_TARGET
