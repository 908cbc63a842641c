"""Reading policies in batches, from delimited text, workbooks and Parquet."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from thiele import limits
from thiele.columns import Needs
from thiele.errors import InputError
from thiele.io import delimited
from thiele.io.cells import HEADER_ROWS, Cells, header_score
from thiele.io.cleaning import Batch, Cleaner
from thiele.io.files import PathLike, as_path, kind_of, located
from thiele.io.headers import Match, match_headers, wanted_headers
from thiele.io.options import FileOptions, given, option
from thiele.io.overlap import ahead
from thiele.io.parquet import Part, parquet_parts

__all__ = ["Batch", "adapt_frame", "parquet_parts", "read_policies"]

_PARQUET_ROWS = 500_000


@dataclass(frozen=True)
class _Stream:
    """A file's blocks of cells, each with the fraction of the input read before and after it."""

    match: Match
    blocks: Callable[[], Iterator[tuple[Cells, float, float]]]


def read_policies(
    path: PathLike,
    needs: Needs,
    options: FileOptions | None = None,
    *,
    batch_rows: int = 500_000,
    part: PathLike | None = None,
) -> Iterator[Batch]:
    """The policies in a file or a Parquet dataset, at most `batch_rows` at a time.

    With `part`, which is one of `parquet_parts(path)`, that file of the dataset is read alone.
    """
    file, options = as_path(path), given(options)
    size = limits.whole(batch_rows, "batch_rows", 1)
    cleaner = Cleaner(needs, options)
    kind = "parquet" if part is not None or file.is_dir() else kind_of(file)
    if options.sheet is not None and kind != "workbook":
        raise InputError(f"{file} is not a workbook, so {option('sheet')} does not apply")
    if kind == "parquet":
        streams = _dataset(file, None if part is None else as_path(part), needs, options)
        return chain.from_iterable(_batches(stream, cleaner, size) for stream in streams)
    stream = _workbook(file, needs, options) if kind == "workbook" else _text(file, cleaner)
    return _batches(stream, cleaner, size)


def adapt_frame(frame: pl.DataFrame, needs: Needs, options: FileOptions | None) -> Batch:
    """A frame in memory, read as a file would be. Its rows are numbered from 1."""
    cleaner = Cleaner(needs, given(options))
    with located("policies"):
        match = match_headers(frame.columns, needs, cleaner.options)
    cells = _typed("policies", frame, 0)
    cleaner.study(cells, match, tuple)
    return cleaner.clean(cells, match, 1.0)


def _batches(stream: _Stream, cleaner: Cleaner, size: int) -> Iterator[Batch]:
    pieces: list[Batch] = []
    room = size
    for cells, before, after in stream.blocks():
        cleaner.study(cells, stream.match, lambda: (block[0] for block in stream.blocks()))
        start = 0
        while start < len(cells) or not pieces:
            if room == 0:
                yield _joined(pieces)
                pieces, room = [], size
            stop = min(start + room, len(cells))
            progress = (
                after if stop == len(cells) else before + (after - before) * stop / len(cells)
            )
            piece = cells if stop - start == len(cells) else cells[start:stop]
            pieces.append(cleaner.clean(piece, stream.match, progress))
            start, room = stop, room - (stop - start)
    yield replace(_joined(pieces), progress=after)


def _joined(pieces: Sequence[Batch]) -> Batch:
    if len(pieces) == 1:
        return pieces[0]
    return replace(
        pieces[-1],
        frame=pl.concat([piece.frame for piece in pieces], rechunk=False),
        rows=np.concatenate([piece.rows for piece in pieces]),
        faults=[fault for piece in pieces for fault in piece.faults],
    )


def _find_header(top: Cells, wanted: frozenset[str]) -> tuple[int, list[str]]:
    """The header's position among the first rows, and its cells."""
    lines = top.lines(HEADER_ROWS)
    if not any(map(any, lines)):
        raise InputError(f"{top.source} has no header in its first {HEADER_ROWS} rows")
    index = max(range(len(lines)), key=lambda k: header_score(lines[k], wanted))
    return index, lines[index]


def _row_width(top: Cells, index: int) -> int:
    """The fields in a row: the header's, unless every row differs by empty ones at the end."""
    assert top.fields is not None
    lines, own = top.lines()[index:], int(top.fields[index])
    counts = {
        int(n) for n, line in zip(top.fields[index + 1 :], lines[1:], strict=True) if any(line)
    }
    if len(counts) == 1 and not any(any(line[min(own, *counts) :]) for line in lines):
        return counts.pop()
    return own


