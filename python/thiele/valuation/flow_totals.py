"""Cash flows summed over a stream of policies, in total or by groups."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.columns import Needs
from thiele._book.controls import FUTURE
from thiele._policies.batches import Chunk, Rejects
from thiele.errors import InputError
from thiele.limits import Floats
from thiele.valuation import cashflows, flow_rows, pricing
from thiele.valuation.future import deferral
from thiele.valuation.jobs import LineupJob
from thiele.valuation.lineup import Lineup, Part
from thiele.valuation.spool import Spool

if TYPE_CHECKING:
    import polars as pl


def summed_flows(part: Part, book: Book, frequency: int) -> Floats:
    """`cashflows.by_period` for some of a part's priced policies, as at the valuation date."""
    plan, effort = part.plan, part.effort
    if FUTURE not in book:
        return cashflows.by_period(plan, book, effort, frequency)
    waiting = book.array("elapsed") < 0
    now, later = book.take(np.flatnonzero(~waiting)), book.take(np.flatnonzero(waiting))
    flows = cashflows.by_period(plan, later, effort, frequency)
    # A sweep has one weight for amounts and present values, and the wait discounts only the latter.
    weighted = later.having(count=later["count"] * deferral(plan.basis, later, effort))
    flows[:, 1] = cashflows.by_period(plan, weighted, effort, frequency)[:, 1]
    return cashflows.added(cashflows.by_period(plan, now, effort, frequency), flows)


class FlowTotals:
    """The sums so far for each distinct combination of the columns `by`.

    Groups are numbered as they come, since a NaN in a key would not survive pickling as itself.
    """

    def __init__(self, payments: Mapping[str, str], frequency: int, by: Sequence[str]) -> None:
        import polars as pl

        self._payments, self._by = dict(payments), list(by)
        self._frequency = limits.whole(frequency, "frequency", 1, limits.FREQUENCY)
        for name in set(by) & set(flow_rows.blank(self._payments, pl.DataFrame()).columns):
            raise InputError(f'cash flows cannot be grouped by "{name}", which is a result column')
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._sums = Spool()
        self._keys: list[pl.DataFrame] = []

    def _numbered(self, keys: pl.DataFrame) -> list[int]:
        numbers, new = [], []
        for k, values in enumerate(keys.rows() if self._by else [()]):
            # A NaN equals no other.
            key = tuple(() if value != value else value for value in values)
            if key not in self._numbers:
                new.append(k)
            numbers.append(self._numbers.setdefault(key, len(self._numbers)))
        if self._by:
            self._keys.append(keys[new] if new else keys.clear())
        return numbers

    def count(self, frame: pl.DataFrame, parts: Iterable[Part]) -> None:
        """Adds parts whose books are priced. `frame` has the rows of the chunk as it was read."""
        frame = frame.select(self._by)
        if self._by:
            self._numbered(frame.clear())
        for part in parts:
            keys, books = frame, iter([part.book])
            if self._by:
                own = frame if part.book.positions is None else frame[part.book.positions]
                # No group can have the name of a result column.
                groups = own.with_row_index("start").group_by(self._by, maintain_order=True).all()
                keys = groups.drop("start")
                rows = (index.to_numpy().astype(np.int64) for index in groups["start"])
                books = map(part.book.take, rows)
            for number, book in zip(self._numbered(keys), books, strict=True):
                flows = summed_flows(part, book, self._frequency)
                self._sums.add(number, flow_rows.widened(self._payments, part.plan, flows))

    def merge(self, other: FlowTotals) -> None:
        import polars as pl

        if other._numbers:
            keys = pl.concat(other._keys) if self._by else pl.DataFrame()
            for theirs, number in enumerate(self._numbered(keys)):
                self._sums.add(number, other._sums[theirs])

    def frames(self) -> Iterator[pl.DataFrame]:
        """The rows, in the order of the groups' values. A group is never split between frames."""
        import polars as pl

        keys, order = pl.DataFrame(), list(self._numbers.values())
        if self._by:
            keys = pl.concat(self._keys).with_row_index("start").sort(self._by)
            keys, order = keys.drop("start"), keys["start"].to_list()
        yield flow_rows.blank(self._payments, keys)
        periods = np.array([self._sums.length(number) for number in order], dtype=np.int64)
        for run in flow_rows.runs(self._payments, periods):
            padded = np.zeros((len(order[run]), periods[run].max(), 2, len(self._payments)))
            for room, number, length in zip(padded, order[run], periods[run], strict=True):
                room[:length] = self._sums[number]
            yield flow_rows.keyed(self._payments, keys[run], padded, self._frequency)


def chunk_flows(
    lineup: Lineup,
    chunk: Chunk,
    frequency: int,
    by: Sequence[str],
    each: Callable[[pl.DataFrame], None] | None = None,
    rejects: Rejects | None = None,
) -> FlowTotals:
    """One chunk's sums. `each` is given its policies' own flows, a few policies at a time."""

    def attempt(whole: Book) -> tuple[FlowTotals, list[Part]]:
        # The sums start again whenever bad rows are left out.
        totals = FlowTotals(lineup.groups, frequency, by)
        totals.count(chunk.frame, [])

        def work(part: Part) -> Part:
            priced = part._replace(book=pricing.priced(part.plan, part.book, part.effort))
            totals.count(chunk.frame, [priced])
            return priced

        return totals, [priced for _, priced in lineup.each(whole, work)]

    good, (totals, parts) = chunk.attempt(attempt, rejects)
    if each is not None:
        for frame in flow_rows.of_policies(lineup.groups, good.ids(), parts, frequency):
            each(frame)
    return totals


@dataclass(frozen=True)
class CashFlowJob(LineupJob):
    """With `each` it cannot go to a cluster: one chunk's own flows would fill the memory."""

    frequency: int = 12
    by: Sequence[str] = ()
    each: Callable[[pl.DataFrame], None] | None = None

    def __post_init__(self) -> None:
        FlowTotals(self.lineup.groups, self.frequency, self.by)  # Refuses before any reading.

    @property
    def needs(self) -> Needs:
        return self.lineup.needs.keeping(self.by)

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> FlowTotals:
        return chunk_flows(self.lineup, chunk, self.frequency, self.by, self.each, rejects)

    def result(self, partials: Iterable[FlowTotals]) -> FlowTotals:
        others = iter(partials)
        totals = next(others)
        for other in others:
            totals.merge(other)
        return totals


ONLY_LOCAL = (
    "each policy's own cash flows are too large to send back from a cluster: write them in a "
    "local run"
)
