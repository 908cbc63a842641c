"""The marginal model: each rate and move averaged over those who are exposed to it, (2.48).

With p_i the chance that a life with the hidden values z is in state i,

    μ_ij = E[p_i(z) μ_ij(z)] / E[p_i(z)],

and the same holds for the share of a move, with the p_i just before that move.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import HORIZON
from thiele._engine.linear import Linear, Term
from thiele._priors.prior import reads
from thiele._systems.chain import Chain, exits_of
from thiele._systems.dated_moves import DatedMove, moves_of
from thiele._systems.features import Analysis, Feature
from thiele._systems.integrals import Breaks
from thiele._systems.move_dates import all_dates, dates_of, distinct
from thiele._systems.occupancy import open_system
from thiele._systems.plan import Plan
from thiele.formulas.approximation import approximate
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import lookup, rank, time
from thiele.limits import SAME_DATE, Floats
from thiele.model import Model, Transition
from thiele.payments import chosen
from thiele.solidarity.population import Population
from thiele.valuation.life_table import occupancy


class Changes(NamedTuple):
    """Rates by transition, and the probabilities of moves by their number."""

    rates: Mapping[Transition, Formula]
    shares: Mapping[int, Formula]

    def applied(self, model: Model) -> Model:
        moves = (
            (m.key, m.move._with(probability=self.shares[m.number]))
            if m.number in self.shares
            else (m.key, m.move)
            for m in moves_of(model)
        )
        return model._with(self.rates, moves)


class Marginal:
    def __init__(self, population: Population) -> None:
        self.population = population
        self._by_state = Feature.INTEREST_BY_STATE in population.plan.features

    @cached_property
    def model(self) -> Model:
        """The model that gives the average probabilities."""
        changes = _averaged(self.population, discounted=False) if self._by_state else self.valuing
        return changes.applied(self.population.plan.basis.model)

    @cached_property
    def valuing(self) -> Changes:
        """What turns the model into one that gives the average present values.

        With interest by state the discount too says something of the hidden columns.
        """
        return _averaged(self.population, discounted=self._by_state)


def _averaged(population: Population, *, discounted: bool) -> Changes:
    """What differs from the model's own. If `discounted`, the p_i include their discount."""
    plan, names = population.plan, population.prior.names
    plan.require(Analysis.MARGINAL_MODEL)
    model, chain = plan.basis.model, plan.chain(population.first, whole=True)
    hidden = [key for key, rate in model.transitions.items() if reads([rate], names)]
    keys = [key for key in hidden if key[0] in chain.states]
    rates = {key: ZERO for key in model.transitions if key[0] not in chain.states}
    rates |= _rates(population, chain, keys, discounted) if keys else {}
    shares = {
        move.number: _share(population, move, discounted) if move in chain.dated else ZERO
        for move in moves_of(model)
        if reads([move.share], names)
    }
    return Changes(rates, shares)


def _rates(
    population: Population, chain: Chain, keys: list[Transition], discounted: bool
) -> dict[Transition, Formula]:
    model, end, interest = chain.model, population.end, chain.interest if discounted else None
    origins = [model.states.index(origin) for origin, _ in keys]

    def present(lives: Book, times: Floats) -> tuple[Floats, Floats]:
        """The chance of being in each rate's state, and the rate: [time][rate][life]."""
        p = occupancy(model, lives, population.effort, times, interest)[:, :, origins]
        columns, shape = lives.column_vectors(), (lives.size, len(times))
        rates = [
            np.broadcast_to(exits_of(model, a)[b](**columns, time=times), shape) for a, b in keys
        ]
        return np.maximum(p.transpose(1, 2, 0), 0.0), np.transpose(rates, (2, 0, 1))

    def probe(lives: Book) -> Floats:
        p, rates = present(lives, end * np.array([0.003, 0.03, 0.1, 0.3, 0.6, 0.997]))
        return np.concatenate([p, p * np.minimum(rates, 1e6)]).reshape(-1, lives.size)

    nodes = population.average(probe, 1e-13)
    lives, typical = population.lives(nodes.hidden), int(np.argmax(nodes.weights))

    def sample(times: Floats) -> tuple[Floats, Floats]:
        p, rates = present(lives, times)
        mass = p @ nodes.weights
        mean = ((p * rates) @ nodes.weights + 1e-40 * rates[:, :, typical]) / (mass + 1e-40)
        return mean, 1e-13 * mean / (mass + 1e-40)

    def breaks() -> Breaks:
        forces = map(chain.own_force, chain.states if discounted else ())
        return Breaks([*model.transitions.values(), *forces])

    edges = population.plan.cache.get((Breaks, discounted), breaks).of(lives, end)
    if chain.dated:
        # A move changes who is in each state at once, and with that the average rates.
        edges = distinct(edges, all_dates(chain.dated, lives, end))
    # A few pieces from the outset save rounds of halving.
    extra = np.linspace(0, end, 5)
    apart = np.abs(extra[:, None] - edges).min(axis=1) > 1e3 * SAME_DATE
    edges = np.sort(np.append(edges, extra[apart]))
    found = approximate(sample, time, edges, population.rtol / 10, "the marginal rate")
    return dict(zip(keys, found, strict=True))


def _exposure(plan: Plan, first: str, number: int, discounted: bool) -> Linear:
    """Observes the chance of facing a move on its latest date, and that of making it."""
    chain = Chain(plan.basis.model, plan.basis._rate if discounted else 0.0, [first])
    linear, move = open_system(chain), moves_of(chain.model)[number - 1]
    p = chain.probabilities(linear)
    for factor in (ONE, move.share):
        # A running total would lose the small chances of late dates.
        linear.observed.append(held := linear.variable())
        move.terms(linear).extend([Term(held, p[move.origin], factor), Term(held, held, -ONE)])
    return linear


def _share(population: Population, move: DatedMove, discounted: bool) -> Formula:
    dates = dates_of(move, population.book, population.end)
    if not dates.size:
        return ZERO
    program = population.plan.programs.of(_exposure, population.first, move.number, discounted)

    def chances(lives: Book) -> Floats:
        seen = program.observe(lives.steered({HORIZON: population.end}), population.effort, dates)
        return np.maximum(seen, 0.0).reshape(lives.size, -1).T

    facing, moving = population.average(chances, 1e-13).means.reshape(-1, 2).T
    q = np.minimum(moving / np.maximum(facing, 1e-300), 1.0)
    frequency = chosen(move.move.frequency)
    # A periodic move reads its probability as its period starts.
    starts = dates - 1 / frequency if frequency else np.zeros(1)
    return lookup(rank(time, starts), np.append(q[0], q))
