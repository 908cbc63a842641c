"""Columns of dates, and the ages and years that follow from them."""

from __future__ import annotations

import datetime
from functools import reduce
from operator import or_

import numpy as np
import polars as pl

from thiele._policies.sheet import Sheet, as_text, is_blank
from thiele.io import dates
from thiele.io.option_names import option
from thiele.io.options import FileOptions
from thiele.limits import Floats


def _date_text(column: pl.Series) -> pl.Series:
    return as_text(column.dt.date() if column.dtype == pl.Datetime else column)


class DateColumns:
    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet

    def _read_dates(self, name: str, order: str | None, options: FileOptions) -> dates.Days:
        position, spans = self._sheet.match.dates[name], self._sheet.match.spans
        users = [self._sheet.readers.get(k) for k in spans if name in (spans[k], "issue_date")]
        some = [rows for rows in users if rows is not None]
        rows = reduce(or_, some) if len(some) == len(users) else None
        days = self._dates(position, order, options, rows)
        return days.fill_null(datetime.date(2000, 1, 1)).to_numpy()

    def keep_dates(self, name: str, order: str | None, options: FileOptions) -> None:
        """Take a column of dates, in which a blank is null."""
        position = self._sheet.match.dates[name]
        filled = ~is_blank(self._sheet.cells.column(position))
        self._sheet.columns[name] = self._dates(position, order, options, filled)

    def _dates(
        self, position: int, order: str | None, options: FileOptions, rows: pl.Series | None
    ) -> pl.Series:
        text = _date_text(self._sheet.cells.column(position))
        values = text.drop_nulls().unique()
        found = pl.Series(
            [dates.readings(dates.completed(value, options))[order == "mdy"] for value in values],
            dtype=pl.Date,
        )
        days = text.replace_strict(values, found, default=None, return_dtype=pl.Date)

        def reason(value: str | None) -> str:
            return dates.not_a_date(value and dates.completed(value, options), order)

        self._sheet.blame(days.is_null(), position, reason, rows)
        return days.cast(pl.Date)

    def read_spans(self, order: str | None, options: FileOptions, future: bool) -> None:
        """Work out ages at issue, the calendar time of issue, and the years since."""
        positions, today = self._sheet.match.dates, options.date
        used = {"issue_date", *self._sheet.match.spans.values()}
        days = {name: self._read_dates(name, order, options) for name in positions if name in used}
        issue = days["issue_date"]
        for name, origin in self._sheet.match.spans.items():
            if not len(issue):
                years = np.empty(0)
            elif name == "issue_year":
                years = 2000 + dates.years_between(np.array(["2000-01-01"], "M8[D]"), issue)
            elif name == "elapsed":
                now = np.array([today], "M8[D]")
                years = dates.years_between(issue, now)
                if not future:
                    late = f"is after the valuation date, {today}. For policies that are not yet "
                    self._refuse_negative(name, years, f"{late}issued, give {option('future')}.")
                elif (ahead := years < 0).any():
                    # The wait is counted forward, so that a date a year ahead gives exactly 1.
                    later = issue[ahead]
                    years[ahead] = -dates.years_between(np.repeat(now, len(later)), later)
            else:
                years = dates.years_between(days[origin], issue)
                self._refuse_negative(name, years, "is after the issue date")
            self._sheet.columns[name] = pl.Series(years)

    def _refuse_negative(self, name: str, years: Floats, reason: str) -> None:
        position, rows = (
            self._sheet.match.dates[self._sheet.match.spans[name]],
            self._sheet.readers.get(name),
        )
        self._sheet.blame(pl.Series(years < 0), position, lambda value: f"{value} {reason}", rows)
