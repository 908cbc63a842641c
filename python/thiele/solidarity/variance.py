"""The four parts of the variance of the loss, (2.29) in Spreeuw's chapter on heterogeneity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thiele._book.book import Book, Numbers
from thiele._book.controls import LEVEL, Control
from thiele._engine.program import Effort
from thiele._systems.features import Feature
from thiele._systems.plan import Plan
from thiele.limits import Floats
from thiele.solidarity.gaps import COMMON, OWN, GapPlan
from thiele.valuation.moments import variances

Weights = Mapping[Control, Numbers]
"""A loss, as the weights `FIXED`, `LEVEL` and `NATURAL_WEIGHT` on a product's payments."""


class VarianceParts(NamedTuple):
    """They add up to the variance of the loss under the common premium."""

    probabilistic: float
    """The mean variance of the loss, if each life paid its own premium."""
    subsidizing: float
    """The variance of the expected loss."""
    premium_gap: float
    """The mean variance of the value of what is paid above or below one's own premium."""
    covariance: float
    """Twice the mean covariance of that value with the loss at one's own premium."""


def gap_parts(plan: Plan, book: Book, effort: Effort, own: Weights, common: Weights) -> Floats:
    """For each policy, the variance of the gap between two losses, and the covariance part."""

    def variance(of_own: float, of_gap: float) -> Floats:
        weights = {key: of_own * own[key] + of_gap * (common[key] - own[key]) for key in own}
        return variances(plan, book.steered(weights), effort)

    if Feature.KINKS in plan.features:
        levels = book.steered({OWN: own[LEVEL], COMMON: common[LEVEL], LEVEL: 1.0})
        gap = variances(plan.cache.get(GapPlan, lambda: GapPlan(plan)), levels, effort)
        return np.array([gap, variance(1.0, 1.0) - variance(1.0, 0.0) - gap])
    # Going the opposite way along the gap keeps this apart from the variance of the common loss.
    gap = variance(0.0, 1.0)
    return np.array([gap, variance(1.0, 0.0) + gap - variance(1.0, -1.0)])
