"""Records from a census with dates, or from a list of visits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._book.book import Book
from thiele._book.columns import formulas_of, needs_of
from thiele._engine.program import effort_of
from thiele._policies.batches import whole
from thiele._policies.pandas_frames import like_input
from thiele.errors import InputError
from thiele.experience import census
from thiele.experience.rows import column_of
from thiele.formulas.formula import Formula, rewrite
from thiele.io import dates
from thiele.io.option_names import column_option
from thiele.io.options import FileOptions
from thiele.limits import SAME_DATE, Floats, Integers
from thiele.model import Basis, Model
from thiele.valuation.portfolio import column_names

if TYPE_CHECKING:
    import polars as pl


def _states(book: Book, name: str, model: Model) -> pl.Series:
    import polars as pl

    return pl.Series(name, model.states).gather(book.array((name, model.states)).astype(np.int64))


def _without_dates(frame: pl.DataFrame, names: Sequence[str], kept: Sequence[str]) -> pl.DataFrame:
    return frame.drop([name for name in names if name not in kept], strict=False)


def _as_observed(model: Model | Basis, hidden: str | Sequence[str] | None) -> Model:
    """The model with only the columns that a file has: no parameters, and no hidden ones."""
    own, unseen = census.model_in(model), column_names(hidden, "hidden")

    def rule(node: Formula) -> Formula | None:
        unknown = node._op == "parameter" or (node._op == "col" and node._data in unseen)
        return column_of("unknown") if unknown else None

    return own._with({key: rewrite(rate, rule) for key, rate in own.transitions.items()})


def records_from_census(
    model: Model | Basis,
    policies: Any,
    window: tuple[Any, Any],
    *,
    keep: str | Sequence[str] | None = (),
    hidden: str | Sequence[str] | None = (),
    options: FileOptions | None = None,
) -> Any:
    """A record for each row of a census, for its time in the window, as `study` counts it.

    `policies` is the census, as a frame or a file, and `window` a first and a last day. A record
    has the columns that the `model` reads, and those to `keep`. A row that is `outside` the window
    has a span of 0 and no move. The model need not be fitted yet, and `hidden` names a column that
    no file has, such as a frailty. `options` is as in `th.value_portfolio`.

    >>> model = th.Model({("alive", "dead"): 0.01})
    >>> census = {"issue_age": [40], "issue_date": ["2020-01-01"], "exit_date": ["2022-12-31"]}
    >>> census["next_state"] = ["dead"]
    >>> records = th.experience.records_from_census(model, census, ("2021-01-01", "2024-12-31"))
    >>> records.select("elapsed", "span", "next_state").rows()
    [(1.0, 2.0, 'dead')]
    """
    own, kept = _as_observed(model, hidden), column_names(keep, "keep")
    days, needs = census.Window.of(window, options), census.census_needs(own).keeping(kept)
    needs = replace(needs, numbers=tuple(dict.fromkeys([*needs.numbers, "issue_year"])))
    chunk = census.with_days(whole(policies, needs, options))
    _, found = chunk.attempt(lambda book: census.observed(own, book, days, effort_of(None)))
    records = _without_dates(chunk.frame, needs.dates, kept).with_columns(
        *(_states(found.book, name, own) for name in ("state", "next_state")),
        **{name: found.book.array(name) for name in ("elapsed", "duration", "span")},
        outside=found.outside,
    )
    return like_input(policies, records, same_rows=True)


def _visit_times(book: Book) -> Floats:
    if "visit_date" not in book.numbers:
        times = book.array("elapsed")
    else:
        days = book.array("issue_date"), book.array("visit_date")
        book.refuse(np.isnan(days[0] + days[1]), "a visit needs its issue_date and visit_date")
        times = dates.years_between(*(x.astype("M8[D]") for x in days)) if book.size else days[0]
    book.refuse(times < 0, "the visit is before issue")
    return times


def records_from_visits(
    model: Model | Basis,
    visits: Any,
    *,
    keep: str | Sequence[str] | None = (),
    hidden: str | Sequence[str] | None = (),
    options: FileOptions | None = None,
) -> Any:
    """A record from each visit to the next of the same `id`, with the columns of the earlier one.

    A visit has its `state`, and `elapsed` or else `visit_date` and `issue_date`. Visits at one time
    stay in their order, and a life that was seen once has a record with a span of 0.

    `visits` is a frame or a file. A record has the columns that the `model` reads, and those to
    `keep`. The model need not be fitted yet, and `hidden` names a column that no file has, such as
    a frailty. `options` is as in `th.value_portfolio`.

    >>> model = th.Model({("well", "sick"): 0.1})
    >>> visits = {"id": ["A", "A"], "issue_age": 40, "elapsed": [0, 2], "state": ["well", "sick"]}
    >>> records = th.experience.records_from_visits(model, visits)
    >>> records.select("state", "span", "next_state").rows()
    [('well', 2.0, 'sick')]
    """
    import polars as pl

    own, kept = _as_observed(model, hidden), column_names(keep, "keep")
    needs = needs_of(formulas_of(own), own.states).without([column_of("unknown").column])
    needs = needs.keeping(["id", "state", *kept])
    needs = replace(needs, dates=("issue_date", "visit_date"))
    chunk = whole(visits, needs, options)
    timed = [name for name in ("elapsed", "visit_date") if name in chunk.frame.columns]
    if len(timed) != 1:
        raise InputError(
            "visits need either elapsed or visit_date. Name one with "
            f"{column_option('elapsed')}, or set one aside with {column_option('elapsed', '')}."
        )
    chunk = census.with_days(chunk, needs.dates if timed == ["visit_date"] else ())
    ids = chunk.frame["id"].fill_null("")
    first_rows = ids.to_frame().with_row_index().select(pl.col("index").min().over("id"))
    lives = np.where(ids == "", np.nan, first_rows.to_series().to_numpy())

    def paired(book: Book) -> tuple[Integers, Integers, Floats]:
        times, life, ages = _visit_times(book), book.array("_life"), book.array("issue_age")
        book.refuse(np.isnan(life), "a visit needs an id")
        order = np.lexsort((times, life))
        same = np.diff(life[order], append=-1.0) == 0
        following = np.where(same, np.roll(order, -1), order)
        book.take(following).refuse(
            np.abs(ages[following] - ages[order]) > SAME_DATE,
            "an earlier visit of this id has another issue_age. It is the age when elapsed was 0.",
            "issue_age",
        )
        used = same | ~np.roll(same, 1)
        return order[used], following[used], times

    chunk = replace(chunk, book=chunk.book.having(_life=lives))
    _, (rows, following, times) = chunk.attempt(paired)
    records = _without_dates(chunk.frame, needs.dates, kept)[rows].with_columns(
        elapsed=times[rows],
        span=times[following] - times[rows],
        next_state=chunk.frame["state"].gather(following),
    )
    return like_input(visits, records)
