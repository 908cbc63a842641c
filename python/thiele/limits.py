"""The limits on input, all well above real use, and the checks of plain numbers."""

from __future__ import annotations

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from thiele.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

SAME_DATE = 1e-9
"""Dates closer than this many years are the same date."""

FORMULA_CHARACTERS = 20_000
FORMULA_DEPTH = 200
FORMULA_PARTS = 20_000
STATES = 256
PAYMENTS = 1_000
TERM = 1_000.0
LIFETIME = 20_000.0
"""How far a contract without a term is followed before it counts as never ending."""
NEGLIGIBLE = 1e-16
"""Such a contract ends once the chance of being paid, discounted, is down to this."""
FREQUENCY = 366
TIMES = 1_000_000
TABLE_CELLS = 2_000_000
FILE_BYTES = 64 * 2**20
"""The size of a product, table or curve file. Policy files have no limit."""


def number(value: object, what: str, least: float = -math.inf, most: float = math.inf) -> float:
    """`value` as a finite float from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {value!r}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{what} must be finite, not {result}")
    if not least <= result <= most:
        span = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{what} must be {span}, not {result:g}")
    return result


def whole(value: object, what: str, least: float = -math.inf, most: float = math.inf) -> int:
    """`value` as an integer from `least` to `most`."""
    result = number(value, what, least, most)
    if not result.is_integer():
        raise InputError(f"{what} must be a whole number, not {result:g}")
    return int(result)


def array(values: Any, what: str, ndim: int | None = None, *, gaps: bool = False) -> Floats:
    """A read-only copy of `values` as finite floats. With `gaps`, NaN marks an empty cell."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        result = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be an array of real numbers") from None
    if ndim is not None and (result.ndim != ndim or result.size == 0):
        shape = "list" if ndim == 1 else f"{ndim}-dimensional array"
        raise InputError(f"{what} must be a non-empty {shape} of numbers")
    bad = np.isinf(result) if gaps else ~np.isfinite(result)
    if bad.any():
        raise InputError(f"{what} must be finite, not {result[bad].flat[0]}")
    result.flags.writeable = False
    return result


def plain(values: Any) -> Any:
    """A result as a float, if it was asked for at one point rather than at an array of them."""
    return values if np.ndim(values) else float(values)


def increasing(values: Any, what: str) -> Floats:
    """`values` as a strictly increasing list."""
    result = array(values, what, 1)
    falls = np.flatnonzero(np.diff(result) <= 0)
    if falls.size:
        before, after = result[falls[0] : falls[0] + 2]
        raise InputError(f"{what} must increase, but {after:g} follows {before:g}")
    return result
