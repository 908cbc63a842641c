"""Exact derivatives of the premium and the reserve, for one policy or a portfolio."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import LEVEL
from thiele._engine.program import Effort
from thiele._policies import batches
from thiele._systems.features import Analysis
from thiele._systems.plan import Plan, plan_of
from thiele.contract import Contract
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.model import Basis, arrow
from thiele.risk.derivatives import of_reserve
from thiele.valuation import pricing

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
    reserve = of_reserve(plan, book, effort)
    if not index.size or plan.basis.premium_basis is not None:
        return np.zeros_like(reserve), reserve
    premium = reserve * (solved / income)
    later = np.flatnonzero(solved & np.logical_not(pricing.is_new(book)))
    if later.size:
        premium[:, later] = of_reserve(plan, book.take(later).at_issue(), effort) / income[later]
    return premium, reserve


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
    contract: Contract,
    basis: Basis,
    policies: Any,
    *,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Sensitivities:
    """The derivatives of the premium and the reserve, for one policy or a portfolio."""
    plan = plan_of(contract, basis)
    plan.require(Analysis.SENSITIVITIES)
    if plan.natural:
        raise InputError("natural premiums have no one level to differentiate: use risk.scenarios")
    effort = plan.effort(rtol, threads)
    chunk = batches.whole(policies, plan.needs, options)
    chunk, arrays = chunk.attempt(lambda book: derivatives(plan, book, effort))
    factors = [*map(arrow, basis.model.transitions), "interest"]
    found = Sensitivities(factors, chunk.ids(), chunk.book.array("count"), *arrays)
    if isinstance(policies, Mapping) and not any(map(np.ndim, policies.values())):
        found.premium, found.reserve = (
            dict(zip(factors, a[:, 0].tolist(), strict=True)) for a in arrays
        )
    return found
