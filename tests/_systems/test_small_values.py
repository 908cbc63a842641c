"""Figures that are small beside what they are computed from, at the tolerance that was asked."""

import numpy as np
import pytest
from bases import MORTALITY, life, mortality, pv
from pytest import approx
from scipy import linalg

import thiele as th
from thiele import col, exp

AGES = np.arange(20.0, 75.0)


def survival(t):
    return np.exp(
        -5e-4 * t - 7.5858e-5 / 0.087498 * np.exp(0.087498 * AGES) * np.expm1(0.087498 * t)
    )


def chance(rates, shape, clock, term, state, interest):
    """The value of 1 if in `state` at `term`, where `clock` is the integral of the rates' shape."""
    model = th.Model({key: rate * shape for key, rate in rates.items()})
    generator = np.zeros((len(model.states),) * 2)
    for (origin, target), rate in rates.items():
        a, b = model.states.index(origin), model.states.index(target)
        generator[a, [a, b]] += [-rate, rate]
    exact = linalg.expm(generator * clock)[0, model.states.index(state)] / (1 + interest) ** term
    return th.Basis(model, interest), exact


@pytest.mark.parametrize("rtol", 10.0 ** -np.arange(4, 13))
@pytest.mark.parametrize(
    ("rates", "term", "interest"),
    [
        ({("a", "c"): 0.009, ("a", "b"): 0.0144, ("b", "c"): 0.006, ("c", "a"): 0.0174}, 0.2, 0.03),
        ({("a", "b"): 0.28, ("b", "c"): 1.0, ("b", "d"): 4.4, ("d", "c"): 0.5}, 30, 0.0),
        ({("a", "c"): 0.3, ("a", "b"): 1e-9, ("b", "c"): 0.2}, 40, -0.3),
    ],
)
def test_a_state_that_few_are_in(rates, term, interest, rtol):
    shape, clock = exp(0.03 * th.time), np.expm1(0.03 * term) / 0.03
    basis, exact = chance(rates, shape, clock, term, "b", interest)
    assert pv(th.At(term, "b"), basis, term, rtol) == approx(exact, rel=rtol, abs=1e-13)


def test_a_guarantee_at_a_tight_tolerance():
    """The stop just after the guarantee must not move the dates before it."""
    contract = th.products.life_annuity(1, guaranteed=col("years"))
    for years in (6, 14, 30):
        exact = sum((1 - survival(t)) * 1.03**-t for t in range(years))
        policies = {"issue_age": AGES, "years": years}
        found = th.value_portfolio(contract, life(MORTALITY, 0.03), policies, rtol=1e-12)
        assert found["pv_guarantee"].to_numpy() == approx(exact, rel=1e-12, abs=1e-13)


@pytest.mark.parametrize("death_sum", [1, 0.03, 1e-3, 0])
@pytest.mark.parametrize("rtol", [1e-6, 1e-8])
def test_the_deviation_beside_a_large_certain_annuity(death_sum, rtol):
    z, weights = np.polynomial.legendre.leggauss(100)
    t = 22.5 * (z[:, None] + 1)
    deaths = 22.5 * weights[:, None] * mortality(AGES + t) * survival(t)
    mean = (deaths * 1.03**-t).sum(axis=0)
    exact = np.sqrt((deaths * (1.03**-t - mean) ** 2).sum(axis=0) + survival(45) * mean**2)
    contract = th.Contract(45, {"certain": th.While(None), "death": th.On("dead", death_sum)})
    policies = {"issue_age": AGES}
    found = th.value_portfolio(contract, life(MORTALITY, 0.03), policies, deviation=True, rtol=rtol)
    floor = 1e-13 if death_sum else 25e-11
    assert found["deviation"].to_numpy() == approx(death_sum * exact, rel=rtol, abs=floor)


def test_a_deviation_lost_in_the_rounding_is_not_negative():
    contract = th.Contract(125 - col("issue_age"), {"x": th.At(125 - col("issue_age"), "alive")})
    basis = life(col("rating") * MORTALITY, 0.03)
    policies = {"issue_age": np.tile(AGES, 20), "rating": np.linspace(1, 5, 20 * len(AGES))}
    deviation = th.value_portfolio(contract, basis, policies, deviation=True)[
        "deviation"
    ].to_numpy()
    assert ((deviation >= 0) & (deviation < 1e-9)).all()
