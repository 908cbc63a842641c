"""Expected payments by period, summed over policies as the sweep goes."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import HORIZON, START, STOP, Control
from thiele._engine.linear import Linear, Phase, Settlement, Variable
from thiele._engine.program import Effort
from thiele._systems.chain import Chain, usual_size
from thiele._systems.frame import empty_system, period_ends
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.present_values import collect_dated
from thiele._systems.schedule import within
from thiele.errors import InputError
from thiele.formulas.formula import ZERO
from thiele.formulas.functions import floor, maximum, minimum, product, time
from thiele.limits import SAME_DATE, Floats
from thiele.model import Model

if TYPE_CHECKING:
    import polars as pl


_ORIGIN = Control("origin")
"""When the first period begins, in years since issue."""


def _system(plan: Plan, first: str) -> Linear:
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
    linear.offset, linear.interest, linear.worth = _ORIGIN, chain.force, chain.discount()
    p = chain.probabilities(linear)
    for name in plan.groups:
        paid = linear.sum(net.size if net.auxiliary else ZERO)
        linear.observed.append(paid)
        streams = [s.paying(product(s.sign, s.amount)) for s in net.streams if s.name == name]
        collect_dated(linear, paid, p, streams, plan.uses_duration, Phase.BEFORE_OBSERVING)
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


def _tally(
    plan: Plan, book: Book, effort: Effort, frequency: int, origin: float | None, summed: bool
) -> Floats:
    """For policies in one state, as [policy][period][amount, present value][payment]."""
    book = with_horizon(plan, book, effort, discounted=False)
    book = book.steered({_ORIGIN: book[START] if origin is None else origin})
    # A year more leaves room for claims that are paid after the end.
    count = int(np.ceil(((sweep_ends(plan, book, effort) - book[_ORIGIN]).max() + 1) * frequency))
    if count > limits.TIMES:
        raise InputError(f"the cash flows would have more than {limits.TIMES:,} periods")
    program = plan.programs.of(_system, book.label("state"))
    found = program.tally(book, effort, frequency, count, book["count"] if summed else None)
    return found.transpose(0, 2, 3, 1)


def by_period(
    plan: Plan, book: Book, effort: Effort, frequency: int, origin: float | None = None
) -> Floats:
    """Totals as [period][amount, present value][payment], for a priced book.

    Periods count from each policy's valuation date, or else from `origin` years since issue.
    """
    totals = np.zeros((0, 2, len(plan.groups)))
    for _, _, part in book.by_state() if book.size else ():
        totals = added(totals, _tally(plan, part, effort, frequency, origin, summed=True)[0])
    return totals


def by_policy(plan: Plan, book: Book, effort: Effort, frequency: int) -> Floats:
    """As [policy][period][amount, present value][payment], for a priced book, without `count`."""
    parts = [
        (
            slice(None) if index is None else index,
            _tally(plan, part, effort, frequency, None, False),
        )
        for _, index, part in (book.by_state() if book.size else ())
    ]
    if len(parts) == 1:
        return parts[0][1]
    longest = max((found.shape[1] for _, found in parts), default=0)
    flows = np.zeros((book.size, longest, 2, len(plan.groups)))
    for rows, found in parts:
        flows[rows, : found.shape[1]] = found
    return flows


def added(a: Floats, b: Floats) -> Floats:
    """The sum of two sets of totals, which may differ in length."""
    longer, shorter = (a, b) if len(a) >= len(b) else (b, a)
    result = longer.copy()
    result[: len(shorter)] += shorter
    return result


def to_frame(plan: Plan, totals: Floats, frequency: int) -> pl.DataFrame:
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
