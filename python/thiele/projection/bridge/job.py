"""The bridge of one pair of buckets. It needs nothing of the others, and their totals add up."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from thiele._book.cases import Bases, Contracts, cases_of, leaves
from thiele._book.columns import Needs, whose
from thiele._policies.batches import Chunk
from thiele.errors import InputError, check_choice
from thiele.formulas.choices import Choice
from thiele.limits import Floats, Integers
from thiele.model import Basis, Transition, assembled
from thiele.projection.bridge import rolling, steps
from thiele.projection.bridge.buckets import Bucket
from thiele.projection.bridge.changes import revalued
from thiele.projection.bridge.ledger import FIGURES, Ledger, Totals
from thiele.projection.bridge.matching import Seen, match
from thiele.projection.bridge.steps import Cause, Step
from thiele.valuation.lineup import Lineup, Part

if TYPE_CHECKING:
    import polars as pl


def _ordered_like(old: Bases, new: Bases) -> Bases:
    """The new bases, with their states in the order of the old.

    The first must be the same already, since it is the state of the rows that give none.
    """
    orders = [basis.model.states for basis in leaves(old) if isinstance(basis, Basis)]

    def ordered(basis: Basis) -> Basis:
        if not isinstance(basis, Basis) or (own := basis.model.states) in orders:
            return basis
        for states in orders:
            if states[0] == own[0] and set(states) == set(own):
                model = assembled(basis.model.transitions, basis.model._moves, states)
                return Basis(model, basis.interest, premium_basis=basis.premium_basis)
        return basis

    return new._mapped(ordered) if isinstance(new, Choice) else ordered(new)


@dataclass(frozen=True)
class Bridging:
    """All that a movement needs but its policies."""

    contract: Contracts
    old: Bases
    new: Bases
    years: float
    missing: str | None = None
    by: tuple[str, ...] = ()
    rtol: float | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "new", _ordered_like(self.old, self.new))

    @cached_property
    def _opening(self) -> Lineup:
        return Lineup(self.contract, self.old, rtol=self.rtol, threads=self.threads)

    @cached_property
    def _closing(self) -> Lineup:
        """The new policies are valued on both bases."""
        others = {"new": self.new}
        return Lineup(self.contract, self.old, others, rtol=self.rtol, threads=self.threads)

    @cached_property
    def _ranks(self) -> dict[Transition, int]:
        return {link: rank for rank, link in enumerate(self._opening.links)}

    def needs(self) -> tuple[Needs, Needs]:
        """Of the old policies, and of the new."""
        return self._opening.needs.keeping(self.by), self._closing.needs.keeping(self.by)

    def check(self) -> None:
        """Refuses what can be refused before any policy is read."""
        for plan in self._opening.plans:
            rolling.check(plan)
        Lineup(self.contract, self.new)
        for when, (_, old, new) in cases_of([self.contract, self.old, self.new]):
            if isinstance(new, Basis) and old.model.states != new.model.states:
                raise InputError(
                    f"the old and new bases must have the same states, and the same first one"
                    f"{' for ' + whose(when) if when else ''}, not {', '.join(old.model.states)} "
                    f"and {', '.join(new.model.states)}. A transition that one of them ignores "
                    "can have the rate 0."
                )
        if self.missing is not None:
            check_choice("state for missing ids", self.missing, self._opening.needs.states)
        for name in set(self.by) & {"step", "kind", "transition", *FIGURES}:
            raise InputError(f'a movement cannot be grouped by "{name}", which is a result column')

    def __call__(self, buckets: tuple[Bucket, Bucket]) -> Totals:
        old, new = (b.chunk(needs) for b, needs in zip(buckets, self.needs(), strict=True))
        matched, ledger = match(old, new, self.years), Ledger(old.frame, new.frame, self.by)
        for step in (steps.OPENING, steps.CLOSING):
            ledger.post(step, ledger.old[:0])
        before, cause = self._roll(old, matched.seen, ledger)
        opening, kept, lost, levels = before

        paired = np.flatnonzero(matched.partner >= 0)
        partner = matched.partner[paired]
        known, theirs = np.full(new.book.size, np.nan), matched.cause.copy()
        known[paired] = levels[partner]
        # Where a count has fallen, those who are left are explained.
        theirs[paired] = np.where(cause[partner] == Cause.COUNT_FELL, Cause.NONE, cause[partner])
        reserves, closing = self._revalue(new, known, ledger)

        fine = theirs[paired] == Cause.NONE
        i, j = partner[fine], paired[fine]
        # Netted policy by policy, unchanged data give exactly 0.
        moved = ledger.old[i] != ledger.new[j]
        ledger.post(steps.CHANGED_DATA, ledger.new[j], reserves[j] - kept[i] * ~moved)
        ledger.post(steps.CHANGED_DATA, ledger.old[i], -kept[i] * moved)
        issued = (matched.partner < 0) & (theirs == Cause.NONE)
        ledger.post(steps.NEW_BUSINESS, ledger.new[issued], reserves[issued])
        sides = [
            ("old", old, cause, ledger.old, opening, -lost),
            ("new", new, theirs, ledger.new, closing, reserves),
        ]
        reports = []
        for name, chunk, causes, groups, reserve, amount in sides:
            for code in np.unique(causes[causes != Cause.NONE]):
                ledger.post(Cause(code).step, groups[causes == code], amount[causes == code])
            reports.append(_report(name, chunk, causes, reserve, amount))
        return Totals(ledger.lines(), reports)

    def _roll(self, old: Chunk, seen: Seen, ledger: Ledger) -> tuple[Floats, Integers]:
        """Posts the steps to the closing date. Gives each row's figures for the rest, and cause."""

        def work(part: Part) -> list[rolling.Rolled]:
            return [
                rolling.Roll(part.plan, book, part.effort, seen.take(book.positions)).result(
                    self.missing, self._ranks
                )
                for _, _, book in part.book.by_state()
            ]

        figures, cause = np.zeros((4, old.book.size)), seen.cause.copy()
        for _, found in self._opening.attempt(old, work)[1]:
            for each in found:
                for step, amount in each.amounts.items():
                    ledger.post(step, ledger.old[each.rows], amount, *each.moves.get(step, ()))
                figures[:, each.rows] = (
                    each.amounts[steps.OPENING],
                    each.kept,
                    each.lost,
                    each.level,
                )
                cause[each.rows] = each.cause
        return figures, cause

    def _revalue(self, new: Chunk, levels: Floats, ledger: Ledger) -> Floats:
        """Posts the changes of basis. Gives each row's reserve on the old and on the new one."""

        def work(part: Part) -> tuple[Floats, dict[Step, Floats]]:
            book, effort = part.book, (self.rtol, self.threads)
            own = levels if book.positions is None else levels[book.positions]
            return revalued(part.plan, part.others["new"], book, effort, own, self._ranks)

        figures = np.zeros((2, new.book.size))
        for part, (reserves, amounts) in self._closing.attempt(new, work)[1]:
            figures[:, part.where] = reserves, amounts[steps.CLOSING]
            for step, amount in amounts.items():
                ledger.post(step, ledger.new[part.where], amount)
        return figures


def _report(
    file: str, chunk: Chunk, causes: Integers, reserves: Floats, amounts: Floats
) -> pl.DataFrame:
    import polars as pl

    rows = np.flatnonzero(causes)
    return pl.DataFrame(
        {
            "id": chunk.frame["id"][rows],
            "cause": pl.Series([cause.text for cause in Cause])[causes[rows]],
            "file": pl.repeat(file, rows.size, dtype=pl.String, eager=True),
            "row": chunk.frame["_row"][rows],
            "reserve": reserves[rows],
            "amount": amounts[rows] + 0.0,
        }
    )
