"""Natural premiums as ordinary streams, whose amounts are each period's expected cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from thiele._engine.linear import Variable
from thiele._systems.chain import Chain
from thiele._systems.schedule import Schedule, Stream
from thiele.contract import NATURAL
from thiele.errors import InputError
from thiele.formulas.formula import Formula
from thiele.formulas.functions import absolute, floor, minimum, product, select, time, total
from thiele.limits import SAME_DATE
from thiele.payments import While

INFINITE = (
    "a continuous natural premium is infinite where a table has q = 1. Give th.Natural a "
    "frequency, or end the contract before that age."
)


def continuous(chain: Chain, costs: Sequence[Stream]) -> list[Stream]:
    """The expected cost of each instant, b_i + Σ_j μ_ij b_ij, and each dated payment when due."""
    for stream in costs:
        if stream.move is not None:
            raise InputError(
                f'a continuous natural premium cannot pay for "{stream.name}", which is a claim on '
                "a move on dates. Give th.Natural a frequency."
            )
    lumps, annuities = chain.lumps(costs), chain.annuities(costs)
    streams = [replace(s, name=NATURAL, group="premiums") for s in costs if s.dates is not None]
    for state, exits in chain.exits.items():
        claims = (product(rate, lumps[state, target]) for target, rate in exits.items())
        streams.append(Stream(NATURAL, "premiums", state, total([annuities[state], *claims])))
    return streams


def periodic(
    schedule: Schedule, costs: Sequence[Stream], ahead: Mapping[str, Variable], frequency: int
) -> list[Stream]:
    """On each premium date, what is due that day and the cost `ahead` in the period."""
    pattern = schedule.streams_of(NATURAL, "premiums", While(list(ahead), frequency=frequency))
    return [
        stream.paying(
            total(
                [ahead[stream.state].recorded]
                + [_due_now(cost) for cost in costs if cost.state == stream.state]
            )
        )
        for stream in pattern
    ]


def _due_now(cost: Stream) -> Formula:
    """A sum at a date belongs to the period before it, unless there is none."""
    if cost.dates is None or cost.dates.timing == "arrear":
        return total([])
    grid = cost.dates.grid
    nearest = floor((time - grid.origin) / grid.spacing + 0.5)
    miss = absolute(time - grid.origin - nearest * grid.spacing)
    if cost.dates.timing == "once":
        miss = miss + time
    due = minimum(2 * SAME_DATE - miss, minimum(nearest + 0.5, grid.count - nearest))
    return select(due, cost.amount, 0.0)
