"""Falk, "Select Mortality - Aggregated Premium Rates"."""

import numpy as np
import pytest
from bases import life, pv
from oracle import Forward
from pytest import approx
from scipy.integrate import quad

import thiele as th
from thiele import age, selection

INSURED = ["healthy", "sick"]
ALPHA = 0.0008 + 0.0000109 * 10 ** (0.046 * age)
BETA = 0.00126 + 0.0000218 * 10 ** (0.046 * age)
SIGMA = 0.0008 + 0.0000021 * 10 ** (0.0716 * age)
LAW = selection.entry_law(0.08)


def falk(lapse):
    rates = {("healthy", "sick"): SIGMA, ("healthy", "dead"): ALPHA, ("sick", "dead"): BETA}
    return th.Model({**rates, ("healthy", "lapsed"): lapse})


TEN, TWENTY = falk(np.log(1.1)), falk(np.log(1.2))


def test_table_1():
    ages = np.arange(20, 71, 10)
    found = [
        selection.ultimate_mortality(TEN, ages, INSURED),
        selection.ultimate_mortality(TEN, ages, INSURED, max_time=10),
        selection.population_mortality(TEN, ages, INSURED),
    ]
    printed = [
        [891, 1073, 1628, 3495, 10600, 35786],
        [891, 1073, 1583, 3152, 8801, 32592],
        [900, 1080, 1603, 3194, 8775, 32379],
    ]
    gaps = np.abs(1e6 * np.array(found) - printed)
    assert gaps[:, :4].max() <= 0.5
    assert gaps[:, 4:].max() < 6


def test_the_corrected_tariff_and_claims_ratios():
    ages = [30, 50, 60, 70]
    rates = selection.aggregate_rate(
        TWENTY, ages, entry=LAW, first_age=20, in_force=INSURED, death="dead"
    )
    assert rates == approx(
        [0.001064664072, 0.003156083784, 0.008901960875, 0.032032876725], abs=5e-12
    )
    ratios = selection.claims_ratio(TWENTY, ages, selection.entry_law(0.2), LAW, INSURED)
    assert ratios == approx([1.00086061, 1.06789449, 1.20246211, 1.12802434], abs=5e-9)
    laws = [selection.entry_law(rate) for rate in (0.05, 0.15, 0.2)]
    assert selection.safety_loading(TWENTY, ages, laws, LAW, INSURED) == approx(ratios - 1)


@pytest.mark.parametrize("law", [LAW, th.steps(age, [20, 33.3, 41], [1, 4, 0])])
def test_nested_quadrature_agrees_with_the_forward_equation(law):
    ages = np.arange(21, 91, 3.7)
    forward = selection.aggregate_rate(TWENTY, ages, law, INSURED)
    assert selection.aggregate_rate(TWENTY, ages, law, INSURED, max_time=500) == approx(
        forward, 1e-8
    )


