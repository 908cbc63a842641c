"""Dates cost no stops and duration no square: the route a product takes, and its results."""

import numpy as np
import polars as pl
import pytest
import reference
from pytest import approx

import thiele as th
from thiele import _core, age, col, duration, exp
from thiele._engine.renewal import RenewalProgram

MORTALITY = 5e-4 + 7.5858e-5 * exp(0.087498 * age)
FORCES = np.geomspace(1e-4, 0.6, 110)
TABLE = th.Table.from_q(-np.expm1(-FORCES))
SPOTS = np.arange(1.0, 31), 0.02 + 0.015 * -np.expm1(-np.arange(1, 31) / 8)
POLICY = {"issue_age": 41.3, "elapsed": 2.71, "premium": 0.1}


def income(frequency, term=20, **terms):
    return th.Contract(
        term,
        {
            "income": th.While("sick", frequency=frequency, timing="arrear", **terms),
            "death": th.On("dead", 5, frequency=frequency),
        },
        {"level": th.While("healthy", frequency=frequency)},
    )


def sickness(recovery, death=MORTALITY, in_claim=None, interest=0.03):
    rates = {("healthy", "sick"): 0.03, ("sick", "healthy"): recovery, ("healthy", "dead"): death}
    return th.Basis(
        th.Model({**rates, ("sick", "dead"): death if in_claim is None else in_claim}), interest
    )


@pytest.fixture
def steps(monkeypatch):
    """The steps of each sweep so far."""
    taken, sweep = [], _core.sweep

    def counting(*arguments):
        found = sweep(*arguments)
        taken.append(sum(found[3]))
        return found

    monkeypatch.setattr(_core, "sweep", counting)
    return taken


@pytest.fixture
def forward_only(monkeypatch):
    def refuse(*_):
        raise AssertionError("the policy was left to the cohorts")

    monkeypatch.setattr(RenewalProgram, "solve", refuse)


@pytest.mark.parametrize("interest", [0.03, th.Curve.from_spot(*SPOTS)])
@pytest.mark.parametrize("death", [MORTALITY, TABLE])
def test_daily_payments_take_no_more_steps_than_monthly_ones(steps, death, interest):
    def count(frequency):
        steps.clear()
        arguments = income(frequency), sickness(0.3, death, interest=interest), POLICY
        th.value_portfolio(*arguments, deviation=True)
        th.risk.sensitivities(*arguments)
        return sum(steps)

    monthly = count(12)
    assert monthly < 17 * 12
    assert count(365) <= monthly + 4


@pytest.mark.parametrize("recovery", [0.3, 3.0, 40.0])
def test_a_ripple_that_is_too_rough_for_its_series_is_still_right(recovery):
    """These need four terms, eight, and a stop at each date."""

    def mortality(t, _):
        return 5e-4 + 7.5858e-5 * np.exp(0.087498 * (POLICY["issue_age"] + t))

    rates = {("healthy", "sick"): lambda t, d: 0.03, ("sick", "healthy"): lambda t, d: recovery}
    rates |= {("healthy", "dead"): mortality, ("sick", "dead"): mortality}
    payments = {
        "income": reference.Payment(["sick"], lambda t, d: 1.0, frequency=12, timing="arrear"),
        "death": reference.Payment(
            ["healthy", "sick"], lambda t, d: 5.0, target="dead", frequency=12
        ),
        "level": reference.Payment(["healthy"], lambda t, d: 0.1, frequency=12, sign=-1.0),
    }
    discount = reference.spot_discount(np.array([1.0]), np.array([0.03]))
    expected = reference.markov.solve(
        reference.Policy(rates, payments, discount, 6, "healthy", 2.71, 0.0), 12, step=0.02
    )
    arguments = income(12, 6), sickness(recovery), POLICY
    found = th.value_portfolio(*arguments, deviation=True)["deviation"][0]
    assert found**2 == approx(expected.variance, rel=1e-8)
    slopes = list(th.risk.sensitivities(*arguments).reserve.values())
    assert slopes == approx(expected.sensitivities @ expected.signs, rel=1e-8, abs=1e-10)


def test_a_recurrence_through_a_certain_exit():
    """Whole life on a table that ends in q = 1, against the sum over the months of death."""
    q = np.append(np.full(3, 0.3), 1)
    basis = th.Basis(th.Model({("alive", "dead"): th.Table.from_q(q, 90)}), 0.04)
    premiums = {"level": th.While("alive", frequency=12)}
    contract = th.Contract(None, {"death": th.On("dead", frequency=12)}, premiums)
    alive, v = np.append(0.7 ** (np.arange(37) / 12), 0), 1.04 ** (-np.arange(38) / 12)
    losses, chances = v[1:] - 0.2 / 12 * v[:-1].cumsum(), -np.diff(alive)
    found = th.value_portfolio(contract, basis, {"issue_age": 90, "premium": 0.2}, deviation=True)
    assert found["reserve"][0] == approx(chances @ losses, rel=1e-10)
    assert found["deviation"][0] ** 2 == approx(
        np.cov(losses, aweights=chances, bias=True), rel=1e-8
    )


