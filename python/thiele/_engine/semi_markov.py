"""Systems with `duration`: solved forward, or by cohorts for the policies where that fails."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from thiele._book.book import Book, Numbers
from thiele._engine.linear import Linear
from thiele._engine.program import Effort, Program, Unsolved
from thiele._engine.renewal import RenewalProgram, has_duration
from thiele._engine.volterra import with_history
from thiele.limits import Floats


def compiled(linear: Linear) -> Program | SemiMarkovProgram:
    return SemiMarkovProgram(linear) if has_duration(linear) else Program(linear)


class SemiMarkovProgram:
    """It offers what a `Program` does. The cohorts also find what is wrong with a bad policy."""

    def __init__(self, linear: Linear) -> None:
        self.linear = linear
        forward = with_history(linear)
        self.forward = None if forward is None else Program(forward, tentative=True)

    @cached_property
    def cohorts(self) -> RenewalProgram:
        return RenewalProgram(self.linear)

    def _solve(
        self,
        book: Book,
        weights: Numbers | None,
        work: Callable[[Program | RenewalProgram, Book, Numbers | None], Floats],
    ) -> Floats:
        """`work` gives a row for each policy, or with `weights` their sum."""
        if self.forward is None:
            return work(self.cohorts, book, weights)
        try:
            return work(self.forward, book, weights)
        except Unsolved as error:
            failed = np.zeros(book.size, dtype=bool)
            failed[error.rows] = True
        found = []
        for program, rows in ((self.cohorts, failed), (self.forward, ~failed)):
            own = None if weights is None else np.broadcast_to(weights, book.size)[rows]
            found.append(work(program, book.take(np.flatnonzero(rows)), own))
        if weights is not None:
            return found[0] + found[1]
        merged = np.empty((book.size, *found[0].shape[1:]))
        merged[failed], merged[~failed] = found
        return merged

    def run(self, book: Book, effort: Effort) -> Floats:
        return self._solve(book, None, lambda program, part, _: program.run(part, effort).T).T

    def attempt(self, book: Book, effort: Effort) -> Floats:
        """The results, with NaN for the policies that cannot be solved forward."""
        if self.forward is None:
            return np.full((len(self.linear.results), book.size), np.nan)
        return self.forward.attempt(book, effort)

    def observe(
        self, book: Book, effort: Effort, times: Floats, weights: Numbers | None = None
    ) -> Floats:
        return self._solve(book, weights, lambda p, part, w: p.observe(part, effort, times, w))

    def tally(
        self, book: Book, effort: Effort, frequency: int, count: int, weights: Numbers | None = None
    ) -> Floats:
        return self._solve(
            book, weights, lambda p, part, w: p.tally(part, effort, frequency, count, w)
        )
