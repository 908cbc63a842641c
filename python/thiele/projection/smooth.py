"""A projection that stops neither at instalments nor at the ends of periods.

The reserves are a ripple on a smooth part. At the ends of periods the instalments are in the same
phase θ each time, so counts and reserves there are samples of smooth functions. A source of profit
is the integral of a wave. By parts, a period's share of it is a smooth flow, plus a bracket at the
edges of the pieces, plus the rise in that same bracket from one period's end to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from math import gcd
from typing import NamedTuple

from thiele._book.controls import START, Control
from thiele._engine.compiler import are_entire
from thiele._engine.linear import (
    SIDE,
    Condition,
    Grid,
    Jump,
    Phase,
    Sample,
    Settlement,
    Term,
    Variable,
)
from thiele._systems.chain import Chain
from thiele._systems.frame import empty_system, period_ends
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.present_values import collect_dated
from thiele._systems.ripple import Sawtooth
from thiele._systems.schedule import Stream, within
from thiele.formulas import taylor
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import (
    absolute,
    col,
    exp,
    floor,
    maximum,
    product,
    select,
    time,
    total,
)
from thiele.interest import accumulated
from thiele.limits import SAME_DATE
from thiele.model import Transition
from thiele.projection.equations import counted, phase_in_accounts
from thiele.projection.periods import Periods
from thiele.projection.sources import source_of

TOLERANCE = Control("tolerance")
"""A policy fails if what the series leave out may be more than this."""
RISE = "rise in "
"""Before the name of a source: its bracket at each period's end, beyond that of the first phase."""

_NOW = col("elapsed")


class Ends(NamedTuple):
    """The ends of periods that come when the same `share` of an instalment's period has passed."""

    grid: Grid
    share: Formula


def phases(frequency: int, instalments: int) -> int:
    """After how many periods the instalments are in the same phase again."""
    return frequency // gcd(frequency, instalments)


def _next_date(instalments: int) -> Formula:
    """Just after the first date that is not before the start."""
    return (floor((START - SAME_DATE) * instalments) + 1.0) / instalments + SAME_DATE


