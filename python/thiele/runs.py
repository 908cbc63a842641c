"""A valuation of a file, piece by piece, as the command line and a cluster both run it."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from thiele._book.cases import Bases, Contracts
from thiele._book.columns import ColumnUse, Needs
from thiele._policies import batches
from thiele.errors import Fault, InputError
from thiele.io.options import FileOptions
from thiele.risk import stress
from thiele.valuation.lineup import Lineup
from thiele.valuation.portfolio import value_chunks

if TYPE_CHECKING:
    import polars as pl


class Piece(NamedTuple):
    """Some policies' results, their totals by scenario, and the rows that were set aside."""

    results: pl.DataFrame
    totals: pl.DataFrame
    policies: int
    rejects: list[Fault]
    progress: float
    use: ColumnUse


@dataclass(frozen=True)
class Run:
    """Everything that a worker needs. With `keep_going`, bad rows are not an error."""

    contract: Contracts
    basis: Bases
    policies: Path
    scenarios: Mapping[str, Bases] = field(default_factory=dict)
    deviation: bool = False
    keep_going: bool = False
    options: FileOptions | None = None
    rtol: float | None = None
    threads: int | None = None
    future: bool = False

    def _lineup(self) -> Lineup:
        products = self.contract, self.basis, self.scenarios
        return Lineup(*products, rtol=self.rtol, threads=self.threads, future=self.future)

    @property
    def tolerance(self) -> float:
        return self._lineup().effort.rtol

    @property
    def needs(self) -> Needs:
        return self._lineup().needs

    def pieces(self, part: Path | None = None) -> Generator[Piece, None, None]:
        """The whole file in order, or one part of a Parquet dataset."""
        lineup = self._lineup()
        if self.scenarios and self.deviation:
            raise InputError("the standard deviation is not available together with scenarios")
        faults: list[Fault] = []
        rejects = faults.extend if self.keep_going else None
        chunks = batches.chunks(self.policies, lineup.needs, self.options, part)
        valued = (
            stress.scenario_chunks(lineup, chunks, rejects)
            if self.scenarios
            else value_chunks(lineup, chunks, self.deviation, rejects)
        )
        for chunk, results in valued:
            totals = stress.totals(chunk, results.drop("deviation", "net_deviation", strict=False))
            yield Piece(results, totals, chunk.book.size, faults.copy(), chunk.progress, chunk.use)
            faults.clear()
