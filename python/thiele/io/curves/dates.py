"""Choosing one date of a file that has a curve for each."""

from __future__ import annotations

import datetime
from collections.abc import Sequence

from thiele.errors import InputError
from thiele.io.dates import ORDERS, completed, in_doubt, not_a_date, readings
from thiele.io.options import FileOptions


def is_date(text: str, options: FileOptions) -> bool:
    return len(text) > 4 and any(readings(completed(text, options)))


def looks_dated(text: str, options: FileOptions) -> bool:
    """Whether a cell is a date, or would be once its century or its day zero is given."""
    lenient = FileOptions(last_year=2099, date_system=1900)
    return is_date(text, options) or is_date(text, lenient)


def asked_date(date: object, options: FileOptions) -> datetime.date | None:
    if date is None:
        return None
    if isinstance(date, datetime.date):
        return datetime.date(date.year, date.month, date.day)
    return _dates([str(date)], options)[0]


def _dates(texts: Sequence[str], options: FileOptions) -> list[datetime.date]:
    """The dates, all read in the one order that fits them."""
    full = [completed(text, options) for text in texts]
    pairs = [readings(text) for text in full]
    orders = [ORDERS.index(options.date_order)] if options.date_order else [0, 1]
    fitting = [k for k in orders if all(pair[k] for pair in pairs)]
    if not fitting:
        order = min(orders, key=lambda k: sum(pair[k] is None for pair in pairs))
        bad = next(text for text, pair in zip(full, pairs, strict=True) if pair[order] is None)
        raise InputError(not_a_date(bad, ORDERS[order]))
    if len(fitting) > 1 and (doubt := next(filter(None, map(in_doubt, full)), None)):
        raise InputError(doubt)
    return [date for pair in pairs if (date := pair[fitting[0]])]


def on_date(texts: Sequence[str], date: datetime.date | None, options: FileOptions) -> list[int]:
    """The positions that have the date, which may be left out if the file has only one."""
    distinct = list(dict.fromkeys(texts))
    if date is None and len(distinct) == 1:
        return list(range(len(texts)))
    dates = dict(zip(distinct, _dates(distinct, options), strict=True))
    known = sorted(set(dates.values()))
    span = f"{len(known):,} dates from {known[0]} to {known[-1]}"
    if date is None and len(known) > 1:
        raise InputError(f'there are curves for {span}: give one, as date="{known[-1]}"')
    if date is not None and date not in known:
        near = [*[d for d in known if d < date][-1:], *[d for d in known if d > date][:1]]
        raise InputError(
            f"there is no curve for {date}, among {span}. Nearest: {' and '.join(map(str, near))}."
        )
    return [k for k, text in enumerate(texts) if date in (None, dates[text])]
