"""Which reserves are held in a projection, as a plan of their own."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import LEVEL, Control
from thiele._engine.program import Effort
from thiele._systems.features import Analysis
from thiele._systems.plan import Plan
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.formulas.formula import Formula, substitute, uses
from thiele.interest import InterestGiven
from thiele.model import Basis, Model
from thiele.payments import Payment
from thiele.valuation import pricing

FLOOR = Control("floor")
"""The least reserve that is held."""
_NET_LEVEL = Control("net_level")
"""The reserving basis's own premium for the benefits."""
_GROSS_LEVEL = Control("gross_level")
"""The premium that is charged, while the net one is solved for."""


@dataclass(frozen=True)
class Rules:
    """How the reserves are made from the reserving basis."""

    net: bool = False
    floor: float | None = None
    zeroise: bool = False

    @classmethod
    def checked(cls, net: object, floor: object, zeroise: object = False) -> Rules:
        for name, flag in (("net", net), ("zeroise", zeroise)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {flag!r}")
        least = (0.0 if zeroise else None) if floor is None else limits.number(floor, "floor")
        return cls(bool(net), least, bool(zeroise))


PLAIN = Rules()


@dataclass(frozen=True)
class Holding:
    """The reserves are those of `plan`, or without one are 0. Then the floor may raise them."""

    plan: Plan | None
    floored: bool = False
    zeroised: bool = False


def at_same_prices(plan: Plan, model: Model, interest: InterestGiven) -> Basis:
    """Another basis, which leaves natural premiums and th.pricing_reserve as the plan has them."""
    priced = plan.natural or any(uses(s.amount, "pricing_reserve") for s in plan.streams)
    return Basis(model, interest, premium_basis=plan.on_premium_basis().basis if priced else None)


def _paying(payment: Payment, amount: Formula) -> Payment:
    changed = copy(payment)
    vars(changed)["amount"] = amount
    return changed


def _net_contract(contract: Contract) -> Contract:
    """The benefits, and the net premiums as a negative expense, since LEVEL is the gross one."""
    pattern = contract._groups["premiums"].items()
    received = {name: _paying(each, -_NET_LEVEL * each.amount) for name, each in pattern}
    return contract._with({**contract._groups, "premiums": {}, "expenses": received})


def _net_pricing(contract: Contract, basis: Basis) -> Plan:
    benefits = {
        name: _paying(payment, substitute(payment.amount, premium=_GROSS_LEVEL))
        for name, payment in contract.benefits.items()
    }
    bare = Contract(contract.term, benefits, contract.premiums)
    return Plan(bare, Basis(basis.model, basis.interest))


def holding_of(plan: Plan, reserving: Basis | None, rules: Rules) -> Holding:
    plan.require(Analysis.PROJECTION)
    if rules.zeroise:
        plan.require(Analysis.ZEROISING)
        if any(s.reads_reserve and s.dates and s.dates.timing != "advance" for s in plan.streams):
            raise InputError("zeroising cannot take th.reserve in a single sum or in arrear")
        return Holding(plan, floored=True, zeroised=True)
    if reserving is None:
        return Holding(None, rules.floor is not None)

    def make() -> Plan:
        basis = at_same_prices(plan, reserving.model, reserving.interest)
        if rules.net and basis.premium_basis is not None:
            raise InputError("net=True cannot take natural premiums or th.pricing_reserve")
        return Plan(_net_contract(plan.contract) if rules.net else plan.contract, basis)

    held = plan
    if reserving is not plan.basis or rules.net:
        # The reserving basis keeps the plan, so that one made for a single call leaves nothing.
        if (holding_of, plan, rules.net) not in reserving._cache:
            reserving._cache[holding_of, plan, rules.net] = make()
        held = reserving._cache[holding_of, plan, rules.net]
    held.require(Analysis.PROJECTION)
    return Holding(held, rules.floor is not None)


def prepared(plan: Plan, holding: Holding, rules: Rules, book: Book, effort: Effort) -> Book:
    """A priced book, with the floor and the net premium that its reserves need."""
    book, held = book.steered({FLOOR: rules.floor or 0.0}), holding.plan
    if not rules.net or holding.zeroised or held is None or not plan.pattern:
        return book
    bare = held.cache.get(_net_pricing, lambda: _net_pricing(plan.contract, held.basis))
    book.refuse(
        pricing.in_force_on_curve(bare, book),
        "the net premium is set at issue, but a yield curve says nothing about the past. "
        "Give the reserving basis a flat rate.",
        "elapsed",
    )
    cost, income = pricing.equivalence(bare, book.steered({_GROSS_LEVEL: book[LEVEL]}), effort)
    return book.steered({_NET_LEVEL: cost / income})