def _text(path: Path, cleaner: Cleaner) -> _Stream:
    options, source = cleaner.options, str(path)
    wanted = wanted_headers(cleaner.needs, options)
    start, _ = next(delimited.record_blocks(path, options.encoding), (b"\n", 1.0))
    delimiter = delimited.find_delimiter(start, wanted, options, source)
    top = delimited.first_rows(start, delimiter, source)
    index, headers = _find_header(top, wanted)
    width = _row_width(top, index)
    with located(f"{source}, row {index + 1}"):
        match = match_headers(headers[:width], cleaner.needs, options)
    floats = set(match.numbers.values()) - {*match.kept.values(), *match.labels.values()}

    def has_points() -> bool:
        return cleaner.decimal == "." or (cleaner.decimal is None and delimiter == ",")

    def records() -> Iterator[tuple[bytes, float]]:
        for count, (block, after) in enumerate(delimited.record_blocks(path, options.encoding)):
            yield block if count else delimited.drop_records(block, delimiter, index + 1), after

    def quickly(block: tuple[bytes, float]) -> Cells | None:
        if not has_points():
            return None
        return delimited.split_clean(block[0], delimiter, source, width, floats)

    def blocks() -> Iterator[tuple[Cells, float, float]]:
        row, before = index + 2, 0.0
        for (block, after), found in ahead(quickly, records()):
            # The decimal mark may have been settled otherwise since the block was split.
            if found is not None and has_points():
                cells = replace(found, rows=np.arange(row, row + len(found)))
            else:
                cells = delimited.split(block, delimiter, source, row, width)
            yield cells, before, after
            row, before = row + len(cells), after

    return _Stream(match, blocks)


def _workbook(path: Path, needs: Needs, options: FileOptions) -> _Stream:
    from thiele.io.workbooks import Workbook

    book, wanted = Workbook(path), wanted_headers(needs, options)
    fitting: dict[str, tuple[int, Match]] = {}
    failures: list[tuple[tuple[int, int], InputError]] = []
    for name in book.chosen(options.sheet):
        top, headers = book.first_rows(name, HEADER_ROWS), list[str]()
        try:
            index, headers = _find_header(top, wanted)
            with located(f"{top.source}, row {index + 1}"):
                fitting[name] = index, match_headers(headers, needs, options)
        except InputError as error:
            failures.append((header_score(headers, wanted), error))
    if len(fitting) > 1:
        raise InputError(
            f"{path} has policies on the sheets {', '.join(fitting)}: give {option('sheet')}"
        )
    if not fitting:
        raise max(failures, key=lambda pair: pair[0], default=(0, InputError(f"{path} is empty")))[
            1
        ]
    ((name, (index, match)),) = fitting.items()
    cells = book.cells(name)[index + 1 :]
    return _Stream(match, lambda: iter([(cells, 0.0, 1.0)]))


def _typed(source: str, frame: pl.DataFrame, start: int) -> Cells:
    frame = frame.with_columns(pl.selectors.categorical().cast(pl.String))
    frame = frame.with_columns(pl.selectors.enum().cast(pl.String))
    rows = np.arange(start + 1, start + 1 + frame.height)
    return Cells(source, frame, rows, plain=True, typed=True)


def _dataset(
    root: Path, only: Path | None, needs: Needs, options: FileOptions
) -> Iterable[_Stream]:
    paths = parquet_parts(root)
    if only is not None and only not in paths:
        raise InputError(f"{only} is not a part of the Parquet dataset {root}")
    chosen = paths if only is None else [only]
    sizes = np.cumsum([0, *(path.stat().st_size for path in chosen)])

    def matched(part: Part) -> Match:
        with located(part.path):
            return match_headers(part.schema.names(), needs, options)

    first = Part(paths[0], root)
    model = matched(first)
    types = {name: first.schema.dtypes()[k] for name, k in model.kept.items() if name != "id"}

    def stream(path: Path, before: float, after: float) -> _Stream:
        part = Part(path, root)
        match = matched(part)
        for name in sorted(match.positions.keys() ^ model.positions.keys()):
            raise InputError(f'only one of {first.path} and {path} has the column "{name}"')
        for name, dtype in types.items():
            if (own := part.schema.dtypes()[match.kept[name]]) != dtype:
                raise InputError(f'"{name}" is {dtype} in {first.path}, but {own} in {path}')
        used = sorted(set(match.positions.values()))

        def blocks() -> Iterator[tuple[Cells, float, float]]:
            starts = range(0, max(part.height, 1), _PARQUET_ROWS)
            marks = np.linspace(before, after, len(starts) + 1).tolist()
            for k, start in enumerate(starts):
                frame = part.read(start, _PARQUET_ROWS, used)
                yield _typed(str(path), frame, start), marks[k], marks[k + 1]

        with located(path):
            return _Stream(match_headers([match.headers[k] for k in used], needs, options), blocks)

    return map(stream, chosen, (sizes[:-1] / sizes[-1]).tolist(), (sizes[1:] / sizes[-1]).tolist())
