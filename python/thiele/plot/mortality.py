"""The mortality of those in force, by their age at entry, against the population's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from thiele import limits, selection
from thiele._policies.single import Policy
from thiele.errors import InputError
from thiele.model import Model
from thiele.payments import States
from thiele.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def select_mortality(
    model: Model,
    in_force: States,
    death: States = "dead",
    *,
    entry_ages: Sequence[float] = (20, 35, 50, 65),
    last_age: float = 80,
    relative: bool = False,
    policy: Policy | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The force of mortality from each of the `entry_ages` on, and that of the population.

    With `relative`, each is a percentage of the population's, which shows small differences. The
    lines end at `last_age`. `model`, `in_force`, `death` and `policy` are as in
    `th.selection.select_mortality`. It draws on `ax`, or on new axes, and returns them.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> ax = th.plot.select_mortality(model, ["well", "sick"], entry_ages=[50], last_age=60)
    >>> print(f"{ax.lines[0].get_ydata()[-1]:.1f}")  # per 1,000, as half are sick
    50.0
    """
    style.expect(model, Model, "a th.Model")
    entries = limits.array(entry_ages, "entry_ages", 1)
    last = limits.number(last_age, "last_age", 0, limits.TERM)
    for age in entries[(entries < 0) | (entries >= last)]:
        raise InputError(f"an entry age must be from 0 to below last_age, {last:g}, not {age:g}")
    ages = np.union1d(np.linspace(entries.min(), last, 241), entries)
    general = selection.population_mortality(model, ages, in_force, death, policy=policy)
    if not (general > 0).any():
        raise InputError("nobody in force dies at these ages, so there is no mortality to draw")
    unit = np.where(general > 0, general, np.nan) if relative else np.full(len(ages), 1e-3)
    curves = []
    for age in entries:
        x = ages[ages >= age]
        force = selection.select_mortality(model, x, x - age, in_force, death, policy=policy)
        curves.append((x, force / unit[ages >= age]))

    ax = style.axes(ax)
    lines = [
        (ax.plot(*curve, marker="o", ms=4, markevery=[0], **style.pen(k))[0], f"entry at {age:g}")
        for k, (age, curve) in enumerate(zip(entries, curves, strict=True))
    ]
    (population,) = ax.plot(ages, general / unit, color=style.INK, linestyle="--", linewidth=1.1)
    style.years(ax.xaxis)
    style.legend(ax, [*lines, (population, "population")])
    if relative:
        style.percentages(ax.yaxis)
        return style.finish(ax, "Attained age (years)", "Mortality relative to the population")

    from matplotlib.ticker import LogLocator

    ax.set_yscale("log", nonpositive="mask")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.minorticks_off()
    ax.yaxis.set_major_formatter(lambda force, _: f"{force:,.6g}")
    return style.finish(ax, "Attained age (years)", "Force of mortality (deaths a year per 1,000)")
