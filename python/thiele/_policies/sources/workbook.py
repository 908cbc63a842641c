"""Policies on a sheet of a workbook."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import polars as pl

from thiele._book.columns import DEFAULTS, Needs
from thiele._policies.headers import Match, match_headers, wanted_headers
from thiele._policies.sources.feed import Feed, find_header
from thiele.errors import InputError
from thiele.io.files import located
from thiele.io.option_names import option
from thiele.io.options import FileOptions
from thiele.io.text import valueless
from thiele.io.text.cells import Cells, header_score
from thiele.io.workbooks.reading import Workbook


class _Candidate(NamedTuple):
    """A sheet, how much of a header it has, and its policies or the reason that it has none."""

    name: str
    score: tuple[int, int]
    found: Feed | InputError


def workbook_feed(path: Path, needs: Needs, options: FileOptions) -> Feed:
    book = Workbook(path)
    sheets = [_candidate(book, name, needs, options) for name in book.chosen(options.sheet)]
    fitting = [sheet for sheet in sheets if isinstance(sheet.found, Feed)]
    if len(fitting) > 1:
        names = ", ".join(sheet.name for sheet in fitting)
        raise InputError(f"{path} has policies on the sheets {names}: give {option('sheet')}")
    if not sheets:
        raise InputError(f"{path} is empty")
    best = max(fitting or sheets, key=lambda sheet: sheet.score)
    if isinstance(best.found, InputError):
        if options.sheet is not None or not book.hidden:
            raise best.found
        raise InputError(
            f"{best.found}\nHidden sheets ({', '.join(book.hidden)}) are read only if "
            f"{option('sheet')} names one."
        )
    for other in sheets:
        # A sheet that is one header short may be the one that is meant.
        if other is not best and other.score[0] >= max(best.score[0] - 1, 3):
            raise InputError(
                f'{other.found}\nTo value only the sheet "{best.name}", give {option("sheet")}.'
            )
    return best.found


def _candidate(book: Workbook, name: str, needs: Needs, options: FileOptions) -> _Candidate:
    wanted, headers = wanted_headers(needs, options), list[str]()
    try:
        top = book.cells(name, options.block)
        index, headers = find_header(top, wanted)
        row = int(top.rows[index])
        with located(f"{top.source}, row {row}"):
            for header in headers:
                if header.startswith(valueless.UNCALCULATED):
                    raise InputError(valueless.explained(header))
            match = match_headers(headers, needs, options)
        del top
        body = book.cells(name, options.block, row)[index + 1 :]
        found: Feed | InputError = Feed.of(match, _with_flags(_records(body, match), match))
    except InputError as error:
        found = error
    return _Candidate(name, header_score(headers, wanted), found)


def _records(cells: Cells, match: Match) -> Cells:
    """Without the rows that have only a stray cell beside the table, or marks in spare columns."""
    used, filled = set(match.positions.values()), []
    for k, header in enumerate(match.headers):
        text = pl.nth(k).str.strip_chars()
        counts = (text != "") if k in used else (text != "") & ~text.str.contains(valueless.PATTERN)
        filled.append(counts.fill_null(False).cast(pl.Int32) * (2 if header else 1))
    weight = cells.frame.select(pl.sum_horizontal(filled)).to_series()
    return cells[(weight > 1).arg_true().cast(pl.Int64).to_numpy()]


def _with_flags(cells: Cells, match: Match) -> Cells:
    """A column of nothing but truth values is 1 and 0, as in a frame. A lone one is no number."""
    assert cells.exact is not None
    exact = cells.exact
    for name, position in match.numbers.items():
        text = cells.column(position)
        may_be_flag = name not in DEFAULTS and name != "issue_age" and text.count() > 1
        if may_be_flag and text.is_in(["true", "false"]).all():
            exact = exact.with_columns((text == "true").cast(pl.Float64))
    return replace(cells, exact=exact)
