"""Records of lives: a policy's row, with how long it was followed and where it then was."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from thiele import limits
from thiele._book.book import Book, bad_rows
from thiele._book.columns import Needs
from thiele._engine.program import failure_limit
from thiele.errors import InputError
from thiele.limits import SAME_DATE, Integers
from thiele.model import Model, closure
from thiele.valuation.life_table import model_needs

Observed = Literal["continuously", "visits", "grouped"]
SPAN, NEXT = "span", "next_state"
EXPOSURE, EVENTS = "exposure", "events"
TOUCHING = 1e-7
"""Records whose ends are closer than this many years follow each other."""
ROUNDING = 0.002
"""An overlap or gap of fewer years, which is under a day, comes from rounding to three decimals."""


def record_needs(model: Model, observed: Observed = "continuously") -> Needs:
    """The model's parameters must have been replaced."""
    needs = model_needs(model)
    needs = needs.without(name for name in needs.numbers if name.startswith("_"))
    own = (EXPOSURE, EVENTS) if observed == "grouped" else (SPAN,)
    for name in {*needs.numbers, *needs.labels} & {*own, NEXT}:
        raise InputError(f'a rate cannot read "{name}", which says what happened in a record')
    labels = {**needs.labels, NEXT: model.states}
    return replace(needs, numbers=(*needs.numbers, *own), labels=labels)


def codes(book: Book, column: str) -> Integers:
    """The position of each record's state or next state among the model's."""
    return np.broadcast_to(book.labels[column].codes, book.size).astype(np.int64)


def possible(model: Model, observed: Observed, exact: Collection[str] = ()) -> Any:
    """As [state][next state]."""
    links = model._links
    unseen = [(a, b) for a, b in links if b not in exact] if observed == "visits" else None
    possible = np.eye(len(model.states), dtype=bool)
    for k, state in enumerate(model.states):
        reached = {state} if unseen is None else closure([state], unseen)
        reached |= {b for a, b in links if a in reached}
        possible[k] |= [other in reached for other in model.states]
    return possible


def check_records(
    book: Book, model: Model, observed: Observed = "continuously", exact: Collection[str] = ()
) -> None:
    """Refuses each record that is impossible by itself."""
    faults = []

    def refuse(bad: Any, reason: str, column: str) -> None:
        for row in np.flatnonzero(np.broadcast_to(bad, book.size))[: failure_limit(book)].tolist():
            names = (book.label("state", row), book.label(NEXT, row))
            value = book.array(column)[row] if column in book.numbers else 0.0
            faults.append(book.fault(row, reason.format(value, *names), column))

    own = (EXPOSURE, EVENTS) if observed == "grouped" else (SPAN,)
    for column in (*own, "elapsed", "duration", "count"):
        refuse(book[column] < 0, "{:g} is negative", column)
    too_long = book["duration"] > book["elapsed"] + SAME_DATE
    refuse(too_long, "{:g} years in the state is longer than elapsed", "duration")
    state, after = codes(book, "state"), codes(book, NEXT)
    how = "no way from" if observed == "visits" else "no transition from"
    forbidden = ~possible(model, observed, exact).ravel()[state * len(model.states) + after]
    refuse(forbidden, f'the model has {how} "{{1}}" to "{{2}}"', NEXT)
    if observed == "grouped":
        refuse(state == after, 'it must name the state that the events lead to, not "{2}"', NEXT)
        refuse(
            (book[EXPOSURE] == 0) & (book[EVENTS] > 0), "there are events, but none of it", EXPOSURE
        )
    else:
        refuse(book[SPAN] > limits.LIFETIME, "{:g} years is too long", SPAN)
    if observed == "visits":
        seen = np.isin(after, [model.states.index(name) for name in exact])
        instant = (book[SPAN] < SAME_DATE) & (state != after) & ~seen
        refuse(instant, 'two visits at one time cannot find "{1}" and "{2}"', SPAN)
    if faults:
        raise bad_rows(sorted(faults, key=lambda fault: fault[0]))


class Lives(NamedTuple):
    """The records in order of life and age. The masks are in that order too."""

    order: Integers
    first: Any
    """Whether each is the first of its life."""
    resumed: Any
    """Whether it comes after a time in which the life was not followed."""


def lives_of(book: Book, ids: Integers | None, *, episodes: bool = False) -> Lives:
    """Refuses records of one id that overlap, or that contradict each other where they meet.

    With `episodes`, records that all begin at issue are lives of their own.
    """
    if ids is None or not book.size:
        return Lives(np.arange(book.size), np.ones(book.size, bool), np.zeros(book.size, bool))
    start = book.array("issue_age") + book["elapsed"]
    # Records of no length at one age stay in the order given.
    order = np.lexsort((book.array(SPAN) > 0, np.round(start / TOUCHING / 10), ids))
    ordered = book.take(order)
    first, gap = np.diff(ids[order], prepend=-1) != 0, np.zeros(book.size)
    gap[1:] = start[order[1:]] - (start + book[SPAN])[order[:-1]]
    moved = np.append(False, codes(ordered, "state")[1:] != codes(ordered, NEXT)[:-1])
    if episodes:
        first |= (ordered.array("elapsed") == 0) & ((gap < -TOUCHING) | moved)
    ordered.refuse(~first & (gap < -ROUNDING), "this record overlaps an earlier one of the same id")
    ordered.refuse(
        ~first & (gap <= TOUCHING) & moved,
        "this record begins in another state than the one in which the last of the same id ended",
        "state",
    )
    return Lives(order, first, ~first & (moved | (gap > ROUNDING)))


def numbered(column: pl.Series) -> Integers:
    """The same number for the same value, from 0 up. Each blank has one of its own."""
    ranks = column.rank("dense").cast(pl.Int64)
    blanks = ranks.is_null().cum_sum().cast(pl.Int64) + (ranks.max() or 0)
    return np.asarray(ranks.fill_null(blanks).to_numpy() - 1)
