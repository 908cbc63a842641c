// Takes a pack of rows from their start to their end: piece by piece, with the jumps between.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>

#include "ode/decay.hpp"
#include "ode/exponential.hpp"
#include "ode/kinks.hpp"
#include "ode/march.hpp"
#include "ode/path.hpp"
#include "ode/recurrence.hpp"
#include "ode/ticks.hpp"
#include "volterra/history.hpp"

namespace thiele::THIELE_TARGET {

class Sweep {
 public:
  // With `every_step`, the observer is shown each step, which makes them all collocation steps.
  // With `periods`, there is a tally of so many.
  Sweep(const System& system, const Settings& settings, Control& control, bool every_step = false,
        std::size_t periods = 0)
      : lanes(system, settings, control),
        system_(system),
        every_step_(every_step || !system.recorded.empty() || !system.kinks.empty()),
        ticks_(lanes),
        gains_(most_terms(system)) {
    if (periods) tally.emplace(lanes, periods);
    const bool constant =
        system.constant && !every_step_ && settings.stepper <= Stepper::exponential;
    require(constant || !system.recurs, "a recurrence has only its own stepper");
    require(!system.marches || (constant && tally), "a march is only for a tally");
    if (system.marches) {
      march_.emplace(lanes);
    } else if (system.recurs) {
      recurrence_.emplace(lanes);
    } else if (constant && system.sole_source != kNone) {
      decay_.emplace(lanes, tally ? &*tally : nullptr);
    } else {
      if (constant && !tally) exponential_.emplace(lanes);
      collocation_.emplace(lanes, every_step_);
    }
    if (!system.kinks.empty()) kinks_.emplace(lanes);
    if (!system.recorded.empty()) path.emplace(lanes);
    if (system.history) lanes.machine.recording = &history_.emplace(lanes);
    if (system.auxiliary) {
      auxiliary_ = std::make_unique<Sweep>(*system.auxiliary, settings, control);
      if (auxiliary_->path) lanes.machine.recording = &*auxiliary_->path;
    }
  }

  Lanes lanes;
  std::optional<Path> path;
  std::optional<Tally> tally;

  Pack& column(int k) const { return lanes.machine.column(k); }
  void set_row(const Rows& rows, std::size_t row) const {
    for (int k = 0; k < system_.tape.columns; ++k) column(k) = rows.columns[k][row];
  }

  // Sets up the first `count` lanes from their columns.
  void begin(int count) {
    Machine& machine = lanes.machine;
    machine.run_row();
    lanes.live = lanes.fresh = started_ = numbers_ < double(count);
    lanes.failed = {};
    lanes.offset = lanes.length = lanes.lost = 0.0;
    machine.piece_start() = stop_ = machine[system_.start];
    end_ = machine[system_.end];
    check(system_.preconditions, Cause::precondition);
    lanes.fail(lanes.live - finite(end_ - stop_), Cause::invalid);
    for (int k = 0; k < system_.variables(); ++k) {
      lanes.y[k] = machine[system_.initial[k]];
      const Pack& size = machine[system_.size[k]];
      lanes.size[k] = select(finite(size), abs(size), 0.0);
    }
    const std::size_t grids =
        system_.samples.size() + system_.settlements.size() + system_.jumps.size();
    for (std::size_t k = 0; k < grids; ++k) lanes.passed[int(k)] = 0.0;
    if (collocation_) collocation_->begin();
    if (kinks_) kinks_->begin();
    if (path) path->clear();
    if (tally) tally->begin();
    inside_ = {};
    if (auxiliary_) run_auxiliary(count);
    if (history_) history_->solve();
  }

  // Ends each lane after the collocation step that takes the variable above its limit.
  void end_above(int variable, const Pack& limit) { limited_ = variable, limit_ = limit; }

  // `points` must increase. Those before a lane's start are skipped.
  void run(Observer* observer = nullptr, std::span<const double> points = {}) {
    observer_ = observer;
    points_ = observer ? points : std::span<const double>{};
    ticks_.want(!collocation_ && !observer && !lanes.machine.recording);
    find_first_points();
    if (march_) march_->run(end_, tally->ledger, tally->weights), lanes.live = {};
    for (Mask waiting; any(lanes.live | waiting);) {
      // The last edge costs as much for one lane as for all, so they cross it together.
      const Mask arrived = lanes.fresh & lanes.live & lanes.last & inside_;
      waiting = waiting | arrived;
      lanes.live = lanes.live - arrived;
      if (!any(lanes.live)) lanes.fresh = lanes.live = std::exchange(waiting, {});
      if (any(lanes.fresh & lanes.live)) begin_pieces();
      if (!any(lanes.live)) continue;
      if (++steps_ % 64 == 0 || system_.dynamic > 32) lanes.control.check();
      step();
    }
    lanes.machine.run_final(lanes.y + 0);
    lanes.live = started_ - lanes.failed;
    check(system_.postconditions, Cause::postcondition);
    for (int reg : system_.results) {
      lanes.fail(lanes.live - finite(lanes.machine[reg]), Cause::overflow);
    }
  }

