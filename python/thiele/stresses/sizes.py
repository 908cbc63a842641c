"""The size of a change, which may differ between spans of years from the valuation date."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.formula import Formula, FormulaLike, as_formula
from thiele.formulas.functions import col, reached, select, time

Value = TypeVar("Value")
Size: TypeAlias = FormulaLike | Mapping[float, FormulaLike]
"""One for all time, or each from so many years after the valuation date."""

SINCE = time - col("elapsed")
"""Years since the valuation date."""
MOMENT = 100 * limits.SAME_DATE
"""What closes a period belongs to the span in which it lay a moment before."""


def by_years(
    given: Mapping[float, object], what: str, check: Callable[[object], Value]
) -> dict[float, Value]:
    """A checked copy, in the order of the years."""
    if not given:
        raise InputError(f"{what} is empty")
    years = [limits.number(key, f"a number of years in {what}", 0, limits.TERM) for key in given]
    return {key: check(given[key]) for key in sorted(years)}


def spans(size: Size, neutral: float, years: float | None) -> list[tuple[float, Formula]]:
    """The start of each span from 0, with its size. Outside those given, that is `neutral`."""
    given = {0.0: neutral, **size} if isinstance(size, Mapping) else {0.0: size}
    ending = {} if years is None else {years: neutral}
    return [(start, as_formula(value)) for start, value in {**given, **ending}.items()]


def stepped(clock: Formula, pieces: Sequence[tuple[float, Formula]]) -> Formula:
    """Each piece from its start on the clock. The first also holds before that."""
    found = pieces[0][1]
    for start, value in pieces[1:]:
        found = select(reached(clock, start), value, found)
    return found
