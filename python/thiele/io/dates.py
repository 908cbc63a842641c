"""Dates in their usual spellings, and the years between them."""

from __future__ import annotations

import datetime
import functools
import re
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from thiele.errors import InputError
from thiele.io.option_names import option
from thiele.limits import Floats

Days: TypeAlias = NDArray[np.datetime64]
Readings: TypeAlias = tuple[datetime.date | None, datetime.date | None]

ORDERS = ("dmy", "mdy")
FIRST_YEAR, LAST_YEAR = 1800, 2400

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: k for k, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(name))}
_TIME = re.compile(r"[t ]\s*\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([ap]m|z|utc|[+-]\d\d(:?\d\d)?)?$")
_GAP = r"[-/.,\s]"
_YEAR_FIRST = re.compile(rf"(\d{{4}}){_GAP}(\d\d?|[a-z]+){_GAP}(\d\d?)|(\d{{4}})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?){_GAP}+(\d\d?){_GAP}+(\d{{4}})")
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAMED = (
    re.compile(rf"{_DAY}{_GAP}*(?P<month>[a-z]+){_GAP}*(?P<year>\d{{4}})"),
    re.compile(rf"(?P<month>[a-z]+){_GAP}*{_DAY}{_GAP}+(?P<year>\d{{4}})"),
)
_SHORT_YEAR = re.compile(rf"((?:\d\d?{_GAP}+\w+|[a-z]+{_GAP}+\w+){_GAP}+)(\d\d)")
# Four digits that could be a year are not taken for a day number.
_DAY_NUMBER = re.compile(r"([1-9]\d{4}|(?:2[5-9]|[3-9]\d)\d\d)(?:[.,]\d+)?")
_DAY_ZERO = {1900: datetime.date(1899, 12, 30), 1904: datetime.date(1904, 1, 1)}


class DateRules(Protocol):
    """The part of `FileOptions` that says how dates are written."""

    @property
    def date_order(self) -> str | None: ...
    @property
    def last_year(self) -> int | None: ...
    @property
    def date_system(self) -> int | None: ...


def _bare(text: str) -> str:
    return _TIME.sub("", text.strip().lower()).strip()


def completed(text: str, options: DateRules) -> str:
    """The text with its century, or as a date for a day number, if the options say how."""
    if options.last_year is not None and (match := _SHORT_YEAR.fullmatch(_bare(text))):
        return f"{match[1]}{options.last_year - (options.last_year - int(match[2])) % 100}"
    if options.date_system is not None and (match := _DAY_NUMBER.fullmatch(text.strip())):
        return str(_DAY_ZERO[options.date_system] + datetime.timedelta(int(match[1])))
    return text


def _date(year: str, month: str, day: str) -> datetime.date | None:
    try:
        date = datetime.date(int(year), _MONTH.get(month) or int(month), int(day))
    except ValueError:
        return None
    return date if FIRST_YEAR <= date.year <= LAST_YEAR else None


@functools.lru_cache(maxsize=2**17)
def readings(text: str) -> Readings:
    """The date that the text stands for with the day first, and with the month first."""
    text = _bare(text)
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = match.groups()
        return _date(year, second, first), _date(year, first, second)
    date = None
    if match := _YEAR_FIRST.fullmatch(text):
        date = _date(*filter(None, match.groups()))
    elif match := _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text):
        date = _date(match["year"], match["month"], match["day"])
    return date, date


def in_doubt(text: str) -> str | None:
    """A message, if the text could be either of two dates."""
    first, second = readings(text)
    if first is None or second is None or first == second:
        return None
    return (
        f'"{text}" could be {first.day} {first:%B} or {second.day} {second:%B}. '
        f"Give {option('date_order')} as dmy or mdy."
    )


def not_a_date(text: str | None, order: str | None) -> str:
    """Why a cell could not be read."""
    if text is None or not text.strip():
        return "the cell is empty, and a date is needed"
    if any(readings(text)):
        return (
            f'"{text}" is not a date in the order {order}, which the file is read in. '
            f"Mend it, or give {option('date_order')}."
        )
    if _DAY_NUMBER.fullmatch(text.strip()):
        return (
            f'"{text}" looks like a spreadsheet\'s day number. Format the column as dates, or give '
            f"{option('date_system')} as 1900, which is usual, or 1904."
        )
    if _SHORT_YEAR.fullmatch(_bare(text)):
        return (
            f'"{text}" does not give its century. If the year comes last, give '
            f"{option('last_year')} as the latest year that two digits can stand for."
        )
    return f'"{text}" is not a date from {FIRST_YEAR} to {LAST_YEAR}, such as 1980-04-23'


def single_date(value: object, options: DateRules) -> datetime.date:
    """The valuation date."""
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    text, order = completed(str(value), options), options.date_order
    if order is None and (doubt := in_doubt(text)):
        raise InputError(f"the valuation date {doubt}")
    either = readings(text)
    date = either[ORDERS.index(order)] if order else either[0] or either[1]
    if date is None:
        raise InputError(f"the valuation date {not_a_date(text, order)}")
    return date


def years_between(start: Days, end: Days) -> Floats:
    """Whole months as twelfths, and the days left as a share of their month.

    So anniversaries are whole numbers, and monthly dates fall on the grid of instalments. A day
    that a month lacks, such as 29 February in most years, counts as its last.
    """
    first, last = np.minimum(start, end).min(), np.maximum(start, end).max()
    months = np.arange(first.astype("M8[M]") - 1, last.astype("M8[M]") + 3)
    firsts = months.astype("M8[D]").astype(np.int64)
    month_of = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    since, until = start.astype(np.int64), end.astype(np.int64)
    origin, month = month_of[since - firsts[0]], month_of[until - firsts[0]]
    day = since - firsts[origin]

    def due(k: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.asarray(np.minimum(firsts[k] + day, firsts[k + 1] - 1))

    month = month - (due(month) > until)
    before = due(month)
    years: Floats = (month - origin + (until - before) / (due(month + 1) - before)) / 12
    return years
