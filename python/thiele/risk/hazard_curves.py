"""One policy's hazards and rewards as piecewise polynomials, for the loss distribution."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._engine.program import Effort, Program
from thiele._engine.sampling import Slots, record
from thiele._systems.features import Analysis
from thiele._systems.horizon import with_horizon
from thiele._systems.plan import Plan
from thiele.errors import InputError
from thiele.limits import Floats, Integers
from thiele.risk.process import process, refuse_sudden_premiums

CERTAIN_HAZARD = 1e10
"""A segment with more hazard than this is left at its very start."""


class OnDates(NamedTuple):
    """A move's share at the end of each segment, and what it then adds to the loss."""

    number: int
    origin: int
    target: int
    shares: Floats
    changes: Floats


def _recorded(plan: Plan, first: str) -> tuple[Program, list[Slots]]:
    plan.require(Analysis.LOSS_DISTRIBUTION)
    linear, _, states = process(plan, first)
    single = not any(state.exits or state.moves for state in states[1:])
    if any(state.uses_duration for state in states[single:]):
        raise InputError(
            "the loss distribution needs a Markov model, but this product depends on the time "
            "spent in a state that is entered later. risk.simulate can estimate it."
        )
    slots = [record(linear, state) for state in states]
    return Program(linear), slots


class HazardCurves:
    """A place is a segment and a point z of [-1, 1] in it. State 0 is the first."""

    def __init__(
        self, plan: Plan, book: Book, effort: Effort, depth: float = limits.NEGLIGIBLE
    ) -> None:
        refuse_sudden_premiums(plan, book, effort)
        first = book.label("state")
        program, self._slots = plan.cache.get((HazardCurves, first), lambda: _recorded(plan, first))
        self.path = path = program.path(with_horizon(plan, book, effort, depth=depth), effort)
        self.segments = len(path.starts)
        powers = np.arange(1, path.slopes.shape[2] + 1)
        areas = path.slopes * path.lengths[:, None, None] / (2 * powers)
        at_left = -(areas * (-1.0) ** powers).sum(axis=2, keepdims=True)
        self._areas = np.concatenate([at_left, areas], axis=2)
        self.exits = [[target for target, _, _ in slots.exits] for slots in self._slots]
        self.live = [k for k, slots in enumerate(self._slots) if slots.exits or slots.moves]
        """The states that can be left."""
        self.never_moving = float(path.last[self._slots[0][1]])
        """The loss if the first state is never left."""
        moves = (
            self._on_dates(state, *move) for state in self.live for move in self._slots[state].moves
        )
        self.moves = sorted(moves, key=lambda move: move.number)

    def _on_dates(self, origin: int, target: int, number: int, share: int, lump: int) -> OnDates:
        def jumps(slot: int) -> Floats:
            return np.diff(np.append(self.path.initial[:, slot], self.path.last[slot]))

        def unpaid(state: int) -> Floats:
            """At the end of a segment, nothing that is due on that date has been paid."""
            paid = self._paid(state, np.arange(self.segments), 1.0)
            return np.asarray(self.path.last[self._slots[state].reward] - paid)

        shares, changes = jumps(share), unpaid(target) - unpaid(origin)
        # They come from a running total, whose rounding must not spare anyone a certain move.
        shares[shares > 1 - 1e-15 * (1 + self.path.last[share])] = 1.0
        return OnDates(number, origin, target, shares, changes + (jumps(lump) if lump >= 0 else 0))

    def _at(self, table: Floats, slot: int, segment: Integers, z: Any) -> Floats:
        value: Floats = np.polynomial.polynomial.polyval(
            z, np.moveaxis(table[segment, slot], -1, 0), tensor=False
        )
        return value

    def hazard(self, state: int, segment: Integers, z: Any, way: int | None = None) -> Floats:
        """From the segment's start: of leaving the state, or of taking one `way` out."""
        total, exits = self._slots[state].hazard, self._slots[state].exits
        if not exits:
            return np.zeros(np.broadcast(segment, z).shape)
        return self._at(self._areas, total if way is None else exits[way][1], segment, z)

    def rate(self, state: int, way: int, segment: Integers, z: Any) -> Floats:
        """For each unit of z."""
        rate = self._at(self.path.slopes, self._slots[state].exits[way][1], segment, z)
        return np.maximum(rate, 0.0) * self.path.lengths[segment] / 2

    def _paid(self, state: int, segment: Integers, z: Any) -> Floats:
        slot = self._slots[state][1]
        paid: Floats = self.path.initial[segment, slot] + self._at(self._areas, slot, segment, z)
        return paid

    def _after(self, state: int, way: int, segment: Integers, z: Any) -> Floats:
        """What a move pays, with all that follows it if there is no other move."""
        target, _, lump = self._slots[state].exits[way]
        rest: Floats = self.path.last[self._slots[target][1]] - self._paid(target, segment, z)
        return rest if lump < 0 else rest + self._at(self.path.slopes, lump, segment, z)

    def loss(self, way: int, segment: Integers, z: Any) -> Floats:
        """The loss if the first state is left here, and no other move follows."""
        return self._paid(0, segment, z) + self._after(0, way, segment, z)

    def change(self, state: int, way: int, segment: Integers, z: Any) -> Floats:
        """What a move adds to the loss, if no other move follows either way."""
        forgone = self.path.last[self._slots[state][1]] - self._paid(state, segment, z)
        return np.asarray(self._after(state, way, segment, z) - forgone)
