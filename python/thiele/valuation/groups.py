"""Figures summed by the values of policy columns, or by bands of them, a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._policies.batches import Chunk
from thiele.limits import Floats
from thiele.valuation.portfolio import column_names

if TYPE_CHECKING:
    import polars as pl

_KEY = "_by"
"""Starts the names of keys, so that a policy's column may have the name of a result."""


@dataclass(frozen=True)
class Grouping:
    """A column, and the lower edges of its bands if it has any."""

    column: str
    edges: tuple[float, ...] | None = None

    def keys(self, chunk: Chunk) -> pl.Series:
        """Each policy's value, or the lower edge of its band."""
        import polars as pl

        column = chunk.frame[self.column]
        if self.edges is None:
            return column.fill_nan(None) if column.dtype.is_float() else column
        values, edges = column.cast(pl.Float64, strict=False).to_numpy(), np.array(self.edges)
        outside = f"the value is not a number in the bands, which begin at {edges[0]:g}"
        chunk.book.refuse(~(values >= edges[0]), outside, self.column)
        return pl.Series(edges[np.searchsorted(edges[1:], values, "right")])

    def name(self, key: object) -> str:
        """A group in words."""
        if key is None or key != key or key == "":
            return "(blank)"
        if not isinstance(key, float):
            return str(key)
        if self.edges is None:
            return f"{key:.15g}"
        higher = [edge for edge in self.edges if edge > key]
        return f"{key:.10g} to under {higher[0]:.10g}" if higher else f"{key:.10g} and over"


def groupings(given: Any, what: str = "by") -> tuple[Grouping, ...]:
    """From a name, several names, or a mapping from names to None or to the edges of bands."""
    bands = given if isinstance(given, Mapping) else {}
    return tuple(
        Grouping(name)
        if bands.get(name) is None
        else Grouping(name, tuple(limits.increasing(bands[name], f"the bands of {name}").tolist()))
        for name in column_names(given, what)
    )


def key_names(sums: pl.DataFrame) -> list[str]:
    return [name for name in sums.columns if name.startswith(_KEY)]


def sums_by(keys: Sequence[pl.Series], figures: Mapping[str, Floats]) -> pl.DataFrame:
    """The distinct keys, and then the sum of each figure."""
    import polars as pl

    columns = {f"{_KEY}{k}": key for k, key in enumerate(keys)}
    return added([pl.DataFrame({**columns, **figures})])


def added(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Sums added up in the order of the rows, so that any machine gives the same bits."""
    import polars as pl

    rows = pl.concat(parts, how="vertical_relaxed")
    names = key_names(rows)
    groups = rows.select(names).with_row_index("row").group_by(names, maintain_order=True).all()
    group = np.empty(rows.height, dtype=np.intp)
    if rows.height:
        sizes = groups["row"].list.len().to_numpy()
        group[groups["row"].explode().to_numpy()] = np.repeat(np.arange(groups.height), sizes)
    sums = (
        pl.Series(column.name, np.bincount(group, column.to_numpy()), pl.Float64)
        for column in rows.drop(names)
    )
    return groups.drop("row").with_columns(sums)


def _rank(key: Any) -> tuple[int, float, str]:
    """Numbers come in their own order even if a file has them as text, and blanks come last."""
    try:
        if math.isfinite(float(key)):
            return 0, float(key), ""
    except (TypeError, ValueError):
        pass
    return 1 + (key is None or key != key), 0.0, str(key)


def in_order(sums: pl.DataFrame, keys: Sequence[str] | None = None) -> pl.DataFrame:
    ranks = [tuple(map(_rank, row)) for row in sums.select(keys or key_names(sums)).rows()]
    return sums[sorted(range(sums.height), key=ranks.__getitem__)] if ranks else sums
