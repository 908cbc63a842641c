"""Overlapping records of one life, found in any number of chunks with bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from thiele.errors import FAULTS_SHOWN, Fault, rows_error
from thiele.experience.records import ROUNDING

_BUCKETS = 32
_HELD = 500_000


class Overlaps:
    """Collects frames of `id`, `first`, `after`, `source` and `row`. Many wait in `folder`."""

    def __init__(self, folder: Path, advice: str = "") -> None:
        self._folder, self._advice = folder, advice
        self._held: list[pl.DataFrame] = []
        self._files: dict[int, list[Path]] = {}

    def add(self, stays: pl.DataFrame) -> None:
        self._held.append(stays)
        if sum(frame.height for frame in self._held) >= _HELD:
            self._spill()

    def _spill(self) -> None:
        for frame in self._held:
            keyed = frame.with_columns(bucket=pl.col("id").hash() % _BUCKETS)
            for (bucket,), part in keyed.partition_by("bucket", as_dict=True).items():
                paths = self._files.setdefault(int(str(bucket)), [])
                paths.append(self._folder / f"{bucket}-{len(paths)}.arrow")
                part.write_ipc(paths[-1], compression="lz4")
        self._held = []

    def _buckets(self) -> Iterator[pl.DataFrame]:
        if self._files:
            self._spill()
            for paths in self._files.values():
                yield pl.concat(pl.read_ipc(path.read_bytes()) for path in paths)
        elif self._held:
            yield pl.concat(self._held)

    def check(self) -> None:
        faults = []
        for stays in self._buckets():
            # If any two overlap, then so do two that follow each other in this order.
            ordered = stays.filter(pl.col("id").is_duplicated()).sort("id", "first", "after", "row")
            same = pl.col("id") == pl.col("id").shift()
            clashes = ordered.with_columns(
                other=pl.col("row").shift(), elsewhere=pl.col("source").shift()
            ).filter(same & (pl.col("first") < pl.col("after").shift() - ROUNDING))
            for row in clashes.sort("row").head(FAULTS_SHOWN + 1).iter_rows(named=True):
                place = "" if row["elsewhere"] == row["source"] else f" of {row['elsewhere']}"
                reason = f"it overlaps row {row['other']}{place}, of the same id.{self._advice}"
                faults.append(Fault(reason, row["source"], row["row"], id=row["id"]))
        if faults:
            raise rows_error(faults)
