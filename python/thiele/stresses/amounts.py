"""A contract under a stress: factors on its payments, and added inflation."""

from __future__ import annotations

from copy import copy

from thiele.contract import Contract
from thiele.formulas.formula import ZERO, Formula
from thiele.formulas.functions import exp, log, product, total
from thiele.payments import Payment, While
from thiele.stresses.sizes import MOMENT, SINCE, Size, spans, stepped
from thiele.stresses.stress import Stress


def _price_level(inflation: Size, years: float | None) -> Formula:
    """exp ∫ log(1 + i(s)) ds since the valuation date. Prices stay up when the stress ends."""
    pieces: list[tuple[float, Formula]] = []
    so_far, force, before = ZERO, ZERO, 0.0
    for start, rate in spans(inflation, 0.0, years):
        so_far = total([so_far, force * (start - before)])
        force, before = log(1.0 + rate), start
        pieces.append((start, exp(so_far + force * (SINCE - start))))
    return stepped(SINCE, pieces)


def _payment(stress: Stress, payment: Payment, *names: str) -> Payment:
    closes = isinstance(payment, While) and payment.frequency is not None
    clock = SINCE - MOMENT if closes and getattr(payment, "timing", "") == "arrear" else SINCE
    sizes = (stress.payments[name] for name in names if name in stress.payments)
    rises = (stress.inflation[name] for name in names if name in stress.inflation)
    factors = [stepped(clock, spans(size, 1.0, stress.years)) for size in sizes]
    factors += [_price_level(rise, stress.years) for rise in rises]
    if not factors:
        return payment
    changed = copy(payment)
    vars(changed)["amount"] = product(*factors, payment.amount)
    return changed


def stressed_contract(stress: Stress, contract: Contract) -> Contract:
    """It is the very same contract if the stress has none of its payments."""
    groups = {
        group: {name: _payment(stress, payment, group, name) for name, payment in named.items()}
        for group, named in contract._groups.items()
    }
    return contract if groups == contract._groups else contract._with(groups)
