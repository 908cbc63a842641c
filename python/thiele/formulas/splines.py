"""Natural cubic splines, whose values at the knots may be parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.formula import ZERO, Formula, FormulaLike, as_formula
from thiele.formulas.functions import lookup, product, rank, total
from thiele.formulas.parameters import parameter


@dataclass(frozen=True)
class Knots:
    """Marks a spline, whose further parts are its clock and its values, so that it can be saved."""

    points: tuple[float, ...]

    @property
    def label(self) -> str:
        return f"spline with knots at {', '.join(f'{x:g}' for x in self.points)}"

    def explain(self, *keys: float) -> tuple[str, str | None]:
        return f"the {self.label} has no value at {keys[0]:g}", None


def spline(clock: FormulaLike, knots: Any, values: str | Sequence[FormulaLike]) -> Formula:
    """A smooth function of the `clock`, cubic between the `knots` and straight beyond them.

    `values` lists its values at the knots, or is a name: "m" stands for the parameters `m0`, `m1`
    and so on. So it has a level of its own, and `th.exp(spline(th.age, [40, 60, 80], "m"))` is a
    whole rate.

    >>> float(th.experience.spline(th.age, [40, 60], [1, 2])(age=70))
    2.5
    """
    from scipy.interpolate import CubicSpline

    x, points = as_formula(clock, "the clock of a spline"), limits.increasing(knots, "the knots")
    if len(points) < 2:
        raise InputError("a spline needs at least two knots")
    if isinstance(values, str):
        values = [parameter(f"{values}{k}") for k in range(len(points))]
    if not isinstance(values, Sequence | np.ndarray) or len(values) != len(points):
        raise InputError("a spline needs a name for its parameters, or one value for each knot")
    levels = [as_formula(value, "a value of a spline") for value in values]
    cardinal = CubicSpline(points, np.eye(len(points)), bc_type="natural")
    # As [power][piece][knot], with a straight piece at either end.
    powers = np.pad(cardinal.c[::-1], ((0, 0), (1, 1), (0, 0)))
    for order in (0, 1):
        powers[order, [0, -1]] = cardinal(points[[0, -1]], order)
    piece = rank(x, points)
    offset = x - lookup(piece, [points[0], *points])
    found = ZERO
    for shares in powers[::-1]:
        terms = (
            level * lookup(piece, share) for level, share in zip(levels, shares.T, strict=True)
        )
        found = total([product(found, offset), *terms])
    return Formula("bounded", (found, x, *levels), Knots(tuple(points.tolist())))
