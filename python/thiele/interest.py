"""Interest: a flat effective rate, a curve of spot rates or a formula, which may be by state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from thiele import limits
from thiele.display import Viewable
from thiele.errors import InputError, check_choice
from thiele.formulas import smith_wilson
from thiele.formulas.choices import Choice, Choosable
from thiele.formulas.formula import CLOCKS, Formula, checked, constant, sole_column, uses
from thiele.formulas.functions import UNDEFINED, col, log, lookup, rank, time
from thiele.formulas.lines import number_in
from thiele.limits import SAME_DATE, Floats


class Curve(Viewable, Choosable):
    """A yield curve with constant forward rates between maturities, from the valuation date.

    Make one with `from_spot`, `smith_wilson` or `th.read_curve`, and give it to a `Basis`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0}), th.Curve.from_spot([1, 2], [0.02, 0.03]))
    >>> bond = th.Contract(2, {"maturity": th.At(2, "alive", 100)})
    >>> round(th.value(bond, basis, {"issue_age": 40}).reserve, 2)  # 100 / 1.03²
    94.26
    """

    alpha: float | None = None
    """The speed of convergence, if the curve is Smith and Wilson's."""

    def __init__(self, maturities: Floats, rates: Floats, beyond: Literal["last", "error"]) -> None:
        self.maturities, self.rates, self._beyond = maturities, rates, beyond
        self._knots = np.append(0.0, maturities)
        self._logs = np.append(0.0, maturities * np.log1p(rates))

    @classmethod
    def from_spot(
        cls, maturities: Any, rates: Any, *, beyond: Literal["last", "error"] = "last"
    ) -> Curve:
        """A curve from effective annual spot `rates`, such as 0.03, at `maturities` in years.

        `beyond` the last maturity, the "last" forward rate holds on, or its use is an "error".

        >>> curve = th.Curve.from_spot([1, 10], [0.02, 0.03])
        >>> print(f"{curve.discount(10):.4f}")  # 1.03^-10
        0.7441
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

    @classmethod
    def smith_wilson(
        cls,
        maturities: Any,
        rates: Any,
        ultimate: float = 0.0375,
        alpha: float | None = None,
        convergence: float = 60,
    ) -> Curve:
        """Effective spot `rates`, extrapolated towards an `ultimate` effective forward rate.

        `maturities` are in years, and `alpha` is the speed of convergence. Without it, it takes the
        least, from 0.05, that brings the forward rate within a basis point of the ultimate at
        `convergence` years. The curve has the given maturities and each whole year up to 150, or up
        to `convergence` if that is later.

        >>> curve = th.Curve.smith_wilson([1, 10, 20], [0.02, 0.025, 0.026], ultimate=0.033)
        >>> print(f"{curve.discount(100) / curve.discount(101) - 1:.4f}")
        0.0330
        """
        given = cls.from_spot(maturities, rates)
        limit = math.log1p(effective_rate(ultimate, "the ultimate rate"))
        horizon = limits.number(convergence, "convergence", 0, limits.TERM)
        prices = np.exp(-given._logs[1:])
        if alpha is None:
            alpha = smith_wilson.least_alpha(given.maturities, prices, limit, horizon)
        speed = limits.number(alpha, "alpha", 1e-3, 100)
        whole = np.arange(1.0, max(150, math.ceil(horizon)) + 1)
        apart = np.abs(whole[:, None] - given.maturities).min(axis=1) > 1e-6
        years = np.union1d(given.maturities, whole[apart])
        logs = smith_wilson.log_prices(given.maturities, prices, limit, speed, years)
        curve = cls.from_spot(years, np.expm1(-logs / years))
        curve.alpha = speed
        return curve

    def discount(self, years: Any) -> Any:
        """The value at the valuation date of 1 due after `years`, which may be an array."""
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

    def _accumulated(self, ahead: Formula, slack: float = SAME_DATE / 2) -> Formula:
        """The `slack` lets a time that is rounded to just before the valuation date pass."""
        force, intercept = self._forward(ahead + slack if slack else ahead)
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


Interest: TypeAlias = float | Curve | Formula
"""Interest that is the same in all states."""
InterestByState: TypeAlias = Interest | Mapping[str, Interest]
InterestGiven: TypeAlias = InterestByState | Choice[InterestByState]


def checked_rate(interest: object, what: str = "interest") -> Interest:
    if isinstance(interest, Curve):
        return interest
    if isinstance(interest, Formula):
        known = number_in(checked(interest, what, ("time", "year", "age")))
        return interest if known is None else effective_rate(known, what)
    return effective_rate(interest, what)


def checked_interest(interest: object, states: Sequence[str]) -> InterestGiven:
    """A mapping is filled in for every state. A key may be one part of joint states' names."""
    if isinstance(interest, Choice):
        checked_cases: Choice[Any] = interest._mapped(lambda case: checked_interest(case, states))
        return checked_cases
    if not isinstance(interest, Mapping):
        return checked_rate(interest)
    known = [*states, *(part for state in states for part in state.split("/"))]
    for key in interest:
        check_choice("state in interest", key, dict.fromkeys(known))
    given = {key: checked_rate(rate, f'interest in "{key}"') for key, rate in interest.items()}
    rates = {}
    for state in states:
        keys = [state] if state in given else list(given.keys() & state.split("/"))
        if len(keys) != 1:
            raise InputError(f'interest by state has {len(keys) or "no"} rates for "{state}"')
        rates[state] = given[keys[0]]
    return rates


