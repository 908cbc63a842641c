"""The closing policies, taken from the old basis to the new one an assumption at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import LEVEL
from thiele._engine.program import Effort
from thiele._systems.equivalence import SOLVE
from thiele._systems.plan import Plan, plan_of
from thiele.formulas.formula import ZERO, uses
from thiele.limits import Floats
from thiele.model import Basis, Model, Transition, arrow, assembled
from thiele.moves import Move
from thiele.projection.bridge import steps
from thiele.projection.bridge.shapes import Shapes
from thiele.projection.bridge.steps import Kind, Step
from thiele.valuation import pricing


def _numbered(model: Model) -> dict[tuple[Transition, int], Move]:
    """The moves in their order, each by its transition and its place among that one's."""
    seen, found = Counter[Transition](), {}
    for key, move in model._moves:
        found[key, seen[key]] = move
        seen[key] += 1
    return found


def _models(old: Model, new: Model, ranks: Mapping[Transition, int]) -> list[tuple[Step, Model]]:
    """The model after each change. The last is the new one."""
    shape, rates = Shapes(), dict(old.transitions)
    moves, theirs = _numbered(old), _numbered(new)
    order, earlier = list(theirs), list(moves)
    for k, place in enumerate(earlier):
        if place not in theirs:
            order.insert(order.index(earlier[k - 1]) + 1 if k else 0, place)

    def current() -> Model:
        dated = [(place[0], moves[place]) for place in order if place in moves]
        return assembled(rates, dated, old.states)

    found = []
    if [place for place in order if place in moves] != earlier:
        found.append((steps.MOVE_ORDER, current()))
    links = {key: ranks.get(key, steps.LAST) for key in (*old._links, *new._links)}
    for key in sorted(links, key=lambda key: (links[key], arrow(key))):
        before, after = ((m.transitions.get(key), m.moves.get(key)) for m in (old, new))
        if shape(before) == shape(after):
            continue
        moves = {place: move for place, move in moves.items() if place[0] != key}
        moves |= {place: move for place, move in theirs.items() if place[0] == key}
        if key in new.transitions or key not in new._links:
            # A transition that is dropped stays at the rate 0, since a claim may name it.
            rates[key] = new.transitions.get(key, ZERO)
        else:
            rates.pop(key, None)
        found.append((Step(Kind.ASSUMPTION, links[key], f"assumption: {arrow(key)}"), current()))
    return [*found[:-1], (found[-1][0], new)] if found else []


def _stages(old: Plan, new: Plan, ranks: Mapping[Transition, int]) -> list[tuple[Step, Plan]]:
    """The plan after each step. Premiums stay as the old basis sets them until the last."""
    shape, model, interest = Shapes(), new.basis.model, old.basis.interest
    charged = old.on_premium_basis().basis
    reads = old.natural or any(uses(s.amount, "pricing_reserve") for s in old.streams)
    fixed = charged if reads else None
    changes = [(step, m, interest) for step, m in _models(old.basis.model, model, ranks)]
    if shape(interest) != shape(new.basis.interest):
        changes.append((steps.NEW_INTEREST, model, new.basis.interest))
    found = [
        (step, Plan(old.contract, Basis(m, rate, premium_basis=fixed))) for step, m, rate in changes
    ]
    if (reads or old.pattern) and shape(charged) != shape(new.on_premium_basis().basis):
        found.append((steps.NEW_PRICING, new))
    return found


def _at_old_prices(plan: Plan, book: Book, effort: Effort, fallback: Floats) -> Book:
    level = book.array("premium").copy() if plan.pattern else np.zeros(book.size)
    rows = np.flatnonzero(np.isnan(level))
    if rows.size:
        asked = pricing.asked(plan, book.take(rows), effort)
        level[rows] = np.where(np.isnan(asked), fallback[rows], asked)
    return book.steered({LEVEL: level, SOLVE: 0.0})


def revalued(
    plan: Plan,
    basis: Basis,
    book: Book,
    effort: tuple[float | None, int | None],
    levels: Floats,
    ranks: Mapping[Transition, int],
) -> tuple[Floats, dict[Step, Floats]]:
    """The reserves on the plan's basis, and the steps to those on the new `basis`, times `count`.

    `levels` are the opening premiums or NaN, for where a curve can no longer price a policy.
    """
    new, count = plan_of(plan.contract, basis), book.array("count")
    closing = pricing.values(new, book, new.effort(*effort))
    amounts = {steps.CLOSING: count * closing[1]}
    key = _stages, basis, tuple(ranks)
    stages = plan.cache.get(key, lambda: _stages(plan, new, ranks))
    if not stages:
        return amounts[steps.CLOSING], amounts
    fallback = np.where(np.isnan(levels), closing[0], levels)
    priced = _at_old_prices(plan, book, plan.effort(*effort), fallback)
    reserves = [
        count * pricing.values_at_level(each, priced, each.effort(*effort))[1]
        for each in (plan, *(stage for _, stage in stages[:-1]))
    ]
    changes = np.diff([*reserves, amounts[steps.CLOSING]], axis=0)
    return reserves[0], amounts | {step: x for (step, _), x in zip(stages, changes, strict=True)}
