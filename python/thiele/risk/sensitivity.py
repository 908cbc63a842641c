"""Exact derivatives of the premium and the reserve, for one policy or a portfolio."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.controls import FUTURE, LEVEL
from thiele._engine.program import Effort
from thiele._jobs import runner
from thiele._policies.batches import Chunk, Rejects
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
from thiele.valuation.jobs import LineupJob
from thiele.valuation.lineup import Lineup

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


@dataclass(frozen=True)
class SensitivityJob(LineupJob):
    """Its answer is the totals. Each policy's derivatives are in the pieces."""

    def __post_init__(self) -> None:
        for plan in self.lineup.plans:
            plan.require(Analysis.SENSITIVITIES)
            if plan.natural:
                raise InputError(
                    "natural premiums have no one level to differentiate: use risk.scenarios"
                )

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Sensitivities:
        lineup = self.lineup
        good, parts = lineup.attempt(
            chunk, lambda part: derivatives(part.plan, part.book, part.effort), rejects
        )
        factors = [*map(arrow, lineup.links), "interest"]
        arrays = np.zeros((2, len(factors), good.book.size))
        for part, both in parts:
            for whole, own in zip(arrays, both, strict=True):
                for row, values in zip(factor_rows(lineup, part.plan), own, strict=True):
                    whole[row, part.where] = values
        return Sensitivities(factors, good.ids(), good.book.array("count"), *arrays)

    def result(self, partials: Iterable[Sensitivities]) -> pl.DataFrame:
        import polars as pl

        totals = pl.concat(found.total() for found in partials)
        return totals.group_by("factor", maintain_order=True).sum()


def _joined(pieces: Sequence[Sensitivities]) -> Sensitivities:
    import polars as pl

    if len(pieces) == 1:
        return pieces[0]
    ids, count = pl.concat([p._ids for p in pieces]), np.concatenate([p._count for p in pieces])
    arrays = (np.hstack([p._arrays[name] for p in pieces]) for name in ("premium", "reserve"))
    return Sensitivities(list(pieces[0].factors), ids, count, *arrays)


def sensitivities(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    *,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Sensitivities:
    """The derivatives of the premium and the reserve, for one policy or a portfolio.

    With a Dask `client`, a Parquet file or dataset is valued on its cluster. `contract`, `basis`,
    `policies`, `future`, `options`, `rtol` and `threads` are as in `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.03)
    >>> contract = th.products.term_life(20, 100_000, premium_frequency=None)
    >>> slopes = th.risk.sensitivities(contract, basis, {"issue_age": 40})
    >>> print(f"{slopes.premium['alive -> dead']:.2f}")  # so 1% more deaths add 10 to the premium
    1000.00
    """
    job = SensitivityJob(contract, basis, rtol=rtol, threads=threads, future=future)
    found = _joined([step.partial for step in runner.steps(job, policies, options, client=client)])
    if isinstance(policies, Mapping) and not any(map(np.ndim, policies.values())):
        found.premium, found.reserve = (
            dict(zip(found.factors, a[:, 0].tolist(), strict=True)) for a in found._arrays.values()
        )
    return found
