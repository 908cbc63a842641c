"""The file format that cpp/replay/value.hpp reads: a letter, eight bytes, and any contents."""

import struct
from typing import BinaryIO

import numpy as np


class System(dict):
    """The fields of a compiled system."""


def write(file: BinaryIO, value) -> None:
    def head(kind: bytes, number: int) -> None:
        file.write(kind + struct.pack("<Q", int(number) % 2**64))

    if value is None:
        head(b"n", 0)
    elif isinstance(value, int | np.integer | np.bool_):
        head(b"i", value)
    elif isinstance(value, float | np.ndarray):
        head(b"f" if isinstance(value, float) else b"a", np.size(value))
        file.write(np.asarray(value, "<f8").tobytes())
    elif isinstance(value, str):
        head(b"t", len(value))
        file.write(value.encode("ascii"))
    else:
        is_dict = isinstance(value, dict)
        items = [part for pair in value.items() for part in pair] if is_dict else value
        head(b"s" if isinstance(value, System) else b"d" if is_dict else b"l", len(items))
        for item in items:
            write(file, item)


def read(file: BinaryIO):
    """Answers, which are lists of arrays and text."""
    kind, length = struct.unpack("<cQ", file.read(9))
    if kind == b"a":
        return np.frombuffer(file.read(8 * length), "<f8", length)
    return file.read(length).decode() if kind == b"t" else [read(file) for _ in range(length)]
