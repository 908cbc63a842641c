"""Sums by group that move to a temporary file once they would crowd the memory."""

from __future__ import annotations

import os
import tempfile
import weakref
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from thiele.errors import ThieleError
from thiele.limits import Floats
from thiele.valuation.cashflows import added

HELD_BYTES = 64_000_000


@contextmanager
def _disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ThieleError(
            f"the sums of so many groups need a temporary file, which failed: {error.strerror}. "
            "TMPDIR chooses its folder."
        ) from error


class Spool:
    """Arrays by key, which may differ in their first axis. A pickled copy carries all of them."""

    def __init__(self) -> None:
        self._held: dict[Hashable, Floats] = {}
        self._places: dict[Hashable, tuple[int, tuple[int, ...]]] = {}
        self._bytes = 0
        self._file: Any = None

    def __contains__(self, key: Hashable) -> bool:
        return key in self._held or key in self._places

    def length(self, key: Hashable) -> int:
        return len(self._held[key]) if key in self._held else self._places[key][1][0]

    def __getitem__(self, key: Hashable) -> Floats:
        if key in self._held:
            return self._held[key]
        offset, shape = self._places[key]
        values = np.empty(shape)
        with _disk():
            self._file.seek(offset)
            self._file.readinto(values)
        return values

    def add(self, key: Hashable, values: Floats) -> None:
        values = np.ascontiguousarray(added(self[key], values) if key in self else values)
        self._bytes -= self._held.pop(key, np.empty(0)).nbytes
        if key not in self._places and self._bytes + values.nbytes <= HELD_BYTES:
            # A view would keep a larger array alive.
            self._held[key] = values if values.base is None else values.copy()
            self._bytes += values.nbytes
            return
        with _disk():
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the sums)
                weakref.finalize(self, self._file.close)
            offset, shape = self._places.get(key, (0, ()))
            same = shape == values.shape
            offset = self._file.seek(offset) if same else self._file.seek(0, os.SEEK_END)
            self._file.write(values)
            self._file.flush()
        self._places[key] = offset, values.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (), None, None, ((key, self[key]) for key in (*self._held, *self._places))

    def __setitem__(self, key: Hashable, values: Floats) -> None:
        """How pickle fills an empty one."""
        assert key not in self
        self.add(key, values)
