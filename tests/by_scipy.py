"""Norberg's backward equations for the moments, by SciPy, with moves on dates. No thiele in it.

Everything is a Python function. An amount takes the time and the reserve of the state being left,
and may be anything of it. With several products side by side, it gets the reserves of them all.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from math import comb

import numpy as np
from scipy.integrate import solve_ivp


@dataclass
class Product:
    """States are numbers. `moves` are (time, origin, target, share), in their order."""

    states: int
    force: object  # (time, state)
    rates: dict = field(default_factory=dict)  # (origin, target): (time)
    moves: list = field(default_factory=list)
    annuities: dict = field(default_factory=dict)  # state: (time, *reserves)
    claims: dict = field(default_factory=dict)  # (origin, target): (time, *reserves)
    advance: list = field(default_factory=list)  # (time, state, (time, *reserves))
    arrear: list = field(default_factory=list)


def _plus(amount, moments):
    """The raw moments of X + amount, from those of X, which begin with the 0th."""
    orders = range(len(moments))
    return np.array(
        [sum(comb(k, r) * amount**r * moments[k - r] for r in range(k + 1)) for k in orders]
    )


def _slopes(t, flat, products, shape, span):
    t = min(max(t, span[1] + 1e-11), span[0] - 1e-11)  # Steps have their value inside the span.
    m, slopes, k = flat.reshape(shape), np.zeros(shape), np.arange(shape[2])
    for own, slope, product in zip(m, slopes, products, strict=True):
        for i in range(product.states):
            slope[i] = k * product.force(t, i) * own[i]
            if i in product.annuities:
                slope[i, 1:] -= k[1:] * product.annuities[i](t, *m[:, i, 1]) * own[i, :-1]
        for (i, j), rate in product.rates.items():
            claim = product.claims[i, j](t, *m[:, i, 1]) if (i, j) in product.claims else 0
            slope[i] -= rate(t) * (_plus(claim, own[j]) - own[i])
    return slopes.ravel()


def moments(products, start, term, order=1, breaks=()):
    """The mean and the central moments at `start`, as [product][state][moment]."""
    products = products if isinstance(products, list) else [products]
    m = np.zeros((len(products), products[0].states, order + 1))
    m[..., 0] = 1
    dates = [x[0] for p in products for x in (*p.moves, *p.advance, *p.arrear)]
    stops = {round(t, 11) for t in (start, term, *dates, *breaks) if start <= t <= term + 1e-9}

    def pay(t, kind, read):
        for own, product in zip(m, products, strict=True):
            for date, i, amount in getattr(product, kind):
                if abs(date - t) < 1e-9:
                    own[i] = _plus(amount(date, *read[:, i]), own[i])

    for t, before in pairwise([*sorted(stops, reverse=True), None]):
        after = m[..., 1].copy()
        pay(t, "advance", after)
        if before is None:
            break
        held = m[..., 1].copy()
        pay(t, "arrear", after)
        for own, product in zip(m, products, strict=True):
            for date, i, j, share in reversed(product.moves):
                if abs(date - t) < 1e-9:
                    paid = product.claims.get((i, j), lambda *_: 0)(t - 1e-10, *held[:, i])
                    own[i] = share * _plus(paid, own[j]) + (1 - share) * own[i]
        span, options = (t, before), {"rtol": 1e-12, "atol": 1e-13}
        found = solve_ivp(
            _slopes, span, m.ravel(), "DOP853", args=(products, m.shape, span), **options
        )
        m[:] = found.y[:, -1].reshape(m.shape)
    central = [[_plus(-x[1], x) for x in own] for own in m]
    return np.concatenate([m[..., 1:2], np.array(central)[..., 2:]], axis=-1)


def slope(of, step=1e-4):
    """The derivative of a function at 0, by central differences."""
    return (of(step) - of(-step)) / (2 * step)
