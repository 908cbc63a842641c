"""Simulation against exact values. Seeds are fixed, and four standard errors are allowed."""

import numpy as np
import polars as pl
import pytest
from bases import INCOME, MAKEHAM, RATED, TEXTBOOK, disability, life, policies
from pytest import approx
from scipy import stats

import thiele as th
from thiele import col, products, risk, solidarity

AGED = th.Basis(disability(3 * col("rating"), 0.1 + 4 * th.exp(-2 * th.duration)), 0.05)
WAITING = products.disability_income(
    8, 1000, waiting=0.25, max_duration=3, frequency=4, premium_frequency=1
)
FRAIL = life(col("frailty") * MAKEHAM)
GAMMA = {"frailty": stats.gamma(2, scale=0.5)}


@pytest.mark.parametrize(
    ("contract", "basis", "more"),
    [
        (INCOME, RATED, {}),
        (INCOME, RATED, {"elapsed": 2.0, "state": "sick"}),
        (WAITING, AGED, {}),
        (WAITING, AGED, {"elapsed": 2.0, "state": "sick", "duration": 0.1}),
        (products.whole_life(frequency=1), life(th.Table.from_q([0.3, 0.5, 1], 55)), {}),
        (th.Contract(5, INCOME.benefits, th.Natural()), RATED, {}),
    ],
)
def test_mean_and_variance(contract, basis, more):
    policy = {"issue_age": 55, "rating": 2, **more}
    mean, variance, _, fourth = th.value(contract, basis, policy).moments(order=4)
    found = risk.simulate(contract, basis, policy, paths=100_000, seed=1)
    assert found.standard_error == approx((variance / 1e5) ** 0.5, rel=0.05)
    assert found.mean == approx(mean, abs=4 * found.standard_error)
    assert found.losses.var() == approx(variance, abs=4 * ((fourth - variance**2) / 1e5) ** 0.5)


def test_times_of_death_are_exact():
    contract = th.Contract(None, {"x": th.On("dead")})
    found = risk.simulate(contract, life(MAKEHAM), {"issue_age": 60}, 20_000, 2, histories=True)
    times = found.histories["time"].to_numpy()
    assert found.losses == approx(1.05**-times, rel=1e-8)
    hazards = th.integral(MAKEHAM, {"issue_age": 60}, 0, times)
    assert stats.kstest(hazards, "expon").pvalue > 0.01


def test_a_portfolio_of_independent_lives():
    data = {**policies(40), "count": np.arange(40) % 3, "state": ["healthy", "sick"] * 20}
    exact = th.value_portfolio(INCOME, RATED, data, deviation=True)
    found = risk.simulate(INCOME, RATED, data, paths=20_000, seed=3)
    assert found.mean == approx(
        data["count"] @ exact["reserve"].to_numpy(), abs=4 * found.standard_error
    )
    assert found.losses.var() == approx(
        data["count"] @ exact["deviation"].to_numpy() ** 2, rel=0.05
    )


@pytest.mark.parametrize("prior", [None, {"rating": stats.lognorm(0.3)}])
def test_a_seed_gives_the_same_whatever_the_threads(prior):
    data = {"issue_age": np.linspace(40, 55, 300), "premium": 50.0} | (
        {} if prior else {"rating": 1}
    )
    runs = [
        risk.simulate(WAITING, AGED, data, 30, seed, histories=True, prior=prior, threads=threads)
        for seed, threads in ((5, 1), (5, 3), (6, 1))
    ]
    assert np.array_equal(runs[0].losses, runs[1].losses)
    assert runs[0].histories.equals(runs[1].histories)
    assert not np.array_equal(runs[0].losses, runs[2].losses)
    lives = ["path", "id", "life"]
    before = runs[0].histories.select(pl.col("target").shift(fill_value="healthy").over(lives))
    assert before["target"].equals(runs[0].histories["source"])


@pytest.mark.parametrize("shared", [False, True])
def test_hidden_columns(shared):
    contract = products.term_life(20)
    s = solidarity.analyse(contract, FRAIL, {"issue_age": 60}, GAMMA)
    found = risk.simulate(
        contract, FRAIL, {"issue_age": 60, "count": 10}, 20_000, 4, prior=GAMMA, shared=shared
    )
    assert found.mean == approx(0, abs=4 * found.standard_error)
    assert found.losses.var() == approx(10 * s.variance + shared * 90 * s.subsidizing, rel=0.05)


def test_the_general_contract_agrees_with_an_ordinary_one():
    def benefits(h):
        return h.total(h.moves["path"], h.discount(h.moves["time"]))

    def premiums(h):
        end = np.full(h.paths, 20.0)
        end[h.moves["path"]] = h.moves["time"]
        return (1 - h.discount(end)) / np.log(1.05)

    policy = {"issue_age": 60}
    s = solidarity.analyse(products.term_life(20, premium_frequency=None), FRAIL, policy, GAMMA)
    found = risk.general_contract(
        benefits, FRAIL, policy, 20, premiums=premiums, prior=GAMMA, paths=10**6, seed=1
    )
    for name, (value, error) in found._asdict().items():
        assert value == approx(getattr(s, name), abs=4 * error)
        assert error < 0.1 * value


def test_a_payment_that_depends_on_the_whole_past():
    """Only the first claim pays, which is the same as a model without recovery."""

    def first_claim(h):
        claims = h.moves.filter(target="sick").unique("path", keep="first")
        return h.total(claims["path"], h.discount(claims["time"]))

    basis = th.Basis(disability(5, 2.0), 0.05)
    found = risk.general_contract(first_claim, basis, {"issue_age": 55}, 10, seed=1)
    once = th.value(
        th.Contract(10, {"x": th.On("sick")}), th.Basis(disability(5, 0), 0.05), {"issue_age": 55}
    )
    assert found.premium.value == approx(once.reserve, abs=4 * found.premium.standard_error)
    assert found.subsidizing.value == approx(0, abs=4 * found.subsidizing.standard_error)


def test_a_part_of_a_life_is_refused():
    with pytest.raises(th.InputError, match=r"row 2, column count: 1\.5 is not a whole number"):
        risk.simulate(INCOME, TEXTBOOK, {"issue_age": [40, 41], "count": [1, 1.5]}, 10)
