"""Compiled systems, run on books of policies."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thiele import _core, limits
from thiele._book.book import Book, Key, Numbers
from thiele._engine.compiler import compile_together, lay_out_together
from thiele._engine.failures import raise_failures
from thiele._engine.linear import Linear
from thiele.errors import AccuracyError, InputError
from thiele.limits import Floats

TIGHTEST = 1e-13
_Arguments = tuple[_core.System, tuple[Numbers, ...], int, float, int, int]


@dataclass(frozen=True, slots=True)
class Effort:
    """The tolerance to meet, and the threads to use."""

    rtol: float
    threads: int | None = None

    def tighter(self, factor: float) -> Effort:
        return Effort(max(self.rtol * factor, TIGHTEST), self.threads)

    def workers(self, tasks: int) -> int:
        if self.threads is not None or tasks <= 1:
            return self.threads or 1
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1


def effort_of(rtol: float | None, threads: int | None = None, default: float = 1e-8) -> Effort:
    """The options `rtol` and `threads`, checked."""
    tolerance = default if rtol is None else limits.number(rtol, "rtol")
    if not 0 < tolerance <= 0.1:
        raise InputError(f"rtol must be above 0 and at most 0.1, not {tolerance:g}")
    if tolerance < TIGHTEST:
        raise AccuracyError(f"rtol={tolerance:g} cannot be met: the tightest is {TIGHTEST:g}")
    return Effort(tolerance, None if threads is None else limits.whole(threads, "threads", 1, 4096))


class Path(NamedTuple):
    """Recorded sums of one policy, as polynomials in z on [-1, 1], one for each segment."""

    starts: Floats
    lengths: Floats
    initial: Floats  # [segment][sum]: its value at the segment's start
    slopes: Floats  # [segment][sum][power of z]: its derivative with respect to time
    last: Floats


def columns_for(keys: tuple[Key, ...], book: Book) -> tuple[Numbers, ...]:
    return tuple([book[key] for key in keys])


def failure_limit(book: Book) -> int:
    return book.origin.failure_limit if book.origin else 1


class Unsolved(Exception):
    """A tentative program failed on these rows."""

    def __init__(self, rows: list[int]) -> None:
        self.rows = rows


class Program:
    """A system without `duration` in it. A `tentative` one leaves its failures to the caller."""

    def __init__(self, linear: Linear, tentative: bool = False) -> None:
        self.linear, self._tentative = linear, tentative
        (self._layout,), self.keys = lay_out_together([linear])
        self.system = self._layout.system()
        self._described: Callable[[], Linear] = lambda: linear

    def with_tables(
        self, old: Sequence[Floats], new: Sequence[Floats], described: Callable[[], Linear]
    ) -> Program:
        """The program with other tables. `described` gives its system, if a failure needs it."""
        other = copy(self)
        other.system = self._layout.system({a.tobytes(): b for a, b in zip(old, new, strict=True)})
        other._described = described
        return other

    def _arguments(self, book: Book, effort: Effort, every_failure: bool) -> _Arguments:
        limit = book.size + 1 if every_failure else failure_limit(book)
        threads = effort.workers(book.size if self.linear.history else book.size // 32)
        return self.system, columns_for(self.keys, book), book.size, effort.rtol, threads, limit

    def _check(self, failures: list[Any], book: Book, rtol: float) -> None:
        if failures and self._tentative:
            raise Unsolved([failure[0] for failure in failures])
        if failures:
            raise_failures(failures, [self._described()], book, rtol)

    def _sweep(self, book: Book, effort: Effort, *options: Any) -> tuple[Floats, Any]:
        arguments = self._arguments(book, effort, self._tentative)
        results, observations, failures, _ = _core.sweep(*arguments, *options)
        self._check(failures, book, effort.rtol)
        return results, observations

    def run(self, book: Book, effort: Effort) -> Floats:
        """The results, as [result][policy]."""
        return self._sweep(book, effort)[0]

    def attempt(self, book: Book, effort: Effort) -> Floats:
        """The results, with NaN for the policies that fail."""
        results, _, failures, _ = _core.sweep(*self._arguments(book, effort, True))
        results[:, [failure[0] for failure in failures]] = np.nan
        return results

    def observe(
        self, book: Book, effort: Effort, times: Floats, weights: Numbers | None = None
    ) -> Floats:
        """The observed variables at increasing times, as [policy][time][variable].

        With `weights` they are summed over the policies.
        """
        backward = self.linear.backward
        points = np.ascontiguousarray(-times[::-1] if backward else times)
        observed: Floats = self._sweep(book, effort, points, weights)[1]
        return observed[..., ::-1, :] if backward else observed

    def tally(
        self, book: Book, effort: Effort, frequency: int, count: int, weights: Numbers | None = None
    ) -> Floats:
        """The observed sums' gains in `count` periods: [policy][sum][period][plain, discounted].

        With `weights` they are added up over the policies, as if for one.
        """
        arguments = self._arguments(book, effort, self._tentative)
        totals, failures = _core.tally(*arguments, 1 / frequency, count, weights)
        self._check(failures, book, effort.rtol)
        return totals

    def path(self, book: Book, effort: Effort) -> Path:
        segments, last, failures = _core.path(
            self.system, columns_for(self.keys, book), effort.rtol
        )
        self._check(failures, book, effort.rtol)
        width = (segments.shape[1] - 2) // len(last)
        sums = segments[:, 2:].reshape(len(segments), len(last), width)
        return Path(segments[:, 0], segments[:, 1], sums[:, :, 0], sums[:, :, 1:], last)

    def breaks(self, book: Book) -> Floats:
        """The start, each stop and the end of the one policy's sweep."""
        points, failures = _core.breaks(self.system, columns_for(self.keys, book))
        self._check(failures, book, 1e-8)
        return points


class Quadrature:
    """The integral of a system's results `over` one of its columns.

    The start, breaks and end of `span`, on its `time` clock, divide the range.
    """

    def __init__(self, integrand: Linear, span: Linear, over: str) -> None:
        self._linear, self._over = integrand, over
        (self._system, self._span), self._keys = compile_together([integrand, span], [over])

    def run(self, book: Book, effort: Effort) -> Floats:
        book = book.having(**{self._over: 0.0})
        columns, threads = columns_for(self._keys, book), effort.workers(book.size // 8)
        results, failures = _core.quadrature(
            self._system, self._span, columns, book.size, 0, effort.rtol, threads
        )
        if failures:
            raise_failures(failures, [self._linear], book, effort.rtol, self._over)
        return results


def kronrod_rule() -> Floats:
    """The nodes on [-1, 1], their Kronrod weights and their Gauss weights."""
    return _core.kronrod_rule().T


def instruction_set() -> str:
    return _core.instruction_set()
