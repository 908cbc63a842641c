"""What the readers of table files have in common: raw values, the user's choices, refusals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NoReturn, SupportsIndex, TypeAlias, get_args

import numpy as np

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Beyond, Fractional, Table
from thiele.limits import Floats, Integers

Values: TypeAlias = Literal["q", "m", "l", "improvement"]
Rows: TypeAlias = Literal["issue", "attained"]
Between: TypeAlias = Literal["nearest", "linear", "abridged"]

LARGEST_KEY = 9_999
_CHOICES = {
    "beyond": ("last", "close"),
    "values": ("q", "m", "l", "improvement"),
    "rows": ("issue", "attained"),
    "between": ("nearest", "linear", "abridged"),
}


@dataclass(frozen=True)
class Choices:
    """The keywords of `read_table` that say how values become a table."""

    fractional: Fractional = "constant"
    beyond: Beyond = None
    year: int | None = None
    values: Values | None = None
    rows: Rows | None = None
    between: Between | None = None
    per: float | None = None

    def __post_init__(self) -> None:
        check_choice("fractional assumption", self.fractional, get_args(Fractional))
        for name, known in _CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(f"choice for {name}", getattr(self, name), known)
        if self.year is not None:
            limits.whole(self.year, "year")
        if self.per is not None:
            limits.number(self.per, "per", 1)

    def refuse(self, *names: str) -> None:
        """Refuse choices that this table has no use for."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{name}={getattr(self, name)!r} does not apply to this table")

    def keywords(self, name: str) -> dict[str, Any]:
        return {"fractional": self.fractional, "beyond": self.beyond, "name": name}


def check_cells(count: int, source: str | None = None) -> None:
    """Refuse a table that is past the limit, as soon as its size is known."""
    if count > limits.TABLE_CELLS:
        place = f"{source}: " if source else ""
        raise InputError(f"{place}a table may have at most {limits.TABLE_CELLS:,} cells")


@dataclass(frozen=True)
class Block:
    """The cells that are not empty: `keys` has a row for each value, and a column for each axis."""

    axes: tuple[str, ...]
    keys: Integers
    values: Floats
    description: str = ""

    @classmethod
    def of(cls, axes: Sequence[str], keys: Any, values: Any, description: str = "") -> Block:
        numbers = np.asarray(values, dtype=np.float64).ravel()
        check_cells(numbers.size)
        filled = ~np.isnan(numbers)
        places = np.asarray(keys, dtype=np.float64).reshape(len(numbers), len(axes))[filled]
        for row, axis in np.argwhere(places != np.clip(np.floor(places), 0, LARGEST_KEY)):
            raise InputError(
                f"{axes[axis]} {places[row, axis]:g} is not a whole number from 0 to {LARGEST_KEY}"
            )
        return cls(tuple(axes), places.astype(np.int64), numbers[filled], description)

    def place(self, index: SupportsIndex) -> str:
        return ", ".join(f"{a} {k}" for a, k in zip(self.axes, self.keys[int(index)], strict=True))

    def where(self, chosen: Any) -> Block:
        return Block(self.axes, self.keys[chosen], self.values[chosen], self.description)

    def dense(self) -> tuple[Floats, list[int]]:
        """The values in an array with NaN for the gaps, and the first key on each axis."""
        if not self.values.size:
            raise InputError("the table has no values")
        first = self.keys.min(axis=0)
        shape = self.keys.max(axis=0) - first + 1
        check_cells(int(shape.prod()))
        flat = np.ravel_multi_index(tuple((self.keys - first).T), shape)
        for index in np.flatnonzero(np.bincount(flat)[flat] > 1):
            raise InputError(f"there are two values for {self.place(index)}")
        array = np.full(shape, np.nan)
        array.flat[flat] = self.values
        return array, first.tolist()


def merged(blocks: Sequence[Block]) -> Block:
    keys = np.concatenate([block.keys for block in blocks])
    values = np.concatenate([block.values for block in blocks])
    return Block(blocks[0].axes, keys, values, blocks[0].description)


@dataclass(frozen=True)
class Found:
    """One table of a file. `build` makes it, or raises the reason why it cannot be used.

    `labels` is what stands over it in the file, ending with its own header. One that is not
    `listed` has no index, and is found only by its header.
    """

    name: str
    blocks: Sequence[Block]
    build: Callable[[], Table | Scale]
    labels: Sequence[str] = ()
    preferred: bool = False
    listed: bool = True


def refuse(reason: str) -> NoReturn:
    raise InputError(reason)


@dataclass(frozen=True)
class Unusable:
    """A table of a file that cannot serve as a rate. `refusal` says why."""

    name: str
    refusal: str
    _blocks: Sequence[Block] = field(repr=False, compare=False)

    @property
    def description(self) -> str:
        """What the values are indexed by."""
        axes = dict.fromkeys(axis for block in self._blocks for axis in block.axes)
        return f"values by {' and '.join(axes).replace('_', ' ')}, not usable as rates"

    def to_frame(self) -> Any:
        """The values as the file has them, in a Polars frame, one row a cell."""
        import polars as pl

        frames = [
            pl.DataFrame(dict(zip(block.axes, block.keys.T, strict=True)) | {"value": block.values})
            for block in self._blocks
        ]
        return pl.concat(frames, how="diagonal").select(pl.exclude("value"), "value")
