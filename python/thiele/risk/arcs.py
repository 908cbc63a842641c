"""The exact loss of a policy with one live state, as a function of the time of leaving it.

An arc is a stretch of time and a way out, over which that function rises or falls throughout.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from thiele.limits import Floats, Integers
from thiele.risk.course import CERTAIN_HAZARD, Course

_POINTS = 24
_NODES = chebyshev.chebpts1(_POINTS)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
_LAST_HAZARD = 300.0


class Arcs(NamedTuple):
    """Chebyshev series on [-1, 1], as [term][arc], in which the loss rises with the variable."""

    loss: Floats
    density: Floats

    @property
    def size(self) -> int:
        return int(self.loss.shape[1])

    def ends(self) -> tuple[Floats, Floats]:
        return (-1.0) ** np.arange(_POINTS) @ self.loss, self.loss.sum(axis=0)

    def beyond(
        self, arcs: Integers, z: Floats, weight: Callable[[Floats], Floats] | None
    ) -> Floats:
        """The integral from z to 1 of the density, times a `weight` of the loss."""
        nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
        points = z + (1 - z) * (nodes[:, None] + 1) / 2
        values = chebyshev.chebval(points, self.density[:, arcs], tensor=False)
        if weight is not None:
            values = values * weight(
                np.asarray(chebyshev.chebval(points, self.loss[:, arcs], False), np.float64)
            )
        total: Floats = weights @ values * (1 - z) / 2
        return total

    def solve(self, arcs: Integers, losses: Floats) -> Floats:
        """Where each arc reaches its loss."""
        series = self.loss[:, arcs]
        return _root(lambda z: chebyshev.chebval(z, series, tensor=False) - losses, len(arcs))


def _root(rising: Callable[[Floats], Floats], count: int) -> Floats:
    z = np.zeros(count)
    for step in 0.5 ** np.arange(1, 50):
        z -= np.where(rising(z) > 0, step, -step)
    return z


def _stretches(course: Course) -> tuple[Integers, Floats, Floats, Floats]:
    """Parts of segments with a hazard of at most 1, and the hazard before each one's segment."""
    segment = np.arange(course.segments)
    whole = np.minimum(course.hazard(0, segment, 1.0), 2 * _LAST_HAZARD)
    before = np.cumsum(whole) - whole
    low, high = -np.ones(len(segment)), np.ones(len(segment))
    while True:
        start, end = course.hazard(0, segment, low), course.hazard(0, segment, high)
        sudden = course.hazard(0, segment, 1.0) > CERTAIN_HAZARD
        kept = before[segment] + np.where(sudden, 0.0, start) < _LAST_HAZARD
        halve = kept & ~sudden & (end - start > 1)
        if not halve.any():
            return segment[kept], low[kept], high[kept], before[segment[kept]]
        middle, stay = (low + high)[halve] / 2, kept & ~halve
        segment = np.concatenate([segment[stay], segment[halve], segment[halve]])
        low = np.concatenate([low[stay], low[halve], middle])
        high = np.concatenate([high[stay], middle, high[halve]])


def _scale(loss: Floats) -> Floats:
    """The size of each arc's loss, or of the usual arc's if that is more."""
    sizes = np.abs(loss).sum(axis=0)
    return np.asarray(np.maximum(sizes, np.quantile(sizes, 0.1) if sizes.size else 0.0) + 1e-300)


def _monotone(loss: Floats, density: Floats) -> Arcs:
    """Arcs cut where the loss turns, and turned round where it falls."""
    grid = np.linspace(-1, 1, 65)
    slope = chebyshev.chebder(loss)
    signs = np.sign(chebyshev.chebval(grid, slope))
    signs[np.abs(loss[1:]).sum(axis=0) < 1e-12 * _scale(loss)] = 1
    arc, cell = np.nonzero(signs[:, :-1] != signs[:, 1:])
    turn = _root(
        lambda z: (
            signs[arc, cell + 1]
            * chebyshev.chebval(grid[cell] + (z + 1) / 64, slope[:, arc], tensor=False)
        ),
        len(arc),
    )
    every = np.arange(loss.shape[1])
    owner = np.concatenate([every, arc, every])
    cuts = np.concatenate([-np.ones(len(every)), grid[cell] + (turn + 1) / 64, np.ones(len(every))])
    order = np.lexsort((cuts, owner))
    same = np.diff(owner[order]) == 0
    owner, a, b = owner[order][1:][same], cuts[order][:-1][same], cuts[order][1:][same]
    first, last = chebyshev.chebval(np.array([a, b]), loss[:, owner], tensor=False)
    a, b = np.where(first > last, b, a), np.where(first > last, a, b)
    points = a + (b - a) * (_NODES[:, None] + 1) / 2
    values, chances = (
        chebyshev.chebval(points, s[:, owner], tensor=False) for s in (loss, density)
    )
    return Arcs(_FIT @ values, _FIT @ chances * np.abs(b - a) / 2)


def exact(course: Course) -> tuple[Floats, Floats, Arcs | None]:
    """The atoms' losses and chances, with that of never moving first, and the arcs."""
    if not course.exits[0] or not course.segments:
        return np.array([course.never_moving]), np.ones(1), None
    total = np.minimum(course.hazard(0, np.arange(course.segments), 1.0), 1e3).sum()
    values, chances = [np.array([course.never_moving])], [np.array([np.exp(-total)])]
    segment, low, high, before = _stretches(course)
    sudden = course.hazard(0, segment, 1.0) > CERTAIN_HAZARD
    z = (low + (high - low) * (_NODES[:, None] + 1) / 2)[:, ~sudden]
    smooth, certain = segment[~sudden], segment[sudden]
    staying = np.exp(-before[~sudden] - course.hazard(0, smooth, z)) * (high - low)[~sudden] / 2
    losses, densities = [], []
    for way in range(len(course.exits[0])):
        losses.append(_FIT @ course.loss(way, smooth, z))
        densities.append(_FIT @ (staying * course.rate(0, way, smooth, z)))
        share = course.hazard(0, certain, 1.0, way) / course.hazard(0, certain, 1.0)
        values.append(course.loss(way, certain, -1.0))
        chances.append(np.exp(-before[sudden]) * share)
    arcs = _monotone(np.hstack(losses), np.hstack(densities))
    bottom, top = arcs.ends()
    mass = arcs.beyond(np.arange(arcs.size), -np.ones(arcs.size), None)
    level = top - bottom <= 2e-11 * _scale(arcs.loss)
    values.append(((bottom + top) / 2)[level])
    chances.append(mass[level])
    sloping = ~level & (mass > 0)
    rest = Arcs(arcs.loss[:, sloping], arcs.density[:, sloping]) if sloping.any() else None
    return np.concatenate(values), np.concatenate(chances), rest
