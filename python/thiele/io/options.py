"""What a file cannot say about itself."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.io.dates import single_date
from thiele.io.option_names import option

PER_YEAR = {"years": 1.0, "months": 12.0, "days": 365.25}
"""The units that ages and times may be given in, and how many of each make a year."""

_CORNER = r"(?:\$?([A-Z]{1,3}))?(?:\$?([1-9][0-9]{0,11}))?"


class Block(NamedTuple):
    """A rectangle of cells, as slices that count from 0 at cell A1. An open end is None."""

    rows: slice
    columns: slice


def parse_block(text: object) -> Block:
    """The block that "K4:T127" names. "K4:T" runs to the last row, and "K:T" has every row."""
    found = isinstance(text, str) and re.fullmatch(
        f"{_CORNER}:{_CORNER}", text.replace(" ", "").upper()
    )
    if not found or not any(found.groups()[:2]) or not any(found.groups()[2:]):
        raise InputError(f'{option("cells")} must be a block such as "K4:T127", not {text!r}')
    left, top, right, bottom = found.groups()
    block = Block(
        slice(int(top or 1) - 1, int(bottom) if bottom else None),
        slice(column_position(left or "A"), column_position(right) + 1 if right else None),
    )
    if any(side.stop is not None and side.stop <= side.start for side in block):
        raise InputError(
            f"{option('cells')} must run from the top left to the bottom right, not {text!r}"
        )
    return block


def column_position(letters: str) -> int:
    """The position of a spreadsheet's column: 0 for A, and 26 for AA."""
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters))) - 1


def column_letters(position: int) -> str:
    """The name of a spreadsheet's column: A for 0, and AA for 26."""
    before, last = divmod(position, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


@dataclass(frozen=True)
class FileOptions:
    r"""How to read a file of policies, a table or a curve. What is left out is read from the file.

    - `encoding` is a name such as "cp1252", and `delimiter` one sign such as ";", or "tab".
    - `decimal` is "." or ",".
    - `date_order` is "dmy" or "mdy", and settles dates such as 03/04/1980.
    - `date` is the valuation date.
    - `columns` maps a name that is needed to the file's header for it, or to "" if the file has no
      such column.
    - `sheet` names a sheet of a workbook.
    - `last_year` is the latest year that two digits can stand for.
    - `date_system` is 1900 or 1904, for dates that are a spreadsheet's day numbers.
    - `cells` picks a block of a sheet or text file, such as "K4:T127".
    - `units` maps a policy's column to "months" or "days", if it is not in years.

    >>> from pathlib import Path
    >>> _ = Path("tafel.csv").write_text("Alter;Tod\n60;0,0058\n61;0,0064\n")
    >>> options = th.FileOptions(decimal=",", columns={"age": "Alter", "q": "Tod"})
    >>> round(th.probability(th.read_table("tafel.csv", options=options))(age=61), 4)
    0.0064
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    date: str | datetime.date | None = None
    columns: Mapping[str, str] = field(default_factory=dict, hash=False)
    sheet: str | None = None
    last_year: int | None = None
    date_system: int | None = None
    cells: str | None = None
    units: Mapping[str, str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name in ("encoding", "delimiter", "sheet"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{option(name)} must be text, not {getattr(self, name)!r}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f'unknown encoding "{self.encoding}"') from None
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (
            len(self.delimiter.encode(errors="replace")) != 1
            or self.delimiter.isalnum()
            or self.delimiter in '"\r\n\0'
        ):
            raise InputError(
                f'{option("delimiter")} must be one sign such as ";", or "tab", '
                f"not {self.delimiter!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f'{option("decimal")} must be "." or ",", not {self.decimal!r}')
        if self.date_order is not None:
            check_choice("date order", self.date_order, ("dmy", "mdy"))
        if self.last_year is not None:
            year = limits.whole(self.last_year, option("last_year"), 1900, 2400)
            object.__setattr__(self, "last_year", year)
        if self.date_system not in (None, 1900, 1904):
            raise InputError(
                f"{option('date_system')} must be 1900 or 1904, not {self.date_system!r}"
            )
        columns = {} if self.columns is None else self.columns
        if not isinstance(columns, Mapping) or not all(
            isinstance(text, str) for pair in columns.items() for text in pair
        ):
            raise InputError(f"columns must map names to the file's headers, not {columns!r}")
        object.__setattr__(self, "columns", dict(columns))
        if self.cells is not None:
            parse_block(self.cells)
        object.__setattr__(self, "units", _checked_units(self.units))
        if self.date is not None:
            object.__setattr__(self, "date", single_date(self.date, self))

    @property
    def block(self) -> Block | None:
        """The rows and columns that `cells` picks."""
        return None if self.cells is None else parse_block(self.cells)


def _checked_units(units: object) -> dict[str, str]:
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(isinstance(name, str) for name in units):
        raise InputError(f'units must map columns to units, such as "months", not {units!r}')
    for unit in units.values():
        check_choice("unit", unit, PER_YEAR)
    return dict(units)


def given(options: FileOptions | None) -> FileOptions:
    if not isinstance(options, FileOptions | None):
        raise InputError(f"options must be th.FileOptions, not {type(options).__name__}")
    return options or FileOptions()
