"""Published values, and the kinds of fault that other tools have shipped."""

import numpy as np
import pytest
from bases import MAKEHAM, MORTALITY, RATED, TEXTBOOK, THREE_VALUES, disability, life, pv
from pytest import approx

import thiele as th
from thiele import age, col, exp


def test_textbook_probabilities():
    row = th.transition_matrix(disability(), {"issue_age": 60}, 10)[0]
    assert row[:2] == approx([0.586873, 0.202844], abs=5e-7)


def test_textbook_values_and_premium():
    contract = th.Contract(
        10,
        {"sick": th.While("sick", 20_000), "death": th.On("dead", 50_000)},
        {"level": th.While("healthy")},
    )
    v = th.value(contract, TEXTBOOK, {"issue_age": 60})
    assert v.premium == approx(3260.22, abs=0.005)
    assert v.pv["level"] / v.premium == approx(6.5682426, abs=5e-8)
    assert v.pv["sick"] / 20_000 == approx(0.66502362, abs=5e-9)
    assert v.pv_death / 50_000 == approx(0.16226944, abs=5e-9)


def test_textbook_reserves():
    contract = th.Contract(
        20,
        {"sick": th.While("sick", 100_000), "death": th.On("dead", 500_000)},
        {"level": th.While("healthy")},
    )
    basis = th.Basis(disability(), np.expm1(0.04))
    assert th.value(contract, basis, {"issue_age": 40}).premium == approx(5782.79, abs=0.005)
    v = th.value(contract, basis, {"issue_age": 40, "premium": 5500})
    assert v.reserve(10, "healthy") == approx(17_964.04, abs=0.005)
    assert v.reserve(10, "sick") == approx(828_361.69, abs=0.005)


def test_makeham():
    basis = life(MAKEHAM)
    assert pv(th.On("dead", frequency=1), basis, issue_age=20) == approx(0.04922, abs=5e-6)
    assert pv(th.While("alive", frequency=1), basis, issue_age=65) == approx(13.5498, abs=5e-5)


def test_am92_is_read_by_attained_age():
    basis = life(th.read_table("soa:2360"), 0.04)
    assert pv(th.While("alive", frequency=1), basis, issue_age=60) == approx(14.167, abs=5e-4)


def test_rated_workload():
    v = th.value(THREE_VALUES, RATED, {"issue_age": 40, "rating": 1})
    assert list(v.pv.values()) == approx([13.1593866321, 0.464982409898, 0.102889831360], rel=1e-9)


def test_tables_workload():
    k = np.arange(1, 31)
    lapse = th.steps(th.time, range(5), [0.10, 0.08, 0.06, 0.04, 0.02])
    model = th.Model({("active", "dead"): th.read_table("soa:3287"), ("active", "lapsed"): lapse})
    basis = th.Basis(model, th.Curve.from_spot(k, 0.02 + 0.015 * (1 - np.exp(-k / 8))))
    values = [
        pv(payment, basis, 30, issue_age=40)
        for payment in (th.While("active", frequency=12), th.On("dead", frequency=12))
    ]
    assert values == approx([12.4635037777, 0.0392067466760], rel=1e-10)


def test_stiff_workload():
    model = th.Model(
        {
            ("work", "short"): 0.5 + 0.01 * age,
            ("short", "work"): 120,
            ("short", "long"): 6,
            ("long", "work"): 12,
            ("long", "disabled"): 0.02 * exp(0.04 * age),
            ("disabled", "work"): 0.2,
            ("work", "dead"): MORTALITY,
            ("short", "dead"): MORTALITY,
            ("long", "dead"): 2 * MORTALITY,
            ("disabled", "dead"): 4 * MORTALITY,
        }
    )
    payments = [th.While("work"), th.While(["short", "long", "disabled"]), th.On("dead")]
    values = [pv(p, th.Basis(model, 0.05), 65 - col("issue_age"), issue_age=40) for p in payments]
    assert values == approx([13.4341536370, 0.182859277475, 0.103941673775], rel=1e-9)


@pytest.mark.parametrize(
    "payment",
    [
        th.While("alive", 1000, start=20, end=20 + 1 / 12),
        th.While("alive", th.steps(th.time, [0, 20, 20 + 1 / 12], [0, 1000, 0])),
        th.While("alive", th.steps(th.time**2, [0, 400, (20 + 1 / 12) ** 2], [0, 1000, 0])),
    ],
)
def test_a_short_window_is_not_stepped_over(payment):
    assert pv(payment, life(0, np.expm1(0.04)), 40) == approx(37.381743, abs=5e-7)


def test_the_last_part_year_of_a_table_counts():
    table = th.Table.from_q(1 / np.arange(10, 0, -1), fractional="uniform")
    assert pv(th.On("dead", frequency=2), life(table, 0), issue_age=7.3) == approx(1, rel=1e-10)


@pytest.mark.parametrize(
    ("fractional", "expected"), [("uniform", 0.872340), ("constant", 0.867040)]
)
def test_start_and_end_inside_one_year_of_age(fractional, expected):
    basis = life(th.Table.from_q([0.3], 50, fractional=fractional), 0)
    assert pv(th.At(0.4, "alive"), basis, 0.4, issue_age=50.2) == approx(expected, abs=5e-7)


def test_equal_rates():
    model = th.Model({("a", "b"): 0.1, ("b", "c"): 0.1})
    assert th.transition_matrix(model, {"issue_age": 0}, 10)[0, 1] == approx(np.exp(-1), rel=1e-10)


def test_a_huge_rate():
    row = th.transition_matrix(th.Model({("a", "b"): 2000}), {"issue_age": 0}, 1)[0]
    assert row == approx([0, 1], abs=1e-14)


@pytest.mark.parametrize(
    ("interest", "expected", "within"),
    [(0, 10, 1e-14), (1e-12, 9.999999999945, 1e-13), (-0.005, 10.280591, 5e-7)],
)
def test_interest_near_zero(interest, expected, within):
    payment = th.While("alive", frequency=1, timing="arrear")
    assert pv(payment, life(0, interest), 10) == approx(expected, abs=within)


def test_the_mean_is_squared_once_in_a_variance():
    contract = th.Contract(None, {"death": th.On("dead", frequency=1)})
    v = th.value(contract, life(th.Table.from_q([0.5, 1]), 0.1), {"issue_age": 0})
    assert v.moments(0, "alive")[1] == approx(0.00170753, abs=5e-9)


def test_trailing_empty_cells_are_not_ages():
    frame = th.read_table("soa:1076").to_frame()
    assert 98 + frame.filter(issue_age=98)["policy_year"].max() - 1 == 120


def test_a_row_outside_the_table_is_named():
    basis = life(th.read_table("soa:3287"))
    with pytest.raises(th.InputError, match=r"row 2, column issue_age: 130 is beyond table .2017"):
        th.value_portfolio(th.products.term_life(10), basis, {"issue_age": [40, 130, 50]})
