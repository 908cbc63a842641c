"""Spreeuw, "Unobserved Heterogeneity, Solidarity and Experience Rating", for any contract."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.controls import FIXED, HORIZON, LEVEL, NATURAL_WEIGHT
from thiele._policies.single import Policy
from thiele._priors.prior import Prior
from thiele._systems.equivalence import SOLVE, UNSOLVABLE, cost_and_income
from thiele._systems.features import Analysis, Feature
from thiele._systems.plan import Plan
from thiele._systems.solving import solve
from thiele.contract import Contract
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.limits import Floats, Integers
from thiele.model import Model
from thiele.payments import chosen
from thiele.solidarity.average_premiums import average_natural
from thiele.solidarity.fitted import FittedPlan
from thiele.solidarity.histories import History
from thiele.solidarity.marginal import Marginal
from thiele.solidarity.periods import Periods
from thiele.solidarity.population import Population
from thiele.solidarity.posterior import Posterior
from thiele.solidarity.variance import VarianceParts, Weights, gap_parts
from thiele.valuation import pricing
from thiele.valuation.levels import balanced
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

    `prior` maps one or two columns to a frozen SciPy distribution, or to `{value: weight}`. A
    contract without premiums is bought with a single premium. `contract`, `basis`, `policy`, `rtol`
    and `threads` are as in `th.value`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(th.col("q"))}), 0)
    >>> prior = {"q": {0.01: 0.5, 0.03: 0.5}}
    >>> s = th.solidarity.analyse(th.products.term_life(1, 1000), basis, {"issue_age": 40}, prior)
    >>> print(f"{s.premium:.2f} {s.transfer(q=0.01):.2f} {s.subsidizing:.2f}")
    20.00 10.00 100.00
    """
    plan, policy = plan_for(contract, basis, policy)
    plan = plan.with_premium()
    return Solidarity(Population(plan, policy, Prior(prior), plan.effort(rtol, threads)))


def _bare(plan: Plan) -> Contract:
    """The contract without its premiums."""
    own = plan.contract
    bare = Contract(own.term, own.benefits, None, own.expenses, own.ceded)
    return bare.net() if plan.is_net else bare


class Solidarity(Viewable):
    """`premium` is the average premium level, and `subsidizing` the mean squared transfer.

    With natural premiums, `premium` is the first yearly rate. For a contract that is net of
    reinsurance it is the gross premium, and transfers are measured from the mean net loss.
    """

    def __init__(self, population: Population) -> None:
        self._population, self._effort = population, population.effort
        plan = self._plan = population.plan
        self._marginal = Marginal(population)
        if plan.natural:
            pattern, self.premium = average_natural(self._marginal, chosen(plan.natural.frequency))
            self._plan = FittedPlan(plan, plan.cache.get("bare", lambda: _bare(plan)), pattern)
        self._level = self._near_level() if Feature.KINKS in plan.features else 0.0
        nodes = population.average(self._equation, 1e-13)
        cost, income, solvable = nodes.means
        self._scale = float(np.abs(nodes.values[0]) @ nodes.weights)
        if plan.natural:
            self._level = 1.0
        elif solvable < 0:
            raise InputError(UNSOLVABLE)
        else:
            self.premium = self._level = float(cost / income)
        self._mean_loss = 0.0
        if plan.is_net:
            floor = 100 * self._effort.rtol * self._scale
            self._mean_loss = float(population.average(self._net_losses, floor).means[0])
        settled = population.lives(nodes.hidden)

        def squared(lives: Book) -> Floats:
            return self._transfers(lives, nodes.values if lives is settled else None) ** 2

        self.subsidizing = self._mean(squared)[0]

    @cached_property
    def _mixed(self) -> Plan:
        """The product with the average premiums, and any natural ones beside them."""
        plan = self._population.plan
        return FittedPlan(plan, plan.contract, self._plan.added) if plan.natural else plan

    def _bounded(self, lives: Book) -> Book:
        """Average natural premiums are known only up to the population's end."""
        if self._plan is not self._population.plan and self._plan.schedule.for_life:
            return lives.steered({HORIZON: self._population.end})
        return lives

    def _equation(self, lives: Book, level: float | None = None) -> Floats:
        """Each life's cost and income. With a floor or cap they hold only near the level."""
        near = self._bounded(lives).steered({LEVEL: self._level if level is None else level})
        return solve(self._plan, cost_and_income, near, self._effort)

    def _near_level(self) -> float:
        def mean(_: Integers, levels: Floats) -> Floats:
            at_level = partial(self._equation, level=float(levels[0]))
            return self._population.average(at_level, 1e-13).means[:, None]

        cost, income, solvable = balanced(mean, 1, self._population.rtol)[:, 0]
        if solvable < 0:
            raise InputError(UNSOLVABLE)
        return float(cost / income)

    def _net_losses(self, lives: Book) -> Floats:
        charged = self._bounded(lives).steered({LEVEL: self._level, SOLVE: 0.0})
        losses: Floats = pricing.values_at_level(self._plan, charged, self._effort)[1]
        return losses

    def _mean(self, integrands: Any) -> list[float]:
        floor = (100 * self._effort.rtol * self._scale) ** 2
        means: list[float] = self._population.average(integrands, floor).means.tolist()
        return means

    def _transfers(self, lives: Book, known: Floats | None = None) -> Floats:
        if self._plan.is_net:
            return self._mean_loss - self._net_losses(lives)
        cost, income, _ = self._equation(lives) if known is None else known
        transfers: Floats = self._level * income - cost
        return transfers

    def _own_levels(self, lives: Book) -> Floats:
        cost, income, _ = pricing.equation(self._plan, lives, self._effort)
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
        """The premium level of a life whose `hidden` values, by column, were known: (2.12)."""
        plan = self._population.plan
        return self._at(lambda lives: pricing.values(plan, lives, self._effort)[0], hidden)

    def transfer(self, **hidden: Any) -> Any:
        """The ex ante transfer: what such a life is expected to pay beyond its own cost.

        `hidden` gives its values by column, as in `transfer(frailty=0.5)`.
        """
        return self._at(self._transfers, hidden)

    def _losses(self, lives: Book) -> tuple[Book, Weights, Weights]:
        """The loss at a life's own premiums, and at the average premiums."""
        natural = self._mixed.natural is not None
        level = 0.0 if natural else self._own_levels(lives)
        lives = self._bounded(lives)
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
        """The model whose rates and moves are averaged over those in each state, by `time`."""
        return self._marginal.model

    @cached_property
    def _periods(self) -> Periods:
        self._plan.require(Analysis.PART_OF_TERM)
        return Periods(self._marginal, self._plan, self._level, self._scale)

    def by_year(self, *, by_state: bool = False) -> pl.DataFrame:
        """Subsidizing solidarity by policy year, discounted to issue and to the year's start.

        With `by_state` each year is split by state.
        """
        return self._periods.by_year(by_state)

    def over(self, start: float, end: float) -> float:
        """Subsidizing solidarity from `start` to `end` in the term, discounted to issue: (2.56).

        Both are years since issue.
        """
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
