"""Moves between states that happen on dates, rather than at a rate."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.formula import CLOCKS, Formula, FormulaLike, checked
from thiele.formulas.functions import is_zero, minimum, reached, select
from thiele.formulas.lines import number_in
from thiele.formulas.probabilities import with_tables_as_q
from thiele.payments import Frequency, Frozen, frequency_of, window, years


class Move(Frozen):
    """Takes the share `probability` of a state across at once.

    That happens `at` one time since issue, or at the end of each 1/`frequency` of a policy year in
    (`start`, `end`]. A periodic move takes its probability from the start of the period. In that
    formula a table stands for its q.

    >>> lapses = {("active", "lapsed"): th.Move(0.1, frequency=1)}
    >>> model = th.Model({("active", "dead"): 0}, lapses)
    >>> th.life_table(model, {"issue_age": 40}, [0.5, 1.5, 2.5]).survival.round(4).tolist()
    [1.0, 0.9, 0.81]
    """

    def __init__(
        self,
        probability: FormulaLike,
        *,
        at: FormulaLike | None = None,
        frequency: Frequency = None,
        start: FormulaLike = 0,
        end: FormulaLike | None = None,
    ) -> None:
        what = "the probability of a move"
        self.probability = with_tables_as_q(checked(probability, what, CLOCKS))
        limits.number(number_in(self.probability) or 0.0, what, 0, 1)
        if (at is None) == (frequency is None):
            raise InputError("a move happens either at one time or with a frequency: give one")
        self.at = None if at is None else years(at, "the time of a move")
        self.frequency = frequency_of(frequency)
        self.start, self.end = window(start, end, "a move")
        if at is not None and (end is not None or not is_zero(self.start)):
            raise InputError("start and end are for a move with a frequency, not one at a time")

    def _formulas(self) -> dict[str, Formula]:
        return {key: value for key, value in vars(self).items() if isinstance(value, Formula)}

    def _with(self, **changes: object) -> Move:
        move = copy(self)
        move.__dict__.update(changes)
        return move

    def _rewritten(self, change: Callable[[Formula], Formula]) -> Move:
        return self._with(**{key: change(value) for key, value in self._formulas().items()})

    def _scaled(self, factor: Formula) -> Move:
        """The probability times the factor, up to 1. What is certain stays so, as with a force."""
        q = self.probability
        scaled = select(reached(q, 1.0), select(factor, q, factor), minimum(factor * q, 1.0))
        return self._with(probability=scaled)
