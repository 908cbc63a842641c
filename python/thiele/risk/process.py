"""A product as a jump process whose rewards are its discounted net payments."""

from __future__ import annotations

from dataclasses import replace

from thiele._engine.linear import Linear
from thiele._engine.sampling import Exit, Sojourn
from thiele.formulas.formula import ZERO
from thiele.formulas.functions import product
from thiele.valuation import equations
from thiele.valuation.product import Product


def process(plan: Product, first: str) -> tuple[Linear, list[str], list[Sojourn]]:
    """The empty system, and the states that can be reached, with `first` first."""
    net = plan.net(first, whole=True)
    chain, v = net.chain, net.chain.discount()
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
        )
        for name in names
    ]
    frame = equations.frame(plan.schedule, chain, [])
    return replace(frame, discount=ZERO, subjects=[], prelude=net.prelude), names, states
