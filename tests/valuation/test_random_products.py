"""Seeded random products through the public API, against the independent reference."""

from functools import cache, partial

import numpy as np
import pytest
import random_products
import reference

import thiele as th

MARKOV = {f"markov{seed}": partial(random_products.markov, seed) for seed in range(48)}
MARKOV |= {f"life{seed}": partial(random_products.for_life, seed, False) for seed in range(4)}
AGEING = {f"duration{seed}": partial(random_products.semi_markov, seed) for seed in range(21)}
AGEING |= {f"duration_life{seed}": partial(random_products.for_life, seed, True) for seed in (4, 5)}
EVERY = MARKOV | AGEING
FLOOR = 1e-13


class Case:
    """A product with what the reference finds for it. Arrays have the policy first."""

    def __init__(self, name):
        self.product = product = EVERY[name]()
        self.arguments, self.names = product.for_thiele(), list(product.clauses)
        self.rtol = 1e-6 if name in AGEING else 1e-8
        route = reference.cohorts if name in AGEING else reference.markov
        self.per_premium = np.array([clause.per_premium for clause in product.clauses.values()])
        self.levels, self.sold, self.results, sizes = [], [], [], []
        for policy in product.policies:
            level, sold = policy["premium"], None
            if np.isnan(level):
                sold = route.solve(random_products.at_issue(product, policy), 1)
                signed = sold.values * sold.signs
                level = -signed[~self.per_premium].sum() / signed[self.per_premium].sum()
            plain = product.for_reference(policy | {"premium": level})
            self.levels.append(level)
            self.sold.append(sold)
            self.results.append(route.solve(plain, product.periods))
            sizes.append([abs(x.amount(plain.elapsed, 0.0)) for x in plain.payments.values()])
        self.sizes, self.values = np.array(sizes), self.each("values")
        self.counts = np.array(self.arguments[2]["count"])
        # A solved level is a ratio of two present values, and its error passes to the payments.
        self.solved = np.isnan(self.arguments[2]["premium"])
        self.slack = 1 + 2 * np.outer(self.solved, self.per_premium)

    def each(self, name):
        return np.array([getattr(results, name) for results in self.results])


case_of = cache(Case)


def assert_within(found, expected, allowed):
    found, expected, allowed = np.broadcast_arrays(found, expected, allowed)
    excess = np.nan_to_num(np.abs(found - expected) / (allowed + 1e-300), nan=np.inf)
    worst = tuple(map(int, np.unravel_index(excess.argmax(), excess.shape)))
    assert excess[worst] <= 1, (
        f"at {worst}: {found[worst]:.15g} and not {expected[worst]:.15g}, "
        f"which is {excess[worst]:.3g} times the tolerance"
    )


def check_values(case, frame, rtol):
    found = frame.select(f"pv_{name}" for name in case.names).to_numpy()
    allowed = rtol * case.slack * np.abs(case.values) + FLOOR * case.sizes
    assert_within(found, case.values, allowed)
    assert_within(frame["reserve"], case.each("reserve"), allowed.sum(axis=1))
    assert_within(frame["premium"], case.levels, 2 * rtol * case.solved * np.abs(case.levels))


@pytest.mark.parametrize("name", EVERY)
def test_values(name):
    case = case_of(name)
    check_values(case, th.value_portfolio(*case.arguments), case.rtol)


@pytest.mark.parametrize("rtol", [1e-4, 1e-11])
@pytest.mark.parametrize("name", MARKOV)
def test_values_at_other_tolerances(name, rtol):
    case = case_of(name)
    check_values(case, th.value_portfolio(*case.arguments, rtol=rtol), rtol)


@pytest.mark.parametrize("name", EVERY)
def test_cash_flows(name):
    """The tolerance applies to each payment's running total, at the end of every period."""
    case = case_of(name)
    frame = th.portfolio_cashflows(*case.arguments, frequency=case.product.periods)
    periods = max(frame.height // len(case.names), *(r.amounts.shape[1] for r in case.results))

    def running(flows):
        return np.pad(flows, ((0, 0), (0, periods - flows.shape[1]))).cumsum(axis=1)

    for column, field in (("amount", "amounts"), ("present_value", "present_values")):
        found = np.array([frame.filter(payment=name)[column] for name in case.names])
        each = np.array([running(getattr(results, field)) for results in case.results])
        allowed = case.rtol * case.slack[..., None] * np.abs(each) + FLOOR * case.sizes[..., None]
        assert_within(running(found), *(np.tensordot(case.counts, x, 1) for x in (each, allowed)))


@pytest.mark.parametrize("name", EVERY)
def test_deviations(name):
    case = case_of(name)
    frame = th.value_portfolio(*case.arguments, deviation=True)
    check_values(case, frame, case.rtol)
    variance = scale = case.each("variance")
    if name in AGEING:
        scale = np.maximum(variance, case.each("reserve") ** 2 / 100)
    allowed = case.rtol * scale + FLOOR * case.sizes.max(axis=1) ** 2
    assert_within(frame["deviation"] ** 2, variance, allowed)


@pytest.mark.parametrize("name", MARKOV)
def test_sensitivities(name):
    """A derivative's error is relative to the same derivative of each payment, taken unsigned."""
    case = case_of(name)
    found = th.risk.sensitivities(*case.arguments)
    assert found.factors == (*(f"{a} -> {b}" for a, b in case.product.rates), "interest")
    reserves, premiums = (np.array(list(x.values())).T for x in (found.reserve, found.premium))
    for k, (results, sold) in enumerate(zip(case.results, case.sold, strict=True)):
        scale = np.abs(results.sensitivities).sum(axis=1) + np.abs(results.values).sum() / 100
        assert_within(reserves[k], results.sensitivities @ results.signs, case.rtol * scale)
        if sold is None:
            assert not premiums[k].any()
            continue
        weights = sold.signs * np.where(case.per_premium, case.levels[k], 1)
        weights /= -(sold.signs * sold.values)[case.per_premium].sum()
        scale = np.abs(sold.sensitivities * weights).sum(axis=1) + abs(case.levels[k]) / 100
        assert_within(premiums[k], sold.sensitivities @ weights, case.rtol * scale)
