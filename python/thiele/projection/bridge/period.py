"""What is expected of a policy between two valuation dates, as equations."""

from __future__ import annotations

from dataclasses import replace

from thiele._book.controls import Control
from thiele._engine.linear import Jump, Linear, Phase, Term, Variable
from thiele._systems.chain import Chain
from thiele._systems.frame import by_dates, empty_system
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.present_values import collect_dated
from thiele._systems.schedule import Stream, within
from thiele.errors import InputError
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import (
    col,
    exp,
    floor,
    maximum,
    minimum,
    product,
    select,
    time,
)
from thiele.formulas.spans import short_integral
from thiele.interest import accumulated, force_of, interest_in, is_plain
from thiele.limits import SAME_DATE
from thiele.projection.bridge.steps import FLOWS

UNTIL = Control("until")
"""The closing date, in years since issue."""
LAST_DUE = Control("last_due")
"""Single sums and instalments in advance count up to here. Later ones are in the reserve."""


def period_system(plan: Plan, first: str, *, discounted: bool) -> Linear:
    """The results are the outgo of each of the `FLOWS`, and then each state's probability.

    The outgo is just what the opening reserve holds and the closing one does not, so that
    discounted, V_i(t) = outgo + Σ_j p_ij V_j(t + h). Hence a claim counts when it arises.
    """
    net = net_payments(plan, first, whole=True)
    chain = net.chain
    linear = empty_system(plan.schedule, chain, net.streams)
    linear.end = minimum(plan.schedule.end, UNTIL)
    linear.effort, linear.auxiliary = None, net.auxiliary
    if not discounted:
        linear.discount = ZERO
    p = chain.probabilities(linear, power=discounted)
    sums = {name: linear.sum(net.size if net.auxiliary else ZERO) for name in FLOWS}
    for dates, streams in by_dates(net.streams).items():
        last = UNTIL + SAME_DATE if dates.timing == "arrear" else LAST_DUE
        own = replace(dates, grid=dates.grid.before(last))
        for group in dict.fromkeys(stream.group for stream in streams):
            due = [replace(s, dates=own) for s in streams if s.group == group]
            collect_dated(linear, sums[group], p, due, uses_duration=plan.uses_duration)
    for stream in net.streams:
        if stream.dates is not None:
            continue
        amounts = {stream.group: chain.settled(stream)} if discounted else _paid(chain, stream)
        for name, amount in amounts.items():
            if stream.move is None:
                linear.flow(sums[name], p[stream.state], chain.rate_of(stream.paying(amount)))
            else:
                claim = product(stream.move.share, amount)
                stream.move.terms(linear).append(Term(sums[name], p[stream.state], claim))
    ends = _at_end(plan, linear, p)
    linear.results = [total.final for total in sums.values()]
    linear.results += [ends.get(state, ZERO) for state in chain.model.states]
    return linear


def stay_system(plan: Plan, first: str) -> Linear:
    """The result is the probability that the current stay lasts until the closing date."""
    chain = plan.chain(first, whole=True)
    linear = empty_system(plan.schedule, chain, [])
    linear.end, linear.effort, linear.discount = minimum(plan.schedule.end, UNTIL), None, ZERO
    stay = linear.variable(ONE, chain.leaving[first], cell=first)
    for move in chain.dated:
        if move.origin == first:
            move.terms(linear).append(Term(stay, stay, -move.share))
    linear.results = [_at_end(plan, linear, {first: stay})[first]]
    return linear


def _at_end(plan: Plan, linear: Linear, p: dict[str, Variable]) -> dict[str, Formula]:
    terms = {state: Term(linear.sum(), variable, ONE) for state, variable in p.items()}
    # A stay that is followed by itself has its own start and end, so neither can give the date.
    when = maximum(minimum(plan.schedule.term, UNTIL), col("elapsed"))
    date = plan.schedule._once(when).grid
    linear.jumps.append(Jump(date, Phase.AFTER_OBSERVING, list(terms.values())))
    return {state: term.target.final for state, term in terms.items()}


def _paid(chain: Chain, stream: Stream) -> dict[str, Formula]:
    """The amount if it is paid by the closing date, and otherwise its value on that date."""
    if stream.lag is None or stream.early:
        return {stream.group: stream.amount}
    assert stream.target is not None
    cut = floor((UNTIL + SAME_DATE) * stream.lag) / stream.lag
    rate, due = interest_in(chain.interest, stream.target), cut + 1 / stream.lag
    wait = (
        accumulated(rate, UNTIL, due)
        if is_plain(rate)
        else short_integral(force_of(rate), UNTIL, due, 1 / stream.lag)
    )
    if wait is None:
        raise InputError(
            f'"{stream.name}" may be unpaid on the closing date, and the formula for interest '
            "steps too often to discount it. Give it as a curve or with th.steps."
        )
    # A curve need not reach a date on which nothing is paid.
    owed = product(stream.amount, exp(-select(UNTIL - cut - SAME_DATE, wait, 0.0)))
    if stream.move is None:
        return {
            stream.group: within(stream.amount, time, ZERO, cut),
            "unpaid": within(owed, time, cut, None),
        }
    late = time - cut - SAME_DATE
    return {stream.group: select(late, 0.0, stream.amount), "unpaid": select(late, owed, 0.0)}
