"""Distortions of the chance that a loss is exceeded. Concave ones give coherent risk measures."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.limits import Floats

Distortion = Callable[[Any], Any]


def positive(value: object, what: str) -> float:
    number = limits.number(value, what)
    if number <= 0:
        raise InputError(f"{what} must be above 0, not {number:g}")
    return number


def probabilities(p: Any) -> Floats:
    levels = limits.array(p, "the probability")
    for bad in levels[(levels <= 0) | (levels >= 1)]:
        raise InputError(f"the probability must be between 0 and 1, not {bad:g}")
    return levels


def power(exponent: float) -> Distortion:
    """u^`exponent`. The proportional hazard transform with ρ has the exponent 1/ρ.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> cover = th.Contract(1, {"death": th.On("dead", 1000)})
    >>> loss = th.risk.loss_distribution(cover, basis, {"issue_age": 40})
    >>> round(loss.distorted(th.risk.power(0.5)), 2)  # 1,000 √0.01
    100.0
    """
    k = positive(exponent, "the exponent")
    return lambda u: np.power(u, k)


def dual_power(exponent: float) -> Distortion:
    """1 - (1 - u)^`exponent`. A whole exponent gives the mean of the worst of that many losses.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> cover = th.Contract(1, {"death": th.On("dead", 1000)})
    >>> loss = th.risk.loss_distribution(cover, basis, {"issue_age": 40})
    >>> round(loss.distorted(th.risk.dual_power(2)), 2)  # 1,000 (1 - 0.99²)
    19.9
    """
    k = positive(exponent, "the exponent")

    def distortion(u: Any) -> Any:
        with np.errstate(divide="ignore"):
            return -np.expm1(k * np.log1p(-np.asarray(u)))

    return distortion


def wang(shift: float) -> Distortion:
    """Φ(Φ⁻¹(u) + shift), which adds `shift` standard deviations to a normal loss.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.5)}), 0)
    >>> cover = th.Contract(1, {"death": th.On("dead", 1000)})
    >>> loss = th.risk.loss_distribution(cover, basis, {"issue_age": 105})
    >>> round(loss.distorted(th.risk.wang(1)), 2)  # 1,000 Φ(1)
    841.34
    """
    from scipy.special import ndtr, ndtri

    amount = limits.number(shift, "the shift")
    return lambda u: ndtr(ndtri(u) + amount)


def checked(distortion: Distortion) -> Callable[[Floats], Floats]:
    """The distortion on arrays, if it rises from 0 at 0 to 1 at 1."""
    if not callable(distortion):
        raise InputError("a distortion is a function, such as risk.dual_power(2)")
    ends = np.geomspace(1e-15, 1e-3, 25)
    grid = np.unique(np.concatenate([np.linspace(0, 1, 2001), ends, 1 - ends]))
    apply = distortion
    try:
        values = np.asarray(apply(grid), dtype=np.float64).reshape(grid.shape)
    except (TypeError, ValueError):
        apply = np.vectorize(distortion, "d")
        values = apply(grid)
    if not (abs(values[0]) <= 1e-12 and abs(values[-1] - 1) <= 1e-12):
        raise InputError(
            f"a distortion must go from 0 to 1, not from {values[0]:g} to {values[-1]:g}"
        )
    for u in grid[1:][~(np.diff(values) >= -1e-14)]:
        raise InputError(f"a distortion must be increasing, but this one falls near {u:g}")
    return lambda u: np.asarray(apply(np.clip(u, 0.0, 1.0)), dtype=np.float64)
