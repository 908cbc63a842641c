// One decaying variable with constant coefficients, in closed form.
//
// With y' = r y, a flow gains y h phi(r h), and n points that are d apart gain the geometric sum
// y n phi(r n d) / phi(r d). Here phi(x) = (e^x - 1) / x, so zero and huge rates are no special
// case.
#pragma once

#include <algorithm>
#include <vector>

#include "ode/tally.hpp"

namespace thiele::THIELE_TARGET {

class Decay {
 public:
  // `tally` may be null.
  Decay(Lanes& lanes, Tally* tally)
      : lanes_(lanes),
        system_(lanes.system),
        tally_(tally),
        y_(lanes.y[system_.lone]),
        loss_(lanes.loss(system_.lone)[0]),
        paying_(system_.samples.size()) {
    for (const Term& flow : system_.flows) {
      if (flow.target >= system_.dynamic) flows_.push_back(flow);
    }
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Sample& sample = system_.samples[k];
      for (const Term& term : sample.terms) {
        calendar(sample.grid).payments.push_back({term, &paying_[k], sample.phase});
      }
    }
    for (const Drain& drain : system_.drains) calendar(drain.grid).drains.push_back(drain);
  }

  // At the start of a piece, which must end where a sample begins or ceases.
  void plan(Pack& stop) {
    for (std::size_t k = 0; k < paying_.size(); ++k) {
      paying_[k] = in_force(lanes_.machine, system_.samples[k].grid, stop);
    }
  }

  THIELE_INLINE void begin(const Pack& from) {
    for (Calendar& calendar : calendars_) calendar.periods.begin(from);
  }

  THIELE_INLINE Mask advance(const Mask& active, const Pack& from, const Pack& to) {
    const Pack h = to - from, own = -loss_, shared = -lanes_.value_or_zero(system_.discount);
    Pack after, check = 0.0;
    if (calendars_.empty() || !flows_.empty()) {
      const Growth whole = growth((own + shared) * h);
      const Pack area = y_ * h * whole.phi;
      for (const Term& flow : flows_) {
        check = check + add(active, flow.target, lanes_.machine[flow.coefficient] * area);
      }
      after = y_ * whole.exp;
    }
    for (Calendar& calendar : calendars_) {
      calendar.periods.advance(to, h);
      after = calendar.periods.spacing < 0.1
                  ? sum_dates<true>(calendar, active, from, own, shared, check)
                  : sum_dates<false>(calendar, active, from, own, shared, check);
    }
    if (tally_) tally_->decay(active, flows_, y_, own, from, to);
    y_ = select(active, after, y_);
    return lanes_.valid(check + after);
  }

 private:
  struct Payment {
    Term term;
    const Mask* paying;
    Phase phase;
  };

  // The samples and drains that share a spacing.
  struct Calendar {
    Periods periods;
    std::vector<Payment> payments;
    std::vector<Drain> drains;
  };

  // Over a part of a period: the share of the variable that is kept, the same for a drained one,
  // and what a unit inflow leaves in that.
  struct Part {
    Pack kept, waited, gathered;
  };

  Calendar& calendar(const Grid& grid) {
    for (Calendar& calendar : calendars_) {
      if (calendar.periods.spacing == grid.spacing) return calendar;
    }
    return calendars_.emplace_back(Calendar{Periods(grid.spacing), {}, {}});
  }

  THIELE_INLINE Pack add(const Mask& which, int target, const Pack& gain) {
    const Pack gained = only(which, gain);
    lanes_.y[target] = lanes_.y[target] + gained;
    return gained;
  }

  template <bool kShort>
  THIELE_INLINE Part part(const Pack& own, const Pack& shared, const Pack& span) const {
    const Growth leaving = growth<kShort>(own * span);
    const Pack waited = system_.discount == kNone ? 1.0 : growth<kShort>(shared * span).exp;
    return {leaving.exp * waited, waited, span * leaving.phi * waited};
  }

  // Returns the variable at the end of the span.
  template <bool kShort>
  THIELE_INLINE Pack sum_dates(const Calendar& calendar, const Mask& active, const Pack& from,
                               const Pack& own, const Pack& shared, Pack& check) {
    const Periods& periods = calendar.periods;
    const Pack rate = own + shared, step = rate * periods.spacing;
    const Growth run = growth(step * periods.whole);
    const Mask ragged = periods.tail > 0.0;
    const bool leads = any(active & (periods.lead > 0.0)), trails = any(active & ragged);
    const auto over = [&](bool needed, const Pack& span) THIELE_INLINED -> Part {
      if (!needed) return {1.0, 1.0, 0.0};
      if (!calendar.drains.empty()) return part<kShort>(own, shared, span);
      return {growth<kShort>(rate * span).exp, 1.0, 0.0};
    };
    const Part lead = over(leads, periods.lead);
    // The variable at the first point, summed over the starts of the whole periods, and after them.
    const Pack first = y_ * lead.kept;
    const Pack starts = first * (periods.whole * run.phi * inverse_phi(step));
    const Pack last = first * run.exp, dated = starts + only(ragged, last);
    for (const Payment& payment : calendar.payments) {
      const Pack gain = lanes_.machine[payment.term.coefficient] * dated;
      check =
          check + add(active & *payment.paying & (periods.count > 0.0), payment.term.target, gain);
    }
    if (tally_) tally(calendar, active, from, own, lead);
    const Part tail = over(trails, periods.tail);
    if (calendar.drains.empty()) return last * tail.kept;
    const Pack in_whole = starts * part<kShort>(own, shared, periods.spacing).gathered;
    for (const Drain& drain : calendar.drains) {
      const Pack inflow = lanes_.strength(system_.inflows[drain.source]);
      Pack& held = lanes_.y[drain.source];
      const Pack in_lead = fma(inflow, y_ * lead.gathered, held * lead.waited);
      add(active & periods.reached, drain.target, fma(inflow, in_whole, in_lead));
      held = select(active, select(periods.reached, inflow * last * tail.gathered, in_lead), held);
      check = check + in_lead;
    }
    return last * tail.kept;
  }

  // A system that is tallied has no discount.
  [[gnu::noinline]] void tally(const Calendar& calendar, const Mask& active, const Pack& from,
                               const Pack& own, const Part& lead) const {
    const Periods& periods = calendar.periods;
    const Growth period = growth(own * periods.spacing);
    const Tally::Dates dates = tally_->dates(from, periods.lead, periods.spacing);
    const Pack first = y_ * lead.kept;
    for (const auto& [term, paying, phase] : calendar.payments) {
      tally_->add_run(active & *paying, term.target, dates, phase, periods.count,
                      lanes_.machine[term.coefficient] * first, period.exp);
    }
    for (const Drain& drain : calendar.drains) {
      const Pack inflow = lanes_.strength(system_.inflows[drain.source]);
      const Pack in_lead = fma(inflow, y_ * lead.gathered, lanes_.y[drain.source]);
      tally_->add_run(active & periods.reached, drain.target, dates, Phase::before_observing,
                      periods.whole, inflow * first * periods.spacing * period.phi, period.exp,
                      &in_lead);
    }
  }

  Lanes& lanes_;
  const System& system_;
  Tally* tally_;
  Pack& y_;
  const Pack& loss_;
  std::vector<Term> flows_;  // into sums
  std::vector<Mask> paying_;
  std::vector<Calendar> calendars_;
};

}  // namespace thiele::THIELE_TARGET
