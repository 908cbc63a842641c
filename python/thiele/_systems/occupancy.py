"""Kolmogorov's equations on a model alone: probabilities, sojourns and counts of moves."""

from __future__ import annotations

from thiele._book.controls import HORIZON, STOP
from thiele._engine.linear import Linear, Term
from thiele._systems.chain import Chain
from thiele._systems.schedule import policy_conditions
from thiele.formulas.formula import ONE, ZERO
from thiele.formulas.functions import minimum
from thiele.interest import InterestByState
from thiele.model import Model


def open_system(chain: Chain) -> Linear:
    """An empty system on the chain, from the start to the horizon."""
    end = minimum(HORIZON, STOP)
    return Linear(
        end=end,
        subjects=chain.subjects(),
        preconditions=[*policy_conditions(), *chain.conditions()],
    )


def occupancy_system(model: Model, first: str, interest: InterestByState | None) -> Linear:
    """Observes the probabilities. With interest, then the sojourns and the transitions."""
    chain = Chain(model, 0.0 if interest is None else interest, [first])
    linear = open_system(chain)
    p = chain.probabilities(linear)
    linear.observed = [p[state] if state in p else linear.sum() for state in model.states]
    if interest is None:
        return linear
    linear.discount = chain.force
    for state in model.states:
        linear.observed.append(linear.sum())
        if state in p:
            linear.flow(linear.observed[-1], p[state], ONE)
    for origin, target in model._links:
        linear.observed.append(count := linear.sum())
        if origin in p:
            linear.flow(count, p[origin], chain.exits[origin].get(target, ZERO))
        for move in chain.dated:
            if move.key == (origin, target):
                move.terms(linear).append(Term(count, p[origin], move.share))
    return linear


def hazards_system(model: Model, first: tuple[str, ...]) -> Linear:
    """Observes ∫ μ_ij dt for each transition."""
    chain = Chain(model, 0.0, first)
    linear = open_system(chain)
    unit = linear.variable(ONE)
    for origin, target in model.transitions:
        linear.observed.append(linear.sum())
        if origin in chain.exits:
            linear.flow(linear.observed[-1], unit, chain.exits[origin][target])
    return linear
