"""What a report is asked for, checked before any policy is read."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

from thiele.errors import InputError
from thiele.io.options import FileOptions


@dataclass(frozen=True)
class Heading:
    """What the preparer states. None is something that was not given."""

    title: str | None
    valuation_date: datetime.date | None
    run_date: datetime.date
    currency: str | None


def text(given: object, what: str) -> str | None:
    if given is not None and not isinstance(given, str):
        raise InputError(f"{what} must be text, not {given!r}")
    return " ".join((given or "").split()) or None


def day(given: object, what: str) -> datetime.date | None:
    if isinstance(given, datetime.datetime):
        return given.date()
    if given is None or isinstance(given, datetime.date):
        return given
    try:
        return datetime.date.fromisoformat(str(given))
    except ValueError:
        raise InputError(f"{what} must be a date such as 2025-12-31, not {given!r}") from None


def valuation_day(stated: object, options: FileOptions) -> datetime.date | None:
    """The page never shows another date than the one that the policies' dates are read against."""
    shown, read = (day(given, "the valuation date") for given in (stated, options.date))
    if shown and read and shown != read:
        raise InputError(f"the valuation date is given as both {shown} and {read}")
    return shown or read
