"""A projection on a Markov model: Kolmogorov's equations on the basis, reading Thiele's on another.

Each figure is a running sum, which is observed at the end of every period. For a stock, such as the
reserve, the sum gains its value there. So the differences are the figures by period.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

from thiele._book.controls import START
from thiele._engine.linear import Grid, Jump, Phase, Term, Variable
from thiele._systems.chain import Chain
from thiele._systems.frame import empty_system, period_ends
from thiele._systems.net_payments import all_streams, filled
from thiele._systems.plan import Plan
from thiele._systems.reserve_system import Account, ReserveSystem
from thiele._systems.schedule import Stream, within
from thiele._systems.thiele import Reserves
from thiele.contract import CEDED, GROUPS
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import col, floor, is_zero, maximum, product, select, time, total
from thiele.limits import SAME_DATE
from thiele.projection.holding import FLOOR, Holding
from thiele.projection.periods import Periods

FLOWS = (*GROUPS, CEDED)
STOCKS = ("reserve", "outstanding")
EARNED = "earned"
"""The interest on a period's payments up to its end."""
CARRIED = "carried"
"""The interest that the stocks at a period's end will earn in the next."""
TOPPED, TOPPED_LATER = "topped", "topped later"
"""What the floor adds to the reserves, and the same with the next period's interest."""


def counted(state: str) -> str:
    return f"count_{state}"


def left_in(state: str) -> str:
    """Policies for life whose sweep has just ended in a state that nobody leaves."""
    return f"left in {state}"


def phase_in_accounts(stream: Stream) -> Phase:
    """Only an instalment in advance belongs to the period that it begins."""
    advance = stream.dates is not None and stream.dates.timing == "advance"
    return Phase.AFTER_OBSERVING if advance else Phase.BEFORE_OBSERVING


