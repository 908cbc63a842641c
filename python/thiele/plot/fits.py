"""A fit beside the experience that it was fitted to."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from thiele.experience.results import Fit
from thiele.plot import style
from thiele.plot.studies import _per_thousand, _points

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def fitted(
    fit: Fit,
    by: str = "attained_age",
    width: int = 1,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each transition's observed rates with their intervals, and its fitted rates with their band.

    For visits it is the share that was found in each state. `by`, `width` and `level` are as in
    `Fit.compare`, which gives the figures.

    `fit` is from `experience.fit`. It draws on `ax`, or on new axes, and returns them.

    >>> records = {"issue_age": [60, 61], "span": [2, 1], "next_state": ["alive", "dead"]}
    >>> fit = th.experience.fit(th.Model({("alive", "dead"): th.parameter("a")}), records)
    >>> th.plot.fitted(fit).get_xlabel()
    'Attained age'
    """
    style.expect(fit, Fit, "the result of experience.fit")
    frame, ax = fit.compare(by, width, level=level), style.axes(ax)
    kind, entries = frame.columns[0], list[tuple["Artist", str]]()
    series = frame.partition_by(kind)
    for k, part in enumerate(series):
        x, pen = part[by].to_numpy() + (width - 1) / 2, style.pen(k)
        seen, rate = (
            [part[name + end].to_numpy() for end in ("", "_lower", "_upper")]
            for name in ("observed", "fitted")
        )
        ax.fill_between(x, rate[1], rate[2], color=pen["color"], alpha=0.2, linewidth=0)
        # A little apart, so that the intervals of two series do not hide each other.
        aside = 0.3 * width * ((k + 0.5) / len(series) - 0.5)
        _points(ax, x + aside, seen[0], seen[1], seen[2], pen["color"])
        entries.append((ax.plot(x, rate[0], linewidth=1.4, **pen)[0], part[kind][0]))
    style.years(ax.xaxis)
    if kind == "state":
        ax.set_ylim(0, 1)
        style.percentages(ax.yaxis)
    else:
        _per_thousand(ax, np.append(frame["observed"].to_numpy(), frame["fitted"].to_numpy()))
    title = (
        f"Points are observed, and lines fitted, with {style.percent(level)} intervals and bands"
    )
    style.legend(ax, entries, title)
    y = "Share of visits" if kind == "state" else "Events a year per 1,000"
    return style.finish(ax, by.replace("_", " ").capitalize(), y)
