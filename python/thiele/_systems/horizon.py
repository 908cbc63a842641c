"""When each policy's sweep ends, which for a contract without a term must be found."""

from __future__ import annotations

from functools import reduce

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import HORIZON, LEVEL, START
from thiele._engine.linear import FINISH, Grid, Jump, Linear, Phase, Term
from thiele._engine.program import Effort, Program
from thiele._engine.semi_markov import SemiMarkovProgram
from thiele._systems.features import Feature
from thiele._systems.frame import empty_system, raised
from thiele._systems.plan import Plan
from thiele._systems.reserve_system import weighted
from thiele._systems.schedule import Stream
from thiele._systems.tails import NEVER_ENDS, allow_for_growth, growth, truncate_tail
from thiele.formulas.formula import ONE, RESERVES, ZERO, Formula, constant, substitute, uses
from thiele.formulas.functions import product, reached
from thiele.formulas.linear import decided
from thiele.limits import SAME_DATE, Floats


def with_horizon(
    plan: Plan,
    book: Book,
    effort: Effort,
    *,
    discounted: bool = True,
    power: int = 1,
    depth: float = limits.NEGLIGIBLE,
) -> Book:
    """Policies in one state, with a horizon after which nothing worth counting is paid.

    That holds for moments up to order `power`, and for probabilities down to `depth`.
    """
    if not plan.schedule.for_life or HORIZON in book or not book.size:
        return book
    first = book.label("state")
    searches = [
        plan.programs.of(_horizon, first, discounted=discounted, power=k, depth=depth)
        for k in {1, power}
    ]
    if Feature.RESERVE_IN_AMOUNT in plan.features:
        # A reserve that is read must itself be followed to its end.
        apart = Feature.PRICING_RESERVE in plan.features
        for each in [plan, plan.on_premium_basis()][: 1 + apart]:
            searches.append(each.programs.of(_reserve_horizon, first))
    found = (_searched(program, book, effort) for program in searches)
    return book.steered({HORIZON: reduce(np.maximum, found)})


def _searched(program: Program | SemiMarkovProgram, book: Book, effort: Effort) -> Floats:
    """A Markov sweep stops by itself. With duration, ever later horizons are tried."""
    rough = Effort(1e-4, effort.threads)
    book = book if LEVEL in book else book.steered({LEVEL: 1.0})
    if isinstance(program, Program):
        return np.asarray(np.floor(program.run(book, rough)[0] + 1e-6) + 1.0)
    start = book.array(START)
    span = np.maximum(125.0 - book.array("issue_age") - start, 10.0)
    pending, before = np.arange(book.size), np.full(book.size, np.inf)
    while pending.size:
        part = book.take(pending).steered({HORIZON: np.ceil(start + span)[pending]})
        part.refuse(span[pending] > limits.LIFETIME, NEVER_ENDS)
        left = program.run(part, rough)[0]
        part.refuse(left > 10 * before, NEVER_ENDS)
        unfinished = left > 1e-4 * effort.rtol
        pending, before = pending[unfinished], left[unfinished]
        span[pending] *= 1.5
    return np.asarray(np.ceil(start + span))


def sweep_ends(plan: Plan, book: Book, effort: Effort) -> Floats:
    """When each policy's sweep ends. This also checks its columns against the schedule."""
    alone = effort if book.size > 100_000 else Effort(effort.rtol, 1)
    end: Floats = plan.programs.of(_ends).run(book, alone)[0]
    return end


def _ends(plan: Plan) -> Linear:
    return Linear(results=[plan.schedule.end], preconditions=plan.schedule.conditions)


def _typical(plan: Plan, stream: Stream) -> Stream:
    """The stream on the side of each kink that holds for a reserve of half the usual amounts."""
    values = {"premium": LEVEL, **dict.fromkeys(RESERVES, 0.5 * plan.size)}

    def side(kink: Formula, gap: Formula) -> Formula:
        return reached(substitute(gap, None, **values), 0.0)

    return stream.paying(decided(stream.amount, side))


def _reserve_horizon(plan: Plan, first: str) -> Linear:
    """What is paid out of the reserve does not free it, so it outlasts the probabilities."""
    linear = _horizon(plan, first, discounted=True, power=1, depth=limits.NEGLIGIBLE)
    chain, p = plan.chain(first), {v.cell: v for v in linear.variables if v.dynamic}
    own = ZERO if Feature.PRICING_RESERVE in plan.features else ONE
    for stream in chain.own(plan.on_reserve):
        if stream.target is None:
            continue
        share = weighted(_typical(plan, stream), ZERO, ZERO, ONE, own).amount
        # Just short of all of it, so that a certain exit still ends the sweep.
        kept, held = Formula("min", (share, constant(0.999)), "rounding"), p[stream.state]
        if stream.move is None:
            held.decay = held.decay - chain.rate_of(stream.paying(kept))
        else:
            stream.move.terms(linear).append(Term(held, held, stream.move.share * kept))
    return linear


def _horizon(plan: Plan, first: str, *, discounted: bool, power: int, depth: float) -> Linear:
    """Where the discounted probabilities die away. With `duration`, what a horizon leaves."""
    chain = plan.chain(first)
    streams = [weighted(_typical(plan, s), ONE, ONE) for s in chain.own(plan.streams)]
    linear = empty_system(plan.schedule, chain, streams)
    linear.discount = product(constant(power), chain.force) if discounted else ZERO
    p = chain.probabilities(linear, power=power * discounted)
    lifelong = (plan.schedule.payments.get(s.name) for s in streams if s.until is None)
    if chain.uses_duration or any(x and uses(x.amount, "duration") for x in lifelong):
        left = linear.sum()
        allow_for_growth(linear, streams, power)
        ending = Grid(HORIZON, reached(linear.end - HORIZON, -SAME_DATE))
        terms = [
            Term(left, variable, raised(growth(streams, variable.cell), power))
            for variable in plan.whole_life.among(p)
        ]
        linear.jumps.append(Jump(ending, Phase.AFTER_OBSERVING, terms))
        linear.results = [left.final + reached(plan.whole_life.after - HORIZON, SAME_DATE)]
        return linear
    truncate_tail(linear, plan.whole_life, [p], streams, power, depth)
    # Constant rates would otherwise be taken to the very end in one step.
    linear.jumps.append(Jump(Grid(START, constant(1e4), 10.0), Phase.AFTER_OBSERVING, []))
    linear.results = [FINISH]
    return linear