  // The first failure among the lanes, if there is one.
  std::optional<Failure> failure() const {
    if (!any(lanes.failed)) return std::nullopt;
    return lanes.failures[std::countr_zero(bits(lanes.failed))];
  }

 private:
  static int most_terms(const System& system) {
    std::size_t most = system.edges.size();
    for (const Jump& jump : system.jumps) most = std::max(most, jump.terms.size());
    return int(most);
  }

  void check(const std::vector<int>& conditions, Cause cause) {
    for (std::size_t k = 0; k < conditions.size(); ++k) {
      lanes.fail(lanes.live - (lanes.machine[conditions[k]] >= 0.0), cause, int(k));
    }
  }

  void run_auxiliary(int count) {
    for (int k = 0; k < system_.tape.columns; ++k) auxiliary_->column(k) = column(k);
    auxiliary_->begin(count);
    auxiliary_->lanes.live = auxiliary_->lanes.live & lanes.live;
    auxiliary_->run();
    const Mask failed = auxiliary_->lanes.failed - lanes.failed;
    lanes.fail(failed, Cause::invalid);
    for_lanes(failed, [&](int lane) {
      lanes.failures[lane] = auxiliary_->lanes.failures[lane];
      lanes.failures[lane].at *= -1;
    });
    if (auxiliary_->path) auxiliary_->path->rewind();
  }

  void find_first_points() {
    point_ = 0.0;
    if (points_.empty()) return;
    shift_ = lanes.value_or_zero(system_.offset);
    for_lanes(lanes.live, [&](int lane) {
      const double from = stop_[lane] - shift_[lane] - kSamePoint;
      point_[lane] = double(std::ranges::lower_bound(points_, from) - points_.begin());
    });
  }

  // NaN once the points are used up.
  Pack next_observation() const { return gather(points_.data(), points_.size(), point_) + shift_; }

  void begin_pieces() {
    Machine& machine = lanes.machine;
    const Mask fresh = lanes.fresh & lanes.live;
    lanes.fresh = {};
    if (!system_.edges.empty()) cross_edge((fresh & inside_) - seamless_, stop_, 1);
    const Pack start = machine.piece_start() = select(fresh, stop_, machine.piece_start());
    lanes.offset = select(fresh, 0.0, lanes.offset);
    const Mask ending = fresh - (start < end_ - kSamePoint);
    if (system_.jumps.empty() && !observer_ && !any(lanes.live - ending)) {
      lanes.live = {};
      return;
    }
    const Pack reading = machine.recording ? machine.recording->seek(fresh, start) : end_;
    if (kinks_) kinks_->begin_piece(fresh);
    // Lanes in the middle of a piece get the same values again.
    Pack stop = min(machine.run_piece(), end_);
    if (observer_) observer_->begin_piece(fresh);
    jump(fresh, Phase::before_observing, stop);
    if (!points_.empty()) {
      for (Mask due; any(due = fresh & (next_observation() <= start + kSamePoint));) {
        observer_->observe(due, point_, false);
        point_ = select(due, point_ + 1.0, point_);
      }
      stop = min(next_observation(), stop);
    }
    jump(fresh, Phase::after_observing, stop);
    if (any(ending)) close(ending);
    if (decay_) decay_->plan(stop);
    if (recurrence_) recurrence_->plan(stop);
    if (!ticks_.wanted()) stop = min(machine.next_tick(), stop);
    if (!system_.edges.empty()) {
      cross_edge((fresh & lanes.live) - inside_, start, -1);
      seamless_ = (seamless_ - fresh) | (fresh & (reading < stop - kSamePoint));
    }
    stop = min(reading, stop);
    // The lower bound keeps the clock moving even if a formula's breaks crowd together.
    stop = select(stop < end_ - kSamePoint, max(stop, start + 0.5 * kSamePoint), end_);
    stop_ = select(fresh, stop, stop_);
    lanes.last = equal(stop_, end_);
    lanes.length = select(fresh, stop - start, lanes.length);
    // Breaks that crowd together for long would never let the sweep end.
    pieces_ = select(fresh, select(start > machine[system_.start], pieces_ + 1.0, 0.0), pieces_);
    lanes.fail(fresh & lanes.live & (pieces_ > 4e6), Cause::tolerance);
  }

  THIELE_INLINE void jump(const Mask& fresh, Phase phase, Pack& stop) {
    for (std::size_t k = 0; k < system_.jumps.size(); ++k) {
      const Jump& jump = system_.jumps[k];
      if (jump.phase != phase) continue;
      Pack& passed = lanes.jump_passed(k);
      const Pack& count = lanes.machine[jump.grid.count];
      const Pack reach = lanes.machine.piece_start() + kSamePoint;
      const Mask due = fresh & (passed < count) & (next_point(lanes, jump.grid, passed) <= reach);
      if (any(due)) {
        apply(jump, due);
        passed = select(due, passed + 1.0, passed);
      }
      stop = select(passed < count, min(next_point(lanes, jump.grid, passed), stop), stop);
    }
  }

