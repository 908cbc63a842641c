"""What was observed beside what a fit expects, along a clock."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book, Labels
from thiele._book.columns import ColumnUse
from thiele._jobs import runner
from thiele.errors import InputError, check_choice
from thiele.experience.clocks import AGE, CALENDAR_YEAR, CLOCKS, IN_STATE, POLICY_YEAR
from thiele.experience.credibility import checked_level, poisson_interval
from thiele.experience.grouped import CONSTANT
from thiele.experience.likelihoods import Setting
from thiele.experience.records import EVENTS, EXPOSURE, NEXT, SPAN, codes, possible
from thiele.experience.studies import StudyJob
from thiele.io.options import FileOptions
from thiele.limits import SAME_DATE, Floats
from thiele.model import Model, arrow

if TYPE_CHECKING:
    import polars as pl

FRAILTY = (
    "a fit with a frailty has no one rate to compare with, since the frail leave first. "
    "Compare its AIC with that of the fit without."
)
_SUMS = ("exposure", "actual", "expected")
_SERIES = "series"


@dataclass(frozen=True)
class Evidence:
    """The records as they were given and as they were read, with the column of their `weights`."""

    setting: Setting
    records: Any
    options: FileOptions | None
    book: Book
    weights: str | None
    use: ColumnUse

    def mass(self, book: Book) -> Floats:
        return book.array("count") * (1.0 if self.weights is None else book[self.weights])


def _reading(book: Book, clock: str, later: Any) -> Floats:
    """In whole years, as a study counts them."""
    if clock == CALENDAR_YEAR and "issue_year" not in book.numbers:
        raise InputError("these records are known by calendar year only if a rate reads th.year")
    start = {AGE: "issue_age", CALENDAR_YEAR: "issue_year"}.get(clock)
    years = book.array("duration" if clock == IN_STATE else "elapsed") + later
    years = years + (book[start] if start else float(clock == POLICY_YEAR))
    return np.asarray(np.floor(years + SAME_DATE))


def _watched(evidence: Evidence, model: Model, clock: str) -> pl.DataFrame:
    import polars as pl

    job = StudyJob(model, (clock,), amount=evidence.weights)
    found = runner.run(job, evidence.records, evidence.options)
    sums = {name: pl.col("amount_" * bool(evidence.weights) + name) for name in _SUMS}
    return found.select(pl.col("transition").alias(_SERIES), clock, **sums)


def _grouped(evidence: Evidence, values: Floats, clock: str) -> pl.DataFrame:
    import polars as pl

    setting, book, mass = evidence.setting, evidence.book, evidence.mass(evidence.book)
    quiet = setting.at(book, values).having(**{EVENTS: 0.0}).steered({CONSTANT: 0.0})
    sums = book[EXPOSURE], book[EVENTS], -setting.rows().each(quiet, setting.effort)[0]
    states = setting.model.states
    names = pl.Series([arrow((a, b)) for a in states for b in states])
    series = names.gather(codes(book, "state") * len(states) + codes(book, NEXT))
    columns = {name: mass * x for name, x in zip(_SUMS, sums, strict=True)}
    return pl.DataFrame({_SERIES: series, clock: _reading(book, clock, 0.0), **columns})


def _visited(evidence: Evidence, values: Floats, clock: str) -> pl.DataFrame:
    """Each visit's chance of each state, given the last visit and that this one took place.

    A record that ends in an exact move ends at a time that the move chose, so it is no visit.
    """
    import polars as pl

    setting, book, rows = evidence.setting, evidence.book, evidence.setting.rows()
    states = setting.model.states
    sudden = np.array([[b != a and b in setting.exact for b in states] for a in states])
    visits = ~sudden[codes(book, "state"), codes(book, NEXT)] & (book.array(SPAN) > SAME_DATE)
    book = setting.at(book.take(np.flatnonzero(visits)), values)
    allowed = (possible(setting.model, "visits", setting.exact) & ~sudden)[codes(book, "state")]
    chances = np.zeros(allowed.shape)
    for k in np.flatnonzero(allowed.any(axis=0)).tolist():
        index = np.flatnonzero(allowed[:, k])
        ending = Labels(np.full(len(index), float(k)), states)
        there = book.take(index).labelled(**{NEXT: ending})
        chances[index, k] = np.exp(rows.each(there, setting.effort)[0])
    chances /= chances.sum(axis=1, keepdims=True)
    mass, when = evidence.mass(book), _reading(book, clock, book[SPAN])
    return pl.concat(
        pl.DataFrame({clock: when, "exposure": mass}).select(
            pl.lit(state).alias(_SERIES),
            pl.all(),
            actual=mass * (codes(book, NEXT) == k),
            expected=mass * chances[:, k],
        )
        for k, state in enumerate(states)
        if allowed[:, k].any()
    )


def _share_interval(hits: Floats, trials: Floats, z: float) -> tuple[Floats, Floats]:
    """Wilson's."""
    reach = z * np.sqrt(np.maximum(hits * (1 - hits / trials), 0) + z * z / 4)
    low, high = ((hits + z * z / 2 + sign * reach) / (trials + z * z) for sign in (-1, 1))
    return np.maximum(low, 0), np.minimum(high, 1)


def compared(
    evidence: Evidence,
    model_at: Callable[[Floats], Model],
    values: Floats,
    error_of: Callable[[Callable[[Floats], Floats]], Floats],
    clock: str,
    width: int,
    level: float,
) -> pl.DataFrame:
    """`error_of` gives the standard error of a function of the parameters' `values`."""
    import polars as pl
    from scipy.special import ndtri

    check_choice("clock", clock, CLOCKS)
    width, z = limits.whole(width, "width", 1, 1_000), ndtri((1 + checked_level(level)) / 2)
    observed, first = evidence.setting.observed, int(clock == POLICY_YEAR)
    if observed == "visits" and clock == IN_STATE:
        raise InputError("visits do not say how long a state has lasted")

    def cells(at: Floats) -> pl.DataFrame:
        if observed == "continuously":
            rows = _watched(evidence, model_at(at), clock)
        else:
            rows = (_visited if observed == "visits" else _grouped)(evidence, at, clock)
        rows = rows.with_columns((pl.col(clock).cast(pl.Int64) - first) // width * width + first)
        return (
            rows.group_by(_SERIES, clock).sum().filter(pl.col("exposure") > 0).sort(_SERIES, clock)
        )

    found = cells(values)
    exposure, actual, expected = (found[name].to_numpy() for name in _SUMS)
    error = error_of(lambda at: cells(at)["expected"].to_numpy())
    # Symmetric in the logarithm, so that the band stays above 0.
    spread = np.exp(z * error / np.where(expected > 0, expected, 1.0))
    if observed == "visits":
        (low, high), most = _share_interval(actual, exposure, z), 1.0
    else:
        (low, high), most = (x / exposure for x in poisson_interval(actual, level)), np.inf
    fitted = expected / exposure
    return found.rename({_SERIES: "state" if observed == "visits" else "transition"}).with_columns(
        observed=actual / exposure,
        observed_lower=low,
        observed_upper=high,
        fitted=fitted,
        fitted_lower=fitted / spread,
        fitted_upper=np.minimum(fitted * spread, most),
    )
