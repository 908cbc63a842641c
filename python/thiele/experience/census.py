"""A census with dates, seen through a study window, as records.

A row is exposed from the start of its first day to the end of its last, which is when it leaves.
"""

from __future__ import annotations

import datetime
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from thiele._book.book import Book, Labels, Numbers
from thiele._book.columns import Needs
from thiele._engine.program import Effort
from thiele._policies.batches import Chunk
from thiele.errors import InputError
from thiele.experience.clocks import Anniversaries
from thiele.experience.dated import move_at
from thiele.experience.records import SPAN, check_records, record_needs
from thiele.io import dates
from thiele.io.option_names import column_option, option
from thiele.io.options import FileOptions, given
from thiele.limits import SAME_DATE, Floats
from thiele.model import Basis, Model

_DATES = ("issue_date", "birth_date", "entry_date", "exit_date")
_TWO_DAYS = 2 / 365
"""How far two ways of counting the years between dates may differ."""
_EPOCH = datetime.date(1970, 1, 1)


def model_in(model: object) -> Model:
    if isinstance(model, Basis):
        return model.model
    if not isinstance(model, Model):
        raise InputError(
            f"this needs a th.Model or a th.Basis, not {type(model).__name__}. "
            "Take the products of a book one at a time."
        )
    return model


class Window(NamedTuple):
    """The first and the last day of a study, as day numbers. Both are in it."""

    first: int
    last: int

    @classmethod
    def of(cls, window: Any, options: FileOptions | None) -> Window:
        if not isinstance(window, tuple | list) or len(window) != 2 or window[1] is None:
            raise InputError(
                'a window is a first and a last day, as in ("2015-01-01", "2019-12-31"). '
                "The first may be None."
            )
        rules = given(options)
        if rules.date is not None:
            raise InputError(f"a census has a window, so {option('date')} does not apply")
        try:
            first, last = (
                dates.single_date(f"{dates.FIRST_YEAR}-01-01" if day is None else str(day), rules)
                for day in window
            )
        except InputError as error:
            raise InputError(str(error).replace("the valuation date", "the window's day")) from None
        if last < first:
            raise InputError(f"the window ends on {last}, before it starts on {first}")
        return cls((first - _EPOCH).days, (last - _EPOCH).days)


def census_needs(model: Model) -> Needs:
    needs = record_needs(model).without([SPAN])
    return replace(needs, labels={**needs.labels, "next_state": (*model.states, "")}, dates=_DATES)


def with_days(chunk: Chunk, required: tuple[str, ...] = ("issue_date", "exit_date")) -> Chunk:
    """The chunk with its dates in its book, as day numbers. A blank is NaN."""
    import polars as pl

    for name in required:
        if name not in chunk.frame.columns:
            raise InputError(
                f'there is no column "{name}". If it has another header, '
                f"give {column_option(name)}."
            )
    days: dict[str, Numbers] = {
        column.name: column.to_physical().cast(pl.Float64).to_numpy()
        for column in chunk.frame
        if column.dtype == pl.Date and column.name in (*_DATES, *required)
    }
    return replace(chunk, book=chunk.book.having(**days))


class Observed(NamedTuple):
    """A record for each row, and the days that each row covers. Those `outside` have no span."""

    book: Book
    outside: Any
    first: Floats
    after: Floats


def _checked_days(book: Book, model: Model) -> tuple[Floats, Floats, Floats]:
    issued, left = book.array("issue_date"), book.array("exit_date")
    book.refuse(np.isnan(issued), "the issue_date is empty")
    entered = book.array("entry_date") if "entry_date" in book.numbers else issued
    entered = np.where(np.isnan(entered), issued, entered)
    book.refuse(entered < issued, "the entry_date is before the issue_date")
    book.refuse(left < issued, "the exit_date is before the issue_date")
    book.refuse(left < entered, "the exit_date is before the entry_date")
    state, target = (book.array((name, model.states)) for name in ("state", "next_state"))
    book.refuse(np.isnan(left) & (state != target), "a move needs an exit_date", "next_state")
    live = [model.states.index(origin) for origin, _ in model._links]
    book.refuse(
        ~np.isin(state, live),
        "nothing leaves this state. A row's state is where it was observed, and next_state is "
        "where it went.",
        "state",
    )
    return issued, entered, left


def observed(model: Model, book: Book, window: Window, effort: Effort) -> Observed:
    """The part of each row of a census that is in the window."""
    state, target = (book.array((name, model.states)) for name in ("state", "next_state"))
    target = np.where(np.isnan(target), state, target)
    book = book.labelled(next_state=Labels(target, model.states))
    issued, entered, left = _checked_days(book, model)
    issue, staying = Anniversaries.of(issued), np.isnan(left)
    day = np.where(staying, window.last, left)
    entry, end = issue.years_to(entered), issue.years_to(day + 1)
    book = book.having(elapsed=entry, span=0.0)
    near = np.abs(book["duration"] - entry) < _TWO_DAYS
    book = book.having(
        duration=np.where(near, np.minimum(book["duration"], entry), book["duration"])
    )
    check_records(book, model)
    if model.moves and book.size:
        # An exit on the day of a move, or on its eve, is that move and has its time.
        for shift in (1, 0):
            time = dates.years_between(*(x.astype("M8[D]") for x in (issued, day + shift)))
            moved = move_at(model, book, np.maximum(time, 0.0), effort) > 0
            end = np.where(moved & (time > entry), time, end)
    opening, closing = (
        issue.years_to(np.full(book.size, x)) for x in (window.first, window.last + 1)
    )
    start = np.maximum(entry, opening)
    span = np.minimum(end, closing) - start
    outside = span < SAME_DATE
    start = np.where(outside, entry, start)
    records = book.having(
        elapsed=start, span=np.where(outside, 0.0, span), duration=book["duration"] + start - entry
    )
    target = np.where(outside | (end > closing + SAME_DATE), state, target)
    records = records.labelled(next_state=Labels(target, model.states))
    return Observed(records, outside, entered, np.where(staying, np.inf, left + 1))
