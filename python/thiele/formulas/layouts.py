"""The ways a table can be indexed. Each finds its current cell, and explains a miss."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.formula import ONE, Formula
from thiele.formulas.functions import (
    UNDEFINED,
    age,
    col,
    duration,
    floor,
    lookup,
    maximum,
    rank,
    reached,
    select,
    time,
    year,
)
from thiele.limits import SAME_DATE, Floats

Blame = tuple[str, str | None]


@dataclass(frozen=True)
class Cell:
    """The current cell is `q.flat[index]`, and `fraction` of its `length` has passed."""

    q: Floats
    index: Formula
    fraction: Formula
    keys: tuple[Formula, ...]
    length: Formula = ONE
    age: Formula = field(default=age)


class Layout(Protocol):
    def cell(self, beyond: str | None) -> Cell: ...
    def explain(self, label: str, beyond: str | None, *keys: float) -> Blame: ...
    def describe(self) -> str: ...
    def columns(self) -> dict[str, Any]: ...


def _last(q: Floats) -> int:
    """The position of the last cell that is not empty."""
    filled = np.flatnonzero(~np.isnan(q))
    return int(filled[-1]) if filled.size else -1


def _extended(q: Floats, beyond: str | None) -> Floats:
    """Rows along time, with one more column that holds for ever.

    Nobody outlives q = 1, so it holds on: another life in the model may still be alive.
    """
    rows = np.pad(np.atleast_2d(q), ((0, 0), (0, 1)), constant_values=np.nan)
    for row in rows:
        last = _last(row)
        if last >= 0 and (beyond is not None or row[last] == 1):
            row[last + 1 :] = 1.0 if beyond == "close" else row[last]
    return rows


def _row(key: Formula, first: int, count: int, width: int, hold: bool = False) -> Formula:
    """Where the row for a whole-numbered key starts, or NaN if there is none."""
    starts = np.arange(count) * float(width)
    edges = first + np.arange(count + 1)
    return lookup(rank(key, edges), [np.nan, *starts, starts[-1] if hold else np.nan])


def _alive_now(index: Formula, age_now: Formula, end: int, beyond: str | None) -> Formula:
    """`index`, unless the policy is already older than the table lets anyone be."""
    if beyond == "last":
        return index
    return index + select(reached(age_now + SAME_DATE, end + (beyond == "close")), UNDEFINED, 0.0)


def _span(first: float, count: int) -> str:
    return f"{first:g} to {first + count - 1:g}"


def _hint(q: Floats, step: str, also: str = "") -> str:
    """The ways to go on after the last of these rates, each with what it assumes."""
    return (
        f' Give it more rates, or beyond="last" to assume that q stays {q[_last(q)]:.6g} at every '
        f'later {step}{also}, or beyond="close" to assume q = 1 at the next.'
    )


def _miss(what: str, key: float, label: str, first: int, count: int, hint: str) -> str:
    if first <= key < first + count:
        return f"{label} has no rate for {what} {np.floor(key):g}"
    side, hint = ("before", "") if key < first else ("beyond", hint)
    return f"{what} {key:.6g} is {side} {label}, which has {what}s {_span(first, count)}.{hint}"


def _age_miss(
    label: str, attained: float, issue: float, first: int, q: Floats, also: str = ""
) -> Blame:
    column = "issue_age" if abs(attained - issue) < 1e-6 else None
    return _miss("age", attained, label, first, _last(q) + 1, _hint(q, "age", also)), column


_RUN = maximum(col("elapsed"), 0.0)
_AGE_NOW = col("issue_age") + _RUN


@dataclass(frozen=True, eq=False)
class ByAge:
    q: Floats
    first_age: int

    def cell(self, beyond: str | None) -> Cell:
        count = _last(self.q) + 1
        q = np.append(np.nan, _extended(self.q[:count], beyond))
        index = rank(age, self.first_age + np.arange(count + 1))
        index = _alive_now(index, _AGE_NOW, self.first_age + count, beyond)
        return Cell(q, index, age - floor(age), (age, col("issue_age")))

    def explain(self, label: str, beyond: str | None, *keys: float) -> Blame:
        return _age_miss(label, keys[0], keys[1], self.first_age, self.q)

    def describe(self) -> str:
        return f"ages {_span(self.first_age, _last(self.q) + 1)}"

    def columns(self) -> dict[str, Any]:
        return {"age": self.first_age + np.arange(len(self.q)), "q": self.q}


@dataclass(frozen=True, eq=False)
class ByPolicyYear:
    q: Floats

    def cell(self, beyond: str | None) -> Cell:
        index = rank(time, np.arange(1, len(self.q) + 1))
        return Cell(_extended(self.q, beyond), index, time - floor(time), (time,))

    def explain(self, label: str, beyond: str | None, *keys: float) -> Blame:
        count, hint = _last(self.q) + 1, _hint(self.q, "policy year")
        return _miss("policy year", np.floor(keys[0]) + 1, label, 1, count, hint), None

    def describe(self) -> str:
        return f"policy years {_span(1, _last(self.q) + 1)}"

    def columns(self) -> dict[str, Any]:
        return {"policy_year": 1 + np.arange(len(self.q)), "q": self.q}


@dataclass(frozen=True, eq=False)
class Select:
    select: Floats
    ultimate: Floats
    first_age: int
    first_ultimate_age: int

    def _by_issue_age(self) -> Floats:
        """Each issue age's select rates followed by its ultimate rates."""
        count, period = self.select.shape
        end = self.first_ultimate_age + len(self.ultimate)
        width = max(period, end - self.first_age)
        if count * width > limits.TABLE_CELLS:
            raise InputError(f"the select table has more than {limits.TABLE_CELLS:,} cells")
        place = np.add.outer(np.arange(count), np.arange(width))
        place += self.first_age - self.first_ultimate_age
        place[(place < 0) | (place >= len(self.ultimate))] = -1
        q: Floats = np.append(self.ultimate, np.nan)[place]
        q[:, :period] = self.select
        return q

    def cell(self, beyond: str | None) -> Cell:
        rows = self._by_issue_age()
        q = _extended(rows, beyond)
        issue = floor(col("issue_age") + SAME_DATE)
        start = _row(issue, self.first_age, len(q), q.shape[1])
        end = self.first_age + max(k + _last(row) for k, row in enumerate(rows)) + 1
        start = _alive_now(start, issue + _RUN, end, beyond)
        index = start + rank(time, np.arange(1, q.shape[1]))
        keys = (col("issue_age"), time)
        return Cell(q, index, time - floor(time), keys, age=issue + floor(time))

    def explain(self, label: str, beyond: str | None, *keys: float) -> Blame:
        issue, years = keys[0], int(keys[1])
        row = int(np.floor(issue + SAME_DATE)) - self.first_age
        if not 0 <= row < len(self.select):
            ages = _span(self.first_age, len(self.select))
            side = "before" if row < 0 else "beyond"
            return f"{issue:g} is {side} {label}, which has issue ages {ages}.", "issue_age"
        rows = self._by_issue_age()
        last, start = _last(rows[row]), self.first_age + row
        if years <= last or last < 0:
            return f"{label} has no rate for issue age {start} in policy year {years + 1}", None
        # A row that stops short of the table's oldest age lacks rates, and has not reached its end.
        oldest = max(k + _last(other) for k, other in enumerate(rows))
        if not self.ultimate.size and (row + last < oldest or len(rows) == 1):
            return (
                f"{label} has no ultimate rates, and for issue age {start} it ends with policy "
                f"year {last + 1}, before age {start + years}. Is its last column ultimate? If so, "
                'head it "ultimate", or give the option columns = {"ultimate": "HEADER"}. '
                "If not, the ultimate rates must be added."
            ), None
        return _miss("age", start + years, label, start, last + 1, _hint(rows[row], "age")), None

    def describe(self) -> str:
        count, period = self.select.shape
        text = f"issue ages {_span(self.first_age, count)}, select for {period} years"
        ultimate = _span(self.first_ultimate_age, _last(self.ultimate) + 1)
        return f"{text}, ultimate ages {ultimate}" if self.ultimate.size else text

    def columns(self) -> dict[str, Any]:
        q = self._by_issue_age()
        rows, years = np.indices(q.shape).reshape(2, -1)
        return {"issue_age": self.first_age + rows, "policy_year": years + 1, "q": q.ravel()}


