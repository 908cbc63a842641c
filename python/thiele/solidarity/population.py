"""One policy with hidden columns, seen as the population of lives that it could be."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from thiele._book.book import Book
from thiele._engine.program import Effort
from thiele._policies.single import Policy, read_policy
from thiele._priors.prior import Hidden, Nodes, Prior, blaming_prior, revealed, size_of
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.plan import Plan
from thiele.errors import InputError


class Population:
    def __init__(self, plan: Plan, policy: Policy, prior: Prior, effort: Effort) -> None:
        self.plan, self.prior, self.rtol = plan, prior, effort.rtol
        # Averages and their differences need the integrands well within their own tolerance.
        self.effort = effort.tighter(1e-1 if plan.uses_duration else 1e-2)
        book = read_policy(policy, prior.check(plan))
        if plan.basis.premium_basis is not None:
            raise InputError("solidarity is measured on one basis, without a premium_basis")
        for name in set(prior.names) & set(policy.keys()):
            raise InputError(f'"{name}" is hidden, so the policy cannot give it')
        if book["elapsed"] != 0 or not np.isnan(book["premium"]):
            raise InputError(
                "solidarity is measured at issue, under the premium that equivalence gives, so "
                "the policy cannot have an elapsed time or a premium"
            )
        self.book = book if "state" in policy else book.at_issue()
        self.first = self.book.label("state")
        self._last: tuple[Hidden, Book] | None = None

    def lives(self, hidden: Hidden) -> Book:
        """Averages mostly share their nodes, and then get the very same book."""
        last = self._last
        if last is None or last[0] is not hidden:
            last = self._last = hidden, revealed(self.book, self.plan.needs, hidden)
        return last[1]

    def average(self, integrands: Callable[[Book], Any], floor: Any = 0.0) -> Nodes:
        with blaming_prior():
            return self.prior.integrate(lambda h: integrands(self.lives(h)), self.rtol, floor)

    @cached_property
    def end(self) -> float:
        """The term, or when the last of the lives no longer matter."""
        if not self.plan.schedule.for_life:
            return float(sweep_ends(self.plan, self.book, self.effort)[0])
        nodes = self.prior.integrate(lambda hidden: np.zeros(size_of(hidden)), 1.0)
        lives = self.lives(nodes.hidden).take(np.flatnonzero(nodes.weights > 1e-15))
        with blaming_prior():
            return float(
                sweep_ends(
                    self.plan, with_horizon(self.plan, lives, self.effort), self.effort
                ).max()
            )
