"""The log-likelihood of all the records, as a function of the parameters."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from thiele._book.book import Book, Numbers
from thiele._engine.program import Effort
from thiele.experience.grouped import CONSTANT, grouped
from thiele.experience.records import EVENTS, NEXT, Observed
from thiele.experience.rows import Rows
from thiele.experience.visits import visited
from thiele.experience.watched import watched
from thiele.limits import Floats
from thiele.model import Model

_SAMPLE = 20_000
"""So many records say enough about the curvature to steer the search."""


@dataclass(frozen=True)
class Setting:
    """A model whose parameters are the `columns`, and how its records were observed."""

    model: Model
    columns: Sequence[str]
    observed: Observed
    exact: Collection[str]
    effort: Effort

    def rows(self) -> Rows:
        if self.observed == "visits":
            return visited(self.model, self.columns, self.exact)
        return (grouped if self.observed == "grouped" else watched)(self.model, self.columns)

    def at(self, book: Book, values: Floats) -> Book:
        return book.having(**dict(zip(self.columns, values.tolist(), strict=True)))


class Likelihood:
    """It is a sum over independent *units*, each with one of the `weights`."""

    weights: Floats

    def units(self, values: Floats) -> Floats:
        """As [value and derivatives][unit]."""
        raise NotImplementedError

    def total(self, values: Floats) -> Floats:
        found: Floats = self.units(values) @ self.weights
        return found

    def information(self, values: Floats, *, rough: bool = False) -> Floats:
        """A positive semi-definite matrix that is near the curvature, and as singular."""
        scores = self.units(values)[1:]
        found: Floats = (scores * self.weights) @ scores.T
        return found

    def pilot(self) -> Likelihood | None:
        """That of a sample, if there are so many records that its maximum is worth finding."""
        return None

    def refine(self, values: Floats) -> bool:
        """Makes the likelihood more accurate if it must be at these values, and says whether."""
        return False


class Independent(Likelihood):
    """Each record is a unit."""

    def __init__(
        self, setting: Setting, book: Book, weights: Numbers, rows: Rows | None = None
    ) -> None:
        self._setting, self._book, self._rows = setting, book, rows or setting.rows()
        self.weights = np.broadcast_to(weights, book.size)
        self._parts = [
            (state, part, weights if index is None else self.weights[index])
            for state, index, part in self._rows.parts(book)
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return Independent, (self._setting, self._book, self.weights)

    def units(self, values: Floats) -> Floats:
        return self._rows.each(self._setting.at(self._book, values), self._setting.effort)

    def total(self, values: Floats) -> Floats:
        setting = self._setting
        found: Floats = np.sum(
            [
                self._rows.total(s, setting.at(part, values), w, setting.effort)
                for s, part, w in self._parts
            ],
            axis=0,
        )
        return found

    @cached_property
    def _sample(self) -> tuple[Book, Floats]:
        index = np.sort(np.random.default_rng(0).integers(self._book.size, size=_SAMPLE))
        return self._book.take(index), self.weights[index] * (self._book.size / _SAMPLE)

    def pilot(self) -> Likelihood | None:
        if self._book.size < 10 * _SAMPLE:
            return None
        return Independent(self._setting, *self._sample, self._rows)

    def information(self, values: Floats, *, rough: bool = False) -> Floats:
        """Squared scores would miss a rate without events, so its exposure counts as well."""
        setting, few = self._setting, rough and self._book.size > 2 * _SAMPLE
        book, weights = self._sample if few else (self._book, self.weights)
        book = setting.at(book, values)
        if setting.observed == "visits":
            parts = [self._rows.each(book, setting.effort)[1:]]
        else:
            unmoved = book.labelled(**{NEXT: book.labels["state"]})
            if setting.observed == "grouped":
                unmoved = book.having(**{EVENTS: 0.0}).steered({CONSTANT: 0.0})
            staying = self._rows.each(unmoved, setting.effort)
            parts = [staying[1:] / np.sqrt(np.maximum(-staying[0], 1e-300))]
            if setting.observed != "grouped":
                moving = self._rows.each(book, setting.effort)[1:] - staying[1:]
                parts = [parts[0] * 0.5**0.5, moving * 0.5**0.5]
        found: Floats = np.sum([(part * weights) @ part.T for part in parts], axis=0)
        return found
