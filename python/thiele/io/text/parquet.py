"""Parquet files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from thiele.errors import InputError
from thiele.io.text.cells import fold
from thiele.io.text.datasets import partitions


class Part:
    """One Parquet file, with the columns that its folders give it, as in `sex=F/`."""

    def __init__(self, path: Path, root: Path) -> None:
        self.path = path
        with self._reading():
            self._scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
            own = set(map(fold, self._scan.collect_schema()))
            self.height: int = self._scan.select(pl.len()).collect().item()
            named = partitions(path, root)
            self.partitions = {key: text for key, text in named.items() if fold(key) not in own}
            for key, text in self.partitions.items():
                self._scan = self._scan.with_columns(pl.lit(text, pl.String).alias(key))
            self.schema = self._scan.collect_schema()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"{self.path} cannot be read as Parquet: {reason}") from None

    def read(self, start: int, count: int, positions: Sequence[int]) -> pl.DataFrame:
        """Some rows of some columns.

        Each call is a query of its own, so that the pages it maps are given back.
        """
        with self._reading():
            return self._scan.slice(start, count).select(pl.nth(positions)).collect()
