"""Thiele's differential equations for the reserves, solved backward from the end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from thiele._engine.linear import Jump, Linear, Phase, Term, Variable
from thiele._systems.chain import Chain
from thiele._systems.dated_moves import DatedMove
from thiele._systems.frame import by_dates, empty_system
from thiele._systems.schedule import Dates, Schedule, Stream
from thiele.formulas.formula import ONE, Formula, constant
from thiele.formulas.functions import product, total

Reset = Callable[[Variable, Variable], Jump]
"""A jump that alters a reserve, made from it and from the variable that is always 1."""


@dataclass(eq=False)
class Reserves:
    """A variable for the reserve of each state on a chain."""

    chain: Chain
    v: dict[str, Variable]
    held: dict[str, Variable] = field(default_factory=dict)
    """Where claims on moves read it: the reserve on the date, kept while the moves are undone."""


class Thiele:
    """One backward system, with any number of sets of reserves.

    With the force of interest δ, the total rate μ_i out of state i, and payments of b_i a year,
    b_ij on a transition and B_i on a date,

        -V_i' = -(μ_i + δ) V_i + (b_i + Σ_j μ_ij b_ij) + Σ_j μ_ij V_j,
        V_i(t-) = V_i(t) + B_i(t),    V_i = 0 at the end.

    Then each move of a share q on that date, from the last to the first, turns V_i into
    V_i + q (b_ij + V_j - V_i).
    """

    def __init__(
        self, schedule: Schedule, chain: Chain, streams: Sequence[Stream], size: Formula
    ) -> None:
        linear = empty_system(schedule, chain, streams)
        self.linear = replace(linear, backward=True, discount=constant(0.0))
        self.unit = self.linear.variable(ONE)
        """The terms without a V are multiples of this constant 1."""
        self._size = size
        self._reading: dict[tuple[Dates, object], list[Term]] = {}
        self._holding: dict[tuple[Variable, DatedMove], Jump] = {}

    def reserves(self, chain: Chain) -> Reserves:
        return Reserves(chain, {s: self.linear.variable(size=self._size) for s in chain.states})

    def read(self, reserves: Reserves, stream: Stream) -> Variable:
        """The variable that holds the reserve for the stream's amount."""
        state, linear = stream.state, self.linear
        if stream.move is None:
            return reserves.v[state]
        if state not in reserves.held:
            reserves.held[state] = linear.variable(size=self._size)
        held = reserves.held[state]
        copied = [Term(held, reserves.v[state], ONE), Term(held, held, -ONE)]
        grid = stream.move.grid(linear.end)
        self._holding[held, stream.move] = Jump(grid, Phase.BEFORE_OBSERVING, copied)
        return held

    def define(
        self,
        reserves: Reserves,
        streams: Sequence[Stream],
        multiples: Sequence[tuple[Stream, Reserves | None]] = (),
        resets: Reset | None = None,
    ) -> None:
        """Adds the equations, in which the `streams` are the net payments.

        Each of the `multiples` is paid for each unit of a reserve, or without one belongs to an
        amount that reads a reserve. Define a set before those that it reads. `resets` gives a jump
        for each reserve. It acts between the instalments in advance and the single sums of a date.
        """
        linear, chain, v = self.linear, reserves.chain, reserves.v
        own = [stream for stream, read in multiples if read is reserves and stream.is_flow]
        for state, rate in chain.released(own).items():
            v[state].decay = total([rate, chain.force, chain.own_force(state)])
        lumps, annuities = chain.lumps(streams), chain.annuities(streams)
        for state, exits in chain.exits.items():
            claims = (product(rate, lumps[state, target]) for target, rate in exits.items())
            linear.flow(v[state], self.unit, total([annuities[state], *claims]))
            for target in filter(v.__contains__, exits):
                linear.flow(v[state], v[target], exits[target])
        for move in chain.dated:
            origin, terms = v[move.origin], move.terms(linear)
            terms.append(Term(origin, origin, -move.share))
            terms.append(Term(origin, self.unit, product(move.share, chain.lump_on(move, streams))))
            if move.target in v:
                terms.append(Term(origin, v[move.target], move.share))
        for stream, read in multiples:
            to, source = v[stream.state], self.unit if read is None else self.read(read, stream)
            if stream.move is not None:
                cost = product(stream.move.share, chain.settled(stream))
                stream.move.terms(linear).append(Term(to, source, cost))
            elif stream.dates is not None:
                terms = self._reading.setdefault((stream.dates, chain), [])
                terms.append(Term(to, source, stream.amount))
            elif read is not reserves:
                linear.flow(to, source, chain.rate_of(stream.paying(chain.settled(stream))))
        later = []
        for dates, dated in by_dates(streams).items():
            terms = [Term(v[s.state], self.unit, s.amount) for s in dated]
            if dates.timing == "arrear" or (dates.timing == "once" and resets is not None):
                later.append(Jump(dates.grid, Phase.AFTER_OBSERVING, terms))
            else:
                linear.jumps.append(Jump(dates.grid, Phase.BEFORE_OBSERVING, terms))
        if resets is not None:
            linear.jumps += [resets(reserve, self.unit) for reserve in v.values()]
        linear.jumps += later

    def finished(self) -> Linear:
        """The system. An amount with dates reads the reserve just after them, so comes first."""
        first = [
            Jump(dates.grid, Phase.BEFORE_OBSERVING, t) for (dates, _), t in self._reading.items()
        ]
        self.linear.jumps = [*first, *self.linear.jumps, *self._holding.values()]
        self._reading, self._holding = {}, {}
        return self.linear
