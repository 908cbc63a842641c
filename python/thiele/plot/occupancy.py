"""The probability of each state over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

from thiele.model import check_state
from thiele.payments import States, state_names
from thiele.plot import style
from thiele.valuation.life_table import LifeTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def probabilities(
    life_table: LifeTable, *, states: States | None = None, ax: Axes | None = None
) -> Axes:
    """A line for each of the `states`, by default all, through the times of the table.

    `life_table` is from `th.life_table`. It draws on `ax`, or on new axes, and returns them.

    >>> model = th.Model({("alive", "dead"): th.force(0.1)})
    >>> ax = th.plot.probabilities(th.life_table(model, {"issue_age": 90}, [0, 1, 2]))
    >>> ax.lines[0].get_ydata().round(2).tolist()
    [1.0, 0.9, 0.81]
    """
    style.expect(life_table, LifeTable, "the result of th.life_table")
    named = life_table.states if states is None else state_names(states, "states")
    columns = [life_table.states.index(check_state(life_table._model, name)) for name in named]
    ax = style.axes(ax)
    marker = "o" if len(life_table.times) <= 12 else None
    entries = []
    for name, k in zip(named, columns, strict=True):
        chances = life_table.probabilities[:, k]
        (line,) = ax.plot(life_table.times, chances, marker=marker, ms=4, **style.pen(k))
        entries.append((line, name))
    ax.margins(x=0.02 if marker else 0, y=0.02)
    ax.set_ylim(bottom=0)
    style.years(ax.xaxis)
    style.percentages(ax.yaxis)
    style.legend(ax, entries)
    return style.finish(ax, "Years since issue", "Probability of being in the state")
