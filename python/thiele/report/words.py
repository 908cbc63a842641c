"""Names, dates and formulas as a reader would say them."""

from __future__ import annotations

import datetime
from collections.abc import Iterable

from thiele.formulas.formula import Formula, columns_of, constant_value
from thiele.formulas.text import to_text
from thiele.model import Transition
from thiele.report import markup

_MONTHS = "January February March April May June July August September October November December"


def spoken(name: str) -> str:
    return name.replace("_", " ")


def heading(name: str) -> str:
    return spoken(name[:1].upper() + name[1:])


def listed(names: Iterable[str]) -> str:
    *first, last = list(names) or ["none"]
    return f"{', '.join(first)} and {last}" if first else last


def counted(count: float, one: str = "policy", many: str = "policies") -> str:
    return f"{markup.count(count)} {one if count == 1 else many}"


def date(day: datetime.date) -> str:
    """In English, as the rest of the page is, whatever the locale."""
    return f"{day.day} {_MONTHS.split()[day.month - 1]} {day.year}"


def transition(key: Transition) -> str:
    return f"{key[0]} → {key[1]}"


def set_by(formula: Formula) -> str:
    numbers, labels = columns_of([formula])
    names = [spoken(name) for name in (*numbers, *labels)]
    return f"set by the policy's {listed(names)}" if names else "set by a formula"


def years(length: Formula, noun: str = "a time") -> str:
    fixed = constant_value(length)
    if fixed is None:
        return f"{noun} {set_by(length)}"
    return f"{fixed:.10g} {'year' if fixed == 1 else 'years'}"


def term(length: Formula | None) -> str:
    if length is None:
        return "for life"
    if length._op == "sub" and to_text(length._args[1]) == "issue_age":
        age = constant_value(length._args[0])
        if age is not None:
            return f"to age {age:g}"
    if to_text(length) == "term":
        return "for each policy's own term"
    return f"for {years(length, 'a term')}"
