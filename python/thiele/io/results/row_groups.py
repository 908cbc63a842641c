"""One Parquet file from many frames, in one pass.

Polars cannot append to Parquet. But a file is only row groups and a footer that says where they
are, so each frame is written in memory, its row groups are copied out, and the footers are joined.
The numbers of the fields are those of `parquet.thrift` in the format's specification.
"""

from __future__ import annotations

from collections.abc import Mapping
from io import BytesIO
from typing import BinaryIO

import polars as pl

from thiele.io.results import thrift
from thiele.io.results.thrift import Field, Struct

_MAGIC = b"PAR1"
_FILE_ROWS, _FILE_GROUPS = 3, 4
_GROUP_COLUMNS, _GROUP_OFFSET, _GROUP_ORDINAL = 1, 5, 7
_COLUMN_OFFSET, _COLUMN_PAGES, _COLUMN_INDEXES = 2, 3, (4, 5, 6, 7)
_PAGE_OFFSETS = 9, 10, 11, 14


def _shift(fields: Struct, distance: int, *offsets: int) -> None:
    for number in offsets:
        if number in fields and fields[number].value:
            fields[number] = Field(thrift.I64, fields[number].value + distance)


def _moved(group: Struct, distance: int) -> bytes:
    """A row group's description, without the optional parts that would no longer be true."""
    _shift(group, distance, _GROUP_OFFSET)
    group.pop(_GROUP_ORDINAL, None)
    for column in group[_GROUP_COLUMNS].value.value:
        _shift(column, distance, _COLUMN_OFFSET)
        _shift(column[_COLUMN_PAGES].value, distance, *_PAGE_OFFSETS)
        for number in _COLUMN_INDEXES:
            column.pop(number, None)
    return thrift.encoded(group)


class RowGroups:
    """Writes frames of one schema to a file, which is Parquet once `finish` has been called."""

    def __init__(self, file: BinaryIO, metadata: Mapping[str, str]) -> None:
        self._file, self._metadata = file, dict(metadata)
        self._footer: Struct = {}
        self._groups: list[bytes] = []
        self._rows = 0
        file.write(_MAGIC)

    def append(self, frame: pl.DataFrame) -> None:
        alone = BytesIO()
        # On results, level 1 takes half the time of the default, for a few percent more space.
        frame.write_parquet(
            alone, compression_level=1, metadata=None if self._footer else self._metadata
        )
        data = alone.getvalue()
        end = alone.seek(len(data) - 8 - int.from_bytes(data[-8:-4], "little"))
        footer = thrift.read_struct(alone)
        self._footer = self._footer or footer
        if frame.height:
            distance = self._file.tell() - len(_MAGIC)
            self._groups += [_moved(group, distance) for group in footer[_FILE_GROUPS].value.value]
            self._rows += frame.height
            self._file.write(memoryview(data)[len(_MAGIC) : end])

    def finish(self) -> None:
        if not self._footer:
            self.append(pl.DataFrame())
        self._footer[_FILE_ROWS] = Field(thrift.I64, self._rows)
        self._footer[_FILE_GROUPS] = Field(thrift.LIST, Field(thrift.STRUCT, self._groups))
        footer = thrift.encoded(self._footer)
        self._file.write(footer + len(footer).to_bytes(4, "little") + _MAGIC)
