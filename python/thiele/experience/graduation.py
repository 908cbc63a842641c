"""Smooth rates from deaths and exposures, by age or by age and year."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.experience.credibility import checked_level
from thiele.formulas.tables import Table
from thiele.limits import Floats, Integers

if TYPE_CHECKING:
    import polars as pl

_CELLS = 40_000


@dataclass(frozen=True, repr=False, eq=False)
class Graduation(Viewable):
    """Arrays are by age, or [age][year]. `errors` are the standard errors of log `force`.

    `parameters` is the effective number of them, and `smoothing` has λ for each axis.
    """

    ages: Integers
    years: Integers | None
    deaths: Floats
    exposure: Floats
    force: Floats
    errors: Floats
    smoothing: tuple[float, ...]
    parameters: float
    select: bool = False

    @property
    def q(self) -> Floats:
        """The yearly probabilities, at a constant force in each cell."""
        return -np.expm1(-self.force)

    @property
    def table(self) -> Table:
        """The graduated q, to use as a rate."""
        first = int(self.ages[0])
        if self.years is None:
            return Table.from_q(self.q, first, name="graduated")
        if self.select:
            return Table.from_select(self.q, None, first, name="graduated")
        return Table.from_years(self.q, first, int(self.years[0]), name="graduated")

    def band(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper limits of q at the confidence `level`, for each cell on its own."""
        from scipy.special import ndtri

        width = ndtri((1 + checked_level(level)) / 2) * self.errors
        with np.errstate(over="ignore"):
            return -np.expm1(-self.force * np.exp(-width)), -np.expm1(-self.force * np.exp(width))

    def tests(self) -> pl.DataFrame:
        """The tests of fit. A small `p_value` speaks against the graduation."""
        from thiele.experience.adherence import tests_of_fit

        return tests_of_fit(self.deaths, self.exposure * self.force, self.parameters)

    def to_frame(self, level: float = 0.95) -> pl.DataFrame:
        """One row for each cell, with the band of q and the standardised `deviation`.

        `level` is the band's confidence.
        """
        import polars as pl

        keys = {"age": self.ages}
        if self.years is not None:
            names = ("issue_age", "policy_year") if self.select else ("age", "year")
            keys = dict(zip(names, np.meshgrid(self.ages, self.years, indexing="ij"), strict=True))
        expected, (lower, upper) = self.exposure * self.force, self.band(level)
        deviation = (self.deaths - expected) / np.sqrt(np.where(expected > 0, expected, np.nan))
        columns: dict[str, Any] = {**keys, "exposure": self.exposure, "actual": self.deaths}
        columns |= {"expected": expected, "deviation": deviation, "force": self.force}
        columns |= {"q": self.q, "lower": lower, "upper": upper}
        return pl.DataFrame({name: x.ravel() for name, x in columns.items()}).fill_nan(None)

    def _rows(self) -> Sequence[tuple[str, object]]:
        spans = (("ages", self.ages), ("years", self.years))
        return [
            *((name, f"{x[0]} to {x[-1]}") for name, x in spans if x is not None),
            ("deaths", float(self.deaths.sum())),
            ("smoothing", ", ".join(f"{x:.3g}" for x in self.smoothing)),
            ("parameters", f"{self.parameters:.1f}"),
        ]


