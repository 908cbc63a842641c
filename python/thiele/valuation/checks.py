"""Checking policies against a product without valuing them."""

from __future__ import annotations

from functools import partial

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import LEVEL
from thiele._engine.program import Effort
from thiele._systems.dry_run import dry_run
from thiele._systems.features import Feature
from thiele._systems.horizon import with_horizon
from thiele._systems.plan import Plan
from thiele.valuation import pricing


def check(plan: Plan, book: Book, threads: int | None) -> None:
    """Raises what a valuation would, except for a premium that cannot be solved for."""
    effort, book = Effort(1e-5, threads), book.steered({LEVEL: 1.0})
    spans = [(plan, book)]
    if Feature.PRICING_RESERVE in plan.features:
        spans.append((plan.on_premium_basis(), book))
    unpriced = book.take(np.flatnonzero(np.isnan(book.array("premium")) & bool(plan.pattern)))
    if unpriced.size:
        pricing.require_premiums(plan, unpriced)
        pricing.check_at_issue(plan.on_premium_basis(), unpriced, effort)
        spans.append((plan.on_premium_basis(), unpriced.at_issue()))
    for each, policies in spans:
        for state, _, part in policies.by_state():
            program = each.cache.get((dry_run, state), partial(dry_run, each, state))
            program.run(with_horizon(each, part, effort), effort)
