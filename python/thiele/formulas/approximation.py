"""Python callables turned into piecewise polynomials, so that the engine never calls back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from thiele import limits
from thiele.errors import AccuracyError, InputError
from thiele.formulas.formula import ZERO, Formula, as_formula
from thiele.formulas.functions import lookup, rank
from thiele.limits import SAME_DATE, Floats

_DEGREE = 13
_NODES = chebyshev.chebpts1(_DEGREE + 3)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE + 2))
_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, _DEGREE - k)) for k in range(_DEGREE + 1)]
)
_PROBES = 4096
_NARROWEST = 4 * SAME_DATE
_MOST_PIECES = 50_000

Sampler = Callable[[Floats], tuple[Floats, Floats | float]]
"""Gives the values at some points as [point][column], and how far each may be off."""


@dataclass(frozen=True)
class Domain:
    name: str
    low: float
    high: float

    @property
    def label(self) -> str:
        return f"function({self.name})"

    def explain(self, *keys: float) -> tuple[str, str | None]:
        span = f"{self.low:g} to {self.high:g}"
        return f"{keys[0]:.6g} is outside the domain of {self.label}, which is {span}", None


def function(
    f: Callable[[Any], Any],
    clock: Formula,
    domain: tuple[float, float],
    breaks: Sequence[float] = (),
    *,
    rtol: float = 1e-12,
) -> Formula:
    """A Python callable `f` as a formula in `clock`, approximated once over `domain`.

    `domain` is the clock's least and greatest value, and `rtol` the approximation's relative error.
    `breaks` lists the points where `f` jumps or kinks. Others are searched for.

    >>> rate = th.function(lambda x: 0.001 * np.sqrt(x), th.age, (20, 100))
    >>> round(rate(age=49), 6)
    0.007
    """
    name = getattr(f, "__name__", type(f).__name__)
    ends = limits.increasing(domain, "the domain of function")
    if len(ends) != 2 or not callable(f):
        raise InputError("function needs a callable and a domain of two numbers")
    inner = limits.array(breaks, "the breaks of function").ravel()
    edges = np.unique(np.concatenate([ends, inner[(inner > ends[0]) & (inner < ends[1])]]))

    def sample(x: Floats) -> tuple[Floats, float]:
        with np.errstate(all="ignore"):
            try:
                y = np.asarray(f(x.copy()), dtype=np.float64)
            except (TypeError, ValueError):
                y = np.empty(0)
            if y.shape != x.shape:
                y = np.array([f(float(point)) for point in x], dtype=np.float64)
        for point, bad in zip(x[~np.isfinite(y)], y[~np.isfinite(y)], strict=True):
            raise InputError(f"function({name}) gives {bad} at {point:g}")
        return y[:, None], 0.0

    tolerance = limits.number(rtol, "rtol", 1e-14, 1e-2)
    return approximate(sample, as_formula(clock), edges, tolerance, name, probes=_PROBES)[0]


def approximate(
    sample: Sampler, clock: Formula, edges: Floats, rtol: float, name: str, probes: int = 0
) -> list[Formula]:
    """One formula for each column of `sample(x)`, which is smooth between the `edges`.

    Pieces are halved until their Chebyshev series have converged and agree with the function
    at `probes` evenly spread points, which catch a feature that lies between the nodes.
    """
    probe_x = edges[0] + (edges[-1] - edges[0]) * (np.arange(probes) + 0.4142) / max(probes, 1)
    probe_y = sample(probe_x)[0] if probes else None
    lows, highs = edges[:-1], edges[1:]
    kept_lows: list[Floats] = []
    kept_series: list[Floats] = []
    peak: Any = 0.0
    negative: Any = False
    while lows.size:
        if lows.size + sum(map(len, kept_lows)) > _MOST_PIECES:
            raise AccuracyError(
                f"function({name}) cannot be approximated to {rtol:g}: it is noisy or has too "
                "many jumps. List them in breaks, or give a larger rtol."
            )
        middle, half = (lows + highs) / 2, (highs - lows) / 2
        x = middle[:, None] + half[:, None] * _NODES
        flat, doubt = sample(x.ravel())
        y = flat.reshape(*x.shape, -1)
        series = _FIT @ y
        size, least = np.abs(y).max(axis=1), np.abs(y).min(axis=1)
        peak = np.maximum(peak, size.max(axis=0))
        negative = negative | (y < 0).any(axis=(0, 1))
        # Rounding of the argument and of the largest value sets the noise; above it the
        # tolerance is relative to the smallest value, unless that is negligible.
        noise = 1e-15 * (2 * size + np.ptp(y, axis=1) * (np.abs(middle) / half)[:, None])
        noise += np.broadcast_to(doubt, flat.shape).reshape(y.shape).min(axis=1)
        allowed = rtol * np.maximum(least, 1e-6 * peak) + noise
        error = np.abs(series[:, _DEGREE + 1 :]).sum(axis=1)
        if probe_y is not None:
            piece = np.clip(np.searchsorted(lows, probe_x) - 1, 0, None)
            z = (probe_x - middle[piece]) / half[piece]
            inside = np.abs(z) < 1
            basis = chebyshev.chebvander(z[inside], _DEGREE + 2)
            fitted = np.einsum("pk,pkc->pc", basis, series[piece[inside]])
            np.maximum.at(error, piece[inside], np.abs(fitted - probe_y[inside]) / 8)
            # A jump can hide between the outermost node and the end of the piece.
            rim = (1 - np.minimum(_NARROWEST / half, 1e-3))[:, None] * np.array([-1.0, 1.0])
            rim_y = sample((middle[:, None] + half[:, None] * rim).ravel())[0]
            misfit = chebyshev.chebvander(rim, _DEGREE + 2) @ series - rim_y.reshape(*rim.shape, -1)
            error = np.maximum(error, np.abs(misfit).max(axis=1) / 8)
        good = (error <= allowed).all(axis=1)
        narrow = ~good & (half < _NARROWEST)
        series[narrow, 1:] = 0.0
        good |= narrow
        kept_lows.append(lows[good])
        kept_series.append(series[good, : _DEGREE + 1])
        lows = np.stack([lows[~good], middle[~good]], axis=1).ravel()
        highs = np.stack([middle[~good], highs[~good]], axis=1).ravel()
    starts = np.concatenate(kept_lows)
    order = np.argsort(starts)
    knots = np.append(starts[order], edges[-1])
    powers = _POWERS.T @ np.concatenate(kept_series)[order]
    domain = Domain(name, float(edges[0]), float(edges[-1]))
    formulas = []
    for column in range(powers.shape[2]):
        value = _horner(clock, knots, powers[:, :, column])
        value = value if negative[column] else Formula("max", (value, ZERO), "rounding")
        formulas.append(Formula("bounded", (value, clock), domain))
    return formulas


def _horner(clock: Formula, knots: Floats, powers: Floats) -> Formula:
    # The domain includes its upper end, and pieces outside it are undefined.
    piece = rank(clock, np.append(knots[:-1], knots[-1] + 4 * SAME_DATE))

    def of_piece(values: Floats) -> Formula:
        return lookup(piece, np.concatenate([[np.nan], values, [np.nan]]))

    z = (clock - of_piece((knots[1:] + knots[:-1]) / 2)) * of_piece(2 / np.diff(knots))
    value = of_piece(powers[:, -1])
    for k in reversed(range(powers.shape[1] - 1)):
        value = value * z + of_piece(powers[:, k])
    return value
