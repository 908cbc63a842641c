"""Select mortality where the healthy lapse on dates, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad

import thiele as th
from thiele import selection

RATES = {("healthy", "sick"): 0.05, ("healthy", "dead"): 0.01, ("sick", "dead"): 0.1}
LAPSES = [th.Move(0.2, frequency=1), th.Move(0.5, at=2.5)]
MODEL, INSURED = th.Model(RATES, {("healthy", "lapsed"): LAPSES}), ["healthy", "sick"]


def flows(t, lapses=True):
    """Those in force, and their deaths a year."""
    dates = sorted([(k, 0.2) for k in range(1, int(t) + 1)] + [(2.5, 0.5)] * int(t >= 2.5))
    healthy, sick, now = 1.0, 0.0, 0.0
    for date, q in [*dates, (t, 0.0)]:
        a, b = np.exp(-0.06 * (date - now)), np.exp(-0.1 * (date - now))
        sick = sick * b + healthy * 0.05 * (a - b) / 0.04
        healthy, now = healthy * a * (1 - q * lapses), date
    return np.array([healthy + sick, 0.01 * healthy + 0.1 * sick])


def force(t, lapses=True):
    return np.divide(*flows(t, lapses)[::-1])


def test_select_and_population_mortality():
    assert selection.survival(MODEL, 50, 3.3, INSURED) == pytest.approx(flows(3.3)[0])
    assert selection.select_mortality(MODEL, 50, 3.3, INSURED) == pytest.approx(force(3.3))
    assert selection.population_mortality(MODEL, 30, INSURED) == pytest.approx(force(30, False))
    table = selection.select_table(MODEL, INSURED, last_age=24)
    assert table(issue_age=20, time=2.1) == pytest.approx(quad(force, 2, 3, points=[2.5])[0])


def test_the_aggregate_rate_and_its_tariff():
    law, points = selection.entry_law(0.2), [1, 2, 2.5, 3, 4]
    present, deaths = (
        quad(lambda t, k=k: law(age=24.4 - t) * flows(t)[k], 0, 4.4, points=points)[0]
        for k in (0, 1)
    )
    assert selection.aggregate_rate(MODEL, 24.4, law, INSURED) == pytest.approx(deaths / present)
    tariff = selection.tariff(MODEL, law, INSURED, last_age=25, rtol=1e-7)
    assert tariff(age=24.4) == pytest.approx(deaths / present)
    both = flows(4.4) + flows(2.7)
    observed = selection.tariff(MODEL, [20, 21.7], INSURED, last_age=25)
    assert observed(age=24.4) == pytest.approx(both[1] / both[0])


def test_everyone_may_leave_at_an_age():
    retiring = th.Model(RATES, {("healthy", "retired"): th.Move(1, at=30 - th.col("issue_age"))})
    law = th.steps(th.age, [0, 25], [1, 0])
    assert selection.aggregate_rate(retiring, 33, law, INSURED) == pytest.approx(0.1)


def test_deaths_on_dates_have_no_force():
    model = th.Model(moves={("alive", "dead"): th.Move(0.1, frequency=1)})
    assert selection.survival(model, 50, 2, "alive") == pytest.approx(0.81)
    with pytest.raises(th.InputError, match="deaths on dates"):
        selection.select_mortality(model, 50, 2, "alive")
