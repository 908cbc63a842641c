"""A system that meets every rate and amount of a policy, and values nothing."""

from __future__ import annotations

from thiele._engine.linear import Jump, Phase, Term
from thiele._engine.program import Program
from thiele._systems.frame import empty_system
from thiele._systems.plan import Plan
from thiele.formulas.formula import ONE, ZERO, substitute


def dry_run(plan: Plan, first: str) -> Program:
    """Adds up every rate and amount over the term, so that the core meets any bad value."""
    chain = plan.chain(first)
    streams = chain.own(plan.costs + plan.pattern)
    linear = empty_system(plan.schedule, chain, streams)
    linear.discount, linear.nodes = ZERO, 6
    unit = linear.variable(ONE)
    for formula in (chain.force, *chain.leaving.values()):
        linear.flow(linear.sum(ONE), unit, formula)
    for stream in streams:
        term = Term(linear.sum(ONE), unit, substitute(stream.amount, premium=ONE, reserve=ONE))
        if stream.dates is None:
            linear.flows.append(term)
        else:
            linear.jumps.append(Jump(stream.dates.grid, Phase.AFTER_OBSERVING, [term]))
    return Program(linear)
