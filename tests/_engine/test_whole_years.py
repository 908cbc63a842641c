"""Runs of whole years on a table, against a month-by-month recursion."""

import numpy as np
import pytest
from pytest import approx

import thiele as th
from thiele import _core, col
from thiele._engine.linear import Linear
from thiele._engine.program import Program
from thiele.formulas.formula import ONE, constant

Q = np.append(np.geomspace(1e-3, 0.7, 100), 1)
LAPSES = np.array([0.1, 0.08, 0.06, 0.02])
SPOTS = 0.01 + 0.001 * np.arange(1, 21)
BASIS = th.Basis(
    th.Model(
        {
            ("active", "dead"): col("rating") * th.Table.from_q(Q),
            ("active", "lapsed"): th.steps(th.time, range(4), LAPSES),
        }
    ),
    th.Curve.from_spot(range(1, 21), SPOTS),
)
BENEFITS = {
    "deferred": th.While("active", 1.02 ** th.floor(th.time), frequency=12, start=col("wait")),
    "arrear": th.While("active", frequency=4, timing="arrear", end=7),
    "flowing": th.While("active", start=2.5),
    "monthly": th.On("dead", frequency=12),
    "yearly": th.On("dead", frequency=1),
    "bonus": th.At(5, "active"),
}


def recursion(issue_age, rating, term, wait, elapsed):
    """Everything changes on whole months, so each month has constant forces."""
    forwards = np.diff(np.arange(1, 21) * np.log1p(SPOTS), prepend=0)
    first, last = round(12 * elapsed), round(12 * term)
    months = np.arange(first, last + 12)
    interest = forwards[np.minimum((months - first) // 12, 19)]
    discount = np.exp(-np.append(0, np.cumsum(interest)) / 12)
    alive, found = 1.0, dict.fromkeys(BENEFITS, 0.0)
    for k, month in enumerate(range(first, last)):
        q = Q[(round(12 * issue_age) + month) // 12]
        death = rating * -np.log1p(-q) if q < 1 else 1e20
        leaving, here = death + LAPSES[min(month // 12, 3)], alive * discount[k]
        dying = alive * death / leaving * -np.expm1(-leaving / 12)
        alive *= np.exp(-leaving / 12)
        rate = leaving + interest[k]
        found["deferred"] += (month >= 12 * wait) * here * 1.02 ** (month // 12) / 12
        found["arrear"] += (month % 3 == 2 and month < 84) * alive * discount[k + 1] / 4
        found["flowing"] += (month >= 30) * here * -np.expm1(-rate / 12) / rate
        found["monthly"] += dying * discount[k + 1]
        found["yearly"] += dying * discount[k + 12 - month % 12]
        found["bonus"] += (month == 60) * here
        if alive == 0:
            break
    return list(found.values())


def mixed_policies(count):
    """Most have birthdays and a valuation date on their anniversaries, and some do not."""
    random = np.random.default_rng(0)

    def months():
        return random.integers(0, 12, count) / 12 * (random.random(count) < 0.3)

    return {
        "issue_age": random.integers(20, 60, count) + months(),
        "rating": random.uniform(0.5, 3, count),
        "term": random.integers(8, 40, count) + months(),
        "wait": random.integers(0, 7, count) + np.floor(4 * months()) / 4,
        "elapsed": random.integers(0, 4, count) + months(),
    }


@pytest.mark.parametrize("for_life", [False, True])
def test_against_a_monthly_recursion_and_whatever_the_neighbours(for_life):
    data, contract = mixed_policies(150), th.Contract(None if for_life else col("term"), BENEFITS)
    found = th.value_portfolio(contract, BASIS, data).select(f"pv_{n}" for n in BENEFITS).to_numpy()
    for k, row in enumerate(found):
        policy = {name: column[k] for name, column in data.items()}
        assert row == approx(recursion(**policy | ({"term": 90} if for_life else {})), rel=1e-11)
        assert list(th.value(contract, BASIS, policy).pv.values()) == row.tolist()


def test_whole_years_take_one_step():
    force = th.steps(th.time, range(40), np.linspace(0.01, 0.4, 40))
    linear = Linear(start=constant(0.0), end=constant(40.0))
    linear.results = [linear.variable(ONE, force).final]
    results, _, _, steps = _core.sweep(Program(linear).system, (), 1, 1e-8, 1, 1)
    assert results[0, 0] == approx(np.exp(-8.2), rel=1e-14)
    assert sum(steps) <= 2


def test_a_bad_rate_is_placed_in_its_year():
    basis = th.Basis(th.Model({("alive", "dead"): 0.095 - 0.01 * th.floor(th.time)}), 0.03)
    with pytest.raises(th.InputError, match=r"negative.* age 50\b"):
        th.value(th.products.term_life(20), basis, {"issue_age": 40})
