"""Forward systems for tabulated rates, in which one period's matrix is applied again and again.

Where rates and amounts are constant between their breaks, so is every period with its instalments.
That needs coefficients that do not read the reserve, so these systems run forward only, and a claim
waits in a variable of its own for the end of its period.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from thiele._engine.compiler import smoothness
from thiele._engine.linear import NO_TIMES, Jump, Phase, Settlement, Term, Variable
from thiele._systems.features import Method
from thiele._systems.frame import empty_system, period_ends, phase_of
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.schedule import Dates, highest_frequency
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import exp, floor
from thiele.interest import Interest, accumulated
from thiele.limits import SAME_DATE

_MOST_STATES = 3
"""The matrices grow with the square of the states."""


def applies(plan: Plan, first: str) -> bool:
    return plan.cache.get((_applies, first), lambda: _applies(plan, first))


def _applies(plan: Plan, first: str) -> bool:
    if not plan.allows(Method.RECURRENCE):
        return False
    net = net_payments(plan, first)
    waits = {(s.state, s.target, s.lag) for s in net.streams if s.lag}
    return (
        highest_frequency(net.streams) > 0
        and len(net.chain.states) <= _MOST_STATES
        and len(net.chain.moves()) + len(waits) <= 12
        and len(waits) == len({wait[:2] for wait in waits})
        and not any(target in net.chain.exits for _, target, _ in waits)
        and smoothness([*net.chain.leaving.values(), *(s.amount for s in net.streams)])
        == "stepwise"
    )


class Recurrence:
    """A forward system, to which the dates of the highest frequency add no stops."""

    def __init__(self, plan: Plan, first: str) -> None:
        self.net = net_payments(plan, first)
        self.linear = empty_system(plan.schedule, self.net.chain, self.net.streams)
        self._frequency = highest_frequency(self.net.streams)

    def on_dates(self, dates: Dates, terms: Iterable[Term]) -> None:
        """No term may read what an earlier one has changed."""
        linear, jump = self.linear, Jump(dates.grid, phase_of(dates), list(terms))
        if dates.frequency == self._frequency:
            linear.repeats.append(jump)
            jump = jump._replace(grid=dates.grid.closing(linear.end))
        linear.jumps.append(jump)

    def interest_after_end(self, lag: int, interest: Interest) -> Formula:
        """The integral of a force from the end of the sweep to that of its last period."""
        end = self.linear.end
        return accumulated(interest, end, (floor((end - SAME_DATE) * lag) + 1.0) / lag)

    def owed(self, to: Variable, lag: int, power: int = 1) -> Variable:
        """Claims that go to the sum at the end of their period, discounted to that `power`."""
        linear, chain = self.linear, self.net.chain
        held = linear.variable(decay=(power - 1.0) * chain.force if power > 1 else ZERO)
        ends = period_ends(lag, linear.end)
        if lag == self._frequency:
            linear.settlements.append(Settlement(ends, to, held))
        else:
            emptied = [Term(to, held, ONE), Term(held, held, -ONE)]
            linear.jumps.append(Jump(ends, Phase.BEFORE_OBSERVING, emptied))
        self.at_end(Term(to, held, exp(-power * self.interest_after_end(lag, chain.rate))))
        return held

    def at_end(self, term: Term) -> None:
        self.linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, [term]))

    def by_lag(self, make: Callable[[int], Variable]) -> Mapping[int, Variable]:
        """A variable for each frequency at which claims are paid."""
        return {lag: make(lag) for lag in dict.fromkeys(s.lag for s in self.net.streams) if lag}
