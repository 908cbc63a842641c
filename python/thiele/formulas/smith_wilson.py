"""Smith and Wilson's zero-coupon prices, from "Fitting Yield Curves with Long Term Constraints".

With ω the ultimate force of interest and u_j the maturities that are observed,

    P(t) = exp(-ω t) (1 + Σ_j z_j H(t, u_j)),
    H(t, u) = α min(t, u) - exp(-α max(t, u)) sinh(α min(t, u)),

and the z_j are such that P gives the observed prices.
"""

from __future__ import annotations

import numpy as np

from thiele.errors import InputError
from thiele.limits import Floats

_LEAST_ALPHA = 0.05
_BASIS_POINT = 1e-4


def _heart(t: Floats, u: Floats, alpha: float) -> Floats:
    low, high = alpha * np.minimum.outer(t, u), alpha * np.maximum.outer(t, u)
    heart: Floats = low + 0.5 * np.exp(low - high) * np.expm1(-2 * low)
    return heart


def _weights(u: Floats, prices: Floats, ultimate: float, alpha: float) -> Floats:
    return np.asarray(np.linalg.solve(_heart(u, u, alpha), prices * np.exp(ultimate * u) - 1))


def log_prices(u: Floats, prices: Floats, ultimate: float, alpha: float, t: Floats) -> Floats:
    excess = _heart(t, u, alpha) @ _weights(u, prices, ultimate, alpha)
    for year in t[excess <= -1]:
        raise InputError(
            f"with alpha = {alpha:g} the Smith-Wilson price at {year:g} years is not positive. "
            "Give a larger alpha."
        )
    return np.asarray(np.log1p(excess) - ultimate * t)


def least_alpha(u: Floats, prices: Floats, ultimate: float, convergence: float) -> float:
    """The least from 0.05 at which the forward force at `convergence` is within a basis point."""
    from scipy.optimize import brentq

    if convergence <= u[-1]:
        raise InputError(
            f"convergence at {convergence:g} years must be after the last maturity, {u[-1]:g}"
        )

    def miss(alpha: float) -> float:
        z = _weights(u, prices, ultimate, alpha)
        fading = 0.5 * np.exp(alpha * (u - convergence)) * -np.expm1(-2 * alpha * u)
        # The gap is slope / level, and this has no pole where the level passes 0.
        slope, level = alpha * fading @ z, 1 + (alpha * u - fading) @ z
        return float(abs(slope) - _BASIS_POINT * level)

    trials = _LEAST_ALPHA * 1.1 ** np.arange(80)
    for k, alpha in enumerate(trials):
        if miss(alpha) <= 0:
            return float(brentq(miss, trials[k - 1], alpha, xtol=1e-12)) if k else _LEAST_ALPHA
    raise InputError(f"no alpha brings the forward rate to the ultimate by {convergence:g} years")
