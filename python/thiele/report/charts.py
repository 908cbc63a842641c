"""The charts of a book that only the report draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from thiele.limits import Floats
from thiele.plot import style

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def ages(policies: Mapping[int, float], ax: Axes) -> None:
    edges = np.arange(min(policies), max(policies) + 2)
    counts = [policies.get(int(age), 0.0) for age in edges[:-1]]
    ax.stairs(counts, edges, fill=True, color=style.COLOURS[0], alpha=0.8, lw=0)
    style.years(ax.xaxis)
    if max(counts) >= 2:
        style.years(ax.yaxis)
    style.thousands(ax.yaxis)
    style.finish(ax, "Age at the valuation date", "Policies")


def bars_size(names: int, series: int = 1) -> tuple[float, float]:
    return 8.2, 0.9 + 0.3 * (series > 1) + names * (0.1 + 0.17 * series)


def bars(names: Sequence[str], series: Mapping[str, Sequence[float]], what: str, ax: Axes) -> None:
    """A bar for each name in each series, with its amount."""
    entries: list[tuple[Artist, str]] = []
    height = 0.76 / len(series)
    for k, (label, values) in enumerate(series.items()):
        at = np.arange(len(names)) + height * (k - (len(series) - 1) / 2)
        drawn = ax.barh(at, values, height, color=style.COLOURS[k])
        ax.bar_label(drawn, [style.amount(x) for x in values], padding=3, fontsize="small")
        entries.append((drawn[0], label))
    ax.set_yticks(np.arange(len(names)), [style.label(name) for name in names], **style.LITERAL)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.use_sticky_edges = False
    longest = max(len(style.amount(x)) for values in series.values() for x in values)
    ax.margins(x=max(0.15, 0.001 * longest**2 + 0.05))
    ax.set_ylim(len(names) - 0.45, -0.55)
    ax.locator_params(axis="x", nbins=5 if longest < 13 else 3)
    style.thousands(ax.xaxis)
    if len(series) > 1:
        style.legend(ax, entries)
    style.finish(ax, f"{what} (currency units)", "")
    ax.grid(False, axis="y")


def lines(series: Mapping[str, Floats], ax: Axes) -> None:
    """Amounts now and at the end of each year, for as long as they can be seen."""
    entries: list[tuple[Artist, str]] = []
    for k, (name, values) in enumerate(series.items()):
        dash = "--" if k == 1 else "-"
        entries.append((ax.plot(values, color=style.COLOURS[k], linestyle=dash)[0], name))
    sizes = sum(np.abs(np.diff(values)) for values in series.values())
    ax.set_xlim(0, np.flatnonzero(sizes >= 1e-3 * np.max(sizes))[-1] + 1)
    ax.axhline(0, color="#888888", linewidth=0.7)
    style.years(ax.xaxis)
    style.thousands(ax.yaxis)
    style.legend(ax, entries)
    style.finish(ax, "Years from the valuation date", "Amount (currency units)")
