"""The cost of holding capital C until the book has run off.

With a driver D, the capital in year t is C_t = C · D_t / D_0, and with the discount factors v

    margin = rate · Σ_t max(taper^t, floor) · C_t · v(t + 1).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from thiele import limits
from thiele._systems.features import Analysis
from thiele._systems.plan import Plan
from thiele.contract import Contract
from thiele.errors import InputError, check_choice
from thiele.formulas.functions import col, maximum, minimum
from thiele.interest import Curve, discount, effective_rate
from thiele.limits import Floats
from thiele.payments import While

if TYPE_CHECKING:
    import polars as pl

_FLOWS = ("premiums", "benefits", "expenses")
_NOISE = 1e-7
"""A driver is 0 where it is below this share of its largest value."""


@dataclass(frozen=True)
class CostOfCapital:
    """A margin of `rate` a year on capital that runs off in proportion to `driver`.

    That is "reserve", "count_<state>", the remaining value of "premiums", "benefits" or "expenses",
    or an array with a value for now and for each later year. The cost in year t is weighted by
    `taper` ** t, but by at least `floor`. `discount` is a rate or a curve, by default the basis's.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> product = th.products.term_life(1, 100_000), basis, {"issue_age": 40}
    >>> stresses = {"mortality": th.risk.Stress(probability={"dead": 1.15})}
    >>> margin = th.risk.CostOfCapital(0.06, [1, 0.5])
    >>> round(th.risk.capital(*product, stresses, {}, margin).margin, 2)  # 6% of 150 + 75
    13.5
    """

    rate: float
    driver: str | Sequence[float] | Floats
    _: KW_ONLY
    taper: float = 1.0
    floor: float = 0.0
    discount: float | Curve | None = None

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        put("rate", limits.number(self.rate, "the cost of capital (write 6% as 0.06)", 0, 1))
        put("taper", limits.number(self.taper, "the taper", 0, 1))
        put("floor", limits.number(self.floor, "the floor of the taper", 0, 1))
        if not isinstance(self.driver, str):
            driver = limits.array(self.driver, "the driver", 1)
            _shares(driver, "the driver")
            put("driver", tuple(driver.tolist()))
        if self.discount is not None and not isinstance(self.discount, Curve):
            put("discount", effective_rate(self.discount, "the margin's discount"))


def checked_interest(margin: CostOfCapital, plans: Sequence[Plan]) -> float | Curve:
    """What discounts the margin, once its driver is known to be one that these products have."""
    if isinstance(margin.driver, str):
        counts = (f"count_{state}" for plan in plans for state in plan.basis.model.states)
        check_choice("driver", margin.driver, dict.fromkeys(["reserve", *_FLOWS, *counts]))
        for plan in plans:
            plan.require(Analysis.DRIVER)
    if margin.discount is not None:
        return margin.discount
    first, *others = (plan.basis.interest for plan in plans)
    if not isinstance(first, float | Curve) or any(other != first for other in others):
        raise InputError(
            "the margin needs a discount of its own, since the book has no one flat rate or curve"
        )
    return first


def _shares(driver: Floats, what: str) -> Floats:
    """D_t / D_0, up to the last year in which it is not 0."""
    counts = np.abs(driver) > _NOISE * np.abs(driver).max()
    if not counts[0]:
        raise InputError(f"{what} starts at 0, so capital cannot run off in proportion to it")
    shares: Floats = driver / driver[0]
    for year in np.flatnonzero(counts & (shares < 0)):
        raise InputError(
            f"{what} changes sign, from {driver[0]:,.6g} now to {driver[year]:,.6g} in year "
            f"{year}, which would make the capital negative. Choose another."
        )
    return np.maximum(shares, 0.0)[: np.flatnonzero(counts)[-1] + 1]


def before_maturity(contract: Contract) -> Contract:
    """A cover that ends a moment sooner, since a policy needs no capital once it matures."""
    if contract.term is None:
        return contract
    term = maximum(contract.term - 1e-6, minimum(col("elapsed"), contract.term))
    return Contract(term, {"cover": While(None)})


def driver_of(name: str, run_off: pl.DataFrame, opening: float, interest: float | Curve) -> Floats:
    """The driver now and at each year's end. `opening` is that of a stock."""
    column = run_off[name].to_numpy()
    if name not in _FLOWS:
        # No year follows the last.
        return np.append(opening, column[:-1])
    # Only ratios count, so it does not matter when in its year each year's flow is taken to be.
    v = discount(interest, np.arange(len(column) + 1.0))
    remaining: Floats = np.append(np.cumsum((column * v[1:])[::-1])[::-1], 0.0) / v
    return remaining


def costs(
    margin: CostOfCapital, capital: float, driver: Floats, interest: float | Curve
) -> pl.DataFrame:
    """Each year's capital, and the present value of its cost."""
    import polars as pl

    what = f'the driver "{margin.driver}"' if isinstance(margin.driver, str) else "the driver"
    held = capital * _shares(driver, what)
    years = np.arange(len(held))
    weight = np.maximum(margin.taper**years, margin.floor)
    v = discount(interest, years.astype(np.float64) + 1)
    columns = {"driver": driver[years], "capital": held, "weight": weight, "discount": v}
    return pl.DataFrame({"year": years, **columns, "cost": margin.rate * weight * held * v})
