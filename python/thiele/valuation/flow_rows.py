"""The cash flows of many policies or groups as rows, a bounded number at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import FUTURE
from thiele._engine.program import Effort
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.plan import Plan
from thiele.limits import Floats, Integers
from thiele.valuation import cashflows
from thiele.valuation.future import deferral
from thiele.valuation.lineup import Part

if TYPE_CHECKING:
    import polars as pl

ROWS = 400_000
"""The most rows that are made at once, unless one policy or group has more."""


def runs(groups: Mapping[str, str], periods: Integers) -> Iterator[slice]:
    """Neighbours whose flows, padded to the longest among them, have at most `ROWS` rows."""
    rows, start = np.maximum(periods * len(groups), 1), 0
    while start < len(rows):
        longest = np.maximum.accumulate(rows[start : start + ROWS // rows[start]])
        count = max(int(np.sum(longest * np.arange(1, len(longest) + 1) <= ROWS)), 1)
        yield slice(start, start + count)
        start += count


def keyed(
    groups: Mapping[str, str], keys: pl.DataFrame, flows: Floats, frequency: int
) -> pl.DataFrame:
    """`cashflows.to_frame` of each of `flows`, after its row of `keys`."""
    import polars as pl

    size, width = np.abs(flows[:, :, 0]).sum(axis=2), len(groups)
    paying = size > 1e-14 * size.sum(axis=1, keepdims=True)
    kept = np.logical_or.accumulate(paying[:, ::-1], axis=1)[:, ::-1]
    owners, periods = np.nonzero(kept)
    payments = np.tile(np.arange(width, dtype=np.uint32), len(periods))
    named = {"payment": list(groups), "kind": list(groups.values())}
    columns = {
        "start": np.repeat(periods / frequency, width),
        "end": np.repeat((periods + 1) / frequency, width),
        **{name: pl.Series(texts, dtype=pl.String)[payments] for name, texts in named.items()},
        "amount": flows[:, :, 0][kept].ravel(),
        "present_value": flows[:, :, 1][kept].ravel(),
    }
    rows = np.repeat(owners.astype(np.uint32), width)
    return pl.DataFrame({**{key.name: key.gather(rows) for key in keys}, **columns})


def blank(groups: Mapping[str, str], keys: pl.DataFrame) -> pl.DataFrame:
    """The columns, without rows."""
    return keyed(groups, keys, np.zeros((0, 0, 2, len(groups))), 1)


def _periods(plan: Plan, book: Book, effort: Effort, frequency: int) -> Integers:
    """The most periods that each policy can have, with a year for claims that are paid late."""
    years = np.zeros(book.size)
    for _, index, part in book.by_state() if book.size else ():
        ends = sweep_ends(plan, with_horizon(plan, part, effort, discounted=False), effort)
        years[slice(None) if index is None else index] = ends - part.array("elapsed") + 1
    return np.ceil(years * frequency).astype(np.int64)


def widened(groups: Mapping[str, str], plan: Plan, flows: Floats) -> Floats:
    """A product's flows, with a place on the last axis for each payment of the book."""
    names = list(groups)
    if names == list(plan.groups):
        return flows
    wide = np.zeros((*flows.shape[:-1], len(names)))
    wide[..., [names.index(name) for name in plan.groups]] = flows
    return wide


def _own_flows(part: Part, book: Book, frequency: int) -> Floats:
    flows = cashflows.by_policy(part.plan, book, part.effort, frequency)
    if FUTURE in book:
        flows[:, :, 1] *= deferral(part.plan.basis, book, part.effort)[:, None, None]
    return flows


def of_policies(
    groups: Mapping[str, str], ids: pl.Series, parts: Sequence[Part], frequency: int
) -> Iterator[pl.DataFrame]:
    """Each policy's own cash flows, in order, for parts whose books are priced."""
    keys, periods = ids.to_frame("id"), np.zeros(len(ids), dtype=np.int64)
    yield blank(groups, keys)
    for part in parts:
        periods[part.where] = _periods(part.plan, part.book, part.effort, frequency)
    places = [np.arange(len(ids)) if part.rows is None else part.rows for part in parts]
    for run in runs(groups, periods):
        found = []
        for part, rows in zip(parts, places, strict=True):
            index = np.arange(*np.searchsorted(rows, [run.start, run.stop]))
            if index.size:
                own = _own_flows(part, part.book.take(index), frequency)
                found.append((rows[index] - run.start, widened(groups, part.plan, own)))
        flows = found[0][1]
        if len(found) > 1:
            longest = max(own.shape[1] for _, own in found)
            flows = np.zeros((run.stop - run.start, longest, 2, len(groups)))
            for rows, own in found:
                flows[rows, : own.shape[1]] = own
        yield keyed(groups, keys[run], flows, frequency)
