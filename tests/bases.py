"""Models and contracts that several test files use."""

import numpy as np

import thiele as th
from thiele import age, col, exp

INCEPTION = 4e-4 + 3.4674e-6 * exp(0.138155 * age)
MORTALITY = 5e-4 + 7.5858e-5 * exp(0.087498 * age)
MAKEHAM = th.makeham(0.00022, 2.7e-6, 1.124)


def inception(x):
    return 4e-4 + 3.4674e-6 * np.exp(0.138155 * x)


def mortality(x):
    return 5e-4 + 7.5858e-5 * np.exp(0.087498 * x)


def disability(rating=1.0, recovery=0.1 * INCEPTION):
    """The model of Dickson, Hardy and Waters."""
    return th.Model(
        {
            ("healthy", "sick"): rating * INCEPTION,
            ("sick", "healthy"): recovery,
            ("healthy", "dead"): MORTALITY,
            ("sick", "dead"): MORTALITY,
        }
    )


def disability_rates(issue_age, rating=1.0):
    """The same model as a plain function of time."""

    def rates(t):
        s, m = inception(issue_age + t), mortality(issue_age + t)
        return np.array([[0, rating * s, m], [0.1 * s, 0, m], [0, 0, 0]])

    return rates


def life(force, interest=0.05):
    return th.Basis(th.Model({("alive", "dead"): force}), interest)


def pv(payment, basis, term=None, rtol=None, **policy):
    """The present value of one payment."""
    contract = th.Contract(term, {"x": payment})
    return th.value(contract, basis, {"issue_age": 0, **policy}, rtol=rtol).pv["x"]


def policies(count, seed=0):
    random = np.random.default_rng(seed)
    return {"issue_age": random.uniform(20, 60, count), "rating": random.uniform(0.75, 2.5, count)}


RATED = th.Basis(disability(col("rating")), 0.05)
TEXTBOOK = th.Basis(disability(), 0.05)
THREE_VALUES = th.Contract(
    65 - col("issue_age"),
    {"healthy": th.While("healthy"), "sick": th.While("sick"), "death": th.On("dead")},
)
INCOME = th.Contract(
    term=65 - col("issue_age"),
    benefits={
        "income": th.While("sick", 20_000, frequency=12, timing="arrear"),
        "death": th.On("dead", 50_000),
    },
    premiums={"level": th.While("healthy", frequency=12)},
)
WILLEKENS = th.Model(
    {
        ("active", "disabled"): 0.002136,
        ("disabled", "active"): 0.005,
        ("active", "dead"): 0.004183,
        ("disabled", "dead"): 0.005020,
    }
)
