"""The model of `benchmarks/basic_term.py` on synthetic points, against a plain recursion."""

import runpy
from pathlib import Path

import numpy as np
from pytest import approx

MODEL = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/basic_term.py"))
Q = 4e-4 * np.outer(1.08 ** np.arange(70), 1.07 ** np.arange(6))
SPOTS = 0.03 * np.sqrt(np.arange(30) / 30)
BASIS = MODEL["monthly_basis"](Q, 20, SPOTS)
POINTS = {
    "issue_age": np.array([20, 33, 47, 59, 41, 28, 52, 36]),
    "policy_term": np.array([10, 20, 15, 20, 1, 10, 15, 10]),
    "sum_assured": 1e4 * np.array([62, 75, 8, 40, 99, 13, 51, 27]),
}


def recursion(age, term, cover, months=0):
    """The values of 1 a month, of that in the first year, of claims, and of expenses."""
    left, found = 1.0, np.zeros(4)
    for month in range(max(months, 0), 12 * term):
        t, year = month - months, month // 12
        dying = 1 - (1 - Q[age - 20 + year, min(year, 5)]) ** (1 / 12)
        expenses = 300 * (month == 0) + 5 * 1.01 ** (t / 12)
        flows = np.array([1, year == 0, cover * dying, expenses])
        found += left * flows * (1 + SPOTS[t // 12]) ** (-t / 12)
        left *= (1 - dying) * (1 - max(0.1 - 0.02 * year, 0.02)) ** (1 / 12)
    return found


def test_new_business():
    annuity, first, claims, expenses = np.array(list(map(recursion, *POINTS.values()))).T
    expected = np.round(1.5 * claims / annuity, 2) * (annuity - first) - claims - expenses
    assert MODEL["new_business"](BASIS, POINTS) == approx(expected, rel=1e-10)


def test_business_in_force_and_to_come():
    months, count = np.array([1, 210, -7, 0, -36, 120, 11, 12]), np.arange(1, 9)
    annuity, first, claims, expenses = np.array(list(map(recursion, *POINTS.values(), months))).T
    policies = {**POINTS, "elapsed": months / 12, "count": count, "premium": np.full(8, 90.0)}
    expected = count * (90 * (annuity - first) - claims - expenses)
    assert MODEL["in_force"](BASIS, policies) == approx(expected, rel=1e-10)
