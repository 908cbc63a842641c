"""The cash flows of many policies or groups as rows, a bounded number at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import START
from thiele._engine.program import Effort
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.plan import Plan
from thiele.limits import Floats, Integers
from thiele.valuation import cashflows

if TYPE_CHECKING:
    import polars as pl

ROWS = 400_000
"""The most rows that are made at once, unless one policy or group has more."""


def runs(plan: Plan, periods: Integers) -> Iterator[slice]:
    """Neighbours whose flows, padded to the longest among them, have at most `ROWS` rows."""
    rows, start = np.maximum(periods * len(plan.groups), 1), 0
    while start < len(rows):
        longest = np.maximum.accumulate(rows[start : start + ROWS // rows[start]])
        count = max(int(np.sum(longest * np.arange(1, len(longest) + 1) <= ROWS)), 1)
        yield slice(start, start + count)
        start += count


def keyed(plan: Plan, keys: pl.DataFrame, flows: Floats, frequency: int) -> pl.DataFrame:
    """`cashflows.to_frame` of each of `flows`, after its row of `keys`."""
    import polars as pl

    size, width = np.abs(flows[:, :, 0]).sum(axis=2), len(plan.groups)
    paying = size > 1e-14 * size.sum(axis=1, keepdims=True)
    kept = np.logical_or.accumulate(paying[:, ::-1], axis=1)[:, ::-1]
    owners, periods = np.nonzero(kept)
    payments = np.tile(np.arange(width, dtype=np.uint32), len(periods))
    named = {"payment": list(plan.groups), "kind": list(plan.groups.values())}
    columns = {
        "start": np.repeat(periods / frequency, width),
        "end": np.repeat((periods + 1) / frequency, width),
        **{name: pl.Series(texts, dtype=pl.String)[payments] for name, texts in named.items()},
        "amount": flows[:, :, 0][kept].ravel(),
        "present_value": flows[:, :, 1][kept].ravel(),
    }
    rows = np.repeat(owners.astype(np.uint32), width)
    return pl.DataFrame({**{key.name: key.gather(rows) for key in keys}, **columns})


def blank(plan: Plan, keys: pl.DataFrame) -> pl.DataFrame:
    """The columns, without rows."""
    return keyed(plan, keys, np.zeros((0, 0, 2, len(plan.groups))), 1)


def _periods(plan: Plan, book: Book, effort: Effort, frequency: int) -> Integers:
    """The most periods that each policy can have, with a year for claims that are paid late."""
    years = np.zeros(book.size)
    for _, index, part in book.by_state() if book.size else ():
        ends = sweep_ends(plan, with_horizon(plan, part, effort, discounted=False), effort)
        years[slice(None) if index is None else index] = ends - part.array(START) + 1
    return np.ceil(years * frequency).astype(np.int64)


def of_policies(
    plan: Plan, ids: pl.Series, book: Book, effort: Effort, frequency: int
) -> Iterator[pl.DataFrame]:
    """Each policy's own cash flows, in order, for a priced book."""
    keys = ids.to_frame("id")
    yield blank(plan, keys)
    for run in runs(plan, _periods(plan, book, effort, frequency)):
        flows = cashflows.by_policy(
            plan, book.take(np.arange(run.start, run.stop)), effort, frequency
        )
        yield keyed(plan, keys[run], flows, frequency)
