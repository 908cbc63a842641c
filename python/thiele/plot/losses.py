"""The distribution of the loss, as the chance of exceeding each amount."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.limits import Floats
from thiele.plot import style
from thiele.risk.distribution import LossDistribution
from thiele.risk.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MARKED = 0.05
"""Atoms with at least this chance are marked."""
_NOTHING = 1e-7
"""A loss that is never larger than this is what rounding leaves of a certain 0."""


class _Law(NamedTuple):
    atoms: Floats
    chances: Floats
    exceeding: Callable[[Floats], Floats]
    low: float
    high: float
    at_risk: float
    shortfall: float


def _law(given: LossDistribution | Simulation, level: float, rarest: float) -> _Law:
    if isinstance(given, LossDistribution):
        low, high, at_risk = given.quantile([1e-5, 1 - rarest, level])
        shortfall = given.expected_shortfall(level)
        return _Law(given._values, given._chances, given._exceeding, low, high, at_risk, shortfall)
    losses = np.sort(given.losses)
    atoms, counts = np.unique(losses, return_counts=True)
    return _Law(
        atoms,
        counts / len(losses),
        lambda x: 1 - np.searchsorted(losses, x, "right") / len(losses),
        losses[0],
        float(np.quantile(losses, 1 - rarest, method="inverted_cdf")),
        given.value_at_risk(level).value,
        given.expected_shortfall(level).value,
    )


def loss_distribution(
    distribution: LossDistribution | Simulation, *, level: float = 0.995, ax: Axes | None = None
) -> Axes:
    """The chance that the loss exceeds each amount, on a log scale. An atom is a vertical drop.

    It marks the mean, and the value at risk and expected shortfall at `level`. `distribution` is
    from `risk.loss_distribution` or `risk.simulate`. It draws on `ax`, or on new axes, and returns
    them.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> loss = th.risk.loss_distribution(th.products.term_life(1, 1000), basis, {"issue_age": 40})
    >>> ax = th.plot.loss_distribution(loss)
    >>> print(f"{ax.lines[0].get_ydata()[300]:.2f}")  # between the atoms, the chance of a claim
    0.01
    """
    kinds = (LossDistribution, Simulation)
    style.expect(distribution, kinds, "the result of risk.loss_distribution or risk.simulate")
    if not 0 < limits.number(level, "level") < 1:
        raise InputError(f"level must be above 0 and below 1, as in 0.995, not {level:g}")
    rarest = min(1e-4, (1 - level) / 10)
    law = _law(distribution, level, rarest)
    low, high = min(law.low, distribution.mean), max(law.high, law.shortfall)
    size = max(abs(low), abs(high))
    size = size if size > _NOTHING else 1.0
    margin = 0.04 * (high - low if high - low > 1e-6 * size else size)
    nudge = 1e-7 * margin
    # Atoms that differ only by rounding are one atom.
    firsts = np.flatnonzero(np.diff(law.atoms, prepend=-np.inf) > nudge)
    masses = np.add.reduceat(law.chances, firsts)
    largest = np.argsort(-masses, kind="stable")[:400]
    drops, masses = law.atoms[firsts[largest]], masses[largest]
    x = np.concatenate(
        [np.linspace(low - margin, high + margin, 600), drops - nudge, drops + nudge]
    )
    x = np.unique(x[(x >= low - margin) & (x <= high + margin)])
    chances, floor = law.exceeding(x), rarest / 2

    def shown(loss: float) -> str:
        return style.amount(0.0 if abs(loss) < 1e-5 * size else loss)

    ax = style.axes(ax)
    ax.plot(x, np.maximum(chances, floor / 10), color=style.COLOURS[0], linewidth=1.6)
    ax.fill_between(x, floor / 10, np.maximum(chances, floor / 10), fc=style.COLOURS[0], alpha=0.1)
    entries: list[tuple[Artist, str]] = []
    estimated = isinstance(distribution, Simulation)
    for name, value, colour, dash in (
        ("simulated mean" if estimated else "mean", distribution.mean, style.INK, ":"),
        (f"{style.percent(level)} value at risk", law.at_risk, style.COLOURS[1], "--"),
        ("expected shortfall", law.shortfall, style.COLOURS[2], "-."),
    ):
        line = ax.axvline(value, color=colour, linestyle=dash, linewidth=1.1)
        entries.append((line, f"{name}: {shown(value)}"))
    for atom, chance, marker in zip(drops, masses[masses >= _MARKED], "os^", strict=False):
        top = law.exceeding(np.array([atom - nudge]))
        (dot,) = ax.plot([atom], top, marker, color=style.COLOURS[0], markersize=6)
        entries.append((dot, f"{chance:.1%} chance of {shown(atom)}"))
    ax.set(yscale="log", xlim=(x[0], x[-1]), ylim=(floor, 1.5))
    ax.minorticks_off()
    ax.locator_params(axis="x", nbins=7)
    style.thousands(ax.xaxis)
    style.percentages(ax.yaxis)
    style.legend(ax, entries)
    return style.finish(ax, "Present value of the loss (currency units)", "Chance of a larger loss")
