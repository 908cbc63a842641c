"""Premiums by equivalence, and the present values at the valuation date."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from thiele._book.book import Book, Numbers
from thiele._book.controls import ENTRY, LEVEL, START
from thiele._engine.program import Effort
from thiele._systems import natural
from thiele._systems.equivalence import (
    SOLVE,
    UNSOLVABLE,
    cost_and_income,
    natural_rate_system,
    values_system,
)
from thiele._systems.features import Feature, Method
from thiele._systems.horizon import sweep_ends
from thiele._systems.plan import Plan
from thiele._systems.solving import solve, try_solve
from thiele.errors import ThieleError
from thiele.interest import has_curve
from thiele.limits import SAME_DATE, Floats, Integers
from thiele.payments import chosen
from thiele.valuation.levels import balanced


def natural_rate(plan: Plan, book: Book, effort: Effort) -> Floats:
    """The yearly rate of the next natural premium, for policies that stay in their state."""
    frequency = chosen(plan.natural.frequency) if plan.natural else None
    start = book.array(START)
    due = np.ceil((start - SAME_DATE) * frequency) / frequency if frequency else start
    rates = np.zeros(book.size)
    index = np.flatnonzero(due < sweep_ends(plan, book, effort) - SAME_DATE)
    if index.size:
        later = book.steered({START: due, ENTRY: book[ENTRY]}).take(index)
        rates[index] = solve(plan, natural_rate_system, later, effort)[0]
    book.refuse(np.abs(rates) > 1e18, natural.INFINITE)
    return rates


def equation(plan: Plan, book: Book, effort: Effort, run: Callable[..., Floats] = solve) -> Floats:
    """The cost, the income from a level of 1, and a number that is negative if that is nothing.

    With a minimum or maximum in an amount, they are those at the level that balances them.
    """
    if Feature.KINKS not in plan.features:
        return run(plan, cost_and_income, book.steered({LEVEL: 0.0}), effort)

    def at(rows: Integers, levels: Floats) -> Floats:
        part = book if rows.size == book.size else book.take(rows)
        return run(plan, cost_and_income, part.steered({LEVEL: levels}), effort)

    return balanced(at, book.size, effort.rtol)


def in_force_on_curve(plan: Plan, book: Book) -> Any:
    """Whether each policy's issue lies before its premium basis says anything."""
    pricing = plan.basis.premium_basis or plan.basis
    return has_curve(pricing.interest) and np.asarray(book["elapsed"]) > 0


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


def at_trial(plan: Plan, book: Book, effort: Effort, level: Numbers) -> Floats:
    """As `at_issue`, near a given level. That matters only with a minimum or maximum."""
    plan = plan.on_premium_basis()
    check_at_issue(plan, book, effort)
    return solve(plan, cost_and_income, book.at_issue().steered({LEVEL: level}), effort)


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
        return book.steered({LEVEL: 0.0, SOLVE: 0.0})
    missing = given != given
    if missing is False or (missing is not True and not missing.any()):
        return book.steered({LEVEL: given, SOLVE: 0.0})
    solve = missing & is_new(book) if defer and plan.basis.premium_basis is None else False
    in_sweep = plan.allows(Method.SOLVED_IN_SWEEP)
    if solve is True and in_sweep:
        return book.steered({LEVEL: 0.0, SOLVE: 1.0})
    level = np.where(missing, 0.0, book.array("premium"))
    index = np.flatnonzero(np.broadcast_to(missing & np.logical_not(solve & in_sweep), book.size))
    if index.size:
        unpriced = book if index.size == book.size else book.take(index)
        require_premiums(plan, unpriced)
        cost, income = equivalence(plan, unpriced, effort)
        level[index] = cost / income
    return book.steered({LEVEL: level, SOLVE: np.broadcast_to(solve, book.size).astype(np.float64)})


def _where_possible(plan: Plan, book: Book, effort: Effort) -> tuple[Floats, Floats]:
    """As `equivalence`, with NaN in place of an error."""
    try:
        return equivalence(plan, book, effort)
    except ThieleError:
        pricing = plan.on_premium_basis()
        cost, income, solvable = book.at_issue().gather(
            lambda _, part: equation(pricing, part, effort, try_solve)
        )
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
    return solve(plan, values_system, book, effort)


def values(plan: Plan, book: Book, effort: Effort) -> Floats:
    book = priced(plan, book, effort, defer=True)
    results = values_at_level(plan, book, effort)
    if plan.natural:
        results[0] = natural_rate(plan, book, effort)
    return results


def at_level(plan: Plan, book: Book, results: Floats) -> Book:
    """The book at the level that `values` found for it."""
    return book.steered({LEVEL: results[0] if plan.pattern else 0.0, SOLVE: 0.0})
