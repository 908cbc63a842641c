"""Splitting delimited text into cells. Polars reads it, and each row's fields are counted."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from thiele import limits
from thiele.errors import InputError
from thiele.io.files import plain_ends, text_blocks
from thiele.io.option_names import option
from thiele.io.options import FileOptions
from thiele.io.text.cells import HEADER_ROWS, Cells, header_score
from thiele.limits import Integers

_QUOTE, _NEWLINE = ord('"'), ord("\n")
_LONGEST_QUOTED = 2**23
_WIDEST = 16_384
_STRETCH = 2**17
# Polars would try to unpack text that starts as a zlib stream does.
_LIKE_COMPRESSED = (b"x^", b"x\x01", b"x\x9c", b"x\xda")


def _bytes(block: bytes) -> NDArray[np.uint8]:
    return np.frombuffer(block, np.uint8)


def _holds(block: bytes, *signs: bytes) -> list[bool]:
    """Whether each sign occurs. A stretch at a time stays in the cache for them all."""
    found = [False] * len(signs)
    for start in range(0, len(block), _STRETCH):
        for k, sign in enumerate(signs):
            found[k] = found[k] or block.find(sign, start, start + _STRETCH) >= 0
    return found


def _count(block: bytes, sign: str) -> int:
    data, starts = _bytes(block), range(0, len(block), _STRETCH)
    return sum(int(np.count_nonzero(data[k : k + _STRETCH] == ord(sign))) for k in starts)


def record_blocks(
    path: Path, encoding: str | None, delimiters: str = ",;\t|"
) -> Iterator[tuple[bytes, float]]:
    """Blocks of whole records: a line break inside quotes does not end one."""
    carried = b""
    for block, progress in text_blocks(path, encoding):
        block, carried = carried + block, b""
        if progress < 1 and b'"' in block:
            cut = _open_record(block, delimiters.encode())
            block, carried = block[:cut], block[cut:]
        if block:
            yield block if block.endswith(b"\n") else block + b"\n", progress


def _open_record(block: bytes, delimiters: bytes) -> int:
    """Where the record starts that has a quoted field still open, or else the block's end."""
    last = block.rfind(b'"')
    if last and block[last - 1] not in b'" \r\n' + delimiters:
        # A lone quote after text closes a field or is bare, and either way leaves none open.
        return len(block)
    data, borders = _bytes(block), np.zeros(256, bool)
    borders[list(b'"\r\n' + delimiters)] = True
    quotes = np.flatnonzero(data == _QUOTE)
    if not (borders[data[quotes[::2] - 1]].all() and borders[data[quotes[1::2] + 1]].all()):
        # Some are bare, as in 5'10". Only a quote at the start of a field opens it.
        inner = b"[^\r\n" + re.escape(delimiters) + b"]"
        field = rb'(?<!%b) *+(")(?:[^"]|"")*+(?:(") *+(?!%b)|\Z)' % (inner, inner)
        spans = [(found.start(1), found.start(2)) for found in re.finditer(field, block)]
        quotes = np.array([at for span in spans for at in span if at >= 0], np.intp)
    cut = len(block)
    while np.searchsorted(quotes, cut) % 2:
        cut = block.rfind(b"\n", 0, quotes[np.searchsorted(quotes, cut) - 1]) + 1
    return cut if len(block) - cut < _LONGEST_QUOTED else len(block)


def _requoted(block: bytes, delimiter: str) -> bytes:
    """The block with plain line ends, no spaces around quotes, and stray quotes quoted."""
    block = plain_ends(block)
    if b'"' not in block:
        return block
    data = _bytes(block)
    quotes = np.flatnonzero(data == _QUOTE)
    # The byte before the first is the last, which is a line end too.
    beside = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
    if len(quotes) % 2 == 0 and np.isin(beside, [_QUOTE, _NEWLINE, ord(delimiter)]).all():
        return block
    inner = b"[^\n" + re.escape(delimiter.encode()) + b"]"
    field = rb'(?<!%b)(?: *+("(?:[^"]|"")*+") *+(?!%b)|(?:(?!")%b)*+"%b*+)' % ((inner,) * 4)
    return re.sub(field, lambda m: m[1] or b'"%b"' % m[0].replace(b'"', b'""'), block)


def _records(block: bytes, delimiter: str) -> tuple[Integers, Integers]:
    """Where each record of a regularly quoted block ends, and how many fields it has."""
    data = _bytes(block)
    ends, breaks = data == _NEWLINE, data == ord(delimiter)
    if b'"' in block:
        outside = ~np.logical_xor.accumulate(data == _QUOTE)
        ends &= outside
        breaks &= outside
    positions = np.flatnonzero(ends)
    before = np.searchsorted(np.flatnonzero(breaks), positions)
    return positions + 1, np.diff(before, prepend=0) + 1


