"""Slow routes through SciPy that share no code with the package."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


class Forward:
    """Kolmogorov's equations with the expected transitions and sojourns, solved between stops.

    `at(t)` gives the probabilities, the discounted sojourns, and the discounted and the plain
    numbers of transitions. `t` must be one of the stops.
    """

    def __init__(self, rates, first, stops, discount=lambda t: 1.0, method="DOP853"):
        stops = np.unique(np.round(stops, 11))
        self.n = n = len(rates(stops[0] + 1e-6))
        y = np.zeros(2 * n + 2 * n * n)
        y[first] = 1
        self.values = {stops[0]: y}
        for a, b in pairwise(stops):

            def slope(t, y, a=a, b=b):
                mu, v = rates(np.clip(t, a + 1e-10, b - 1e-10)), discount(t)
                flow = (y[:n, None] * mu).ravel()
                return np.concatenate([y[:n] @ generator(mu), v * y[:n], v * flow, flow])

            y = solve_ivp(slope, (a, b), y, method=method, rtol=1e-12, atol=1e-16).y[:, -1]
            self.values[b] = y

    def at(self, t):
        n, y = self.n, self.values[np.round(t, 11)]
        return y[:n], y[n : 2 * n], *y[2 * n :].reshape(2, n, n)


def raw_moments(rates, annuities, lumps, force, term, order, dated=(), start=0.0):
    """Norberg's equations. `dated` lists (time, amounts by state). Gives [power][state]."""
    from math import comb

    n = len(annuities)

    def slope(t, flat):
        v, mu = np.vstack([np.ones(n), flat.reshape(order, n)]), rates(t)
        rows = []
        for q in range(1, order + 1):
            jumps = sum(comb(q, r) * (mu * lumps**r) @ v[q - r] for r in range(q + 1))
            rows.append((q * force + mu.sum(axis=1)) * v[q] - q * annuities * v[q - 1] - jumps)
        return np.ravel(rows)

    y, now = np.zeros(order * n), term
    for time, amounts in [*sorted(dated, key=lambda d: -d[0]), (start, np.zeros(n))]:
        if time < now:
            y = solve_ivp(slope, (now, time), y, method="DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
        v, now = np.vstack([np.ones(n), y.reshape(order, n)]), time
        shifted = [
            sum(comb(q, r) * amounts**r * v[q - r] for r in range(q + 1))
            for q in range(1, order + 1)
        ]
        y = np.ravel(shifted)
    return y.reshape(order, n)


def integral(function, start, end, panels=2000):
    """Adaptive Simpson's rule on arrays. It samples each panel's ends, so it finds every jump."""
    total, width = 0.0, (end - start) / panels
    left = start + width * np.arange(panels)
    while left.size:
        values = function(left[:, None] + width * np.linspace(0, 1, 5))
        open_ = np.abs(values @ [1, -4, 6, -4, 1]) * width > 1e-13
        total += np.sum(values[~open_] @ [7, 32, 12, 32, 7]) * width / 90
        width /= 2
        left = np.append(left[open_], left[open_] + width)
    return total
