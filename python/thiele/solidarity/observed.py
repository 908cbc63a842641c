"""Observed heterogeneity: what one tariff moves between the policies of a real portfolio."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from thiele import limits
from thiele._book.cases import Bases, Contracts
from thiele._book.columns import Needs
from thiele._book.controls import FIXED, LEVEL
from thiele._policies import batches
from thiele._policies.batches import Chunk
from thiele._policies.pandas_frames import like_input
from thiele._systems.equivalence import SOLVE, UNSOLVABLE, cost_and_income
from thiele._systems.features import Feature
from thiele._systems.solving import solve
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.limits import Floats, Integers
from thiele.solidarity.variance import VarianceParts, Weights, gap_parts
from thiele.valuation import pricing
from thiele.valuation.levels import balanced
from thiele.valuation.lineup import Lineup, Part
from thiele.valuation.moments import variances
from thiele.valuation.portfolio import column_names, with_level

if TYPE_CHECKING:
    import polars as pl

Factors: TypeAlias = str | Iterable[str] | Mapping[str, Sequence[float] | None]
"""Column names, or a mapping from names to None or to the lower edges of bands."""

_RESULTS = ("id", "count", "own_premium", "premium", "transfer", "mean_transfer", "subsidizing")


class _Portfolio(NamedTuple):
    """Policies valued at issue: each one's cost, and its income from a premium level of 1."""

    needs: Needs
    parts: list[Part]
    source: Any
    options: FileOptions | None
    chunk: Chunk
    cost: Floats
    income: Floats

    @property
    def has_kinks(self) -> bool:
        return any(Feature.KINKS in part.plan.features for part in self.parts)

    def near(self, levels: Floats, wanted: Any = True) -> Floats:
        """The cost and the income. A floor or cap changes them, for the `wanted` policies."""
        found = np.array([self.cost, self.income])
        for part in self.parts:
            if Feature.KINKS in part.plan.features:
                rows = np.arange(len(levels))[part.where]
                own = np.flatnonzero(np.broadcast_to(wanted, len(levels))[rows])
                book = part.book.take(own).at_issue().steered({LEVEL: levels[rows[own]]})
                if own.size:
                    found[:, rows[own]] = solve(part.plan, cost_and_income, book, part.effort)[:2]
        return found

    def common(self, cell: Integers, weight: Floats) -> Floats:
        """The level at which each cell balances."""
        cost, income = (np.bincount(cell, weight * x) for x in (self.cost, self.income))
        if not self.has_kinks:
            return np.asarray(cost / income)

        def in_cells(cells: Integers, trials: Floats) -> Floats:
            levels = np.full(len(least), np.nan)
            levels[cells] = trials
            each = self.near(levels[cell], ~np.isnan(levels[cell]))
            cost, income = (np.bincount(cell, weight * x)[cells] for x in each)
            return np.array([cost, income, income - least[cells]])

        least, rtol = 1e-9 * income, max(part.effort.rtol for part in self.parts)
        cost, income, solvable = balanced(in_cells, len(least), rtol)
        self.chunk.book.refuse(solvable[cell] < 0, f"for this cell of the tariff {UNSOLVABLE}")
        return np.asarray(cost / income)

    def transfers(self, levels: Floats, count: Floats) -> Floats:
        """Net of reinsurance the mean loss is not 0, and the transfers are measured from it."""
        cost, income = self.near(levels) if self.has_kinks else (self.cost, self.income)
        gains = levels * income - cost if self.has_kinks else (levels - cost / income) * income
        net = [part for part in self.parts if part.plan.is_net]
        for part in net:
            book = part.book.at_issue().steered({LEVEL: levels[part.where], SOLVE: 0.0})
            gains[part.where] = -pricing.values_at_level(part.plan, book, part.effort)[1]
        return np.asarray(gains - np.average(gains, weights=count) if net else gains)

    def grouped(self, factors: Factors) -> tuple[pl.DataFrame, Integers]:
        """The distinct cells in order, and each policy's cell."""
        import polars as pl

        bands, frame = _bands(factors), self.chunk.frame
        if not set(bands) <= set(frame.columns):
            frame = batches.whole(self.source, self.needs.keeping(bands), self.options).frame
            if frame.height != len(self.cost):
                raise InputError("the policies have changed since they were valued")
        cell, count = np.zeros(frame.height, dtype=np.int64), 1
        keys: list[pl.Series] = []
        for name, edges in bands.items():
            values, codes = self._coded(frame[name], edges)
            found, cell = _compact(cell * len(values) + codes, count * len(values))
            keys = [key.gather(found // len(values)) for key in keys]
            keys.append(values.gather(found % len(values)))
            count = len(found)
        return pl.DataFrame(keys), cell

    def _coded(self, column: pl.Series, edges: Floats | None) -> tuple[pl.Series, Integers]:
        """The column's values or bands in order, and each policy's position among them."""
        import polars as pl

        if edges is None:
            ranks = column.rank("dense").fill_null(0).to_numpy().astype(np.int64)
            example = np.zeros(ranks.max() + 1, dtype=np.int64)
            example[ranks] = np.arange(len(ranks))
            return column.gather(example), ranks
        values = column.cast(pl.Float64, strict=False).to_numpy()
        outside = f"the value is not a number in the bands, which begin at {edges[0]:g}"
        self.chunk.book.refuse(~(values >= edges[0]), outside, column.name)
        return pl.Series(column.name, edges), np.searchsorted(edges[1:], values, "right")


def _compact(codes: Integers, limit: int) -> tuple[Integers, Integers]:
    """The distinct codes, which are below `limit`, and each code's position among them."""
    if limit > 4 * len(codes):
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes, minlength=limit) > 0
    return np.flatnonzero(present), codes if present.all() else (np.cumsum(present) - 1)[codes]


def _bands(factors: Factors) -> dict[str, Floats | None]:
    given = factors if isinstance(factors, Mapping) else {}
    names = column_names(factors if isinstance(factors, str) else list(factors), "rating factors")
    for name in set(names) & set(_RESULTS):
        raise InputError(f'"{name}" is a result column, so it cannot be a rating factor')
    return {
        name: None
        if given.get(name) is None
        else limits.increasing(given[name], f"the bands of {name}")
        for name in names
    }


def cross_subsidy(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    tariff: Factors = (),
    *,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> CrossSubsidy:
    """What policies pay each other at issue when the premium may depend only on `tariff`.

    Policies in a cell share the premium level, so a pattern proportional to the cover makes the
    level a rate. A contract without premiums is bought with a single premium.

    `tariff` is a list of columns, or maps columns to None or to the lower edges of bands. By
    default all policies are in one cell. `contract`, `basis`, `policies`, `future`, `options`,
    `rtol` and `threads` are as in `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(th.col("q"))}), 0)
    >>> policies = {"issue_age": 40, "sex": ["F", "M"], "q": [0.01, 0.03]}
    >>> unisex = th.solidarity.cross_subsidy(th.products.term_life(1, 1000), basis, policies)
    >>> unisex.policies["transfer"].round(2).to_list()  # each pays 20
    [10.0, -10.0]
    """
    lineup = Lineup(contract, basis, rtol=rtol, threads=threads, future=future)
    for plan in lineup.plans:
        with_level(plan, "cross_subsidy")
    chunk, found = lineup.attempt(
        batches.whole(policies, lineup.needs.keeping(_bands(tariff)), options),
        lambda part: pricing.equivalence(part.plan.with_premium(), part.book, part.effort),
    )
    if not chunk.book.array("count").sum() > 0:
        raise InputError("there are no policies to compare")
    cost, income = np.zeros((2, chunk.book.size))
    for part, both in found:
        cost[part.where], income[part.where] = both
    parts = [part._replace(plan=part.plan.with_premium().on_premium_basis()) for part, _ in found]
    portfolio = _Portfolio(lineup.needs, parts, policies, options, chunk, cost, income)
    return CrossSubsidy(portfolio, tariff)


class CrossSubsidy(Viewable):
    """Transfers are present values at issue, positive for a policy that pays more than it costs.

    The measures are means over the policies, weighted by `count`.
    """

    def __init__(self, portfolio: _Portfolio, tariff: Factors) -> None:
        self._portfolio = portfolio
        self._count = np.ascontiguousarray(portfolio.chunk.book.array("count"))
        self._keys, self._cell = portfolio.grouped(tariff)
        self._counts = np.bincount(self._cell, self._count)
        # A cell of policies that count for nothing still needs a premium.
        weight = self._count
        if not self._counts.all():
            weight = np.where(self._counts[self._cell] > 0, weight, 1.0)
        self._levels = portfolio.common(self._cell, weight)
        self._own, self._common = portfolio.cost / portfolio.income, self._levels[self._cell]
        self._transfers = portfolio.transfers(self._common, self._count)
        self.subsidizing = self._mean(self._transfers**2)
        self.redistributed = self._total(np.maximum(self._transfers, 0.0))
        """The total that goes from those who pay too much to those who pay too little."""

    def _total(self, values: Floats) -> float:
        return float(np.sum(self._count * values))

    def _mean(self, values: Floats) -> float:
        return self._total(values) / float(self._counts.sum())

    def _summary(self, keys: pl.DataFrame, cell: Integers, **more: Floats) -> Any:
        import polars as pl

        weighted = self._count * self._transfers
        count, total, squares = (
            np.bincount(cell, x) for x in (self._count, weighted, weighted * self._transfers)
        )
        some = np.where(count > 0, count, np.inf)
        figures = {"transfer": total, "mean_transfer": total / some, "subsidizing": squares / some}
        frame = pl.DataFrame({**keys.to_dict(), "count": count, **more, **figures})
        return like_input(self._portfolio.source, frame)

    @cached_property
    def cells(self) -> Any:
        """Each cell of the tariff, with its common premium. A band is named by its lower edge."""
        return self._summary(self._keys, self._cell, premium=self._levels)

    @cached_property
    def policies(self) -> Any:
        """Each policy's cell, own premium, common premium and transfer."""
        return like_input(self._portfolio.source, self._policies(), same_rows=True)

    def _policies(self) -> pl.DataFrame:
        import polars as pl

        keys = {column.name: column.gather(self._cell) for column in self._keys}
        figures = {"own_premium": self._own, "premium": self._common, "transfer": self._transfers}
        return pl.DataFrame({"id": self._portfolio.chunk.ids(), **keys, **figures})

    def by(self, groups: Factors) -> Any:
        """The total and mean transfer of each group, by any columns or bands of them.

        `groups` is given as the `tariff` of `cross_subsidy` is.
        """
        return self._summary(*self._portfolio.grouped(groups))

    def with_tariff(self, tariff: Factors) -> CrossSubsidy:
        """The same policies under another `tariff`, without valuing them again."""
        return CrossSubsidy(self._portfolio, tariff)

    def _mean_variance(self, level: Floats) -> float:
        found = np.zeros(len(level))
        for part in self._portfolio.parts:
            issued = part.book.at_issue().steered({LEVEL: level[part.where]})
            found[part.where] = variances(part.plan, issued, part.effort)
        return self._mean(found)

    @cached_property
    def probabilistic(self) -> float:
        """The mean variance of the loss, if each policy paid its own premium."""
        return self._mean_variance(self._own)

    @cached_property
    def variance(self) -> float:
        """The variance of the loss on a policy picked at random, under the tariff."""
        return self._mean_variance(self._common) + self.subsidizing

    @cached_property
    def variance_parts(self) -> VarianceParts:
        """The four parts of `variance`."""
        gap, covariance = parts = np.zeros((2, len(self._own)))
        for part in self._portfolio.parts:
            levels = self._own[part.where], self._common[part.where]
            losses: list[Weights] = [{FIXED: 1.0, LEVEL: level} for level in levels]
            parts[:, part.where] = gap_parts(part.plan, part.book.at_issue(), part.effort, *losses)
        return VarianceParts(
            self.probabilistic, self.subsidizing, self._mean(gap), self._mean(covariance)
        )

    def _rows(self) -> Sequence[tuple[str, object]]:
        return [
            ("tariff", ", ".join(self._keys.columns) or "one premium for all"),
            ("cells", len(self._levels)),
            ("subsidizing", self.subsidizing),
            ("redistributed", self.redistributed),
        ]