def _arranged(
    deaths: Floats, exposure: Floats, keys: Sequence[Any], select: bool
) -> tuple[Floats, Floats, list[int]]:
    """The two as arrays with an axis for each key, and the first label of each axis."""
    names = ("first_age", "first_year")
    if not np.ndim(keys[0]):
        firsts = [limits.whole(key, name, 0) for key, name in zip(keys, names, strict=False)]
        firsts += [1] * (select and len(keys) == 1)
        if deaths.ndim != len(firsts):
            raise InputError(
                "deaths are a list by age, an array [age][year] with first_year, or an array "
                "[issue age][policy year] with select=True"
            )
        return deaths, exposure, firsts
    labels = [limits.array(key, name, 1) for key, name in zip(keys, names, strict=False)]
    if any(x.shape != deaths.shape or (x % 1).any() or (x < 0).any() for x in labels):
        raise InputError("a list of ages or years needs a whole number for each cell of deaths")
    if select and len(labels) == 1:
        raise InputError("with a list of issue ages, select=True needs a list of policy years")
    firsts = [int(x.min()) for x in labels]
    shape = [int(x.max()) - first + 1 for x, first in zip(labels, firsts, strict=True)]
    limits.whole(float(np.prod(shape, dtype=float)), "the number of cells", 1, _CELLS)
    places = tuple((x - first).astype(np.intp) for x, first in zip(labels, firsts, strict=True))
    grids = np.zeros((2, *shape))
    np.add.at(grids[0], places, deaths)
    np.add.at(grids[1], places, exposure)
    return grids[0], grids[1], firsts


def _for_each_axis(value: Any, what: str, axes: int) -> list[Any]:
    values = list(value) if np.ndim(value) else [value] * axes
    if len(values) != axes:
        raise InputError(f"{what} must be one number, or one for each of the {axes} axes")
    return values


def graduate(
    deaths: Any,
    exposure: Any,
    first_age: Any,
    first_year: Any = None,
    *,
    select: bool = False,
    smoothing: float | Sequence[float] | None = None,
    order: int | Sequence[int] = 2,
) -> Graduation:
    """Whittaker-Henderson graduation of `deaths`, which are counts, on their central `exposure`.

    They are by age from `first_age`, by [age][calendar year] with `first_year`, or by [issue
    age][policy year] with `select`. For the rows of a study, give each row's age and year in place
    of the first ones. `smoothing` weighs the squared differences of this `order` in the log of the
    force. By default it maximises the marginal likelihood.

    >>> smooth = th.experience.graduate([10, 20, 40, 80], [1000] * 4, first_age=60, smoothing=100)
    >>> smooth.force.round(4).tolist()  # Gompertz's law is already smooth
    [0.01, 0.02, 0.04, 0.08]
    """
    from thiele.experience.whittaker import Whittaker

    counts, exposed = limits.array(deaths, "deaths"), limits.array(exposure, "exposure")
    if counts.shape != exposed.shape:
        raise InputError(f"deaths have the shape {counts.shape}, but exposure {exposed.shape}")
    if (counts < 0).any() or (exposed < 0).any():
        raise InputError("deaths and exposure cannot be negative")
    keys = [first_age] if first_year is None else [first_age, first_year]
    counts, exposed, firsts = _arranged(counts, exposed, keys, select)
    limits.whole(counts.size, "the number of cells", 1, _CELLS)
    if select and firsts[1] != 1:
        raise InputError(f"a select table starts at policy year 1, not {firsts[1]}")
    for place in np.argwhere((counts > 0) & (exposed == 0)):
        cell = ", year ".join(map(str, place + firsts))
        raise InputError(f"there are deaths at age {cell}, but no exposure")
    orders = [limits.whole(x, "order", 1, 4) for x in _for_each_axis(order, "order", counts.ndim)]
    for axis, own in enumerate(orders):
        what = ("ages", "years")[axis]
        if counts.shape[axis] <= own or len(np.unique(np.nonzero(counts)[axis])) < own:
            raise InputError(
                f"order {own} needs at least {own + 1} {what}, and deaths in {own} of them"
            )
    problem = Whittaker(counts, exposed, orders)
    if smoothing is None:
        weights = problem.best_smoothing()
    else:
        listed = _for_each_axis(smoothing, "smoothing", counts.ndim)
        weights = tuple(limits.number(x, "smoothing", 1e-12) for x in listed)
    found = problem.solve(weights)
    force, variances = (x.reshape(counts.shape) for x in (np.exp(found.theta), found.variances()))
    ages, *years = (first + np.arange(n) for first, n in zip(firsts, counts.shape, strict=True))
    parameters = float((variances * exposed * force).sum())
    data = ages, years[0] if years else None, counts, exposed
    return Graduation(*data, force, np.sqrt(variances), weights, parameters, select)
