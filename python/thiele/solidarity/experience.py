"""Learning from experience: De Wit and Van Eeghen's one-period split, and Gamma frailty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thiele import limits
from thiele._engine.program import effort_of
from thiele._priors import distributions
from thiele._priors.prior import Hidden, Prior
from thiele.errors import InputError
from thiele.limits import Floats

if TYPE_CHECKING:
    import polars as pl


def experience_rating(
    prior: Any,
    claim: Callable[[Any], Any],
    history: Sequence[float] = (),
    *,
    rtol: float | None = None,
) -> pl.DataFrame:
    """The split (2.5) of one year's claim, before any experience and after each year of it.

    `prior` is a frozen SciPy distribution or `{value: weight}`. `claim` gives the frozen
    distribution of a year's claims for an array of hidden values, as `scipy.stats.poisson` does.
    `history` has the claims of each past year. `rtol` is as in `th.value`.

    >>> from scipy import stats
    >>> years = th.solidarity.experience_rating(stats.gamma(2, scale=1 / 8), stats.poisson, [0, 3])
    >>> years["premium"].round(4).to_list()  # 2 / 8, 2 / 9 and 5 / 10
    [0.25, 0.2222, 0.5]
    """
    import polars as pl

    urn, tolerance = Prior({"the hidden value": prior}), effort_of(rtol).rtol
    claims = limits.array(history, "the history of claims").ravel()

    def weighted(hidden: Hidden, years: int, centre: float) -> Floats:
        law = distributions.as_frozen(claim(hidden["the hidden value"].copy()))
        density = partial(distributions.log_density, law)
        with np.errstate(all="ignore"):
            mean, variance = np.broadcast_arrays(law.mean(), law.var())
            logs = sum((density(amount) for amount in claims[:years]), np.zeros(mean.shape))
        if not (np.isfinite(mean) & np.isfinite(variance) & (logs < np.inf)).all():
            raise InputError(
                "the prior allows values for which the claims have no mean or variance"
            )
        if np.isinf(logs).all():
            raise InputError(
                f"the claims of the first {years} years are impossible under the prior"
            )
        rows: Floats = np.exp(logs - logs.max()) * np.array(
            [mean**0, mean, (mean - centre) ** 2, variance]
        )
        return rows

    rows = []
    for years in range(len(claims) + 1):
        centre = 0.0
        for _ in range(2):  # The second pass takes the spread about the mean that the first found.
            means = urn.integrate(partial(weighted, years=years, centre=centre), tolerance).means
            centre, subsidizing, probabilistic = (means[1:] / means[0]).tolist()
        rows.append((years, centre, subsidizing, probabilistic, subsidizing + probabilistic))
    names = ["year", "premium", "subsidizing", "probabilistic", "variance"]
    return pl.DataFrame(rows, schema=names, orient="row")


class GammaFrailty(NamedTuple):
    """The closed forms (2.107) to (2.109)."""

    posterior: Any
    """A frozen SciPy distribution."""
    mean: Any
    """The marginal rate is this times the baseline rate."""
    survival: Any
    """The chance of no event at all."""


def gamma_frailty(shape: float, rate: float, hazard: Any, events: int = 0) -> GammaFrailty:
    """A Gamma frailty that multiplies rates, after the baseline `hazard` has accumulated.

    At first it has this `shape` and `rate`, and so the mean `shape / rate`. `events` is the number
    of moves seen meanwhile. `hazard` may be an array.

    >>> found = th.solidarity.gamma_frailty(shape=2, rate=2, hazard=0.5)
    >>> print(f"{found.mean:.2f} {found.survival:.2f}")  # 2 / 2.5, and its square
    0.80 0.64
    """
    from scipy.stats import gamma

    alpha, beta = limits.number(shape, "shape", 1e-300), limits.number(rate, "rate", 1e-300)
    exposure, count = limits.array(hazard, "hazard"), limits.whole(events, "events", 0)
    if (exposure < 0).any():
        raise InputError(f"a cumulative hazard cannot be negative, as {exposure.min():g} is")
    return GammaFrailty(
        gamma(alpha + count, scale=1 / (beta + exposure)),
        (alpha + count) / (beta + exposure),
        np.exp(-alpha * np.log1p(exposure / beta)),
    )
