"""Moments of the loss, against closed forms and Norberg's equations."""

import numpy as np
import polars as pl
import pytest
from bases import INCOME, MAKEHAM, RATED, TEXTBOOK, disability, disability_rates, life, policies
from oracle import raw_moments
from pytest import approx

import thiele as th


def central(m):
    return [m[0], m[1] - m[0] ** 2, m[2] - 3 * m[0] * m[1] + 2 * m[0] ** 3]


def test_whole_life_on_a_constant_force():
    v = th.value(
        th.Contract(None, {"x": th.On("dead")}), life(0.02, np.expm1(0.04)), {"issue_age": 0}
    )
    assert v.moments(order=3) == approx(
        central([0.02 / (0.02 + 0.04 * k) for k in (1, 2, 3)]), 1e-8
    )


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("state", [0, 1])
def test_lump_sums_and_instalments_against_scipy(state, aged):
    one = 1 + 0 * th.duration if aged else 1
    benefits = {
        "income": th.While("sick", 3 * one),
        "onset": th.On("sick", 2),
        "death": th.On("dead", 10),
        "maturity": th.At(8, "healthy", 5),
    }
    contract = th.Contract(8, benefits, {"level": th.While("healthy", frequency=2)})
    v = th.value(contract, TEXTBOOK, {"issue_age": 60, "premium": 0.8})
    dated = [(t, np.array([-0.4, 0, 0])) for t in np.arange(2, 8, 0.5)] + [(8, np.array([5, 0, 0]))]
    lumps = np.array([[0, 2, 10], [0, 0, 10], [0, 0, 0]])
    raw = raw_moments(
        disability_rates(60), np.array([0, 3, 0]), lumps, np.log(1.05), 8, 3, dated, 2
    )
    found = v.moments(2, disability().states[state], order=3)
    assert found == approx(central(raw[:, state]), rel=1e-6 if aged else 1e-8)


def test_a_nearly_certain_payment_keeps_its_small_variance():
    v = th.value(th.Contract(1, {"x": th.At(1, "alive", 1e6)}), life(1e-9, 0), {"issue_age": 0})
    assert v.moments()[1] == approx(1e12 * np.exp(-1e-9) * -np.expm1(-1e-9), rel=1e-8)
    certain = th.value(th.products.annuity_certain(10), life(MAKEHAM), {"issue_age": 70})
    assert certain.moments()[1] == approx(0, abs=1e-20)


def test_hattendorffs_classical_formula():
    q = np.array([0.1, 0.2, 0.5, 1])
    contract = th.products.whole_life(1000, frequency=1)
    v = th.value(contract, life(th.Table.from_q(q)), {"issue_age": 0})
    at_risk = 1000 - np.append(v.reserve([1, 2, 3]), 0)
    expected = np.cumprod(1 - q) * q * (at_risk / 1.05 ** np.arange(1, 5)) ** 2
    assert v.hattendorff()["variance"].to_list()[:3] == approx(expected[:3], rel=1e-8)


def test_hattendorffs_parts_sum_to_the_variance():
    parts = th.value(INCOME, TEXTBOOK, {"issue_age": 55, "elapsed": 0.5}).hattendorff()
    # A rate that mentions duration takes the raw moments, which share nothing with Hattendorff.
    aged = th.Basis(disability(1 + 0 * th.duration), 0.05)
    variance = th.value(INCOME, aged, {"issue_age": 55, "elapsed": 0.5}).moments()[1]
    assert parts["variance"].sum() == approx(variance, rel=1e-6)
    assert parts.filter(pl.col("state") == "sick")["year"].to_list() == list(range(10))


def test_portfolio_deviations():
    data = policies(5)
    found = th.value_portfolio(INCOME, RATED, data, deviation=True)["deviation"]
    v = th.value(INCOME, RATED, {name: column[3] for name, column in data.items()})
    assert found[3] ** 2 == approx(v.moments()[1], rel=1e-12)
    assert v.moments([0, 1, 2], "sick", order=4).shape == (3, 4)


def test_moments_at_a_later_time_are_discounted_to_that_time():
    basis = th.Basis(th.Model({("well", "sick"): 0.05, ("sick", "well"): 0.5}), 0.05)
    contract = th.Contract(10, {"pay": th.While("sick", 100, waiting=0.5)})
    new, older = (th.value(contract, basis, {"issue_age": 40, "elapsed": t}) for t in (0, 4))
    assert new.moments(4, order=3) == pytest.approx(older.moments(order=3), rel=1e-6)
