"""The loss at the common premium less that at one's own, where amounts have a floor or a cap.

No weights on one plan give it then, so it is a plan of its own. With P and V the own level and
reserve, P' the common level and D the reserve of the gap, an amount a(premium, reserve) becomes

    a(P', V + D) - a(P, V).

The plan reads D as its reserve, and V as the reserve of its premium basis.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import TypeVar

from thiele._book.controls import Control
from thiele._systems.plan import Plan
from thiele._systems.schedule import Stream
from thiele.contract import Contract
from thiele.formulas.formula import RESERVES, Formula, substitute
from thiele.formulas.functions import premium, pricing_reserve, reserve
from thiele.model import Basis
from thiele.payments import Payment, WhileOrOnce

OWN, COMMON = Control("own"), Control("common")
"""The two premium levels. The `LEVEL` itself must be 1."""

_Paid = TypeVar("_Paid", bound=Payment)
_Change = Callable[[Formula], Formula]


def _paying(payment: _Paid, change: _Change) -> _Paid:
    other = copy(payment)
    vars(other)["amount"] = change(payment.amount)
    if isinstance(payment, WhileOrOnce):
        vars(other)["once"] = _paying(payment.once, change)
    return other


def _changed(plan: Plan, change: _Change) -> tuple[Contract, list[Stream]]:
    def of_pattern(amount: Formula) -> Formula:
        return amount * change(premium)

    groups = {
        group: {
            name: _paying(payment, of_pattern if group == "premiums" else change)
            for name, payment in named.items()
        }
        for group, named in plan.contract._groups.items()
    }
    return plan.contract._with(groups), [s.paying(of_pattern(s.amount)) for s in plan.added]


def _at(amount: Formula, level: Formula, held: Formula) -> Formula:
    return substitute(amount, None, premium=level, **dict.fromkeys(RESERVES, held))


def _gap(amount: Formula) -> Formula:
    return _at(amount, COMMON, pricing_reserve + reserve) - _at(amount, OWN, pricing_reserve)


class GapPlan(Plan):
    """Of a plan that has no premium basis."""

    def __init__(self, plan: Plan) -> None:
        basis = plan.basis
        contract, added = _changed(plan, lambda amount: _at(amount, OWN, reserve))
        self._own = Plan(contract, basis, added)
        contract, added = _changed(plan, _gap)
        super().__init__(contract, Basis(basis.model, basis.interest, premium_basis=basis), added)
        # The gap may be nothing at the start, and its rounding is that of the whole amounts.
        self.size = self._own.size

    def on_premium_basis(self) -> Plan:
        return self._own
