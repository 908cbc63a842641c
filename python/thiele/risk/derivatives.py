"""The derivatives of the reserve: one for a multiplier on each rate, and then one for interest.

Scaling a rate by 1 + ε changes the reserve by ε ∫ v p_i μ_ij R_ij dt, where R_ij is the amount at
risk, and a move of the share q adds ε v p_i q R_ij unless it is certain.
 A rise in the force of interest costs the expected discounted reserve. So one backward and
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
from thiele._systems.late_claims import until_paid
from thiele._systems.net_payments import NetPayments, net_payments
from thiele._systems.plan import Plan
from thiele._systems.recurrences import Recurrence
from thiele._systems.ripple import Ripple
from thiele._systems.schedule import Dates
from thiele._systems.solving import Route, first_found, given, solve, try_solve
from thiele._systems.tails import allow_for_growth
from thiele._systems.waves import wave_sum
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import exp, product, select, total
from thiele.interest import force_of, interest_in, slope_of
from thiele.limits import Floats
from thiele.model import Transition


def _in_order(plan: Plan, sums: Mapping[Transition, Variable]) -> list[Formula]:
    return [sums[key].final if key in sums else ZERO for key in plan.basis.model._links]


def _exposures(linear: Linear, net: NetPayments) -> list[dict[str, Variable]]:
    """How much each account's reserve in each state weighs in the plan's reserve at the start.

    Those are the discounted probabilities. But what is paid out of a reserve stays exposed to the
    basis, as if it had not left.
    """
    chain, gross = net.chain, net.accounts[0]
    found = [chain.probabilities(linear) for _ in net.accounts]
    held = found[0]
    for state, rate in chain.released(gross.per_unit(gross)).items():
        held[state].decay = total([rate, chain.own_force(state)])
    after_moves, after_payments = [], []
    for account, p in zip(net.accounts, found, strict=True):
        streams = account.per_unit(gross)
        for stream in streams:
            to, source = held[stream.state], p[stream.state]
            paid = stream.paying(chain.settled(stream))
            if stream.move is not None:
                # The claim reads the reserve that all the date's moves leave.
                waiting = linear.variable()
                claim = Term(waiting, source, stream.move.share * paid.amount)
                stream.move.terms(linear).append(claim)
                terms = [Term(to, waiting, ONE), Term(waiting, waiting, -ONE)]
                after_moves.append(Jump(stream.move.grid(linear.end), Phase.AFTER_OBSERVING, terms))
            elif stream.is_flow and account is not gross:
                linear.flow(to, source, chain.rate_of(paid))
        for dates, dated in by_dates(streams).items():
            terms = [Term(held[s.state], p[s.state], s.amount) for s in dated]
            after_payments.append(Jump(dates.grid, Phase.AFTER_OBSERVING, terms))
    linear.jumps += after_moves + after_payments
    return found


def _with_stops(plan: Plan, first: str) -> Linear:
    net = net_payments(plan, first, reserves=True)
    chain = net.chain
    linear = empty_system(plan.schedule, chain, net.streams)
    linear.auxiliary = net.auxiliary
    exposures = _exposures(linear, net)
    keys = [*((a, b) for a, b, _ in chain.moves()), *(move.key for move in chain.dated)]
    sums = {key: linear.sum(100 * net.size) for key in dict.fromkeys(keys)}
    interest = linear.sum(100 * net.size)
    for account, p in zip(net.accounts, exposures, strict=True):
        for (origin, target), at_risk in account.at_risk().items():
            linear.flow(sums[origin, target], p[origin], chain.exits[origin][target] * at_risk)
        for move, at_risk in account.at_risk_on_dates().items():
            gain = select(1.0 - move.share, move.share * at_risk, 0.0)
            move.terms(linear).append(Term(sums[move.key], p[move.origin], gain))
        for state in chain.states:
            slope = force_of(slope_of(interest_in(chain.interest, state)))
            linear.flow(interest, p[state], product(slope, account.after(state)))
        for stream in (account.filled(s) for s in account.streams if s.lag):
            wait = stream.paying(
                chain.settled(stream) * until_paid(chain.model, chain.interest, stream, slope=True)
            )
            if stream.move is None:
                linear.flow(interest, p[stream.state], chain.rate_of(wait))
            else:
                term = Term(interest, p[stream.state], stream.move.share * wait.amount)
                stream.move.terms(linear).append(term)
    linear.results = [*_in_order(plan, sums), -interest.final]
    allow_for_growth(linear, net.streams)
    return linear


def _with_ripple(plan: Plan, first: str, terms: int) -> Linear:
    waves = Ripple(plan, first, terms, power=1, retaining=True)
    chain, slope, size = waves.chain, slope_of(waves.chain.rate), 100 * plan.size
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
    slope, p = slope_of(chain.rate), chain.probabilities(linear)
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
        wait, longer = (system.interest_after_end(lag, i) for i in (chain.rate, slope))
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
