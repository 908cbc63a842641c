"""A model's moves on dates: when each falls within a sweep, and what share it takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from thiele import limits
from thiele._book.controls import ARRIVAL, START
from thiele._engine.linear import Condition, Grid, Linear, Subject, Term, Transfer
from thiele.formulas.formula import Formula, constant, constant_value, sole_column
from thiele.formulas.functions import floor, maximum, minimum, reached, select
from thiele.formulas.lines import earlier, on_dates
from thiele.formulas.probabilities import within_bounds
from thiele.limits import SAME_DATE
from thiele.model import Model, Transition, arrow
from thiele.moves import Move
from thiele.payments import chosen


@dataclass(frozen=True)
class DatedMove:
    """Moves on one date apply by their `number`, which counts from 1."""

    number: int
    origin: str
    target: str
    move: Move

    @property
    def key(self) -> Transition:
        return self.origin, self.target

    @cached_property
    def share(self) -> Formula:
        """Of those in the origin, on the date. A periodic move reads it as its period starts."""
        q, frequency = on_dates(self.move.probability), chosen(self.move.frequency)
        q = earlier(q, constant(1 / frequency)) if frequency else q
        return within_bounds(q)

    def grid(self, end: Formula) -> Grid:
        """Its dates after the start, and at the start for those whom an earlier move brought."""
        move, frequency = self.move, chosen(self.move.frequency)
        since = START + select(ARRIVAL * (self.number - ARRIVAL), -SAME_DATE, SAME_DATE)
        if frequency is None:
            assert move.at is not None
            return Grid(move.at, reached(move.at - since, 0.0) * reached(end - move.at, -SAME_DATE))
        first = floor(maximum(move.start + SAME_DATE, since) * frequency) + 1.0
        last = floor(
            ((end if move.end is None else minimum(move.end, end)) + SAME_DATE) * frequency
        )
        return Grid(first / frequency, maximum(last - first + 1.0, 0.0), 1 / frequency)

    def conditions(self) -> list[Condition]:
        label = arrow(self.key).replace("{", "{{").replace("}", "}}")
        return [
            Condition(
                value * 0.0, f"{key} of the move {label} is not a number", (), sole_column(value)
            )
            for key, value in self.move._formulas().items()
            if key != "probability" and constant_value(value) is None
        ]

    def subject(self) -> Subject:
        # A failure is looked for just after its time, where a step has its new value.
        grid = self.grid(constant(limits.LIFETIME))
        share = select(replace(grid, origin=grid.origin + SAME_DATE).due, self.share, 0.0)
        return Subject(f"the move {arrow(self.key)}", share, cell=self.origin)

    def terms(self, linear: Linear) -> list[Term]:
        """Those of its transfer in the system, to which more may be added."""
        if self not in linear.transfers:
            end = linear.end if linear.last_transfer is None else linear.last_transfer
            linear.transfers[self] = Transfer(self.number, self.grid(end), [])
        return linear.transfers[self].terms


def moves_of(model: Model) -> list[DatedMove]:
    if moves_of not in model._cache:
        numbered = enumerate(model._moves, 1)
        model._cache[moves_of] = [DatedMove(k, *key, move) for k, (key, move) in numbered]
    found: list[DatedMove] = model._cache[moves_of]
    return found
