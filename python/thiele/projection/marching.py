"""A projection with one live state and stepwise rates, as one forward system in closed form.

With one state, Thiele's equation can be followed forward from the reserve at the valuation date.
Let P be the chance of being in force, discounted at the earned interest δ, and w what a claim that
waits is worth on the reserving basis, which has the *. Then Z = P w and Y = P V are linear too:

    P' = -(μ + δ) P,    Z' = -(μ + δ - δ*) Z,    Y' = -(μ + δ - μ* - δ*) Y - g* P - l* Z,

where g* is the rate of what that basis pays at once, and l* of the claims that wait. Rounding grows
on the way, but V must end at 0, and what is left of it shows by how much.
"""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter

from thiele._book.controls import START, Control
from thiele._engine.compiler import same_dates, smoothness
from thiele._engine.linear import Condition, Grid, Jump, Linear, Phase, Term, Variable
from thiele._systems.frame import by_dates, empty_system, period_ends
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.present_values import present_value
from thiele._systems.schedule import Dates, Stream
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import absolute, exp, maximum, product, time, total
from thiele.interest import Curve, accumulated
from thiele.model import Transition
from thiele.projection.equations import counted, phase_in_accounts
from thiele.projection.smooth import TOLERANCE
from thiele.projection.sources import source_of

OPENING_RESERVE = Control("opening_reserve")
COST = "cost"
"""All that is paid in a period. This, the stocks and the sources are discounted to now."""


def suits(plan: Plan, held: Plan, first: str) -> bool:
    net, theirs = net_payments(plan, first, whole=True), held.chain(first)
    formulas = [net.chain.leaving[first], *theirs.leaving.values()]
    formulas += [s.amount for s in net.streams if s.dates is None or s.dates.timing != "once"]
    return (
        theirs.states == [first]
        and set(net.chain.exposed) <= {first}
        and len({stream.lag for stream in net.streams if stream.lag}) <= 1
        and isinstance(theirs.rate, float | Curve)
        and smoothness(formulas) == "stepwise"
    )


def opening_reserve(held: Plan, first: str) -> Linear:
    net = net_payments(held, first)
    linear = empty_system(held.schedule, net.chain, net.streams)
    p = net.chain.probabilities(linear)
    value = present_value(linear, net.chain, p, net.streams, held.size, uses_duration=False)
    linear.results = [value.final]
    return linear


