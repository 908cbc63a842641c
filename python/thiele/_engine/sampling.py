"""Jump processes with rewards, compiled for the core's exact sampler."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from thiele import _core
from thiele._book.book import Book, Numbers
from thiele._book.controls import ENTRY
from thiele._engine.compiler import compile_together
from thiele._engine.failures import raise_failures
from thiele._engine.linear import Grid, Jump, Linear, Phase, Subject, Term, Variable
from thiele._engine.program import Effort, columns_for
from thiele._engine.renewal import STAY_COLUMNS
from thiele.errors import InputError
from thiele.formulas.formula import ONE, ZERO, Formula, constant, uses
from thiele.formulas.functions import is_zero, total
from thiele.limits import Floats

_NONE = -1


class Exit(NamedTuple):
    target: int
    rate: Formula
    lump: Formula


class DatedExit(NamedTuple):
    """On each date of the grid, in the order of their `number`."""

    target: int
    number: int
    grid: Grid
    chance: Formula
    lump: Formula


@dataclass
class Sojourn:
    """A state: its exits, its reward a year, and its rewards at given times."""

    exits: list[Exit]
    reward: Formula
    dated: list[tuple[Grid, Formula]]
    subjects: list[Subject]
    size: Formula = ONE
    """The usual size of a reward."""
    moves: Sequence[DatedExit] = ()
    force: Formula = ZERO
    """The rate at which rewards are further discounted while in the state."""

    @property
    def uses_duration(self) -> bool:
        formulas = [self.reward, *(amount for _, amount in self.dated)]
        formulas += [formula for way in self.exits for formula in way[1:]]
        formulas += [formula for move in self.moves for formula in (move.chance, move.lump)]
        return any(uses(f, "duration") for f in formulas) or any(g.lags for g, _ in self.dated)


class Slots(NamedTuple):
    """Places among the recorded variables, as `Sojourn` in `cpp/jobs.hpp` describes them."""

    hazard: int
    reward: int
    discount: int
    exits: list[tuple[int, int, int]]
    moves: list[tuple[int, int, int, int]]


def record(linear: Linear, state: Sojourn) -> Slots:
    """Adds a state's recorded sums."""
    if not linear.variables:
        linear.variable(ONE)
    unit = worth = linear.variables[0]
    linear.subjects += state.subjects

    def recorded(variable: Variable) -> int:
        linear.recorded.append(variable)
        return len(linear.recorded) - 1

    def slot(formula: Formula, source: Variable, size: Formula = ONE) -> int:
        linear.flow(variable := linear.sum(size), source, formula)
        return recorded(variable)

    def on_dates(grid: Grid, place: int, source: Variable, amount: Formula) -> int:
        terms = [Term(linear.recorded[place], source, amount)]
        linear.jumps.append(Jump(grid, Phase.AFTER_OBSERVING, terms))
        return place

    discount = _NONE
    if not is_zero(state.force):
        worth = linear.variable(ONE, state.force, constant(1e-100))
        discount = recorded(worth)
    reward = slot(state.reward, worth, state.size)
    for grid, amount in state.dated:
        on_dates(grid, reward, worth, amount)
    hazard = slot(total(way.rate for way in state.exits), unit) if state.exits else _NONE
    exits = [
        (
            target,
            hazard if len(state.exits) == 1 else slot(rate, unit),
            _NONE if is_zero(lump) else slot(lump, worth, state.size),
        )
        for target, rate, lump in state.exits
    ]
    moves = [
        (
            target,
            number,
            on_dates(grid, slot(ZERO, unit), unit, chance),
            _NONE if is_zero(lump) else on_dates(grid, slot(ZERO, unit), worth, lump),
        )
        for target, number, grid, chance, lump in state.moves
    ]
    return Slots(hazard, reward, discount, exits, moves)


def _empty_copy(frame: Linear) -> Linear:
    return replace(frame, variables=[], flows=[], jumps=[], subjects=[], recorded=[])


class Sampler:
    """`frame` gives the span, the preconditions and the auxiliary system. State 0 is the first."""

    def __init__(self, frame: Linear, states: Sequence[Sojourn]) -> None:
        self._linears = [_empty_copy(frame)]
        record(self._linears[0], Sojourn([], total([]), [], []))
        self._states = []
        for state in states:
            if state.uses_duration:
                self._linears.append(_empty_copy(frame))
            system = len(self._linears) - 1 if state.uses_duration else 0
            self._states.append((system, *record(self._linears[system], state)))
        self._systems, self._keys = compile_together(self._linears, STAY_COLUMNS)

    def run(
        self,
        book: Book,
        effort: Effort,
        *,
        keys: Numbers,
        copies: Numbers,
        paths: int,
        seed: int,
        by_row: bool,
        events: bool,
    ) -> tuple[Floats, Floats]:
        """The rewards, and events as rows of policy, copy, path, time, source and target."""
        try:
            rewards, moves, failures = _core.sample(
                self._systems,
                self._states,
                range(len(STAY_COLUMNS)),
                0,
                columns_for(self._keys, book),
                book.size,
                (keys, copies),
                paths,
                seed,
                by_row,
                events,
                effort.rtol,
                effort.workers(book.size * paths // 256),
            )
        except MemoryError:
            raise InputError("the histories do not fit in memory: ask for fewer paths") from None
        if failures:
            raise_failures(failures, self._linears, book, effort.rtol, ENTRY.column)
        return rewards, moves
