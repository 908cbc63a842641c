"""Whittaker-Henderson smoothing of log rates θ, on the Poisson likelihood of deaths d.

    maximise   Σ (d θ − e exp θ) − θ'Pθ / 2,     P = Σ λ_k D_k'D_k

e is the central exposure, and D_k takes differences along axis k. With W = diag(e exp θ), the
posterior of θ is about normal with covariance (W + P)⁻¹, and Laplace's marginal likelihood is

    the maximum above + (log |P|₊ − log |W + P|) / 2
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from thiele.errors import AccuracyError
from thiele.limits import Floats

_DECADES = (-5.0, 9.0)
"""The search for λ, relative to the deaths in a cell. At the top the fit is a polynomial."""


class Smooth(NamedTuple):
    """The flat log rates, the banded Cholesky factor of W + P, and the marginal likelihood."""

    theta: Floats
    factor: Floats
    evidence: float

    def variances(self) -> Floats:
        size = len(self.theta)
        blocks = []
        for first in range(0, size, 256):
            units = np.eye(size - first, min(256, size - first))
            # The diagonal of (LL')⁻¹ has the squared lengths of the columns of L⁻¹.
            columns, _ = linalg.lapack.dtbtrs(self.factor[:, first:], units, uplo="L")
            blocks.append((columns**2).sum(axis=0))
        return np.concatenate(blocks)


class Whittaker:
    def __init__(self, deaths: Floats, exposure: Floats, orders: Sequence[int]) -> None:
        self._deaths, self._exposure, shape = deaths.ravel(), exposure.ravel(), deaths.shape
        self._differences: list[Any] = []
        self._spectra: list[Floats] = []
        for axis, order in enumerate(orders):
            along = np.diff(np.eye(shape[axis]), order, axis=0)
            before, after = (sparse.eye(int(np.prod(x))) for x in (shape[:axis], shape[axis + 1 :]))
            self._differences.append(sparse.kron(sparse.kron(before, along, "csr"), after, "csr"))
            self._spectra.append(np.append(linalg.svdvals(along) ** 2, np.zeros(order)))
        width = max(order * int(np.prod(shape[k + 1 :])) for k, order in enumerate(orders))
        self._bands = [
            np.array([np.pad(square.diagonal(k), (0, k)) for k in range(width + 1)])
            for square in (d.T @ d for d in self._differences)
        ]
        self._start = np.full(deaths.size, np.log(deaths.sum() / exposure.sum()))

    def _objective(self, theta: Floats, smoothing: Sequence[float]) -> tuple[float, Floats, Floats]:
        """Its value and gradient, and the expected deaths."""
        expected = self._exposure * np.exp(np.minimum(theta, 300.0))
        value, gradient = self._deaths @ theta - expected.sum(), self._deaths - expected
        for weight, difference in zip(smoothing, self._differences, strict=True):
            rough = difference @ theta
            value -= weight * (rough @ rough) / 2
            gradient -= weight * (difference.T @ rough)
        return float(value), gradient, expected

    def solve(self, smoothing: Sequence[float]) -> Smooth:
        """Newton's method, which halves a step that does not gain."""
        penalty = np.tensordot(smoothing, self._bands, 1)
        theta = self._start
        value, gradient, expected = self._objective(theta, smoothing)
        for _ in range(200):
            bands = np.vstack([penalty[0] + expected, penalty[1:]])
            try:
                factor = linalg.cholesky_banded(bands, lower=True)
            except linalg.LinAlgError:
                break
            step = linalg.cho_solve_banded((factor, True), gradient)
            if np.abs(step).max() < 1e-7:
                scaled = (w * s for w, s in zip(smoothing, self._spectra, strict=True))
                spectrum = reduce(np.add.outer, scaled)
                volume = np.log(spectrum[spectrum > 0]).sum() / 2 - np.log(factor[0]).sum()
                self._start = theta + step
                return Smooth(self._start, factor, value + float(volume))
            least = value - 1e-11 * (abs(value) + 1)
            while (found := self._objective(theta + step, smoothing))[0] < least:
                step /= 2
            theta, (value, gradient, expected) = theta + step, found
        raise AccuracyError(
            "the graduation did not converge. The deaths may be in too few cells to fix a trend: "
            "try a lower order. If the smoothing was given, it may be too extreme."
        )

    def best_smoothing(self) -> tuple[float, ...]:
        """The λ with the greatest marginal likelihood. A grid first, since it has flat parts."""
        scale, axes = self._deaths.mean(), len(self._bands)

        def loss(decades: Floats) -> float:
            try:
                return -self.solve((scale * 10.0**decades).tolist()).evidence
            except AccuracyError:
                return 1e300

        line = np.arange(_DECADES[1] - 1, _DECADES[0], -1.0 if axes == 1 else -3.0)
        start = min((np.array(point) for point in itertools.product(line, repeat=axes)), key=loss)
        options: Any = {
            "initial_simplex": [start, *(start + 0.5 * np.eye(axes))],
            "xatol": 2e-3,
            "fatol": 1e-3,
        }
        found = optimize.minimize(
            loss, start, method="Nelder-Mead", bounds=[_DECADES] * axes, options=options
        )
        return tuple((scale * 10.0**found.x).tolist())
