"""What a stay pays, as lump sums, so that moments with `duration` need no dates in their kernels.

Let R(t) be the value at the start of all that a state's annuities pay after t, to a life that never
leaves. A stay from u to t then gets R(u) - R(t). With a waiting period w, it gets R(u + w) - R(t)
if it lasts that long, and the end of a longest duration takes the same back. R(u) of the very first
stay is a constant, and is left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from thiele._engine.linear import Jump, Linear, Phase, Term, entered
from thiele._systems.chain import Chain
from thiele._systems.features import Method
from thiele._systems.net_payments import NetPayments, net_payments
from thiele._systems.plan import Plan
from thiele._systems.schedule import Stream, within
from thiele.formulas.formula import ONE, ZERO, Formula, substitute, uses
from thiele.formulas.functions import age, duration, is_zero, product, reached, time, total, year
from thiele.model import Model
from thiele.payments import While

_FIRST_STAY = "\0the first stay"


def applies(plan: Plan, first: str) -> bool:
    """Whether the annuities depend on duration only through their waiting periods and limits."""
    payments = plan.schedule.payments
    amounts = (
        payments[s.name].amount if s.name in payments else s.amount
        for s in plan.streams
        if s.target is None or plan.natural
    )
    return (
        plan.uses_duration
        and plan.allows(Method.STAYS_AS_LUMPS)
        and first in plan.chain(first).states
        and not (
            plan.natural
            and (plan.chain(first).uses_duration or any(s.uses_duration for s in plan.costs))
        )
        and not any(uses(amount, "duration") for amount in amounts)
    )


def _lags(plan: Plan, stream: Stream) -> tuple[Formula, ...]:
    """The durations at which the stream begins and ceases, if it has such."""
    payment = plan.schedule.payments.get(stream.name)
    if not isinstance(payment, While) or not stream.uses_duration:
        return ()
    longest = payment.max_duration
    return (payment.waiting,) if longest is None else (payment.waiting, payment.waiting + longest)


class _Certain:
    """The backward system that records each R."""

    def __init__(self, plan: Plan, chain: Chain) -> None:
        self.linear = Linear(end=plan.schedule.end, backward=True)
        self._unit, self._discount, self._size = (
            self.linear.variable(ONE),
            chain.discount(),
            plan.size,
        )

    def after(self, streams: Sequence[Stream], lag: Formula = ZERO) -> Formula:
        """R(t + lag)."""
        if not streams:
            return ZERO
        linear, value = self.linear, self.linear.variable(size=self._size)
        for stream in streams:
            amount = product(stream.amount, self._discount)
            if stream.dates is None:
                amount = within(amount, time, ZERO, linear.end)
            if not is_zero(lag):
                amount = substitute(amount, time=time + lag, age=age + lag, year=year + lag)
            if stream.dates is None:
                linear.flow(value, self._unit, amount)
            else:
                grid = replace(stream.dates.grid, origin=stream.dates.grid.origin - lag)
                linear.jumps.append(
                    Jump(grid, Phase.AFTER_OBSERVING, [Term(value, self._unit, amount)])
                )
        linear.recorded.append(value)
        return value.recorded


def _without_lags(stream: Stream, waiting: Formula) -> Stream:
    if stream.dates is None:
        return stream.paying(substitute(stream.amount, duration=waiting))
    return replace(
        stream, dates=replace(stream.dates, grid=stream.dates.grid.plain or stream.dates.grid)
    )


def as_lumps(plan: Plan, first: str) -> tuple[NetPayments, dict[str, Formula]]:
    """The net payments as discounted lump sums on a chain without interest, and any at its end."""
    net = net_payments(plan, first)
    chain, certain = net.chain, _Certain(plan, net.chain)
    on_entry, on_exit, at_end = {}, {}, {}
    for state in chain.states:
        annuities = [s for s in net.streams if s.state == state and s.target is None]
        on_entry[state] = certain.after([s for s in annuities if not _lags(plan, s)])
        earned, returned = [], [on_entry[state]]
        for stream in annuities:
            if lags := _lags(plan, stream):
                plain = [_without_lags(stream, lags[0])]
                left = certain.after(plain)
                for sign, lag in zip((ONE, -ONE), lags, strict=False):
                    served = reached(duration - lag, 0.0)
                    earned.append(product(sign, served, entered(certain.after(plain, lag))))
                    returned.append(product(sign, served, left))
        on_exit[state] = total([*earned, *(-x for x in returned if not is_zero(x))])
        if earned:
            at_end[state] = total(earned)

    rates = dict(chain.model.transitions)
    origins = {state: state for state in chain.states}
    if first in at_end:
        # The stay under way has its own dates, and may have served its waiting period.
        origins[_FIRST_STAY] = first
        rates |= {(_FIRST_STAY, target): rate for target, rate in chain.exits[first].items()}
        own = certain.after([s for s in net.streams if s.state == first and s.target is None])
        on_exit[_FIRST_STAY], first = -own, _FIRST_STAY
    claims = chain.lumps(net.streams)
    lumps = Chain(Model(rates), 0.0, [first], origins)
    streams = []
    for a, b, _ in lumps.moves():
        claim = product(claims[origins[a], b], chain.discount())
        amount = total([claim, on_exit[a], on_entry.get(b, ZERO)])
        streams.append(Stream("stay", "benefits", a, amount, b))
    auxiliary = certain.linear if certain.linear.recorded else None
    at_end = {state: amount for state, amount in at_end.items() if state in lumps.states}
    return NetPayments(lumps, streams, auxiliary, net.size), at_end
