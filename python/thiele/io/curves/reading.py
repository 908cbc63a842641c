"""Reading yield curves."""

from __future__ import annotations

import datetime
from typing import Literal

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.interest import Curve
from thiele.io.curves.quotes import KINDS, Compounding, Kind, checked_compounding, quoted_curve
from thiele.io.files import PathLike, as_path, located
from thiele.io.options import FileOptions, given


def read_curve(
    path: PathLike,
    *,
    currency: str | None = None,
    column: str | None = None,
    volatility_adjustment: bool = False,
    kind: Kind | None = None,
    compounding: Compounding | None = None,
    date: str | datetime.date | None = None,
    per: float | None = None,
    beyond: Literal["last", "error"] = "last",
    options: FileOptions | None = None,
) -> Curve:
    """A curve from columns `maturity` and `rate`, from a file by date and tenor, or from EIOPA.

    `path` is a text, Excel or Parquet file. `currency` picks one of EIOPA's curves, with its
    `volatility_adjustment` or without. `column` picks a column of a plain file, and `date` one
    date's rates.

    The `kind` of rates is "spot", "par" or "forward". Their `compounding` is "continuous" or so
    many times a year, and is 1 unless the file says otherwise. Par bonds pay that many coupons a
    year. `per=100` says that the rates are percentages, if the file does not. `beyond` is as in
    `Curve.from_spot`, and `options` is a `FileOptions`.

    >>> curve = th.read_curve("examples/term_life/spot.csv")
    >>> print(f"{curve.discount(10):.4f}")  # 1.0307^-10
    0.7391
    """
    from thiele.io.curves.dates import asked_date
    from thiele.io.curves.layouts import Request, read_quotes

    file, options = as_path(path), given(options)
    if not isinstance(currency, str | None):
        raise InputError(f'currency must be text such as "EUR", not {currency!r}')
    if not isinstance(column, str | None):
        raise InputError(f"column must be a header, not {column!r}")
    if currency is not None and column is not None:
        raise InputError("give either currency or column, not both")
    if kind is not None:
        check_choice("kind of rate", kind, KINDS)
    with located("date"):
        day = asked_date(date, options)
    request = Request(
        column if currency is None else currency,
        bool(volatility_adjustment),
        None if per is None else limits.number(per, "per", 1),
        kind,
        None if compounding is None else checked_compounding(compounding),
        day,
    )
    quotes = read_quotes(file, request, options)
    with located(file):
        return quoted_curve(
            quotes.years,
            quotes.rates,
            kind=quotes.kind,
            compounding=quotes.compounding,
            beyond=beyond,
            instantaneous=quotes.instantaneous,
        )
