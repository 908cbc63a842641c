"""Smooth functions times Bernoulli's periodic polynomials, which `ripple.py` is written in.

With dates h apart and θ the share of the period that has passed, β_k = h^(k-1) B_k(θ) / k!.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from math import prod
from typing import TypeAlias

from numpy.polynomial import Polynomial

from thiele.formulas import taylor
from thiele.formulas.taylor import Series

Wave: TypeAlias = dict[tuple[int, ...], Series]
"""A sum of smooth functions, each times the product of the β_k that its key lists."""


def order_of(key: Iterable[int]) -> int:
    """The power of h λ in a term."""
    return sum(k - 1 for k in key)


def wave_sum(waves: Iterable[Wave]) -> Wave:
    terms: dict[tuple[int, ...], list[Series]] = {}
    for wave in waves:
        for key, series in wave.items():
            terms.setdefault(key, []).append(series)
    return {key: taylor.added(parts) for key, parts in terms.items()}


def _antiderivative(periodic: Polynomial) -> Polynomial:
    """Of a polynomial in θ - ½ less its mean: the one whose own mean is 0."""
    found = (periodic - mean_of(periodic)).integ()
    return found - mean_of(found)


def mean_of(periodic: Polynomial) -> float:
    integral = periodic.integ()
    return float(integral(0.5) - integral(-0.5))


@cache
def shape_of(key: tuple[int, ...], integrals: int = 0) -> Polynomial:
    """The product of the β_k for h = 1, as a polynomial in θ - ½, integrated so many times."""
    if integrals:
        return _antiderivative(shape_of(key, integrals - 1))
    if len(key) > 1:
        return prod((shape_of((k,)) for k in key), start=Polynomial([1.0]))
    return Polynomial([0.0, 1.0]) if key == (1,) else shape_of((1,), key[0] - 1)
