"""Steps on the clocks: what they give on the date of a step, and steps too close to tell apart."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

from thiele.formulas import taylor
from thiele.formulas.evaluate import evaluate_parts
from thiele.formulas.expression import walk
from thiele.formulas.formula import CLOCKS, ZERO, Formula, constant, rewrite, substitute, uses
from thiele.formulas.functions import (
    absolute,
    age,
    col,
    duration,
    maximum,
    minimum,
    select,
    time,
    year,
)
from thiele.limits import SAME_DATE

_MOST_EDGES = 40


def number_in(formula: Formula) -> float | None:
    """Its value, if it reads no clock or column."""
    parts = list(walk([formula]))
    if formula._uses or any(part._op in ("col", "code", "parameter") for part in parts):
        return None
    return float(evaluate_parts(formula, {})[formula])


def has_steps(formula: Formula) -> bool:
    return any(part._op in ("floor", "rank") and uses(part, *CLOCKS) for part in walk([formula]))


def at_clock(formula: Formula, clock: Formula, reading: Formula) -> Formula:
    """The formula when `duration` has that reading, or else `time` and the clocks beside it."""
    if clock is duration:
        return substitute(formula, duration=reading)
    aged, dated = col("issue_age") + reading, col("issue_year") + reading
    return substitute(formula, time=reading, age=aged, year=dated)


def on_dates(amount: Formula) -> Formula:
    """An amount whose value just after any date is the one that `amount` has on that date.

    A floor or step takes its upper value on the edge. If its argument is falling, that is the value
    from before the date, so the step is put off by a moment.
    """
    if not uses(amount, *CLOCKS):
        return amount
    expand = taylor.Expansion(3)
    done: dict[Formula, Formula] = {}
    for node in walk([amount]):
        args = tuple(done[arg] for arg in node._args)
        if node._op in ("floor", "rank") and len(series := expand(node._args[0])) > 1:
            slope = series[1]
            if len(series) > 2:
                # Rounding must not leave a curved argument just short of its edge either.
                args = (args[0] + 2 * SAME_DATE * absolute(slope),)
            elif (known := number_in(slope)) is None or known < 0:
                args = (args[0] + 2 * SAME_DATE * maximum(-slope, 0.0),)
        done[node] = node if args == node._args else Formula(node._op, args, node._data)
    return done[amount]


def earlier(formula: Formula, span: Formula) -> Formula:
    """The formula so long ago, or at the start of the stay if it reads `duration`."""
    if uses(formula, "duration"):
        span = minimum(span, duration)
    clocks = {"time": time, "age": age, "year": year, "duration": duration}
    return substitute(formula, None, **{name: clock - span for name, clock in clocks.items()})


def just_before(amount: Formula) -> Formula:
    """An amount whose value on any date is the one that `amount` has in the instant before."""

    def rule(node: Formula) -> Formula | None:
        stepping = node._op in ("floor", "rank") and uses(node, *CLOCKS)
        return earlier(node, constant(2 * SAME_DATE)) if stepping else None

    return rewrite(amount, rule)


def _edges(rate: Formula) -> Iterator[tuple[frozenset[str], Formula]]:
    """The clocks of each short list of steps, with the reading of each of its edges."""
    expand = taylor.Expansion(3)
    for node in walk([rate]):
        if node._op != "rank" or len(node._data) > _MOST_EDGES:
            continue
        key = node._args[0]
        series = expand(key)
        if len(series) == 2 and len(key._uses) == 1 and not has_steps(key):
            start = at_clock(key, duration if uses(key, "duration") else time, ZERO)
            for edge in node._data.tolist():
                yield key._uses, (edge - start) / series[1]


def lost_in_windows(rate: Formula) -> Iterator[Formula]:
    """For each two steps that could share a date: the rate's integral between, if they do."""
    edges = list(_edges(rate))
    for (clocks, a), (others, b) in combinations(edges if len(edges) <= _MOST_EDGES else [], 2):
        gap = absolute(b - a)
        known = number_in(substitute(gap, {"issue_age": ZERO, "issue_year": ZERO}))
        if clocks != others or (known is not None and not 0 < known <= 2 * SAME_DATE):
            continue
        middle = 0.5 * (a + b)
        first, second = (middle, col("elapsed")) if "duration" in clocks else (ZERO, middle)
        inside = at_clock(at_clock(rate, duration, first), time, second)
        yield select(2 * SAME_DATE - gap, select(gap, absolute(inside) * gap, constant(0.0)), 0.0)