@dataclass(frozen=True, eq=False)
class ByAgeAndYear:
    q: Floats
    first_age: int
    first_year: int

    def cell(self, beyond: str | None) -> Cell:
        ages, years = self.q.shape
        q = np.pad(_extended(self.q.T, beyond), ((0, 0), (1, 0)), constant_values=np.nan)
        index = _row(year, self.first_year, years, q.shape[1], hold=beyond == "last")
        index += rank(age, self.first_age + np.arange(ages + 1))
        index = _alive_now(index, _AGE_NOW, self.first_age + ages, beyond)
        return Cell(q, index, age - floor(age), (age, col("issue_age"), year))

    def explain(self, label: str, beyond: str | None, *keys: float) -> Blame:
        years = self.q.shape[1]
        late = keys[2] >= self.first_year + years and beyond != "last"
        if late or keys[2] < self.first_year:
            hint = (
                ' Give it more years, or beyond="last" to assume that rates never change after '
                "its last year, nor rise after its last age."
            )
            return _miss("year", keys[2], label, self.first_year, years, hint), None
        column = min(int(keys[2]) - self.first_year, years - 1)
        q, label = self.q[:, column], f"{label} in {self.first_year + column}"
        if _last(q) < 0:
            return f"{label} has no rates", None
        also = " and that rates never change after its last year"
        return _age_miss(label, keys[0], keys[1], self.first_age, q, also)

    def describe(self) -> str:
        ages, years = self.q.shape
        return f"ages {_span(self.first_age, ages)}, years {_span(self.first_year, years)}"

    def columns(self) -> dict[str, Any]:
        ages, years = np.indices(self.q.shape).reshape(2, -1)
        return {"age": self.first_age + ages, "year": self.first_year + years, "q": self.q.ravel()}


