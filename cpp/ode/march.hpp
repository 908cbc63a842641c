// Takes all lanes through the periods of a tally together, from date to date and tick to tick.
//
// The coefficients are constant in between, and a variable that is read is fed only by variables
// that are not fed themselves. With x = -decay h, the mean of y_i over a span h is then
//
//   phi(x_i) y_i + h sum_j c_ij phi[x_i, x_j] y_j,
//
// where the brackets are a divided difference. Spans are so short that a series gives both to the
// rounding, and every variable then moves by its coefficients times those means.
//
// Period 0 ends at the start. Each period's totals get the observed variables at its end, and the
// sums then start again from 0. The terms of jumps and repeats are applied one by one.
#pragma once

#include <vector>

#include "ode/ledger.hpp"
#include "ode/ticks.hpp"

namespace thiele::THIELE_TARGET {

class March {
 public:
  explicit March(Lanes& lanes)
      : lanes_(lanes), system_(lanes.system), ticks_(lanes), areas_(system_.dynamic) {
    ticks_.want(true);
    const auto link = [&](const Term& term, const Pack* sources) {
      return Link{&lanes.y[term.target], sources + term.source, &lanes.machine[term.coefficient]};
    };
    for (int k = 0; k < system_.dynamic; ++k) {
      if (!system_.moves_others(k)) continue;
      Mover& mover = movers_.emplace_back(Mover{&lanes.y[k], &areas_[k], &lanes.loss(k)[0], {}});
      for (const Term& term : system_.inflows[k]) {
        mover.feeds.push_back({link(term, lanes.y + 0), &lanes.loss(term.source)[0]});
      }
    }
    // Those that are fed go first, since they read the others as they were.
    std::stable_partition(movers_.begin(), movers_.end(),
                          [](const Mover& each) { return !each.feeds.empty(); });
    for (const Term& flow : system_.flows) flows_.push_back(link(flow, areas_ + 0));
    for (const auto* group : {&system_.repeats, &system_.jumps}) {
      for (const Jump& jump : *group) {
        Event event{0.0, 0.0, jump.grid, group == &system_.jumps, {}};
        for (const Term& term : jump.terms) event.links.push_back(link(term, lanes.y + 0));
        events_[jump.phase != Phase::before_observing].push_back(event);
      }
    }
  }

  void run(const Pack& end, const Ledger& ledger, const Pack& weights) {
    const Pack start = now_ = lanes_.machine.piece_start();
    for (auto& events : events_) {
      for (Event& event : events) event.passed = 0.0, find_next(event);
    }
    begin_piece();
    check_ = 0.0;
    Mask open = lanes_.live;
    happen(events_[0], open);
    for (std::size_t period = 0; any(open); ++period) {
      const Pack period_end = start + double(period) * lanes_.settings.period;
      const Pack target = min(period_end, end), near = target - kSamePoint;
      for (Mask moving; any(moving = open & lanes_.live & (now_ < near));) {
        step(moving, target, near);
        happen(events_[0], moving);
        happen(events_[1], moving & (now_ < period_end - kSamePoint));
      }
      observe(open, ledger, period, weights);
      open = open & lanes_.live & (now_ >= period_end - kSamePoint);
      happen(events_[1], open);
    }
    lanes_.fail(lanes_.live - finite(check_), Cause::invalid);
  }

 private:
  static constexpr int kTerms = 7;
  static constexpr double kReach = 0.04;  // the largest |x| for those
  static constexpr double kFastest = 25;  // a row with a higher rate is left to another stepper

  struct Link {
    Pack* target;
    const Pack *source, *coefficient;
  };
  struct Feed {
    Link link;
    const Pack* loss;  // of its source
  };
  // A variable that decays or is read, so that its integral over each span is needed.
  struct Mover {
    Pack *y, *area;
    const Pack* loss;
    std::vector<Feed> feeds;
  };
  struct Event {
    Pack next, passed;
    Grid grid;
    bool instant;  // its coefficients hold only on the date
    std::vector<Link> links;
  };

  THIELE_INLINE void find_next(Event& event) const {
    const Machine& machine = lanes_.machine;
    event.next =
        select(event.passed < machine[event.grid.count],
               fma(event.passed, event.grid.spacing, machine[event.grid.origin]), kInfinity);
  }

