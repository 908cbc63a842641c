"""The run-off of a book, and the signature of a profit test."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._policies.pandas_frames import is_pandas
from thiele.errors import InputError
from thiele.limits import Floats
from thiele.plot import style
from thiele.plot.flows import _PERIODS
from thiele.projection import ProfitTest

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_FLOWS = ("premiums", "interest", "benefits", "expenses")
_NOW = "Years from the valuation date"


def _totals(frame: Any) -> tuple[Floats, dict[str, Floats]]:
    """The edges of the periods, and the figures in them, summed over any groups."""
    import polars as pl

    if not is_pandas(frame):
        style.expect(frame, pl.DataFrame, "the frame of a run-off")
    columns, wanted = list(frame.columns), ["reserve", "outstanding", "profit"]
    for name in ("start", "end", *wanted):
        if name not in columns:
            raise InputError(
                f'the frame has no column "{name}": give the result of projection.run_off'
            )
    if not len(frame):
        raise InputError("there is no run-off to draw")
    wanted += _FLOWS if set(_FLOWS) <= set(columns) else ()
    # The columns of groups come first, and may have any name.
    wanted += [n for n in columns[columns.index("profit") :] if str(n).startswith("profit_")]
    start, end, *figures = (
        limits.array(frame[name].to_numpy(), f"column {name}") for name in ("start", "end", *wanted)
    )
    edges = np.union1d(start, end)
    period = np.searchsorted(edges, start)
    if (np.searchsorted(edges, end) != period + 1).any():
        raise InputError("the periods of the run-off overlap: draw one frequency at a time")
    sums = (np.bincount(period, x, len(edges) - 1).astype(np.float64) for x in figures)
    return edges, dict(zip(wanted, sums, strict=True))


def _last_seen(sizes: Floats) -> int:
    """A contract for life has decades of amounts too small to see."""
    return int(np.flatnonzero(sizes >= 1e-4 * sizes.max())[-1])


def _finish(ax: Axes, entries: list[tuple[Artist, str]], y: str) -> Axes:
    ax.axhline(0, color="#888888", linewidth=0.7)
    style.years(ax.xaxis)
    style.thousands(ax.yaxis)
    style.legend(ax, entries)
    return style.finish(ax, _NOW, y)


def _period(step: float) -> str:
    return _PERIODS.get(round(1 / step), "period")


def _sources(ax: Axes, edges: Floats, totals: dict[str, Floats]) -> Axes:
    series = {n.removeprefix("profit_"): x for n, x in totals.items() if n.startswith("profit_")}
    sizes = {name: float(np.abs(x).sum()) for name, x in series.items()}
    shown = [name for name in series if sizes[name] > 1e-6 * sum(sizes.values())]
    if len(shown) > len(style.COLOURS):
        largest = sorted(shown, key=sizes.__getitem__)[1 - len(style.COLOURS) :]
        series["all others"] = np.sum([series[n] for n in shown if n not in largest], axis=0)
        shown = [*(name for name in shown if name in largest), "all others"]
    above, below = np.zeros((2, len(edges) - 1))
    entries: list[tuple[Artist, str]] = []
    for colour, name in zip(style.COLOURS, shown, strict=False):
        gain = series[name]
        base = np.where(gain < 0, below, above)
        area = ax.stairs(base + gain, edges, baseline=base, fill=True, color=colour, lw=0)
        area.set_alpha(0.8)
        area.sticky_edges.y.clear()
        entries.append((area, name.replace("_to_", " → ").replace("_", " ")))
        above, below = above + np.maximum(gain, 0), below + np.minimum(gain, 0)
    width = 1.3 if len(edges) < 150 else 0.7
    line = ax.stairs(totals["profit"], edges, baseline=None, color=style.INK, linewidth=width)
    ax.set_xlim(edges[0], edges[_last_seen(above - below) + 1])
    period = _period(float(np.diff(edges).min()))
    return _finish(ax, [*entries, (line, "profit")], f"Profit a {period} (currency units)")


def run_off(frame: Any, *, sources: bool = False, ax: Axes | None = None) -> Axes:
    """The reserve and outstanding claims at the end of each period, and the profit so far.

    `frame` is from `projection.run_off`, and its groups are added up. With `sources` it shows each
    period's profit by source instead. It draws on `ax`, or on new axes, and returns them.

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0}), 0.05)
    >>> bond = th.Contract(2, {"maturity": th.At(2, "alive", 1050)})
    >>> ax = th.plot.run_off(th.projection.run_off(bond, basis, {"issue_age": 40}, frequency=1))
    >>> round(max(ax.lines[0].get_ydata()))  # a year before maturity
    1000
    """
    edges, totals = _totals(frame)
    ax = style.axes(ax)
    if sources:
        return _sources(ax, edges, totals)
    ends, reserve, claims = edges[1:], totals["reserve"], totals["outstanding"]
    if _FLOWS[0] in totals:
        # The frame has no opening reserve, but the first period balances only with it.
        premiums, interest, benefits, expenses = (totals[name][0] for name in _FLOWS)
        paid = benefits + expenses + totals["profit"][0] - premiums - interest
        ends, reserve = edges, np.append(reserve[0] + claims[0] + paid, reserve)
        claims = np.append(0.0, claims)
    marker = "o" if len(ends) == 1 else None
    ax.fill_between(ends, reserve, color=style.COLOURS[0], alpha=0.2, lw=0)
    entries: list[tuple[Artist, str]] = [
        (ax.plot(ends, reserve, marker=marker, **style.pen(0))[0], "reserve")
    ]
    if np.abs(claims).max() > 1e-6 * np.abs(reserve).max():
        entries.append(
            (ax.plot(ends, claims, marker=marker, **style.pen(1))[0], "outstanding claims")
        )
    (line,) = ax.plot(edges, np.append(0, np.cumsum(totals["profit"])), color=style.INK, lw=1.3)
    sizes = np.abs(totals["reserve"]) + np.abs(totals["outstanding"]) + np.abs(totals["profit"])
    ax.set_xlim(edges[0], edges[min(_last_seen(sizes) + 2, len(sizes))])
    return _finish(ax, [*entries, (line, "profit so far")], "Amount (currency units)")


def signature(test: ProfitTest, *, ax: Axes | None = None) -> Axes:
    """The strain now and each period's profit, with their discounted sum so far and the payback.

    `test` is from `projection.profit_test`. It draws on `ax`, or on new axes, and returns them.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> product = th.products.term_life(1, 100_000), basis, {"issue_age": 40, "premium": 1110}
    >>> ax = th.plot.signature(th.projection.profit_test(*product, reserving=None, discount=0.1))
    >>> round(ax.lines[0].get_ydata()[-1])  # 110 / 1.1
    100
    """
    style.expect(test, ProfitTest, "the result of projection.profit_test")
    ax, times, profits = style.axes(ax), test.times, test.signature
    step = float(times[1] - times[0])
    entries: list[tuple[Artist, str]] = []
    for colour, name, sign in ((style.COLOURS[0], "profit", 1), (style.COLOURS[1], "loss", -1)):
        own = sign * profits > 1e-9 * np.abs(profits).max()
        if own.any():
            width = step * (0.8 if len(times) < 150 else 1.0)
            bars = ax.bar(times[own], profits[own], width, color=colour, alpha=0.8, lw=0)
            entries.append((bars[0], name))
    so_far = test.to_frame()["cumulative"].to_numpy()
    (line,) = ax.plot(times, so_far, color=style.INK, linewidth=1.3)
    entries.append((line, f"discounted sum, to an NPV of {style.amount(test.npv)}"))
    if test.payback:
        mark = ax.axvline(test.payback, color="#888888", linestyle=":", linewidth=1.1)
        entries.append((mark, f"payback at year {test.payback:.4g}"))
    margin = max(0.7 * step, 0.01 * times[-1])
    ax.set_xlim(-margin, max(times[_last_seen(np.abs(profits))], step) + margin)
    ax.use_sticky_edges = False
    return _finish(ax, entries, f"Profit a {_period(step)} (currency units)")
