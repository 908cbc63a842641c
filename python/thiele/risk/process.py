"""A product as a jump process whose rewards are its discounted net payments."""

from __future__ import annotations

from dataclasses import replace

from thiele._book.book import Book
from thiele._book.controls import Control
from thiele._engine.linear import Linear
from thiele._engine.program import Effort
from thiele._engine.sampling import DatedExit, Exit, Sojourn
from thiele._systems import natural
from thiele._systems.features import Feature
from thiele._systems.frame import empty_system
from thiele._systems.horizon import with_horizon
from thiele._systems.net_payments import net_payments
from thiele._systems.plan import Plan
from thiele._systems.solving import solve
from thiele.formulas.formula import ZERO
from thiele.formulas.functions import col, product, select
from thiele.interest import is_plain

DEFERRAL = Control("deferral", 1.0)
"""The discount until issue, where interest has no closed form."""


def process(plan: Plan, first: str) -> tuple[Linear, list[str], list[Sojourn]]:
    """The empty system, and the states that can be reached, with `first` first."""
    net = net_payments(plan, first, whole=True)
    # The valuation date is before the start for a policy that is not yet issued.
    chain = net.chain
    v = chain.discount(col("elapsed")) if is_plain(chain.interest) else DEFERRAL
    names = sorted(chain.states, key=lambda state: state != first)
    lumps, annuities = chain.lumps(net.streams), chain.annuities(net.streams)
    subjects = chain.subjects(net.streams)
    states = [
        Sojourn(
            exits=[
                Exit(names.index(target), rate, product(lumps[name, target], v))
                for target, rate in chain.exits[name].items()
            ],
            reward=product(annuities[name], v),
            dated=[
                (stream.dates.grid, product(stream.amount, v))
                for stream in net.streams
                if stream.state == name and stream.dates is not None
            ],
            subjects=[subject for subject in subjects if subject.cell in (None, name)],
            size=net.size,
            moves=[
                DatedExit(
                    names.index(move.target),
                    move.number,
                    move.grid(plan.schedule.end),
                    move.share,
                    product(chain.lump_on(move, net.streams), v),
                )
                for move in chain.dated
                if move.origin == name
            ],
            force=chain.own_force(name),
        )
        for name in names
    ]
    frame = empty_system(plan.schedule, chain, [])
    return replace(frame, discount=ZERO, subjects=[], auxiliary=net.auxiliary), names, states


def _sudden(plan: Plan, first: str) -> Linear:
    """The chance of a move that was certain at that instant, as where a table has q = 1."""
    chain = plan.chain(first)
    linear = replace(empty_system(plan.schedule, chain, []), discount=ZERO)
    p, chance = chain.probabilities(linear, power=0), linear.sum()
    for origin, _, rate in chain.moves():
        linear.flow(chance, p[origin], select(rate - 1e6, rate, 0.0))
    linear.results = [chance.final]
    return linear


def refuse_sudden_premiums(plan: Plan, book: Book, effort: Effort) -> None:
    """Paths cannot follow a premium that is paid at an infinite rate for no time."""
    if (
        plan.natural
        and Feature.PERIODIC_NATURAL not in plan.features
        and plan.chain(book.label("state")).states
    ):
        chances = solve(
            plan, _sudden, with_horizon(plan, book, effort), Effort(1e-3, effort.threads)
        )[0]
        book.refuse(chances > 1e-13, natural.INFINITE)
