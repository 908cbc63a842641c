"""Natural premiums for lives that cannot be told apart: each period's mean cost in each state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import HORIZON, LEVEL
from thiele._engine.linear import Jump, Linear, Phase, Term
from thiele._systems import natural
from thiele._systems.chain import Chain
from thiele._systems.frame import by_dates, empty_system
from thiele._systems.net_payments import all_streams
from thiele._systems.plan import Plan
from thiele._systems.schedule import Stream
from thiele.contract import NATURAL
from thiele.formulas.functions import steps, time
from thiele.limits import SAME_DATE, Floats
from thiele.payments import While
from thiele.solidarity.marginal import Marginal

AVERAGE = "average premium"


def _charged(plan: Plan, first: str) -> Linear:
    """Observes each state's discounted probability, then its running value of premiums."""
    chain = plan.chain(first)
    streams, auxiliary, _ = all_streams(plan, chain)
    linear = empty_system(plan.schedule, chain, streams)
    linear.auxiliary = auxiliary
    p = chain.probabilities(linear)
    sums = {state: linear.sum() for state in p}
    linear.observed = [*p.values(), *sums.values()]
    for dates, due in by_dates(s for s in streams if s.name == NATURAL).items():
        terms = [Term(sums[s.state], p[s.state], s.amount) for s in due]
        linear.jumps.append(Jump(dates.grid, Phase.AFTER_OBSERVING, terms))
    return linear


def average_natural(marginal: Marginal, frequency: int | None) -> tuple[list[Stream], float]:
    """The premiums as a pattern, and their first yearly rate."""
    population = marginal.population
    plan, first = population.plan, population.first
    states = plan.chain(first).states
    if frequency is None:
        model = marginal.valuing.applied(plan.basis.model)
        chain = Chain(model, plan.basis._rate, [first], states)
        streams = natural.continuous(chain, chain.own(plan.costs))
        opening = [s.amount for s in streams if s.state == first and s.dates is None]
        rate = sum(amount(**population.book.row(0), time=0.0) for amount in opening)
        return [replace(stream, name=AVERAGE) for stream in streams], rate
    dates = np.arange(np.ceil((population.end - SAME_DATE) * frequency) + 1) / frequency

    def flows(lives: Book) -> Floats:
        program = plan.programs.of(_charged, first)
        seen = program.observe(
            lives.steered({LEVEL: 0.0, HORIZON: population.end}), population.effort, dates
        )
        p, paid = np.split(seen, 2, axis=2)
        return np.stack([p[:, :-1], np.diff(paid, axis=1)], axis=1).reshape(lives.size, -1).T

    present, paid = population.average(flows, 1e-13).means.reshape(2, len(dates) - 1, len(states))
    rates = frequency * paid / np.where(present > 1e-14, present, np.inf)
    payments = (
        While(state, steps(time, dates[:-1], rates[:, k]), frequency=frequency, end=dates[-1])
        for k, state in enumerate(states)
    )
    streams = [s for p in payments for s in plan.schedule.streams_of(AVERAGE, "premiums", p)]
    return streams, float(rates[0, states.index(first)]) if first in states else 0.0
