"""The far end of a sweep: when what is left is negligible, and how closely to follow it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from thiele import limits
from thiele._book.controls import START
from thiele._engine.linear import FINISH, NO_TIMES, Condition, Jump, Linear, Phase, Term, Variable
from thiele._systems.chain import at_time
from thiele._systems.frame import raised, reads_auxiliary
from thiele._systems.schedule import Stream, within
from thiele.formulas.formula import CLOCKS, ONE, Formula, constant, uses
from thiele.formulas.functions import (
    absolute,
    is_zero,
    maximum,
    minimum,
    reached,
    select,
    time,
    total,
)
from thiele.limits import SAME_DATE

NEVER_ENDS = (
    "the contract has no term, and its payments do not die away within "
    f"{limits.LIFETIME:,.0f} years. Give it a term."
)


def growth(streams: Iterable[Stream], stay: object = None) -> Formula:
    """At least 1, and large where amounts have grown enough to outweigh a small probability.

    Amounts that use `duration` count only if they are paid out of the state `stay`.
    """
    sizes = []
    for stream in streams:
        amount = stream.amount
        timed = stream.state == stay if uses(amount, "duration") else uses(amount, *CLOCKS)
        if timed and not reads_auxiliary(amount):
            if stream.dates is not None:
                grid = stream.dates.grid.plain or stream.dates.grid
                amount = within(amount, time, grid.origin, grid.last)
            sizes.append(absolute(amount))
    return 1.0 + total(sizes) if sizes else ONE


def allow_for_growth(linear: Linear, streams: Sequence[Stream], power: int = 1) -> None:
    """Controls small probabilities as closely as that power of the later amounts calls for."""
    for variable in linear.variables:
        if not variable.dynamic or is_zero(variable.size):
            continue
        weight = growth(streams, variable.cell)
        if weight is not ONE:
            first, *later = (
                at_time(weight, START + share * (linear.end - START)) for share in (0, 0.5, 0.999)
            )
            ratio = minimum(first / maximum(*later), 1.0)
            variable.size = variable.size * maximum(raised(ratio, power), 1e-200)


class WholeLife(NamedTuple):
    """Once `after` has passed, only lives in these `states` can still be paid or charged."""

    states: set[str]
    after: Formula

    def among(self, *levels: Mapping[str, Variable]) -> list[Variable]:
        return [level[state] for level in levels for state in level if state in self.states]


def truncate_tail(
    linear: Linear,
    whole_life: WholeLife,
    levels: Sequence[Mapping[str, Variable]],
    streams: Iterable[Stream],
    power: int = 1,
    depth: float = limits.NEGLIGIBLE,
) -> None:
    """Ends the sweep of a contract for life once nothing is left, which must happen."""
    linear.watched, left = whole_life.among(*levels), linear.sum()
    weight = raised(growth(streams), power)
    linear.cutoff = depth / weight
    if not is_zero(whole_life.after):
        linear.cutoff = select(reached(time - whole_life.after, 2 * SAME_DATE), linear.cutoff, -1.0)
    if weight is not ONE or depth < limits.NEGLIGIBLE:
        # No probability is too small to matter if amounts can grow without bound.
        for variable in linear.watched:
            variable.size = constant(1e-200)
    terms = [Term(left, variable, weight) for variable in linear.watched]
    linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, terms))
    endless = select(FINISH - (limits.LIFETIME - 1), 1e-14 - absolute(left.final), 0.0)
    linear.postconditions.append(Condition(endless, NEVER_ENDS))
