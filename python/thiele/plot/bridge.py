"""The movement of a reserve, as a waterfall."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from thiele.plot import style
from thiele.projection.bridge.result import Movement

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bridge(movement: Movement, *, ax: Axes | None = None) -> Axes:
    """Each step as a bar that starts where the last ended, from opening to closing reserve.

    Groups are added up, and steps of 0 are left out. Where the steps are small beside the reserve,
    the axis does not start at 0, and the two reserves are marks in place of bars. `movement` is
    from `projection.movement`. It draws on `ax`, or on new axes, and returns them.

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0}), 0.05)
    >>> bond = th.Contract(2, {"maturity": th.At(2, "alive", 1102.5)})
    >>> old, new = ({"id": ["A"], "issue_age": [40], "elapsed": [t]} for t in (0, 1))
    >>> ax = th.plot.bridge(th.projection.movement(bond, (basis, basis), (old, new)))
    >>> [round(bar.get_width()) for bar in ax.patches]  # a year's interest on 1,000
    [50]
    """
    style.expect(movement, Movement, "the result of projection.movement")
    size = max(map(abs, [movement.opening, movement.closing, *movement.steps.values()]))
    steps = {name: x for name, x in movement.steps.items() if abs(x) > 1e-9 * size}
    names = ["opening reserve", *steps, "closing reserve"]
    amounts = np.array([movement.opening, *steps.values(), movement.closing])
    levels, rows = np.cumsum(amounts[:-1]), np.arange(len(names))
    ax = style.axes(ax, (style.SIZE[0], max(1.0 + 0.3 * len(names), 2.5)))
    rise, fall, _, unexplained = style.COLOURS[:4]
    colours = [
        unexplained if name.startswith("unexplained") else rise if x > 0 else fall
        for name, x in steps.items()
    ]
    ax.barh(rows[1:-1], amounts[1:-1], 0.62, left=levels[:-1], color=colours)
    ends = [0, len(names) - 1]
    if np.abs(levels).min() > 2 * np.ptp(levels):
        ax.plot(amounts[ends], ends, "D", color=style.INK)
    else:
        ax.barh(ends, amounts[ends], 0.62, color=style.COLOURS[-1])
        ax.axvline(0, color="#888888", linewidth=0.7)
    ax.vlines(levels, rows[:-1] - 0.31, rows[1:] + 0.31, color=style.INK, linewidth=0.6)
    ax.use_sticky_edges = False
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.set_yticks(rows, [style.step(name) for name in names], **style.LITERAL)
    shown = amounts.round() if size >= 1e4 else amounts
    figures = [
        ("+" if x > 0 and k not in ends else "") + style.amount(x) for k, x in enumerate(shown)
    ]
    right = ax.secondary_yaxis("right")
    right.set_ticks(rows, figures, **style.LITERAL)
    right.spines["right"].set_visible(False)
    right.tick_params(length=0)
    ax.locator_params(axis="x", nbins=4)
    style.thousands(ax.xaxis)
    return style.finish(ax, "Reserve (currency units)", "")
