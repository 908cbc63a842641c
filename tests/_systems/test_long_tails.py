"""Contracts whose far future matters: growing amounts, high moments and steep distortions."""

import numpy as np
import pytest
from pytest import approx

import thiele as th
from thiele import risk, solidarity

AT_60 = {"issue_age": 60}
DEATH = ("alive", "dead")


def life(rate, interest):
    return th.Basis(th.Model({DEATH: rate}), interest)


def indexed(growth, term=None, clock=th.time):
    return th.Contract(term, {"annuity": th.While("alive", growth**clock)})


def variance(force, growth, interest):
    net = np.log(growth / (1 + interest))
    return force / ((force - 2 * net) * (force - net) ** 2)


@pytest.mark.parametrize(
    ("growth", "interest", "term"), [(1.03, 0.02, None), (1.02, 0, None), (1.06, 0.05, 1000)]
)
def test_the_variance_of_a_growing_annuity(growth, interest, term):
    v = th.value(indexed(growth, term), life(0.05, interest), AT_60)
    expected = variance(0.05, growth, interest)
    assert v.moments()[1] == approx(expected, rel=1e-8)
    assert v.hattendorff()["variance"].sum() == approx(expected, rel=1e-8)


def test_the_variance_under_a_prior():
    basis = life(0.05 * th.col("z"), 0.02)
    found = solidarity.analyse(indexed(1.03), basis, AT_60, {"z": {1: 1}})
    assert found.variance == approx(variance(0.05, 1.03, 0.02), rel=1e-7)


def test_the_sensitivity_of_a_growing_annuity():
    found = risk.sensitivities(indexed(1.07), life(0.05, 0.05), AT_60).reserve["alive -> dead"]
    assert found == approx(-0.05 / (0.05 - np.log(1.07 / 1.05)) ** 2, rel=1e-8)


def test_the_distribution_of_a_growing_annuity():
    found = risk.loss_distribution(indexed(1.02), life(0.05, 0), AT_60)
    assert found.mean == approx(1 / (0.05 - np.log(1.02)), rel=1e-8)
    assert found.moments()[1] == approx(variance(0.05, 1.02, 0), rel=1e-7)
    assert found.cdf(0.02 / np.log(1.02)) == approx(1 - np.exp(-0.05))


def test_an_infinite_variance_is_refused():
    v = th.value(th.products.whole_life(premium_term=0), life(0.05, -0.03), AT_60)
    with pytest.raises(th.InputError):
        v.moments()


def test_growth_with_duration():
    found = th.value(indexed(1.06, clock=th.duration), life(0.05, 0.02), AT_60).reserve
    assert found == approx(1 / (0.05 - np.log(1.06 / 1.02)), rel=1e-6)
    with pytest.raises(th.InputError, match="do not die away"):
        th.value(indexed(1.12, clock=th.duration), life(0.1, 0), AT_60)


@pytest.mark.parametrize("aversion", [2, 5, 10])
def test_a_steep_distortion_of_a_lifetime(aversion):
    found = risk.loss_distribution(indexed(1.0), life(0.1, 0), AT_60)
    assert found.distorted(risk.power(1 / aversion)) == approx(10 * aversion, rel=1e-8)
    with pytest.raises(th.AccuracyError, match="far tail"):
        found.distorted(risk.power(0.01))


def test_a_lattice_for_a_growing_annuity_is_right_or_refused():
    """Both live states have the same force of death, so the single life's formulas hold."""
    rates = {
        ("well", "ill"): 0.05,
        ("ill", "well"): 0.2,
        ("well", "dead"): 0.1,
        ("ill", "dead"): 0.1,
    }
    basis = th.Basis(th.Model(rates), 0.0)

    def distribution(growth):
        contract = th.Contract(None, {"annuity": th.While(["well", "ill"], growth**th.time)})
        return risk.loss_distribution(contract, basis, AT_60)

    found = distribution(1.04)
    assert found.quantile(0.5) == approx((1.04 ** (10 * np.log(2)) - 1) / np.log(1.04), rel=0.03)
    assert found.moments()[1] == approx(variance(0.1, 1.04, 0), rel=0.01)
    with pytest.raises(th.AccuracyError, match="far tail"):
        found.moments(3)
    with pytest.raises(th.AccuracyError, match="standard deviation"):
        distribution(1.051)
