"""The rates of return at which a profit signature is worth nothing."""

from __future__ import annotations

import numpy as np

from thiele.limits import Floats

_LEAST_RATE, _MOST_RATE = -0.9999, 1e6
_PROBES = 4_000


def internal_rates(times: Floats, signature: Floats, noise: Floats) -> tuple[float, ...]:
    """All the effective rates, in order. Profits within `noise` of 0 count as 0."""
    from scipy.optimize import brentq, minimize_scalar

    real = np.abs(signature) > noise
    t, amounts = times[real], signature[real]
    changes = np.count_nonzero(np.diff(np.sign(amounts)))
    if not changes:
        return ()

    def worth(force: float) -> float:
        """The net present value over the gross one, which neither overflows nor vanishes."""
        logs = np.log(np.abs(amounts)) - force * t
        sizes = np.exp(logs - logs.max())
        return float(np.sign(amounts) @ sizes / sizes.sum())

    # By Descartes' rule, one change of sign leaves one root.
    low, high = np.arcsinh(20 * np.log1p([_LEAST_RATE, _MOST_RATE]))
    forces = list(np.sinh(np.linspace(low, high, 2 if changes == 1 else _PROBES)) / 20)
    values = np.array([worth(force) for force in forces])
    sizes = np.abs(values)
    for k in 1 + np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:])):
        # Two roots may lie between neighbouring probes.
        side, around = np.sign(values[k]), (forces[k - 1], forces[k + 1])
        dip = minimize_scalar(
            lambda x, side=side: side * worth(x), bounds=around, options={"xatol": 1e-12}
        )
        forces.append(dip.x)
    points = np.unique(forces)
    signs = np.array([worth(force) >= 0 for force in points])
    crossings = np.flatnonzero(np.diff(signs))
    return tuple(
        float(np.expm1(brentq(worth, points[k], points[k + 1], xtol=1e-15))) for k in crossings
    )
