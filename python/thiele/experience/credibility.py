"""The ratio of actual to expected, with its interval and its credibility."""

from __future__ import annotations

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.limits import Floats

RATIOS = ("ratio", "lower", "upper", "credibility")


def checked_level(level: object) -> float:
    found = limits.number(level, "level")
    if not 0 < found < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {found:g}")
    return found


def poisson_interval(events: Floats, level: float) -> tuple[Floats, Floats]:
    """Garwood's exact limits for the mean of a Poisson count."""
    from scipy.special import gammaincinv

    tail = (1 - level) / 2
    lower = np.where(events > 0, gammaincinv(events, tail), 0.0)
    return lower, np.asarray(gammaincinv(events + 1, 1 - tail), dtype=np.float64)


def ratios(
    actual: Floats, expected: Floats, squares: Floats, level: float, accuracy: float
) -> dict[str, Floats]:
    """`squares` is Σ amount² × expected events, which by count is `expected`.

    The claims have the mean and variance of w times a Poisson count, with w = squares / expected.
    So they are worth n = actual / w events, and their limited-fluctuation credibility is
    min(1, accuracy × √n / z). Where nothing is expected, there is no ratio.
    """
    from scipy.special import ndtri

    expected = np.where(expected > 0, expected, np.nan)
    size = squares / expected
    events = actual / size
    lower, upper = (size * limit / expected for limit in poisson_interval(events, level))
    credibility = np.minimum(1.0, accuracy * np.sqrt(events) / ndtri((1 + level) / 2))
    return dict(zip(RATIOS, (actual / expected, lower, upper, credibility), strict=True))