class Smooth:
    """The system for policies in one state, whose `sums` are to be tallied.

    The ripple is that of so many `instalments` a year. With `keys` there are counts too, and the
    profit from each of those transitions.
    """

    def __init__(
        self,
        plan: Plan,
        first: str,
        held: Plan,
        frequency: int,
        instalments: int,
        terms: int,
        keys: tuple[Transition, ...] | None,
    ) -> None:
        self._plan, self._instalments, self._cover = plan, instalments, plan.schedule.end
        self._terms = terms
        net = net_payments(plan, first, whole=keys is not None)
        self._chain, self._streams = net.chain, net.streams
        self._waves = Sawtooth(held, first, terms, instalments)
        self.linear = linear = empty_system(plan.schedule, net.chain, net.streams)
        self._waves.read_by(linear)
        self._outlast_claims()
        # Period 0 of the tally ends on the valuation date.
        linear.discount, linear.interest = ZERO, net.chain.force
        linear.offset = _NOW - 1 / frequency
        self._p = self._chain.probabilities(linear, power=0)
        self.sums: dict[str, Variable] = {}
        self._all_ends = Periods(frequency, net.chain.rate).ends(self._cover)
        cycle = phases(frequency, instalments)
        self._ends = [self._every(cycle, k, frequency) for k in range(cycle)]
        self._pay()
        self._hold()
        if keys is not None:
            self._count()
            for key in keys:
                self._analyse(key, net.chain)
        self._bound(net.chain)
        linear.observed = list(self.sums.values())

    def _sum(self, name: str) -> Variable:
        if name not in self.sums:
            self.sums[name] = self.linear.sum(self._plan.size)
        return self.sums[name]

    def _every(self, cycle: int, first: int, frequency: int) -> Ends:
        origin, spacing = _NOW + first / frequency, cycle / frequency
        count = maximum(floor((self.linear.end - SAME_DATE - origin) / spacing) + 1.0, 0.0)
        dates = origin * float(self._instalments)
        near = SAME_DATE * self._instalments
        share = dates - floor(dates + near)
        return Ends(Grid(origin, count, spacing), select(share - near, share, 0.0))

    def _outlast_claims(self) -> None:
        """The last claims are paid after the cover has ended, so the sweep goes on without it."""
        lags = sorted({stream.lag for stream in self._streams if stream.lag})
        if lags:
            ends = ((floor((self._cover - SAME_DATE) * lag) + 1.0) / lag for lag in lags)
            self.linear.end = maximum(reduce(maximum, ends), START)
            chain = self._chain
            rates = {key: self._covered(rate) for key, rate in chain.model.transitions.items()}
            self._chain = Chain(chain.model._with(rates), chain.rate, [chain.first], chain.states)
            self.linear.subjects = self._chain.subjects()

    def _covered(self, formula: Formula) -> Formula:
        outlasts = self.linear.end is not self._cover
        return within(formula, time, ZERO, self._cover) if outlasts else formula

    def _take_stock(self, grid: Grid, terms: list[Term]) -> None:
        self.linear.samples.append(Sample(grid, Phase.CLOSING, terms))

    def _pay(self) -> None:
        linear, waiting = self.linear, dict[tuple[int, str], list[Stream]]()
        for group in dict.fromkeys(stream.group for stream in self._streams):
            own = [s.paying(product(s.sign, s.amount)) for s in self._streams if s.group == group]
            paid = self._sum(group)
            once = Phase.BEFORE_OBSERVING
            collect_dated(linear, paid, self._p, own, uses_duration=False, once=once)
            for stream in own:
                if stream.lag is not None:
                    waiting.setdefault((stream.lag, group), []).append(stream)
                elif stream.dates is None:
                    self._accrue(paid, [stream])
        for (lag, group), claims in waiting.items():
            owed = self._accrue(linear.variable(size=self._plan.size), claims)
            dates, sign = period_ends(lag, linear.end), claims[0].sign
            if lag == self._instalments:
                linear.settlements.append(Settlement(dates, self._sum(group), owed))
                self._owe(self._accrue(linear.variable(size=self._plan.size), claims), sign)
                continue
            terms = [Term(self._sum(group), owed, ONE), Term(owed, owed, -ONE)]
            linear.jumps.append(Jump(dates, Phase.BEFORE_OBSERVING, terms))
            worth = self._waves.chain.settled(replace(claims[0], amount=sign))
            for ends in self._ends:
                self._take_stock(ends.grid, [Term(self._sum("outstanding"), owed, worth)])

    def _accrue(self, to: Variable, streams: list[Stream]) -> Variable:
        for stream in streams:
            rate = self._chain.rate_of(stream.paying(self._covered(stream.amount)))
            self.linear.flow(to, self._p[stream.state], rate)
        return to

    def _owe(self, so_far: Variable, sign: Formula) -> None:
        """What is outstanding is all the claims so far, less those at the last date."""
        ((grid, share),), h = self._ends, 1 / self._instalments
        rate, outstanding = self._waves.chain.rate, self._sum("outstanding")
        for early, side in ((ZERO, sign), (share * h, -sign)):
            worth = exp(-accumulated(rate, time + early, time + early + (1.0 - share) * h))
            later = Grid(
                grid.origin + grid.spacing - early, maximum(grid.count - 1.0, 0.0), grid.spacing
            )
            self._take_stock(later, [Term(outstanding, so_far, side * worth)])

    def _hold(self) -> None:
        """The reserve at a period's end is that just after it, plus what is then due in advance."""
        waves, reserve, h = self._waves, self._sum("reserve"), 1 / self._instalments
        due: dict[str, list[Formula]] = {state: [] for state in waves.reserves}
        for stream in waves.streams:
            if stream.dates is None or phase_in_accounts(stream) != Phase.AFTER_OBSERVING:
                continue
            grid = stream.dates.grid
            if stream.frequency == self._instalments:
                # No period ends on a date before the next one, so that needs no stop.
                begins = select(grid.origin - _next_date(self._instalments), grid.origin, -1.0)
                due[stream.state].append(within(stream.amount, time, begins, grid.last + h))
            else:
                amount = select(self._all_ends.due, stream.amount, 0.0)
                term = Term(reserve, self._p[stream.state], amount)
                self.linear.jumps.append(Jump(grid, Phase.BEFORE_OBSERVING, [term]))
        for grid, share in self._ends:
            terms = []
            for state, amounts in due.items():
                value = waves.reserve_at(state, share - 0.5)
                if amounts:
                    value = value + select(share, 0.0, total(amounts))
                terms.append(Term(reserve, self._p[state], self._covered(value)))
            self._take_stock(grid, terms)

    def _count(self) -> None:
        """A policy counts on the last day of its term too, which no sample reaches."""
        for state, p in self._p.items():
            for grid, _ in self._ends:
                terms = [Term(self._sum(counted(state)), p, ONE)]
                self._take_stock(grid.before(self._cover - SAME_DATE), terms)
        last = Grid(
            self._cover, select(SAME_DATE - absolute(self._all_ends.last - self._cover), 1, 0)
        )
        terms = [Term(self._sum(counted(state)), p, ONE) for state, p in self._p.items()]
        self.linear.jumps.append(Jump(last, Phase.BEFORE_OBSERVING, terms))

    def _analyse(self, key: Transition, chain: Chain) -> None:
        """∫ p_i (μ*_ij - μ_ij) R_ij dt, as in `sources.py`, which the tally discounts."""
        (origin, target), waves, linear = key, self._waves, self.linear
        margin = waves.chain.exits[origin][target] - chain.exits[origin][target]
        wave = waves.times(waves.wave(margin), waves.at_risk(key))
        gain, middle = self._sum(source_of(key)), self._ends[0].share - 0.5
        decays = {state: total([rate, chain.force]) for state, rate in chain.leaving.items()}

        def terms(to: Variable, weight: Callable[[tuple[int, ...], int], Formula]) -> list[Term]:
            # The margin is itself a rate, so one term fewer is as near as the reserves are.
            found = waves.by_parts({origin: wave}, chain, decays, weight, self._terms - 1)
            return [Term(to, self._p[state], self._covered(x)) for state, x in found.items()]

        def beyond(centred: Formula | None, key: tuple[int, ...], m: int) -> Formula:
            return waves.periodic(key, m, centred) - waves.periodic(key, m, middle)

        # In the first phase the bracket is smooth, and its rise is the integral of its derivative.
        linear.flow(gain, self._p[origin], self._covered(taylor.coefficient(wave.get((), []))))
        linear.flows += terms(
            gain, lambda k, m: -waves.periodic(k, m - 1, middle) if m > 1 else ZERO
        )
        linear.edges += terms(gain, lambda k, m: SIDE * beyond(None, k, m))
        for grid, share in self._ends[1:]:
            if rest := terms(self._sum(RISE + source_of(key)), partial(beyond, share - 0.5)):
                self._take_stock(grid, rest)

    def _bound(self, chain: Chain) -> None:
        """It has no weight, as the reserves look ahead with chances that are not those of `p`."""
        waves, linear = self._waves, self.linear
        amounts = [stream.amount for stream in waves.streams]
        ours, theirs = (
            waves.remainder(each, each.leaving.values(), amounts) for each in (chain, waves.chain)
        )
        rates = [*chain.leaving.values(), *waves.chain.leaving.values()]
        if are_entire([*rates, *amounts]):
            # The bound then sees all that there is, and a tally's short steps are no warning.
            linear.least_step = waves.auxiliary.least_step = 0.0
        doubt = linear.sum()
        # What is left out is under a third of that bound, and a running total soon has many
        # instalments in it.
        bound = self._covered(maximum(ours, theirs)) / 12.0
        linear.edges.append(Term(doubt, linear.variable(ONE), bound))
        linear.postconditions.append(Condition(TOLERANCE - doubt.final, "the series is too short"))
