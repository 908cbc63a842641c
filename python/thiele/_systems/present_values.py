"""Expected present values, as sums that ride on Kolmogorov's forward equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from thiele._engine.compiler import smoothness
from thiele._engine.linear import NO_TIMES, Jump, Linear, Phase, Sample, Settlement, Term, Variable
from thiele._systems.chain import Chain
from thiele._systems.frame import by_dates, period_ends, phase_of, reads_auxiliary
from thiele._systems.schedule import Stream
from thiele.formulas.formula import ONE, Formula
from thiele.formulas.functions import product
from thiele.interest import is_plain


def present_value(
    linear: Linear,
    chain: Chain,
    p: Mapping[str, Variable],
    streams: Sequence[Stream],
    size: Formula,
    *,
    uses_duration: bool,
) -> Variable:
    """Adds a sum for the streams' expected present value. The p_i are already discounted, so

        PV = ∫ Σ_i p_i (b_i + Σ_j μ_ij b_ij) dt + Σ_dates Σ_i p_i B_i.

    A claim that is paid at its period's end accrues in a variable of its own, which is discounted
    like the p_i until it is settled. Dates cost no stop, where that can be avoided.
    """
    reads = any(reads_auxiliary(stream.amount) for stream in streams)
    value = linear.sum(size) if reads else linear.sum()
    owed: dict[tuple[int, str | None], Variable] = {}
    for stream in streams:
        if stream.dates is not None:
            continue
        if stream.move is not None:
            claim = product(stream.move.share, chain.settled(stream))
            stream.move.terms(linear).append(Term(value, p[stream.state], claim))
            continue
        to = value
        if stream.early or not is_plain(chain.interest):
            stream = stream.paying(chain.settled(stream))
        elif stream.lag is not None:
            key = (stream.lag, stream.state if uses_duration else None)
            if key not in owed:
                owed[key] = linear.variable(size=size, cell=key[1])
                linear.settlements.append(
                    Settlement(period_ends(stream.lag, linear.end), value, owed[key])
                )
                wait = Term(value, owed[key], chain.settled(stream.paying(ONE)))
                linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, [wait]))
            to = owed[key]
        linear.flow(to, p[stream.state], chain.rate_of(stream))
    collect_dated(linear, value, p, streams, uses_duration=uses_duration)
    return value


def collect_dated(
    linear: Linear,
    value: Variable,
    p: Mapping[str, Variable],
    streams: Sequence[Stream],
    *,
    uses_duration: bool,
    once: Phase = Phase.AFTER_OBSERVING,
) -> None:
    """Adds to the sum what the streams pay on their dates. A single sum has the phase `once`."""
    reads = any(reads_auxiliary(stream.amount) for stream in streams)
    for dates, dated in by_dates(streams).items():
        terms = [Term(value, p[stream.state], stream.amount) for stream in dated]
        phase = once if dates.timing == "once" else phase_of(dates)
        # A polynomial cannot say on which side of a jump a date lies.
        if dates.timing == "once" or reads or smoothness(s.amount for s in dated) == "rough":
            linear.jumps.append(Jump(dates.grid, phase, terms))
            continue
        linear.samples.append(Sample(dates.grid, phase, terms))
        if dates.timing == "arrear" or uses_duration:
            linear.jumps.append(Jump(dates.grid.closing(linear.end), phase, terms))
