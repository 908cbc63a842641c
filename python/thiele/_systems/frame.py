"""What every system starts from: its span, its checks and the dates of its payments."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from thiele._book.controls import START
from thiele._engine.linear import NO_TIMES, Grid, Jump, Linear, Phase, Term
from thiele._systems.chain import Chain
from thiele._systems.schedule import Dates, Schedule, Stream
from thiele.formulas.expression import walk
from thiele.formulas.formula import CLOCKS, ONE, Formula, uses
from thiele.formulas.functions import col, floor, maximum, minimum, product
from thiele.limits import SAME_DATE


def empty_system(schedule: Schedule, chain: Chain, streams: Sequence[Stream]) -> Linear:
    """An empty system over the schedule's span, discounted and with its checks."""
    effort = schedule.end - START
    return Linear(
        end=schedule.end,
        discount=chain.force,
        effort=minimum(effort, 125.0 - col("issue_age") - START) if schedule.for_life else effort,
        subjects=chain.subjects(streams),
        preconditions=[*schedule.conditions, *chain.conditions()],
    )


def at_start(formulas: Sequence[Formula], auxiliary: Linear | None = None) -> Linear:
    """A system whose results are the formulas' values at the start."""
    linear = Linear(auxiliary=auxiliary)
    unit = linear.variable(ONE)
    terms = [Term(linear.sum(), unit, formula) for formula in formulas]
    linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, terms))
    linear.results = [term.target.final for term in terms]
    return linear


def raised(x: Formula, power: int) -> Formula:
    return product(*[x] * power)


def reads_auxiliary(amount: Formula) -> bool:
    """Whether the amount reads an auxiliary system."""
    return uses(amount, *CLOCKS) and any(part._op == "recorded" for part in walk([amount]))


def by_dates(streams: Iterable[Stream]) -> dict[Dates, list[Stream]]:
    dated: dict[Dates, list[Stream]] = {}
    for stream in streams:
        if stream.dates is not None:
            dated.setdefault(stream.dates, []).append(stream)
    return dated


def phase_of(dates: Dates) -> Phase:
    """A reserve leaves out an instalment in arrear due at its time, so that one comes first."""
    return Phase.BEFORE_OBSERVING if dates.timing == "arrear" else Phase.AFTER_OBSERVING


def period_ends(frequency: int, end: Formula) -> Grid:
    """The ends of the periods after the start, up to the one that `end` falls in."""
    first = floor((START + SAME_DATE) * frequency) + 1.0
    last = floor((end - SAME_DATE) * frequency) + 1.0
    return Grid(first / frequency, maximum(last - first + 1.0, 0.0), 1 / frequency)
