"""Forward equations for the moments of X, the value at the start of what has been paid.

With m_j^k = E[X^k; in state j], v the discount, and payments b_j a year and b_ij on a move,

    m_j^k' = k v b_j m_j^(k-1) - μ_j m_j^k + Σ_i μ_ij Σ_r C(k, r) (v b_ij)^r m_i^(k-r).

A sum at a date has the same binomial expansion as a move that leads back to its state. So has a
move on a date, with its share in place of a rate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import comb

from thiele._engine.linear import NO_TIMES, Jump, Linear, Phase, Term, Variable
from thiele._systems import stays
from thiele._systems.frame import by_dates, empty_system, phase_of, raised
from thiele._systems.net_payments import NetPayments, net_payments
from thiele._systems.plan import Plan
from thiele._systems.schedule import Stream
from thiele._systems.tails import allow_for_growth, truncate_tail
from thiele.formulas.formula import Formula, constant
from thiele.formulas.functions import is_zero, product, total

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
            start=k == 0,
            power=order - k,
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
    for move in chain.dated:
        for state, chance in ((move.target, move.share), (move.origin, 1.0 - move.share)):
            paid = paying(chain.lump_on(move, streams, state), move.origin, state, order)
            move.terms(linear).extend(Term(to, y, product(chance, c)) for to, y, c in paid)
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


def raw_moment(plan: Plan, first: str, order: int) -> Linear:
    net = net_payments(plan, first)
    return _truncated(plan, net, net.streams, order)


def raw_moment_by_stay(plan: Plan, first: str, order: int) -> Linear:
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


def central_moment(plan: Plan, first: str, order: int) -> Linear:
    """The loss less its mean pays R_ij on each move, and -Σ_j μ_ij R_ij a year in state i.

    A move of the share q on a date pays (1 - q) R_ij to those who go, and -q R_ij to the rest.
    """
    net = net_payments(plan, first, reserves=True)
    at_risk = net.at_risk()
    streams = [Stream("at risk", "benefits", a, r, b) for (a, b), r in at_risk.items()]
    for state, exits in net.chain.exits.items():
        expected = total(rate * at_risk[state, target] for target, rate in exits.items())
        streams.append(Stream("at risk", "benefits", state, -expected))
    for move, amount in net.at_risk_on_dates().items():
        for state, share in ((move.target, 1.0 - move.share), (move.origin, -move.share)):
            paid = share * amount
            streams.append(Stream("at risk", "benefits", move.origin, paid, state, move=move))
    return _truncated(plan, net, streams, order)


def accumulation(plan: Plan, first: str) -> Linear:
    """Observes for each state v²·P(state), and then for each state v·E[X; state]."""
    net = net_payments(plan, first, whole=True)
    linear, levels = _system(plan, net, net.streams, 2)
    linear.observed = [variable for level in levels for variable in level.values()]
    return linear
