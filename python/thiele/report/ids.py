"""Ids that occur more than once, found without holding all the ids."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, NamedTuple

import polars as pl

_BUCKETS, _NAMED = 64, 5


class Repeats(NamedTuple):
    """How many ids repeat, in how many rows, the first few of them, and the rows without an id."""

    ids: int
    rows: int
    examples: list[str]
    blank: int


class Ids(ExitStack):
    """Equal ids go to the same temporary file, and the files are read one at a time."""

    def __init__(self) -> None:
        super().__init__()
        self._files: dict[int, IO[bytes]] = {}
        self._blank = 0

    def add(self, ids: pl.Series) -> None:
        given = ids.cast(pl.String).to_frame("id").filter(pl.col("id") != "")
        self._blank += len(ids) - given.height
        buckets = given.with_columns(bucket=pl.col("id").hash() % _BUCKETS)
        for (bucket,), own in buckets.partition_by("bucket", as_dict=True).items():
            if bucket not in self._files:
                self._files[bucket] = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            pickle.dump(own["id"], self._files[bucket])

    def _read(self, file: IO[bytes]) -> Iterator[pl.Series]:
        end = file.tell()
        file.seek(0)
        while file.tell() < end:
            yield pickle.load(file)

    def repeats(self) -> Repeats:
        ids, rows, examples = 0, 0, list[str]()
        for file in self._files.values():
            own = pl.concat(self._read(file))
            repeated = own.filter(own.is_duplicated())
            distinct = repeated.unique().sort()
            ids, rows = ids + len(distinct), rows + len(repeated)
            examples = sorted([*examples, *distinct.head(_NAMED)])[:_NAMED]
        return Repeats(ids, rows, examples, self._blank)
