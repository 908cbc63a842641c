"""`cross_subsidy` for a file of any size, in two passes: the tariffs' premiums, then the transfers.

It needs a loss that is linear in the premium level. With a floor or cap, each cell's level is found
by iteration over all of its policies.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from thiele._book.columns import Needs
from thiele._book.controls import LEVEL
from thiele._policies.batches import Chunk, Rejects
from thiele._systems.features import Feature
from thiele.errors import InputError
from thiele.limits import Floats, Integers
from thiele.solidarity.observed import Factors, _bands, _Portfolio
from thiele.valuation import pricing
from thiele.valuation.jobs import LineupJob
from thiele.valuation.lineup import Lineup
from thiele.valuation.moments import variances
from thiele.valuation.portfolio import with_level

if TYPE_CHECKING:
    import polars as pl


def streams(lineup: Lineup) -> bool:
    return not any(Feature.KINKS in plan.features or plan.is_net for plan in lineup.plans)


class Sums(NamedTuple):
    """Distinct cells in order, and figures as [figure][cell]. Without factors there is one cell."""

    keys: pl.DataFrame
    figures: Floats


def _together(a: pl.DataFrame, b: pl.DataFrame) -> tuple[pl.DataFrame, Integers]:
    """The distinct cells of both in order, and the place among them of each of theirs."""
    import polars as pl

    if not a.width:
        return a, np.zeros(2, dtype=np.int64)
    # No factor can have the name of a result column.
    groups = pl.concat([a, b]).with_row_index("id").group_by(a.columns).all().sort(a.columns)
    cell = np.empty(a.height + b.height, dtype=np.int64)
    sizes = groups["id"].list.len().to_numpy()
    cell[groups["id"].explode().to_numpy()] = np.repeat(np.arange(groups.height), sizes)
    return groups.drop("id"), cell


def _summed(keys: pl.DataFrame, cell: Integers, figures: Iterable[Floats]) -> Sums:
    return Sums(keys, np.array([np.bincount(cell, x) for x in figures]))


def _added(a: Sequence[Sums], b: Sequence[Sums]) -> Sequence[Sums]:
    if not a or not b:
        return a or b
    return [
        _summed(*_together(x.keys, y.keys), np.hstack([x.figures, y.figures]))
        for x, y in zip(a, b, strict=True)
    ]


@dataclass(frozen=True)
class _AtIssue(LineupJob):
    tariffs: Sequence[Factors] = ()

    def __post_init__(self) -> None:
        for plan in self.lineup.plans:
            with_level(plan, "cross_subsidy")
        assert streams(self.lineup)

    @property
    def needs(self) -> Needs:
        names = (name for tariff in self.tariffs for name in _bands(tariff))
        return self.lineup.needs.keeping(list(dict.fromkeys(names)))

    def _valued(self, chunk: Chunk, rejects: Rejects | None) -> _Portfolio:
        good, found = self.lineup.attempt(
            chunk, lambda p: pricing.equivalence(p.plan.with_premium(), p.book, p.effort), rejects
        )
        cost, income = np.zeros((2, good.book.size))
        for part, both in found:
            cost[part.where], income[part.where] = both
        parts = [p._replace(plan=p.plan.with_premium().on_premium_basis()) for p, _ in found]
        return _Portfolio(self.needs, parts, None, None, good, cost, income)


@dataclass(frozen=True)
class TariffJob(_AtIssue):
    """Its answer has, for each tariff, each cell's count and premium level."""

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Sequence[Sums]:
        own = self._valued(chunk, rejects)
        count = own.chunk.book.array("count")
        figures = count, count * own.cost, count * own.income, own.cost, own.income
        return [_summed(*own.grouped(tariff), figures) for tariff in self.tariffs if len(count)]

    def result(self, partials: Iterable[Sequence[Sums]]) -> list[Sums]:
        totals, levels = reduce(_added, partials), []
        if not totals or not totals[0].figures[0].sum() > 0:
            raise InputError("there are no policies to compare")
        for keys, figures in totals:
            # A cell of policies that count for nothing still needs a premium.
            cost, income = np.where(figures[0] > 0, figures[1:3], figures[3:])
            levels.append(Sums(keys, np.array([figures[0], cost / income])))
        return levels


class Transfers(NamedTuple):
    """Of some policies: their rows, their sums by group, and the sums that give the measures."""

    policies: pl.DataFrame | None
    groups: Sequence[Sums]
    totals: Floats


class Measures(NamedTuple):
    """As in `CrossSubsidy`. `subsidizing` is for each tariff, and the rest for the first."""

    redistributed: float
    probabilistic: float
    subsidizing: list[float]
    groups: list[pl.DataFrame]


@dataclass(frozen=True)
class TransferJob(_AtIssue):
    """`levels` is the answer of `TariffJob`, and `groups` read only columns that a tariff does."""

    levels: Sequence[Sums] = ()
    groups: Sequence[Factors] = ()

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Transfers:
        import polars as pl

        valued = self._valued(chunk, rejects)
        count, own = valued.chunk.book.array("count"), valued.cost / valued.income
        if not len(count):
            return Transfers(None, [], np.zeros(3 + len(self.tariffs)))
        cells, common = [valued.grouped(tariff) for tariff in self.tariffs], []
        for (keys, cell), known in zip(cells, self.levels, strict=True):
            both, places = _together(known.keys, keys)
            if both.height != known.keys.height:
                raise InputError("the policies have changed since they were valued")
            common.append(known.figures[1][places[known.figures.shape[1] :]][cell])
        transfers = [(level - own) * valued.income for level in common]
        paid, spread = transfers[0], np.zeros(len(count))
        for part in valued.parts:
            issued = part.book.at_issue().steered({LEVEL: own[part.where]})
            spread[part.where] = variances(part.plan, issued, part.effort)
        measures = np.ones(len(count)), np.maximum(paid, 0.0), spread, *(x**2 for x in transfers)
        by_group = count, count * paid, count * paid * paid
        keys, cell = cells[0]
        named = {column.name: column.gather(cell) for column in keys}
        figures = {"own_premium": own, "premium": common[0], "transfer": paid}
        return Transfers(
            pl.DataFrame({"id": valued.chunk.ids(), **named, **figures}),
            [_summed(*valued.grouped(group), by_group) for group in self.groups],
            np.array([np.sum(count * x) for x in measures]),
        )

    def result(self, partials: Iterable[Transfers]) -> Measures:
        import polars as pl

        groups: Sequence[Sums] = []
        totals, frames = np.zeros(3 + len(self.tariffs)), []
        for found in partials:
            groups, totals = _added(groups, found.groups), totals + found.totals
        for keys, (count, total, squares) in groups:
            some = np.where(count > 0, count, np.inf)
            means = {"mean_transfer": total / some, "subsidizing": squares / some}
            frames.append(
                pl.DataFrame({**keys.to_dict(), "count": count, "transfer": total, **means})
            )
        probabilistic, *subsidizing = (totals[2:] / totals[0]).tolist()
        return Measures(float(totals[1]), probabilistic, subsidizing, frames)
