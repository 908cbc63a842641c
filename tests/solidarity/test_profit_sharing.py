"""Spreeuw (1998): a pool whose survivors share the mortality result."""

from fractions import Fraction
from itertools import product
from math import prod

import numpy as np
import polars as pl
import pytest
from pytest import approx

import thiele as th
from thiele.solidarity import profit_sharing

SHARES = [-1, -0.7, -0.4, -0.2, -0.1, 0, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9]


def example(share):
    return profit_sharing([5, 5], [0.36, 0.001], 100, share)


def test_tables_4_and_5():
    absolute = [258.842, 277.123, 296.027, 308.976, 315.555, 322.203, 328.920, 335.706, 349.487]
    absolute += [363.545, 377.880, 385.152, 392.492]
    relative = [0.15850, 0.17826, 0.19685, 0.20802, 0.21311, 0.21782, 0.22213, 0.22601, 0.23240]
    relative += [0.23690, 0.23951, 0.24014, 0.24033]
    p = example(0.4)
    assert [example(s).absolute for s in [*SHARES, p.absolute_peak]] == approx(absolute, abs=5.1e-4)
    assert [example(s).relative for s in [*SHARES, p.relative_peak]] == approx(relative, abs=5.1e-6)
    assert p.absolute == approx(349.486891, abs=5e-7)
    assert p.relative == approx(0.23239886, abs=5e-9)
    assert [p.vanishing_share, p.relative_peak] == approx([-9.643169, 0.996621], abs=5e-7)
    assert p.absolute_peak_gap == approx(8e-9, abs=5e-10)


def enumerated(sizes, rates, amount, share):
    """The premium, each class's expected transfer and the total measure, in exact fractions."""
    lives = [Fraction(q) for n, q in zip(sizes, rates, strict=True) for _ in range(n)]
    n, share = len(lives), Fraction(share)
    outcomes = [
        (dead, prod(q if d else 1 - q for d, q in zip(dead, lives, strict=True)))
        for dead in product((0, 1), repeat=n)
    ]

    def transfer(premium, dead, i):
        k = sum(dead)
        return premium - (amount if dead[i] else share * (n * premium - k * amount) / (n - k))

    def mean(premium, i, power=1):
        return sum(chance * transfer(premium, dead, i) ** power for dead, chance in outcomes)

    zero, one = (sum(mean(x, i) for i in range(n)) for x in (0, 1))
    premium = zero / (zero - one)
    ex_ante = [mean(premium, i) for i in np.cumsum(sizes) - 1]
    return (
        float(premium),
        np.array(ex_ante, float),
        float(sum(mean(premium, i, 2) for i in range(n)) / n),
    )


@pytest.mark.parametrize("share", [-2.5, 0, 0.6, 1 - 1e-9, 1.7])
@pytest.mark.parametrize(
    ("sizes", "rates", "amount"),
    [
        ([1, 1], [0.3, 0.8], 10),
        ([2, 1, 3], [0.01, 1.0, 0.4], -7),
        ([3, 3], [1e-12, 3e-12], 1),
        ([2, 2], [0, 0.5], 5),
    ],
)
def test_small_pools_agree_with_enumeration(sizes, rates, amount, share):
    p = profit_sharing(sizes, rates, amount, share)
    premium, ex_ante, total = enumerated(sizes, rates, amount, share)
    absolute = np.average(ex_ante**2, weights=sizes)
    expected = [premium, *ex_ante, absolute, total, absolute / total]
    assert [p.premium, *p.ex_ante, p.absolute, p.total, p.relative] == approx(
        expected, rel=1e-11, abs=0
    )
    sums = (
        p.transfers()
        .group_by("class", maintain_order=True)
        .agg(
            pl.sum("probability"),
            ex_post=pl.col("probability").dot("ex_post"),
            square=pl.col("probability").dot(pl.col("transfer") ** 2),
        )
    )
    assert sums["probability"].to_list() == approx([1] * len(sizes))
    assert sums["ex_post"].to_list() == approx([0] * len(sizes), abs=1e-12 * total**0.5)
    assert np.average(sums["square"], weights=sizes) == approx(total, rel=1e-10, abs=0)


def test_a_million_lives():
    sizes, rates = np.full(20, 50_000), np.linspace(0.001, 0.2, 20)
    p, q = profit_sharing(sizes, rates, 1, 0.5), rates.mean()
    assert p.premium == approx(q, rel=1e-13)
    # To first order in 1/n, with S close to its mean m.
    m, alive = sizes @ (1 - rates), 1 - rates
    slope = alive * ((sizes * alive) @ rates - m * rates) / m**2
    assert p.ex_ante - (q - rates) == approx(0.5 * slope, rel=1e-4)
    spread = sizes @ (rates * alive) / m**2
    assert p.total - q * (1 - q) == approx((1 - q) * 0.25 * spread, rel=1e-4)
    assert (p.absolute_peak, p.vanishing_share) == (1, None)


def test_the_peaks_are_maxima_for_three_classes():
    def pool(share):
        return profit_sharing([2, 1, 2], [0.1, 0.5, 0.3], 1, share)

    for name in ("absolute", "relative"):
        peak = getattr(pool(0), f"{name}_peak")
        before, at, after = (getattr(pool(peak + d), name) for d in (-1e-4, 0, 1e-4))
        assert before < at > after


def test_a_full_share_is_no_insurance():
    p = example(1)
    assert (p.premium, p.absolute, p.total) == (100, 0, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2, 2], [0.5, 1.2], 1, 0), "mortality rate must be from 0 to 1"),
        (([2, 2], [0.5, 0.5], 1, 16 / 15), "pole"),
        (([2, 2], [0, 0.5], 1, 1), "pole"),
        (([2.5], [0.5], 1, 0), "whole numbers"),
    ],
)
def test_bad_pools(arguments, message):
    with pytest.raises(th.InputError, match=message):
        profit_sharing(*arguments)
