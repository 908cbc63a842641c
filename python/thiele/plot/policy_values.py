"""The reserve in each state over the term, with a band for the deviation of the loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from thiele import limits
from thiele._book.controls import HORIZON
from thiele.errors import InputError
from thiele.limits import Floats
from thiele.model import check_state
from thiele.payments import States, state_names
from thiele.plot import style, times
from thiele.valuation import moments
from thiele.valuation.reserves import prospective
from thiele.valuation.single import Valuation

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_ENOUGH = 1e-3
"""A tolerance that is finer than a picture can show."""


def _states(valuation: Valuation, states: States | None) -> list[str]:
    plan, own = valuation._plan, valuation._book.label("state")
    if states is None:
        return plan.chain(own).states or [own]
    return [check_state(plan.basis.model, name) for name in state_names(states, "states")]


def _span(valuation: Valuation, start: float | None, end: float | None) -> tuple[float, float]:
    first = float(valuation._times(None if start is None else limits.number(start, "start")))
    last = times.span(valuation)[1] if end is None else limits.number(end, "end")
    if valuation._times(last) <= first + 100 * times.INSTANT:
        raise InputError(f"there is no time to draw between {first:g} and {last:g} years")
    return first, last


def _through(stretches: list[Floats], figure: Callable[[Floats], Floats], at: Floats) -> Floats:
    """`figure` at the knots, and from them at the times, never smoothed across two stretches."""
    from scipy.interpolate import PchipInterpolator

    values = np.split(figure(np.concatenate(stretches)), np.cumsum([len(x) for x in stretches]))
    times_in = np.split(at, np.searchsorted(at, [x[-1] + times.INSTANT for x in stretches[:-1]]))
    parts = zip(stretches, values[:-1], times_in, strict=True)
    return np.concatenate([PchipInterpolator(x, y)(wanted) for x, y, wanted in parts])


def _curve(valuation: Valuation, state: str, start: float, end: float) -> tuple[Floats, Floats]:
    dates = times.payment_dates(valuation, state, start, end)
    at = times.around(dates, times.even(start, end, 200))
    if not valuation._plan.uses_duration:
        return at, valuation.reserve(at, state)

    # With duration every point is a valuation of its own. But what is due on a date is cheap to
    # find, and the reserve without those jumps is smooth enough to interpolate.
    def worth(when: Floats, until: Floats | None = None) -> Floats:
        points = valuation._points(when, state, 0.0)[1]
        points = points if until is None else points.steered({HORIZON: until})
        effort = replace(valuation._effort, rtol=_ENOUGH)
        return prospective(valuation._plan, points, effort)

    before, after = np.maximum(dates - times.INSTANT, start), dates + times.INSTANT
    paid = np.append(0.0, np.cumsum(worth(before, until=after) if dates.size else []))

    def paid_before(when: Floats) -> Floats:
        return paid[np.searchsorted(dates, when - times.INSTANT / 2)]

    knots = times.knots(
        valuation, state, start, end, 16 if valuation._plan.schedule.for_life else 30
    )
    return at, _through(knots, lambda x: worth(x) + paid_before(x), at) - paid_before(at)


def _deviation(valuation: Valuation, state: str, at: Floats) -> Floats:
    """Given the state, what is due on a date is certain, so the deviation jumps only at a move."""
    plan = valuation._plan
    knots = times.knots(valuation, state, at[0], at[-1], 10 if plan.uses_duration else 100)
    # With duration, moments are themselves found to a hundredth of the tolerance.
    effort = replace(valuation._effort, rtol=(30 if plan.uses_duration else 0.01) * _ENOUGH)

    def variances(when: Floats) -> Floats:
        return moments.variances(plan, valuation._points(when, state, 0.0)[1], effort)

    each = plan.basis.model._moves and not plan.uses_duration
    return np.sqrt(np.maximum(variances(at) if each else _through(knots, variances, at), 0.0))


def reserves(
    valuation: Valuation,
    *,
    states: States | None = None,
    deviation: bool = True,
    start: float | None = None,
    end: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The reserve in each state, in a band of one standard deviation of the loss either side.

    `valuation` is from `th.value`. By default it shows the `states` from which something can still
    be paid, from the valuation date to the end of the term, or else from `start` to `end` years
    since issue. Where duration matters, each state has just been entered. `deviation=False` leaves
    out the band. It draws on `ax`, or on new axes, and returns them.

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.03)
    >>> ax = th.plot.reserves(th.value(th.products.endowment(10, 1000), basis, {"issue_age": 40}))
    >>> round(max(ax.lines[0].get_ydata()))  # at maturity
    1000
    """
    style.expect(valuation, Valuation, "the result of th.value")
    named, (first, last) = _states(valuation, states), _span(valuation, start, end)
    curves = [_curve(valuation, state, first, last) for state in named]
    bands = [
        _deviation(valuation, state, at) if deviation else None
        for state, (at, _) in zip(named, curves, strict=True)
    ]
    ax = style.axes(ax)

    from matplotlib.patches import Patch

    entries: list[tuple[Artist, str]] = []
    for state, (at, mean), band in zip(named, curves, bands, strict=True):
        pen = style.pen(valuation._plan.basis.model.states.index(state))
        entries.append((ax.plot(at, mean, linewidth=1.5, **pen)[0], state))
        if band is not None:
            shade = 0.16 if len(named) <= 3 else 0.07
            ax.fill_between(at, mean - band, mean + band, color=pen["color"], alpha=shade, lw=0)
    if deviation:
        entries.append((Patch(color="#777777", alpha=0.25, lw=0), "± 1 standard deviation"))
    ax.axhline(0, color="#888888", linewidth=0.7, zorder=1)
    ax.margins(x=0.01)
    style.years(ax.xaxis)
    style.thousands(ax.yaxis)
    style.legend(ax, entries)
    what = "Reserve on entry" if valuation._plan.uses_duration else "Reserve"
    return style.finish(ax, "Years since issue", f"{what} (currency units)")
