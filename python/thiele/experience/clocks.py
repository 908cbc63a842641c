"""Ages, policy years, calendar years and years in a state, and stays cut where they change.

Every time is in years since issue. For a census, a day is an equal share of its policy year.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from thiele._book.book import Book
from thiele.io.dates import FIRST_YEAR, LAST_YEAR
from thiele.limits import SAME_DATE, Floats, Integers

AGE, POLICY_YEAR, CALENDAR_YEAR = "attained_age", "policy_year", "calendar_year"
IN_STATE = "years_in_state"
CLOCKS = (AGE, POLICY_YEAR, CALENDAR_YEAR, IN_STATE)

_FIRST = FIRST_YEAR - 5
_LEAP_DAY = 59


@cache
def _calendar() -> tuple[Integers, Integers, Integers]:
    """Each year's first day, 1 for each year without a leap day, and each day's year."""
    years = np.arange(_FIRST, LAST_YEAR + 6) - 1970
    firsts = years.astype("M8[Y]").astype("M8[D]").astype(np.int64)
    lengths = np.diff(firsts)
    return firsts, 366 - lengths, np.repeat(np.arange(len(lengths)), lengths)


class Anniversaries(NamedTuple):
    """Dates, as a year since `_FIRST` and the day that they would be of a leap year."""

    year: Integers
    day: Integers

    @classmethod
    def of(cls, days: Floats) -> Anniversaries:
        firsts, common, year_of = _calendar()
        whole = days.astype(np.int64)
        year = year_of[whole - firsts[0]]
        day = whole - firsts[year]
        return cls(year, day + common[year] * (day >= _LEAP_DAY))

    def take(self, rows: Integers) -> Anniversaries:
        return Anniversaries(self.year[rows], self.day[rows])

    def after(self, years: Integers) -> Integers:
        """The dates so many years on. 29 February falls on the 28th in other years."""
        firsts, common, _ = _calendar()
        year = self.year + years
        return np.asarray(firsts[year] + self.day - common[year] * (self.day >= _LEAP_DAY))

    def years_to(self, days: Floats | Integers) -> Floats:
        """Whole years to the start of each day, and the days left as a share of their year."""
        firsts, _, year_of = _calendar()
        whole = days.astype(np.int64)
        years = year_of[whole - firsts[0]] - self.year
        years -= self.after(years) > whole
        last = self.after(years)
        return np.asarray(years + (whole - last) / (self.after(years + 1) - last))


@dataclass(frozen=True)
class Clock:
    """It reads `origin` + time. With `dates` it turns on their anniversaries, which are near."""

    origin: Floats
    dates: Anniversaries | None = None
    issue: Anniversaries | None = None

    def edge(self, rows: Integers, years: Integers) -> Floats:
        """The times at which these rows' clocks reach these whole numbers."""
        if self.dates is None or self.issue is None:
            return np.asarray(years - self.origin[rows])
        return self.issue.take(rows).years_to(self.dates.take(rows).after(years))

    def whole(self, rows: Integers, times: Floats) -> Integers:
        years = np.floor(self.origin[rows] + times).astype(np.int64)
        if self.dates is not None:
            years -= self.edge(rows, years) > times
            years += self.edge(rows, years + 1) <= times
        return years

    def line(self, rows: Integers, years: Integers) -> tuple[Floats, Floats]:
        """a and b, for which the clock reads a + b·time during these years of its own."""
        first = self.edge(rows, years)
        slope = 1 / (self.edge(rows, years + 1) - first)
        return years - slope * first, slope


def clock_of(name: str, book: Book) -> Clock:
    """For a book of records, which has its dates as day numbers if it came from a census."""
    if name == POLICY_YEAR:
        return Clock(np.ones(book.size))
    if name == IN_STATE:
        return Clock(book.array("duration") - book.array("elapsed"))
    if "issue_date" not in book.numbers or (name == AGE and "birth_date" not in book.numbers):
        return Clock(book.array("issue_age" if name == AGE else "issue_year"))
    issued = book.array("issue_date")
    if name == AGE:
        dates = Anniversaries.of(book.array("birth_date"))
    else:
        dates = Anniversaries(np.full(book.size, -_FIRST), np.zeros(book.size, dtype=np.int64))
    return Clock(dates.years_to(issued), dates, Anniversaries.of(issued))


@dataclass(frozen=True)
class Pieces:
    """Parts of the records at `rows`, each within one of the `years` of every clock so far.

    A record's pieces are in order, and the `last` has its event. So an event at the very end of a
    year is in that year. A record without length is in the year that its instant starts or is in.
    """

    rows: Integers
    start: Floats
    end: Floats
    years: dict[str, Integers]

    @classmethod
    def of(cls, book: Book) -> Pieces:
        start = book.array("elapsed")
        return cls(np.arange(book.size), start, start + book.array("span"), {})

    @property
    def last(self) -> Integers:
        return np.flatnonzero(np.diff(self.rows, append=-1))

    def take(self, index: Integers) -> Pieces:
        years = {name: own[index] for name, own in self.years.items()}
        return Pieces(self.rows[index], self.start[index], self.end[index], years)

    def cut(self, name: str, clock: Clock) -> Pieces:
        first = clock.whole(self.rows, self.start + SAME_DATE)
        counts = np.maximum(clock.whole(self.rows, self.end - SAME_DATE) - first, 0) + 1
        owner, step = spread(counts)
        found, years, later = self.take(owner), first[owner] + step, np.flatnonzero(step)
        found.start[later] = found.end[later - 1] = clock.edge(found.rows[later], years[later])
        found.years[name] = years
        return found


def spread(counts: Integers) -> tuple[Integers, Integers]:
    """Each position as many times as its count, and 0, 1, ... within each."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
