"""The states of a model and the transitions between them."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from thiele.model import Basis, Model
from thiele.plot import layout, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE = 14


def _wrapped(state: str) -> str:
    """A long name on several lines, with a line for each of joint lives."""
    name = style.label(state)
    parts = [name] if len(name) <= _LINE else name.replace("/", "/\n").split("\n")
    return "\n".join(line for part in parts for line in textwrap.wrap(part, _LINE))


def state_diagram(model: Model | Basis, *, ax: Axes | None = None) -> Axes:
    """A box for each state and an arrow for each transition. States that absorb are grey."""
    model = model.model if isinstance(model, Basis) else model
    style.expect(model, Model, "a th.Model")
    states, count = model.states, len(model.states)
    moves = np.array([[states.index(a), states.index(b)] for a, b in model._links])
    points = layout.positions(count, moves)
    width, height = np.ptp(points, axis=0) + np.array([1.0, 0.6])
    fresh = ax is None
    ax = style.axes(ax, (min(max(2.0 * width, 4.0), 14.0), min(1.5 * height + 0.2, 12.0)))

    from matplotlib.patches import FancyArrowPatch

    names = [_wrapped(state) for state in states]
    longest = max(len(line) for name in names for line in name.split("\n"))
    room = 72 * ax.bbox.width / ax.figure.dpi / width
    size = float(np.clip(room / (longest + 3) * (1.15 if fresh else 1.05), 5, 11))
    boxes = []
    for k, (name, (x, y)) in enumerate(zip(names, points, strict=True)):
        fill, edge = ("#e3f0f8", style.COLOURS[0]) if k in moves[:, 0] else ("#eeeeee", "#777777")
        box = {"boxstyle": "round,pad=0.55", "facecolor": fill, "edgecolor": edge, "linewidth": 1.2}
        text = ax.text(x, y, name, ha="center", va="center", bbox=box, **style.LITERAL)
        text.set(fontsize=size, color=style.INK, zorder=3)
        boxes.append(text.get_bbox_patch())
    crowded = count > layout.MOST_SEARCHED
    for a, b in moves:
        both_ways = (states[b], states[a]) in model._links
        bend = 0.14 / max(float(np.hypot(*(points[b] - points[a]))), 1.0) if both_ways else 0.0
        arrow = FancyArrowPatch(
            tuple(points[a]),
            tuple(points[b]),
            patchA=boxes[a],
            patchB=boxes[b],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={-bend}",
            mutation_scale=1.2 * size,
            color="#444444",
            linewidth=0.6 if crowded else 1.1,
            alpha=0.6 if crowded else None,
            # A box knows its size only once it is drawn, so arrows are drawn after the boxes.
            zorder=4,
            in_layout=False,
        )
        ax.add_artist(arrow)
    left, bottom = points.min(axis=0) - np.array([0.5, 0.3])
    ax.set(xlim=(left, left + width), ylim=(bottom, bottom + height))
    ax.set_axis_off()
    return ax