  void apply(const Jump& jump, const Mask due) {
    // An empty source gives nothing, even where the coefficient is undefined.
    const auto gives = [&](const Term& term) {
      return any(due - equal(lanes.y[term.source], 0.0));
    };
    if (std::ranges::none_of(jump.terms, gives)) return;
    system_.jumps_read ? lanes.machine.run_jump(lanes.y + 0) : lanes.machine.run_jump();
    add(jump.terms, due);
    for (std::size_t k = 0; tally && k < jump.terms.size(); ++k) {
      tally->add_jump(due & lanes.live, jump.terms[k].target, jump.phase, gains_[int(k)]);
    }
  }

  void cross_edge(const Mask which, const Pack& clock, double side) {
    if (!any(which)) return;
    lanes.machine.run_edge(clock, side);
    add(system_.edges, which);
    // A sample on the edge reads the piece after it, so both sides go with the period that ends.
    for (std::size_t k = 0; tally && k < system_.edges.size(); ++k) {
      tally->add_jump(which & lanes.live, system_.edges[k].target, Phase::before_observing,
                      gains_[int(k)]);
    }
    inside_ = side < 0 ? inside_ | which : inside_ - which;
  }

  void add(const std::vector<Term>& terms, const Mask& due) {
    Pack* gain = gains_ + 0;
    for (const Term& term : terms) {
      const Pack& source = lanes.y[term.source];
      *gain++ = only(due - equal(source, 0.0), lanes.machine[term.coefficient] * source);
    }
    gain = gains_ + 0;
    for (const Term& term : terms) {
      lanes.y[term.target] = lanes.y[term.target] + *gain;
      lanes.fail((due & lanes.live) - finite(*gain++), Cause::invalid);
    }
  }

  void close(const Mask ending) {
    for (const Jump& jump : system_.jumps) {
      if (jump.phase == Phase::closing) apply(jump, ending);
    }
    for (Mask due; any(due = ending & (point_ < double(points_.size())));) {
      observer_->observe(due, point_, true);
      point_ = select(due, point_ + 1.0, point_);
    }
    lanes.live = lanes.live - ending;
  }

  void step() {
    if (decay_) return finish(ticks_.run(*decay_, lanes.live, stop_));
    if (recurrence_) return finish(ticks_.run(*recurrence_, lanes.live, stop_));
    Mask left = lanes.live;
    if (exponential_) {
      left = exponential_->step(lanes.live);
      if (system_.cutoff != kNone) finish((lanes.live - left) & lanes.below_cutoff());
    }
    while (any(left)) {
      const Mask trying = collocation_->choose_rule(left);
      Mask good = collocation_->attempt(trying);
      if (kinks_ && any(good)) good = good - stop_at_kinks(good);
      if (every_step_ && any(good)) {
        if (path) path->step(good, *collocation_, point_);
        if (observer_) observer_->step(good, *collocation_, point_);
      }
      if (tally && any(good)) tally->step(good, *collocation_);
      collocation_->accept(good);
      if (system_.cutoff != kNone) finish(good & lanes.below_cutoff(collocation_->stages().s()));
      if (limited_ != kNone) finish(good & (lanes.y[limited_] > limit_));
      left = left - trying;
    }
  }

  // Cuts the piece short where the step has crossed a kink, and returns those lanes.
  Mask stop_at_kinks(const Mask& good) {
    Pack reach;
    const Mask crossed = kinks_->crossed(good, *collocation_, reach);
    lanes.length = select(crossed, lanes.offset + reach, lanes.length);
    stop_ = select(crossed, lanes.machine.piece_start() + lanes.length, stop_);
    lanes.last = lanes.last - crossed;
    lanes.fresh = lanes.fresh | (crossed & equal(reach, 0.0));
    return crossed;
  }

  // Ends the lanes' sweeps where they are.
  THIELE_INLINE void finish(const Mask& which) {
    if (!any(which)) return;
    stop_ = select(which, lanes.now(), stop_);
    end_ = select(which, stop_, end_);
    lanes.fresh = lanes.fresh | which;
  }

  const System& system_;
  bool every_step_;
  Ticks ticks_;
  std::optional<Decay> decay_;
  std::optional<March> march_;
  std::optional<Recurrence> recurrence_;
  std::optional<Exponential> exponential_;
  std::optional<Collocation> collocation_;
  std::optional<Kinks> kinks_;
  std::unique_ptr<Sweep> auxiliary_;
  std::optional<History> history_;
  Packs gains_;
  Observer* observer_ = nullptr;
  std::span<const double> points_;
  Pack numbers_ = lane_numbers(), pieces_ = 0.0, stop_, end_, point_, shift_;
  Mask inside_;    // a piece, whose first edge has been crossed
  Mask seamless_;  // the piece ends only because a step of the auxiliary system does
  Mask started_;
  unsigned steps_ = 0;
  int limited_ = kNone;
  Pack limit_ = 0.0;
};

}  // namespace thiele::THIELE_TARGET
