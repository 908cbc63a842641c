"""The likelihood of one life's history of states, for each value of the hidden columns.

A stay has the factor exp(-∫ μ_i dt), and 1 - q for each move on a date that it outlasts. It ends
with the factor μ_ij, or with q if it ends on the date of such a move.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import ENTRY
from thiele._engine.program import Effort
from thiele._systems.dated_moves import moves_of
from thiele._systems.integrals import integrals
from thiele._systems.move_dates import dates_of
from thiele.errors import InputError
from thiele.formulas.formula import Formula
from thiele.formulas.functions import total
from thiele.limits import SAME_DATE, Floats
from thiele.model import Model, arrow

History = Sequence[tuple[float, str]]
_Arrivals = dict[int, Floats]
"""The log of the likelihood so far, by the number of the move that began the stay, or by 0."""


def at_times(formula: Formula, lives: Book, times: Any, entry: float) -> Floats:
    """As [life][time], in a stay that began at `entry`."""
    value = formula(**lives.column_vectors(), time=times, duration=times - entry)
    return np.broadcast_to(value, (lives.size, np.size(times)))


def _on_dates(
    model: Model, lives: Book, state: str, span: tuple[float, float], target: str, arrival: int
) -> tuple[Floats, _Arrivals]:
    """The log chance of outlasting every move in a stay, and of ending it by each."""
    start, end = span
    before, last, ending = np.zeros(lives.size), np.zeros(lives.size), {}
    for move in moves_of(model):
        if move.origin != state:
            continue
        dates = dates_of(move, lives, end)
        # One who came by a move still faces the later moves of that date.
        dates = dates[dates > start + (-SAME_DATE if 0 < arrival < move.number else SAME_DATE)]
        if not dates.size:
            continue
        q = np.minimum(at_times(move.share, lives, dates + SAME_DATE / 2, start), 1.0)
        final = dates > end - SAME_DATE
        if final.any() and move.target == target and q[:, -1].any():
            ending[move.number] = last + np.log(q[:, -1])
        before += np.log1p(-q[:, ~final]).sum(axis=1)
        last += np.log1p(-q[:, final]).sum(axis=1)
    return before + last, {number: before + logs for number, logs in ending.items()}


def log_likelihood(model: Model, lives: Book, effort: Effort, stays: History, now: float) -> Floats:
    """`stays` has the time and state of each entry, from issue on. The last lasts until `now`."""
    arrivals: _Arrivals = {0: np.zeros(lives.size)}
    for (start, state), (end, target) in pairwise([*stays, (now, "")]):
        leaving = total(rate for key, rate in model.transitions.items() if key[0] == state)
        hazard = integrals([leaving], lives.steered({ENTRY: start}), effort, start, end)[0]
        rate, onward = model.transitions.get((state, target)), dict[int, Floats]()
        with np.errstate(divide="ignore"):
            for arrival, logs in arrivals.items():
                staying, ways = _on_dates(model, lives, state, (start, end), target, arrival)
                if not target:
                    ways = {0: staying}
                elif not ways and rate is not None:
                    ways = {0: staying + np.log(at_times(rate, lives, end, start)[:, 0])}
                for number, more in ways.items():
                    onward[number] = np.logaddexp(onward.get(number, -np.inf), logs - hazard + more)
        if not onward:
            raise InputError(
                f"{arrow((state, target))} happens only on dates, and cannot at time {end:.10g}"
            )
        arrivals = onward
    return np.asarray(np.logaddexp.reduce(list(arrivals.values())))
