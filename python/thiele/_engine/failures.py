"""The core's failure codes turned into errors that name the cause and the place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

from thiele._book.book import Book, bad_rows
from thiele._book.controls import ENTRY
from thiele._engine.linear import Condition, Linear
from thiele.errors import AccuracyError, Fault
from thiele.formulas.evaluate import evaluate_parts, out_of_range, with_clocks
from thiele.formulas.formula import ONE, Formula, rewrite
from thiele.formulas.poles import UNRESOLVED
from thiele.limits import SAME_DATE

Blame = tuple[str, str | None]


class Failure(NamedTuple):
    row: int
    cause: str
    item: int
    at: float
    entry: float
    part: int


class _Pole(Exception):
    """What the core found undefined is a pole that it cannot integrate."""


def raise_failures(
    failures: Sequence[tuple[Any, ...]],
    linears: Sequence[Linear],
    book: Book,
    rtol: float,
    varied: str | None = None,
) -> NoReturn:
    """The core itself set the column `varied`, and reports its value as `entry`."""
    found: list[tuple[int, Fault]] = []
    for failure in map(Failure._make, failures):
        linear = linears[failure.part]
        values = book.row(failure.row)
        if varied is not None:
            values[varied] = failure.entry
        with suppress(_Pole):
            if failure.cause not in ("tolerance", "rounding"):
                found.append(book.fault(failure.row, *_blame(failure, linear, values)))
                continue
        at = -failure.at if linear.backward else failure.at
        raise AccuracyError(str(book.fault(failure.row, _inaccuracy(failure.cause, at, rtol))[1]))
    raise bad_rows(found)


def _inaccuracy(cause: str, at: float, rtol: float) -> str:
    if cause == "rounding":
        return (
            f"rtol={rtol:g} cannot be met: people move back and forth so fast that rounding "
            "alone exceeds it. Give a larger rtol, or merge those states."
        )
    return (
        f"rtol={rtol:g} cannot be met near {at:.6g} years since issue: a rate or amount is "
        "singular there, or changes too often. Give a larger rtol, or smooth the formula."
    )


def _blame(failure: Failure, linear: Linear, values: dict[str, Any]) -> Blame:
    if failure.cause == "precondition":
        return _unmet(linear.preconditions[failure.item], values)
    if failure.cause == "postcondition":
        return _unmet(linear.postconditions[failure.item], values)
    at = -failure.at if linear.backward else failure.at
    # The core gives up just short of the bad point, on one side or the other.
    for shift in (1.5, 0, 0.05, -1.5, 10, -10, 1e3, -1e3):
        blame = _bad_subject(linear, values, at + shift * SAME_DATE)
        if blame is not None:
            return blame
    where = f" near {at:.6g} years since issue" if failure.cause == "invalid" else ""
    return f"a present value overflows{where}: an amount or rate grows without bound", None


def _unmet(condition: Condition, values: dict[str, Any]) -> Blame:
    parts = evaluate_parts(condition.test, values)
    shown = [float(evaluate_parts(formula, values)[formula]) for formula in condition.values]
    outside = out_of_range(condition.test, parts)
    return outside or (condition.reason.format(*shown), condition.column)


def _nears_a_pole(formula: Formula, values: dict[str, Any]) -> bool:
    finite = rewrite(formula, lambda node: ONE if node is UNRESOLVED else None)
    return math.isfinite(evaluate_parts(finite, values)[finite])


def _bad_subject(linear: Linear, values: dict[str, Any], time: float) -> Blame | None:
    if time < 0 and time > -1e-5:
        return None
    now = with_clocks(values | {"time": time, "duration": max(time - values[ENTRY.column], 0.0)})
    for name, formula, is_rate, _ in linear.subjects + (linear.auxiliary or linear).subjects:
        parts = evaluate_parts(formula, now)
        value = float(parts[formula])
        if math.isfinite(value) and (value >= 0 or not is_rate):
            continue
        if math.isinf(value) and UNRESOLVED in parts and _nears_a_pole(formula, now):
            raise _Pole
        outside = out_of_range(formula, parts)
        if outside is not None:
            return f"{outside[0].rstrip('.')}. It is needed for {name}.", outside[1]
        kind = "not a number" if math.isnan(value) else "negative" if value < 0 else "infinite"
        kind = "infinite" if math.isinf(value) else kind
        place = f"at age {now['age']:.6g}, {round(time, 6) + 0.0:.6g} years since issue"
        read = dict.fromkeys(part._data for part in parts if part._op == "col")
        columns = [key for key in read if not key.startswith("_") and key != "elapsed"]
        given = ", ".join(f"{key} = {values[key]:g}" for key in columns)
        reason = f"{name} is {kind} {place}" + (f", with {given}" if given else "")
        return reason, columns[0] if len(columns) == 1 else None
    return None