@dataclass(frozen=True, eq=False)
class ByClaimDuration:
    q: Floats
    edges: Floats
    first_age: int

    def cell(self, beyond: str | None) -> Cell:
        q = np.pad(_extended(self.q, beyond), ((0, 0), (1, 0)))
        # A whole SAME_DATE would leave it open whether a birthday and a payment share their date.
        onset = age - duration + SAME_DATE / 2
        period = rank(duration, self.edges)
        widths = np.diff(self.edges)
        length = lookup(period, [max(self.edges[0], SAME_DATE), *widths, widths[-1]])
        passed = (duration - lookup(period, [0.0, *self.edges])) / length
        # Past the last edge, periods of the last length repeat.
        fraction = passed - floor(passed)
        index = _row(onset, self.first_age, len(q), q.shape[1], hold=beyond == "last") + period
        return Cell(q, index, fraction, (onset, duration), length)

    def explain(self, label: str, beyond: str | None, *keys: float) -> Blame:
        row = keys[0] - self.first_age
        if not (0 <= row < len(self.q) or (row > 0 and beyond == "last")):
            hint = (
                ' Give it more ages, or beyond="last" to assume that older lives have the rates of '
                "its last age, and that each last rate holds for the rest of a claim."
            )
            return _miss("onset age", keys[0], label, self.first_age, len(self.q), hint), None
        claim = f"a claim that began at age {np.floor(keys[0]):g} and has run {keys[1]:.6g} years"
        q = self.q[min(int(row), len(self.q) - 1)]
        ended = _last(q) >= 0 and keys[1] + SAME_DATE >= self.edges[_last(q) + 1]
        also = " and that later onsets have the rates of its last age"
        return f"{label} has no rate for {claim}.{_hint(q, 'period', also) if ended else ''}", None

    def describe(self) -> str:
        ages = _span(self.first_age, len(self.q))
        return f"onset ages {ages}, durations {self.edges[0]:.4g} to {self.edges[-1]:.4g} years"

    def columns(self) -> dict[str, Any]:
        ages, periods = np.indices(self.q.shape).reshape(2, -1)
        return {
            "onset_age": self.first_age + ages,
            "from_duration": self.edges[periods],
            "to_duration": self.edges[periods + 1],
            "q": self.q.ravel(),
        }
