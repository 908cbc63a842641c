"""Profit tests by group, and prices beside the columns that they are for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thiele._book.columns import Needs
from thiele._policies.batches import Chunk, Rejects
from thiele.errors import InputError
from thiele.projection.prices import PriceJob
from thiele.projection.profits import (
    ProfitJob,
    Profits,
    ProfitTest,
    Tested,
    _summed,
    checked_discount,
    premiums_worth,
)
from thiele.valuation import pricing
from thiele.valuation.lineup import Part

if TYPE_CHECKING:
    import polars as pl

_MEASURES = ("npv", "pv_premiums", "margin", "irr", "payback")
_ACCOUNTS = ("time", "premiums", "benefits", "expenses", "interest", "reserve", "outstanding")
_RESULTS = (*_MEASURES, *_ACCOUNTS, "ceded", "signature", "present_value", "cumulative")


class Groups(NamedTuple):
    """A row of `keys` for each of `profits`. A group may come more than once."""

    keys: pl.DataFrame
    profits: list[Profits]


def _merged(a: Groups, b: Groups) -> Groups:
    import polars as pl

    profits, by = a.profits + b.profits, a.keys.columns
    if not by:
        return Groups(a.keys, [_summed(profits)])
    groups = pl.concat([a.keys, b.keys]).with_row_index("time").group_by(by).all().sort(by)
    sums = [_summed(profits[k] for k in rows) for rows in groups["time"].to_list()]
    return Groups(groups.drop("time"), sums)


class GroupedTests(NamedTuple):
    """The test of all the policies, and of each group in order if there are `keys`."""

    whole: ProfitTest
    keys: pl.DataFrame
    tests: list[ProfitTest]

    def measures(self) -> pl.DataFrame:
        import polars as pl

        return self.keys.with_columns(
            pl.Series(name, [getattr(test, name) for test in self.tests], pl.Float64)
            for name in _MEASURES
        )

    def frames(self) -> Iterator[pl.DataFrame]:
        """`to_frame` of each group after its keys, or of the whole if there are none."""
        import polars as pl

        whole = self.whole.to_frame()
        if not self.keys.width:
            yield whole
            return
        frames = [self.keys.clear().hstack(whole.clear())]
        for k, test in enumerate(self.tests):
            own = test.to_frame()
            # Only a group with reinsurance has that column.
            own = own.select(n if n in own.columns else pl.lit(0.0).alias(n) for n in whole.columns)
            frames.append(self.keys[[k] * own.height].hstack(own))
            if len(frames) == 1_000:
                yield pl.concat(frames, rechunk=True)
                frames = []
        if frames:
            yield pl.concat(frames, rechunk=True)


@dataclass(frozen=True)
class GroupedProfitJob:
    test: Tested
    by: tuple[str, ...] = ()
    threads: int | None = None

    @property
    def needs(self) -> Needs:
        for name in set(self.by) & set(_RESULTS):
            raise InputError(f'profits cannot be grouped by "{name}", which is a result column')
        return self.test.needs.keeping(self.by)

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Groups:
        import polars as pl

        test = replace(self.test, threads=self.test.threads or self.threads)
        keys, discount = chunk.frame.select(self.by), checked_discount(test.discount)

        def work(part: Part) -> Groups:
            book, accounts = pricing.priced(part.plan, part.book, part.effort), test.accounts(part)
            worth = premiums_worth(part.plan, book, part.effort, discount)
            count = book.array("count")
            if not self.by:
                return Groups(keys, [Profits(accounts.total(book), float(worth @ count))])
            own = keys if book.positions is None else keys[book.positions]
            groups = own.with_row_index("time").group_by(self.by, maintain_order=True).all()
            rows = (index.to_numpy().astype(np.int64) for index in groups["time"])
            sums = [Profits(accounts.total(book.take(k)), float(worth[k] @ count[k])) for k in rows]
            return Groups(groups.drop("time"), sums)

        found = [groups for _, groups in test.lineup.attempt(chunk, work, rejects)[1]]
        return Groups(
            pl.concat([keys.clear(), *(groups.keys for groups in found)]),
            [profits for groups in found for profits in groups.profits],
        )

    def result(self, partials: Iterable[Groups]) -> GroupedTests:
        total = None
        for found in partials:
            total = _merged(total or Groups(found.keys.clear(), []), found)
        assert total is not None
        fields: dict[str, Any] = vars(replace(self.test))
        job = ProfitJob(**fields)
        tests = [job.result([profits]) for profits in total.profits] if self.by else []
        return GroupedTests(job.result(total.profits), total.keys, tests)


@dataclass(frozen=True)
class RateTableJob:
    """Its answer is the first `kept` rows. All of them are in the pieces."""

    prices: PriceJob
    columns: tuple[str, ...] = ()
    kept: int = 0
    threads: int | None = None

    @property
    def needs(self) -> Needs:
        for name in set(self.columns) & {"id", "premium"}:
            raise InputError(f'"{name}" is already a column of the rate table')
        return self.prices.needs.keeping(self.columns)

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> pl.DataFrame:
        assert rejects is None, "the columns would no longer line up with the prices"
        found = replace(self.prices, threads=self.prices.threads or self.threads).piece(chunk)
        return found.select("id", *chunk.frame.select(self.columns), "premium")

    def result(self, partials: Iterable[pl.DataFrame]) -> pl.DataFrame:
        pieces = iter(partials)
        first = next(pieces).head(self.kept)
        for found in pieces:
            if first.height < self.kept:
                first = first.vstack(found.head(self.kept - first.height))
        return first
