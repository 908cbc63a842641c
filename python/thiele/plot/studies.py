"""Observed rates against expected or graduated ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._policies.pandas_frames import is_pandas
from thiele.errors import InputError, check_choice
from thiele.experience.credibility import checked_level, poisson_interval
from thiele.experience.graduation import Graduation
from thiele.limits import Floats
from thiele.plot import style

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_SERIES = 14
_NEEDED = ("transition", "exposure", "actual", "expected", "lower", "upper")


def _points(ax: Axes, x: Any, y: Floats, low: Floats, high: Floats, colour: str) -> Artist:
    ax.vlines(x, low, high, color=colour, alpha=0.4, linewidth=1.1)
    return ax.plot(x, np.where(y > 0, y, np.nan), "o", ms=3.5, color=colour)[0]


def _per_thousand(ax: Axes, shown: Floats) -> None:
    """A log scale if the rates are far apart, on which an interval from 0 runs off the foot."""
    from matplotlib.ticker import LogLocator

    shown = shown[shown > 0]
    if shown.size and shown.max() > 8 * shown.min():
        ax.set_yscale("log")
        ax.set_ylim(shown.min() / 1.6, shown.max() * 1.6)
        close = shown.max() < 1e3 * shown.min()
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if close else (1,)))
        ax.minorticks_off()
    else:
        ax.set_ylim(0, 1.6 * shown.max() if shown.size else None)
    ax.yaxis.set_major_formatter(lambda rate, _: f"{1000 * rate:,.6g}")


def _study_frame(study: Any) -> pl.DataFrame:
    import polars as pl

    if is_pandas(study):
        study = pl.DataFrame({name: study[name].tolist() for name in study.columns}, strict=False)
    if not isinstance(study, pl.DataFrame) or not set(_NEEDED) <= set(study.columns):
        raise InputError("this picture needs the frame from experience.study")
    if not study.height:
        raise InputError("the study has no rows to draw")
    return study


def actual_expected(
    study: Any, x: str | None = None, *, amount: bool = False, ax: Axes | None = None
) -> Axes:
    """A study's observed rates with their intervals, as points, and its expected rates, as lines.

    `x` is one of its groupings, by default the last. The others and the transitions are series.
    `study` is from `experience.study`. With `amount` the rates are by amount, if it has those. It
    draws on `ax`, or on new axes, and returns them.

    >>> model = th.Model({("alive", "dead"): 0.05})
    >>> records = {"issue_age": 80, "span": [4, 6], "next_state": ["dead", "alive"]}
    >>> ax = th.plot.actual_expected(th.experience.study(model, records, "attained_age"))
    >>> print(f"{ax.lines[-1].get_ydata()[0]:.2f}")  # the expected rate
    0.05
    """
    frame, prefix = _study_frame(study), "amount_" * amount
    keys = frame.columns[: frame.columns.index("transition") + 1]
    if prefix + "actual" not in frame.columns:
        raise InputError("the study was not by amount")
    x = keys[max(len(keys) - 2, 0)] if x is None else x
    check_choice("grouping", x, keys)
    # A transition at the rate 0 is there only to end the exposure.
    drawn = frame.filter(frame["expected"] > 0).sort(x, maintain_order=True)
    others = [key for key in keys if key != x and drawn[key].n_unique() > 1]
    series = drawn.sort(others, maintain_order=True).partition_by(others) if others else [drawn]
    if len(series) > _MOST_SERIES or not drawn.height:
        count = len(series) if drawn.height else 0
        raise InputError(f"a picture holds 1 to {_MOST_SERIES} series with a rate, not {count}")
    numeric, labels = drawn[x].dtype.is_numeric(), drawn[x].unique(maintain_order=True).to_list()
    ax, entries, shown = style.axes(ax), list[tuple[Any, str]](), []
    for k, part in enumerate(series):
        exposure, actual, expected, lower, upper = (
            part[prefix + name].to_numpy() for name in _NEEDED[1:]
        )
        exposure, pen = np.where(exposure > 0, exposure, np.nan), style.pen(k)
        rate, seen = expected / exposure, actual / exposure
        if numeric:
            place = part[x].to_numpy()
        else:
            place = np.array([labels.index(v) for v in part[x]]) + 0.6 * (k + 0.5) / len(series)
            pen |= {"linestyle": "", "marker": "_", "ms": 14}
        points = _points(ax, place, seen, lower * rate, upper * rate, pen["color"])
        (line,) = ax.plot(place, rate, linewidth=1.4, **pen)
        name = ", ".join(str(part[key][0]) for key in others)
        entries += (
            [(line, style.step(name))] if others else [(points, "observed"), (line, "expected")]
        )
        shown += [rate, seen]
    if numeric:
        style.years(ax.xaxis)
    else:
        ax.set_xticks(np.arange(len(labels)) + 0.3, map(style.label, labels), **style.LITERAL)
        ax.set_xlim(-0.3, len(labels) - 0.1)
    _per_thousand(ax, np.concatenate(shown))
    style.legend(ax, entries, "Points are observed, and lines expected" if others else None)
    y = "Events a year per 1,000" + " of amount" * amount
    return style.finish(ax, style.label(x).replace("_", " ").capitalize(), y)


def graduation(
    graduated: Graduation, year: int | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The crude q with their intervals, and the graduated q with its band.

    A graduation in two dimensions is drawn for one `year`, by default its last. `graduated` is from
    `experience.graduate`, and `level` is the confidence of the intervals and the band. It draws on
    `ax`, or on new axes, and returns them.

    >>> smooth = th.experience.graduate([10, 20, 40, 80], [1000] * 4, first_age=60, smoothing=100)
    >>> ax = th.plot.graduation(smooth)
    >>> print(f"{ax.lines[0].get_ydata()[0]:.5f}")  # 1 - e^-0.01
    0.00995
    """
    style.expect(graduated, Graduation, "the result of experience.graduate")
    years, ages, title = graduated.years, graduated.ages, None
    arrays = [graduated.deaths, graduated.exposure, graduated.q, *graduated.band(level)]
    if year is not None and (years is None or year not in years):
        raise InputError(f"the graduation has no year {year}")
    if years is not None:
        year = int(years[-1] if year is None else year)
        arrays, title = [x[:, year - years[0]] for x in arrays], f"Year {year}"
    deaths, exposure, q, lower, upper = arrays
    counts = deaths, *poisson_interval(deaths, checked_level(level))
    crude, low, high = (-np.expm1(-x / np.where(exposure > 0, exposure, np.nan)) for x in counts)
    ax, colour = style.axes(ax), style.COLOURS[0]
    band = ax.fill_between(ages, lower, upper, color=colour, alpha=0.22, linewidth=0)
    points = _points(ax, ages, crude, low, high, style.COLOURS[-1])
    (line,) = ax.plot(ages, q, color=colour)
    style.years(ax.xaxis)
    _per_thousand(ax, np.concatenate([q, crude]))
    names = [(points, "observed"), (line, "graduated"), (band, f"{style.percent(level)} band")]
    style.legend(ax, names, title)
    return style.finish(ax, "Issue age" if graduated.select else "Age", "q per 1,000")
