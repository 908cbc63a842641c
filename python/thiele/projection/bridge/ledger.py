"""Policies' amounts, summed by step and by group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from thiele.limits import Floats, Integers
from thiele.projection.bridge.steps import Step

if TYPE_CHECKING:
    import polars as pl

KEYS = ("_kind", "_rank", "step")
FIGURES = ("amount", "actual", "expected")


class Totals(NamedTuple):
    """The `lines` have the groups' columns, `KEYS` and `FIGURES`. Those of two buckets add up."""

    lines: pl.DataFrame
    unexplained: list[pl.DataFrame]

    def plus(self, other: Totals) -> Totals:
        import polars as pl

        both = pl.concat([self.lines, other.lines], how="vertical_relaxed")
        keys = [name for name in both.columns if name not in FIGURES]
        summed = both.group_by(keys, maintain_order=True).sum()
        return Totals(summed, [*self.unexplained, *other.unexplained])


class Ledger:
    """`old` and `new` have the number of each row's group."""

    def __init__(self, old: pl.DataFrame, new: pl.DataFrame, by: Sequence[str]) -> None:
        import polars as pl

        self._keys, self._count = pl.DataFrame(), 1
        groups = np.zeros(old.height + new.height, dtype=np.int64)
        if by:
            both = pl.concat([old.select(by), new.select(by)], how="vertical_relaxed")
            found = both.with_row_index("_rows").group_by(by, maintain_order=True).all()
            self._keys, self._count = found.drop("_rows"), found.height
            for number, rows in enumerate(found["_rows"]):
                groups[rows.to_numpy()] = number
        self.old, self.new = groups[: old.height], groups[old.height :]
        self._sums: dict[Step, Floats] = {}

    def post(self, step: Step, groups: Integers, *figures: Floats) -> None:
        """Adds the first of the `FIGURES`, or all of them."""
        sums = self._sums.setdefault(step, np.zeros((len(FIGURES), self._count)))
        for total, values in zip(sums, figures, strict=False):
            total += np.bincount(groups, values, self._count)

    def lines(self) -> pl.DataFrame:
        import polars as pl

        steps, each = list(self._sums), np.arange(self._count)
        keys = pl.DataFrame(
            [(int(kind), rank, name) for kind, rank, name in steps], list(KEYS), orient="row"
        )[np.repeat(np.arange(len(steps)), self._count)]
        sums = np.hstack(list(self._sums.values()))
        lines = keys.with_columns(pl.Series(*x) for x in zip(FIGURES, sums, strict=True))
        return self._keys[np.tile(each, len(steps))].hstack(lines) if self._keys.width else lines
