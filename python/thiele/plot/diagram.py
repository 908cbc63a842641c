"""The states of a model and the transitions between them."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from thiele.formulas.formula import constant_value
from thiele.model import Basis, Model
from thiele.moves import Move
from thiele.plot import layout, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE = 14
_PERIODIC = {1: "yearly", 4: "quarterly", 12: "monthly"}


def _wrapped(state: str) -> str:
    """A long name on several lines, with a line for each of joint lives."""
    name = style.label(state)
    parts = [name] if len(name) <= _LINE else name.replace("/", "/\n").split("\n")
    return "\n".join(line for part in parts for line in textwrap.wrap(part, _LINE))


def _when(move: Move) -> str:
    if move.at is not None:
        at = constant_value(move.at)
        return "once" if at is None else f"at {at:g}"
    if not isinstance(move.frequency, int):
        return "on dates"
    return _PERIODIC.get(move.frequency, f"{move.frequency} a year")


def state_diagram(model: Model | Basis, *, ax: Axes | None = None) -> Axes:
    """A box for each state and an arrow for each transition. States that absorb are grey.

    A move on dates has a dashed arrow, which says when it happens. `model` is a `Model` or a
    `Basis`. It draws on `ax`, or on new axes, and returns them.

    >>> model = th.Model({("active", "sick"): 0.01, ("sick", "active"): 0.3, ("sick", "dead"): 0.1})
    >>> ax = th.plot.state_diagram(model)
    >>> ax.figure.savefig("states.png")
    >>> [text.get_text() for text in ax.texts]
    ['active', 'sick', 'dead']
    """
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
    arrows = [(key, "") for key in model.transitions]
    arrows += [(key, ", ".join(dict.fromkeys(map(_when, own)))) for key, own in model.moves.items()]
    for key, when in arrows:
        a, b = map(states.index, key)
        step = points[b] - points[a]
        # Arrows between the same two states bow apart.
        bows = (key[::-1] in model._links) + 2 * bool(when and key in model.transitions)
        bend = 0.14 * bows / max(float(np.hypot(*step)), 1.0)
        if when and not crowded:
            x, y = points[a] + step / 2 + bend / 2 * np.array([-step[1], step[0]])
            paper = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
            label = ax.text(x, y, when, ha="center", va="center", bbox=paper, **style.LITERAL)
            label.set(fontsize=0.75 * size, color=style.INK, zorder=5)
        arrow = FancyArrowPatch(
            tuple(points[a]),
            tuple(points[b]),
            patchA=boxes[a],
            patchB=boxes[b],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={-bend}",
            mutation_scale=1.2 * size,
            color="#444444",
            linestyle=(0, (4, 2)) if when else "-",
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
