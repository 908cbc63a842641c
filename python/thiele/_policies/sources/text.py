"""Policies in delimited text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from thiele._book.columns import Needs
from thiele._policies.headers import match_headers, wanted_headers
from thiele._policies.sources.feed import Feed, find_header
from thiele.errors import InputError
from thiele.io.files import located
from thiele.io.options import Block, FileOptions
from thiele.io.overlap import ahead
from thiele.io.text import delimited
from thiele.io.text.cells import HEADER_ROWS, Cells

_GROUP = re.compile(rb"\.\d\d\d(?!\d)")
_QUOTED_COMMA = re.compile(rb'"[^",\n]*\d,\d')


def text_feed(
    path: Path, needs: Needs, options: FileOptions, decimal: Callable[[], str | None]
) -> Feed:
    """`decimal` gives the decimal mark, as far as the blocks so far have settled it."""
    source, wanted = str(path), wanted_headers(needs, options)
    start, _ = next(delimited.record_blocks(path, options.encoding), (b"\n", 1.0))
    delimiter = delimited.find_delimiter(start, wanted, options, source)
    if options.block is not None:
        return _picked(path, delimiter, options.block, needs, options)
    top = delimited.first_rows(start, delimiter, source)
    index, headers = find_header(top, wanted)
    width = _row_width(top, index)
    with located(f"{source}, row {index + 1}"):
        match = match_headers(headers[:width], needs, options)
    floats = set(match.numbers.values()) - {*match.kept.values(), *match.labels.values()}

    @cache
    def starts_with_points() -> bool:
        early = replace(top[index + 1 :], plain=False)
        return early.decimal_evidence(match.number_headers).votes["."] > 0

    def has_points() -> bool:
        return decimal() == "." or (decimal() is None and delimiter == ",")

    def trusted(block: bytes) -> bool:
        """Whether numbers that were read with points stand. 1.000 may prove to be a thousand."""
        if decimal() is None and b"." in block and _GROUP.search(block):
            return has_points() and starts_with_points()
        return has_points()

    def records() -> Iterator[tuple[bytes, float]]:
        found = delimited.record_blocks(path, options.encoding, delimiter)
        for count, (block, after) in enumerate(found):
            yield block if count else delimited.drop_records(block, delimiter, index + 1), after

    def quickly(block: tuple[bytes, float]) -> Cells | None:
        if not has_points():
            return None
        return delimited.split_clean(block[0], delimiter, source, width, floats)

    def blocks() -> Iterator[tuple[Cells, float, float]]:
        row, before = index + 2, 0.0
        for (block, after), found in ahead(quickly, records()):
            if found is not None and trusted(block):
                cells = replace(found, rows=np.arange(row, row + len(found)))
            else:
                cells = delimited.split(block, delimiter, source, row, width)
            yield cells, before, after
            row, before = row + len(cells), after

    def quoted() -> Iterator[Cells]:
        for block, _ in records():
            if b'"' in block and _QUOTED_COMMA.search(block):
                yield delimited.split(block, delimiter, source, width=width)

    return Feed(match, blocks, quoted)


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


def _picked(path: Path, delimiter: str, block: Block, needs: Needs, options: FileOptions) -> Feed:
    """The policies in a block of the file's rows and columns."""

    def inside() -> Iterator[tuple[Cells, float]]:
        row, (first, last) = 0, (block.rows.start, block.rows.stop)
        for text, after in delimited.record_blocks(path, options.encoding, delimiter):
            cells = delimited.split(text, delimiter, str(path), row + 1)
            wanted = slice(max(first - row, 0), None if last is None else last - row)
            row += len(cells)
            ended = last is not None and row >= last
            if row > first:
                yield cells[wanted], 1.0 if ended else after
            if ended:
                return

    def cropped(cells: Cells, width: int) -> Cells:
        return cells.columns(range(block.columns.start, block.columns.start + width))

    tops: list[Cells] = []
    for cells, _ in inside():
        tops.append(cells[:HEADER_ROWS])
        if sum(map(len, tops)) >= HEADER_ROWS:
            break
    widest = max((top.frame.width for top in tops), default=0)
    width = min(widest, block.columns.stop or widest) - block.columns.start
    filled = [top for top in tops if width > 0 and any(map(any, cropped(top, width).lines()))]
    if not filled:
        raise InputError(f"{path} has nothing in the cells {options.cells}")
    top, wanted = filled[0], wanted_headers(needs, options)
    index, headers = find_header(cropped(top, width), wanted)
    assert top.fields is not None
    header_row, most = int(top.rows[index]), int(top.fields[index])
    width = max(k for k, text in enumerate(headers) if text) + 1
    with located(f"{path}, row {header_row}"):
        match = match_headers(headers[:width], needs, options)

    def blocks() -> Iterator[tuple[Cells, float, float]]:
        before = 0.0
        for cells, after in inside():
            assert cells.fields is not None
            # A row may end with the block. One that is longer than the header's may have slipped.
            short = np.minimum(cells.fields - block.columns.start, width).clip(0)
            fields = np.where(cells.fields > most, width + cells.fields - most, short)
            body = replace(cropped(cells, width), fields=fields)
            yield body[int(np.searchsorted(cells.rows, header_row, "right")) :], before, after
            before = after

    return Feed(match, blocks, lambda: (cells for cells, _, _ in blocks()))
