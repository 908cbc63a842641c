"""Expected payments by period, summed over policies as the sweep goes."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from thiele import limits
from thiele._engine.linear import START, STOP, Jump, Linear, Phase, Term, Variable
from thiele._engine.program import Effort
from thiele.book import Book
from thiele.errors import InputError
from thiele.formulas.formula import ONE, ZERO, Formula, constant
from thiele.formulas.functions import floor, maximum, minimum, product, time
from thiele.limits import SAME_DATE, Floats
from thiele.model import Model
from thiele.valuation import equations
from thiele.valuation.chain import Chain
from thiele.valuation.product import Product
from thiele.valuation.schedule import HORIZON, within

if TYPE_CHECKING:
    import polars as pl


def _system(plan: Product, first: str, since_issue: bool) -> Linear:
    """Observes each payment's running total, and then each one's running present value."""
    net = plan.net(first)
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
    linear = equations.frame(plan.schedule, chain, net.streams)
    linear.end, linear.discount, linear.prelude, linear.nodes = end, ZERO, net.prelude, 6
    linear.offset = None if since_issue else START
    p, discount = chain.probabilities(linear), chain.discount()
    sums = {name: (linear.sum(net.size), linear.sum(net.size)) for name in plan.groups}
    linear.observed = [pair[k] for k in (0, 1) for pair in sums.values()]

    def paying(name: str, source: Variable, amount: Formula) -> list[Term]:
        plain, present = sums[name]
        return [Term(plain, source, amount), Term(present, source, product(amount, discount))]

    for stream in net.streams:
        source, amount = p[stream.state], product(stream.sign, stream.amount)
        if stream.dates is not None:
            early = stream.dates.timing != "advance"
            phase = Phase.BEFORE_OBSERVING if early else Phase.AFTER_OBSERVING
            linear.jumps.append(Jump(stream.dates.grid, phase, paying(stream.name, source, amount)))
            continue
        if stream.target is not None:
            amount = product(chain.exits[stream.state][stream.target], amount)
        amount = within(amount, time, ZERO, cover) if lags else amount
        if stream.lag is None:
            linear.flows += paying(stream.name, source, amount)
            continue
        owed = linear.variable(size=net.size, cell=stream)
        linear.flow(owed, source, amount)
        terms = [*paying(stream.name, owed, ONE), Term(owed, owed, constant(-1.0))]
        grid = equations.period_ends(stream.lag, end)
        linear.jumps.append(Jump(grid, Phase.BEFORE_OBSERVING, terms))
    return linear


def by_period(
    plan: Product, book: Book, effort: Effort, frequency: int, origin: float | None = None
) -> Floats:
    """Totals as [period][amount, present value][payment], for a priced book.

    Periods count from each policy's valuation date, or else from `origin` years since issue.
    """
    totals = np.zeros((0, 2, len(plan.groups)))
    for state, _, part in book.by_state() if book.size else ():
        part = plan.bounded(part, effort, discounted=False)
        # A year more leaves room for claims that are paid after the end.
        span = plan.ends(part, effort) - (part.array("_start") if origin is None else origin) + 1
        count = int(np.ceil(span.max() * frequency))
        if count > limits.TIMES:
            raise InputError(f"the cash flows would have more than {limits.TIMES:,} periods")
        times = (origin or 0.0) + np.arange(1, count + 1) / frequency
        program = plan.program(_system, state, origin is not None)
        running = program.observe(part, effort, times, part["count"])
        totals = added(totals, np.diff(running, axis=0, prepend=0.0).reshape(count, 2, -1))
    return totals


def added(a: Floats, b: Floats) -> Floats:
    """The sum of two sets of totals, which may differ in length."""
    longer, shorter = (a, b) if len(a) >= len(b) else (b, a)
    result = longer.copy()
    result[: len(shorter)] += shorter
    return result


def to_frame(plan: Product, totals: Floats, frequency: int) -> pl.DataFrame:
    """One row for each period and payment, up to the last period in which anything is paid."""
    import polars as pl

    size = np.abs(totals[:, 0]).sum(axis=1)
    paying = np.flatnonzero(size > 1e-14 * size.sum())
    count, width = int(paying[-1]) + 1 if paying.size else 0, len(plan.groups)
    periods = np.repeat(np.arange(count), width)
    return pl.DataFrame(
        {
            "start": periods / frequency,
            "end": (periods + 1) / frequency,
            "payment": pl.Series(list(plan.groups) * count, dtype=pl.String),
            "kind": pl.Series(list(plan.groups.values()) * count, dtype=pl.String),
            "amount": totals[:count, 0].ravel(),
            "present_value": totals[:count, 1].ravel(),
        }
    )
