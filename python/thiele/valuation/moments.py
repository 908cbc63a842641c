"""Moments of the present value of the net payments.

On a Markov model the loss less its mean is a martingale, whose jumps are the amounts at risk. Its
moments are the central moments, with no cancellation, and the second is Hattendorff's integral.
With `duration` the raw moments are found instead, to a tighter tolerance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import comb

import numpy as np

from thiele._book.book import Book
from thiele._engine.linear import NO_TIMES, Jump, Linear, Phase, Term, Variable
from thiele._engine.program import Effort
from thiele._systems import stays
from thiele._systems.features import Method
from thiele._systems.frame import by_dates, empty_system, phase_of, raised
from thiele._systems.horizon import with_horizon
from thiele._systems.net_payments import NetPayments, net_payments
from thiele._systems.plan import Plan
from thiele._systems.schedule import Stream
from thiele._systems.solving import Route, first_found, given, solve, try_solve
from thiele._systems.tails import allow_for_growth, truncate_tail
from thiele.formulas.formula import Formula, constant
from thiele.formulas.functions import is_zero, product, total
from thiele.limits import Floats
from thiele.valuation import variance

Levels = list[dict[str, Variable]]


def _binomial(k: int, r: int, amount: Formula) -> Formula:
    return product(constant(comb(k, r)), raised(amount, r))


def _system(
    plan: Plan, net: NetPayments, streams: Sequence[Stream], order: int
) -> tuple[Linear, Levels]:
    """The result is E[X^order], where X is the value at the start of what has been paid.

    Level k holds E[X^k; in the state], times the discount to the power order - k. That scaling
    takes the discount out of the coefficients, which so stay constant if the rates are.
    """
    chain = net.chain
    linear = empty_system(plan.schedule, chain, streams)
    linear.auxiliary = net.auxiliary
    levels = [
        chain.probabilities(
            linear,
            product(constant(order - k - 1.0), chain.force),
            raised(net.size, k),
            k == 0,
        )
        for k in range(order)
    ]
    moment = linear.sum(raised(net.size, order))

    def paying(amount: Formula, origin: str, target: str, most: int) -> Iterator[Term]:
        """The binomial expansion of (X + amount)^k, without its first term."""
        for k in range(1, order + 1):
            to = moment if k == order else levels[k].get(target)
            for r in range(1, min(k, most) + 1):
                if to is not None and not is_zero(amount):
                    yield Term(to, levels[k - r][origin], _binomial(k, r, amount))

    for state, amount in chain.annuities(streams).items():
        linear.flows += paying(amount, state, state, 1)
    for (origin, target), lump in chain.lumps(streams).items():
        for to, source, factor in paying(lump, origin, target, order):
            linear.flow(to, source, product(chain.exits[origin][target], factor))
    for dates, dated in by_dates(streams).items():
        due = {s.state: total(t.amount for t in dated if t.state == s.state) for s in dated}
        terms = [
            term for state, amount in due.items() for term in paying(amount, state, state, order)
        ]
        linear.jumps.append(Jump(dates.grid, phase_of(dates), terms))
    linear.results = [moment.final]
    return linear, levels


def _truncated(plan: Plan, net: NetPayments, streams: Sequence[Stream], order: int) -> Linear:
    linear, levels = _system(plan, net, streams, order)
    if plan.finds_own_end and net.auxiliary is None:
        truncate_tail(linear, plan.whole_life, levels, streams, order)
    else:
        allow_for_growth(linear, net.streams, order)
    return linear


def _raw(plan: Plan, first: str, order: int) -> Linear:
    net = net_payments(plan, first)
    return _truncated(plan, net, net.streams, order)


def _raw_by_stay(plan: Plan, first: str, order: int) -> Linear:
    """Of the loss less a constant, which leaves its central moments as they are."""
    net, at_end = stays.as_lumps(plan, first)
    linear, levels = _system(plan, net, net.streams, order)
    for state, amount in at_end.items():
        terms = [
            Term(linear.variables[-1], levels[order - r][state], _binomial(order, r, amount))
            for r in range(1, order + 1)
        ]
        linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, terms))
    allow_for_growth(linear, net_payments(plan, first).streams, order)
    return linear


def _raw_moments(plan: Plan, effort: Effort, order: int, first: str, book: Book) -> Floats:
    def by(build: Callable[[Plan, str, int], Linear], run: Callable[..., Floats]) -> Route:
        def route(part: Book) -> Floats:
            # All orders must stop at the same horizon, on which the constant depends.
            part = with_horizon(plan, part, effort, power=order) if plan.uses_duration else part
            found = np.concatenate(
                [run(plan, given(build, k), part, effort, power=k) for k in range(1, order + 1)]
            )
            found[:, np.isnan(found).any(axis=0)] = np.nan
            return found

        return route

    routes = [by(_raw_by_stay, try_solve)] if stays.applies(plan, first) else []
    return first_found(book, [*routes, by(_raw, solve)])


def _central(plan: Plan, first: str, order: int) -> Linear:
    net = net_payments(plan, first, reserves=True)
    at_risk = net.at_risk
    streams = [Stream("at risk", "benefits", a, r, b) for (a, b), r in at_risk.items()]
    for state, exits in net.chain.exits.items():
        expected = total(rate * at_risk[state, target] for target, rate in exits.items())
        streams.append(Stream("at risk", "benefits", state, -expected))
    return _truncated(plan, net, streams, order)


def accumulation(plan: Plan, first: str) -> Linear:
    """Observes for each state v²·P(state), and then for each state v·E[X; state]."""
    net = net_payments(plan, first, whole=True)
    linear, levels = _system(plan, net, net.streams, 2)
    linear.observed = [variable for level in levels for variable in level.values()]
    return linear


def central_moments(plan: Plan, book: Book, effort: Effort, order: int) -> Floats:
    """The central moments from the second up to `order`, as [moment][policy]."""
    orders = range(2, order + 1)
    if plan.allows(Method.AMOUNTS_AT_RISK):
        found = [
            variance.variances(plan, book, effort)[None]
            if k == 2
            else solve(plan, given(_central, k), book, effort.tighter(0.1), power=k)
            for k in orders
        ]
        return np.concatenate(found) if found else np.empty((0, book.size))
    tight = effort.tighter(1e-2 if plan.uses_duration else 1e-4)
    raw = [np.ones(book.size), *book.gather(partial(_raw_moments, plan, tight, order))]
    central = np.array(
        [sum(comb(k, r) * raw[r] * (-raw[1]) ** (k - r) for r in range(k + 1)) for k in orders]
    ).reshape(-1, book.size)
    central[::2] = np.maximum(central[::2], 0.0)
    return central


def variances(plan: Plan, book: Book, effort: Effort) -> Floats:
    found: Floats = central_moments(plan, book, effort, 2)[0]
    return found
