"""Thiele's differential equations for the reserves, solved backward from the end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from thiele._engine.linear import Grid, Jump, Linear, Phase, Term, Variable
from thiele._systems.chain import Chain
from thiele._systems.frame import by_dates, empty_system
from thiele._systems.schedule import Schedule, Stream
from thiele.formulas.formula import ONE, Formula, constant
from thiele.formulas.functions import product, total


def thiele_equations(
    schedule: Schedule,
    chain: Chain,
    variants: Sequence[Sequence[Stream]],
    on_reserve: Sequence[Stream],
    size: Formula,
    resets: Grid | None = None,
) -> tuple[Linear, list[dict[str, Variable]]]:
    """Thiele's equations, with one set of reserves for each variant of the net payments.

    With the force of interest δ, the total rate μ_i out of state i, and payments of b_i a year,
    b_ij on a move and B_i on a date,

        -V_i' = -(μ_i + δ) V_i + (b_i + Σ_j μ_ij b_ij) + Σ_j μ_ij V_j,
        V_i(t-) = V_i(t) + B_i(t),    V_i = 0 at the end.

    `on_reserve` are paid for each unit of the reserve. At the `resets` the reserve is cleared,
    which leaves the cost of the rest of each period.
    """
    linear = empty_system(schedule, chain, [*variants[0], *on_reserve])
    linear = replace(linear, backward=True, discount=constant(0.0))
    unit = linear.variable(ONE)  # The terms without a V are multiples of this constant 1.
    reserves = []
    for streams in variants:
        v = {
            state: linear.variable(decay=total([rate, chain.force]), size=size)
            for state, rate in chain.released(on_reserve).items()
        }
        reserves.append(v)
        lumps, annuities = chain.lumps(streams), chain.annuities(streams)
        for state, exits in chain.exits.items():
            claims = (product(rate, lumps[state, target]) for target, rate in exits.items())
            linear.flow(v[state], unit, total([annuities[state], *claims]))
            for target in filter(v.__contains__, exits):
                linear.flow(v[state], v[target], exits[target])
        for dates, dated in by_dates(on_reserve).items():
            terms = [Term(v[s.state], v[s.state], s.amount) for s in dated]
            linear.jumps.append(Jump(dates.grid, Phase.BEFORE_OBSERVING, terms))
        later = []
        for dates, dated in by_dates(streams).items():
            terms = [Term(v[s.state], unit, s.amount) for s in dated]
            if dates.timing == "arrear" or (dates.timing == "once" and resets is not None):
                later.append(Jump(dates.grid, Phase.AFTER_OBSERVING, terms))
            else:
                linear.jumps.append(Jump(dates.grid, Phase.BEFORE_OBSERVING, terms))
        if resets is not None:
            cleared = [Term(reserve, reserve, constant(-1.0)) for reserve in v.values()]
            linear.jumps.append(Jump(resets, Phase.BEFORE_OBSERVING, cleared))
        linear.jumps += later
    return linear, reserves