def rates_in(interest: InterestGiven) -> list[Interest]:
    """Those of all states and labels."""
    if isinstance(interest, Choice):
        return [rate for case in interest._leaves() for rate in rates_in(case)]
    return list(interest.values()) if isinstance(interest, Mapping) else [interest]


def has_curve(interest: InterestGiven) -> bool:
    """Whether it says nothing about the time before the valuation date."""
    return isinstance(interest, Curve) or (
        type(interest) is not float and any(isinstance(x, Curve) for x in rates_in(interest))
    )


def described(interest: InterestGiven) -> object:
    if isinstance(interest, Mapping):
        return ", ".join(f"{described(rate)} in {state}" for state, rate in interest.items())
    return f"{100 * interest:.6g}%" if isinstance(interest, float) else interest


def shifted(interest: Any, shift: float) -> Any:
    """Interest of any kind, with `shift` added to its effective or spot rates."""
    if isinstance(interest, Choice):
        return interest._mapped(lambda case: shifted(case, shift))
    if isinstance(interest, Mapping):
        moved = {rate: shifted(rate, shift) for rate in interest.values()}
        return {state: moved[rate] for state, rate in interest.items()}
    if isinstance(interest, Curve):
        rates = interest.rates + shift
        return Curve.from_spot(interest.maturities, rates, beyond=interest._beyond)
    return interest + shift


def uniform(interest: InterestByState) -> Interest | None:
    """The interest of all states, if that is the same."""
    if not isinstance(interest, Mapping):
        return interest
    rates = list(dict.fromkeys(interest.values()))
    return rates[0] if len(rates) == 1 else None


def interest_in(interest: InterestByState, state: str) -> Interest:
    return interest[state] if isinstance(interest, Mapping) else interest


def is_plain(interest: InterestByState) -> bool:
    """Whether one closed form discounts over any span, with a force that is constant by pieces."""
    rate = uniform(interest)
    return rate is not None and not (isinstance(rate, Formula) and uses(rate, *CLOCKS))


def discount(interest: float | Curve, years: Floats) -> Floats:
    """The value at the valuation date of 1 due after so many years."""
    factors: Floats = (
        interest.discount(years) if isinstance(interest, Curve) else (1 + interest) ** -years
    )
    return factors


@dataclass(frozen=True)
class _Force:
    """Marks a formula that is a force of interest. Its key is the effective rate."""

    column: str | None
    label = "the force of interest"

    def explain(self, *keys: float) -> tuple[str, str | None]:
        rule = "must be above -1 and at most 1 (write 5% as 0.05)"
        return f"interest {rule}, not {keys[0]:.12g}", self.column


def _as_force(rate: Formula, force: Formula) -> Formula:
    inside = Formula("select", ((1.0 + rate) * (1.0 + 1e-12 - rate), force, UNDEFINED), "rounding")
    return Formula("bounded", (inside, rate), _Force(sole_column(rate)))


def slope_of(interest: Interest) -> Interest:
    """Interest whose force is the derivative of this one's force under `shifted`."""
    if isinstance(interest, Curve):
        return Curve(interest.maturities, np.expm1(1 / (1 + interest.rates)), interest._beyond)
    if isinstance(interest, Formula):
        return _as_force(interest, 1.0 / (1.0 + interest))
    return math.expm1(1 / (1 + interest))


def force_of(interest: Interest) -> Formula:
    """The force of interest on the `time` clock."""
    if isinstance(interest, Curve):
        return interest._forward(time - col("elapsed"))[0]
    if isinstance(interest, Formula):
        ready = isinstance(interest._data, _Force)
        return interest if ready else _as_force(interest, log(1.0 + interest))
    return constant(math.log1p(interest))


def next_change(curve: Curve) -> Formula:
    """The time since issue at which the force next changes, or else the curve's last maturity."""
    knots = curve._knots
    return col("elapsed") + lookup(rank(time - col("elapsed"), knots[:-1]), knots)


def accumulated(interest: Interest, since: Formula, until: Formula) -> Formula:
    """The integral of the force of interest, which must be plain, between two times since issue."""
    if isinstance(interest, Curve):
        now = col("elapsed")
        # On the sweep's own clock, slack would only put a stop just before each maturity.
        last, first = (
            interest._accumulated(t - now, 0.0 if t is time else SAME_DATE / 2)
            for t in (until, since)
        )
        return last - first
    assert is_plain(interest)
    return force_of(interest) * (until - since)
