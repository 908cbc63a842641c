"""Whole numbers as text, in a form that Polars takes without a copy."""

from __future__ import annotations

from thiele import _core
from thiele.limits import Integers


class Numerals:
    def __init__(self, numbers: Integers, threads: int = 1) -> None:
        self._numbers, self._threads = numbers, threads

    def __arrow_c_array__(self, requested_schema: object = None) -> tuple[object, object]:
        return _core.numerals(self._numbers, self._threads)
