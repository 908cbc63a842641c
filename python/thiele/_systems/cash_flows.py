"""The expected payments, undiscounted, as sums that the core tallies by period."""

from __future__ import annotations

from functools import reduce

from thiele._book.controls import HORIZON, START, STOP, Control
from thiele._engine.linear import Linear, Phase, Settlement, Variable
from thiele._systems.chain import Chain, usual_size
from thiele._systems.frame import empty_system, period_ends
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.present_values import collect_dated
from thiele._systems.schedule import within
from thiele.formulas.formula import ZERO
from thiele.formulas.functions import floor, maximum, minimum, product, time
from thiele.limits import SAME_DATE
from thiele.model import Model

ORIGIN = Control("origin")
"""When the first period begins, in years since issue."""


def cash_flow_system(plan: Plan, first: str) -> Linear:
    """Kolmogorov's equations without discount, and a sum for each payment to be tallied."""
    net = net_payments(plan, first)
    chain, cover = net.chain, minimum(plan.schedule.term, HORIZON)
    lags = {stream.lag for stream in net.streams if stream.lag}
    end = plan.schedule.end
    if lags:
        # The last claims are paid after the cover has ended, so the sweep goes on without it.
        settled = ((floor((cover - SAME_DATE) * lag) + 1.0) / lag for lag in sorted(lags))
        end = maximum(minimum(reduce(maximum, settled), STOP), START)
        rates = chain.model.transitions.items()
        model = Model({key: within(rate, time, ZERO, cover) for key, rate in rates})
        chain = Chain(model, chain.interest, [first], chain.states)
    linear = empty_system(plan.schedule, chain, net.streams)
    linear.end, linear.discount, linear.auxiliary = end, ZERO, net.auxiliary
    linear.offset, linear.interest, linear.worth = ORIGIN, chain.force, chain.discount()
    p = chain.probabilities(linear)
    for name in plan.groups:
        paid = linear.sum(net.size if net.auxiliary else ZERO)
        linear.observed.append(paid)
        streams = [s.paying(product(s.sign, s.amount)) for s in net.streams if s.name == name]
        collect_dated(
            linear, paid, p, streams, uses_duration=plan.uses_duration, once=Phase.BEFORE_OBSERVING
        )
        owed: dict[str | None, Variable] = {}
        for stream in streams:
            if stream.dates is not None:
                continue
            to, cell = paid, stream.state if plan.uses_duration else None
            amount = within(stream.amount, time, ZERO, cover) if lags else stream.amount
            if stream.lag is not None:
                if cell not in owed:
                    owed[cell] = linear.variable(size=usual_size([stream.amount]), cell=cell)
                    linear.settlements.append(
                        Settlement(period_ends(stream.lag, end), to, owed[cell])
                    )
                to = owed[cell]
            linear.flow(to, p[stream.state], chain.rate_of(stream.paying(amount)))
    return linear
