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
from thiele.formulas.formula import ONE, Formula, uses
from thiele.formulas.functions import is_zero, total
from thiele.limits import Floats

_NONE = -1


class Exit(NamedTuple):
    target: int
    rate: Formula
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

    @property
    def uses_duration(self) -> bool:
        formulas = [self.reward, *(amount for _, amount in self.dated)]
        formulas += [formula for way in self.exits for formula in way[1:]]
        return any(uses(f, "duration") for f in formulas) or any(g.lags for g, _ in self.dated)


Slots = tuple[int, int, list[tuple[int, int, int]]]


def record(linear: Linear, state: Sojourn) -> Slots:
    """Adds a state's recorded sums. Returns those of its hazard, its reward and its exits."""
    if not linear.variables:
        linear.variable(ONE)
    unit = linear.variables[0]
    linear.subjects += state.subjects

    def slot(formula: Formula, needed: bool = True, size: Formula = ONE) -> int:
        if not needed:
            return _NONE
        variable: Variable = linear.sum(size)
        linear.flow(variable, unit, formula)
        linear.recorded.append(variable)
        return len(linear.recorded) - 1

    reward = slot(state.reward, size=state.size)
    for grid, amount in state.dated:
        terms = [Term(linear.recorded[reward], unit, amount)]
        linear.jumps.append(Jump(grid, Phase.AFTER_OBSERVING, terms))
    hazard = slot(total(way.rate for way in state.exits), bool(state.exits))
    alone = len(state.exits) == 1
    exits = [
        (target, hazard if alone else slot(rate), slot(lump, not is_zero(lump), state.size))
        for target, rate, lump in state.exits
    ]
    return hazard, reward, exits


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
