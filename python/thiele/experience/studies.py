"""Experience studies: actual against expected events, from records or from a census."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.columns import DEFAULTS, Needs
from thiele._engine.program import effort_of
from thiele._jobs import runner
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.pandas_frames import like_input
from thiele.errors import InputError, check_choice
from thiele.experience import census, credibility
from thiele.experience.clocks import AGE, CALENDAR_YEAR, CLOCKS, IN_STATE, POLICY_YEAR
from thiele.experience.exposure import GROUP, LINK, SQUARES, SUMS, Exposure, sum_names
from thiele.experience.records import check_records, record_needs
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.model import Basis, Model, arrow
from thiele.valuation.portfolio import column_names

if TYPE_CHECKING:
    import polars as pl

_MEASURES = (*SUMS, *credibility.RATIOS)
_RESULTS = {"transition", "outside", *_MEASURES, *(f"amount_{name}" for name in _MEASURES)}
_DAYS = " Both end days count, so a life's next row starts on the day after its exit."


class Tally(NamedTuple):
    """One chunk's sums, its rows that are outside the study, and when each id was observed."""

    sums: pl.DataFrame
    outside: int
    stays: pl.DataFrame | None


@dataclass(frozen=True)
class StudyJob:
    """With a `window` the rows are a census. With a `rate_year` the exposure is initial."""

    model: Model
    by: tuple[str, ...] = ()
    window: census.Window | None = None
    rate_year: str | None = None
    amount: str | None = None
    level: float = 0.95
    accuracy: float = 0.05
    rtol: float | None = None
    threads: int | None = None

    @property
    def _columns(self) -> list[str]:
        return [name for name in self.by if name not in CLOCKS]

    @property
    def needs(self) -> Needs:
        needs = (record_needs if self.window is None else census.census_needs)(self.model)
        numbers = [*needs.numbers, *filter(None, [self.amount])]
        if self.window is None:
            numbers += ["issue_year"] * (CALENDAR_YEAR in (*self.by, self.rate_year))
        if self.amount in needs.labels:
            raise InputError(f'column "{self.amount}" is used both as a number and as a label')
        own = tuple(name for name in dict.fromkeys(numbers) if name not in DEFAULTS)
        kept = [*self._columns, *(name for name in numbers if name in DEFAULTS)]
        return replace(needs, numbers=own).keeping(kept)

    def _records(self, book: Book) -> tuple[Book, int, Floats, Floats]:
        """The rows as records, how many are outside the window, and where each starts and ends."""
        for name in ("issue_age", self.amount):
            if name is not None:
                book.refuse(~(book.array(name) >= 0), "{:g} is not a number from 0 up", name)
        if self.window is not None:
            found = census.observed(self.model, book, self.window, effort_of(self.rtol))
            return found.book, int(found.outside.sum()), found.first, found.after
        span, first = book.array("span"), book.array("issue_age") + book["elapsed"]
        check_records(book, self.model)
        return book, 0, first, first + span

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Tally:
        import polars as pl

        clocks, columns = tuple(name for name in self.by if name in CLOCKS), self._columns
        effort = effort_of(self.rtol, self.threads)
        measure = Exposure(self.model, clocks, self.rate_year, self.amount, effort)
        chunk = chunk if self.window is None else census.with_days(chunk)
        groups, codes = _groups(chunk.frame, columns)
        keys, sums = [GROUP, *clocks, LINK], sum_names(self.amount)
        none = pl.DataFrame(schema=dict.fromkeys(keys, pl.Int64) | dict.fromkeys(sums, pl.Float64))

        def work(book: Book) -> tuple[pl.DataFrame, int, Floats, Floats]:
            records, outside, first, after = self._records(book)
            return _summed([none, *measure.totals(records)], keys), outside, first, after

        chunk = replace(chunk, book=chunk.book.having(**{GROUP: codes}))
        good, (totals, outside, first, after) = chunk.attempt(work, rejects)
        totals = totals.join(groups, on=GROUP, maintain_order="left").select(*self.by, LINK, *sums)
        origin, stays = good.book.origin, None
        if "id" in good.frame.columns and origin is not None and origin.rows is not None:
            rows = origin.rows if good.book.positions is None else origin.rows[good.book.positions]
            stays = good.frame.select(
                "id", first=first, after=after, row=rows, source=pl.lit(origin.source)
            ).filter(pl.col("id") != "")
        return Tally(totals, outside, stays)

    def result(self, pieces: Iterable[Tally]) -> pl.DataFrame:
        import polars as pl

        from thiele.experience.overlaps import Overlaps

        keys, outside, held = [*self.by, LINK], 0, list[pl.DataFrame]()
        with tempfile.TemporaryDirectory(prefix="thiele-") as folder:
            overlaps = Overlaps(Path(folder), _DAYS if self.window else "")
            for piece in pieces:
                held, outside = [_summed([*held, piece.sums], keys)], outside + piece.outside
                if piece.stays is not None:
                    overlaps.add(piece.stays)
            overlaps.check()
        totals = held[0].sort(keys)
        if outside and not totals.height:
            raise InputError(f"nothing is exposed: {outside:,} rows are outside the window")
        names = pl.Series("transition", [arrow(key) for key in self.model._links])
        found = totals.select(*self.by, names.gather(totals[LINK]))
        for prefix, squares in [("", "expected"), *[("amount_", SQUARES)] * bool(self.amount)]:
            sums = {name: totals[prefix + name].to_numpy() for name in SUMS}
            data = sums["actual"], sums["expected"], totals[squares].to_numpy()
            sums |= credibility.ratios(*data, self.level, self.accuracy)
            found = found.hstack([pl.Series(prefix + n, x).fill_nan(None) for n, x in sums.items()])
        return found if self.window is None else found.with_columns(outside=outside)


