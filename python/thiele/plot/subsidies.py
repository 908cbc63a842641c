"""Who pays for whom: solidarity by policy year, and transfers by group."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from thiele.errors import InputError
from thiele.limits import Floats
from thiele.plot import style
from thiele.solidarity.analysis import Solidarity
from thiele.solidarity.observed import CrossSubsidy, Factors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 60


def solidarity_by_year(solidarity: Solidarity, *, ax: Axes | None = None) -> Axes:
    """Subsidizing solidarity in each policy year, discounted to issue and to the year's start.

    `solidarity` is from `th.solidarity.analyse`. It draws on `ax`, or on new axes, and returns
    them.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(th.col("q"))}), 0)
    >>> prior = {"q": {0.01: 0.5, 0.03: 0.5}}
    >>> s = th.solidarity.analyse(th.products.term_life(5, 1000), basis, {"issue_age": 40}, prior)
    >>> ax = th.plot.solidarity_by_year(s)
    >>> round(ax.lines[0].get_ydata()[0], -1).item()  # transfers of about 10, squared
    100.0
    """
    style.expect(solidarity, Solidarity, "the result of solidarity.analyse")
    frame = solidarity.by_year()
    ax = style.axes(ax)
    years, entries = frame["year"].to_numpy(), []
    series = {"at_issue": "valued at issue", "at_year_start": "valued at the start of the year"}
    for k, (column, name) in enumerate(series.items()):
        (line,) = ax.plot(years, frame[column].to_numpy(), marker="os"[k], ms=3, **style.pen(k))
        entries.append((line, name))
    ax.set_ylim(bottom=0)
    style.years(ax.xaxis)
    style.thousands(ax.yaxis)
    style.legend(ax, entries)
    return style.finish(ax, "Policy year, from 0", "Subsidizing solidarity (currency units²)")


def _text(value: object) -> str:
    if value is None:
        return "(blank)"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _group(value: object, edges: Sequence[float] | None) -> str:
    if edges is None or not isinstance(value, float):
        return _text(value)
    higher = [float(edge) for edge in edges if edge > value]
    return f"{_text(value)} to under {_text(higher[0])}" if higher else f"{_text(value)} and over"


def transfers(
    cross_subsidy: CrossSubsidy, by: Factors, *, total: bool = False, ax: Axes | None = None
) -> Axes:
    """What a policy of each group pays beyond its own cost, or with `total` the whole group.

    `by` is as in `CrossSubsidy.by`: columns, or a mapping from columns to the edges of bands.
    `cross_subsidy` is from `th.solidarity.cross_subsidy`. It draws on `ax`, or on new axes, and
    returns them.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(th.col("q"))}), 0)
    >>> policies = {"issue_age": 40, "sex": ["F", "M"], "q": [0.01, 0.03]}
    >>> unisex = th.solidarity.cross_subsidy(th.products.term_life(1, 1000), basis, policies)
    >>> ax = th.plot.transfers(unisex, "sex")
    >>> [round(bar.get_width()) for bar in ax.patches]  # each pays 20
    [10, -10]
    """
    style.expect(cross_subsidy, CrossSubsidy, "the result of solidarity.cross_subsidy")
    style.expect(by, Iterable, "the columns to group by")
    frame = cross_subsidy.by(by)
    keys = list(frame.columns)[: list(frame.columns).index("count")]
    if not keys:
        raise InputError("by must name at least one column")
    if len(frame) > _MOST_GROUPS:
        raise InputError(
            f"{len(frame):,} groups are too many to draw, since the limit is {_MOST_GROUPS}. "
            'Give bands, as in {"issue_age": [20, 30, 40]}.'
        )
    bands = by if isinstance(by, Mapping) else {}
    columns = [[_group(value, bands.get(key)) for value in frame[key].to_list()] for key in keys]
    names = [", ".join(parts) for parts in zip(*columns, strict=True)]
    values = frame["transfer" if total else "mean_transfer"].to_numpy()
    ax = style.axes(ax, (style.SIZE[0], max(1.3 + 0.24 * len(names), 2.4)))
    return transfer_bars(names, values, ", ".join(keys), total, ax)


def transfer_bars(names: Sequence[str], values: Floats, by: str, total: bool, ax: Axes) -> Axes:
    from matplotlib.patches import Patch

    pays, gains = style.COLOURS[:2]
    bars = ax.barh(np.arange(len(names)), values, 0.7, color=np.where(values >= 0, pays, gains))
    ax.bar_label(bars, [style.amount(value) for value in values], padding=3, fontsize="small")
    ax.set_yticks(np.arange(len(names)), list(map(style.label, names)), **style.LITERAL)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.18)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=6)
    style.thousands(ax.xaxis)
    meanings = {pays: "pays more than it costs", gains: "pays less than it costs"}
    style.legend(ax, [(Patch(color=colour), text) for colour, text in meanings.items()])
    what = "Total transfer" if total else "Transfer for each policy"
    style.finish(ax, f"{what}, valued at issue (currency units)", style.label(by))
    ax.grid(False, axis="y")
    return ax
