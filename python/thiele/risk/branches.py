"""The exact loss of a policy with one live state, as a function of the time of leaving it.

A branch is a stretch of time and a way out, over which that function rises or falls throughout.
A move on a date gives an atom.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from thiele.limits import Floats, Integers
from thiele.risk.hazard_curves import CERTAIN_HAZARD, HazardCurves

_POINTS = 24
_NODES = chebyshev.chebpts1(_POINTS)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
_LAST_HAZARD = 300.0


class Branches(NamedTuple):
    """Chebyshev series on [-1, 1], as [term][branch], in which the loss rises with the variable."""

    loss: Floats
    density: Floats

    @property
    def size(self) -> int:
        return int(self.loss.shape[1])

    def ends(self) -> tuple[Floats, Floats]:
        return (-1.0) ** np.arange(_POINTS) @ self.loss, self.loss.sum(axis=0)

    def beyond(
        self, branches: Integers, z: Floats, weight: Callable[[Floats], Floats] | None
    ) -> Floats:
        """The integral from z to 1 of the density, times a `weight` of the loss."""
        nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
        points = z + (1 - z) * (nodes[:, None] + 1) / 2
        values = chebyshev.chebval(points, self.density[:, branches], tensor=False)
        if weight is not None:
            values = values * weight(
                np.asarray(chebyshev.chebval(points, self.loss[:, branches], False), np.float64)
            )
        total: Floats = weights @ values * (1 - z) / 2
        return total

    def solve(self, branches: Integers, losses: Floats) -> Floats:
        """Where each branch reaches its loss."""
        series = self.loss[:, branches]
        return _root(lambda z: chebyshev.chebval(z, series, tensor=False) - losses, len(branches))


def _root(rising: Callable[[Floats], Floats], count: int) -> Floats:
    z = np.zeros(count)
    for step in 0.5 ** np.arange(1, 50):
        z -= np.where(rising(z) > 0, step, -step)
    return z


def _on_dates(curves: HazardCurves) -> tuple[Floats, list[Floats], list[Floats]]:
    """The hazard before each segment and in all, and the losses and chances of each move.

    A move of the share q counts as a hazard of -log(1 - q).
    """
    hazards = [np.minimum(curves.hazard(0, np.arange(curves.segments), 1.0), 1e3)]
    with np.errstate(divide="ignore"):
        hazards += [np.minimum(-np.log1p(-move.shares), 1e3) for move in curves.moves]
    running = np.cumsum(np.transpose(hazards)).reshape(curves.segments, -1)
    values = [curves.never_moving + move.changes for move in curves.moves]
    chances = [np.exp(-running[:, k]) * move.shares for k, move in enumerate(curves.moves)]
    return np.append(0.0, running[:, -1]), values, chances


def _stretches(curves: HazardCurves, before: Floats) -> tuple[Integers, Floats, Floats, Floats]:
    """Parts of segments with a hazard of at most 1, and the hazard before each one's segment."""
    segment = np.arange(curves.segments)
    low, high = -np.ones(len(segment)), np.ones(len(segment))
    while True:
        start, end = curves.hazard(0, segment, low), curves.hazard(0, segment, high)
        sudden = curves.hazard(0, segment, 1.0) > CERTAIN_HAZARD
        kept = before[segment] + np.where(sudden, 0.0, start) < _LAST_HAZARD
        halve = kept & ~sudden & (end - start > 1)
        if not halve.any():
            return segment[kept], low[kept], high[kept], before[segment[kept]]
        middle, stay = (low + high)[halve] / 2, kept & ~halve
        segment = np.concatenate([segment[stay], segment[halve], segment[halve]])
        low = np.concatenate([low[stay], low[halve], middle])
        high = np.concatenate([high[stay], middle, high[halve]])


def _scale(loss: Floats) -> Floats:
    """The size of each branch's loss, or of the usual branch's if that is more."""
    sizes = np.abs(loss).sum(axis=0)
    return np.asarray(np.maximum(sizes, np.quantile(sizes, 0.1) if sizes.size else 0.0) + 1e-300)


def _monotone(loss: Floats, density: Floats) -> Branches:
    """Branches cut where the loss turns, and turned round where it falls."""
    grid = np.linspace(-1, 1, 65)
    slope = chebyshev.chebder(loss)
    signs = np.sign(chebyshev.chebval(grid, slope))
    signs[np.abs(loss[1:]).sum(axis=0) < 1e-12 * _scale(loss)] = 1
    branch, cell = np.nonzero(signs[:, :-1] != signs[:, 1:])
    turn = _root(
        lambda z: (
            signs[branch, cell + 1]
            * chebyshev.chebval(grid[cell] + (z + 1) / 64, slope[:, branch], tensor=False)
        ),
        len(branch),
    )
    every = np.arange(loss.shape[1])
    owner = np.concatenate([every, branch, every])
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
    return Branches(_FIT @ values, _FIT @ chances * np.abs(b - a) / 2)


def exact(curves: HazardCurves) -> tuple[Floats, Floats, Branches | None]:
    """The atoms' losses and chances, with that of never moving first, and the branches."""
    if not curves.live or not curves.segments:
        return np.array([curves.never_moving]), np.ones(1), None
    hazards, values, chances = _on_dates(curves)
    values, chances = [np.array([curves.never_moving]), *values], [np.exp(-hazards[-1:]), *chances]
    if not curves.exits[0]:
        return np.concatenate(values), np.concatenate(chances), None
    segment, low, high, before = _stretches(curves, hazards)
    sudden = curves.hazard(0, segment, 1.0) > CERTAIN_HAZARD
    z = (low + (high - low) * (_NODES[:, None] + 1) / 2)[:, ~sudden]
    smooth, certain = segment[~sudden], segment[sudden]
    staying = np.exp(-before[~sudden] - curves.hazard(0, smooth, z)) * (high - low)[~sudden] / 2
    losses, densities = [], []
    for way in range(len(curves.exits[0])):
        losses.append(_FIT @ curves.loss(way, smooth, z))
        densities.append(_FIT @ (staying * curves.rate(0, way, smooth, z)))
        share = curves.hazard(0, certain, 1.0, way) / curves.hazard(0, certain, 1.0)
        values.append(curves.loss(way, certain, -1.0))
        chances.append(np.exp(-before[sudden]) * share)
    branches = _monotone(np.hstack(losses), np.hstack(densities))
    bottom, top = branches.ends()
    mass = branches.beyond(np.arange(branches.size), -np.ones(branches.size), None)
    level = top - bottom <= 2e-11 * _scale(branches.loss)
    values.append(((bottom + top) / 2)[level])
    chances.append(mass[level])
    sloping = ~level & (mass > 0)
    rest = (
        Branches(branches.loss[:, sloping], branches.density[:, sloping]) if sloping.any() else None
    )
    return np.concatenate(values), np.concatenate(chances), rest
