"""The two systems behind every value: present values forward, and Thiele's reserves backward."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from thiele import limits
from thiele._book.controls import START
from thiele._engine.compiler import smoothness
from thiele._engine.linear import (
    FINISH,
    NO_TIMES,
    Condition,
    Grid,
    Jump,
    Linear,
    Phase,
    Sample,
    Settlement,
    Term,
    Variable,
)
from thiele.formulas.formula import CLOCKS, ONE, Formula, constant, uses, walk
from thiele.formulas.functions import (
    absolute,
    col,
    floor,
    is_zero,
    maximum,
    minimum,
    product,
    reached,
    select,
    time,
    total,
)
from thiele.limits import SAME_DATE
from thiele.valuation.chain import Chain, at_time
from thiele.valuation.schedule import Dates, Schedule, Stream, within

NEVER_ENDS = (
    "the contract has no term, and its payments do not die away within "
    f"{limits.LIFETIME:,.0f} years. Give it a term."
)


def frame(schedule: Schedule, chain: Chain, streams: Sequence[Stream]) -> Linear:
    """An empty system over the schedule's span, discounted and with its checks."""
    effort = schedule.end - START
    return Linear(
        end=schedule.end,
        discount=chain.force,
        effort=minimum(effort, 125.0 - col("issue_age") - START) if schedule.for_life else effort,
        subjects=chain.subjects(streams),
        preconditions=[*schedule.conditions, *chain.conditions()],
    )


def raised(x: Formula, power: int) -> Formula:
    return product(*[x] * power)


def growth(streams: Iterable[Stream], stay: object = None) -> Formula:
    """At least 1, and large where amounts have grown enough to outweigh a small probability.

    Amounts that use `duration` count only if they are paid out of the state `stay`.
    """
    sizes = []
    for stream in streams:
        amount = stream.amount
        timed = stream.state == stay if uses(amount, "duration") else uses(amount, *CLOCKS)
        if timed and not _reads(amount):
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


def _reads(amount: Formula) -> bool:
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


def present_value(
    linear: Linear,
    chain: Chain,
    p: Mapping[str, Variable],
    streams: Sequence[Stream],
    size: Formula,
    uses_duration: bool,
) -> Variable:
    """Adds a sum that collects the streams. Dates cost no stop, where that can be avoided."""
    reads = any(_reads(stream.amount) for stream in streams)
    value = linear.sum(size) if reads else linear.sum()
    owed: dict[tuple[int, str | None], Variable] = {}
    for stream in streams:
        if stream.dates is not None:
            continue
        to = value
        if stream.lag is not None:
            key = (stream.lag, stream.state if uses_duration else None)
            if key not in owed:
                owed[key] = linear.variable(size=size, cell=key[1])
                linear.settlements.append(
                    Settlement(period_ends(stream.lag, linear.end), value, owed[key])
                )
                wait = Term(value, owed[key], chain.settled(stream.paying(ONE)))
                linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, [wait]))
            to = owed[key]
        linear.flow(to, p[stream.state], chain.rate_of(stream))
    collect_dated(linear, value, p, streams, uses_duration)
    return value


def collect_dated(
    linear: Linear,
    value: Variable,
    p: Mapping[str, Variable],
    streams: Sequence[Stream],
    uses_duration: bool,
    once: Phase = Phase.AFTER_OBSERVING,
) -> None:
    """Adds to the sum what the streams pay on their dates. A single sum has the phase `once`."""
    reads = any(_reads(stream.amount) for stream in streams)
    for dates, dated in by_dates(streams).items():
        terms = [Term(value, p[stream.state], stream.amount) for stream in dated]
        phase = once if dates.timing == "once" else phase_of(dates)
        # A polynomial cannot say on which side of a jump a date lies.
        if dates.timing == "once" or reads or smoothness(s.amount for s in dated) == "rough":
            linear.jumps.append(Jump(dates.grid, phase, terms))
            continue
        linear.samples.append(Sample(dates.grid, phase, terms))
        if dates.timing == "arrear" or uses_duration:
            linear.jumps.append(Jump(dates.grid.closing(linear.end), phase, terms))


def thiele(
    schedule: Schedule,
    chain: Chain,
    variants: Sequence[Sequence[Stream]],
    on_reserve: Sequence[Stream],
    size: Formula,
    resets: Grid | None = None,
) -> tuple[Linear, list[dict[str, Variable]]]:
    """Thiele's equations, with one set of reserves for each variant of the net payments.

    `on_reserve` are paid for each unit of the reserve. At the `resets` the reserve is cleared,
    which leaves the cost of the rest of each period.
    """
    linear = frame(schedule, chain, [*variants[0], *on_reserve])
    linear = replace(linear, backward=True, discount=constant(0.0))
    unit = linear.variable(ONE)
    reserves = []
    for streams in variants:
        v = {
            state: linear.variable(decay=total([rate, chain.force]), size=size)
            for state, rate in chain.released(on_reserve).items()
        }
        reserves.append(v)
        lumps, annuities = chain.lumps(streams), chain.annuities(streams)
        for state, exits in chain.exits.items():
            claims = (product(rate, lumps[state, target]) for target, rate in exits.items())
            linear.flow(v[state], unit, total([annuities[state], *claims]))
            for target in filter(v.__contains__, exits):
                linear.flow(v[state], v[target], exits[target])
        for dates, dated in by_dates(on_reserve).items():
            terms = [Term(v[s.state], v[s.state], s.amount) for s in dated]
            linear.jumps.append(Jump(dates.grid, Phase.BEFORE_OBSERVING, terms))
        later = []
        for dates, dated in by_dates(streams).items():
            terms = [Term(v[s.state], unit, s.amount) for s in dated]
            if dates.timing == "arrear" or (dates.timing == "once" and resets is not None):
                later.append(Jump(dates.grid, Phase.AFTER_OBSERVING, terms))
            else:
                linear.jumps.append(Jump(dates.grid, Phase.BEFORE_OBSERVING, terms))
        if resets is not None:
            cleared = [Term(reserve, reserve, constant(-1.0)) for reserve in v.values()]
            linear.jumps.append(Jump(resets, Phase.BEFORE_OBSERVING, cleared))
        linear.jumps += later
    return linear, reserves


def at_start(formulas: Sequence[Formula], auxiliary: Linear | None = None) -> Linear:
    """A system whose results are the formulas' values at the start."""
    linear = Linear(auxiliary=auxiliary)
    unit = linear.variable(ONE)
    terms = [Term(linear.sum(), unit, formula) for formula in formulas]
    linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, terms))
    linear.results = [term.target.final for term in terms]
    return linear
