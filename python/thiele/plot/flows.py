"""Expected payments by period."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._policies.pandas_frames import is_pandas
from thiele.contract import CEDED
from thiele.errors import InputError
from thiele.limits import Floats
from thiele.plot import style

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month", 52: "week", 365: "day"}


def _series(frame: Any, column: str) -> tuple[Floats, dict[str, Floats]]:
    """The edges of the periods, and each payment's outgo in them, summed over any groups."""
    import polars as pl

    if not is_pandas(frame):
        style.expect(frame, pl.DataFrame, "a frame of cash flows")
    for name in ("start", "end", "payment", "kind", column):
        if name not in frame.columns:
            raise InputError(
                f'the frame has no column "{name}": give the result of Valuation.cashflows or '
                "th.portfolio_cashflows"
            )
    if not len(frame):
        raise InputError("there are no cash flows to draw")
    start, end, amounts = (
        limits.array(frame[name].to_numpy(), f"column {name}") for name in ("start", "end", column)
    )
    names, kinds = (np.array(frame[name].to_list(), dtype=str) for name in ("payment", "kind"))
    edges = np.union1d(start, end)
    period = np.searchsorted(edges, start)
    if (np.searchsorted(edges, end) != period + 1).any():
        raise InputError("the periods of the cash flows overlap: draw one frequency at a time")
    if len(set(names.tolist())) > len(style.COLOURS):
        names = kinds
    outgo = np.where(np.isin(kinds, ("premiums", CEDED)), -amounts, amounts)
    return edges, {
        name: np.bincount(period, outgo * (names == name), len(edges) - 1).astype(np.float64)
        for name in dict.fromkeys(names.tolist())
    }


def cashflows(frame: Any, *, discounted: bool = False, ax: Axes | None = None) -> Axes:
    """Benefits and expenses stacked above zero, premiums below, and a line for the net outgo.

    Ceded payments count as income, so the line is net of them too. `frame` is from
    `Valuation.cashflows` or `th.portfolio_cashflows`. Groups are added up, and more than seven
    payments are shown by their kind. With `discounted` it shows present values. It draws on `ax`,
    or on new axes, and returns them.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0.03)
    >>> v = th.value(th.products.term_life(2, 1000), basis, {"issue_age": 90, "premium": 80})
    >>> ax = th.plot.cashflows(v.cashflows(frequency=1))
    >>> ax.patches[-1].get_data().values.round(2).tolist()  # net: 100 - 80, and 90% of that
    [20.0, 18.0]
    """
    edges, series = _series(frame, "present_value" if discounted else "amount")
    ax = style.axes(ax)
    above, below = np.zeros((2, len(edges) - 1))
    entries: list[tuple[Artist, str]] = []
    for colour, (name, outgo) in zip(style.COLOURS, series.items(), strict=False):
        base = np.where(outgo < 0, below, above)
        area = ax.stairs(base + outgo, edges, baseline=base, fill=True, color=colour, lw=0)
        area.set_alpha(0.8)
        area.sticky_edges.y.clear()
        entries.append((area, name))
        above, below = above + np.maximum(outgo, 0), below + np.minimum(outgo, 0)
    width = 1.3 if len(edges) < 150 else 0.7
    net = ax.stairs(above + below, edges, baseline=None, color=style.INK, linewidth=width)
    ax.axhline(0, color="#888888", linewidth=0.7)
    # A contract for life has decades of payments too small to see.
    gross = above - below
    visible = np.flatnonzero(gross >= 1e-4 * gross.max())
    ax.set_xlim(edges[0], edges[visible[-1] + 1])
    style.years(ax.xaxis)
    style.thousands(ax.yaxis)
    style.legend(ax, [*entries, (net, "net outgo")])
    period = _PERIODS.get(round(1 / float(np.diff(edges).min())), "period")
    what = "Discounted outgo" if discounted else "Expected outgo"
    return style.finish(ax, "Years from the valuation date", f"{what} a {period} (currency units)")
