"""A block of a table or curve file: a header, with numbers under it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import SupportsIndex

import numpy as np
import polars as pl
from numpy.typing import NDArray

from thiele.errors import InputError
from thiele.io.grids.headers import spread, unit_of
from thiele.io.grids.sheets import NUMBER, Sheet
from thiele.io.options import FileOptions
from thiele.io.text.ambiguity import Evidence, settle
from thiele.io.text.cells import HEADER_ROWS, Cells, fold
from thiele.io.text.numerals import not_a_number
from thiele.limits import Floats

KEY = r"^[-+−≤≥<>=\s]*[.,]?[0-9]"
"""How a cell of the column that indexes the rows starts."""
VALUE = r"^\s*(?:#[A-Z]|=)"
"""How a cell starts that should have held a value: an error, or a formula."""

_EMPTY = ["", ".", "..", "-", "–", "—", ":", "NA", "N/A", "n/a", "n.a.", "NaN"]
_SHARE = r"\d\s*%"
_PER_HINT = "Give per: 1 for plain fractions, 100 for percentages, and so on."
_REMARKS = re.compile(r"(units?)|compounding|convention|(?:rate|curve)?(?:type|kind)")
_NOTED_UNIT = re.compile(
    r"\b(?:rates|values|figures|probabilities|yields|q|qx)\b(?: \w+){0,3}? "
    r"(?:in|per|as) ?(?:%|‰|per ?cent|basis points|mille|thousand|100\b|10{0,2}[,. ]?000)",
    re.IGNORECASE,
)


def rows_with(cells: Cells, pattern: str) -> NDArray[np.bool_]:
    """Which rows have a cell that fits the pattern."""
    found = pl.any_horizontal(pl.all().str.contains(pattern).fill_null(False))
    return np.array(cells.frame.select(found).to_series().to_numpy())


def cells_with(cells: Cells, position: int, pattern: str) -> NDArray[np.bool_]:
    """Which cells of a column fit the pattern."""
    return np.array(cells.column(position).str.contains(pattern).fill_null(False).to_numpy())


def blanks(text: pl.Series) -> pl.Series:
    """Which cells say that they have no value."""
    return text.str.strip_chars().is_in(_EMPTY).fill_null(True)


def read_numbers(
    cells: Cells,
    headers: Mapping[int, str],
    options: FileOptions,
    elsewhere: Iterable[Evidence] = (),
) -> dict[int, Floats]:
    """These columns as numbers, with NaN for an empty cell. Anything else is an error."""
    mark = options.decimal or settle(cells.decimal_evidence(headers), elsewhere)
    columns = {}
    for position, header in headers.items():
        text, numbers = cells.column(position), cells.numbers(position, mark)
        for index in (~blanks(text) & ~numbers.is_finite().fill_null(False)).arg_true():
            raise InputError(f"{cells.place(header, index)}: {not_a_number(text[index], mark)}")
        columns[position] = numbers.to_numpy()
    return columns


class Grid:
    """The rows under a header. `key` is the position of the column that indexes them.

    `headers` has each column's own header, `labels` all that stands over it, ending with that
    header, and `units` its text from the header's row down. `groups` are the rows above the header
    that label several columns. `title` and `notes` are the text above and below the block.
    """

    def __init__(
        self,
        sheet: Sheet,
        header: int,
        key: int,
        options: FileOptions,
        title: str = "",
        groups: Sequence[Sequence[str]] = (),
    ) -> None:
        cells = sheet.cells[header:]
        self.sheet, self.source, self.key, self.options = sheet, cells.source, key, options
        self.title = title
        top, body = cells.lines(1)[0], cells[1:]
        keyed = cells_with(body, key, KEY)
        keyed &= ~self._footnotes(body, keyed)
        if not keyed.any():
            raise InputError(f"{self.source} has no rows under its header")
        first, last = np.flatnonzero(keyed)[[0, -1]]
        filled, text = rows_with(body, r"\S"), np.ones(len(body), bool)
        text[first : last + 1] = False
        # Further headers and units may come before the data, and notes after it.
        outside = np.flatnonzero(text)
        text[outside] = ~rows_with(body[outside], f"{NUMBER}|{VALUE}")
        text[0] |= first > 0 and _continues(top, body.lines(1)[0], key)
        lower = body[np.flatnonzero(filled[:first] & text[:first])].lines(HEADER_ROWS)
        notes = body[last + 1 + np.flatnonzero((filled & text)[last + 1 :])].lines(HEADER_ROWS)
        self.notes = " ".join(cell for line in notes for cell in line if cell)
        self.cells = body[np.flatnonzero(filled & ~text)]
        self._name_columns(groups, top, lower)
        self.notes += self._remarks()
        self._width = max(key, *(k for k, name in enumerate(self.headers) if name), 0) + 1
        self._check_overflow(None if cells.fields is None else int(cells.fields[0]))

    def _footnotes(self, body: Cells, keyed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The last rows that start with a number, but are sentences."""
        sentences = np.zeros(len(body), bool)
        for index in np.flatnonzero(keyed)[::-1][:HEADER_ROWS]:
            line = [cell for cell in body[index : index + 1].lines()[0] if cell]
            if any(re.match(NUMBER, cell) for cell in line) or len(" ".join(line).split()) < 5:
                break
            sentences[index] = True
        return sentences

    def _name_columns(
        self, groups: Sequence[Sequence[str]], top: list[str], lower: list[list[str]]
    ) -> None:
        valued = self.cells.frame.select(pl.all().str.contains(rf"^\W*\d|{VALUE}").any()).row(0)
        self._valued = [bool(flag) for flag in valued]
        width = len(top)
        used = [k for k in range(width) if valued[k] or any(line[k] for line in (top, *lower))]
        stretches = (
            [k for _, k in run] for _, run in groupby(enumerate(used), lambda p: p[1] - p[0])
        )
        runs = [range(run[0], run[-1] + 1) for run in stretches]
        values = [k for k in used if valued[k] and k != self.key]
        names = [[cell if unit_of(cell)[0] else "" for cell in line] for line in lower]
        # A header with gaps or repeats has its columns' own names in a row further down.
        unclear = len({top[k] for k in values} - {""}) < len(values)
        split = unclear and any(line[k] for line in names for k in values)
        heads = top
        if split:
            heads = spread([c if k != self.key else "" for k, c in enumerate(top)], runs, self.key)
            heads[self.key] = top[self.key]
        above = [spread(line, runs, self.key) for line in groups]
        self.units = [" ".join(texts) for texts in zip(heads, *lower, strict=True)]
        self.headers, self.labels = list(top), []
        for k in range(width):
            below = [line[k] for line in names if line[k]]
            parts = [*(line[k] for line in above), heads[k]]
            if not groups:
                parts.insert(0, self.sheet.label)
            if split and below and k != self.key:
                parts += below
                self.headers[k] = below[-1]
            elif not top[k] and k in values and k > self.key and groups:
                self.headers[k] = groups[-1][k]
                self.units[k] = f"{groups[-1][k]} {self.units[k]}"
            own = self.headers[k]
            self.labels.append([*dict.fromkeys(p for p in parts if p and p != own), own])

    def _remarks(self) -> str:
        """What columns such as "unit" or "compounding" say about the values."""
        said = ""
        for k, header in enumerate(self.headers):
            if name := _REMARKS.fullmatch(fold(header)):
                lead = "values in " if name[1] else ""
                texts = self.cells.column(k).drop_nulls().unique(maintain_order=True)[:HEADER_ROWS]
                said += "".join(f"; {lead}{text}" for text in texts)
        return said

    def _check_overflow(self, fields: int | None) -> None:
        """Refuse values after the last header. Remarks may stand there."""
        if self._width == self.cells.frame.width:
            return
        rest = replace(self.cells, frame=self.cells.frame[:, self._width :])
        if fields is not None and rest.fields is not None:
            for index in np.flatnonzero(rows_with(rest, r"\S") & (rest.fields > fields)):
                raise InputError(
                    f"{self.source}, row {rest.rows[index]}: there are more fields than "
                    "headers. Put quotes around a value that holds the delimiter."
                )
        for index in np.flatnonzero(cells_with(rest, 0, NUMBER)):
            raise InputError(
                f"{rest.place(self.sheet.letters(self._width), int(index))}: there are more fields "
                "than headers. Give this column a header, or leave it out with the option cells."
            )

    def check_complete(self) -> None:
        """Refuse a short row, whose values could belong to other columns."""
        if self.cells.fields is not None:
            for index in np.flatnonzero(self.cells.fields < self._width):
                raise InputError(
                    f"{self.source}, row {self.cells.rows[index]}: the row has "
                    f"{self.cells.fields[index]} fields where {self._width} are expected"
                )

    def has_values(self, position: int) -> bool:
        return self._valued[position]

    def _called(self, position: int) -> str:
        """A column's header, with its letters if that does not tell it from the others."""
        header, letters = self.headers[position], self.sheet.letters(position)
        if header and (self.headers.count(header) > 1 or len(self.labels[position]) > 1):
            return f"{header} ({letters})"
        return header or letters

    def place(self, position: int, index: SupportsIndex) -> str:
        return self.cells.place(self._called(position), int(index))

    def _evidence(self) -> Iterator[Evidence]:
        """What the whole block says about the decimal mark, worked out only if it is needed."""
        yield self.cells.decimal_evidence({k: x for k, x in enumerate(self.headers) if x})

    def numbers(self, positions: Iterable[int], per: float | None = None) -> dict[int, Floats]:
        """Columns of rates, divided by `per` or by the unit in their headers."""
        headers = {position: self._called(position) for position in positions}
        columns = read_numbers(self.cells, headers, self.options, self._evidence())
        for position, values in columns.items():
            signed = cells_with(self.cells, position, "[%‰]")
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
        if noted := _NOTED_UNIT.search(self.notes):
            raise InputError(
                f'{self.source}: a note says "{noted[0]}", and the header has no unit. {_PER_HINT}'
            )
        if signed.any():
            place = self.place(position, int(np.argmax(signed)))
            raise InputError(
                f"{place}: this value has a percent sign, and others have none. {_PER_HINT}"
            )

    def keys(self, position: int, affixes: str) -> Floats:
        """A column that must have a number in every row, less these affixes."""
        bare = self.cells.column(position).str.replace_all(affixes, "")
        cells = replace(self.cells, frame=self.cells.frame.with_columns(bare))
        header = {position: self._called(position)}
        keys = read_numbers(cells, header, self.options, self._evidence())[position]
        for index in np.flatnonzero(np.isnan(keys)):
            raise InputError(f"{self.place(position, index)}: the cell is empty")
        return keys


def _continues(top: Sequence[str], line: Sequence[str], key: int) -> bool:
    """Whether a row with numbers is the header's second, as of durations or years."""
    fractions = any(re.search(r"\d[.,]\d*[1-9]", cell) for cell in line)
    return not (line[key] or fractions) and any(b and not a for a, b in zip(top, line, strict=True))
