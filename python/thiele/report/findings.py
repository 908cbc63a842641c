"""The passes over the policies. Each is the job of the function or command that gives its figures.

They cannot share chunks: a reserving basis or a stress may read other columns, or choose by others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from thiele._book.columns import ColumnUse
from thiele._jobs import runner
from thiele._jobs.job import Answer, Partial, PortfolioJob
from thiele._policies.batches import column_use
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.projection.holding import Rules
from thiele.report.survey import Survey
from thiele.risk.charges import Capital
from thiele.risk.margins import CostOfCapital
from thiele.risk.reserving import Reserving
from thiele.solidarity.observed import cross_subsidy
from thiele.solidarity.streamed import TariffJob, TransferJob, streams
from thiele.valuation.groups import Grouping
from thiele.valuation.jobs import LineupJob

_READING = 0.9
"""The share of the progress that the passes stand for."""


@dataclass
class Reader:
    """Runs jobs on the policies, and keeps the columns that none of them has used."""

    policies: Path
    options: FileOptions
    client: Any
    progress: Callable[[float], None] | None
    passes: int = 1
    use: ColumnUse = field(default_factory=ColumnUse)
    _done: int = 0

    def note(self, use: ColumnUse) -> None:
        unused = tuple(name for name in self.use.unused if name in use.unused)
        self.use = self.use._replace(unused=unused) if self._done else use

    def run(self, job: PortfolioJob[Partial, Answer]) -> Answer:
        def watch(step: runner.Step[Partial]) -> None:
            self.note(step.use)
            if self.progress:
                self.progress(_READING * min((self._done + step.progress) / self.passes, 1.0))

        try:
            return runner.run(job, self.policies, self.options, client=self.client, watch=watch)
        finally:
            self._done += 1


class RunOff(NamedTuple):
    """The yearly frame of `run_off`, or the reason that there is none."""

    frame: pl.DataFrame | str
    reserving: Reserving
    rules: Rules

    @property
    def on_own_basis(self) -> bool:
        return self.reserving.basis is None and self.rules == Rules()


class Stressed(NamedTuple):
    gross: Capital
    net: Capital | None
    correlation: dict[tuple[str, str], float]
    margin: CostOfCapital | None


class Subsidies(NamedTuple):
    """As in `CrossSubsidy`, with the frame of `by` for each grouping."""

    tariff: Sequence[Grouping]
    cells: int
    redistributed: float
    subsidizing: float
    groups: dict[Grouping, pl.DataFrame]


class Findings(NamedTuple):
    survey: Survey
    run_off: RunOff
    stressed: Stressed | None
    subsidies: Subsidies | None


def _bands(groupings: Sequence[Grouping]) -> dict[str, Sequence[float] | None]:
    return {grouping.column: grouping.edges for grouping in groupings}


def check_tariff(job: LineupJob, reader: Reader) -> None:
    if reader.client is not None and not streams(job.lineup):
        raise InputError(
            "with a floor or cap on a payment, a tariff is found by iteration over all the "
            "policies, which a cluster does not hold. Leave out the tariff or the cluster."
        )


def subsidies_of(
    job: LineupJob, reader: Reader, tariff: Sequence[Grouping], by: Sequence[Grouping]
) -> Subsidies:
    contract = job.contract
    settings: dict[str, Any] = {"rtol": job.rtol, "threads": job.threads, "future": job.future}
    factors, groups = _bands(tariff), [_bands([grouping]) for grouping in by]
    if not streams(job.lineup):
        given = contract, job.basis, reader.policies, factors
        whole = cross_subsidy(*given, options=reader.options, **settings)
        read = job.lineup.needs.keeping(factors)
        reader.note(column_use(reader.policies, read, reader.options))
        frames = dict(zip(by, map(whole.by, groups), strict=True))
        return Subsidies(tariff, len(whole.cells), whole.redistributed, whole.subsidizing, frames)
    # The jobs read only the columns of their tariffs, so each group is given as one too.
    product = contract, job.basis, [factors, *groups]
    levels = reader.run(TariffJob(*product, **settings))
    found = reader.run(TransferJob(*product, levels, groups, **settings))
    frames, cells = dict(zip(by, found.groups, strict=True)), levels[0].figures.shape[1]
    return Subsidies(tariff, cells, found.redistributed, found.subsidizing[0], frames)
