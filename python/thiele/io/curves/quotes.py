"""Rates as markets quote them, turned into effective annual spot rates."""

from __future__ import annotations

import math
from typing import Any, Literal, TypeAlias

import numpy as np

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.interest import Curve, effective_rate
from thiele.limits import SAME_DATE, Floats

Kind: TypeAlias = Literal["spot", "par", "forward"]
Compounding: TypeAlias = int | Literal["continuous"]

KINDS = ("spot", "par", "forward")
_MOST_PAR_YIELDS = 2_000
_WIDEST_FORCE = 2.0


def checked_compounding(value: object) -> Compounding:
    if isinstance(value, str):
        if value != "continuous":
            raise InputError(
                f'compounding must be "continuous" or a number of times a year, not "{value}"'
            )
        return "continuous"
    return limits.whole(value, "compounding", 1, limits.FREQUENCY)


def quoted_curve(
    maturities: Any,
    rates: Any,
    *,
    kind: str = "spot",
    compounding: object = 1,
    beyond: Literal["last", "error"] = "last",
    instantaneous: bool = False,
) -> Curve:
    """The curve that these rates describe.

    A forward rate holds from the maturity before its own, unless it is `instantaneous`: then it
    holds at its maturity, and moves in a straight line between two.
    """
    check_choice("kind of rate", kind, KINDS)
    times = checked_compounding(compounding)
    if kind == "spot" and times == 1:
        return Curve.from_spot(maturities, rates, beyond=beyond)
    years = limits.increasing(maturities, "the maturities of a curve")
    quotes = limits.array(rates, "the rates of a curve", 1)
    if len(years) != len(quotes):
        raise InputError(f"a curve has {len(years)} maturities but {len(quotes)} rates")
    if years[0] < 0 or years[-1] == 0 or (years[0] == 0 and not instantaneous):
        raise InputError(f"the maturities of a curve must be positive, not {years[0]:g}")
    for rate in (quotes.min(), quotes.max()):
        effective_rate(rate, f"a {kind} rate")
    forces = quotes if times == "continuous" else times * np.log1p(quotes / times)
    if kind == "par":
        logs = _bootstrap(years, quotes, times)
    elif kind == "forward":
        if instantaneous:
            forces = (forces + np.append(forces[0], forces[:-1])) / 2
        logs = np.cumsum(forces * np.diff(years, prepend=0))
    else:
        logs = forces * years
    later = years > 0
    return Curve.from_spot(years[later], np.expm1(logs[later] / years[later]), beyond=beyond)


def _bootstrap(years: Floats, yields: Floats, times: Compounding) -> Floats:
    """Minus the logarithm of the discount at each maturity, such that every bond is worth 1."""
    from scipy.optimize import brentq

    if len(years) > _MOST_PAR_YIELDS or years[-1] > limits.TERM:
        raise InputError(
            f"par yields may have {_MOST_PAR_YIELDS:,} maturities, of up to {limits.TERM:,g} years"
        )
    knots, logs = np.append(0.0, years), np.zeros(len(years) + 1)
    for k, coupon in enumerate(yields, 1):
        bond = knots[: k + 1], logs[: k + 1], coupon, times
        # The bounds keep the discount from overflowing over a long step.
        widest = min(_WIDEST_FORCE, 300 / (knots[k] - knots[k - 1]))
        if not _excess(-widest, *bond) > 0 > _excess(widest, *bond):
            raise InputError(
                f"no discount at {knots[k]:g} years makes a bond that pays {coupon:.4%} worth par, "
                "given the shorter ones"
            )
        force = brentq(_excess, -widest, widest, args=bond, xtol=1e-16)
        logs[k] = logs[k - 1] + force * (knots[k] - knots[k - 1])
    return logs[1:]


def _excess(force: float, knots: Floats, logs: Floats, coupon: float, times: Compounding) -> float:
    """A bond's price less 1, with this forward force over the last step to its maturity."""
    steps = np.diff(knots)
    logs = np.append(logs[:-1], logs[-2] + force * steps[-1])
    if times == "continuous":
        rises = np.diff(logs)
        mean = np.divide(-np.expm1(-rises), rises, out=np.ones(len(rises)), where=rises != 0)
        annuity = np.exp(-logs[:-1]) * mean @ steps
    else:
        # Coupons are counted back from maturity, and a short first period pays its share.
        count = max(math.ceil((knots[-1] - SAME_DATE) * times), 1)
        dates = knots[-1] - np.arange(count)[::-1] / times
        annuity = np.exp(-np.interp(dates, knots, logs)) @ np.diff(dates, prepend=0)
    return float(coupon * annuity + np.expm1(-logs[-1]))
