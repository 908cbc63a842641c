"""The usual tests of how well graduated rates adhere to the deaths."""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy import stats

from thiele.limits import Floats

_LEAST = 5.0
"""Ages are pooled until they expect this many deaths, so that deviations are near to normal."""


def _pooled(actual: Floats, expected: Floats) -> tuple[Floats, Floats]:
    starts, held = [0], 0.0
    for k, value in enumerate(expected, 1):
        held += value
        if held >= _LEAST:
            starts, held = [*starts, k], 0.0
    starts = starts[:-1] or [0]
    return np.add.reduceat(actual, starts), np.add.reduceat(expected, starts)


def tests_of_fit(deaths: Floats, expected: Floats, parameters: float) -> pl.DataFrame:
    """Each test's statistic and p-value. Ages follow each other, one year after another."""
    actual, mean = _pooled(deaths.ravel("F"), expected.ravel("F"))
    z, count = (actual - mean) / np.sqrt(mean), len(mean)
    above = z > 0
    positive, runs = int(above.sum()), int(above[0] + (above[1:] & ~above[:-1]).sum())
    bins = np.diff(stats.norm.cdf([-np.inf, -1, 0, 1, np.inf])) * count
    # Fitting shrinks the deviations, so this tests their shape. Chi-squared has their size.
    spread = float(np.sqrt(z @ z / count))
    seen = np.bincount(np.digitize(z, [-spread, 0, spread]), minlength=4)
    shape = ((seen - bins) ** 2 / bins).sum() if spread else np.nan
    centred = z - z.mean()
    serial = centred[1:] @ centred[:-1] / (centred @ centred) if centred.any() else np.nan
    # The fit makes the deviations add up to 0, so their running sum is tested as a bridge.
    drift = np.abs(np.cumsum(actual - mean)).max() / np.sqrt(mean.sum())
    # Stevens: P(t runs) = C(n₊ − 1, t − 1) C(n₋ + 1, t) / C(n, n₊).
    few_runs = stats.hypergeom.cdf(runs, count, count - positive + 1, positive) if positive else 1
    rows = [
        ("chi-squared", z @ z, stats.chi2.sf(z @ z, count - parameters)),
        ("standardised deviations", shape, stats.chi2.sf(shape, 3)),
        ("signs", positive, stats.binomtest(positive, count).pvalue),
        ("runs", runs, few_runs),
        ("serial correlation", serial, stats.norm.sf(serial * np.sqrt(count))),
        ("cumulative deviations", drift, stats.kstwobign.sf(drift)),
    ]
    return pl.DataFrame(
        [(name, float(value), count, float(p)) for name, value, p in rows],
        schema=["test", "statistic", "cells", "p_value"],
        orient="row",
    )
