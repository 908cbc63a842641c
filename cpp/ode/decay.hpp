// One decaying variable with constant coefficients, in closed form.
//
// With y' = r y, a flow gains y h phi(r h), and n points that are d apart gain the geometric sum
// y n phi(r n d) / phi(r d). Here phi(x) = (e^x - 1) / x, so zero and huge rates are no special
// case. The work is done one hardware vector at a time, which keeps it in registers.
//
// For phi, see Hochbruck and Ostermann, "Exponential Integrators".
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
        y_(lanes.y[system_.sole_source]),
        loss_(lanes.loss(system_.sole_source)[0]),
        discount_(lanes.value_or_zero(system_.discount)),
        paying_(system_.samples.size()) {
    for (const Term& flow : system_.flows) {
      if (flow.target >= system_.dynamic) flows_.push_back(flow);
    }
    for (std::size_t k = 0; k < system_.samples.size(); ++k) {
      const Sample& sample = system_.samples[k];
      for (const auto& [target, source, reg] : sample.terms) {
        calendar(sample.grid)
            .payments.push_back(
                {&lanes.machine[reg], &lanes.y[target], &paying_[k], target, sample.phase});
      }
    }
    for (const auto& [grid, target, source] : system_.settlements) {
      calendar(grid).claims.push_back({&lanes.y[source], &lanes.y[target], source, target, 0.0});
    }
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
    check_ = 0.0;
    if (calendars_.empty() || !flows_.empty()) add_flows(active, to - from);
    for (Calendar& calendar : calendars_) {
      calendar.periods.advance(from, to);
      for (Claims& claims : calendar.claims)
        claims.inflow = lanes_.strength(system_.inflows[claims.source]);
      if (tally_) tally(calendar, active, from);
      const double spacing = calendar.periods.spacing;
      const bool brief = spacing < 0.1;
      // The largest exponent, as a share of what its series can take.
      const Pack reach =
          (abs(loss_) + abs(discount_)) *
          max((to - from) * (1 / kLongSeries), spacing / (brief ? kShortSeries : kLongSeries));
      if (any(active - (reach < 0.99))) {
        brief ? sum_dates<true, true>(calendar, active) : sum_dates<false, true>(calendar, active);
      } else {
        brief ? sum_dates<true, false>(calendar, active)
              : sum_dates<false, false>(calendar, active);
      }
    }
    if (tally_) tally_->decay(active, flows_, y_, -loss_, from, to);
    y_ = select(active, after_, y_);
    return lanes_.valid(check_ + after_);
  }

 private:
  struct Payment {
    const Pack* amount;
    Pack* sum;
    const Mask* paying;
    int target;
    Phase phase;
  };
  struct Claims {
    Pack *held, *sum;
    int source, target;
    Pack inflow;
  };

  // The samples and settlements that share a spacing.
  struct Calendar {
    Periods periods;
    std::vector<Payment> payments;
    std::vector<Claims> claims;
  };

  // Over a part of a period: the share of the variable that is kept, the same for an accrual,
  // and what a unit inflow leaves in that.
  struct Part {
    Native kept, waited, gathered;
  };

  Calendar& calendar(const Grid& grid) {
    for (Calendar& calendar : calendars_) {
      if (calendar.periods.spacing == grid.spacing) return calendar;
    }
    return calendars_.emplace_back(Calendar{Periods(grid.spacing), {}, {}});
  }

  THIELE_INLINE void add_flows(const Mask& active, const Pack& h) {
    const Growth whole = growth(-(loss_ + discount_) * h);
    const Pack area = y_ * h * whole.phi;
    for (const Term& flow : flows_) {
      const Pack gain = only(active, lanes_.machine[flow.coefficient] * area);
      lanes_.y[flow.target] = lanes_.y[flow.target] + gain;
      check_ = check_ + gain;
    }
    after_ = y_ * whole.exp;
  }

  // `kBrief` periods take the short series. Unless `kChecked`, all exponents are within reach.
  template <bool kBrief, bool kChecked>
  [[gnu::noinline]] void sum_dates(const Calendar& calendar, const Mask& active) {
    const Periods& periods = calendar.periods;
    const std::span<const Payment> payments = calendar.payments;
    const std::span<const Claims> settlements = calendar.claims;
    const Native spacing = splat(periods.spacing), zero = {}, one = splat(1);
    const bool leads = any(active & (periods.lead > 0.0)),
               trails = any(active & (periods.tail > 0.0));
    for (int u = 0; u < kUnroll; ++u) {
      const Native own = -loss_.v[u], shared = -discount_.v[u], rate = own + shared, y = y_.v[u];
      const auto over = [&](Native span) THIELE_INLINED -> Part {
        if (settlements.empty()) return {grown<kBrief, kChecked>(rate * span).exp, one, zero};
        const auto leaving = grown<kBrief, kChecked>(own * span);
        const Native waited = grown<kBrief, kChecked>(shared * span).exp;
        return {leaving.exp * waited, waited, span * leaving.phi * waited};
      };
      const Native whole = periods.whole.v[u], step = rate * spacing;
      const auto run = grown<false, kChecked>(step * whole);
      const Part lead = leads ? over(periods.lead.v[u]) : Part{one, one, zero};
      const Part tail = trails ? over(periods.tail.v[u]) : Part{one, one, zero};
      // The variable at the first point, summed over the starts of the whole periods, and after
      // them.
      const Native first = y * lead.kept, last = first * run.exp;
      const Native starts = first * (whole * run.phi * inverse_phi < kChecked || !kBrief > (step));
      const Native dated = starts + only(less(zero, periods.tail.v[u]), last);
      const NativeMask live = active.m[u], due = NativeMask(live & less(zero, periods.count.v[u]));
      Native check = check_.v[u];
      for (const Payment& payment : payments) {
        const Native gain =
            only(NativeMask(due & payment.paying->m[u]), payment.amount->v[u] * dated);
        payment.sum->v[u] += gain;
        check += gain;
      }
      after_.v[u] = last * tail.kept;
      if (!settlements.empty()) {
        const Native in_whole = starts * over(spacing).gathered;
        const NativeMask reached = periods.reached.m[u];
        for (const Claims& claims : settlements) {
          const Native inflow = claims.inflow.v[u], held = claims.held->v[u];
          const Native in_lead = fma(inflow, y * lead.gathered, held * lead.waited);
          claims.sum->v[u] += only(NativeMask(live & reached), fma(inflow, in_whole, in_lead));
          store(live, select(reached, inflow * last * tail.gathered, in_lead), claims.held->v[u]);
          check += in_lead;
        }
      }
      check_.v[u] = check;
    }
  }

  // A system that is tallied has no discount.
  [[gnu::noinline]] void tally(const Calendar& calendar, const Mask& active,
                               const Pack& from) const {
    const Periods& periods = calendar.periods;
    const Growth lead = growth<true>(-loss_ * periods.lead);
    const Growth period = growth<true>(-loss_ * periods.spacing);
    const Tally::Dates dates = tally_->dates(from, periods.lead, periods.spacing);
    const Pack first = y_ * lead.exp;
    for (const Payment& payment : calendar.payments) {
      tally_->add_run(active & *payment.paying, payment.target, dates, payment.phase, periods.count,
                      *payment.amount * first, period.exp);
    }
    for (const Claims& claims : calendar.claims) {
      const Pack in_lead = fma(claims.inflow, y_ * periods.lead * lead.phi, *claims.held);
      tally_->add_run(active & periods.reached, claims.target, dates, Phase::before_observing,
                      periods.whole, claims.inflow * first * periods.spacing * period.phi,
                      period.exp, &in_lead);
    }
  }

  Lanes& lanes_;
  const System& system_;
  Tally* tally_;
  Pack& y_;
  const Pack &loss_, &discount_;
  Pack after_ = 0.0, check_ = 0.0;  // the variable at the end of the span, and all its gains
  std::vector<Term> flows_;         // into sums
  std::vector<Mask> paying_;
  std::vector<Calendar> calendars_;
};

}  // namespace thiele::THIELE_TARGET
