"""Premiums by equivalence, and the present values at the valuation date."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import ENTRY, LEVEL, START, Control
from thiele._engine.linear import Condition, Linear
from thiele._engine.program import Effort
from thiele._systems import natural
from thiele._systems.chain import usual_size
from thiele._systems.frame import at_start, empty_system
from thiele._systems.horizon import sweep_ends
from thiele._systems.net_payments import all_streams, reserve_system
from thiele._systems.plan import Plan
from thiele._systems.present_values import present_value
from thiele._systems.solving import solve, try_solve
from thiele._systems.tails import allow_for_growth, truncate_tail
from thiele.contract import GROUPS, NATURAL
from thiele.errors import ThieleError
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import absolute, is_zero, product, select, total
from thiele.interest import Curve
from thiele.limits import SAME_DATE, Floats

TOTALS = ("premium", "reserve", *(f"pv_{group}" for group in GROUPS))

_SOLVE = Control("solve")
"""1 for a new policy whose level is solved in the sweep that values it, and otherwise 0."""
UNSOLVABLE = (
    "the premium cannot be solved for: the premiums are worth nothing at issue, or less than "
    "the payments that depend on th.premium. Check when and in which state they are due, or "
    "give the policy's premium."
)


def result_names(plan: Plan) -> list[str]:
    return [*TOTALS, *(f"pv_{name}" for name in plan.groups)]


class _Values(NamedTuple):
    """Each payment's present value is `fixed + level · per_premium`."""

    linear: Linear
    fixed: dict[str, Formula]
    per_premium: dict[str, Formula]

    def equation(self, plan: Plan) -> tuple[Formula, Formula, Formula]:
        """The reserve is `cost - level · income`. The level is solvable if the last is >= 0."""
        received = [name for name, group in plan.groups.items() if group == "premiums"]
        paid = [name for name in plan.groups if name not in received]
        gross = total(self.per_premium[name] for name in received)
        income = gross - total(self.per_premium[name] for name in paid)
        cost = total(self.fixed[name] for name in paid) - total(self.fixed[n] for n in received)
        return cost, income, income - 1e-9 * absolute(gross) - 1e-14


def _values(plan: Plan, first: str) -> _Values:
    chain = plan.chain(first)
    streams, auxiliary, _ = all_streams(plan, chain)
    parts = {stream: stream.parts for stream in streams}
    fixed = {stream: part.fixed for stream, part in parts.items()}
    per_premium = {stream: part.per_premium for stream, part in parts.items()}
    if chain.own(plan.on_reserve):
        auxiliary, reserves = reserve_system(plan, chain, streams, [(ONE, ZERO), (ZERO, ONE)])
        for amounts, reserve in zip((fixed, per_premium), reserves, strict=True):
            auxiliary.recorded += reserve.values()
            for stream, part in parts.items():
                share = product(part.per_reserve, reserve[stream.state].recorded)
                amounts[stream] = total([amounts[stream], share])
    linear = empty_system(plan.schedule, chain, streams)
    linear.auxiliary = auxiliary
    p = chain.probabilities(linear)
    found, paid = [], []
    for amounts in (fixed, per_premium):
        values = dict.fromkeys(plan.groups, ZERO)
        for name in plan.groups:
            own = [s.paying(a) for s, a in amounts.items() if s.name == name and not is_zero(a)]
            if own:
                size = plan.size if auxiliary else usual_size(stream.amount for stream in own)
                values[name] = present_value(linear, chain, p, own, size, plan.uses_duration).final
            paid += own
        found.append(values)
    if plan.finds_own_end:
        truncate_tail(linear, plan.whole_life, [p], paid)
    elif plan.uses_duration or auxiliary:
        allow_for_growth(linear, paid)
    return _Values(linear, *found)


def _equation(plan: Plan, first: str) -> Linear:
    values = _values(plan, first)
    values.linear.results = list(values.equation(plan))
    return values.linear


def _results(plan: Plan, first: str) -> Linear:
    values = _values(plan, first)
    cost, income, solvable = values.equation(plan)
    solve = _SOLVE if plan.pattern else ZERO
    level = select(solve, cost / income, LEVEL)
    pv = {
        name: total([values.fixed[name], product(level, values.per_premium[name])])
        for name in plan.groups
    }
    sums = [total(pv[name] for name in pv if plan.groups[name] == group) for group in GROUPS]
    reserve = select(solve, 0.0, sums[0] + sums[2] - sums[1])
    values.linear.results = [level, reserve, *sums, *pv.values()]
    values.linear.postconditions.append(Condition(select(solve, solvable, 0.0), UNSOLVABLE))
    return values.linear


def _natural_rate(plan: Plan, first: str) -> Linear:
    streams, auxiliary, _ = all_streams(plan, plan.chain(first))
    own = [s for s in streams if s.name == NATURAL and s.state == first]
    frequency = plan.natural.frequency if plan.natural else None
    rate = total(s.amount * (frequency or 1) for s in own if frequency or s.dates is None)
    return at_start([rate], auxiliary)


def natural_rate(plan: Plan, book: Book, effort: Effort) -> Floats:
    """The yearly rate of the next natural premium, for policies that stay in their state."""
    frequency = plan.natural.frequency if plan.natural else None
    start = book.array(START)
    due = np.ceil((start - SAME_DATE) * frequency) / frequency if frequency else start
    rates = np.zeros(book.size)
    index = np.flatnonzero(due < sweep_ends(plan, book, effort) - SAME_DATE)
    if index.size:
        later = book.steered({START: due, ENTRY: book[ENTRY]}).take(index)
        rates[index] = solve(plan, _natural_rate, later, effort)[0]
    book.refuse(np.abs(rates) > 1e18, natural.INFINITE)
    return rates


