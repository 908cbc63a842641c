"""Cash flows summed over a stream of policies, in total or by groups."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import FUTURE
from thiele._policies.batches import Chunk
from thiele.errors import InputError
from thiele.limits import Floats
from thiele.valuation import cashflows, flow_rows, pricing
from thiele.valuation.future import deferral
from thiele.valuation.lineup import Lineup, Part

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
    """The sums so far for each distinct combination of the columns `by`."""

    def __init__(self, lineup: Lineup, frequency: int, by: Sequence[str]) -> None:
        import polars as pl

        self._lineup, self._groups, self._by = lineup, lineup.groups, list(by)
        self._frequency = limits.whole(frequency, "frequency", 1, limits.FREQUENCY)
        for name in set(by) & set(flow_rows.blank(self._groups, pl.DataFrame()).columns):
            raise InputError(f'cash flows cannot be grouped by "{name}", which is a result column')
        self._sums: dict[tuple[Any, ...], Floats] = {}
        self._keys: list[pl.DataFrame] = []

    def add(self, chunk: Chunk, each: Callable[[pl.DataFrame], None] | None = None) -> None:
        """Counts some policies. `each` is given their own cash flows, a few policies at a time.

        After an error the sums mean nothing.
        """
        good, found = self._lineup.attempt(chunk, lambda part: self._count(chunk.frame, part))
        if self._by and not self._keys:
            self._keys.append(chunk.frame.select(self._by).clear())
        if each is not None:
            parts = [part._replace(book=priced) for part, priced in found]
            for frame in flow_rows.of_policies(self._groups, good.ids(), parts, self._frequency):
                each(frame)

    def _count(self, frame: pl.DataFrame, part: Part) -> Book:
        """Adds the part to the sums, and gives its book back priced."""
        book = pricing.priced(part.plan, part.book, part.effort)
        if not self._by:
            self._count_group((), part, book)
            return book
        frame = frame.select(self._by)
        frame = frame if book.positions is None else frame[book.positions]
        # No group can have the name of a result column.
        groups = frame.with_row_index("start").group_by(self._by, maintain_order=True).all()
        keys, new = groups.drop("start"), []
        for k, (values, rows) in enumerate(zip(keys.rows(), groups["start"], strict=True)):
            # A NaN equals no other, but a tuple finds the very same one.
            key = tuple(math.nan if value != value else value for value in values)
            if key not in self._sums:
                new.append(k)
            self._count_group(key, part, book.take(rows.to_numpy().astype(np.int64)))
        self._keys.append(keys[new])
        return book

    def _count_group(self, key: tuple[Any, ...], part: Part, book: Book) -> None:
        flows = flow_rows.widened(
            self._groups, part.plan, summed_flows(part, book, self._frequency)
        )
        self._sums[key] = cashflows.added(self._sums[key], flows) if key in self._sums else flows

    def frames(self) -> Iterator[pl.DataFrame]:
        """The rows, in the order of the groups' values. A group is never split between frames."""
        import polars as pl

        keys, sums = pl.DataFrame(), list(self._sums.values())
        if self._by:
            keys = pl.concat(self._keys).with_row_index("start").sort(self._by)
            keys, sums = keys.drop("start"), [sums[k] for k in keys["start"]]
        yield flow_rows.blank(self._groups, keys)
        periods = np.array([len(flows) for flows in sums], dtype=np.int64)
        for run in flow_rows.runs(self._groups, periods):
            padded = np.zeros((len(sums[run]), periods[run].max(), 2, len(self._groups)))
            for room, flows in zip(padded, sums[run], strict=True):
                room[: len(flows)] = flows
            yield flow_rows.keyed(self._groups, keys[run], padded, self._frequency)
