"""Exact derivatives of the premium and the reserve, for one policy or a portfolio."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.controls import FUTURE, LEVEL
from thiele._engine.program import Effort
from thiele._policies import batches
from thiele._systems.equivalence import SOLVE
from thiele._systems.features import Analysis
from thiele._systems.plan import Plan
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.model import arrow
from thiele.risk.derivatives import of_reserve
from thiele.valuation import pricing
from thiele.valuation.future import deferral, deferral_slope
from thiele.valuation.lineup import Lineup, Part

if TYPE_CHECKING:
    import polars as pl


def derivatives(plan: Plan, book: Book, effort: Effort) -> tuple[Floats, Floats]:
    """Those of the premium level and of the reserve, as [factor][policy]."""
    solved = np.isnan(book.array("premium")) & bool(plan.pattern)
    level, income = np.nan_to_num(book.array("premium")) * bool(plan.pattern), np.ones(book.size)
    index = np.flatnonzero(solved)
    if index.size:
        part = book if solved.all() else book.take(index)
        pricing.require_premiums(plan, part)
        cost, income[index] = pricing.equivalence(plan, part, effort)
        level[index] = cost / income[index]
    book = book.steered({LEVEL: level})
    reserve = of_reserve(plan.at_fixed_prices(), book, effort)
    now = _brought_back(plan, book, effort, reserve) if FUTURE in book else reserve
    if not index.size or plan.basis.premium_basis is not None:
        return np.zeros_like(reserve), now
    premium = reserve * (solved / income)
    same = plan.at_fixed_prices() is plan and not plan.is_net
    apart = np.flatnonzero(solved & np.logical_not(pricing.is_new(book) & same))
    if apart.size:
        issued = book.take(apart).at_issue()
        premium[:, apart] = of_reserve(plan.gross(), issued, effort) / income[apart]
    return premium, now


def _brought_back(plan: Plan, book: Book, effort: Effort, at_issue: Floats) -> Floats:
    """The reserve now is v·V, where interest also moves the discount v for the wait until issue."""
    rows = np.flatnonzero(book.array("elapsed") < 0)
    waiting, now = book.take(rows).steered({SOLVE: 0.0}), at_issue.copy()
    now[:, rows] *= deferral(plan.basis, waiting, effort)
    reserves = pricing.values_at_level(plan, waiting, effort)[1]
    now[-1, rows] += reserves * deferral_slope(plan.basis, waiting, effort)
    return now


def factor_rows(lineup: Lineup, plan: Plan) -> list[int]:
    """Where a product's factors are among the book's."""
    return [*map(lineup.links.index, plan.basis.model._links), len(lineup.links)]


class Sensitivities(Viewable):
    """`premium` and `reserve` map each factor to its derivative, for one policy or for each.

    A factor is a transition, as in "healthy -> sick", or "interest". For a transition the
    derivative is with respect to a multiplier of its rate, and for interest to a shift of the
    effective rate or of all spot rates. The reserve's keeps the premium that is charged. The
    premium's is 0 where the premium is given, or is set on another basis.
    """

    def __init__(
        self, factors: list[str], ids: pl.Series, count: Floats, premium: Floats, reserve: Floats
    ) -> None:
        self._ids, self._count, self._arrays = ids, count, {"premium": premium, "reserve": reserve}
        self.factors = tuple(factors)
        self.premium: Mapping[str, Any] = dict(zip(factors, premium, strict=True))
        self.reserve: Mapping[str, Any] = dict(zip(factors, reserve, strict=True))

    def total(self) -> pl.DataFrame:
        """One row for each factor, summed over the policies with their `count`."""
        import polars as pl

        sums = {name: (array * self._count).sum(axis=1) for name, array in self._arrays.items()}
        return pl.DataFrame({"factor": self.factors, **sums})

    def to_frame(self) -> pl.DataFrame:
        """One row for each policy and factor."""
        import polars as pl

        policy, factor = np.indices((len(self._ids), len(self.factors))).reshape(2, -1)
        keys = {"id": self._ids.gather(policy), "factor": pl.Series(self.factors).gather(factor)}
        return pl.DataFrame(keys | {name: array.T.ravel() for name, array in self._arrays.items()})

    def _rows(self) -> Sequence[tuple[str, object]]:
        rows = self.total().iter_rows()
        return [(factor, f"premium {a:,.6g}, reserve {b:,.6g}") for factor, a, b in rows]


def sensitivities(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    *,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Sensitivities:
    """The derivatives of the premium and the reserve, for one policy or a portfolio."""
    lineup = Lineup(contract, basis, rtol=rtol, threads=threads, future=future)
    for plan in lineup.plans:
        plan.require(Analysis.SENSITIVITIES)
        if plan.natural:
            raise InputError(
                "natural premiums have no one level to differentiate: use risk.scenarios"
            )

    def work(part: Part) -> tuple[Floats, Floats]:
        return derivatives(part.plan, part.book, part.effort)

    chunk, parts = lineup.attempt(batches.whole(policies, lineup.needs, options), work)
    factors = [*map(arrow, lineup.links), "interest"]
    arrays = np.zeros((2, len(factors), chunk.book.size))
    for part, both in parts:
        for whole, own in zip(arrays, both, strict=True):
            for row, values in zip(factor_rows(lineup, part.plan), own, strict=True):
                whole[row, part.where] = values
    found = Sensitivities(factors, chunk.ids(), chunk.book.array("count"), *arrays)
    if isinstance(policies, Mapping) and not any(map(np.ndim, policies.values())):
        found.premium, found.reserve = (
            dict(zip(factors, a[:, 0].tolist(), strict=True)) for a in arrays
        )
    return found
