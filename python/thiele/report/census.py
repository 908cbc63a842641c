"""What the policy file holds: the ranges of its columns, and the rows that deserve a look."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from thiele._book.book import Book
from thiele._book.columns import DEFAULTS
from thiele._book.controls import CASE
from thiele.limits import SAME_DATE, Floats
from thiele.valuation.lineup import Lineup, Part


class Range(NamedTuple):
    rows: int
    least: float
    most: float
    total: float


class Census:
    """Ranges, labels and flags count rows. `ages` counts policies, by age last birthday now."""

    def __init__(self) -> None:
        self.ranges: dict[str, Range] = {}
        self.labels: Counter[tuple[str, str]] = Counter()
        self.flags: Counter[str] = Counter()
        self.ages: dict[int, float] = {}

    def _widen(self, name: str, new: Range) -> None:
        old = self.ranges.get(name, Range(0, np.inf, -np.inf, 0.0))
        least, most = min(old.least, new.least), max(old.most, new.most)
        self.ranges[name] = Range(old.rows + new.rows, least, most, old.total + new.total)

    def merge(self, other: Census) -> None:
        for name, found in other.ranges.items():
            self._widen(name, found)
        self.labels.update(other.labels)
        self.flags.update(other.flags)
        for age, count in other.ages.items():
            self.ages[age] = self.ages.get(age, 0.0) + count

    def add(self, lineup: Lineup, whole: Book, part: Part, worth: Floats) -> None:
        """`worth` is the size of all that each of the part's policies has still to pay or get."""
        book = part.book
        # A part has only the columns that its product reads, and a lone number is a default.
        for name in dict.fromkeys([*lineup.needs.numbers, *DEFAULTS]):
            column = book.numbers.get(name)
            if isinstance(column, np.ndarray) and (x := column[~np.isnan(column)]).size:
                self._widen(name, Range(x.size, float(x.min()), float(x.max()), float(x.sum())))
        case = lineup._cases[int(whole.array(CASE)[part.where][0]) if lineup.needs.cases else 0]
        self.labels.update(dict.fromkeys(case.when, book.size))
        for name, (codes, names) in book.labels.items():
            if isinstance(codes, np.ndarray) and name not in dict(case.when):
                rows = np.bincount(codes.astype(np.intp)).tolist()
                self.labels.update({(name, x): n for x, n in zip(names, rows, strict=False) if n})
        elapsed, count, term = book.array("elapsed"), book.array("count"), part.plan.contract.term
        flags = {"future": elapsed < 0, "uncounted": count == 0, "spent": worth == 0}
        if term is not None:
            flags["at term"] = elapsed >= np.ravel(term(**book.column_vectors())) - SAME_DATE
        self.flags.update({name: int(rows.sum()) for name, rows in flags.items()})
        now = np.floor(book.array("issue_age") + np.maximum(elapsed, 0) + SAME_DATE)
        ages, index = np.unique(now, return_inverse=True)
        for age, policies in zip(ages, np.bincount(index, count), strict=True):
            self.ages[int(age)] = self.ages.get(int(age), 0.0) + float(policies)
