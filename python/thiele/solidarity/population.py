"""One policy with hidden columns, seen as the population of lives that it could be."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from thiele._book.book import Book
from thiele._engine.program import Effort
from thiele._policies.single import Policy, read_policy
from thiele._priors.prior import Hidden, Nodes, Prior, blaming_prior, reads, revealed, size_of
from thiele._systems.chain import exits_of
from thiele._systems.features import Analysis
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.integrals import Breaks
from thiele._systems.plan import Plan
from thiele.errors import InputError
from thiele.formulas.approximation import approximate
from thiele.formulas.formula import ZERO, Formula
from thiele.formulas.functions import time
from thiele.limits import SAME_DATE, Floats
from thiele.model import Model, Transition
from thiele.valuation.life_table import occupancy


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

    @cached_property
    def marginal(self) -> Model:
        """Each rate averaged over those who are in its state at the time: (2.48)."""
        return Model({**self.plan.basis.model.transitions, **self.marginal_rates})

    @cached_property
    def marginal_rates(self) -> dict[Transition, Formula]:
        """Those that differ from the model's own."""
        self.plan.require(Analysis.MARGINAL_MODEL)
        model, reached = self.plan.basis.model, self.plan.chain(self.first, whole=True).states
        keys = [
            key
            for key, rate in model.transitions.items()
            if key[0] in reached and reads([rate], self.prior.names)
        ]
        origins = [model.states.index(origin) for origin, _ in keys]

        def present(lives: Book, times: Floats) -> tuple[Floats, Floats]:
            """The chance of being in each rate's state, and the rate: [time][rate][life]."""
            p = occupancy(model, lives, self.effort, times)[:, :, origins].transpose(1, 2, 0)
            columns, shape = lives.column_vectors(), (lives.size, len(times))
            rates = [
                np.broadcast_to(exits_of(model, a)[b](**columns, time=times), shape)
                for a, b in keys
            ]
            return np.maximum(p, 0.0), np.transpose(rates, (2, 0, 1))

        def probe(lives: Book) -> Floats:
            p, rates = present(lives, self.end * np.array([0.003, 0.03, 0.1, 0.3, 0.6, 0.997]))
            return np.concatenate([p, p * np.minimum(rates, 1e6)]).reshape(-1, lives.size)

        nodes = self.average(probe, 1e-13)
        lives, typical = self.lives(nodes.hidden), int(np.argmax(nodes.weights))

        def sample(times: Floats) -> tuple[Floats, Floats]:
            p, rates = present(lives, times)
            mass = p @ nodes.weights
            mean = ((p * rates) @ nodes.weights + 1e-40 * rates[:, :, typical]) / (mass + 1e-40)
            return mean, 1e-13 * mean / (mass + 1e-40)

        breaks = self.plan.cache.get("breaks", lambda: Breaks(model.transitions.values()))
        edges = breaks.of(lives, self.end)
        # A few pieces from the outset save rounds of halving.
        extra = np.linspace(0, self.end, 5)
        apart = np.abs(extra[:, None] - edges).min(axis=1) > 1e3 * SAME_DATE
        edges = np.sort(np.append(edges, extra[apart]))
        marginal = (
            approximate(sample, time, edges, self.rtol / 10, "the marginal rate") if keys else []
        )
        unreached = {key: ZERO for key in model.transitions if key[0] not in reached}
        return unreached | dict(zip(keys, marginal, strict=True))
