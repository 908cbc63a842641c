"""The reserves that a plan needs, as one backward system, and how a forward system reads them.

An amount may read the reserve, or that of the premium basis. Net of reinsurance it still reads the
gross one. So there are up to three *accounts*, each with its own payments and Thiele's equations.
A minimum or maximum of a reserve is a kink of the system, which is linear on either side of it.
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field

from thiele import limits
from thiele._book.controls import FIXED, LEVEL, NATURAL_WEIGHT
from thiele._engine.linear import Linear, Variable
from thiele._systems.chain import Chain
from thiele._systems.dated_moves import DatedMove
from thiele._systems.features import Feature
from thiele._systems.plan import Plan
from thiele._systems.schedule import Stream
from thiele._systems.thiele import Reserves, Reset, Thiele
from thiele.contract import CEDED, NATURAL
from thiele.formulas.formula import ONE, UNKNOWNS, ZERO, Formula, constant, substitute
from thiele.formulas.functions import is_zero, product, select, total
from thiele.formulas.linear import decided, split
from thiele.model import Transition

Weights = tuple[Formula, Formula]
"""On the fixed part of each amount, and on its part for each unit of premium."""

AT_LEVEL: Mapping[Weights, Formula] = {(FIXED, LEVEL): ONE}
"""The variants of the reserves to solve for, each with its share in the true ones."""
COST_AND_INCOME: Mapping[Weights, Formula] = {(ONE, ZERO): ONE, (ZERO, ONE): LEVEL}


def weighted(stream: Stream, fixed: Formula, level: Formula, *reserves: Formula) -> Stream:
    """The stream as a cost, with weights on its fixed part, its premium and its `RESERVES`."""
    if stream.name == NATURAL and stream.group == "premiums" and not is_zero(fixed):
        fixed = NATURAL_WEIGHT
    pairs = zip((fixed, level, *reserves), stream.parts, strict=False)
    return stream.paying(total(product(stream.sign, weight, part) for weight, part in pairs))


@dataclass(eq=False)
class Account:
    """Some streams and their reserves. `reads` has the account behind each of the `RESERVES`."""

    chain: Chain
    streams: list[Stream]
    variants: list[Reserves]
    reads: tuple[Account, ...] = ()
    sides: dict[tuple[Formula, str], Variable] = field(default_factory=dict)
    """For each kink and state, a sum whose rate is the sign of the gap."""

    def after(self, state: str) -> Formula:
        """The reserve just after the current time."""
        variable = self.variants[0].v.get(state)
        return ZERO if variable is None else variable.recorded

    def on_date(self, state: str, timings: Container[str] = ("advance", "once")) -> Formula:
        """The reserve at the current time, which is for those whom its moves have left.

        It includes what is due then with one of the `timings`.
        """
        due = (
            select(s.dates.grid.due, self.filled(s).amount, 0.0)
            for s in self.streams
            if s.state == state and s.dates is not None and s.dates.timing in timings
        )
        return total([self.after(state), *due])

    def _read(self, stream: Stream) -> list[Formula]:
        if not stream.reads_reserve:
            return []
        return [
            a.on_date(stream.state) if stream.move else a.after(stream.state) for a in self.reads
        ]

    def straight(self, stream: Stream) -> Stream:
        """The stream on the side of each kink that holds, where it is linear."""
        if not stream.reads_reserve:
            return stream
        values = dict(zip(UNKNOWNS, [LEVEL, *self._read(stream)], strict=True))

        def decide(kink: Formula, gap: Formula) -> Formula:
            if stream.is_flow:
                return self.sides[kink, stream.state].recorded
            return substitute(gap, None, **values)

        return stream.paying(decided(stream.amount, decide))

    def filled(self, stream: Stream) -> Stream:
        """The stream as a cost, at the level and with the reserves that it reads."""
        return weighted(self.straight(stream), FIXED, LEVEL, *self._read(stream))

    def per_unit(self, account: Account) -> list[Stream]:
        """What the streams cost for each unit of an account's reserve."""
        units = [ONE if read is account else ZERO for read in self.reads]
        found = (
            weighted(self.straight(s), ZERO, ZERO, *units) for s in self.streams if s.reads_reserve
        )
        return [stream for stream in found if not is_zero(stream.amount)]

    def at_risk(self) -> dict[Transition, Formula]:
        """R_ij = b_ij + V_j - V_i. What is paid out of V_i is taken off before it can cancel."""
        costs = []
        for stream in self.streams:
            if stream.is_flow:
                read = zip(self.reads, self._read(stream), strict=False)
                others = (ZERO if account is self else value for account, value in read)
                costs.append(weighted(self.straight(stream), FIXED, LEVEL, *others))
        given_up = self.chain.given_up(self.per_unit(self))
        return {
            (i, j): total([lump, self.after(j)]) - product(given_up[i, j], self.after(i))
            for (i, j), lump in self.chain.lumps(costs).items()
        }

    def at_risk_on_dates(self) -> dict[DatedMove, Formula]:
        """The same for each move, with the reserves that hold just after it."""
        return self.undone(0)[0] if self.chain.dated else {}

    def undone(self, number: int) -> tuple[dict[DatedMove, Formula], dict[str, Formula]]:
        """The amounts at risk of the date's moves after that `number`, and the reserves then."""
        chain, streams = self.chain, [self.filled(stream) for stream in self.streams]
        v = {state: self.on_date(state, ("advance", "once", "arrear")) for state in chain.states}
        found = {}
        for move in (move for move in reversed(chain.dated) if move.number > number):
            origin = v[move.origin]
            found[move] = total([chain.lump_on(move, streams), v.get(move.target, ZERO)]) - origin
            due = move.grid(constant(limits.LIFETIME)).due
            v[move.origin] = origin + select(due, move.share * found[move], 0.0)
        return found, v


