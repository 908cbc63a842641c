"""Checking policies against a product without valuing them."""

from __future__ import annotations

from functools import partial

import numpy as np

from thiele._book.book import Book
from thiele._engine.linear import Jump, Phase, Term
from thiele._engine.program import Effort, Program
from thiele._systems.frame import empty_system
from thiele._systems.horizon import with_horizon
from thiele._systems.plan import Plan
from thiele.formulas.formula import ONE, ZERO, substitute
from thiele.valuation import pricing


def _defined(plan: Plan, first: str) -> Program:
    """Adds up every rate and amount over the term, so that the core meets any bad value."""
    chain = plan.chain(first)
    streams = chain.own(plan.costs + plan.pattern)
    linear = empty_system(plan.schedule, chain, streams)
    linear.discount, linear.nodes = ZERO, 6
    unit = linear.variable(ONE)
    for formula in (chain.force, *chain.leaving.values()):
        linear.flow(linear.sum(ONE), unit, formula)
    for stream in streams:
        term = Term(linear.sum(ONE), unit, substitute(stream.amount, premium=ONE, reserve=ONE))
        if stream.dates is None:
            linear.flows.append(term)
        else:
            linear.jumps.append(Jump(stream.dates.grid, Phase.AFTER_OBSERVING, [term]))
    return Program(linear)


def check(plan: Plan, book: Book, threads: int | None) -> None:
    """Raises what a valuation would, except for a premium that cannot be solved for."""
    effort = Effort(1e-5, threads)
    spans = [(plan, book)]
    unpriced = book.take(np.flatnonzero(np.isnan(book.array("premium")) & bool(plan.pattern)))
    if unpriced.size:
        pricing.require_premiums(plan, unpriced)
        pricing.check_at_issue(plan.on_premium_basis(), unpriced, effort)
        spans.append((plan.on_premium_basis(), unpriced.at_issue()))
    for each, policies in spans:
        for state, _, part in policies.by_state():
            program = each.cache.get((_defined, state), partial(_defined, each, state))
            program.run(with_horizon(each, part, effort), effort)
