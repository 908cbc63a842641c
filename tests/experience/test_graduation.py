"""Graduation, against a plain dense solver."""

import numpy as np
import pytest

import thiele as th
from thiele import experience


def simulated(shape, size=4000.0, seed=0):
    x = np.indices(shape)
    force = np.exp(-5 + 0.08 * x[0] + 0.4 * np.sin(x[0] / 5) + 0.2 * np.cos(x[-1] / 2.5))
    exposure = np.full(shape, size)
    exposure[7:9] = 0
    return np.random.default_rng(seed).poisson(exposure * force), exposure, force


def dense(deaths, exposure, smoothing, order=2):
    d, e, n = deaths.ravel(), exposure.ravel(), deaths.size
    units = np.eye(n).reshape(*deaths.shape, n)
    differences = [np.diff(units, order, axis=k).reshape(-1, n) for k in range(deaths.ndim)]
    penalty = sum(w * x.T @ x for w, x in zip(smoothing, differences, strict=True))
    theta = np.full(n, np.log(d.sum() / e.sum()) + 2)
    for _ in range(40):
        curvature = np.diag(e * np.exp(theta)) + penalty
        theta += np.linalg.solve(curvature, d - e * np.exp(theta) - penalty @ theta)
    volume = np.log(np.linalg.eigvalsh(penalty)[order**deaths.ndim :]).sum()
    volume -= np.linalg.slogdet(curvature)[1]
    evidence = d @ theta - e @ np.exp(theta) + (volume - theta @ penalty @ theta) / 2
    return theta, np.sqrt(np.diag(np.linalg.inv(curvature))), evidence


@pytest.mark.parametrize(("shape", "order"), [((40,), 2), ((40,), 3), ((30, 9), 2)])
def test_against_a_dense_solver(shape, order):
    deaths, exposure, _ = simulated(shape)
    found = experience.graduate(deaths, exposure, *(50, 2010)[: len(shape)], order=order)
    theta, errors, best = dense(deaths, exposure, found.smoothing, order)
    np.testing.assert_allclose(np.log(found.force).ravel(), theta, atol=1e-8)
    np.testing.assert_allclose(found.errors.ravel(), errors, rtol=1e-6)
    for step in (*np.eye(len(shape)), *-np.eye(len(shape))):
        assert dense(deaths, exposure, found.smoothing * 1.05**step, order)[2] < best
    assert found.table(age=52.5, year=2010.5) == pytest.approx(found.force[2].flat[0])
    assert found.to_frame()["expected"].sum() == pytest.approx(deaths.sum())


def test_exact_gompertz_rates_come_back_as_a_line():
    force = 1e-3 * 1.1 ** np.arange(50)
    found = experience.graduate(1e4 * force, np.full(50, 1e4), 40)
    np.testing.assert_allclose(found.force, force, rtol=1e-7)
    assert found.parameters == pytest.approx(2, abs=0.01)


def test_rows_with_their_ages_may_have_gaps_and_any_order():
    deaths, exposure, _ = simulated((20, 5))
    ages, years = (x[::-1] for x in np.nonzero(exposure))
    rows = deaths[ages, years], exposure[ages, years], ages + 30, years + 1
    found = experience.graduate(*rows, select=True, smoothing=(50, 5))
    whole = experience.graduate(deaths, exposure, 30, select=True, smoothing=(50, 5))
    np.testing.assert_allclose(found.q, whole.q)
    assert found.table(issue_age=33, time=1.5) == pytest.approx(found.force[3, 1])


def test_bands_cover_and_the_tests_of_fit_tell_good_from_bad():
    covered, rejected = [], []
    for seed in range(25):
        deaths, exposure, force = simulated((60,), 30_000.0, seed)
        found = experience.graduate(deaths, exposure, 30)
        lower, upper = found.band()
        covered.append((lower < -np.expm1(-force)) & (-np.expm1(-force) < upper))
        rejected.append(found.tests()["p_value"] < 0.05)
    assert 0.92 < np.mean(covered) < 0.99
    assert np.mean(rejected) < 0.08
    stiff = experience.graduate(deaths, exposure, 30, smoothing=1e9).tests()
    assert stiff.filter(~stiff["test"].str.contains("signs|standard"))["p_value"].max() < 1e-3


@pytest.mark.parametrize(
    ("deaths", "exposure", "message"),
    [
        ([1, 2, 3], [9, 9], "shape"),
        ([1, -2, 3], [9, 9, 9], "negative"),
        ([1, 2, 3], [9, 0, 9], "deaths at age 61, but no exposure"),
        ([0, 0, 3], [9, 9, 9], "deaths in 2"),
        ([[1] * 3] * 3, [[9] * 3] * 3, "first_year"),
        ([1, np.nan, 3], [9, 9, 9], "finite"),
    ],
)
def test_bad_input(deaths, exposure, message):
    with pytest.raises(th.InputError, match=message):
        experience.graduate(deaths, exposure, 60)
