"""Interest: a flat effective rate, or a curve of spot rates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from thiele import limits
from thiele.display import Viewable
from thiele.errors import InputError, check_choice
from thiele.formulas.formula import Formula, constant
from thiele.formulas.functions import col, lookup, rank, time
from thiele.limits import SAME_DATE, Floats


class Curve(Viewable):
    """A yield curve with constant forward rates between maturities, from the valuation date."""

    def __init__(self, maturities: Floats, rates: Floats, beyond: Literal["last", "error"]) -> None:
        self.maturities, self.rates, self._beyond = maturities, rates, beyond
        self._knots = np.append(0.0, maturities)
        self._logs = np.append(0.0, maturities * np.log1p(rates))

    @classmethod
    def from_spot(
        cls, maturities: Any, rates: Any, *, beyond: Literal["last", "error"] = "last"
    ) -> Curve:
        """A curve from effective annual spot rates.

        After the last maturity the "last" forward rate holds on, or its use is an "error".
        """
        check_choice("choice for beyond", beyond, ("last", "error"))
        years = limits.increasing(maturities, "the maturities of a curve")
        spots = limits.array(rates, "the rates of a curve", 1)
        if len(years) != len(spots):
            raise InputError(f"a curve has {len(years)} maturities but {len(spots)} rates")
        if years[0] <= 0:
            raise InputError(f"the maturities of a curve must be positive, not {years[0]:g}")
        for rate in (spots.min(), spots.max()):
            effective_rate(rate, "a spot rate")
        return cls(years, spots, beyond)

    def discount(self, years: Any) -> Any:
        """The value at the valuation date of 1 due after so many years."""
        return np.exp(-self._accumulated(time)(time=years))

    def _forward(self, ahead: Formula) -> tuple[Formula, Formula]:
        """The force of interest `ahead` years on, and the intercept of its integral."""
        forces = np.diff(self._logs) / np.diff(self._knots)
        intercepts = self._logs[:-1] - forces * self._knots[:-1]
        edges = self._knots[:-1]
        if self._beyond == "error":
            edges = np.append(edges, self._knots[-1] + 4 * SAME_DATE)
        piece = rank(ahead, edges)
        span = _Span(float(self._knots[-1]))
        force, intercept = (
            Formula("bounded", (lookup(piece, [np.nan, *values, np.nan]), ahead), span)
            for values in (forces, intercepts)
        )
        return force, intercept

    def _accumulated(self, ahead: Formula) -> Formula:
        force, intercept = self._forward(ahead + SAME_DATE / 2)
        return force * ahead + intercept

    def _rows(self) -> Sequence[tuple[str, object]]:
        """Up to a dozen of the spot rates."""
        shown = np.unique(np.linspace(0, len(self.rates) - 1, 12).round().astype(int))
        return [(f"{self.maturities[k]:g} years", f"{self.rates[k]:.3%}") for k in shown]

    def __repr__(self) -> str:
        first, last = (f"{self.rates[k]:.3%} at {self.maturities[k]:g}" for k in (0, -1))
        return f"<Curve of {len(self.rates)} spot rates: {first} to {last} years>"


class _Span:
    label = "the curve"

    def __init__(self, last: float) -> None:
        self.last = last

    def explain(self, *keys: float) -> tuple[str, str | None]:
        if keys[0] < 0:
            return "a curve says nothing about the time before the valuation date", None
        return f"{keys[0]:.6g} years is beyond the curve, which ends at {self.last:g}", None


def effective_rate(value: object, what: str) -> float:
    rate = limits.number(value, what)
    if not -1 < rate <= 1:
        raise InputError(f"{what} must be above -1 and at most 1 (write 5% as 0.05), not {rate:g}")
    return rate


def shifted(interest: float | Curve, shift: float) -> float | Curve:
    if isinstance(interest, Curve):
        rates = interest.rates + shift
        return Curve.from_spot(interest.maturities, rates, beyond=interest._beyond)
    return interest + shift


def discount(interest: float | Curve, years: Floats) -> Floats:
    """The value at the valuation date of 1 due after so many years."""
    factors: Floats = (
        interest.discount(years) if isinstance(interest, Curve) else (1 + interest) ** -years
    )
    return factors


def slope_of(interest: float | Curve) -> float | Curve:
    """Interest whose force is the derivative of this one's force under `shifted`."""
    if isinstance(interest, Curve):
        return Curve(interest.maturities, np.expm1(1 / (1 + interest.rates)), interest._beyond)
    return math.expm1(1 / (1 + interest))


def force_of(interest: float | Curve) -> Formula:
    """The force of interest on the `time` clock."""
    if isinstance(interest, Curve):
        return interest._forward(time - col("elapsed"))[0]
    return constant(math.log1p(interest))


def next_change(curve: Curve) -> Formula:
    """The time since issue at which the force next changes, or else the curve's last maturity."""
    knots = curve._knots
    return col("elapsed") + lookup(rank(time - col("elapsed"), knots[:-1]), knots)


def accumulated(interest: float | Curve, since: Formula, until: Formula) -> Formula:
    """The integral of the force of interest between two times since issue."""
    if isinstance(interest, Curve):
        now = col("elapsed")
        return interest._accumulated(until - now) - interest._accumulated(since - now)
    return math.log1p(interest) * (until - since)
