"""Averages of a likelihood over a frailty z, with their derivatives.

Arrays are [value and derivatives][term]. Where z only multiplies some rates of watched records, a
term's likelihood is exp(c) z^d exp(-z H), and a gamma law has the average in closed form. Otherwise
the trapezoid rule runs over u = log z, on nodes that spread out from each term's own peak.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from thiele.experience.laws import Continuous
from thiele.limits import Floats

_REACH = 4.0
"""The nodes are at sinh(t), for t up to this."""


def gamma_average(d: Floats, hazard: Floats, v: float) -> tuple[Floats, Floats, Floats]:
    """log E[z^d exp(-z H)], and its derivatives by H and by the variance. The d are whole."""
    k, x, events = np.arange(d.max(initial=0) + 1), v * hazard, d.astype(np.intp)
    rising, by_v = (np.cumsum(y) - y for y in (np.log1p(k * v), k / (1 + k * v)))
    series = hazard**2 * (1 / 2 - x * (2 / 3 - x * (3 / 4 - x * 4 / 5)))
    spread = np.where(x < 1e-3, series, (np.log1p(x) - x / (1 + x)) / (v * v))
    value = rising[events] - (1 / v + d) * np.log1p(x)
    return value, -(1 + v * d) / (1 + x), by_v[events] + spread - d * hazard / (1 + x)


def _peak(law: Continuous, v: float, d: Floats, hazard: Floats) -> tuple[Floats, Floats]:
    """Of z^d exp(-z H) times the density, in u: where it is, and how wide."""
    u = np.log((1 + v * d) / (1 + v * hazard))
    for _ in range(12):
        slope, bend = law.slopes(u, v)
        bend = bend - hazard * np.exp(u)
        u = u - np.clip((slope + d - hazard * np.exp(u)) / bend, -2, 2)
    return u, (-bend) ** -0.5


def located(
    at: Callable[[Floats], Floats], law: Continuous, v: float, terms: int
) -> tuple[Floats, Floats]:
    """The d and H for which z^d exp(-z H) is like each term's likelihood near its peak."""
    u, step = np.zeros(terms), 0.1
    for _ in range(2):
        below, here, above = (at(u + k * step)[0] for k in (-1, 0, 1))
        bend = np.maximum((2 * here - below - above) / step**2, 0.0)
        d = (above - below) / (2 * step) + bend
        d, hazard = np.maximum(d, 0.0), (bend - np.minimum(d, 0.0)) * np.exp(-u)
        u = _peak(law, v, d, hazard)[0]
    return d, hazard


def averaged(
    at: Callable[[Floats], Floats],
    law: Continuous,
    v: float,
    like: tuple[Floats, Floats],
    nodes: int,
) -> tuple[Floats, Floats, Floats]:
    """The log of the average of exp(`at`) with its derivatives, that by v, and an error bound.

    The bound is the change from leaving out every other node, which about squares the error.
    """
    centre, width = _peak(law, v, *like)
    width, h = np.minimum(width, 1.0), 2 * _REACH / nodes
    # A gamma law's tail towards 0 is as long as its variance.
    reach = np.arcsinh(max(np.sinh(_REACH), 30 * v))
    found = at(centre)
    top = found[0] + law.log_density(centre, v)[0]
    halves, slopes, by_v = np.zeros((2, len(top))), np.zeros_like(found), np.zeros_like(top)
    for k in range(-int(reach / h), int(0.75 * _REACH / h) + 1):
        u = centre + width * np.sinh(k * h)
        density, score = law.log_density(u, v)
        # Far out on either side the rates would only overflow, and the density has no weight left.
        inside = np.clip(u, -60.0, centre + 12.0)
        found = at(inside)
        weight = np.exp(found[0] + density - top) * np.cosh(k * h)
        halves[k % 2] += weight
        slopes += weight * found
        by_v += weight * score
    whole = halves.sum(axis=0)
    slopes /= whole
    slopes[0] = top + np.log(whole * width * h)
    return slopes, by_v / whole, np.abs(halves[0] - halves[1]) / whole


def over_classes(each: list[Floats], chances: list[Floats]) -> Floats:
    """From each class's terms, and its chance with the derivatives of that."""
    top = np.max([found[0] for found in each], axis=0)
    whole = np.zeros_like(each[0])
    for found, chance in zip(each, chances, strict=True):
        likelihood = np.exp(found[0] - top)
        whole += chance[:, None] * likelihood
        whole[1:] += chance[0] * likelihood * found[1:]
    whole[1:] /= whole[0]
    whole[0] = top + np.log(whole[0])
    return whole
