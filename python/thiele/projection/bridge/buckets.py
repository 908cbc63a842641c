"""Two sources of policies, cut into pairs of buckets such that equal ids fall in the same pair."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thiele._book.columns import Needs
from thiele._policies import batches
from thiele._policies.batches import Chunk
from thiele.errors import InputError
from thiele.io.option_names import column_option
from thiele.io.options import FileOptions
from thiele.limits import Integers

if TYPE_CHECKING:
    import polars as pl

BUCKET_ROWS = 100_000
_SLOTS = 1 << 14
_ROW, _SOURCE, _SLOT = "_row", "_source", "_slot"


class Bucket(NamedTuple):
    """Cleaned rows, each with its place in its source. It can be sent to another machine."""

    frame: pl.DataFrame
    name: str

    def chunk(self, needs: Needs) -> Chunk:
        sources = self.frame[_SOURCE].unique()
        source = sources[0] if len(sources) == 1 else self.name
        return batches.restored(self.frame, source, self.frame[_ROW].to_numpy(), needs)


class Sorted:
    """A source read once, with the rows of each chunk in the order of their ids' hashes.

    The first chunk stays in memory, and later ones go to a temporary folder until `close`.
    """

    def __init__(self, name: str) -> None:
        self.name, self.size = name, 0
        self._pieces: list[tuple[pl.DataFrame | Path, Integers]] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def read(
        self,
        policies: Any,
        needs: Needs,
        options: FileOptions | None,
        progress: Callable[[float], None],
    ) -> None:
        import polars as pl

        is_file = isinstance(policies, str | os.PathLike)
        self.name = str(policies) if is_file else self.name
        try:
            for chunk in batches.chunks(policies, needs, options):
                chunk.attempt(lambda _: None)  # Raises for rows that could not be read.
                if "id" not in chunk.frame.columns:
                    raise InputError(
                        f"{self.name + ': ' if is_file else ''}a movement matches policies by "
                        f'"id", and there is no such column. If it has another header, give '
                        f"{column_option('id')}."
                    )
                origin = chunk.book.origin
                assert origin is not None
                self._keep(
                    chunk.frame.with_columns(
                        pl.Series(_ROW, origin.rows, dtype=pl.Int64),
                        pl.lit(origin.source if is_file else self.name).alias(_SOURCE),
                    )
                )
                progress(chunk.progress)
        except InputError as error:
            if not is_file:
                error.args = (f"{self.name}: {error}",)
            raise

    def _keep(self, frame: pl.DataFrame) -> None:
        import polars as pl

        # Rows without an id match nothing, so they need not crowd into one bucket.
        hashed = pl.when(pl.col("id") != "").then(pl.col("id").hash())
        slot = hashed.otherwise(pl.col(_ROW).cast(pl.UInt64)) % _SLOTS
        slots = frame.select(slot.cast(pl.UInt16).alias(_SLOT))[_SLOT].to_numpy()
        starts = np.append(0, np.cumsum(np.bincount(slots, minlength=_SLOTS)))
        frame = frame[np.argsort(slots, kind="stable")]
        self.size += frame.height
        if not self._pieces:
            self._pieces.append((frame, starts))
            return
        if self._folder is None:
            # Windows will not delete a file that Polars still has mapped, and no result should
            # be lost for that.
            self._folder = tempfile.TemporaryDirectory(prefix="thiele-", ignore_cleanup_errors=True)
        path = Path(self._folder.name, f"{len(self._pieces)}.parquet")
        frame.write_parquet(path, compression="lz4", statistics=False, row_group_size=8_192)
        self._pieces.append((path, starts))

    def bucket(self, first: int, last: int) -> Bucket:
        """The rows of some slots."""
        import polars as pl

        frames = []
        for piece, starts in self._pieces:
            rows = pl.scan_parquet(piece, glob=False) if isinstance(piece, Path) else piece.lazy()
            start, end = int(starts[first]), int(starts[last])
            frames.append(rows.slice(start, end - start).collect())
        return Bucket(pl.concat(frames, how="diagonal_relaxed", rechunk=True), self.name)

    def close(self) -> None:
        if self._folder is not None:
            self._folder.cleanup()


def count_of(old: Sorted, new: Sorted) -> int:
    return min(max(-(-max(old.size, new.size) // BUCKET_ROWS), 1), _SLOTS)


def pairs(old: Sorted, new: Sorted) -> Iterator[tuple[Bucket, Bucket]]:
    count = count_of(old, new)
    for first, last in pairwise(_SLOTS * k // count for k in range(count + 1)):
        yield old.bucket(first, last), new.bucket(first, last)