class Marching:
    """The system, whose `observed` variables are to be tallied.

    With `keys` there are counts too, and the profit from each of those transitions.
    """

    def __init__(
        self, plan: Plan, first: str, held: Plan, keys: tuple[Transition, ...] | None
    ) -> None:
        net = net_payments(plan, first, whole=keys is not None)
        self._ours, self._theirs = ours, theirs = net.chain, held.chain(first)
        self.linear = linear = empty_system(plan.schedule, ours, net.streams)
        linear.subjects += theirs.subjects()
        linear.preconditions += theirs.conditions()
        linear.discount, linear.marches = ZERO, True
        lives = ours.probabilities(linear, power=0)
        fading = total([ours.leaving[first], ours.force])
        self._p, self._worth = lives[first], linear.variable(ONE, fading)
        growing = total([theirs.leaving[first], theirs.force])
        self._reserve = linear.variable(OPENING_RESERVE, fading - growing)
        self.observed = {"reserve": self._reserve, COST: linear.sum()}
        self.observed |= {stream.group: linear.sum() for stream in _one_each(net.streams)}
        self._pay(net.streams)
        waiting = self._wait([stream for stream in net.streams if stream.lag])
        if keys is not None:
            self.observed |= {counted(state): p for state, p in lives.items()}
        for origin, target in keys or ():
            margin = theirs.exits[origin][target] - ours.exits[origin][target]
            gain = self.observed[source_of((origin, target))] = linear.sum()
            linear.flow(gain, self._reserve, -margin)
            for stream in net.streams:
                if stream.target == target:
                    source = waiting[0] if stream.lag else self._worth
                    linear.flow(gain, source, margin * stream.amount)
        self._close(plan, [*lives.values(), self._worth, self._reserve, *waiting])
        linear.observed = list(self.observed.values())

    def _terms(
        self,
        streams: list[Stream],
        expected: Callable[[Stream], Formula],
        allowed: Callable[[Stream], Formula],
    ) -> list[Term]:
        """For what the streams are `expected` to cost, and what the reserves have `allowed`."""
        terms = [
            Term(self.observed[COST], self._worth, total(map(expected, streams))),
            Term(self._reserve, self._worth, -total(map(allowed, streams))),
        ]
        for one in _one_each(streams):
            own = total(expected(stream) for stream in streams if stream.group == one.group)
            terms.append(Term(self.observed[one.group], self._p, product(one.sign, own)))
        return terms if streams else []

    def _pay(self, streams: list[Stream]) -> None:
        linear, amount = self.linear, attrgetter("amount")
        at_once = [stream for stream in streams if stream.dates is None and not stream.lag]
        linear.flows += self._terms(at_once, self._ours.rate_of, self._theirs.rate_of)
        together: dict[Dates, list[Stream]] = {}
        for dates, dated in by_dates(streams).items():
            like = (
                x for x in together if x.timing == dates.timing and same_dates(x.grid, dates.grid)
            )
            together.setdefault(next(like, dates), []).extend(dated)
        for dates, dated in together.items():
            jump = Jump(dates.grid, phase_in_accounts(dated[0]), self._terms(dated, amount, amount))
            (linear.jumps if dates.timing == "once" else linear.repeats).append(jump)

    def _wait(self, claims: list[Stream]) -> list[Variable]:
        """Returns Z, if there are such claims. The last are paid after the cover has ended."""
        if not claims:
            return []
        linear, ours, theirs, lag = self.linear, self._ours, self._theirs, claims[0].lag or 1
        dates = period_ends(lag, linear.end)
        linear.end = maximum(dates.last, linear.end)
        first = exp(-accumulated(theirs.rate, START, dates.origin))
        z = linear.variable(first, self._worth.decay - theirs.force)
        linear.flow(self._reserve, z, -total(map(theirs.rate_of, claims)))
        held = self.observed["outstanding"] = linear.variable(decay=ours.force - theirs.force)
        linear.flow(held, z, total(map(ours.rate_of, claims)))
        terms = [Term(self.observed[COST], held, ONE), Term(held, held, -ONE)]
        for one in _one_each(claims):
            owed = linear.variable()
            linear.flow(
                owed, self._p, total(ours.rate_of(s) for s in claims if s.group == one.group)
            )
            terms += [Term(self.observed[one.group], owed, one.sign), Term(owed, owed, -ONE)]
        flat = not isinstance(theirs.rate, Curve)
        wait = theirs.force / lag if flat else accumulated(theirs.rate, time, time + 1 / lag)
        terms += [Term(z, z, -ONE), Term(z, self._worth, exp(-wait))]
        (linear.repeats if flat else linear.jumps).append(
            Jump(dates, Phase.BEFORE_OBSERVING, terms)
        )
        return [z]

    def _close(self, plan: Plan, in_force: list[Variable]) -> None:
        """The policy leaves after the last day of its term, with what is left of its reserve."""
        linear = self.linear
        left, worth = linear.sum(), linear.sum()
        terms = [Term(left, self._reserve, ONE), Term(worth, self._worth, ONE)]
        terms += [Term(variable, variable, -ONE) for variable in in_force]
        linear.jumps.append(Jump(Grid(plan.schedule.end, ONE), Phase.AFTER_OBSERVING, terms))
        # A sum insured is far more than is paid in a period, which is mostly 1e-4 of it or more.
        allowed = TOLERANCE * (absolute(OPENING_RESERVE) + 1e-4 * plan.size) * worth.final
        test = allowed - absolute(left.final) - 1e-250
        linear.postconditions.append(Condition(test, "the reserve does not end at 0"))


def _one_each(streams: list[Stream]) -> list[Stream]:
    """One stream of each group."""
    return list({stream.group: stream for stream in streams}.values())