def _as_text(block: bytes, delimiter: str, width: int, source: str) -> pl.DataFrame:
    header = delimiter.join(f"c{k}" for k in range(width)).encode()
    try:
        return pl.read_csv(
            header + b"\n" + block,
            separator=delimiter,
            infer_schema=False,
            truncate_ragged_lines=True,
        )
    except pl.exceptions.PolarsError as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{source} cannot be read as delimited text: {reason}") from None


def split(
    block: bytes, delimiter: str, source: str, first_row: int = 1, width: int | None = None
) -> Cells:
    """Every record as text, cut or padded to `width`, or else to the widest."""
    block = _requoted(block, delimiter)
    ends, fields = _records(block, delimiter)
    if width is None:
        width = int(fields.max(initial=1))
        if width > _WIDEST or width * len(fields) > 4 * limits.TABLE_CELLS:
            raise InputError(f"{source} has too many cells: {len(fields):,} rows of {width:,}")
    frame = _as_text(block, delimiter, width, source)
    if frame.height != len(fields):
        raise InputError(f"{source} has quotes that do not pair up, from row {first_row} on")
    # A row of bare delimiters is empty, however many it has.
    for k in np.flatnonzero(fields > width):
        if not block[ends[k - 1] if k else 0 : ends[k]].strip(b" \n" + delimiter.encode()):
            fields[k] = width
    rows = first_row + np.arange(len(fields))
    return Cells(source, frame, rows, fields=fields, plain=delimiter == ",", spaces=b" " in block)


def split_clean(
    block: bytes, delimiter: str, source: str, width: int, floats: Collection[int]
) -> Cells | None:
    """The records with their numbers read, if the block needs no more care than that.

    The rows are left for the caller to number.
    """
    if block.startswith(_LIKE_COMPRESSED):
        return None
    schema = {f"c{k}": pl.Float64() if k in floats else pl.String() for k in range(width)}
    quotes, spaces = _holds(block, b'"', b" ")
    try:
        frame = pl.read_csv(
            block,
            has_header=False,
            separator=delimiter,
            schema=schema,
            quote_char='"' if quotes else None,
        )
    except pl.exceptions.PolarsError:
        return None
    if quotes:
        # A record of several lines may come of a stray quote, and Polars takes quotes that
        # follow a space for text.
        data = _bytes(block)
        if np.count_nonzero(data == _NEWLINE) != frame.height:
            return None
        if spaces and ((data[:-1] == ord(" ")) & (data[1:] == _QUOTE)).any():
            return None
    # Polars refuses a long row, but pads a short one with nulls and may skip a blank first one.
    fields, doubt = None, frame.to_series(width - 1).has_nulls()
    if doubt and not quotes:
        doubt = _count(block, delimiter) != frame.height * (width - 1)
    if doubt or block.startswith((b"\n", b"\r")):
        _, fields = _records(_requoted(block, delimiter) if quotes else block, delimiter)
        if len(fields) != frame.height:
            return None
    rows = np.broadcast_to(np.int64(0), frame.height)
    return Cells(source, frame, rows, fields=fields, plain=True, spaces=spaces)


def _cut(block: bytes, delimiter: str, count: int) -> tuple[bytes, bytes]:
    """The first records, and the rest."""
    end = 0
    for _ in range(count):
        end = block.find(b"\n", end) + 1 or len(block)
    if b'"' in block[:end]:
        block = _requoted(block, delimiter)
        end = _records(block, delimiter)[0][:count][-1]
    return block[:end], block[end:]


def drop_records(block: bytes, delimiter: str, count: int) -> bytes:
    return _cut(block, delimiter, count)[1]


def first_rows(block: bytes, delimiter: str, source: str) -> Cells:
    """The rows among which the header is looked for, and some after them."""
    return split(_cut(block, delimiter, 2 * HEADER_ROWS)[0], delimiter, source)


def find_delimiter(block: bytes, wanted: frozenset[str], options: FileOptions, source: str) -> str:
    """The delimiter under which some early row looks most like the header."""
    if options.delimiter is not None:
        return options.delimiter
    if b"\0\0" in block[:1024]:
        raise InputError(f"{source} is not text, or needs {option('encoding')}")
    if declared := re.match(rb'"?sep=([,;|\t])"?\r?\n', block, re.IGNORECASE):
        return declared[1].decode()
    start = block[: block.find(b"\n", 2**15) + 1] or block

    def score(delimiter: str) -> tuple[int, int]:
        lines = first_rows(start, delimiter, source).lines(HEADER_ROWS)
        return max(header_score(line, wanted) for line in lines)

    choices = ";\t|," if options.decimal == "," else ",;\t|"
    others = [sign for sign in choices[1:] if sign.encode() in start]
    return max([choices[0], *others], key=score) if others else choices[0]
