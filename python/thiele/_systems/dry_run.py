"""A system that meets every rate and amount of a policy, and values nothing."""

from __future__ import annotations

from thiele._engine.linear import Jump, Phase, Term
from thiele._engine.program import Program
from thiele._systems.frame import empty_system
from thiele._systems.plan import Plan
from thiele.formulas.formula import ONE, UNKNOWNS, ZERO, substitute


def dry_run(plan: Plan, first: str) -> Program:
    """Adds up every rate and amount over the term, so that the core meets any bad value."""
    chain = plan.chain(first)
    streams = chain.own(plan.streams)
    linear = empty_system(plan.schedule, chain, streams)
    linear.discount, linear.nodes = ZERO, 6
    unit = linear.variable(ONE)
    for move in chain.dated:
        move.terms(linear).append(Term(linear.sum(ONE), unit, move.share))
    for formula in (chain.force, *map(chain.own_force, chain.states), *chain.leaving.values()):
        linear.flow(linear.sum(ONE), unit, formula)
    for stream in streams:
        amount = substitute(stream.amount, None, **dict.fromkeys(UNKNOWNS, ONE))
        term = Term(linear.sum(ONE), unit, amount)
        if stream.move is not None:
            stream.move.terms(linear).append(term)
        elif stream.dates is None:
            linear.flows.append(term)
        else:
            linear.jumps.append(Jump(stream.dates.grid, Phase.AFTER_OBSERVING, [term]))
    return Program(linear)
