"""Everything that the report says of the portfolio, summed in one pass over its chunks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from thiele._policies.batches import Chunk
from thiele._systems.equivalence import result_names
from thiele._systems.features import Method
from thiele._systems.plan import Plan
from thiele.errors import InputError, ThieleError
from thiele.limits import Floats
from thiele.model import Basis
from thiele.report.typical import Typical
from thiele.risk.sensitivity import derivatives
from thiele.valuation import breakdown, portfolio

RATE_STEP = 0.1
INTEREST_STEP = 0.001


def _reason(error: ThieleError) -> str:
    """The message, or its first row with the file named apart from its folder."""
    if isinstance(error, InputError) and error.faults:
        first = error.faults[0]
        return str(replace(first, source=first.source and Path(first.source).name))
    return str(error)


class Survey:
    """Figures are in the order of `result_names`, and weighted by `count`.

    A policy that cannot be valued, on the basis or in a scenario, is an error. If only the cash
    flows or the sensitivities cannot be had, `refusals` keeps the reason.
    """

    def __init__(
        self, plan: Plan, scenarios: Mapping[str, Basis], rtol: float | None, threads: int | None
    ) -> None:
        self.plan, self.effort, self._bases = plan, plan.effort(rtol, threads), scenarios
        self.names, model = result_names(plan), plan.basis.model
        self.rows, self.counts = 0, np.zeros(len(model.states))
        self.given_premiums = 0.0
        self.by_state = np.zeros((len(model.states), len(self.names)))
        self.scenarios = {name: np.zeros(len(self.names)) for name in scenarios}
        self.exact = plan.allows(Method.EXACT_DERIVATIVES)
        """Whether the changes come from derivatives, or else from valuing again."""
        self.changes = np.zeros((len(model.transitions) + 1, 2))
        """Of the premium level and the reserve, for a step in each rate and then in interest."""
        self.cashflows: pl.DataFrame | None = None
        self.refusals: dict[str, str] = {}
        self.typical = Typical()

    @property
    def totals(self) -> dict[str, float]:
        return dict(zip(self.names, self.by_state.sum(axis=0).tolist(), strict=True))

    def add(self, unchecked: Chunk) -> None:
        ((chunk, frame),) = portfolio.value_chunks(self.plan, [unchecked], self.effort)
        if not chunk.book.size:
            return
        results, count = frame.select(self.names).to_numpy().T, chunk.book.array("count")
        state = np.broadcast_to(chunk.book.labels["state"].codes, len(count)).astype(np.intp)
        self.rows += len(count)
        self.counts += np.bincount(state, count, len(self.counts))
        self.given_premiums += float(count[~np.isnan(chunk.book.array("premium"))].sum())
        self.by_state += np.transpose(
            [np.bincount(state, count * figure, len(self.counts)) for figure in results]
        )
        self.typical.add(chunk, frame["pv_benefits"].to_numpy())
        for name, basis in self._bases.items():
            self.scenarios[name] += self._on(basis, chunk, results) @ count
        for name, add in (("cashflows", self._add_cashflows), ("changes", self._add_changes)):
            try:
                if name not in self.refusals:
                    add(chunk, results)
            except ThieleError as error:
                self.refusals[name] = _reason(error)

    def _on(self, basis: Basis, chunk: Chunk, results: Floats) -> Floats:
        return chunk.attempt(
            lambda book: breakdown.on_other_basis(
                self.plan,
                basis,
                book,
                self.effort,
                # After a bad row, the rest are tried again to find any others.
                results if book is chunk.book else results[:, book.positions],
                keep_given=True,
            )
        )[1]

    def _add_cashflows(self, chunk: Chunk, _: Floats) -> None:
        flows = portfolio.cashflow_chunks(self.plan, [chunk], self.effort, 1, [])
        both = flows if self.cashflows is None else pl.concat([self.cashflows, flows])
        self.cashflows = both.group_by("start", "end", "payment", "kind", maintain_order=True).sum()

    @cached_property
    def _stepped(self) -> list[Basis]:
        basis = self.plan.basis
        rates = [basis.stressed({key: 1 + RATE_STEP}) for key in basis.model.transitions]
        return [*rates, basis.stressed(interest_shift=INTEREST_STEP)]

    def _add_changes(self, chunk: Chunk, results: Floats) -> None:
        count = chunk.book.array("count")
        if self.exact:
            steps = np.append(np.full(len(self.changes) - 1, RATE_STEP), INTEREST_STEP)
            slopes = chunk.attempt(lambda book: derivatives(self.plan, book, self.effort))[1]
            self.changes += np.transpose([steps * (slope @ count) for slope in slopes])
            return
        for row, basis in zip(self.changes, self._stepped, strict=True):
            row += (self._on(basis, chunk, results) - results)[:2] @ count
