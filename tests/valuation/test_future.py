"""Policies that are not yet issued, against the same policies issued now on the forward curve."""

import math

import numpy as np
import polars as pl
import pytest

import thiele as th
from thiele import risk

YEARS = np.arange(1.0, 41)
CURVE = th.Curve.from_spot(YEARS, 0.01 + 0.04 * -np.expm1(-YEARS / 8))
WAIT = 3
V = float(CURVE.discount(WAIT))
FORWARD = th.Curve.from_spot(
    YEARS[:30], (V / CURVE.discount(YEARS[:30] + WAIT)) ** (1 / YEARS[:30]) - 1
)
HEALTH = th.Model(
    {
        ("well", "sick"): 0.05,
        ("sick", "well"): 0.5,
        ("well", "dead"): th.exp(0.08 * th.age - 9),
        ("sick", "dead"): 0.05,
    }
)
PREMIUMS = {"level": th.While("well", frequency=12)}
CONTRACTS = {
    "markov": th.Contract(
        10, {"pay": th.While("sick", 100), "death": th.On("dead", 500, frequency=1)}, PREMIUMS
    ),
    "waiting": th.Contract(10, {"pay": th.While("sick", 100, waiting=0.5)}, PREMIUMS),
    "limited": th.Contract(
        10,
        {"pay": th.While("sick", 100 * th.exp(-th.duration * th.time / 9), frequency=4)},
        PREMIUMS,
    ),
    "surrender": th.Contract(
        10, {"end": th.At(10, "well", 100), "death": th.On("dead", th.reserve)}, PREMIUMS
    ),
}
NOW, LATER = {"issue_age": 40, "premium": 5.0}, {"issue_age": 40, "premium": 5.0, "elapsed": -WAIT}
each_contract = pytest.mark.parametrize("contract", CONTRACTS.values(), ids=CONTRACTS)


def test_closed_form():
    contract = th.Contract(10, {"end": th.At(10, "alive", 1)}, {"single": th.At(0, "alive")})
    basis = th.Basis(th.Model({("alive", "dead"): 0.01}), CURVE)
    found = th.value(contract, basis, {"issue_age": 0, "elapsed": -2.5}, future=True)
    assert found.pv_end == pytest.approx(math.exp(-0.1) * CURVE.discount(12.5), rel=1e-8)
    assert found.premium == pytest.approx(found.pv_end / CURVE.discount(2.5), rel=1e-8)
    assert found.reserve == pytest.approx(0, abs=1e-12)


@each_contract
def test_values_are_those_at_issue_discounted(contract):
    book = {"issue_age": 40, "elapsed": [-WAIT, 2, -WAIT], "premium": [None, 5, 5]}
    found = th.value_portfolio(contract, th.Basis(HEALTH, CURVE), book, deviation=True, future=True)
    issued = {"issue_age": 40, "premium": [None, 5]}
    wanted = th.value_portfolio(contract, th.Basis(HEALTH, FORWARD), issued, deviation=True)
    for name in found.columns[1:]:
        own = wanted[name].to_numpy() * (1 if name == "premium" else V)
        assert found[name].to_numpy()[[0, 2]] == pytest.approx(own, rel=1e-5, abs=1e-6), name
    in_force = th.value(contract, th.Basis(HEALTH, CURVE), {**NOW, "elapsed": 2})
    assert found["reserve"][1] == in_force.reserve


@each_contract
def test_one_policy(contract):
    found = th.value(contract, th.Basis(HEALTH, CURVE), LATER, future=True)
    wanted = th.value(contract, th.Basis(HEALTH, FORWARD), NOW)
    assert [found.reserve, found.reserve()] == pytest.approx([V * wanted.reserve] * 2, rel=1e-5)
    assert found.reserve([0, 4], "sick") == pytest.approx(wanted.reserve([0, 4], "sick"), rel=1e-5)
    assert found.moments() == pytest.approx(wanted.moments() * [V, V * V], rel=1e-5)
    assert found.moments(2) == pytest.approx(wanted.moments(2), rel=1e-5)
    change = found.lowering("sick", 0.5).reserve
    assert change == pytest.approx(V * wanted.lowering("sick", 0.5).reserve, rel=1e-4)
    with pytest.raises(th.InputError, match="not yet issued"):
        found.retrospective_reserve(2)


