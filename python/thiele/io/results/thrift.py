"""Thrift's compact protocol, as far as the footer of a Parquet file needs it."""

from __future__ import annotations

from io import BytesIO
from typing import Any, NamedTuple, TypeAlias

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(1, 13)
_WIDTHS = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8}


class Field(NamedTuple):
    """The value of a list is a `Field` too, with the kind of its items and the items."""

    kind: int
    value: Any


Struct: TypeAlias = dict[int, Field]
"""Fields by their numbers."""


def _read_unsigned(stream: BytesIO) -> int:
    number = shift = 0
    while (byte := stream.read(1)[0]) & 0x80:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
    return number | byte << shift


def _read(stream: BytesIO, kind: int) -> Any:
    if kind in (I16, I32, I64):
        zigzag = _read_unsigned(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == STRUCT:
        return read_struct(stream)
    if kind in (LIST, SET):
        count, inner = divmod(stream.read(1)[0], 16)
        count = count if count < 15 else _read_unsigned(stream)
        return Field(inner, [_read(stream, inner) for _ in range(count)])
    return stream.read(_read_unsigned(stream) if kind == BINARY else _WIDTHS[kind])


def read_struct(stream: BytesIO) -> Struct:
    fields, number = {}, 0
    while header := stream.read(1)[0]:
        step, kind = divmod(header, 16)
        number = number + step if step else _read(stream, I16)
        fields[number] = Field(kind, None if kind in (TRUE, FALSE) else _read(stream, kind))
    return fields


def _unsigned(number: int) -> bytes:
    digits = bytearray()
    while number > 0x7F:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*digits, number])


def _encoded(kind: int, value: Any) -> bytes:
    if kind in (I16, I32, I64):
        return _unsigned((value << 1) ^ (value >> 63))
    if kind == STRUCT and not isinstance(value, bytes):
        return encoded(value)
    if kind in (LIST, SET):
        inner, items = value
        count = len(items)
        head = bytes([min(count, 15) << 4 | inner]) + (_unsigned(count) if count >= 15 else b"")
        return head + b"".join(_encoded(inner, item) for item in items)
    return (_unsigned(len(value)) if kind == BINARY else b"") + bytes(value)


def encoded(fields: Struct) -> bytes:
    """The struct as bytes. Those inside it may be bytes already."""
    data, last = bytearray(), 0
    for number, (kind, value) in sorted(fields.items()):
        step, last = number - last, number
        data += bytes([step << 4 | kind]) if step < 16 else bytes([kind]) + _encoded(I16, number)
        if value is not None:
            data += _encoded(kind, value)
    return bytes(data + b"\0")
