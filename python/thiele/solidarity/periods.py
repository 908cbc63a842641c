"""Subsidizing solidarity for parts of the term: (2.56), (2.82) and (2.84).

The expected parameter effect of a period is the integral of the marginal amount at risk times the
excess of a life's own rate over the marginal rate, while it is in the rate's state. A move on a
date adds the same for its probability, and belongs to the period that ends then.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import HORIZON, LEVEL
from thiele._engine.linear import Linear, Term
from thiele._systems.chain import Chain
from thiele._systems.frame import empty_system
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele.formulas.functions import total
from thiele.limits import SAME_DATE, Floats
from thiele.model import Model, closure
from thiele.solidarity.fitted import Fitted
from thiele.solidarity.marginal import Marginal

if TYPE_CHECKING:
    import polars as pl


def _effects(marginal: Plan, first: str, model: Model) -> Linear:
    """Observes each state's running effect for a life on `model`, and then its chance."""
    net = net_payments(marginal, first, reserves=True)
    chain = Chain(model, marginal.basis._rate, [first], net.chain.states)
    linear = empty_system(marginal.schedule, chain, [])
    linear.auxiliary = net.auxiliary
    p, at_risk, states = chain.probabilities(linear), net.at_risk(), chain.exposed
    effects = [linear.sum(1e3 * net.size) for _ in states]
    for state, effect in zip(states, effects, strict=True):
        excess = (
            at_risk[state, target] * (rate - net.chain.exits[state][target])
            for target, rate in chain.exits[state].items()
        )
        linear.flow(effect, p[state], total(excess))
    marginal_moves = {m.number: (m.share, r) for m, r in net.at_risk_on_dates().items()}
    for move in chain.dated:
        share, amount = marginal_moves[move.number]
        effect = effects[states.index(move.origin)]
        move.terms(linear).append(Term(effect, p[move.origin], amount * (move.share - share)))
    linear.observed = [*effects, *(p[state] for state in states)]
    return linear


class Periods:
    def __init__(self, marginal: Marginal, plan: Plan, level: float, scale: float) -> None:
        """`plan` charges the average premium at `level`. Transfers are of the order of `scale`."""
        population = marginal.population
        self._population, self._level, self._floor = population, level, (1e-11 * scale) ** 2
        model, chain = plan.basis.model, plan.chain(population.first)
        fitted = Fitted(population.plan, plan.contract, plan.added, marginal.valuing)
        self._program = fitted.of(_effects, population.first, model)
        self.states = chain.exposed
        back = [(target, origin) for origin, target in model._links]
        self._leads_to = np.array(
            [[a in closure([b], back) for b in self.states] for a in self.states]
        )

    def _observe(self, lives: Book, edges: Floats) -> tuple[Floats, Floats]:
        """The effects, and the discounted chances at each start: [life][period][state]."""
        book = lives.steered({LEVEL: self._level, HORIZON: self._population.end})
        effects, p = np.split(
            self._program.observe(book, self._population.effort, edges), 2, axis=2
        )
        return np.diff(effects, axis=1), p[:, :-1]

    def over(self, start: float, end: float) -> float:
        def squared(lives: Book) -> Floats:
            effect: Floats = self._observe(lives, np.array([start, end]))[0].sum(axis=(1, 2))
            return effect**2

        return float(self._population.average(squared, self._floor).means[0])

    def by_year(self, by_state: bool) -> pl.DataFrame:
        import polars as pl

        years = int(np.ceil(self._population.end - SAME_DATE))
        width = len(self.states) if by_state else 1

        def measures(lives: Book) -> Floats:
            effects, p = self._observe(lives, np.arange(years + 1.0))
            if by_state:
                p = p @ self._leads_to
            else:
                effects, p = effects.sum(axis=2, keepdims=True), p.sum(axis=2, keepdims=True)
            # Chances that are lost in the rounding fade out smoothly, as the quadrature needs.
            given = effects**2 * p / (p * p + 1e-22)
            return np.stack([effects**2, given, p], axis=1).reshape(lives.size, -1).T

        floor = np.repeat([self._floor, 1e7 * self._floor, 1e-13], years * width)
        at_issue, given, present = self._population.average(measures, floor).means.reshape(3, -1)
        columns: dict[str, Any] = {"year": np.repeat(np.arange(years), width)}
        if by_state:
            columns["state"] = np.tile(self.states, years)
        columns |= {"at_issue": at_issue, "at_year_start": given / np.maximum(present, 1e-300)}
        return pl.DataFrame({name: column[present > 1e-8] for name, column in columns.items()})
