"""Policies in a Parquet file, or in a folder of them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import repeat
from pathlib import Path

import numpy as np
import polars as pl

from thiele._book.columns import Needs
from thiele._policies.headers import Match, match_headers
from thiele._policies.sources.feed import Feed
from thiele._policies.spans import Span
from thiele.errors import InputError
from thiele.io.files import located
from thiele.io.options import FileOptions
from thiele.io.text.cells import Cells, typed_cells
from thiele.io.text.datasets import check_folders, parquet_parts, partitions
from thiele.io.text.parquet import Part

_ROWS = 500_000
_KEPT_OPEN = 1_000


class Dataset:
    """The files of a dataset, which must all have the columns of the first."""

    def __init__(self, root: Path, needs: Needs, options: FileOptions) -> None:
        self._root, self._needs, self._options = root, needs, options
        self.paths = parquet_parts(root)
        self._opened: dict[Path, Part] = {}
        self._first = self._part(self.paths[0])
        self._model = self._matched(self._first)
        check_folders(root, self._model.use.defaulted, options)
        pairs = (pair for path in self.paths for pair in partitions(path, root).items())
        self._with_commas = {key for key, value in pairs if "," in (value or "")}

    def _matched(self, part: Part) -> Match:
        with located(part.path):
            return match_headers(part.schema.names(), self._needs, self._options)

    def spans(self, size: int) -> list[Span]:
        """Each file in order, cut every `size` rows. One without rows still has columns."""
        heights = {path.absolute(): self._part(path).height for path in self.paths}
        return [
            Span(path, start, min(size, height - start))
            for path, height in heights.items()
            for start in range(0, max(height, 1), size)
        ]

    def feeds(self, only: Path | Span | None = None) -> Iterator[Feed]:
        """Each file in order, or only one, or some rows of one."""
        only, span = (only.path, only) if isinstance(only, Span) else (only, None)
        if only is not None and only not in self.paths:
            raise InputError(f"{only} is not a part of the Parquet dataset {self._root}")
        chosen = self.paths if only is None else [only]
        sizes = np.cumsum([0, *(path.stat().st_size for path in chosen)])
        done = (sizes / sizes[-1]).tolist()
        return map(self._feed, chosen, done[:-1], done[1:], repeat(span))

    def written(self) -> Iterator[tuple[Cells, Match]]:
        """Only the numbers and dates that are stored as text, from all the files."""
        for path in self.paths:
            part = self._part(path)
            match, types = self._matched(part), part.schema.dtypes()
            positions = {*match.numbers.values(), *match.dates.values()}
            texts = sorted(k for k in positions if types[k] in (pl.String, pl.Categorical, pl.Enum))
            for start in range(0, part.height if texts else 0, _ROWS):
                yield self._cells(part, start, texts, part.height), match.among(texts)

    def _part(self, path: Path) -> Part:
        part = self._opened.get(path) or Part(path, self._root)
        if len(self._opened) < _KEPT_OPEN:
            self._opened[path] = part
        return part

    def _feed(self, path: Path, before: float, after: float, span: Span | None) -> Feed:
        part, first, model = self._part(path), self._first, self._model
        match = self._matched(part)
        for name in sorted(match.positions.keys() ^ model.positions.keys()):
            raise InputError(f'only one of {first.path} and {path} has the column "{name}"')
        for name, position in model.kept.items():
            dtype, own = first.schema.dtypes()[position], part.schema.dtypes()[match.kept[name]]
            if name != "id" and own != dtype:
                raise InputError(f'"{name}" is {dtype} in {first.path}, but {own} in {path}')
        used = sorted(set(match.positions.values()))
        begin, end = (0, part.height) if span is None else (span.start, span.start + span.size)
        if end > part.height:
            raise InputError(f"{path} has {part.height:,} rows here, but more on the client")

        def blocks() -> Iterator[tuple[Cells, float, float]]:
            starts = range(begin, max(end, begin + 1), _ROWS)
            done = np.linspace(before, after, len(starts) + 1).tolist()
            for k, start in enumerate(starts):
                yield self._cells(part, start, used, end), done[k], done[k + 1]

        return Feed(match.among(used), blocks)

    def _cells(self, part: Part, start: int, positions: list[int], end: int) -> Cells:
        frame = part.read(start, min(_ROWS, end - start), positions)
        numbers = {
            key: pl.repeat(float(text), frame.height, dtype=pl.Float64, eager=True)
            for key, text in part.partitions.items()
            if text and key in frame.columns and key not in self._with_commas and _is_float(text)
        }
        return typed_cells(str(part.path), frame, start, numbers)


def _is_float(text: str) -> bool:
    """Whether a folder's name has a number as a program writes one, whatever the decimal mark."""
    try:
        return repr(float(text)) == text and text != "nan"
    except ValueError:
        return False
