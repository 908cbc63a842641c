"""Columns that steer a calculation, rather than describe a policy.

A control is at once a leaf of a formula and the key of its values in a `Book`. So a system is
compiled once, in terms of `LEVEL` say, and is run on `book.steered({LEVEL: levels})`.
"""

from __future__ import annotations

import math

from thiele.formulas.formula import Formula

DEFAULT_VALUES: dict[str, float] = {}
"""By column, for the controls that a book need not set."""


class Control(Formula):
    """Its column's name starts with _, which that of a policy's column cannot."""

    __slots__ = ()

    def __init__(self, name: str, default: float | None = None) -> None:
        super().__init__("col", (), f"_{name}")
        if default is not None:
            DEFAULT_VALUES[self.column] = default

    @property
    def column(self) -> str:
        name: str = self._data
        return name


START = Control("start")
"""Where a sweep begins, in years since issue. By default it is the policy's `elapsed`."""
STOP = Control("stop", math.inf)
"""The latest time at which it ends."""
ENTRY = Control("entry")
"""When the current stay began. By default it is `duration` before the start."""
OPENING = Control("opening", 1.0)
"""1 if what falls due at the very start counts, and 0 for a life that has only just moved."""
HORIZON = Control("horizon", math.inf)
"""Where a contract for life is cut off, when a sweep must know that in advance."""
REGIME = Control("regime", 0.0)
"""The time at which the kernels of a stay read their steps in time."""

ARRIVAL = Control("arrival", 0.0)
"""For a stay that a move on a date began: the move's place in the model's order, from 1."""
CASE = Control("case")
"""In a book of several products, the position of a row's own among `Needs.cases`."""
FUTURE = Control("future", 0.0)
"""1 if `elapsed` may be negative, for a policy that is not yet issued."""

LEVEL = Control("level")
"""The premium level."""
FIXED = Control("fixed", 1.0)
"""A weight on what does not depend on the level. With 0 only the premium pattern is left."""
NATURAL_WEIGHT = Control("natural", 1.0)
"""A weight on natural premiums."""
