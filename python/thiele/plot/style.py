"""What the pictures share: axes, colours, numbers, and names that are never read as markup."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from thiele.errors import InputError, require_extra

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

SIZE = (7.2, 4.0)
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
"""Okabe and Ito's colours for colour-blind readers, without the yellow and with grey for black."""
INK = "#222222"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_DASHES = ("-", "--", ":", "-.")
_LONGEST_NAME = 40
_LEGEND_ROWS = 16


def expect(given: object, kind: type | tuple[type, ...], what: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"this picture needs {what}, not {type(given).__name__}")


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """`ax`, or the axes of a new figure."""
    require_extra("matplotlib", "plot")
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be Matplotlib axes, not {type(ax).__name__}")
    return ax


def pen(index: int) -> dict[str, Any]:
    """A colour and a dash. The dash changes each time that the colours run out."""
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def label(name: object) -> str:
    """A user's name for something, on one line and short enough to leave room for the picture."""
    text = "".join(sign if sign.isprintable() else " " for sign in str(name))
    if len(text) <= _LONGEST_NAME:
        return text
    return f"{text[: _LONGEST_NAME - 13]}…{text[-12:]}"


def step(name: str) -> str:
    """A name that may have a transition in it, with a real arrow."""
    return label(name.replace(" -> ", " → "))


def amount(value: float) -> str:
    """At least three figures, with thousands separators."""
    text = f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}"
    return text.replace("-", "−")


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def thousands(axis: Axis) -> None:
    def tick(value: float, _: object) -> str:
        low, high = axis.get_view_interval()
        exact = 0.0 if abs(value) < 1e-12 * abs(high - low) else value
        return f"{exact:{',.0f' if 1e13 < abs(exact) < 1e18 else ',.14g'}}".replace("-", "−")

    axis.set_major_formatter(tick)


def percentages(axis: Axis) -> None:
    axis.set_major_formatter(lambda share, _: percent(share))


def years(axis: Axis) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def finish(ax: Axes, x: str, y: str) -> Axes:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], title: str | None = None) -> None:
    """A legend above the axes, or beside them if it is long, so that it never hides the data."""
    names = [label(name) for _, name in entries]
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1.02)}
    if sum(len(name) + 7 for name in names) <= 90:
        place["ncols"] = len(names)
    elif len(names) <= 6:
        place["ncols"] = max(90 // (max(map(len, names)) + 7), 1)
    else:
        columns = -(-len(names) // _LEGEND_ROWS)
        place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "ncols": min(columns, 2)}
        if columns > 2:
            entries, names = entries[: 2 * _LEGEND_ROWS], names[: 2 * _LEGEND_ROWS]
            title = f"The first {len(names)}"
    # Matplotlib drops labels that start with an underscore, so the names go in afterwards.
    box = ax.legend(
        [artist for artist, _ in entries],
        ["name"] * len(names),
        title=title,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        alignment="left",
        borderaxespad=0,
        columnspacing=1.4,
        **place,
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)
