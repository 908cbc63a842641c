"""Life tables and cohorts: Willekens, "Financial demography"."""

import numpy as np
import polars as pl
import pytest
from bases import MAKEHAM, WILLEKENS, disability, disability_rates, life, pv
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Forward
from pytest import approx

import thiele as th

AT_40 = {"issue_age": 40}


def test_willekens_tables_1_and_2():
    table = th.life_table(WILLEKENS, AT_40, range(11), method="linear")
    active = [100, 99.4, 98.7, 98.1, 97.5, 96.9, 96.3, 95.7, 95.1, 94.5, 93.9]
    disabled = [0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.4, 1.6, 1.8, 2.0]
    dead = [0, 0.4, 0.8, 1.2, 1.7, 2.1, 2.5, 2.9, 3.3, 3.7, 4.1]
    assert approx(np.array([active, disabled, dead]), abs=0.05) == 100 * table.probabilities.T
    years = np.diff(table.sojourn, axis=0) * 1e4
    assert years[:, 0] == approx(
        [9969, 9906, 9844, 9782, 9721, 9660, 9600, 9540, 9481, 9422], abs=0.5
    )
    assert years[:, 1] == approx([11, 32, 52, 73, 93, 112, 132, 151, 169, 188], abs=0.5)
    assert table.sojourn[-1, :2] == approx([9.6923, 0.1011], abs=5e-5)
    assert table.sojourn[5, 0] == approx(4.9221, abs=5e-5)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("linear", [0.07840172, 4.47143414, 0.01753391]),
        ("exact", [0.07837451, 4.47179445, 0.01752641]),
    ],
)
def test_willekens_premium(method, expected):
    sojourn = th.life_table(WILLEKENS, AT_40, range(11), 0.04, method).sojourn
    assert [sojourn[10, 1], sojourn[5, 0], sojourn[10, 1] / sojourn[5, 0]] == approx(
        expected, abs=5e-9
    )


def test_against_scipy_from_a_mix():
    times, mix = [0, 4, 15.5], {"healthy": 0.9, "sick": 0.1}
    table = th.life_table(disability(), {"issue_age": 55}, times, 0.03, start=mix)
    solved = [Forward(disability_rates(55), k, times, lambda t: 1.03**-t) for k in (0, 1)]
    for k, t in enumerate(times):
        p, years, moves, _ = (
            0.9 * a + 0.1 * b for a, b in zip(*(s.at(t) for s in solved), strict=True)
        )
        assert table.probabilities[k] == approx(p, rel=1e-8)
        assert table.sojourn[k] == approx(years, rel=1e-8)
        assert table.transitions[k] == approx(moves, rel=1e-8)
        assert table.conditional[k] == approx([*(p[:2] / p[:2].sum()), 0], rel=1e-8)
    assert (
        table.to_frame().filter(time=4, state="sick")["to_dead"].item()
        == table.transitions[1, 1, 2]
    )


def test_expectancy():
    table = th.life_table(life(MAKEHAM).model, {"issue_age": 20}, [0, 45, 120], 0.05)
    expected = [pv(th.While("alive"), life(MAKEHAM, 0), issue_age=x) for x in (20, 65)]
    assert table.expectancy[:2, 0] == approx(expected, rel=1e-8)
    assert table.to_frame()["expectancy"].null_count() == 2


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0, 90), st.floats(0, 25), st.floats(0.001, 25), st.floats(0.1, 1000))
def test_rows_sum_to_one_and_chapman_kolmogorov(issue_age, s, t, rating):
    model, policy = disability(th.col("rating")), {"issue_age": issue_age, "rating": rating}
    first, whole = th.transition_matrix(model, policy, [s, s + t])
    second = th.transition_matrix(model, {**policy, "elapsed": s}, t)
    assert whole.sum(axis=1) == approx(1, abs=1e-9)
    assert first @ second == approx(whole, rel=3e-8, abs=1e-13)


def pension(amount=1):
    benefits = {"pension": th.While("alive", amount, frequency=1, start=2)}
    return th.Contract(3, benefits, {"contribution": th.While("alive", frequency=1, end=2)})


def test_cohorts_earn_their_growth_under_pay_as_you_go():
    cohorts = {"birth_year": np.arange(1950, 1956), "issue_age": 20, "count": 1.1 ** np.arange(6)}
    found = th.project_cohorts(pension(), life(-np.log(0.9), 0.05), cohorts)
    rates = dict(found.pay_as_you_go.select("year", "rate").rows())
    steady = 0.81 / (1.1**2 + 0.9 * 1.1)
    assert [rates[1970], rates[1973], rates[1977]] == [0, approx(steady), None]
    third = found.cohorts.row(2, named=True)
    assert third["premium"] == approx(0.81 / 1.05**2 / (1 + 0.9 / 1.05))
    assert third["npv_pay_as_you_go"] == approx(1.21 * (0.81 / 1.05**2 - steady * (1 + 0.9 / 1.05)))
    assert found.population.filter(cohort="1952", year=1973, state="alive")[
        "count"
    ].item() == approx(1.089)
    stages = found.by_stage([20, 22]).filter(cohort="1952")
    assert stages["funded"].to_list() == approx(np.array([-1, 1]) * 1.21 * 0.81 / 1.05**2)
    assert stages["pay_as_you_go"].sum() == approx(third["npv_pay_as_you_go"])


def test_each_cohort_has_its_own_rates_and_the_group_balances():
    basis = life(0.3 * th.exp(-0.05 * (th.year - 1970)), 0.03)
    cohorts = pl.DataFrame({"birth_year": [1950.25, 1980.25], "issue_age": 20, "count": [3, 2]})
    found = th.project_cohorts(pension(), basis, cohorts)
    policies = cohorts.with_columns(issue_year=pl.col("birth_year") + 20)
    values = th.value_portfolio(pension(), basis, policies)
    assert found.cohorts["premium"].to_list() == approx(values["premium"].to_list())
    paid = (
        found.payments.filter(payment="pension")
        .group_by("cohort", maintain_order=True)
        .agg(pl.sum("present_value"))
    )
    assert paid["present_value"].to_list() == approx(
        (values["pv_pension"] * cohorts["count"]).to_list()
    )
    assert found.cohorts["npv_group"].to_numpy() @ [1, 1.03**-30] == approx(0, abs=1e-12)
    assert found.cohorts["npv_group"][1] > 0.01