def _groups(frame: pl.DataFrame, columns: list[str]) -> tuple[pl.DataFrame, Floats]:
    """The distinct values of the columns with a number for each, and every row's number."""
    import polars as pl

    if not columns:
        return pl.DataFrame({GROUP: [0]}), np.zeros(frame.height)
    keys, number = frame.select(columns), pl.int_range(pl.len()).alias(GROUP)
    groups = keys.unique(maintain_order=True).with_columns(number)
    codes = keys.join(groups, on=columns, nulls_equal=True, maintain_order="left")[GROUP]
    return groups, codes.cast(pl.Float64).to_numpy()


def _summed(frames: list[pl.DataFrame], keys: list[str]) -> pl.DataFrame:
    import polars as pl

    return pl.concat(frames, rechunk=True).group_by(keys, maintain_order=True).sum()


def study_job(
    model: object,
    by: str | Sequence[str] | None,
    window: census.Window | None,
    exposure: str,
    rate_year: str | None,
    amount: str | None,
    level: float,
    accuracy: float,
    rtol: float | None,
    threads: int | None,
) -> StudyJob:
    """The job for `study`'s arguments, once they are checked."""
    names = tuple(column_names(by, "by"))
    for name in (name for name in names if name in _RESULTS or name.startswith("_")):
        raise InputError(f'a study cannot be grouped by "{name}", which is a result column')
    check_choice("exposure", exposure, ("central", "initial"))
    if exposure == "initial":
        own = (name for name in (POLICY_YEAR, AGE, IN_STATE) if name in names)
        rate_year = next(own, POLICY_YEAR) if rate_year is None else rate_year
        check_choice("rate year", rate_year, CLOCKS)
    elif rate_year is not None:
        raise InputError("a rate year is only for initial exposure")
    if amount is not None and (not isinstance(amount, str) or not amount):
        raise InputError(f"amount must be the name of a column, not {amount!r}")
    effort_of(rtol, threads)
    chances = credibility.checked_level(level), limits.number(accuracy, "accuracy", 1e-6, 1)
    return StudyJob(
        census.model_in(model), names, window, rate_year, amount, *chances, rtol, threads
    )


def study(
    model: Model | Basis,
    records: Any,
    by: str | Sequence[str] | None = (),
    *,
    window: tuple[Any, Any] | None = None,
    exposure: Literal["central", "initial"] = "central",
    rate_year: str | None = None,
    amount: str | None = None,
    level: float = 0.95,
    accuracy: float = 0.05,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Any:
    """Actual against expected events: a frame with a row for each group and transition.

    The `model`, or a basis, says what is expected. `records` are as in `fit`, or a census with
    dates if there is a `window`, which is a first and a last day. `by` takes columns, and
    "attained_age", "policy_year", "calendar_year" and "years_in_state". A row has `exposure`,
    `actual`, `expected`, their `ratio`, its `lower` and `upper` limits at this `level`, and its
    `credibility`, which is 1 once it is within `accuracy` at that level. With an `amount`, which
    names a column, it has them all by amount too.

    `exposure` is "central" or "initial". Initial exposure runs on to the end of the `rate_year` in
    which the event fell, and what is expected is then exposure times q.

    `options`, `rtol` and `threads` are as in `th.value_portfolio`, and `client` as in
    `th.portfolio_cashflows`.

    >>> records = {"issue_age": 80, "span": [4, 6], "next_state": ["dead", "alive"]}
    >>> found = th.experience.study(th.Model({("alive", "dead"): 0.05}), records)
    >>> round(found["ratio"][0], 4)  # 1 death, where 10 years expect 0.5
    2.0
    """
    days = None if window is None else census.Window.of(window, options)
    job = study_job(model, by, days, exposure, rate_year, amount, level, accuracy, rtol, threads)
    return like_input(records, runner.run(job, records, options, client=client))