@each_contract
def test_cash_flows_count_from_the_valuation_date(contract, tmp_path):
    basis, path = th.Basis(HEALTH, CURVE), tmp_path / "flows.parquet"
    wanted = th.value(contract, th.Basis(HEALTH, FORWARD), NOW).cashflows(1)
    total = th.portfolio_cashflows(
        contract, basis, LATER, frequency=1, per_policy=path, future=True
    )
    single = th.value(contract, basis, LATER, future=True).cashflows(1)
    for flows in (total, pl.read_parquet(path), single):
        assert not flows.filter(pl.col("start") < WAIT)["amount"].abs().sum()
        later = flows.filter(pl.col("start") >= WAIT).select("amount", "present_value").to_numpy()
        own = wanted.select("amount", "present_value").to_numpy() * [1, V]
        assert later == pytest.approx(own, rel=1e-4, abs=1e-5)


def test_cash_flows_add_up_for_any_wait():
    contract, basis = CONTRACTS["markov"], th.Basis(HEALTH, CURVE)
    book = {**NOW, "elapsed": [-0.3, 1.2, -7.75, 0], "count": 2}
    flows = th.portfolio_cashflows(contract, basis, book, future=True)
    values = th.value_portfolio(contract, basis, book, future=True)
    for name, found in flows.group_by("payment").agg(pl.sum("present_value")).rows():
        assert found == pytest.approx(2 * values[f"pv_{name}"].sum(), rel=1e-7)


@pytest.mark.parametrize("interest", [0.03, CURVE])
def test_sensitivities_include_the_wait(interest):
    contract, basis, h = CONTRACTS["markov"], th.Basis(HEALTH, interest), 1e-4
    book = {"issue_age": 40, "elapsed": [-2.5, -2.5, 0], "premium": [None, 5, 5]}
    found = risk.sensitivities(contract, basis, book, future=True)
    for factor, stress in {
        "interest": lambda x: basis.stressed(interest_shift=x),
        "well -> sick": lambda x: basis.stressed({"sick": 1 + x}),
    }.items():
        both = {"up": stress(h), "down": stress(-h)}
        frame = risk.scenarios(contract, basis, book, both, by_policy=True, future=True, rtol=1e-11)
        _, up, down = frame["reserve"].to_numpy().reshape(3, 3)
        assert found.reserve[factor] == pytest.approx((up - down) / (2 * h), rel=1e-5)
        _, up, down = frame["premium"].to_numpy().reshape(3, 3)
        assert found.premium[factor][0] == pytest.approx((up - down)[0] / (2 * h), rel=1e-5)


@each_contract
def test_simulation(contract):
    found = risk.simulate(contract, th.Basis(HEALTH, CURVE), LATER, 500, 1, future=True)
    wanted = risk.simulate(contract, th.Basis(HEALTH, FORWARD), NOW, 500, 1)
    assert found.losses == pytest.approx(V * wanted.losses, rel=1e-5, abs=1e-4)


def test_dates_of_issue():
    contract, basis = CONTRACTS["markov"], th.Basis(HEALTH, CURVE)
    book, options = {**NOW, "issue_date": ["2028-01-01"]}, th.FileOptions(date="2025-01-01")
    found = th.value_portfolio(contract, basis, book, options=options, future=True)
    assert found["reserve"][0] == th.value(contract, basis, LATER, future=True).reserve
    with pytest.raises(th.InputError, match=r"after the valuation date.*--future"):
        th.value_portfolio(contract, basis, book, options=options)


@pytest.mark.parametrize("function", [th.value, th.value_portfolio, th.portfolio_cashflows])
def test_it_must_be_asked_for(function):
    with pytest.raises(th.InputError, match=r"elapsed: -3 is negative.*option future"):
        function(CONTRACTS["markov"], th.Basis(HEALTH, 0.03), LATER)


def test_reserves_are_drawn_from_issue():
    from matplotlib.figure import Figure

    from thiele import plot

    found = th.value(CONTRACTS["markov"], th.Basis(HEALTH, CURVE), LATER, future=True)
    assert plot.reserves(found, ax=Figure().subplots()).lines[0].get_xdata()[0] == 0
