"""Semi-Markov models: duration in rates and amounts, and waiting periods."""

import numpy as np
import polars as pl
import pytest
from bases import INCEPTION, INCOME, MORTALITY, RATED, THREE_VALUES, disability, policies, pv
from pytest import approx
from scipy.integrate import quad

import thiele as th
from thiele import col, duration, exp
from thiele._engine.program import Effort
from thiele._policies.single import read_policy
from thiele._systems.equivalence import values_system
from thiele._systems.plan import plan_of

WEEKS_13 = 13 * 7 / 365.25
ONSET, RECOVERY, DEATH, DELTA = 0.3, 1.5, 0.02, np.log(1.05)
CONSTANT = th.Basis(
    th.Model(
        {
            ("healthy", "sick"): ONSET,
            ("sick", "healthy"): RECOVERY,
            ("healthy", "dead"): DEATH,
            ("sick", "dead"): DEATH,
        }
    ),
    0.05,
)


def sick_for(at_least, t):
    """Discounted: sick at t - w, and then staying so. The constant model has a closed form."""
    if t <= at_least:
        return 0.0
    share = ONSET / (ONSET + RECOVERY) * -np.expm1(-(ONSET + RECOVERY) * (t - at_least))
    return share * np.exp(-RECOVERY * at_least - (DEATH + DELTA) * t)


def phases(fast=4.0, slow=0.2, share=0.7):
    """Recovery from a mixture of two kinds of claim: by duration, and as a Markov model."""
    weight = share * exp(-(fast - slow) * duration)
    aged = disability(5.0, (fast * weight + slow * (1 - share)) / (weight + 1 - share))
    rates = {
        ("healthy", "fast"): 5 * share * INCEPTION,
        ("healthy", "slow"): 5 * (1 - share) * INCEPTION,
    }
    rates |= {("fast", "healthy"): fast, ("slow", "healthy"): slow}
    rates |= {(state, "dead"): MORTALITY for state in ("healthy", "fast", "slow")}
    return th.Basis(aged, 0.05), th.Basis(th.Model(rates), 0.05)


def cover(sick, term=12.3, frequency=None):
    benefits = {
        "income": th.While(sick, 10, frequency=frequency, timing="arrear"),
        "onset": th.On(sick, 1),
        "death": th.On("dead", 20, frequency=frequency),
    }
    return th.Contract(term, benefits, {"level": th.While("healthy", frequency=frequency)})


@pytest.mark.parametrize("contract", [THREE_VALUES, INCOME])
def test_a_rate_that_only_mentions_duration_gives_the_markov_value(contract):
    data = {
        **policies(4),
        "elapsed": [0, 1, 2.3, 4],
        "state": ["healthy", "sick", "healthy", "sick"],
    }
    aged = th.Basis(disability(col("rating"), 0.1 * INCEPTION + 0 * duration), 0.05)
    found, expected = (th.value_portfolio(contract, b, data).drop("id") for b in (aged, RATED))
    assert found.to_numpy() == approx(expected.to_numpy(), rel=1e-6, abs=1e-3)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize(("term", "frequency"), [(12.3, None), (5, 4), (None, None)])
def test_phase_type_recovery_agrees_with_its_markov_expansion(term, frequency, rtol):
    aged, markov = phases()
    found = th.value(cover("sick", term, frequency), aged, {"issue_age": 50}, rtol=rtol)
    expected = th.value(
        cover(["fast", "slow"], term, frequency), markov, {"issue_age": 50}, rtol=1e-12
    )
    assert found.pv == approx(expected.pv, rel=rtol)


def test_every_result_of_a_phase_type_model():
    aged, markov = phases()
    policy = {"issue_age": 50, "premium": 1.0}
    v = th.value(cover("sick", 4, 2), aged, policy)
    same = th.value(cover(["fast", "slow"], 4, 2), markov, policy)
    weight = 0.7 * np.exp(-3.8 * 0.4)
    mixed = (weight * same.reserve(1.2, "fast") + 0.3 * same.reserve(1.2, "slow")) / (weight + 0.3)
    assert v.reserve(1.2, "sick", duration=0.4) == approx(mixed, rel=1e-6)
    claim = {**policy, "elapsed": 1.2, "state": "sick", "duration": 0.4}
    assert th.value(cover("sick", 4, 2), aged, claim).reserve == approx(mixed, rel=1e-6)
    assert v.moments(order=3) == approx(same.moments(order=3), rel=1e-6)
    assert v.population_reserve([1, 2.7]) == approx(same.population_reserve([1, 2.7]), rel=1e-6)
    for column in ("amount", "present_value"):
        assert v.cashflows(4)[column].to_numpy() == approx(
            same.cashflows(4)[column].to_numpy(), 1e-6
        )
    table, full = (
        th.life_table(b.model, {"issue_age": 50}, [0, 1, 7.5, 30], 0.02) for b in (aged, markov)
    )
    merge = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]])
    assert table.probabilities == approx(full.probabilities @ merge, rel=1e-6)
    assert table.sojourn == approx(full.sojourn @ merge, rel=1e-6)
    assert table.transitions == approx(merge.T @ full.transitions @ merge, rel=1e-6)