def test_levels_of_sickness_and_lapses_by_age_and_time():
    lapse = th.steps(th.time, [0, 2], [0.3, 0.1]) * (1 + 0.01 * age)
    model = th.Model(
        {
            ("healthy", "mild"): 5 * SIGMA,
            ("mild", "severe"): 0.2,
            ("mild", "healthy"): 0.1,
            ("healthy", "dead"): ALPHA,
            ("mild", "dead"): BETA,
            ("severe", "dead"): 4 * BETA,
            ("healthy", "lapsed"): lapse,
        }
    )

    def cohort(entry):
        def rates(t):
            x = entry + t
            g = 10 ** (0.046 * x)
            a, b, s = (
                0.0008 + 1.09e-5 * g,
                0.00126 + 2.18e-5 * g,
                0.0008 + 2.1e-6 * 10 ** (0.0716 * x),
            )
            out = (0.3 if t < 2 else 0.1) * (1 + 0.01 * x)
            return np.array(
                [[0, 5 * s, 0, a, out], [0.1, 0, 0.2, b, 0], [0, 0, 0, 4 * b, 0], [0] * 5, [0] * 5]
            )

        p = Forward(rates, 0, [0, min(2, 55 - entry), 55 - entry]).at(55 - entry)[0]
        return np.array([p[:3].sum(), p @ rates(55 - entry)[:, 3]])

    insured = ["healthy", "mild", "severe"]
    present, deaths = cohort(48)
    assert selection.survival(model, 55, 7, insured) == approx(present, rel=1e-8)
    assert selection.select_mortality(model, 55, 7, insured) == approx(deaths / present, rel=1e-8)
    z, w = np.polynomial.legendre.leggauss(12)
    nodes, weights = np.append(49 + 4 * z, 54 + z), np.append(4 * w, w)
    present, deaths = (weights * LAW(age=nodes)) @ [cohort(x) for x in nodes]
    assert selection.aggregate_rate(model, 55, LAW, insured, max_time=10) == approx(
        deaths / present, 1e-8
    )
    present, deaths = 2 * cohort(40) + cohort(50)
    for observed in ([40, 50, 40, 60], {40: 2, 50: 1, 60: 9}):
        assert selection.aggregate_rate(model, 55, observed, insured) == approx(
            deaths / present, 1e-8
        )


def test_the_loss_function():
    other = selection.entry_law(0.2)
    assert selection.loss(TWENTY, 50, LAW, LAW, INSURED) == approx(0, abs=1e-15)
    present = quad(
        lambda x: other(age=x) * selection.survival(TWENTY, 50, 50 - x, INSURED), 20, 50
    )[0]
    expected = 0.003156083784 * 0.06789449 * present / (1 - 7 * np.exp(-6))
    assert selection.loss(TWENTY, 50, other, LAW, INSURED) == approx(expected, rel=1e-6)


def test_when_insured_mortality_overtakes_the_populations():
    times = [selection.crossover_time(model, 50, INSURED) for model in (TWENTY, TEN, falk(0))]
    assert 7 < times[0] < times[1] < 14 < times[2] == np.inf
    population = selection.population_mortality(TEN, 50, INSURED)
    assert selection.select_mortality(TEN, 50, times[1], INSURED) == approx(population, rel=1e-8)


def test_the_results_are_rates_for_other_models():
    table = selection.select_table(TEN, INSURED, last_age=70)
    hazard = quad(lambda t: selection.select_mortality(TEN, 40 + t, t, INSURED), 0, 15)[0]
    assert pv(th.At(15, "alive"), life(table, 0), 15, issue_age=40) == approx(
        np.exp(-hazard), rel=1e-9
    )
    ages = [20.5, 29.9, 30.1, 63]
    for longest in (None, 10):
        tariff = selection.tariff(TWENTY, LAW, INSURED, last_age=70, max_time=longest)
        direct = selection.aggregate_rate(TWENTY, ages, LAW, INSURED, max_time=longest)
        assert tariff(age=ages) == approx(direct, rel=1e-8)
    hazard = th.integral(tariff, {"issue_age": 20}, 0, 50)
    assert pv(th.On("dead"), life(tariff, 0), 50, issue_age=20) == approx(
        -np.expm1(-hazard), rel=1e-8
    )


@pytest.mark.parametrize("longest", [None, 10])
def test_bad_entries(longest):
    with pytest.raises(th.InputError, match="entry density is negative"):
        selection.aggregate_rate(TEN, 50, 45 - age, INSURED, max_time=longest)
    for ages, law in (([30, 19], LAW), (30, th.steps(age, [0, 40], [0, 1])), (30, [35])):
        with pytest.raises(th.InputError, match="nobody is in force at age"):
            selection.aggregate_rate(TEN, ages, law, INSURED, max_time=longest)


def test_duration_is_refused():
    with pytest.raises(th.InputError, match="Markov"):
        selection.select_mortality(falk(th.exp(-th.duration)), 50, 3, INSURED)
