"""Kolmogorov's equations on a model alone: probabilities, sojourns and counts of moves."""

from __future__ import annotations

from thiele._book.controls import HORIZON, STOP
from thiele._engine.linear import Linear
from thiele._systems.chain import Chain, exits_of
from thiele._systems.schedule import policy_conditions
from thiele.formulas.formula import ONE
from thiele.formulas.functions import minimum
from thiele.interest import Curve
from thiele.model import Model


def open_system(chain: Chain) -> Linear:
    """An empty system on the chain, from the start to the horizon."""
    end = minimum(HORIZON, STOP)
    return Linear(
        end=end,
        subjects=chain.subjects(),
        preconditions=[*policy_conditions(), *chain.conditions()],
    )


def occupancy_system(model: Model, first: str, interest: float | Curve | None) -> Linear:
    """Observes the probabilities. With interest, then the sojourns and the transitions."""
    chain = Chain(model, 0.0 if interest is None else interest, [first])
    linear = open_system(chain)
    p = chain.probabilities(linear)
    linear.observed = [p[state] if state in p else linear.sum() for state in model.states]
    if interest is None:
        return linear
    linear.discount = chain.force
    sources = [(state, ONE) for state in model.states]
    for state, rate in sources + [(a, exits_of(model, a)[b]) for a, b in model.transitions]:
        linear.observed.append(linear.sum())
        if state in p:
            linear.flow(linear.observed[-1], p[state], rate)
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