class Projected:
    """The system for policies in one state.

    With `analyse` it also has the counts and the sources of profit. That adds a sum for each source
    but one, whose name it returns.
    """

    def __init__(
        self,
        plan: Plan,
        first: str,
        holding: Holding,
        frequency: int,
        analyse: Callable[[Projected], str] | None,
    ) -> None:
        self.plan, self.holding, detail = plan, holding, analyse is not None
        self.chain = chain = plan.chain(first, whole=detail)
        self.periods = Periods(frequency, chain.rate)
        self.cover = plan.schedule.end
        streams = all_streams(plan, chain)[0]
        self.linear = linear = empty_system(plan.schedule, chain, streams)
        self._read_reserves(first, streams)
        self._outlast_claims()
        linear.discount, linear.offset, linear.last_transfer = ZERO, col("elapsed"), self.cover
        self.sums: dict[str, Variable] = {}
        self._dated: dict[tuple[Grid, Phase], list[Term]] = defaultdict(list)
        self.owed: dict[Variable, Formula] = {}
        """The claims that wait for the end of their period, with what 1 of them is worth."""
        for move in self.discounting.dated if detail else ():
            move.terms(linear)  # Each is undone before the expected move of its number is made.
        self.p = self.chain.probabilities(linear, power=0)
        self._pay()
        self.remainder = analyse(self) if analyse else None
        linear.jumps += [Jump(grid, phase, terms) for (grid, phase), terms in self._dated.items()]
        self._take_stock(detail)
        linear.observed = list(self.sums.values())

    def _read_reserves(self, first: str, streams: list[Stream]) -> None:
        plan, chain, held = self.plan, self.chain, self.holding.plan
        own, system = [Account(chain, streams, [Reserves(chain, {})])], None
        self.held: list[Account] = []
        """The accounts whose reserves are held."""
        reads = any(stream.reads_reserve for stream in streams)
        paying = plan.chain(first)
        if paying.states and (reads or held is plan):
            resets = self._floored if self.holding.zeroised else None
            system = ReserveSystem(plan, paying, streams, resets=resets)
            own, self.linear.auxiliary = system.accounts, system.recording()
            self.held = [system.altered] if resets else own if held is plan else []
        if held is not None and held is not plan:
            states = [stream.state for stream in held.streams]
            theirs = Chain(
                held.basis.model, held.basis._rate, plan.chain(first, whole=True).states, states
            )
            if theirs.states:
                system = ReserveSystem(held, theirs, all_streams(held, theirs)[0], beside=system)
                self.held, self.linear.auxiliary = system.accounts, system.recording()
        self.streams = filled(own, streams)
        """The payments that are expected, as costs."""

    def _floored(self, reserve: Variable, unit: Variable) -> Jump:
        """Zeroising: the least reserve, from the floor up, that pays for the period ahead."""
        short = maximum(FLOOR - reserve.current, 0.0)
        return Jump(
            self.periods.ends(self.cover - 2 * SAME_DATE),
            Phase.BEFORE_OBSERVING,
            [Term(reserve, unit, short)],
        )

    def _outlast_claims(self) -> None:
        """The last claims are paid after the cover has ended, so the sweep goes on without it."""
        lags = sorted({stream.lag for stream in self.streams if stream.lag and not stream.early})
        if lags:
            ends = ((floor((self.cover - SAME_DATE) * lag) + 1.0) / lag for lag in lags)
            self.linear.end = maximum(reduce(maximum, ends), START)
            model = self.chain.model
            model = model._with({key: self.covered(r) for key, r in model.transitions.items()})
            self.chain = Chain(model, self.chain.interest, [self.chain.first], self.chain.states)
            self.linear.subjects = self.chain.subjects()
            self.linear.subjects += [
                s._replace(formula=self.covered(s.formula))
                for s in self.chain.subjects(self.streams)
                if not s.is_rate
            ]

    def covered(self, formula: Formula) -> Formula:
        """The formula while the cover lasts, and then 0."""
        outlasts = self.linear.end is not self.cover and not is_zero(formula)
        return within(formula, time, ZERO, self.cover) if outlasts else formula

    def sum(self, name: str) -> Variable:
        if name not in self.sums:
            self.sums[name] = self.linear.sum(self.plan.size)
        return self.sums[name]

    def charge(self, to: Variable, stream: Stream, amount: Formula) -> None:
        """Adds to the variable what is expected of the stream, if it pays that amount."""
        source = self.p.get(stream.state)
        if source is None or is_zero(amount):
            return
        if stream.move is not None:
            stream.move.terms(self.linear).append(Term(to, source, stream.move.share * amount))
        elif stream.dates is not None:
            self._dated[stream.dates.grid, phase_in_accounts(stream)].append(
                Term(to, source, amount)
            )
        else:
            self.linear.flow(to, source, self.chain.rate_of(stream.paying(self.covered(amount))))

    def to_end(self, stream: Stream) -> Formula:
        """What a payment of 1 on the stream grows to by the end of its period."""
        return (
            self.periods.to_end()
            if stream.is_flow
            else self.periods.to_end(phase_in_accounts(stream))
        )

    def _pay(self) -> None:
        linear, waiting = self.linear, {}
        for stream in self.streams:
            if stream.lag is None or stream.early:
                self.charge(self.sum(stream.group), stream, product(stream.sign, stream.amount))
                worth = self.chain.settled(stream) * self.to_end(stream)
                self.charge(self.sum(EARNED), stream, stream.amount - worth)
                continue
            if (stream.lag, stream.group) not in waiting:
                owed = waiting[stream.lag, stream.group] = linear.variable(size=self.plan.size)
                lost = 1.0 - self.periods.to_end(Phase.BEFORE_OBSERVING)
                terms = [
                    Term(self.sum(stream.group), owed, stream.sign),
                    Term(self.sum(EARNED), owed, lost),
                ]
                ends = period_ends(stream.lag, linear.end)
                linear.jumps.append(
                    Jump(ends, Phase.BEFORE_OBSERVING, [*terms, Term(owed, owed, -ONE)])
                )
                self.owed[owed] = self.discounting.settled(replace(stream, amount=ONE, move=None))
            self.charge(waiting[stream.lag, stream.group], stream, stream.amount)

    @property
    def discounting(self) -> Chain:
        """The chain at whose interest claims are held until they are paid."""
        return self.held[0].chain if self.held else self.chain

    def _take_stock(self, detail: bool) -> None:
        grown, terms = self.periods.over_next, []
        for owed, worth in self.owed.items():
            terms.append(Term(self.sum("outstanding"), owed, worth))
            terms.append(Term(self.sum(CARRIED), owed, worth * (grown - 1.0)))
        paying = self.plan.chain(self.chain.first).states
        in_cover, before_end = (self.cover + edge - time for edge in (SAME_DATE, -SAME_DATE))
        for state, p in self.p.items():
            reserve = total(account.on_date(state, ["advance"]) for account in self.held)
            if self.holding.floored and state in paying:
                top = select(before_end, maximum(FLOOR - reserve, 0.0), 0.0)
                reserve = reserve + top
                if detail:
                    terms.append(Term(self.sum(TOPPED), p, top))
                    terms.append(Term(self.sum(TOPPED_LATER), p, top * grown))
            if not is_zero(reserve):
                terms.append(Term(self.sum("reserve"), p, reserve))
                terms.append(
                    Term(self.sum(CARRIED), p, select(before_end, reserve * (grown - 1.0), 0.0))
                )
            if detail:
                terms.append(Term(self.sum(counted(state)), p, select(in_cover, 1.0, 0.0)))
        self.linear.jumps.append(
            Jump(self.periods.ends(self.linear.end), Phase.BEFORE_OBSERVING, terms)
        )
