"""The times at which to draw one policy, so that every visible jump is drawn as a jump."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from thiele._engine.linear import Linear
from thiele._engine.program import Effort
from thiele._systems.dated_moves import moves_of
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.move_dates import dates_of
from thiele._systems.plan import Plan
from thiele.limits import SAME_DATE, Floats
from thiele.payments import At, While, chosen
from thiele.valuation.life_table import occupancy
from thiele.valuation.single import Valuation

INSTANT = 1e-6
"""Just before or just after a date, in years."""
_LONGEST_LIFE = 125.0
_FEW = 1e-3
_MOST_INSTALMENTS = 600
_MOST_STRETCHES = 60


def span(valuation: Valuation) -> tuple[float, float]:
    """From the valuation date to the end of the term, or for life until 1 in 1,000 is left."""
    plan, book, effort = valuation._plan, valuation._book, valuation._effort
    start = max(float(book.array("elapsed")[0]), 0.0)
    end = float(sweep_ends(plan, with_horizon(plan, book, effort), effort)[0])
    if not plan.schedule.for_life or end <= start + 1:
        return start, end
    end, model = min(end, start + _LONGEST_LIFE), plan.basis.model
    times = np.arange(np.floor(start) + 1, end)
    origins = {origin for origin, _ in model._links}
    if book.label("state") not in origins:
        return start, end
    chances = occupancy(model, book, Effort(1e-3, effort.threads), times)[0]
    left = chances[:, [state in origins for state in model.states]].sum(axis=1)
    gone = np.flatnonzero(left < _FEW)
    if not gone.size:
        return start, end
    # Where a table closes with q = 1, it has no rates for the year after.
    closed = left[gone[0]] < 1e-9 and gone[0] > 0
    return start, float(times[gone[0] - closed])


def _milestones(plan: Plan) -> Linear:
    payments = [payment for named in plan.contract._groups.values() for payment in named.values()]
    pairs = [(p.time, None) if isinstance(p, At) else (p.start, p.end) for p in payments]
    return Linear(results=[when for pair in pairs for when in pair if when is not None])


def milestones(valuation: Valuation, start: float, end: float) -> Floats:
    """When a sum is due in the span, or a payment starts or ends."""
    found = valuation._plan.programs.of(_milestones).run(valuation._book, valuation._effort)
    return _distinct(found[:, 0], start, end)


def _distinct(times: Floats, start: float, end: float) -> Floats:
    dates = np.unique(times)
    dates = dates[np.diff(dates, prepend=-np.inf) > 3 * INSTANT]
    return dates[(dates >= start - SAME_DATE) & (dates <= end + SAME_DATE)]


def moves(valuation: Valuation, state: str, end: float, most: int) -> list[Floats]:
    """The dates of each move out of the state, unless it has more than `most`."""
    own = (move for move in moves_of(valuation._plan.basis.model) if move.origin == state)
    every = (dates_of(move, valuation._book, end) for move in own)
    return [dates for dates in every if len(dates) <= most]


def payment_dates(valuation: Valuation, state: str, start: float, end: float) -> Floats:
    """The dates in the span on which the state's reserve may jump.

    Instalments within the year count only if they are few enough to be told apart.
    """
    plan = valuation._plan
    frequencies = {chosen(plan.natural.frequency) if plan.natural else None} | {
        chosen(payment.frequency)
        for named in plan.contract._groups.values()
        for payment in named.values()
        if isinstance(payment, While) and state in (payment.state or [state])
    }
    found = [milestones(valuation, start, end), *moves(valuation, state, end, _MOST_INSTALMENTS)]
    for frequency in filter(None, frequencies):
        if frequency == 1 or frequency * (end - start) <= _MOST_INSTALMENTS:
            found.append(np.arange(np.floor(start * frequency), end * frequency + 1) / frequency)
    return _distinct(np.concatenate(found), start, end)


def even(start: float, end: float, count: int) -> Floats:
    """The ends, and between them about `count` round times: whole months, or whole years."""
    wanted = (end - start) / count
    step = next((s for s in (1 / 12, 1 / 4, 1 / 2, 1.0) if s >= wanted), float(np.ceil(wanted)))
    if end - start < 1:
        return np.linspace(start, end, 13)
    inner = step * np.arange(np.ceil(start / step), end / step)
    inner = inner[(inner > start + 3 * INSTANT) & (inner < end - 3 * INSTANT)]
    return np.concatenate([[start], inner, [end]])


def around(dates: Floats, grid: Floats) -> Floats:
    """The grid, with an instant before and an instant after each date in place of the date."""
    apart = np.abs(grid[:, None] - dates).min(axis=1, initial=np.inf) > 2 * INSTANT
    times = np.concatenate([grid[[0, -1]], grid[apart], dates - INSTANT, dates + INSTANT])
    return np.unique(np.clip(times, grid[0], grid[-1]))


def knots(valuation: Valuation, state: str, start: float, end: float, count: int) -> list[Floats]:
    """A few times to interpolate between, for each stretch between milestones or moves.

    They are an instant after round times, and closer together as a term runs out.
    """
    grid = even(start, end, count)
    if not valuation._plan.schedule.for_life:
        grid = np.union1d(grid, end - (end - grid[-2]) * np.array([0.5, 0.25, 0.05]))
    dates = [milestones(valuation, start, end), *moves(valuation, state, end, _MOST_STRETCHES)]
    inner = _distinct(np.concatenate(dates), start + 4 * INSTANT, end - 4 * INSTANT)
    stretches = []
    for a, b in pairwise([start, *inner, end]):
        between = grid[(grid > a + INSTANT) & (grid < b - 3 * INSTANT)]
        stretches.append(np.concatenate([[a + INSTANT], between + INSTANT, [b - INSTANT]]))
    return stretches