def test_totals_are_the_sum_of_each_policys_own_cash_flows():
    """Many lanes share their totals, and go through the periods together."""
    random = np.random.default_rng(0)
    data = pl.DataFrame(
        {"issue_age": random.uniform(30, 33, 70), "elapsed": random.uniform(0, 2, 70)}
    )
    benefits = {"income": th.While("sick"), "death": th.On("dead", frequency=12)}
    contract = th.Contract(
        65 - col("issue_age"), benefits, {"level": th.While("healthy", frequency=12)}
    )
    for basis in (sickness(0.3), sickness(0.3, TABLE)):
        own = pl.concat(th.value(contract, basis, row).cashflows() for row in data.to_dicts())
        keys = ["start", "payment"]
        expected = own.group_by(keys).agg(pl.sum("amount", "present_value")).sort(keys)
        found = th.portfolio_cashflows(contract, basis, data).sort(keys)
        for name in ("amount", "present_value"):
            assert found[name].to_numpy() == approx(expected[name].to_numpy(), rel=1e-10, abs=1e-13)


FADING = 0.1 + 4 * exp(-2 * duration)
WEEKLY = th.Table.from_claims(
    np.random.default_rng(0).uniform(0.05, 0.1, (100, 14)), [*np.arange(14) / 52, 60], 0
)


@pytest.mark.parametrize(
    "basis",
    [
        sickness(FADING),
        sickness(WEEKLY),
        sickness(FADING * exp(-0.02 * age), TABLE),
        sickness(FADING, TABLE, TABLE * (1 + 3 * exp(-duration))),
    ],
)
@pytest.mark.parametrize("state", ["healthy", "sick"])
def test_duration_is_solved_forward_and_agrees_with_the_cohorts(basis, state, request, monkeypatch):
    policy = POLICY | {"state": state, "duration": 0.05}

    def results():
        v = th.value(income(4, 4.5, waiting=0.1, max_duration=1), basis, policy)
        flows = v.cashflows(4)["present_value"].cum_sum()
        table = th.life_table(basis.model, policy, [3, 4.2])
        return [*v.pv.values(), v.moments()[1], *flows, *table.probabilities.ravel()]

    with monkeypatch.context() as patch:
        patch.setattr("thiele._engine.semi_markov.with_history", lambda _: None)
        expected = results()
    basis._cache.clear()
    basis.model._cache.clear()
    request.getfixturevalue("forward_only")
    assert results() == approx(expected, rel=2e-6)
    basis.model._cache.clear()


def test_monthly_benefits_for_life_on_a_table_that_ends_in_a_certain_exit(forward_only):
    """Recovery is constant, so the sick of at least w are those of w before who have stayed."""
    table = th.Table.from_q(np.append(np.full(10, 0.1), 1), 80)
    dates, w = np.arange(1, 121) / 12, 0.25
    sick = 0.03 / 0.53 * -np.expm1(-0.53 * np.maximum(dates - w, 0)) * np.exp(-0.5 * w)
    alive = np.append(0.9 ** (np.arange(121) / 12), 0)
    found = th.value(income(12, None, waiting=w), sickness(0.5, table), {"issue_age": 80}).pv
    assert found["income"] == approx(sick @ (0.9 / 1.03) ** dates / 12, rel=1e-6)
    assert found["death"] == approx(
        -5 * np.diff(alive) @ 1.03 ** (-np.arange(1, 122) / 12), rel=1e-6
    )


def test_a_claims_table_that_ends_every_claim(forward_only):
    table = th.Table.from_claims(np.tile([0.5, 1.0], (100, 1)), [0, 1, 2], 0)
    basis = th.Basis(th.Model({("healthy", "sick"): 0.1, ("sick", "ended"): table}), 0)
    found = th.life_table(basis.model, {"issue_age": 40.5}, [5]).probabilities[0]
    rate = np.log(2) - 0.1
    sick = 0.1 * np.exp(-0.5) * -np.expm1(-rate) / rate
    assert found == approx([np.exp(-0.5), sick, 1 - np.exp(-0.5) - sick], rel=1e-6)


def test_a_birthday_on_a_payment_date_by_cohorts(monkeypatch):
    """Equal rates for all ages at onset must give what one rate for all gives."""
    monkeypatch.setattr("thiele._engine.semi_markov.with_history", lambda _: None)
    table = th.Table.from_claims(np.full((100, 1), -np.expm1(-0.4 * 9)), [0, 9], 0)
    policy = {"issue_age": 30, "elapsed": 0.75, "premium": 1}
    found, expected = (th.value(income(12, 3), sickness(r), policy).pv for r in (table, 0.4))
    assert found == approx(expected, rel=1e-6)


def test_a_negative_rate_by_duration_is_still_refused():
    with pytest.raises(th.InputError, match="sick -> healthy is negative"):
        th.value(income(12, 6), sickness(1 - 0.5 * duration), POLICY)


@pytest.mark.parametrize(
    ("contract", "basis"),
    [
        (income(12), sickness(0.3)),
        (income(12), sickness(0.3, TABLE, interest=th.Curve.from_spot(*SPOTS))),
        (income(12, 3, waiting=0.1), sickness(FADING)),
    ],
)
def test_deviations_have_the_same_bits_for_any_threads_and_neighbours(contract, basis):
    random = np.random.default_rng(1)
    data = pl.DataFrame(
        {"issue_age": random.uniform(20, 60, 40), "elapsed": random.uniform(0, 3, 40)}
    )
    data = data.with_columns(premium=0.1)

    def found(policies, threads):
        frame = th.value_portfolio(contract, basis, policies, deviation=True, threads=threads)
        return frame.drop("id").to_numpy()

    first = found(data, 1)
    assert np.array_equal(found(data.reverse(), 2)[::-1], first)
    assert np.array_equal(found(data[7], 1), first[7:8])
