"""Interest under a stress: the spot rate s(m) at maturity m becomes s(m) · scale(m) + shift(m)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from thiele.errors import InputError
from thiele.formulas.choices import Choice
from thiele.formulas.formula import Formula
from thiele.interest import Curve, shifted
from thiele.limits import Floats
from thiele.stresses.stress import Stress

_LONGEST = 150.0
"""A curve that holds its last forward rate is stressed at each year up to this."""


def _at(size: float | Mapping[float, float], maturities: Floats) -> Any:
    """Straight between the maturities given, and level beyond them."""
    if not isinstance(size, Mapping):
        return size
    return np.interp(maturities, list(size), list(size.values()))


def stressed_interest(stress: Stress, interest: Any) -> Any:
    """Interest of any kind. A flat rate becomes a curve if the stress is by maturity."""
    scale, shift = stress.interest_scale, stress.interest_shift
    if scale == 1 and not isinstance(shift, Mapping):
        return shifted(interest, shift) if shift else interest
    if isinstance(interest, Choice):
        return interest._mapped(lambda case: stressed_interest(stress, case))
    if isinstance(interest, Mapping):
        moved = {rate: stressed_interest(stress, rate) for rate in interest.values()}
        return {state: moved[rate] for state, rate in interest.items()}
    given = [m for size in (scale, shift) if isinstance(size, Mapping) for m in size]
    if not given and not isinstance(interest, Curve):
        return interest * scale + shift
    if isinstance(interest, Formula):
        raise InputError(
            f"a stress by maturity needs a flat rate or a curve, not the formula {interest!r}"
        )
    if isinstance(interest, Curve):
        curve, last = interest, interest.maturities[-1]
        last = last if curve._beyond == "error" else max(last, _LONGEST, *given)
    else:
        # Two equal spot rates at the end make the last forward rate that same rate.
        last = np.ceil(max(given)) + 2
        curve = Curve.from_spot([last], [interest])
    extra = np.union1d(given, np.arange(1.0, last + 1))
    apart = np.abs(extra[:, None] - np.append(0.0, curve.maturities)).min(axis=1) > 1e-6
    years = np.union1d(curve.maturities, extra[apart & (extra <= last)])
    spots = np.expm1(-np.log(curve.discount(years)) / years)
    rates = spots * _at(scale, years) + _at(shift, years)
    return Curve.from_spot(years, rates, beyond=curve._beyond)
