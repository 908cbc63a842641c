"""A plan's payments as costs to the insurer, with natural premiums and reserves filled in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from thiele._book.controls import FIXED, LEVEL, NATURAL_WEIGHT
from thiele._engine.linear import Grid, Linear, Variable
from thiele._systems import natural
from thiele._systems.chain import Chain
from thiele._systems.features import Method
from thiele._systems.frame import period_ends
from thiele._systems.plan import Plan
from thiele._systems.schedule import Stream
from thiele._systems.thiele import thiele_equations
from thiele.contract import NATURAL
from thiele.formulas.formula import ZERO, Formula
from thiele.formulas.functions import is_zero, product, total
from thiele.model import Transition


class NetPayments(NamedTuple):
    """Streams at the premium level, with premiums negative, and the system that they read."""

    chain: Chain
    streams: list[Stream]
    auxiliary: Linear | None
    reserves: Mapping[str, Formula]
    size: Formula
    at_risk: Mapping[Transition, Formula] = {}
    """What each transition costs, counting the change of reserve."""


def weighted(stream: Stream, fixed: Formula, level: Formula, reserve: Formula = ZERO) -> Stream:
    """The stream as a cost, with weights on its fixed part, its premium and its reserve."""
    parts = stream.parts
    if stream.name == NATURAL and stream.group == "premiums" and not is_zero(fixed):
        fixed = NATURAL_WEIGHT
    pairs = ((fixed, parts.fixed), (level, parts.per_premium), (reserve, parts.per_reserve))
    return stream.paying(total(product(stream.sign, weight, part) for weight, part in pairs))


def all_streams(
    plan: Plan, chain: Chain
) -> tuple[list[Stream], Linear | None, dict[str, Variable]]:
    """Every stream, the auxiliary system that natural premiums read, and its variables."""
    streams = chain.own(plan.costs + plan.pattern)
    if plan.natural is None or not chain.states:
        return streams, None, {}
    basis = plan.basis.premium_basis or plan.basis
    pricing = Chain(basis.model, basis.interest, chain.states, [s.state for s in plan.costs])
    costs = pricing.own(plan.costs)
    if plan.natural.frequency is None or not pricing.states:
        return streams + chain.own(natural.continuous(pricing, costs)), None, {}
    resets = period_ends(plan.natural.frequency, plan.schedule.end)
    resets = Grid(resets.origin, resets.count - 1.0, resets.spacing)
    auxiliary, (ahead,) = thiele_equations(plan.schedule, pricing, [costs], [], plan.size, resets)
    auxiliary.recorded = list(ahead.values())
    premiums = natural.periodic(plan.schedule, costs, ahead, plan.natural.frequency)
    return streams + chain.own(premiums), auxiliary, ahead


def reserve_system(
    plan: Plan, chain: Chain, streams: Sequence[Stream], weights: Sequence[tuple[Formula, Formula]]
) -> tuple[Linear, list[dict[str, Variable]]]:
    """Thiele's equations, for each pair of weights on the fixed amounts and on the premium."""
    variants = [[weighted(stream, *pair) for stream in streams] for pair in weights]
    return thiele_equations(plan.schedule, chain, variants, per_reserve(plan, chain), plan.size)


def per_reserve(plan: Plan, chain: Chain) -> list[Stream]:
    """What is paid for each unit of the reserve."""
    return [stream.paying(stream.parts.per_reserve) for stream in chain.own(plan.on_reserve)]


def net_payments(
    plan: Plan, first: str, *, reserves: bool = False, whole: bool = False
) -> NetPayments:
    """For a policy in state `first`. With `reserves`, also the amounts at risk

        R_ij = b_ij + V_j - V_i.

    With `whole`, the chain keeps even the states in which nothing more can be paid.
    """
    chain = plan.chain(first, whole=whole)
    streams, auxiliary, variables = all_streams(plan, chain)
    if plan.allows(Method.AUXILIARY_RESERVES) and (reserves or plan.on_reserve):
        auxiliary, (variables,) = reserve_system(plan, chain, streams, [(FIXED, LEVEL)])
        auxiliary.recorded = list(variables.values())
    v = dict.fromkeys(chain.states, ZERO)
    v |= {state: variable.recorded for state, variable in variables.items()}
    net = [weighted(stream, FIXED, LEVEL, v[stream.state]) for stream in streams]
    given_up = chain.given_up(per_reserve(plan, chain))
    at_risk = {
        (i, j): total([lump, v.get(j, ZERO)]) - product(given_up[i, j], v[i])
        for (i, j), lump in chain.lumps(weighted(s, FIXED, LEVEL) for s in streams).items()
    }
    return NetPayments(chain, net, auxiliary if variables else None, v, plan.size, at_risk)
