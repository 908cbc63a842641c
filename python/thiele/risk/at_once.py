"""A share of a state that moves on the valuation date.

A `Move` on that date has happened already, so this is valued as a mixture. With the share s,

    V = (1 - s) V_i + s (b_ij + V_j).

As with a `Move`, it comes before all that is due on the date and still in the reserve. So those who
move pay no premium then, and get what is due in their new state. Their stay there starts at 0.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import ENTRY, LEVEL, START, Control
from thiele._engine.linear import Linear
from thiele._engine.program import Effort
from thiele._systems.dated_moves import DatedMove
from thiele._systems.frame import at_start
from thiele._systems.plan import Plan
from thiele._systems.schedule import Stream, within
from thiele.contract import CEDED, GROUPS
from thiele.formulas.formula import ZERO, substitute, uses
from thiele.formulas.functions import col, time
from thiele.formulas.lines import just_before
from thiele.limits import SAME_DATE, Floats
from thiele.moves import Move
from thiele.payments import On, chosen
from thiele.targets import links_of
from thiele.valuation import pricing

_RESERVE = Control("own_reserve", 0.0)
_PRICING_RESERVE = Control("tariff_reserve", 0.0)


def _claims(plan: Plan, origin: str, target: str) -> dict[str, On]:
    return {
        name: payment
        for name, payment in plan.schedule.payments.items()
        if isinstance(payment, On)
        and target in payment.target
        and origin in (payment.source or [origin])
    }


def _claim_system(plan: Plan, origin: str, target: str, at_issue: bool) -> Linear:
    """The results are what each payment pays on the move, in the order of `plan.groups`.

    As on a `Move`, amounts and periods are those of the instant before, if there was one.
    """
    move = None if at_issue else DatedMove(0, origin, target, Move(1.0, at=0.0))
    paid = dict.fromkeys(plan.groups, ZERO)
    for name, payment in _claims(plan, origin, target).items():
        amount = within(payment.amount, time, payment.start, payment.end)
        amount = substitute(
            amount if at_issue else just_before(amount),
            duration=col("duration"),
            premium=LEVEL,
            reserve=_RESERVE,
            pricing_reserve=_PRICING_RESERVE,
        )
        group = plan.groups[name]
        # Nothing is paid before the valuation date.
        lag = chosen(payment.frequency) if payment.timing == "arrear" else None
        amount = LEVEL * amount if group == "premiums" else amount
        stream = Stream(name, group, origin, amount, target, lag=lag, move=move)
        paid[name] = plan.chain(origin).settled(stream)
    return at_start(list(paid.values()))


def _gross(results: Floats) -> Floats:
    found: Floats = results[2] + results[4] - results[3]
    return found


def _paid(plan: Plan, book: Book, effort: Effort, target: str, staying: Floats) -> Floats:
    """The claims on the move, laid out as the results are."""
    origin, found = book.label("state"), np.zeros_like(staying)
    claims = _claims(plan, origin, target)
    if not claims:
        return found
    read = {_RESERVE: _gross(staying)}
    if any(uses(claim.amount, "pricing_reserve") for claim in claims.values()):
        tariff = pricing.values_at_level(plan.on_premium_basis(), book, effort)
        read[_PRICING_RESERVE] = _gross(tariff)
    book, each = book.steered(read), found[5 : 5 + len(plan.groups)]
    for at_issue in (False, True):
        rows = np.flatnonzero((book.array(START) < 4 * SAME_DATE) == at_issue)
        if rows.size:
            program = plan.programs.of(_claim_system, origin, target, at_issue)
            each[:, rows] = program.run(book.take(rows), effort)
    groups = np.array(list(plan.groups.values()))
    *found[2:5], ceded = (each[groups == group].sum(axis=0) for group in (*GROUPS, CEDED))
    found[1] = _gross(found) - ceded * plan.is_net
    if plan.ceded:
        found[-2:] = ceded, _gross(found) - ceded
    return found


def after_moves(
    plan: Plan, book: Book, effort: Effort, shares: Mapping[object, float], staying: Floats
) -> Floats:
    """The results of a priced book once the shares have moved, each of those who are left."""
    model, found = plan.basis.model, staying.copy()
    states, left = book.array(("state", model.states)), np.ones(book.size)
    for name, share in shares.items():
        for origin, target in links_of(model, name):
            here = (states == model.states.index(origin)) & (book.array("elapsed") >= 0)
            rows = np.flatnonzero(here)
            if not rows.size:
                continue
            own = book.take(rows).in_state(origin)
            arrived = own.in_state(target).having(duration=0.0).steered({ENTRY: own[START]})
            moved = pricing.values_at_level(plan, arrived, effort)
            moved += _paid(plan, own, effort, target, staying[:, rows])
            found[1:, rows] += share * left[rows] * (moved - staying[:, rows])[1:]
            left[rows] *= 1 - share
    return found