def equation(plan: Plan, book: Book, effort: Effort) -> Floats:
    """The cost, the income from a level of 1, and a number that is negative if that is nothing."""
    return solve(plan, _equation, book.steered({LEVEL: 0.0}), effort)


def in_force_on_curve(plan: Plan, book: Book) -> Any:
    """Whether each policy's issue lies before its premium basis says anything."""
    pricing = plan.basis.premium_basis or plan.basis
    return isinstance(pricing.interest, Curve) and np.asarray(book["elapsed"]) > 0


def require_premiums(plan: Plan, book: Book) -> None:
    """For policies that give no premium."""
    book.refuse(
        in_force_on_curve(plan, book),
        "a policy in force on a yield curve must give its premium, since the curve says "
        "nothing about the past. A premium_basis with a flat rate can also set it.",
        "premium",
    )


def check_at_issue(plan: Plan, book: Book, effort: Effort) -> None:
    """Refuses policies that cannot be taken back to their issue."""
    book.refuse(
        in_force_on_curve(plan, book),
        "this is measured at issue, {:g} years ago, but a yield curve says nothing about the "
        "time before the valuation date. Give a premium_basis with the flat rate of that time.",
        "elapsed",
    )
    if np.any(book["elapsed"]) or np.any(book["duration"]):
        sweep_ends(plan, book, effort)  # Checks the columns that pricing at issue sets aside.


def at_issue(plan: Plan, book: Book, effort: Effort) -> Floats:
    """The `equation` at issue and on the premium basis."""
    plan = plan.on_premium_basis()
    check_at_issue(plan, book, effort)
    return equation(plan, book.at_issue(), effort)


def equivalence(plan: Plan, book: Book, effort: Effort) -> tuple[Floats, Floats]:
    """The cost at issue, and the income from a level of 1, which is never nothing."""
    cost, income, solvable = at_issue(plan, book, effort)
    book.refuse(~(solvable >= 0), UNSOLVABLE)
    return cost, income


def is_new(book: Book) -> Any:
    """Whether each policy is valued at its issue."""
    unmoved = book.labels["state"].codes == book.labels["issue_state"].codes
    return (book.numbers["elapsed"] == 0) & unmoved


def priced(plan: Plan, book: Book, effort: Effort, defer: bool = False) -> Book:
    """The book with its `_level`. With `defer`, new policies are left for `value` to solve."""
    given = book.numbers["premium"]
    if not plan.pattern:
        return book.steered({LEVEL: 0.0, _SOLVE: 0.0})
    missing = given != given
    if missing is False or (missing is not True and not missing.any()):
        return book.steered({LEVEL: given, _SOLVE: 0.0})
    solve = missing & is_new(book) if defer and plan.basis.premium_basis is None else False
    if solve is True:
        return book.steered({LEVEL: 0.0, _SOLVE: 1.0})
    level = np.where(missing, 0.0, book.array("premium"))
    index = np.flatnonzero(np.broadcast_to(missing & np.logical_not(solve), book.size))
    if index.size:
        unpriced = book if index.size == book.size else book.take(index)
        require_premiums(plan, unpriced)
        cost, income = equivalence(plan, unpriced, effort)
        level[index] = cost / income
    return book.steered(
        {LEVEL: level, _SOLVE: np.broadcast_to(solve, book.size).astype(np.float64)}
    )


def _where_possible(plan: Plan, book: Book, effort: Effort) -> tuple[Floats, Floats]:
    """As `equivalence`, with NaN in place of an error."""
    try:
        return equivalence(plan, book, effort)
    except ThieleError:
        attempt, issued = (
            partial(try_solve, plan.on_premium_basis()),
            book.at_issue().steered({LEVEL: 0.0}),
        )
        cost, income, solvable = issued.gather(lambda _, part: attempt(_equation, part, effort))
        return cost, np.where(solvable >= 0, income, np.nan)


def asked(plan: Plan, book: Book, effort: Effort) -> Floats:
    """The level that equivalence asks for, whatever is charged. It is NaN where there is none.

    That is so for a policy in force on a curve, and for one that gives its premium if the basis
    cannot price it at issue.
    """
    levels = np.full(book.size, np.nan if plan.pattern else 0.0)
    possible = np.broadcast_to(np.logical_not(in_force_on_curve(plan, book)), book.size)
    missing = np.isnan(book.array("premium"))
    for rows, way in ((possible & missing, equivalence), (possible & ~missing, _where_possible)):
        if plan.pattern and rows.any():
            cost, income = way(
                plan, book if rows.all() else book.take(np.flatnonzero(rows)), effort
            )
            levels[rows] = cost / income
    return levels


def values_at_level(plan: Plan, book: Book, effort: Effort) -> Floats:
    """The results named by `result_names`, as [result][policy], for a priced book."""
    return solve(plan, _results, book, effort)


def values(plan: Plan, book: Book, effort: Effort) -> Floats:
    book = priced(plan, book, effort, defer=True)
    results = values_at_level(plan, book, effort)
    if plan.natural:
        results[0] = natural_rate(plan, book, effort)
    return results


def at_level(plan: Plan, book: Book, results: Floats) -> Book:
    """The book at the level that `values` found for it."""
    return book.steered({LEVEL: results[0] if plan.pattern else 0.0, _SOLVE: 0.0})
