"""Parquet files, and datasets of them in folders."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from thiele.errors import InputError
from thiele.io.files import PathLike, as_path, kind_of


def parquet_parts(path: PathLike) -> list[Path]:
    """The files of a Parquet dataset in the order they are read, or the one file that is given."""
    root = as_path(path)
    if not root.is_dir():
        if kind_of(root) != "parquet":
            raise InputError(f"{root} is neither a Parquet file nor a folder of them")
        return [root]
    parts = [
        file
        for file in sorted(root.rglob("*"))
        if file.is_file()
        and not any(name.startswith((".", "_")) for name in file.relative_to(root).parts)
    ]
    for part in parts:
        if kind_of(part) != "parquet":
            raise InputError(f"{part} is not Parquet, so {root} is not a Parquet dataset")
    if not parts:
        raise InputError(f"{root} is a folder with no Parquet files")
    return parts


class Part:
    """One Parquet file, with the columns that its folders give it, as in `sex=F/`."""

    def __init__(self, path: Path, root: Path) -> None:
        self.path = path
        with self._reading():
            self._scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
            own = self._scan.collect_schema()
            self.height: int = self._scan.select(pl.len()).collect().item()
            for folder in path.relative_to(root).parts[:-1]:
                key, sign, value = map(unquote, folder.partition("="))
                if sign and key not in own:
                    text = None if value == "__HIVE_DEFAULT_PARTITION__" else value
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
