"""Where profit comes from: what the reserving basis allows for, less what is expected.

With * on the reserving basis, and its reserves V and amounts at risk R, profit accrues in state i
at

    (δ - δ*) V_i                                    from interest,
    (μ*_ij - μ_ij) R_ij + μ_ij (b*_ij - b_ij)       from each transition,
    b*_i - b_i                                      from expenses, and the premiums' loading,

and then earns interest to the period's end. A move on a date has its share in place of the rate.
These add up to the profit, so one of them is found as the remainder.
"""

from __future__ import annotations

from thiele._book.controls import START
from thiele._engine.compiler import alike
from thiele._engine.linear import Grid, Jump, Phase, Term, Variable
from thiele._systems.dated_moves import DatedMove
from thiele._systems.schedule import Stream
from thiele.formulas.certainty import may_be_certain
from thiele.formulas.formula import ZERO, Formula
from thiele.formulas.functions import col, is_zero, product, select, total
from thiele.interest import force_of
from thiele.model import Model, Transition
from thiele.moves import Move
from thiele.projection.equations import Projected

INTEREST, EXPENSES, FLOORS = "profit_interest", "profit_expenses", "profit_floor"
NEW_BUSINESS = "profit_new_business"


def source_of(key: Transition) -> str:
    return f"profit_{key[0]}_to_{key[1]}"


def _same_moves(a: Model, b: Model, key: Transition) -> bool:
    def same(x: Move, y: Move) -> bool:
        pairs = zip(vars(x).values(), vars(y).values(), strict=True)
        return all(
            alike(u, v) if isinstance(u, Formula) and isinstance(v, Formula) else u == v
            for u, v in pairs
        )

    ours, theirs = (model.moves.get(key, ()) for model in (a, b))
    return len(ours) == len(theirs) and all(map(same, ours, theirs))


def differing(a: Model, b: Model) -> list[Transition]:
    """The transitions whose rates or moves are not the same, first those that may be certain."""
    keys = [
        key
        for key in dict.fromkeys([*a._links, *b._links])
        if not alike(a.transitions.get(key, ZERO), b.transitions.get(key, ZERO))
        or not _same_moves(a, b, key)
    ]
    return sorted(keys, key=lambda key: not may_be_certain(b.transitions.get(key, ZERO)))


class _Sources:
    def __init__(self, system: Projected) -> None:
        self.system, self.held = system, system.held
        self.ours, self.theirs = system.chain, system.discounting
        self.allowed = [each.filled(stream) for each in self.held for stream in each.streams]
        plan, held = system.plan, system.holding.plan
        assert held is not None
        self.keys = differing(plan.basis.model, held.basis.model)
        self.by_moves = any(m.key in self.keys for m in (*self.ours.dated, *self.theirs.dated))
        self.net = held.contract is not plan.contract
        self.same_payments = held is plan or (
            not self.net
            and not plan.natural
            and not any(stream.reads_reserve or stream.early for stream in plan.streams)
        )
        self.remainder = source_of(self.keys[0]) if self.keys else INTEREST

    def reserve(self, state: str) -> Formula:
        return total(account.after(state) for account in self.held)

    def flow(self, name: str, source: Variable, rate: Formula) -> None:
        system = self.system
        if name != self.remainder and not is_zero(rate):
            system.linear.flow(system.sum(name), source, rate * system.periods.to_end())

    def on_date(self, name: str, move: DatedMove, amount: Formula) -> None:
        system = self.system
        if name != self.remainder and move.origin in system.p:
            worth = move.share * amount * system.periods.to_end(Phase.BEFORE_OBSERVING)
            move.terms(system.linear).append(Term(system.sum(name), system.p[move.origin], worth))

    def interest(self) -> None:
        earned, assumed = force_of(self.ours.rate), force_of(self.theirs.rate)
        if alike(earned, assumed):
            return
        for state, p in self.system.p.items():
            self.flow(
                INTEREST, p, self.system.covered(product(earned - assumed, self.reserve(state)))
            )
        for owed, worth in self.system.owed.items():
            self.flow(INTEREST, owed, (earned - assumed) * worth)

    def transitions(self) -> None:
        """As if the expected claims were of the amounts that the reserves allow for."""
        at_risk = [account.at_risk() for account in self.held]
        for key in self.keys:
            origin, target = key
            if origin in self.system.p:
                change = self.reserve(target) - self.reserve(origin)
                risk = total(each[key] for each in at_risk) if key in at_risk[0] else change
                theirs, ours = (
                    c.exits.get(origin, {}).get(target, ZERO) for c in (self.theirs, self.ours)
                )
                self.flow(
                    source_of(key),
                    self.system.p[origin],
                    self.system.covered((theirs - ours) * risk),
                )

    def moves(self) -> None:
        if not self.by_moves:
            return
        for account in self.held:
            for move, risk in account.at_risk_on_dates().items():
                self.on_date(source_of(move.key), move, risk)
            for move in self.ours.dated:
                v = account.undone(move.number)[1]
                change = v.get(move.target, ZERO) - v.get(move.origin, ZERO)
                self.on_date(source_of(move.key), move, -change)

    def payments(self) -> None:
        """What the reserves allow for on each expected payment or claim, less what it costs."""
        system = self.system

        def charge(stream: Stream, amount: Formula) -> None:
            # Where the reserves allow for it, the expense of a claim goes with its transition.
            apart = stream.target is None or (stream.group == "expenses" and self.net)
            name = EXPENSES if apart else source_of((stream.state, str(stream.target)))
            if name != self.remainder and self.ours.own([stream]):
                system.charge(system.sum(name), stream, amount * system.to_end(stream))

        for stream in system.streams:
            allowed = stream.target is None or self._allows(stream)
            if not (self.same_payments and allowed):
                charge(stream, -(self.ours if stream.early else self.theirs).settled(stream))
        for stream in () if self.same_payments else self.allowed:
            if stream.target is None or self._allows(stream):
                charge(stream, self.theirs.settled(stream))

    def _allows(self, claim: Stream) -> bool:
        """Whether the reserves' own claim is still to be counted. That on a move may have been."""
        if claim.move is not None:
            return not self.by_moves
        return claim.target in self.theirs.exits.get(claim.state, {})

    def new_business(self) -> None:
        system, first = self.system, self.ours.first
        strain = total(account.on_date(first) for account in self.held)
        term = Term(
            system.sum(NEW_BUSINESS),
            system.p[first],
            -strain * system.periods.to_end(Phase.BEFORE_OBSERVING),
        )
        issue = Grid(START, select(-col("elapsed"), 1.0, 0.0))
        system.linear.jumps.append(Jump(issue, Phase.BEFORE_OBSERVING, [term]))


def add(system: Projected) -> str:
    """Adds a sum for each source but one, whose name it returns."""
    if not system.held:
        return INTEREST
    found = _Sources(system)
    for part in (
        found.interest,
        found.transitions,
        found.moves,
        found.payments,
        found.new_business,
    ):
        part()
    return found.remainder