class ReserveSystem:
    """`gross` is the account of the contract's own payments, and `accounts` add up to the plan's.

    The `streams` may have ceded ones that only a forward system will pay. The equations join those
    `beside` them, if any. With `resets` there is also the account `altered`, of all the streams.
    """

    def __init__(
        self,
        plan: Plan,
        chain: Chain,
        streams: Sequence[Stream],
        variants: Mapping[Weights, Formula] = AT_LEVEL,
        *,
        beside: ReserveSystem | None = None,
        resets: Reset | None = None,
    ) -> None:
        self._variants = variants
        self._regimes: dict[tuple[Account, Formula, str], Formula] = {}
        if beside is None:
            self._thiele = Thiele(plan.schedule, chain, streams, plan.size)
        else:
            self._thiele = beside._thiele
            self._thiele.linear.subjects += chain.subjects(streams)
            self._thiele.linear.preconditions += chain.conditions()
        ceded = [stream for stream in streams if stream.group == CEDED]
        apart = not plan.is_net or any(stream.reads_reserve for stream in streams)
        self.gross = self._account(chain, [s for s in streams if not (apart and s in ceded)])
        read = [self.gross]
        if Feature.PRICING_RESERVE in plan.features and chain.states:
            other = plan.on_premium_basis()
            wanted = [*chain.states, *(stream.state for stream in other.streams)]
            theirs = Chain(other.basis.model, other.basis._rate, chain.states, wanted)
            read.append(self._account(theirs, theirs.own(other.costs + other.pattern)))
            read[1].reads = (read[1], read[1])
            self._thiele.linear.subjects += theirs.subjects()
            self._thiele.linear.preconditions += theirs.conditions()
        self.gross.reads = (self.gross, read[-1])
        self.accounts = [self.gross]
        if ceded and apart and plan.is_net:
            self.accounts.append(self._account(copy(chain), ceded))
            self.accounts[1].reads = self.gross.reads
        elif apart:
            for stream in ceded:
                self._straight(self.gross, stream)
        self._all = [*self.accounts[1:], *read]
        if resets is not None:
            self.altered = self._account(copy(chain), list(streams))
            self.altered.reads = self.gross.reads
            self._all.insert(0, self.altered)
        for account in self._all:
            self._define(account, resets if account is self._all[0] else None)
        self.linear = self._thiele.finished()

    def _account(self, chain: Chain, streams: list[Stream]) -> Account:
        return Account(chain, streams, [self._thiele.reserves(chain) for _ in self._variants])

    def _straight(self, account: Account, stream: Stream) -> Stream:
        """As `Account.straight`, within the backward system."""
        thiele = self._thiele

        def decide(kink: Formula, gap: Formula) -> Formula:
            fixed, per_premium, *factors = split(gap, "the amount")
            terms = [(thiele.unit, total([fixed, product(LEVEL, per_premium)]))]
            terms += [
                (thiele.read(reserves, stream), product(share, factor))
                for read, factor in zip(account.reads, factors, strict=True)
                for reserves, share in zip(read.variants, self._variants.values(), strict=True)
                if not is_zero(factor)
            ]
            if not stream.is_flow:
                return total(product(variable.current, factor) for variable, factor in terms)
            key = account, kink, stream.state
            if key not in self._regimes:
                self._regimes[key] = thiele.linear.kink(terms)
            return self._regimes[key]

        # The core keeps its regime where a gap is undefined, which could hide the side at fault.
        return stream.paying(decided(stream.amount, decide, strict=stream.is_flow))

    def _define(self, account: Account, resets: Reset | None) -> None:
        streams = [self._straight(account, stream) for stream in account.streams]
        for k, weights in enumerate(self._variants):
            plain: list[Stream] = []
            multiples: list[tuple[Stream, Reserves | None]] = []
            for stream, given in zip(streams, account.streams, strict=True):
                rest = weighted(stream, *weights)
                if given.reads_reserve and stream.dates is not None:
                    multiples.append((rest, None))
                else:
                    plain.append(rest)
                for read in dict.fromkeys(account.reads) if given.reads_reserve else ():
                    units = (ONE if other is read else ZERO for other in account.reads)
                    multiple = weighted(stream, ZERO, ZERO, *units)
                    if not is_zero(multiple.amount):
                        multiples.append((multiple, read.variants[k]))
            self._thiele.define(account.variants[k], plain, multiples, resets)

    def recording(self) -> Linear:
        """The system, as the auxiliary one of a forward system."""
        linear = self.linear
        linear.recorded += [v for account in self._all for v in account.variants[0].v.values()]
        for (account, kink, state), regime in self._regimes.items():
            side = account.sides[kink, state] = linear.sum(ONE)
            linear.flow(side, self._thiele.unit, regime)
            linear.recorded.append(side)
        return linear
