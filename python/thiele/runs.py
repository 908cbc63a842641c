"""The jobs that value or check a file, as the command line and a cluster both run them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from thiele._policies.batches import Chunk, Rejects
from thiele.errors import InputError
from thiele.risk import stress
from thiele.risk.revaluation import Scenario, Scenarios
from thiele.valuation import checks
from thiele.valuation.jobs import LineupJob
from thiele.valuation.portfolio import value_chunks

if TYPE_CHECKING:
    import polars as pl


class Values(NamedTuple):
    """Some policies' results, and their totals by scenario."""

    results: pl.DataFrame
    totals: pl.DataFrame


@dataclass(frozen=True)
class ValueJob(LineupJob):
    """Its answer is the totals. Each policy's results are in the pieces."""

    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    deviation: bool = False

    def __post_init__(self) -> None:
        if self.scenarios and self.deviation:
            raise InputError("the standard deviation is not available together with scenarios")

    @cached_property
    def lineup(self) -> Scenarios:
        products = self.contract, self.basis, self.scenarios
        return Scenarios(*products, rtol=self.rtol, threads=self.threads, future=self.future)

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Values:
        ((good, results),) = (
            stress.scenario_chunks(self.lineup, [chunk], rejects)
            if self.scenarios
            else value_chunks(self.lineup, [chunk], self.deviation, rejects)
        )
        summable = results.drop("deviation", "net_deviation", strict=False)
        return Values(results, stress.totals(good, summable))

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
