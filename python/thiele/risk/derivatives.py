"""The derivatives of the reserve: one for a multiplier on each rate, and then one for interest.

Scaling a rate by 1 + ε changes the reserve by ε ∫ v p_i μ_ij R_ij dt, where R_ij is the amount at
risk. A rise in the force of interest costs the expected discounted reserve. So one backward and
one forward sweep give them all. That stops at every date, so frequent payments first try a
recurrence, and then a ripple.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from thiele._book.book import Book
from thiele._engine.linear import Jump, Linear, Phase, Term, Variable
from thiele._engine.program import Effort
from thiele._systems import recurrences, ripple_routes
from thiele._systems.frame import by_dates, empty_system
from thiele._systems.net_payments import net_payments, per_reserve
from thiele._systems.plan import Plan
from thiele._systems.recurrences import Recurrence
from thiele._systems.ripple import Ripple
from thiele._systems.schedule import Dates, period_end
from thiele._systems.solving import Route, first_found, given, solve, try_solve
from thiele._systems.tails import allow_for_growth
from thiele._systems.waves import wave_sum
from thiele.formulas.formula import ZERO, Formula
from thiele.formulas.functions import exp, product, time, total
from thiele.interest import accumulated, force_of, slope_of
from thiele.limits import Floats
from thiele.model import Transition


def _in_order(plan: Plan, sums: Mapping[Transition, Variable]) -> list[Formula]:
    return [sums[key].final if key in sums else ZERO for key in plan.basis.model.transitions]


def _with_stops(plan: Plan, first: str) -> Linear:
    net = net_payments(plan, first, reserves=True)
    chain, slope = net.chain, slope_of(plan.basis.interest)
    linear = empty_system(plan.schedule, chain, net.streams)
    linear.auxiliary = net.auxiliary
    # What is paid out of the reserve stays exposed to the basis, as if it had not left.
    p = chain.probabilities(linear)
    on_reserve = per_reserve(plan, chain)
    for state, rate in chain.released(on_reserve).items():
        p[state].decay = rate
    for dates, dated in by_dates(on_reserve).items():
        terms = [Term(p[s.state], p[s.state], s.amount) for s in dated]
        linear.jumps.append(Jump(dates.grid, Phase.AFTER_OBSERVING, terms))
    sums = {}
    for (origin, target), at_risk in net.at_risk.items():
        sums[origin, target] = derivative = linear.sum(100 * net.size)
        linear.flow(derivative, p[origin], chain.exits[origin][target] * at_risk)
    interest = linear.sum(100 * net.size)
    for state in chain.states:
        waiting = (
            product(chain.exits[state][s.target], chain.settled(s))
            * accumulated(slope, time, period_end(s.lag))
            for s in net.streams
            if s.state == state and s.target is not None and s.lag is not None
        )
        linear.flow(interest, p[state], total([force_of(slope) * net.reserves[state], *waiting]))
    linear.results = [*_in_order(plan, sums), -interest.final]
    allow_for_growth(linear, net.streams)
    return linear


def _with_ripple(plan: Plan, first: str, terms: int) -> Linear:
    waves = Ripple(plan, first, terms, power=1, retaining=True)
    chain, slope, size = waves.chain, slope_of(plan.basis.interest), 100 * plan.size
    sums = {
        (a, b): waves.integral({a: waves.times(waves.wave(rate), waves.at_risk((a, b)))}, size)
        for a, b, rate in chain.moves()
    }
    held = {s: waves.times(waves.wave(force_of(slope)), v) for s, v in waves.reserves.items()}
    for stream in waves.streams + waves.on_reserve:
        if stream.target is not None and stream.lag is not None:
            claims = waves.times(
                waves.wave(chain.exits[stream.state][stream.target]), waves.claim(stream)
            )
            if stream in waves.on_reserve:
                claims = waves.times(claims, waves.reserves[stream.state])
            waiting = waves.times(claims, waves.interest_until_paid(stream, slope))
            held[stream.state] = wave_sum([held[stream.state], waiting])
    interest = waves.integral(held, size)
    allow_for_growth(waves.linear, waves.streams)
    return waves.finished([*_in_order(plan, sums), -interest.final])


def _with_recurrence(plan: Plan, first: str) -> Linear:
    """Differentiates Kolmogorov's equations p' = p A instead: q' = q A + p dA."""
    system = Recurrence(plan, first)
    linear, chain, streams = system.linear, system.net.chain, system.net.streams
    slope, p = slope_of(plan.basis.interest), chain.probabilities(linear)
    due: dict[Dates, list[Term]] = {}

    def pay(
        value: Variable,
        owed: Mapping[int, Variable],
        q: Mapping[str, Variable],
        only: Transition | None = None,
    ) -> None:
        """Adds the flows of the streams, or `only` the claims of one transition."""
        for stream in streams:
            if stream.dates is None and only in (None, (stream.state, stream.target)):
                to = owed[stream.lag] if stream.lag else value
                linear.flow(to, q[stream.state], chain.rate_of(stream))

    def derivative() -> tuple[Variable, Mapping[int, Variable], dict[str, Variable]]:
        value, q = linear.sum(), chain.probabilities(linear, start=False)
        owed = system.by_lag(partial(system.owed, value))
        pay(value, owed, q)
        for dates, dated in by_dates(streams).items():
            due.setdefault(dates, []).extend(Term(value, q[s.state], s.amount) for s in dated)
        return value, owed, q

    sums = {}
    for origin, target, rate in chain.moves():
        sums[origin, target], owed, q = derivative()
        pay(sums[origin, target], owed, p, (origin, target))
        linear.flow(q[origin], p[origin], -rate)
        if target in q:
            linear.flow(q[target], p[origin], rate)
    interest, owed, q = derivative()
    for state in chain.states:
        linear.flow(q[state], p[state], -force_of(slope))
    # A claim that waits for the end of its period is still exposed to interest.
    for lag, waiting in system.by_lag(partial(system.owed, linear.sum())).items():
        for stream in streams:
            if stream.lag == lag:
                linear.flow(waiting, p[stream.state], chain.rate_of(stream))
        linear.flow(owed[lag], waiting, -force_of(slope))
        wait, longer = (system.interest_after_end(lag, i) for i in (chain.interest, slope))
        system.at_end(Term(interest, waiting, -longer * exp(-wait)))
    for dates, terms in due.items():
        system.on_dates(dates, terms)
    linear.results = [*_in_order(plan, sums), interest.final]
    return linear


def of_reserve(plan: Plan, book: Book, effort: Effort) -> Floats:
    """As [factor][policy], for a priced book."""

    def in_state(first: str, part: Book) -> Floats:
        routes: list[Route] = []
        if recurrences.applies(plan, first):
            routes.append(partial(try_solve, plan, _with_recurrence, effort=effort))
        routes += ripple_routes.routes(
            plan, first, lambda n: given(_with_ripple, terms=n), effort, power=1
        )
        return first_found(part, [*routes, partial(solve, plan, _with_stops, effort=effort)])

    return book.gather(in_state)
