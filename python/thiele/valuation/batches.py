"""Policies from a frame, a mapping of arrays or a file, as books of bounded size."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from thiele._engine.numerals import Numerals
from thiele.book import Book, Labels, Numbers, Origin
from thiele.columns import DEFAULTS, STATE_COLUMNS, Needs
from thiele.errors import FAULTS_SHOWN, Fault, InputError, rows_error
from thiele.io.options import FileOptions
from thiele.limits import Floats

if TYPE_CHECKING:
    import polars as pl

    from thiele.io.cleaning import Batch

CHUNK_ROWS = 250_000

Result = TypeVar("Result")
Rejects = Callable[[list[Fault]], None]
"""Receives bad rows, which are then left out instead of being an error."""


@dataclass(frozen=True)
class Chunk:
    """Some policies: their cleaned columns, their book, and the rows that could not be read."""

    frame: pl.DataFrame
    book: Book
    faults: list[Fault]
    progress: float

    def ids(self, threads: int = 1) -> pl.Series:
        """The `id` column, or else the row numbers, as text."""
        import polars as pl

        if "id" in self.frame.columns:
            return self.frame["id"]
        rows = self.book.origin.rows if self.book.origin else None
        assert rows is not None
        kept = rows if self.book.positions is None else rows[self.book.positions]
        return pl.Series("id", Numerals(kept, threads))

    def attempt(
        self, work: Callable[[Book], Result], rejects: Rejects | None = None
    ) -> tuple[Chunk, Result]:
        """The good policies and `work` on them. Bad rows are reported together."""
        book, faults = self.book, list(self.faults)
        if rejects is not None and book.origin is not None:
            origin = book.origin._replace(failure_limit=max(book.size, 1))
            book = Book(book.size, book.numbers, book.labels, origin)
        whole, good = book, np.ones(book.size, dtype=bool)
        while rejects is not None or len(faults) <= FAULTS_SHOWN:
            try:
                result = work(book)
            except InputError as error:
                if not error._positions:
                    raise
                faults += error.faults
                good[list(error._positions)] = False
                book = whole.take(np.flatnonzero(good))
                continue
            if faults and rejects is None:
                break
            if faults and rejects is not None:
                rejects(sorted(faults, key=lambda fault: fault.row or 0))
            frame = self.frame if book is whole else self.frame.filter(good)
            return replace(self, frame=frame, book=book, faults=[]), result
        raise rows_error(faults)


def is_pandas(policies: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(policies, pandas.DataFrame)


def like(policies: Any, frame: pl.DataFrame, same_rows: bool = False) -> Any:
    """`frame` in pandas if the policies were, with their index if it has the `same_rows`."""
    if not is_pandas(policies):
        return frame
    columns = {column.name: column.to_numpy() for column in frame}
    index = policies.index if same_rows else None
    return sys.modules["pandas"].DataFrame(columns, index=index)


def chunks(
    policies: Any, needs: Needs, options: FileOptions | None = None, part: Any = None
) -> Iterator[Chunk]:
    from thiele.io.overlap import prefetched
    from thiele.io.policies import adapt_frame, read_policies

    if isinstance(policies, str | os.PathLike):
        found = read_policies(policies, needs, options, batch_rows=CHUNK_ROWS, part=part)
        yield from prefetched(_chunk(batch, needs) for batch in found)
    else:
        yield _chunk(adapt_frame(_to_polars(policies), needs, options), needs)


def whole(policies: Any, needs: Needs, options: FileOptions | None = None) -> Chunk:
    """All the policies at once."""
    import polars as pl

    from thiele.io.cleaning import Batch

    parts = list(chunks(policies, needs, options))
    if len(parts) == 1:
        return parts[0]
    origins = [part.book.origin for part in parts if part.book.origin]
    sources = {origin.source for origin in origins}
    batch = Batch(
        pl.concat([part.frame for part in parts], how="diagonal"),
        str(sources.pop() if len(sources) == 1 else policies),
        np.concatenate([origin.rows for origin in origins if origin.rows is not None]),
        [fault for part in parts for fault in part.faults],
        1.0,
    )
    return _chunk(batch, needs)


def _codes(labels: pl.Series, known: tuple[str, ...]) -> Floats:
    """The position of each label among those known."""
    import polars as pl

    if len(known) > 4 or labels.dtype != pl.String:
        return labels.cast(pl.Enum(known)).to_physical().cast(pl.Float64).to_numpy()
    # A few comparisons are quicker than hashing.
    codes = np.zeros(len(labels), np.uint8)
    for code, label in enumerate(known[1:], 1):
        codes += (labels == label).to_numpy() * np.uint8(code)
    return codes.astype(np.float64)


def _chunk(batch: Batch, needs: Needs) -> Chunk:
    frame = batch.frame
    numbers: dict[str, Numbers] = dict(DEFAULTS)
    for name in (*needs.numbers, *DEFAULTS):
        if name in frame.columns:
            numbers[name] = np.require(frame[name].to_numpy(), np.float64, "A")
    labels = {}
    for name, known in {**needs.labels, **dict.fromkeys(STATE_COLUMNS, needs.states)}.items():
        labels[name] = Labels(_codes(frame[name], known) if name in frame.columns else 0.0, known)
    origin = Origin(batch.source, batch.rows, frame["id"] if "id" in frame.columns else None)
    return Chunk(frame, Book(frame.height, numbers, labels, origin), batch.faults, batch.progress)


def _to_polars(policies: Any) -> pl.DataFrame:
    import polars as pl

    if isinstance(policies, pl.LazyFrame):
        return policies.collect()
    if isinstance(policies, pl.DataFrame):
        return policies
    if is_pandas(policies):
        if policies.columns.has_duplicates:
            raise InputError("the policies have two columns with the same name")
        policies = {name: _from_pandas(column) for name, column in policies.items()}
    if not isinstance(policies, Mapping):
        raise InputError(
            "policies must be a Polars or pandas frame, a mapping of arrays or a path, "
            f"not {type(policies).__name__}"
        )
    columns = [_series(str(name), values) for name, values in policies.items()]
    arrays = [column for column, single in columns if not single]
    for column in arrays:
        if len(column) != len(arrays[0]):
            raise InputError(
                f"column {column.name} has {len(column)} rows, "
                f"but column {arrays[0].name} has {len(arrays[0])}"
            )
    size = len(arrays[0]) if arrays else 1
    return pl.DataFrame([c.new_from_index(0, size) if single else c for c, single in columns])


def _from_pandas(column: Any) -> Any:
    """A missing value in pandas is a blank, whether it is None or NaN."""
    import polars as pl

    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbM":
        values = column.to_numpy()
        return pl.Series(values, nan_to_null=True) if values.dtype.kind == "f" else values
    return column.astype(object).where(column.notna(), None).tolist()


def _series(name: str, values: Any) -> tuple[pl.Series, bool]:
    """The column, and whether it is a single value that all policies share."""
    import polars as pl

    if isinstance(values, pl.Series):
        return values.alias(name), False
    if hasattr(values, "notna"):
        return _series(name, _from_pandas(values))
    single = isinstance(values, str) or not hasattr(values, "__len__")
    single = single or getattr(values, "ndim", 1) == 0
    if single:
        values = [values.item() if isinstance(values, np.ndarray | np.generic) else values]
    if isinstance(values, np.ndarray):
        if values.ndim != 1 or values.dtype.kind == "c":
            raise InputError(f"column {name} must be a one-dimensional array of real values")
        if np.ma.is_masked(values) or values.dtype.kind == "O":
            values = values.tolist()
        elif not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
    try:
        column = pl.Series(name, values)
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
        column = pl.Series(name, [], dtype=pl.Object)
    if column.dtype == pl.Object or column.dtype.is_nested():
        numeric = all(
            x is None or isinstance(x, float) or (isinstance(x, int) and abs(x) < 1e308)
            for x in values
        )
        convert: Callable[[Any], Any] = float if numeric else str
        column = pl.Series(name, [None if value is None else convert(value) for value in values])
    return column, single
