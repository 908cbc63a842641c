"""What a file cannot say about itself."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from thiele import limits
from thiele.errors import InputError, check_choice


@dataclass(frozen=True)
class FileOptions:
    """How to read a file of policies, a table or a curve. What is left out is read from the file.

    `decimal` is "." or ",". `date_order` settles dates such as 03/04/1980. `date` is the
    valuation date. `columns` maps a name that is needed to the file's header for it, or to ""
    if the file has no such column. `sheet` names a sheet of a workbook. `last_year` is the
    latest year that two digits can stand for. `date_system` is 1900 or 1904, for dates that are
    a spreadsheet's day numbers.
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
        if self.date is not None:
            from thiele.io.dates import single_date

            object.__setattr__(self, "date", single_date(self.date, self))


def option(name: str) -> str:
    """An option's name, for a message that serves Python, product files and the command line."""
    return f"the option {name} (--{name.replace('_', '-')})"


def column_option(name: str, header: str = "HEADER") -> str:
    return f'columns = {{"{name}": "{header}"}} (--column "{name}={header}")'


def given(options: FileOptions | None) -> FileOptions:
    if not isinstance(options, FileOptions | None):
        raise InputError(f"options must be th.FileOptions, not {type(options).__name__}")
    return options or FileOptions()
