"""Small files read whole, as tables and curves are: a header, with numbers under it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import SupportsIndex

import numpy as np
import polars as pl
from numpy.typing import NDArray

from thiele import limits
from thiele.errors import InputError, suggestion
from thiele.io import delimited
from thiele.io.cells import HEADER_ROWS, Cells, fold, header_score
from thiele.io.conventions import settle
from thiele.io.files import check_size, kind_of, read_text
from thiele.io.numerals import not_a_number
from thiele.io.options import FileOptions, column_option, option
from thiele.io.parquet import Part
from thiele.limits import Floats

_EMPTY = ["", ".", "-", "–"]
_SHARE = r"\d\s*%"
_PER_HINT = "Give per: 1 for plain fractions, 100 for percentages, and so on."
_UNITS = (
    (r"\bper\s*100[,. ]?000\b", 1e5),
    (r"\bper\s*10[,. ]?000\b|\bbps?\b|\bbasis points\b", 1e4),
    (r"‰|\bper\s*(?:1[,. ]?000\b|mille|thousand)|^1[,. ]?000\s*[*x×]?\s*(?=[qm])", 1e3),
    (r"%|\bper\s*(?:100\b|cent)|\bpct\b", 1e2),
)


def unit_of(header: str) -> tuple[str, float | None]:
    """A header without its unit, folded, and what that unit divides the values by."""
    text = header.casefold().replace("_", " ")
    for pattern, divisor in _UNITS:
        if re.search(pattern, text):
            bare = re.sub(rf"(?:\bin\s+)?(?:{pattern})", "", text)
            return fold(re.sub(r"\(\s*\)|\[\s*\]|,\s*$", "", bare)), divisor
    return fold(header), None


def read_grids(
    path: Path, wanted: frozenset[str], options: FileOptions, sheets: Sequence[str] = ()
) -> Iterator[Cells]:
    """Each sheet of the file as text. If a workbook has any of `sheets`, it gives only those."""
    check_size(path)
    kind = kind_of(path)
    if kind == "workbook":
        from thiele.io.workbooks import Workbook

        book = Workbook(path, 4 * limits.FILE_BYTES)
        names = book.chosen(options.sheet)
        yield from map(book.cells, [name for name in names if name in sheets] or names)
    elif options.sheet is not None:
        raise InputError(f"{path} is not a workbook, so {option('sheet')} does not apply")
    elif kind == "parquet":
        yield _parquet_grid(path)
    else:
        block = (read_text(path, options.encoding).rstrip("\n") + "\n").encode()
        delimiter = delimited.find_delimiter(block, wanted, options, str(path))
        yield delimited.split(block, delimiter, str(path))


def _parquet_grid(path: Path) -> Cells:
    part = Part(path, path)
    if part.height * len(part.schema) > limits.TABLE_CELLS:
        raise InputError(f"{path} has more than {limits.TABLE_CELLS:,} cells")
    frame = part.read(0, part.height, range(len(part.schema))).fill_nan(None)
    try:
        text = frame.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise InputError(f"{path} has a column that is neither text nor numbers") from None
    numbers = frame.select(
        (pl.nth(k) if dtype.is_numeric() else pl.repeat(None, pl.len()))
        .cast(pl.Float64)
        .alias(name)
        for k, (name, dtype) in enumerate(frame.schema.items())
    )
    header = pl.DataFrame([pl.Series(name, [name]) for name in frame.columns])
    exact = pl.concat([numbers.clear(1), numbers])
    return Cells(
        str(path), pl.concat([header, text]), np.arange(part.height + 1), exact, plain=True
    )


def read_numbers(
    cells: Cells, headers: Mapping[int, str], options: FileOptions
) -> dict[int, Floats]:
    """These columns as numbers, with NaN for an empty cell. Anything else is an error."""
    mark = options.decimal or settle(cells.decimal_evidence(headers))
    columns = {}
    for position, header in headers.items():
        text, numbers = cells.column(position), cells.numbers(position, mark)
        empty = text.str.strip_chars().is_in(_EMPTY).fill_null(True)
        for index in (~empty & ~numbers.is_finite().fill_null(False)).arg_true():
            raise InputError(f"{cells.place(header, index)}: {not_a_number(text[index], mark)}")
        columns[position] = numbers.to_numpy()
    return columns


def _starts_as_number(cell: str) -> bool:
    return re.match(r"[-+−≤<=\s]*[.,]?\d", cell) is not None


class Grid:
    """The rows under a header. `key` is the position of the column that indexes them."""

    def __init__(self, cells: Cells, header: int, key: int, options: FileOptions) -> None:
        lines = cells.lines()
        self.source, self.key, self.options = cells.source, key, options
        self.title = " ".join(cell for line in lines[:header] for cell in line if cell)
        self.headers = lines[header]
        filled = [k for k in range(header + 1, len(lines)) if any(lines[k])]
        keyed = [k for k in filled if _starts_as_number(lines[k][key])]
        if not keyed:
            raise InputError(f"{self.source} has no rows under its header")
        # A row of units may come before the data, and notes after it. Neither has numbers.
        notes = {
            k
            for k in filled
            if not keyed[0] <= k <= keyed[-1]
            and not any(re.fullmatch(r"[-+−]?[\d.,]*\d\s*%?", cell) for cell in lines[k])
        }
        above = [lines[k] for k in sorted(notes) if k < keyed[0]]
        self.units = [" ".join(texts) for texts in zip(self.headers, *above, strict=True)]
        self.cells = cells[np.array([k for k in filled if k not in notes])]
        self._width = max(k for k, text in enumerate(self.headers) if text) + 1
        for index, line in enumerate(self.cells.lines()):
            if any(line[self._width :]):
                raise InputError(
                    f"{self.source}, row {self.cells.rows[index]}: there are more fields than "
                    "headers. Put quotes around a value that holds the delimiter."
                )

    def check_complete(self) -> None:
        """Refuse a short row, whose values could belong to other columns."""
        if self.cells.fields is not None:
            for index in np.flatnonzero(self.cells.fields < self._width):
                raise InputError(
                    f"{self.source}, row {self.cells.rows[index]}: the row has "
                    f"{self.cells.fields[index]} fields where {self._width} are expected"
                )

    def place(self, position: int, index: SupportsIndex) -> str:
        return self.cells.place(self.headers[position], int(index))

    def numbers(self, positions: Iterable[int], per: float | None = None) -> dict[int, Floats]:
        """Columns of rates, divided by `per` or by the unit in their headers."""
        headers = {position: self.headers[position] for position in positions}
        columns = read_numbers(self.cells, headers, self.options)
        for position, values in columns.items():
            signed = self.cells.column(position).str.contains("[%‰]").fill_null(False).to_numpy()
            if per is None and re.search(_SHARE, self.units[position]):
                raise InputError(
                    f'{self.source}: the % in "{self.headers[position]}" may or may not be the '
                    f"unit of its values. {_PER_HINT}"
                )
            divisor = per or unit_of(self.units[position])[1]
            if divisor is None and (~signed & (np.nan_to_num(values) != 0)).any():
                self._check_unitless(position, signed)
            columns[position] = np.where(signed, values, values / (divisor or 1))
        return columns

    def _check_unitless(self, position: int, signed: NDArray[np.bool_]) -> None:
        # A title may name a rate of interest or a share of a table, as in "at 4%".
        if unit_of(re.sub(_SHARE, "", self.title))[1] is not None:
            raise InputError(
                f"{self.source}: the title speaks of a unit, the header does not. {_PER_HINT}"
            )
        if signed.any():
            place = self.place(position, int(np.argmax(signed)))
            raise InputError(
                f"{place}: this value has a percent sign, and others have none. {_PER_HINT}"
            )

    def keys(self, position: int, affixes: str = r"^\s*(?:≤|<=)|\+\s*$") -> Floats:
        """A column that must have a number in every row, less these affixes."""
        bare = self.cells.column(position).str.replace_all(affixes, "")
        cells = replace(self.cells, frame=self.cells.frame.with_columns(bare))
        keys = read_numbers(cells, {position: self.headers[position]}, self.options)[position]
        for index in np.flatnonzero(np.isnan(keys)):
            raise InputError(f"{self.place(position, index)}: the cell is empty")
        return keys


def bare_name(header: str) -> str:
    """A header without its unit of rate or time."""
    return re.sub(r"[(\[](?:in)?(?:years?|yrs?|y|months?)[)\]]$", "", unit_of(header)[0])


def find_column(headers: Sequence[str], names: Iterable[str], source: str) -> int | None:
    """The position of the header that has the first of these names to be there."""
    bare = [bare_name(header) for header in headers]
    for name in map(bare_name, names):
        if bare.count(name) > 1:
            raise InputError(f'{source} has two columns "{name}". Rename one.')
        if name and name in bare:
            return bare.index(name)
    return None


def find_grid(
    sheets: Sequence[Cells], role: str, names: Sequence[str], options: FileOptions
) -> Grid:
    """The one grid whose header has a column of these names, which stands for `role`."""
    wanted = frozenset(map(bare_name, names))
    found, widest = [], list[str]()
    for cells in sheets:
        lines = cells.lines(HEADER_ROWS)
        scores = [header_score(map(bare_name, line), wanted) for line in lines]
        widest = max([widest, *([cell for cell in line if cell] for line in lines)], key=len)
        fitting = [k for k, (hits, width) in enumerate(scores) if hits and width > 1]
        if fitting:
            header = max(fitting, key=lambda k: scores[k][1])
            key = find_column(lines[header], names, cells.source)
            assert key is not None
            found.append((cells, header, key))
    if len(found) > 1:
        places = " and ".join(cells.source for cells, _, _ in found[:2])
        raise InputError(f"there is a column {names[0]} in both {places}: give {option('sheet')}")
    if not found:
        raise InputError(
            f'{sheets[0].source}: there is no column "{names[0]}" with values beside it. '
            f"{suggestion(names[0], widest)} If it has another header, give {column_option(role)}."
        )
    return Grid(*found[0], options)
