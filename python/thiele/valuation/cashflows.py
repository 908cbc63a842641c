"""Expected payments by period, summed over policies as the sweep goes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from thiele import limits
from thiele._book.book import Book, Numbers
from thiele._book.controls import START
from thiele._engine.program import Effort
from thiele._systems.cash_flows import ORIGIN, cash_flow_system
from thiele._systems.features import Feature
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.plan import Plan
from thiele.errors import InputError
from thiele.limits import Floats

if TYPE_CHECKING:
    import polars as pl


def tallied(
    plan: Plan,
    book: Book,
    effort: Effort,
    frequency: int,
    origin: Numbers | None,
    *,
    summed: bool,
    arising: bool = False,
) -> Floats:
    """For policies in one state, as [policy][period][amount, present value][payment]."""
    book = with_horizon(plan, book, effort, discounted=False)
    book = book.steered({ORIGIN: book[START] + book.wait if origin is None else origin})
    # A year more leaves room for claims that are paid after the end.
    count = int(np.ceil(((sweep_ends(plan, book, effort) - book[ORIGIN]).max() + 1) * frequency))
    if count > limits.TIMES:
        raise InputError(f"the cash flows would have more than {limits.TIMES:,} periods")
    first, weights = book.label("state"), book["count"] if summed else None

    def tally(part: Book, periods: int, early: int = 0) -> Floats:
        program = plan.programs.of(cash_flow_system, first, early=early, arising=arising)
        found = program.tally(part, effort, frequency, periods, weights)
        if early or Feature.VARYING_INTEREST in plan.features:
            program = plan.programs.of(
                cash_flow_system, first, early=early, discounted=True, arising=arising
            )
            found[..., 1] = program.tally(part, effort, frequency, periods, weights)[..., 0]
        return found.transpose(0, 2, 3, 1)

    flows = tally(book, count)
    for lag in {
        stream.lag for stream in plan.streams if stream.early and stream.lag and not arising
    }:
        # These are tallied a period of their own later, and begin a period rather than end one.
        spare = -(-frequency // lag) + 1
        later = book[ORIGIN] + (1 / lag - spare / frequency - 3 * limits.SAME_DATE)
        found = tally(book.steered({ORIGIN: later}), count + spare, lag)
        flows += found[:, spare:]
        flows[:, 0] += found[:, :spare].sum(axis=1)
    return flows


def by_period(
    plan: Plan, book: Book, effort: Effort, frequency: int, origin: float | None = None
) -> Floats:
    """Totals as [period][amount, present value][payment], for a priced book.

    Periods count from each policy's valuation date, or else from `origin` years since issue.
    """
    totals = np.zeros((0, 2, len(plan.groups)))
    for _, _, part in book.by_state() if book.size else ():
        totals = added(totals, tallied(plan, part, effort, frequency, origin, summed=True)[0])
    return totals


def by_policy(plan: Plan, book: Book, effort: Effort, frequency: int) -> Floats:
    """As [policy][period][amount, present value][payment], for a priced book, without `count`."""
    parts = [
        (
            slice(None) if index is None else index,
            tallied(plan, part, effort, frequency, None, summed=False),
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
