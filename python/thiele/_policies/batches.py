"""Policies from a frame, a mapping of arrays or a file, as books of bounded size."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from thiele._book.book import Book, Labels, Numbers, Origin
from thiele._book.columns import DEFAULTS, STATE_COLUMNS, ColumnUse, Needs
from thiele._book.controls import CASE
from thiele._engine.numerals import Numerals
from thiele._policies.spans import Span
from thiele.errors import AccuracyError, Fault, InputError, rows_error
from thiele.io.options import FileOptions
from thiele.limits import Floats, Integers

if TYPE_CHECKING:
    import polars as pl

    from thiele._policies.sheet import Batch

CHUNK_ROWS = 250_000
_FAULTS_COUNTED = 1_000
"""The search for bad rows ends once it has found this many."""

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
    use: ColumnUse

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
        if rejects is not None:
            book = _finding(book, max(book.size, 1))
        whole, good = book, np.ones(book.size, dtype=bool)
        while rejects is not None or len(faults) < _FAULTS_COUNTED:
            try:
                result = work(book)
            except AccuracyError:
                if faults and rejects is None:
                    break
                raise
            except InputError as error:
                if not error._positions:
                    raise
                faults += error.faults
                good[list(error._positions)] = False
                book = whole.take(np.flatnonzero(good))
                book = _finding(book, _FAULTS_COUNTED) if rejects is None else book
                continue
            if faults and rejects is None:
                break
            if faults and rejects is not None:
                rejects(sorted(faults, key=lambda fault: fault.row or 0))
            frame = self.frame if book is whole else self.frame.filter(good)
            return replace(self, frame=frame, book=book, faults=[]), result
        raise rows_error(faults)


def _finding(book: Book, failures: int) -> Book:
    """The book, for work that stops only once it has found this many bad rows."""
    origin = book.origin and book.origin._replace(failure_limit=failures)
    return Book(book.size, book.numbers, book.labels, origin, book.positions)


def chunks(
    policies: Any, needs: Needs, options: FileOptions | None = None, part: Any = None
) -> Iterator[Chunk]:
    from thiele._policies.reading import adapt_frame, read_policies
    from thiele.io.overlap import prefetched

    if isinstance(policies, str | os.PathLike):
        found = read_policies(policies, needs, options, batch_rows=CHUNK_ROWS, part=part)
        yield from prefetched(_chunk(batch, needs) for batch in found)
    else:
        yield _chunk(adapt_frame(policies, needs, options), needs)


def whole(policies: Any, needs: Needs, options: FileOptions | None = None) -> Chunk:
    """All the policies at once."""
    import polars as pl

    from thiele._policies.sheet import Batch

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
        parts[0].use,
    )
    return _chunk(batch, needs)


def restored(frame: pl.DataFrame, source: str, rows: Integers, needs: Needs) -> Chunk:
    """Rows of the frames of earlier chunks, with their row numbers, as a chunk again."""
    from thiele._policies.sheet import Batch

    return _chunk(Batch(frame, source, rows, [], 1.0, ColumnUse()), needs)


def column_use(path: Path, needs: Needs, options: FileOptions | None) -> ColumnUse:
    """How a file's columns meet these needs."""
    from thiele._policies.reading import read_policies

    return next(read_policies(path, needs, options, batch_rows=1)).use


def dataset_spans(
    path: Path, needs: Needs, options: FileOptions | None
) -> tuple[FileOptions, list[Span]]:
    """Options with which `chunks` can read each chunk of a dataset on its own, and those chunks."""
    from thiele._policies.reading import split_dataset
    from thiele.io.files import kind_of

    if not path.is_dir() and kind_of(path) != "parquet":
        raise InputError(f"{path}: a cluster reads a Parquet file or a folder of them")
    return split_dataset(path, needs, options, CHUNK_ROWS)


def _codes(labels: pl.Series, known: tuple[str, ...]) -> Floats:
    """The position of each label among those known. It is 0 for one that its row does not read."""
    import polars as pl

    if len(known) > 4 or labels.dtype != pl.String:
        numbered = labels.cast(pl.Enum(known), strict=False).to_physical()
        return numbered.fill_null(0).cast(pl.Float64).to_numpy()
    # A few comparisons are quicker than hashing.
    codes = np.zeros(len(labels), np.uint8)
    for code, label in enumerate(known[1:], 1):
        codes += labels.eq_missing(label).to_numpy() * np.uint8(code)
    return codes.astype(np.float64)


def _chunk(batch: Batch, needs: Needs) -> Chunk:
    frame = batch.frame
    numbers: dict[str, Numbers] = dict(DEFAULTS)
    for name in (*needs.numbers, *DEFAULTS, CASE.column):
        if name in frame.columns:
            numbers[name] = np.require(frame[name].to_numpy(), np.float64, "A")
    labels = {}
    for name, known in {**needs.labels, **dict.fromkeys(STATE_COLUMNS, needs.states)}.items():
        labels[name] = Labels(_codes(frame[name], known) if name in frame.columns else 0.0, known)
    origin = Origin(batch.source, batch.rows, frame["id"] if "id" in frame.columns else None)
    book = Book(frame.height, numbers, labels, origin)
    return Chunk(frame, book, batch.faults, batch.progress, batch.use)
