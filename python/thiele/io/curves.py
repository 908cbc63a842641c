"""Reading yield curves."""

from __future__ import annotations

from typing import Literal

from thiele import limits
from thiele.errors import InputError
from thiele.interest import Curve
from thiele.io.files import PathLike, as_path, located
from thiele.io.options import FileOptions, given


def read_curve(
    path: PathLike,
    *,
    currency: str | None = None,
    volatility_adjustment: bool = False,
    per: float | None = None,
    beyond: Literal["last", "error"] = "last",
    options: FileOptions | None = None,
) -> Curve:
    """A curve of effective annual spot rates, from columns `maturity` and `rate`, or from EIOPA.

    `currency` picks one of EIOPA's curves, or a column of a plain file. `per=100` says that the
    rates are percentages, where the file does not.
    """
    from thiele.io.curve_layouts import spot_rates

    file = as_path(path)
    if not isinstance(currency, str | None):
        raise InputError(f'currency must be text such as "EUR", not {currency!r}')
    divisor = None if per is None else limits.number(per, "per", 1)
    maturities, rates = spot_rates(file, currency, volatility_adjustment, divisor, given(options))
    with located(file):
        return Curve.from_spot(maturities, rates, beyond=beyond)