  // Lanes in the middle of a piece get the same values again.
  void begin_piece() {
    Machine& machine = lanes_.machine;
    machine.piece_start() = now_;
    break_ = machine.run_piece();
    if (!ticks_.wanted()) break_ = min(machine.next_tick(), break_);
    break_ = max(break_, now_ + 0.5 * kSamePoint);
    ticks_.begin(now_);
    take_rates();
  }

  THIELE_INLINE void take_rates() {
    Pack fastest = 0.0;
    for (const Mover& mover : movers_) fastest = max(abs(*mover.loss), fastest);
    fastest_ = fastest;
    valid_ = lanes_.valid(fastest) & (fastest < kFastest);
    change_ = ticks_.next_before(break_);
  }

  THIELE_INLINE void step(const Mask& moving, const Pack& target, const Pack& near) {
    if (++steps_ % 4096 == 0) lanes_.control.check();
    lanes_.fail(moving - valid_, Cause::invalid);
    Pack to = change_;
    for (const auto& events : events_) {
      for (const Event& event : events) to = min(event.next, to);
    }
    to = select(to < near, to, target);
    if (const Mask far = moving & ((to - now_) * fastest_ > kReach); any(far)) {
      // Equal parts leave no sliver, which could pass for the date at its end.
      to = select(far, now_ + (to - now_) / ceil((to - now_) * fastest_ * (1 / kReach)), to);
    }
    advance(moving, only(moving, to - now_));
    now_ = select(moving, to, now_);
    const Pack reach = now_ + kSamePoint;
    if (!any(moving & (change_ <= reach))) return;
    if (any(moving & (break_ <= reach))) return begin_piece();
    ticks_.tick(moving, now_);
    take_rates();
  }

  THIELE_INLINE void advance(const Mask& moving, const Pack& h) const {
    const Pack minus = -h;
    for (const Mover& mover : movers_) {
      // The partial sums of Horner's rule are the coefficients of the divided difference.
      const Pack x = *mover.loss * minus;
      Pack partial[kTerms];
      partial[kTerms - 1] = kInverseFactorials[kTerms - 1];
#pragma GCC unroll 6
      for (int k = kTerms - 2; k >= 0; --k) {
        partial[k] = fma(partial[k + 1], x, kInverseFactorials[k]);
      }
      Pack mean = partial[0] * *mover.y;
      for (const Feed& feed : mover.feeds) {
        const Pack other = *feed.loss * minus;
        Pack divided = kInverseFactorials[kTerms - 1];
#pragma GCC unroll 5
        for (int k = kTerms - 2; k >= 1; --k) divided = fma(divided, other, partial[k]);
        mean = fma(divided, *feed.link.coefficient * h * *feed.link.source, mean);
      }
      *mover.area = mean * h;
      *mover.y = select(moving, fma(x, mean, *mover.y), *mover.y);
    }
    apply(flows_, moving);
  }

  THIELE_INLINE static void apply(const std::vector<Link>& links, const Mask which) {
    for (const auto [target, source, coefficient] : links) {
      *target = select(which, fma(*coefficient, *source, *target), *target);
    }
  }

  THIELE_INLINE void happen(std::vector<Event>& events, const Mask& which) {
    const Pack reach = select(which, now_ + kSamePoint, -kInfinity);
    for (Event& event : events) {
      const Mask due = event.next <= reach;
      if (!any(due)) continue;
      if (event.instant) begin_piece(), lanes_.machine.run_jump();
      apply(event.links, due);
      event.passed = select(due, event.passed + 1.0, event.passed);
      find_next(event);
    }
  }

  THIELE_INLINE void observe(const Mask& open, const Ledger& ledger, std::size_t period,
                             const Pack& weights) {
    Pack check = check_;
    for (std::size_t k = 0; k < system_.observed.size(); ++k) {
      const int variable = system_.observed[k];
      const Pack value = only(open, lanes_.y[variable] * weights);
      ledger.add_plain(open, int(k), period, value);
      check = check + value;
      if (variable >= system_.dynamic) lanes_.y[variable] = 0.0;
    }
    check_ = check;
  }

  Lanes& lanes_;
  const System& system_;
  Ticks ticks_;
  Packs areas_;
  std::vector<Mover> movers_;
  std::vector<Link> flows_;
  std::vector<Event> events_[2];  // before observing, and after
  Pack now_, break_, change_;     // a change is a break or a tick
  Pack fastest_, check_;
  Mask valid_;
  unsigned steps_ = 0;
};

}  // namespace thiele::THIELE_TARGET
