"""A source gives cells, and those are cleaned into columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from thiele import limits
from thiele._book.columns import Needs
from thiele._policies.cleaning import clean
from thiele._policies.notation import Notation
from thiele._policies.sheet import Batch
from thiele._policies.sources.feed import Feed
from thiele._policies.sources.frame import frame_feed
from thiele._policies.sources.parquet import Dataset
from thiele._policies.sources.text import text_feed
from thiele._policies.spans import Span
from thiele.errors import InputError
from thiele.io.files import PathLike, as_path, kind_of
from thiele.io.option_names import option
from thiele.io.options import FileOptions, given
from thiele.io.text.datasets import check_folders


def read_policies(
    path: PathLike,
    needs: Needs,
    options: FileOptions | None = None,
    *,
    batch_rows: int = 500_000,
    part: PathLike | Span | None = None,
) -> Iterator[Batch]:
    """The policies in a file or a Parquet dataset, at most `batch_rows` at a time.

    With `part`, which is one of `parquet_parts(path)`, that file of the dataset is read alone.
    With a span, only its rows are, and they keep their numbers in the file.
    """
    file, options = as_path(path), given(options)
    size = limits.whole(batch_rows, "batch_rows", 1)
    notation = Notation(options)
    kind = "parquet" if part is not None or file.is_dir() else kind_of(file)
    if options.sheet is not None and kind != "workbook":
        raise InputError(f"{file} is not a workbook, so {option('sheet')} does not apply")
    if kind == "parquet":
        _refuse_cells(file, options)
        dataset = Dataset(file, needs, options)
        notation.settle_all(dataset.written())
        feeds = dataset.feeds(part if part is None or isinstance(part, Span) else as_path(part))
        return chain.from_iterable(_batches(feed, needs, notation, size) for feed in feeds)
    if kind == "workbook":
        from thiele._policies.sources.workbook import workbook_feed

        feed = workbook_feed(file, needs, options)
    else:
        feed = text_feed(file, needs, options, lambda: notation.decimal)
    check_folders(file, feed.match.use.defaulted, options)
    return _batches(feed, needs, notation, size)


def adapt_frame(policies: Any, needs: Needs, options: FileOptions | None) -> Batch:
    """A frame or a mapping of arrays, read as a file would be. Its rows are numbered from 1."""
    options = given(options)
    _refuse_cells("a frame", options)
    feed, notation = frame_feed(policies, needs, options), Notation(options)
    (cells,) = feed.cells()
    notation.settle_all([(cells, feed.match)])
    return clean(cells, feed.match, needs, notation, 1.0)


def split_dataset(
    path: PathLike, needs: Needs, options: FileOptions | None, size: int
) -> tuple[FileOptions, list[Span]]:
    """The options with a dataset's notation in them, and its spans of at most `size` rows."""
    options = given(options)
    notation, dataset = Notation(options), Dataset(as_path(path), needs, options)
    notation.settle_all(dataset.written())
    order: Any = notation.date_order
    return replace(options, decimal=notation.decimal, date_order=order), dataset.spans(size)


def _refuse_cells(source: object, options: FileOptions) -> None:
    if options.cells is not None:
        raise InputError(f"{source} is not a sheet or text, so {option('cells')} does not apply")


def _batches(feed: Feed, needs: Needs, notation: Notation, size: int) -> Iterator[Batch]:
    pieces: list[Batch] = []
    room = size
    for cells, before, after in feed.blocks():
        notation.study(cells, feed)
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
            pieces.append(clean(piece, feed.match, needs, notation, progress))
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
