"""The jobs that value or check a file, as the command line and a cluster both run them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from thiele._book.columns import Needs
from thiele._policies.batches import Chunk, Rejects
from thiele.errors import InputError
from thiele.risk import stress
from thiele.risk.revaluation import Scenario, Scenarios
from thiele.valuation import checks, groups
from thiele.valuation.jobs import LineupJob
from thiele.valuation.portfolio import value_chunks

if TYPE_CHECKING:
    import polars as pl


class Values(NamedTuple):
    """Some policies' results, their totals by scenario, and those by scenario and group."""

    results: pl.DataFrame
    totals: pl.DataFrame
    groups: pl.DataFrame | None = None


@dataclass(frozen=True)
class ValueJob(LineupJob):
    """Its answer is the totals. The pieces have each policy's results, and the sums `by` groups."""

    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    deviation: bool = False
    by: tuple[groups.Grouping, ...] = ()

    def __post_init__(self) -> None:
        if self.scenarios and self.deviation:
            raise InputError("the standard deviation is not available together with scenarios")

    @cached_property
    def lineup(self) -> Scenarios:
        products = self.contract, self.basis, self.scenarios
        return Scenarios(*products, rtol=self.rtol, threads=self.threads, future=self.future)

    @property
    def needs(self) -> Needs:
        return self.lineup.needs.keeping(grouping.column for grouping in self.by)

    def _grouped(self, good: Chunk, results: pl.DataFrame) -> pl.DataFrame:
        """The first key numbers the scenarios, from 0 for the basis."""
        import polars as pl

        times = 1 + len(self.scenarios)
        count = np.tile(good.book.array("count"), times)
        keys = [pl.Series(np.repeat(np.arange(times), good.book.size))]
        keys += [pl.concat([grouping.keys(good)] * times) for grouping in self.by]
        figures = {x.name: x.to_numpy() * count for x in results.select(pl.col(pl.Float64))}
        return groups.sums_by(keys, {"count": count, **figures})

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Values:
        ((good, results),) = (
            stress.scenario_chunks(self.lineup, [chunk], rejects)
            if self.scenarios
            else value_chunks(self.lineup, [chunk], self.deviation, rejects)
        )
        summable = results.drop("deviation", "net_deviation", strict=False)
        grouped = self._grouped(good, summable) if self.by else None
        return Values(results, stress.totals(good, summable), grouped)

    def result(self, partials: Iterable[Values]) -> pl.DataFrame:
        return stress.added(values.totals for values in partials)


@dataclass(frozen=True)
class CheckJob(LineupJob):
    """Its answer is the number of good policies."""

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> int:
        good, _ = self.lineup.attempt(
            chunk, lambda part: checks.check(part.plan, part.book, part.effort.threads), rejects
        )
        return good.book.size

    def result(self, partials: Iterable[int]) -> int:
        return sum(partials)
