"""The likelihood of records whose rates read a column that nobody observes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from thiele._book.book import Book
from thiele.errors import AccuracyError, InputError
from thiele.experience import mixtures
from thiele.experience.histories import Histories
from thiele.experience.laws import LEAST_VARIANCE, Continuous, Discrete, Gamma, Law
from thiele.experience.likelihoods import Likelihood, Setting
from thiele.experience.records import NEXT, codes
from thiele.experience.rows import Rows
from thiele.experience.visits import visited
from thiele.experience.watched import watched
from thiele.formulas.derivative import derivative
from thiele.formulas.evaluate import evaluate_parts
from thiele.formulas.expression import walk
from thiele.formulas.formula import Formula, constant, constant_value, substitute
from thiele.limits import Floats, Integers

_MOST_NODES = 1_000
_NEXT_TO_0 = constant(1e-50)
"""For a class that never makes a move. A record that makes it then has a finite log-likelihood in
that class, and no weight beside the others."""


def _stops(value: Formula, degree: int | None) -> bool:
    return constant_value(value) == 0 and (degree or 0) > 0


def _degree(rate: Formula, hidden: str) -> int | None:
    """The power of the hidden column that the rate is in proportion to, if there is one."""
    degrees: dict[Formula, int | None] = {}
    for node in walk([rate]):
        own, op = [degrees[arg] for arg in node._args], node._op
        if op == "col" or not any(x != 0 for x in own):
            degrees[node] = int(op == "col" and node._data == hidden)
        elif op in ("mul", "div") and own[0] is not None and own[1] is not None:
            degrees[node] = own[0] + own[1] * (1 if op == "mul" else -1)
        elif op in ("add", "sub") or (op == "select" and own[0] == 0):
            degrees[node] = own[-1] if own[-1] == own[-2] else None
        else:
            degrees[node] = own[0] if op == "bounded" else None
    return degrees[rate]


class Frail(Likelihood):
    """Each group that shares a frailty is a unit. The law's formulas read the `columns` too."""

    def __init__(
        self, setting: Setting, hidden: str, law: Law, past: Histories, weights: Floats
    ) -> None:
        self._setting, self._hidden, self._law, self._past = setting, hidden, law, past
        self.weights, self._nodes, self._doubt = weights, 64, 0.0
        self._formulas = [[f, *(derivative(f, c) for c in setting.columns)] for f in law.formulas]
        degrees = {key: _degree(rate, hidden) for key, rate in setting.model.transitions.items()}
        self._frail = [key for key, degree in degrees.items() if degree == 1]
        self._proportional = (
            setting.observed == "continuously"
            and not past.passages.size
            and set(degrees.values()) <= {0, 1}
        )
        model, columns = setting.model, setting.columns
        if isinstance(law, Discrete):
            classes = (
                model._with(
                    {
                        k: substitute(
                            r, {hidden: _NEXT_TO_0 if _stops(value, degrees[k]) else value}
                        )
                        for k, r in model.transitions.items()
                    }
                )
                for value in law.values
            )
            self._kinds = [self._rows(replace(setting, model=each)) for each in classes]
        elif self._proportional:
            rest = watched(model, columns, degrees.keys() - self._frail)
            load = watched(model, columns, self._frail, events=False)
            self._kinds = [[rest] * 3, [load] * 3]
            numbers = [
                model.states.index(a) * len(model.states) + model.states.index(b)
                for a, b in self._frail
            ]
            moves = codes(past.records, "state") * len(model.states) + codes(past.records, NEXT)
            self._events = past.terms @ np.append(
                np.isin(moves, numbers), np.zeros(past.stays.size)
            )
        else:
            self._kinds = [self._rows(setting)]

    def __reduce__(self) -> tuple[Any, ...]:
        given = self._setting, self._hidden, self._law, self._past, self.weights
        return Frail, given, {"_nodes": self._nodes}

    @staticmethod
    def _rows(setting: Setting) -> list[Rows]:
        """For the records, the stays and the passages."""
        return [
            setting.rows(),
            watched(setting.model, setting.columns),
            visited(setting.model, setting.columns),
        ]

    def _each(self, kinds: list[Rows], books: Sequence[Book], values: Floats) -> Floats:
        setting = self._setting
        found = (
            rows.each(setting.at(b, values), setting.effort)
            for rows, b in zip(kinds, books, strict=True)
            if b.size
        )
        return np.hstack(list(found))

    def _summed(self, kinds: list[Rows], values: Floats) -> Floats:
        """Each term, at a frailty of 1."""
        books = [book.having(**{self._hidden: 1.0}) for book in self._past[:3]]
        found: Floats = (self._past.terms @ self._each(kinds, books, values).T).T
        return found

    @cached_property
    def _pairs(self) -> tuple[list[tuple[Book, Integers]], Any]:
        """Each row once for each term that has it, with that term, and a matrix to add them."""
        from scipy import sparse

        terms, first, books = self._past.terms.tocsc().tocoo(), 0, []
        for book in self._past[:3]:
            own = (terms.col >= first) & (terms.col < first + book.size)
            books.append((book.take((terms.col[own] - first).astype(np.int64)), terms.row[own]))
            first += book.size
        adding = sparse.csr_array(
            (terms.data, (terms.row, np.arange(terms.nnz))), (terms.shape[0], terms.nnz)
        )
        return books, adding

    def _at_frailty(self, values: Floats, u: Floats) -> Floats:
        pairs, adding = self._pairs
        books = [book.having(**{self._hidden: np.exp(u)[term]}) for book, term in pairs]
        found: Floats = (adding @ self._each(self._kinds[0], books, values).T).T
        return found

    def _continuous(self, law: Continuous, values: Floats, variance: Floats) -> Floats:
        v = max(float(variance[0]), LEAST_VARIANCE)
        if self._proportional:
            (rest, load), d = (self._summed(kinds, values) for kinds in self._kinds), self._events
            if isinstance(law, Gamma) and not (d % 1).any():
                value, by_hazard, by_v = mixtures.gamma_average(d, -load[0], v)
                found = rest - by_hazard * load
                found[0] = rest[0] + value
            else:
                # The second row is z, whose mean given the records is what the derivatives need.
                (value, z), by_v, doubt = mixtures.averaged(
                    lambda u: np.array([d * u + np.exp(u) * load[0], np.exp(u)]),
                    law,
                    v,
                    (d, -load[0]),
                    self._nodes,
                )
                found, self._doubt = rest + z * load, doubt.max()
                found[0] = rest[0] + value
        else:
            at = partial(self._at_frailty, values)
            like = mixtures.located(at, law, v, self._past.terms.shape[0])
            found, by_v, doubt = mixtures.averaged(at, law, v, like, self._nodes)
            self._doubt = doubt.max()
        found[1:] += variance[1:, None] * by_v
        return np.asarray(found)

    def units(self, values: Floats) -> Floats:
        given, law = dict(zip(self._setting.columns, values, strict=True)), self._law
        numbers = [
            np.array([evaluate_parts(f, given)[f] for f in own], np.float64)
            for own in self._formulas
        ]
        positive = numbers[len(law.values) :] if isinstance(law, Discrete) else numbers
        if not all(x[0] >= 0 for x in positive):
            raise InputError("the variance of a frailty, or the weight of a class, is negative")
        with np.errstate(all="ignore"):
            if isinstance(law, Discrete):
                terms = mixtures.over_classes(
                    [self._summed(k, values) for k in self._kinds], positive
                )
            else:
                terms = self._continuous(law, values, numbers[0])
        found: Floats = (self._past.signs @ terms.T).T
        return found

    def refine(self, values: Floats) -> bool:
        self.units(values)
        if self._doubt < 1e-6:
            return False
        self._nodes *= 2
        if self._nodes > _MOST_NODES:
            raise AccuracyError("the average over the frailty does not settle at the estimates")
        return True
