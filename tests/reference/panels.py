"""Gauss-Legendre quadrature on the panels of a mesh."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre


@cache
def gauss(count):
    """Nodes and weights on (0, 1), and the matrix that integrates from 0 to each node."""
    x, weights = legendre.leggauss(count)
    lagrange = np.linalg.inv(legendre.legvander(x, count - 1))
    partial = legendre.legval(x, legendre.legint(lagrange, lbnd=-1)).T
    return (x + 1) / 2, weights / 2, partial / 2


def mesh(start, end, stops, step):
    """Edges from `start` to `end` that take in the stops, at most `step` apart."""
    inner = np.sort(stops[(stops > start + 1e-11) & (stops < end - 1e-11)])
    edges = np.concatenate([[start], inner[np.diff(inner, prepend=-np.inf) > 1e-11], [end]])
    parts = np.ceil(np.diff(edges) / step - 1e-9).astype(int).clip(1)
    return np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), edges)


def positions(edges, dates):
    """Which edge each date is."""
    return np.searchsorted(edges, dates - 1e-10)
