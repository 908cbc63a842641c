"""Spreeuw, "Unobserved Heterogeneity, Solidarity and Experience Rating", for any contract."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.controls import FIXED, HORIZON, LEVEL, NATURAL_WEIGHT
from thiele._policies.single import Policy
from thiele._priors.prior import Prior
from thiele._systems.equivalence import UNSOLVABLE
from thiele._systems.features import Analysis
from thiele._systems.plan import Plan
from thiele.contract import Contract
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.limits import Floats
from thiele.model import Model
from thiele.payments import chosen
from thiele.solidarity.average_premiums import average_natural
from thiele.solidarity.fitted import FittedPlan
from thiele.solidarity.periods import Periods
from thiele.solidarity.population import Population
from thiele.solidarity.posterior import History, Posterior
from thiele.solidarity.variance import VarianceParts, Weights, gap_parts
from thiele.valuation import pricing
from thiele.valuation.lineup import plan_for
from thiele.valuation.moments import variances

if TYPE_CHECKING:
    import polars as pl


def analyse(
    contract: Contracts,
    basis: Bases,
    policy: Policy,
    prior: Mapping[Any, Any],
    *,
    rtol: float | None = None,
    threads: int | None = None,
) -> Solidarity:
    """The solidarity among lives that share a policy but differ in hidden columns.

    `prior` maps one or two columns to a frozen SciPy distribution, or to `{value: weight}`.
    A contract without premiums is bought with a single premium.
    """
    plan, policy = plan_for(contract, basis, policy)
    plan = plan.with_premium()
    return Solidarity(Population(plan, policy, Prior(prior), plan.effort(rtol, threads)))


class Solidarity(Viewable):
    """`premium` is the average premium level, and `subsidizing` the mean squared transfer.

    With natural premiums, `premium` is the first yearly rate.
    """

    def __init__(self, population: Population) -> None:
        self._population, self._effort = population, population.effort
        plan = self._plan = population.plan
        if plan.natural:
            pattern, self.premium = average_natural(population, chosen(plan.natural.frequency))
            own = plan.contract
            bare = plan.cache.get(
                "bare", lambda: Contract(own.term, own.benefits, None, own.expenses)
            )
            self._plan = FittedPlan(plan, bare, pattern)
        nodes = population.average(self._equation, 1e-13)
        cost, income, solvable = nodes.means
        self._scale = float(np.abs(nodes.values[0]) @ nodes.weights)
        if plan.natural:
            self._level = 1.0
        elif solvable < 0:
            raise InputError(UNSOLVABLE)
        else:
            self.premium = self._level = float(cost / income)
        settled = population.lives(nodes.hidden)

        def squared(lives: Book) -> Floats:
            return self._transfers(lives, nodes.values if lives is settled else None) ** 2

        self.subsidizing = self._mean(squared)[0]

    @cached_property
    def _mixed(self) -> Plan:
        """The product with the average premiums, and any natural ones beside them."""
        plan = self._population.plan
        return FittedPlan(plan, plan.contract, self._plan.added) if plan.natural else plan

    def _equation(self, lives: Book) -> Floats:
        if self._plan is not self._population.plan and self._plan.schedule.for_life:
            lives = lives.steered({HORIZON: self._population.end})
        return pricing.equation(self._plan, lives, self._effort)

    def _mean(self, integrands: Any) -> list[float]:
        floor = (100 * self._effort.rtol * self._scale) ** 2
        means: list[float] = self._population.average(integrands, floor).means.tolist()
        return means

    def _transfers(self, lives: Book, known: Floats | None = None) -> Floats:
        cost, income, _ = self._equation(lives) if known is None else known
        transfers: Floats = self._level * income - cost
        return transfers

    def _own_levels(self, lives: Book) -> Floats:
        cost, income, _ = self._equation(lives)
        levels: Floats = cost / np.maximum(income, 1e-100)
        return levels

    def _at(self, figure: Any, hidden: Mapping[str, Any]) -> Any:
        names = self._population.prior.names
        if set(hidden) != set(names):
            raise InputError(f"give the hidden values by name: {', '.join(names)}")
        arrays = np.broadcast_arrays(*hidden.values())
        columns = {name: array.ravel() for name, array in zip(hidden, arrays, strict=True)}
        values = figure(self._population.lives(columns))
        return limits.plain(values.reshape(arrays[0].shape))

    def individual_premium(self, **hidden: Any) -> Any:
        """The premium level of a life whose hidden values were known: (2.12)."""
        plan = self._population.plan
        return self._at(lambda lives: pricing.values(plan, lives, self._effort)[0], hidden)

    def transfer(self, **hidden: Any) -> Any:
        """The ex ante transfer: what such a life is expected to pay beyond its own cost."""
        return self._at(self._transfers, hidden)

    def _losses(self, lives: Book) -> tuple[Book, Weights, Weights]:
        """The loss at a life's own premiums, and at the average premiums."""
        natural = self._mixed.natural is not None
        level = 0.0 if natural else self._own_levels(lives)
        if natural and self._plan.schedule.for_life:
            lives = lives.steered({HORIZON: self._population.end})
        common = {FIXED: 1.0, LEVEL: self._level, NATURAL_WEIGHT: 0.0}
        return lives, {FIXED: 1.0, LEVEL: level, NATURAL_WEIGHT: float(natural)}, common

    def _mean_variance(self, at_own_premium: bool) -> float:
        def conditional(lives: Book) -> Floats:
            lives, own, common = self._losses(lives)
            weights = own if at_own_premium else common
            return variances(self._mixed, lives.steered(weights), self._effort)

        return self._mean(conditional)[0]

    @cached_property
    def probabilistic(self) -> float:
        """The mean variance of the loss, if each life paid its own premium."""
        return self._mean_variance(at_own_premium=True)

    @cached_property
    def variance(self) -> float:
        """The variance of the loss on a life of unknown kind, under the average premium."""
        return self._mean_variance(at_own_premium=False) + self.subsidizing

    @cached_property
    def variance_parts(self) -> VarianceParts:
        """The four parts of (2.29), each computed apart from `variance`."""

        def parts(lives: Book) -> Floats:
            lives, own, common = self._losses(lives)
            return gap_parts(self._mixed, lives, self._effort, own, common)

        floor = self._population.rtol * self.probabilistic
        gap, covariance = self._population.average(parts, floor).means.tolist()
        return VarianceParts(self.probabilistic, self.subsidizing, gap, covariance)

    @property
    def marginal_model(self) -> Model:
        """The model whose rates are averaged over those in each state, on the `time` clock."""
        return self._population.marginal

    @cached_property
    def _periods(self) -> Periods:
        self._plan.require(Analysis.PART_OF_TERM)
        return Periods(self._population, self._plan, self._level, self._scale)

    def by_year(self, *, by_state: bool = False) -> pl.DataFrame:
        """Subsidizing solidarity by policy year, discounted to issue and to the year's start."""
        return self._periods.by_year(by_state)

    def over(self, start: float, end: float) -> float:
        """Subsidizing solidarity between two times since issue, discounted to issue: (2.56)."""
        first = limits.number(start, "start", 0, self._population.end)
        return self._periods.over(first, limits.number(end, "end", first, self._population.end))

    def posterior(
        self, t: float, state: str | None = None, *, history: History | None = None
    ) -> Posterior:
        """The hidden columns at `t`, given survival, the `state`, or the whole `history`.

        A history lists each move since issue as (time, state entered).
        """
        when = limits.number(t, "the time", 0, self._population.end)
        return Posterior(self._population, self._plan, self._level, when, state, history)

    def _rows(self) -> Sequence[tuple[str, object]]:
        return [
            ("premium", self.premium),
            ("subsidizing", self.subsidizing),
            ("probabilistic", self.probabilistic),
            ("variance", self.variance),
        ]
