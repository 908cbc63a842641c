"""Where to put the states of a diagram, so that arrows are short and miss the other states."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from thiele.limits import Floats, Integers

MOST_SEARCHED = 16
"""With more states than this they stand in a ring, in the model's order."""
_BOX = np.array([0.42, 0.27])
"""Half the room that a state takes, where neighbours are 1 apart."""
_TRIES = 16


def positions(count: int, moves: Integers) -> Floats:
    """A point for each state, with neighbours about 1 apart. `moves` has pairs of states."""
    if count > MOST_SEARCHED:
        return _ring(count)
    best = min((_Search(slots, count, moves).best() for slots in _grids(count)), key=lambda x: x[0])
    return best[1]


def _ring(count: int) -> Floats:
    angles = np.pi - 2 * np.pi * np.arange(count) / count
    ring: Floats = np.column_stack([np.cos(angles), np.sin(angles)]) * max(count / 6, 0.6)
    return ring


def _grids(count: int) -> Iterator[Floats]:
    columns, rows = (3, 2) if count <= 3 else (4, 3) if count <= 7 else (5, 4)
    y, x = np.indices((rows, columns), dtype=np.float64).reshape(2, -1)
    yield np.column_stack([x, -y])
    yield np.column_stack([x + y % 2 / 2, -y])
    yield _ring(count)


class _Search:
    """Steepest descent over the ways to put the states in the slots, from several seeded starts."""

    def __init__(self, slots: Floats, count: int, moves: Integers) -> None:
        self._slots, self._count, self._moves = slots, count, moves
        self._links = np.unique(np.sort(moves, axis=1), axis=0)
        step = slots[None] - slots[:, None]
        self._length = (step**2).sum(axis=2)
        # Diagrams read to the right, and then downwards.
        self._backward = 0.3 * (step[..., 0] < -0.1) + 0.2 * (step[..., 1] > 0.1)
        along = slots[:, None, None] + np.linspace(0, 1, 33)[:, None] * step[:, :, None]
        inside = (np.abs(along[:, :, None] - slots[:, None]) / _BOX).max(axis=4).min(axis=3) < 1
        ends = np.eye(len(slots), dtype=bool)
        self._hides = inside & ~(ends[:, None] | ends[None])
        side = step[:, :, None, 0] * step[:, None, :, 1] - step[:, :, None, 1] * step[:, None, :, 0]
        parts = side[:, :, :, None] * side[:, :, None, :] < -1e-9
        self._crosses = parts & parts.transpose(2, 3, 0, 1)

    def _costs(self, orders: Integers) -> Floats:
        """Each row lists the slots of the states, and then the free ones."""
        a, b = orders[:, self._links[:, 0]], orders[:, self._links[:, 1]]
        hidden = self._hides[a[:, :, None], b[:, :, None], orders[:, None, : self._count]]
        i, j = np.triu_indices(len(self._links), 1)
        backward = self._backward[orders[:, self._moves[:, 0]], orders[:, self._moves[:, 1]]]
        first = self._slots[orders[:, 0]]
        costs: Floats = (
            100 * hidden.sum(axis=(1, 2))
            + 1.5 * self._crosses[a[:, i], b[:, i], a[:, j], b[:, j]].sum(axis=1)
            + self._length[a, b].sum(axis=1)
            + backward.sum(axis=1)
            + 0.1 * (first[:, 0] - first[:, 1])
            + 0.05 * np.ptp(self._slots[orders[:, : self._count], 1], axis=1)
        )
        return costs

    def _descend(self, order: Integers) -> tuple[float, Floats]:
        swaps = [(i, j) for i in range(self._count) for j in range(i + 1, len(order))]
        shuffles = np.tile(np.arange(len(order)), (len(swaps) + 1, 1))
        for shuffle, (i, j) in zip(shuffles[1:], swaps, strict=True):
            shuffle[[i, j]] = j, i
        while True:
            costs = self._costs(order[shuffles])
            if costs.min() > costs[0] - 1e-9:
                return float(costs[0]), self._slots[order[: self._count]]
            order = order[shuffles[costs.argmin()]]

    def best(self) -> tuple[float, Floats]:
        random = np.random.default_rng(0)
        tries = max(min(_TRIES, 8_000 // len(self._links) ** 2), 1)
        starts = (random.permutation(len(self._slots)) for _ in range(tries))
        return min(map(self._descend, starts), key=lambda found: found[0])
