"""Natural cubic splines whose coefficients are parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.formula import ZERO, Formula, FormulaLike, as_formula
from thiele.formulas.functions import lookup, product, rank, total
from thiele.formulas.parameters import parameter


def spline(clock: FormulaLike, knots: Any, name: str) -> Formula:
    """A smooth function of the clock, which is cubic between the knots and straight beyond them.

    Its values at the knots are the parameters `name0`, `name1` and so on. So it has a level of its
    own, and `th.exp(spline(th.age, [40, 60, 80], "m"))` is a whole rate.
    """
    from scipy.interpolate import CubicSpline

    x, points = as_formula(clock, "the clock of a spline"), limits.increasing(knots, "the knots")
    if len(points) < 2:
        raise InputError("a spline needs at least two knots")
    cardinal = CubicSpline(points, np.eye(len(points)), bc_type="natural")
    # As [power][piece][knot], with a straight piece at either end.
    powers = np.pad(cardinal.c[::-1], ((0, 0), (1, 1), (0, 0)))
    for order in (0, 1):
        powers[order, [0, -1]] = cardinal(points[[0, -1]], order)
    piece = rank(x, points)
    offset = x - lookup(piece, [points[0], *points])
    values = [parameter(f"{name}{k}") for k in range(len(points))]
    found = ZERO
    for shares in powers[::-1]:
        terms = (
            value * lookup(piece, share) for value, share in zip(values, shares.T, strict=True)
        )
        found = total([product(found, offset), *terms])
    return found
