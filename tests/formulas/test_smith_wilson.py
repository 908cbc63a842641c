"""Smith-Wilson curves, against the textbook's form of the method and against EIOPA's figures."""

import numpy as np
import pytest
from pytest import approx

import thiele as th

# Published by EIOPA: the euro's risk-free spot rates of 31 December 2020, without adjustment.
LIQUID = 1e-5 * np.ravel(
    [
        [-623, -624, -608, -587, -558, -527, -486, -445, -404, -367],
        [-320, -275, -263, -205, -174, -166, -161, -151, -130, -93],
    ]
)
LATER = {21: -38, 25: 270, 30: 686, 40: 1358, 60: 2131, 100: 2775, 150: 3099}
YEARS = np.arange(1.0, 21)


def prices(t, u, rates, ultimate, alpha):
    omega, u = np.log1p(ultimate), np.asarray(u)

    def wilson(s):
        low, high = np.minimum.outer(s, u), np.maximum.outer(s, u)
        core = alpha * low - np.exp(-alpha * high) * np.sinh(alpha * low)
        return np.exp(-omega * np.add.outer(s, u)) * core

    weights = np.linalg.solve(wilson(u), (1 + np.asarray(rates)) ** -u - np.exp(-omega * u))
    return np.exp(-omega * t) + wilson(t) @ weights


def test_eiopas_euro_curve():
    curve = th.Curve.smith_wilson(YEARS, LIQUID)
    # EIOPA has 0.136588, from rates that are not rounded.
    assert curve.alpha == approx(0.136609, abs=1e-6)
    assert curve.rates[:20] == approx(LIQUID, abs=1e-12)
    found = [1e5 * curve.rates[year - 1] for year in LATER]
    assert found == approx(list(LATER.values()), abs=1.5)


@pytest.mark.parametrize("alpha", [0.05, 0.3, 2])
def test_uneven_maturities(alpha):
    u, rates = [0.25, 1, 2.5, 10, 17.5], [0.01, 0.015, 0.02, 0.03, 0.028]
    curve = th.Curve.smith_wilson(u, rates, 0.042, alpha)
    t = np.array([*u, 3, 18, 60, 150])
    assert curve.discount(t) == approx(prices(t, u, rates, 0.042, alpha), rel=1e-10)


@pytest.mark.parametrize("convergence", [30, 60, 90])
def test_alpha_is_the_least_that_converges(convergence):
    def gap(alpha):
        ends = prices(convergence + np.array([-1e-3, 1e-3]), YEARS, LIQUID, 0.0375, alpha)
        return abs(np.log(ends[0] / ends[1]) / 2e-3 - np.log(1.0375))

    alpha = th.Curve.smith_wilson(YEARS, LIQUID, convergence=convergence).alpha
    assert gap(alpha) == approx(1e-4, rel=1e-5)
    assert min(map(gap, np.linspace(0.05, 0.999 * alpha, 30))) > 1e-4


def test_a_curve_at_its_ultimate_rate_stays_there():
    curve = th.Curve.smith_wilson([10], [0.03], 0.03)
    assert curve.alpha == 0.05
    assert curve.discount(200) == approx(1.03**-200, rel=1e-10)


def test_it_discounts_an_annuity():
    basis = th.Basis(th.Model({("a", "d"): 0.02}), th.Curve.smith_wilson(YEARS, LIQUID, alpha=0.1))
    contract, t = th.Contract(80, {"x": th.While("a", frequency=1)}), np.arange(80.0)
    found = th.value_portfolio(contract, basis, {"issue_age": 30})["reserve"][0]
    assert found == approx(prices(t, YEARS, LIQUID, 0.0375, 0.1) @ np.exp(-0.02 * t), rel=1e-8)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ultimate": 3.75}, "write 5% as 0.05"),
        ({"alpha": 0}, "alpha"),
        ({"convergence": 20}, "after the last maturity"),
        ({"rates": [0.01, 0.2], "alpha": 0.05}, "is not positive"),
        ({"rates": [0.01]}, "2 maturities but 1 rates"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(th.InputError, match=message):
        th.Curve.smith_wilson(**{"maturities": [10, 20], "rates": [0.01, 0.02], **keywords})
