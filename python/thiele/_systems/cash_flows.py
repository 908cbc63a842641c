"""The expected payments, undiscounted, as sums that the core tallies by period."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

from thiele._book.controls import HORIZON, START, STOP, Control
from thiele._engine.linear import Linear, Phase, Settlement, Term, Variable
from thiele._systems.chain import Chain, usual_size
from thiele._systems.frame import empty_system, period_ends
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.present_values import collect_dated
from thiele._systems.schedule import Stream, period_end, within
from thiele.formulas.formula import ZERO
from thiele.formulas.functions import col, floor, maximum, minimum, product, select, time
from thiele.formulas.lines import just_before
from thiele.limits import SAME_DATE
from thiele.payments import chosen

ORIGIN = Control("origin")
"""When the first period begins, in years since issue."""


def cash_flow_system(
    plan: Plan, first: str, *, early: int = 0, discounted: bool = False, arising: bool = False
) -> Linear:
    """Kolmogorov's equations without discount, and a sum for each payment to be tallied.

    The tally discounts at plain interest. For any other, the equations can be `discounted` instead.
    Claims that count as paid at the start of their period are left out. With `early` there are only
    those of that frequency, at the end of their period. With `arising`, every claim counts at its
    value when it arises.
    """
    net = net_payments(plan, first, ceded=True)
    chain, cover = net.chain, minimum(plan.schedule.term, HORIZON)
    due = [stream for stream in net.streams if (stream.lag if stream.early else 0) == early]
    if arising:
        due = [replace(s, amount=chain.settled(s), lag=None, early=False) for s in net.streams]
    lags = {stream.lag for stream in due if stream.lag}
    end = plan.schedule.end
    if lags:
        # The last claims are paid after the cover has ended, so the sweep goes on without it.
        settled = ((floor((cover - SAME_DATE) * lag) + 1.0) / lag for lag in sorted(lags))
        end = maximum(minimum(reduce(maximum, settled), STOP), START)
        rates = chain.model.transitions.items()
        model = chain.model._with({key: within(rate, time, ZERO, cover) for key, rate in rates})
        chain = Chain(model, chain.interest, [first], chain.states)
    linear = empty_system(plan.schedule, chain, net.streams)
    linear.end, linear.discount, linear.auxiliary = end, ZERO, net.auxiliary
    linear.offset, linear.last_transfer = ORIGIN, plan.schedule.end
    if not discounted:
        # A stay that is followed by itself has its own START.
        linear.interest, linear.worth = chain.force, chain.discount(maximum(col("elapsed"), 0.0))
    p = chain.probabilities(linear, chain.force if discounted else ZERO, power=discounted)
    for name in plan.groups:
        paid = linear.sum(net.size if net.auxiliary else ZERO)
        linear.observed.append(paid)
        streams = [
            s.paying(product(s.sign, chain.settled(s) if discounted else s.amount))
            for s in due
            if s.name == name
        ]
        collect_dated(
            linear, paid, p, streams, uses_duration=plan.uses_duration, once=Phase.BEFORE_OBSERVING
        )
        owed: dict[str | None, Variable] = {}
        for stream in streams:
            if stream.dates is not None:
                continue
            to, cell = paid, stream.state if plan.uses_duration else None
            if stream.lag is not None and not _on_period_ends(stream):
                if cell not in owed:
                    owed[cell] = linear.variable(size=usual_size([stream.amount]), cell=cell)
                    linear.settlements.append(
                        Settlement(period_ends(stream.lag, end), to, owed[cell])
                    )
                to = owed[cell]
            if stream.move is None:
                amount = within(stream.amount, time, ZERO, cover) if lags else stream.amount
                linear.flow(to, p[stream.state], chain.rate_of(stream.paying(amount)))
                continue
            claim, terms = product(stream.move.share, stream.amount), stream.move.terms(linear)
            if stream.lag is not None and to is not paid:
                # A period that ends on the date has been settled already.
                wait = just_before(period_end(stream.lag)) - time - SAME_DATE
                terms.append(Term(to, p[stream.state], select(wait, claim, 0.0)))
                claim = select(wait, 0.0, claim)
            terms.append(Term(paid, p[stream.state], claim))
    return linear


def _on_period_ends(stream: Stream) -> bool:
    """Whether each date of the claim's move ends one of its periods."""
    frequency = chosen(stream.move.move.frequency) if stream.move else None
    return frequency is not None and (stream.lag or 0) % frequency == 0
