"""The variance of the loss on a Markov model, as a system for each route to it.

Hattendorff's theorem, as in Ramlau-Hansen's "Hattendorff's Theorem: A Markov Chain and Counting
Process Approach", gives it from the amounts at risk R_ij:

    Var = ∫ v² Σ_i p_i Σ_j μ_ij R_ij² dt + Σ_moves v² p_i q (1 - q) R_ij².
"""

from __future__ import annotations

from functools import partial

from thiele._book.controls import Control
from thiele._engine.linear import Linear, Term
from thiele._systems.features import Method
from thiele._systems.frame import by_dates, empty_system, raised
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.present_values import present_value
from thiele._systems.recurrences import Recurrence
from thiele._systems.ripple import Ripple
from thiele._systems.tails import allow_for_growth
from thiele._systems.waves import wave_sum
from thiele.formulas.formula import constant
from thiele.formulas.functions import absolute, product, total

MEAN = Control("mean")
"""The mean of the loss."""


def hattendorff(plan: Plan, first: str, *, by_state: bool) -> Linear:
    """The variance, and the integral of the squared reserve, weighted likewise but for the rates.

    With `by_state`, each state's share of the variance is observed.
    """
    net = net_payments(plan, first, reserves=True)
    linear = empty_system(plan.schedule, net.chain, net.streams)
    linear.auxiliary, linear.discount = net.auxiliary, 2.0 * net.chain.force
    if net.auxiliary is not None:
        at_points = by_state or bool(net.chain.dated)
        net.auxiliary.integrated = not at_points and plan.allows(Method.AUXILIARY_RESERVES)
    p, size = net.chain.probabilities(linear, power=2), net.size * net.size
    at_risk, on_dates = net.at_risk(), net.at_risk_on_dates()
    for state, exits in net.chain.exits.items():
        if by_state or not linear.observed:
            linear.observed.append(linear.sum(size))
        squares = (rate * raised(at_risk[state, target], 2) for target, rate in exits.items())
        linear.flow(linear.observed[-1], p[state], total(squares))
        for move, amount in on_dates.items():
            if move.origin == state:
                square = move.share * (1.0 - move.share) * raised(amount, 2)
                move.terms(linear).append(Term(linear.observed[-1], p[state], square))
    # Only its order of magnitude is needed.
    squared = linear.sum(constant(1e300))
    for state in net.chain.exposed:
        linear.flow(squared, p[state], raised(net.reserve(state), 2))
    allow_for_growth(linear, net.streams, 2)
    linear.results = [total(share.final for share in linear.observed), squared.final]
    return linear


def _for_run(linear: Linear, *, again: bool) -> Linear:
    """A run `again` is tighter. The first has held the rounding to what was asked for."""
    for each in filter(None, (linear, linear.auxiliary)) if again else ():
        each.integrated, each.forgiving = False, True
    return linear


def variance_with_stops(plan: Plan, first: str, *, again: bool) -> Linear:
    return _for_run(hattendorff(plan, first, by_state=False), again=again)


def variance_with_ripple(plan: Plan, first: str, *, terms: int, again: bool) -> Linear:
    """As `hattendorff`. The ripple counts towards the squared reserve, since it too may cancel."""
    waves = Ripple(plan, first, terms, power=2)
    linear, chain = waves.linear, waves.chain
    assert linear.auxiliary is not None
    linear.auxiliary.integrated = True
    squares = {
        state: wave_sum(
            waves.times(waves.wave(rate), waves.square(waves.at_risk((state, target))))
            for target, rate in exits.items()
        )
        for state, exits in chain.exits.items()
    }
    variance, squared = waves.integral(squares, plan.size * plan.size), linear.sum(constant(1e300))
    for state in chain.exposed:
        parts = (raised(x, 2) for k in ((), (1,)) for x in waves.reserves[state][k][:1])
        linear.flow(squared, waves.p[state], total(parts))
    allow_for_growth(linear, waves.streams, 2)
    return _for_run(waves.finished([variance.final, squared.final]), again=again)


def variance_with_recurrence(plan: Plan, first: str) -> Linear:
    """E[X²], where X is the value of what has been paid, less the mean of the loss.

    `zeroth` holds v² P(state) and `once` v E[X; state]. A payment of b adds 2 b X + b² to X².
    """
    system = Recurrence(plan, first)
    linear, chain, streams = system.linear, system.net.chain, system.net.streams
    zeroth = chain.probabilities(linear, chain.force)
    once = chain.probabilities(linear, start=False)
    once[first].initial = -MEAN
    square = linear.sum()
    owed_once, owed_twice = (system.by_lag(partial(system.owed, square, power=k)) for k in (1, 2))
    for state, amount in chain.annuities(streams).items():
        linear.flow(square, once[state], product(constant(2.0), amount))
        linear.flow(once[state], zeroth[state], amount)
    for (origin, target), lump in chain.lumps(s for s in streams if not s.lag).items():
        rate = chain.exits[origin][target]
        linear.flow(square, once[origin], product(constant(2.0), rate, lump))
        linear.flow(square, zeroth[origin], product(rate, lump, lump))
        if target in once:
            linear.flow(once[target], zeroth[origin], product(rate, lump))
        for lag in owed_once:
            late = total(
                s.amount for s in streams if (s.state, s.target, s.lag) == (origin, target, lag)
            )
            linear.flow(owed_once[lag], once[origin], product(constant(2.0), rate, late))
            linear.flow(owed_once[lag], zeroth[origin], product(constant(2.0), rate, late, lump))
            linear.flow(owed_twice[lag], zeroth[origin], product(rate, late, late))
    for dates, dated in by_dates(streams).items():
        terms = []
        for stream in dated:
            state, amount = stream.state, stream.amount
            terms += [
                Term(square, once[state], 2.0 * amount),
                Term(square, zeroth[state], amount * amount),
            ]
            terms.append(Term(once[state], zeroth[state], amount))
        system.on_dates(dates, terms)
    linear.results = [square.final + MEAN * MEAN]
    return linear


def mean_and_gross(plan: Plan, first: str) -> Linear:
    """The mean of the loss, and the same without the payments' signs."""
    net = net_payments(plan, first)
    linear = empty_system(plan.schedule, net.chain, net.streams)
    p, values = net.chain.probabilities(linear), []
    for name in plan.groups:
        own = [stream for stream in net.streams if stream.name == name]
        values.append(present_value(linear, net.chain, p, own, net.size, uses_duration=False).final)
    linear.results = [total(values), total(map(absolute, values))]
    return linear
