"""Features used together, each against a route that does without one of them."""

import numpy as np
import pytest
from bases import MAKEHAM, disability, life, pv
from pytest import approx
from scipy.integrate import quad

import thiele as th
from thiele import col, products, risk, solidarity


def test_a_select_table_with_a_waiting_period():
    table = th.read_table("soa:3287")
    model = th.Model(
        {("healthy", "sick"): 0.1, ("healthy", "dead"): table, ("sick", "dead"): table}
    )
    policy, w = {"issue_age": 55.4}, 0.3

    def paid(t):
        return -np.expm1(-0.1 * (t - w)) * np.exp(-th.integral(table, policy, 0, t)) * 1.03**-t

    expected = quad(paid, w, 6, points=range(1, 6))[0]
    assert pv(th.While("sick", waiting=w), th.Basis(model, 0.03), 6, **policy) == approx(
        expected, 1e-6
    )


def test_a_claim_in_force_on_a_curve():
    curve = th.Curve.from_spot([0.5, 2, 5], [0.05, 0.01, 0.03])
    basis = th.Basis(th.Model({("sick", "ended"): 2 / (1 + th.duration)}), curve)
    dates = np.arange(14, 33) / 4 - 3.3
    expected = curve.discount(dates) @ (1.5 / (1.5 + dates)) ** 2 / 4
    annuity = th.While("sick", frequency=4, timing="arrear")
    assert pv(annuity, basis, 8, elapsed=3.3, duration=0.5) == approx(expected, rel=1e-6)


def test_frailty_with_expenses():
    net = products.term_life(20, 1000)
    expenses = {"commission": th.While("alive", 0.1 * th.premium + 2, frequency=1)}
    gross = th.Contract(20, net.benefits, net.premiums, expenses)
    basis, prior = life(col("z") * MAKEHAM), {"z": {0.5: 0.5, 3: 0.5}}
    bare, loaded = (solidarity.analyse(c, basis, {"issue_age": 50}, prior) for c in (net, gross))
    assert loaded.premium == approx((bare.premium + 2) / 0.9, rel=1e-8)
    assert loaded.variance_parts == approx(bare.variance_parts, rel=1e-7)
    assert loaded.by_year().to_numpy() == approx(bare.by_year().to_numpy(), rel=1e-6)


def test_frailty_with_duration():
    contract = products.disability_income(5, frequency=None, waiting=0.25, premium_frequency=None)
    basis, policy = (
        th.Basis(disability(col("z"), 2 * th.exp(-th.duration)), 0.05),
        {"issue_age": 60},
    )
    hidden = solidarity.analyse(contract, basis, policy, {"z": {1: 0.5, 4: 0.5}})
    assert hidden.premium == approx(
        th.group_premium(contract, basis, {**policy, "z": [1, 4]}), 1e-6
    )
    assert sum(hidden.variance_parts) == approx(hidden.variance, rel=1e-6)
    with pytest.raises(th.InputError, match="needs a Markov model"):
        hidden.by_year()


def test_frailty_on_a_closed_table_for_life():
    basis = life(col("z") * th.Table.from_q([0.2, 0.4, 1]), 0)
    contract = th.Contract(None, {"annuity": th.While("alive", frequency=1)})
    s = solidarity.analyse(contract, basis, {"issue_age": 0}, {"z": {1: 0.5, 2: 0.5}})
    assert s.subsidizing == approx(((0.8 + 0.48 - 0.64 - 0.48**2) / 2) ** 2)
    assert s.over(0, 3) == approx(s.subsidizing)


def test_loadings_with_a_joint_life():
    single, couple = life(MAKEHAM).model, {"issue_age": 60, "second_issue_age": 55}
    contract = products.whole_life(alive="alive/alive", dead=["alive/dead", "dead/alive"])
    found = risk.loading(
        contract,
        th.Basis(th.joint_life(single, single), 0.05),
        couple,
        0.8,
        list(contract.benefits["death"].target),
    )
    first_death = life((MAKEHAM + th.makeham(0.00022, 2.7e-6 / 1.124**5, 1.124)) / 0.8)
    assert found.loaded == approx(
        th.value(products.whole_life(), first_death, {"issue_age": 60}).premium
    )


def test_a_surrender_value_in_the_moments_and_in_simulation():
    """Surrender for the whole reserve puts nothing at risk."""
    model = th.Model({("alive", "lapsed"): 0.2})
    benefits = {"maturity": th.At(10, "alive", 100), "surrender": th.On("lapsed", th.reserve)}
    contract, basis = (
        th.Contract(10, benefits, {"level": th.While("alive", frequency=1)}),
        th.Basis(model, 0.04),
    )
    v = th.value(contract, basis, {"issue_age": 0})
    assert v.premium == approx(100 / np.sum(1.04 ** np.arange(1, 11)))
    assert v.moments()[1] == approx(0, abs=1e-15)
    assert risk.simulate(contract, basis, {"issue_age": 0}, 100, 1).losses == approx(0, abs=1e-6)


def test_natural_premiums_under_a_scenario_stay_as_they_were_set():
    contract = th.Contract(1, {"death": th.On("dead", frequency=1)}, th.Natural())
    table = risk.scenarios(contract, life(0.1, 0), {"issue_age": 0}, {"worse": {"dead": 2}})
    assert table["reserve"].to_list() == approx([0, np.exp(-0.1) - np.exp(-0.2)], abs=1e-10)
    assert table["premium"].to_list() == approx(-np.expm1([-0.1, -0.2]))