@pytest.mark.parametrize("longest", [None, 2.0])
def test_waiting_periods_against_the_closed_form(longest):
    def paid(t):
        return sick_for(WEEKS_13, t) - (sick_for(WEEKS_13 + longest, t) if longest else 0)

    options = {"waiting": WEEKS_13, "max_duration": longest}
    flowing = quad(paid, 0, 6, points=[WEEKS_13, WEEKS_13 + 2], epsabs=1e-14)[0]
    assert pv(th.While("sick", **options), CONSTANT, 6) == approx(flowing, rel=1e-6)
    for timing, dates in (("advance", np.arange(72)), ("arrear", np.arange(1, 73))):
        monthly = th.While("sick", frequency=12, timing=timing, **options)
        assert pv(monthly, CONSTANT, 6) == approx(sum(map(paid, dates / 12)) / 12, rel=1e-6)
    contract = th.Contract(6, {"x": monthly})
    flows = th.value(contract, CONSTANT, {"issue_age": 0}).cashflows()
    assert flows["present_value"].to_list() == approx([paid(t) / 12 for t in dates / 12], rel=1e-6)


def test_a_claim_in_payment_has_served_its_waiting_period():
    basis = th.Basis(th.Model({("sick", "dead"): 0.1}), 0)
    payment = th.While("sick", waiting=0.5, max_duration=2)
    for served, (start, end) in {0.2: (0.3, 2.3), 1.0: (0, 1.5), 3.0: (0, 0)}.items():
        found = pv(payment, basis, 10, elapsed=3, duration=served)
        assert found == approx(
            10 * (np.exp(-0.1 * start) - np.exp(-0.1 * end)), rel=1e-7, abs=1e-13
        )


def test_a_very_fast_recovery():
    aged, markov = phases(fast=2e4, slow=3.0, share=0.9)
    found = th.value(cover("sick"), aged, {"issue_age": 50}).pv
    assert found == approx(
        th.value(cover(["fast", "slow"]), markov, {"issue_age": 50}).pv, rel=1e-6
    )


def test_a_claim_termination_table():
    table = th.read_table("soa:1158")
    basis = th.Basis(th.Model({("sick", "ended"): table}), 0)
    rows = table.to_frame().filter(pl.col("onset_age") == 40, pl.col("to_duration") <= 5)
    assert rows.height == 13 + 21 + 3
    found = pv(th.At(5, "sick"), basis, 5, issue_age=40.5)
    assert found == approx((1 - rows["q"]).product(), rel=1e-7)

    model = th.Model({("healthy", "sick"): 0.2, ("sick", "ended"): table})
    found = pv(th.At(1, "sick"), th.Basis(model, 0), 1, issue_age=40.5)

    def still_sick(onset):
        return 0.2 * np.exp(
            -0.2 * onset - th.integral(table, {"issue_age": 40.5 + onset}, 0, 1 - onset)
        )

    kinks = np.unique([0, 0.5, *(1 - rows.filter(pl.col("to_duration") <= 1)["to_duration"]), 1])
    z, w = np.polynomial.legendre.leggauss(4)
    halves = np.diff(kinks) / 2
    onsets = kinks[:-1, None] + halves[:, None] * (z + 1)
    assert found == approx(halves @ np.vectorize(still_sick)(onsets) @ w, rel=1e-6)


def test_order_of_convergence_by_cohorts():
    """Three nodes a panel, of Radau's kind where a state does not age, have order five."""
    aged, markov = phases(fast=1.0)
    contract = th.Contract(4, {"x": th.While("sick")})
    exact = pv(th.While(["fast", "slow"]), markov, 4, 1e-13, issue_age=70)
    plan = plan_of(contract, aged)
    book = read_policy({"issue_age": 70}, plan.needs).having(_level=0.0, _solve=0.0)
    program = plan.programs.of(values_system, "healthy").cohorts
    errors = [
        program.solve(book, Effort(1e-12), np.empty(0), h)[0][0, 0] - exact for h in (0.5, 0.25)
    ]
    assert np.log2(errors[0] / errors[1]) == approx(5, abs=0.5)


def test_the_amount_at_risk_leaves_out_the_premium_then_due():
    key, policy = ("alive", "dead"), {"issue_age": 60}
    aged, markov = (
        th.value(
            th.products.term_life(5), th.Basis(th.Model({key: 0.05 + 0.1 * clock}), 0.05), policy
        )
        for clock in (th.duration, th.time)
    )
    assert aged.amount_at_risk(3, key, duration=3) == approx(
        markov.amount_at_risk(3, key), rel=1e-6
    )


def test_natural_premiums_cancel_dated_payments():
    benefits = {"a": th.At(3, "alive"), "b": th.While("alive", waiting=0.3)}
    basis = th.Basis(th.Model({("alive", "dead"): 0.2}), 0)
    v = th.value(th.Contract(4, benefits, th.Natural(None)), basis, {"issue_age": 60})
    assert v.moments()[1] == approx(0, abs=1e-9)
