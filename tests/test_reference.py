"""The reference's own accuracy: against closed forms, SciPy, a finer mesh and its other route."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import oracle
import pytest
import random_products
from bases import disability_rates, inception, mortality
from pytest import approx
from reference import Payment, Policy, cohorts, markov, spot_discount

FIVE_PERCENT = spot_discount(np.array([1.0]), np.array([0.05]))
LIVE = ["healthy", "sick"]


def priced(product, index=0):
    return product.for_reference(product.policies[index] | {"premium": 50.0})


def assert_same(found, expected, rtol):
    for field in ("amounts", "present_values"):
        running = (getattr(results, field).cumsum(axis=1) for results in (found, expected))
        np.testing.assert_allclose(*running, rtol=rtol, atol=1e-12)
    assert found.variance == approx(expected.variance, rel=rtol)


def disability(payments, term, **changes):
    rates = {
        ("healthy", "sick"): lambda t, d: inception(60 + t),
        ("sick", "healthy"): lambda t, d: 0.1 * inception(60 + t),
        ("healthy", "dead"): lambda t, d: mortality(60 + t),
        ("sick", "dead"): lambda t, d: mortality(60 + t),
    }
    return replace(Policy(rates, payments, FIVE_PERCENT, term, "healthy"), **changes)


def test_it_imports_nothing_from_the_package():
    for path in Path(markov.__file__).parent.glob("*.py"):
        lines = [line for line in path.read_text().splitlines() if "import " in line]
        assert not any("thiele" in line for line in lines)


def test_two_moments_against_scipy():
    payments = {
        "income": Payment(["sick"], lambda t, d: 3.0),
        "death": Payment(LIVE, lambda t, d: 10.0, target="dead"),
        "premium": Payment(["healthy"], frequency=1, sign=-1.0),
    }
    lumps, premiums = np.zeros((3, 3)), [(k, np.array([-1.0, 0, 0])) for k in range(3, 10)]
    lumps[:2, 2] = 10
    expected = oracle.raw_moments(
        disability_rates(60), np.array([0, 3, 0]), lumps, np.log(1.05), 10, 2, premiums, 2.4
    )
    found = markov.solve(disability(payments, 10, elapsed=2.4))
    assert [found.reserve, found.second_moment] == approx(expected[:, 0], rel=1e-11)


def test_a_waiting_period_against_the_closed_form():
    """With constant rates: sick so long before the date, and not recovering since."""
    rates = {("healthy", "sick"): lambda t, d: 0.3, ("sick", "healthy"): lambda t, d: 1.5}
    income = Payment(["sick"], frequency=12, timing="arrear", waiting=0.19, max_duration=1.1)
    dates = np.arange(1, 37) / 12

    def sick_for(years):
        return -np.expm1(-1.8 * (dates - years).clip(0)) / 6 * np.exp(-1.5 * years)

    found = cohorts.solve(disability({"income": income}, 3, rates=rates, ageing=["sick"]))
    assert found.amounts[0, :36] == approx((sick_for(0.19) - sick_for(1.29)) / 12, rel=1e-11)


def test_recovery_by_duration_against_its_markov_expansion():
    """Seven claims in ten end at a rate of 4, and the others at 0.2."""

    def payments(sick):
        return {
            "income": Payment(sick, frequency=4, timing="arrear"),
            "death": Payment(["healthy", *sick], target="dead", frequency=2),
            "premium": Payment(["healthy"], lambda t, d: 0.1, sign=-1.0),
        }

    mixed = disability(payments(["sick"]), 4, elapsed=0.3, ageing=["sick"])
    mixed.rates["sick", "healthy"] = lambda t, d: 0.2 + 3.8 / (1 + 3 / 7 * np.exp(3.8 * d))
    rates = {("healthy", "dead"): mixed.rates["healthy", "dead"]}
    for state, share, recovery in (("fast", 0.7, 4.0), ("slow", 0.3, 0.2)):
        rates["healthy", state] = lambda t, d, share=share: share * inception(60 + t)
        rates[state, "healthy"] = lambda t, d, recovery=recovery: recovery
        rates[state, "dead"] = rates["healthy", "dead"]
    expanded = replace(mixed, rates=rates, payments=payments(["fast", "slow"]))
    assert_same(cohorts.solve(mixed), markov.solve(expanded), 1e-10)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_the_two_routes_agree(seed):
    policy = priced(random_products.markov(seed))
    policy = replace(policy, ageing=policy.states[:2])
    assert_same(cohorts.solve(policy, 4), markov.solve(policy, 4), 1e-10)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_sensitivities_against_differences(seed):
    policy, h = priced(random_products.markov(seed)), 1e-5

    def changed(move, by):
        if move is None:
            return replace(policy, discount=lambda years, shift: policy.discount(years, by / 10))
        scaled = {move: lambda t, d: (1 + by) * policy.rates[move](t, d)}
        return replace(policy, rates=policy.rates | scaled)

    found = markov.solve(policy)
    for move, slopes in zip([*policy.rates, None], found.sensitivities, strict=True):
        up, down = (markov.solve(changed(move, by)).values for by in (h, -h))
        expected = (up - down) / (2 * h) * (1 if move else 10)
        assert slopes == approx(expected, rel=1e-8, abs=1e-8 * found.values.max())


@pytest.mark.parametrize("seed", [2, 5, 11])
def test_a_finer_mesh_changes_nothing(seed):
    policy = priced(random_products.markov(seed))
    assert_same(markov.solve(policy), markov.solve(policy, step=0.1, nodes=9), 1e-13)
    policy = priced(random_products.semi_markov(seed), 1)
    assert_same(cohorts.solve(policy), cohorts.solve(policy, step=0.08, nodes=5), 1e-8)
