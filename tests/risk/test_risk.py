"""Loadings, the loss distribution and sensitivities."""

import numpy as np
import pytest
from bases import INCOME, MAKEHAM, RATED, TEXTBOOK, disability, life, policies
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import quad

import thiele as th
from thiele import col, products, risk

CONSTANT = life(0.02, np.expm1(0.04))
COVER = th.Contract(None, {"death": th.On("dead")})
ANNUITY = th.Contract(None, {"annuity": th.While("alive")})
AT_50 = {"issue_age": 50}


def test_closed_forms_on_a_constant_force():
    assert risk.loading(COVER, CONSTANT, AT_50, 0.5) == approx((1 / 3, 0.5, 1 / 6), rel=1e-10)
    assert th.value(ANNUITY, risk.proportional_hazard(CONSTANT, 2), AT_50).reserve == approx(20)
    d = risk.loss_distribution(COVER, CONSTANT, AT_50)
    assert d.cdf([0.01, 0.25, 0.81, 2]) == approx([0.1, 0.5, 0.9, 1], rel=1e-8)
    assert d.quantile([0.1, 0.995]) == approx([0.01, 0.995**2], rel=1e-8)
    assert d.expected_shortfall(0.9) == approx((1 - 0.9**3) / 0.3, rel=1e-8)
    wang = risk.wang(0.5)
    assert d.distorted(wang) == approx(quad(lambda x: wang(1 - x**0.5), 0, 1)[0], rel=1e-7)


@pytest.mark.parametrize("basis", [CONSTANT, life(MAKEHAM), life(th.read_table("soa:17"))])
@pytest.mark.parametrize(
    ("contract", "rho", "distortion"),
    [
        (COVER, 0.5, risk.dual_power(2)),
        (ANNUITY, 2, risk.power(0.5)),
        (products.life_annuity(frequency=12), 1.25, lambda u: max(u, 0) ** 0.8),
    ],
)
def test_theorems_1_and_3(basis, contract, rho, distortion):
    policy = {**AT_50, "premium": 0}
    loaded = th.value(contract, risk.proportional_hazard(basis, rho), policy).reserve
    assert risk.loss_distribution(contract, basis, policy).distorted(distortion) == approx(
        loaded, 2e-8
    )


def test_a_rho_that_lowers_the_premium_warns():
    with pytest.warns(risk.LoadingWarning, match="needs a rho below 1"):
        assert risk.loading(COVER, CONSTANT, AT_50, 2).loading < 0


def test_implied_rho():
    assert risk.implied_rho(ANNUITY, CONSTANT, AT_50, premium=20) == approx(2, rel=1e-8)
    term = products.term_life(20)
    assert risk.implied_rho(term, life(MAKEHAM), AT_50, prudent=1.25 * MAKEHAM) == approx(
        0.8, rel=1e-8
    )
    expected = 0.02 / -np.log1p(1.1 * np.expm1(-0.02))
    assert risk.implied_rho(term, CONSTANT, {"issue_age": 50.5}, margin=0.1) == approx(
        expected, 1e-8
    )
    q = np.array([0.1, 0.3, 0.5, 1])
    basis, prudent = life(th.Table.from_q(q, 50)), th.Table.from_q([*0.8 * q[:3], 1], 50)
    rho = risk.implied_rho(ANNUITY, basis, AT_50, margin=-0.2)
    assert rho == approx(risk.implied_rho(ANNUITY, basis, AT_50, prudent=prudent), rel=1e-8)
    with pytest.raises(th.InputError, match="no rho"):
        risk.implied_rho(COVER, CONSTANT, AT_50, premium=1.5)


def test_classical_principles():
    variance = 0.2 - 1 / 9
    for kind, extra in {
        "expected value": 1 / 3,
        "variance": variance,
        "standard deviation": variance**0.5,
    }.items():
        assert risk.principle(COVER, CONSTANT, AT_50, kind, 0.3).loading == approx(0.3 * extra)
    contract = products.whole_life(1)
    level = risk.principle(contract, CONSTANT, AT_50, "standard deviation", 0.2).loaded
    mean, variance = th.value(contract, CONSTANT, {**AT_50, "premium": level}).moments()
    assert -mean == approx(0.2 * variance**0.5)


amounts = st.lists(st.integers(-50, 50), min_size=3, max_size=3).map(np.array)
concave = st.sampled_from([risk.power(0.6), risk.dual_power(3), risk.wang(0.4)])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(amounts, amounts, concave, st.floats(0.1, 10))
def test_the_axioms_of_coherence(x, y, g, k):
    def measure(sums, certain=0.0):
        payments = {
            "death": th.On("dead", sums[0]),
            "annuity": th.While("alive", sums[1] / 10),
            "maturity": th.At(30, "alive", sums[2]),
            "certain": th.At(0, None, certain),
        }
        return risk.loss_distribution(th.Contract(30, payments), life(MAKEHAM), AT_50).distorted(g)

    base = measure(x)
    assert measure(x, certain=k) == approx(base + k, abs=1e-6)
    assert measure(k * x) == approx(k * base, abs=1e-5)
    assert measure(x + y) <= base + measure(y) + 1e-6
    assert measure(x + np.abs(y)) >= base - 1e-6


def test_atoms_and_losses_of_either_sign():
    contract = products.endowment(2, 100, frequency=1, premium_term=0)
    d = risk.loss_distribution(
        contract, life(th.Table.from_q([0.25, 0.5], 50), 0.25), {**AT_50, "premium": 70}
    )
    assert d.cdf([-6.001, -6, 9.999, 10]) == approx([0, 0.75, 0.75, 1])
    assert d.quantile([0.5, 0.75, 0.76]) == approx([-6, -6, 10])
    assert d.expected_shortfall(0.5) == approx(2)
    assert d.distorted(risk.power(0.5)) == approx(-6 + 16 * 0.5)


@pytest.mark.parametrize(
    ("contract", "basis"),
    [
        (products.endowment(20, premium_frequency=12), life(MAKEHAM)),
        (products.life_annuity(guaranteed=10), life(th.read_table("soa:17", fractional="uniform"))),
        (th.Contract(30, {"hump": th.On("dead", th.time * (30 - th.time))}), life(0.1)),
        (th.Contract(9, {"x": th.On("dead", th.time)}), life(3e4)),
        (th.Contract(9, {"x": th.While("alive", waiting=1)}), life(0.1 * th.duration)),
        (
            th.Contract(
                9,
                {"x": th.On("dead", 9), "y": th.On("lapsed", 0.9 * th.reserve)},
                {"p": th.At(0, "alive")},
            ),
            th.Basis(th.Model({("alive", "dead"): MAKEHAM, ("alive", "lapsed"): 0.1}), -0.01),
        ),
    ],
)
def test_exact_moments_against_the_moment_equations(contract, basis):
    expected = th.value(contract, basis, AT_50, rtol=1e-10).moments(order=3)
    found = risk.loss_distribution(contract, basis, AT_50).moments(3)
    assert found[0] == approx(expected[0], abs=1e-8 * expected[1] ** 0.5)
    assert found[1:] == approx(expected[1:], rel=1e-7)


def test_a_general_graph_meets_its_stated_error():
    d = risk.loss_distribution(INCOME, TEXTBOOK, AT_50)
    mean, variance = th.value(INCOME, TEXTBOOK, AT_50).moments()
    assert abs(d.mean - mean) < d.error < 2e-3 * variance**0.5
    assert d.moments()[1] == approx(variance, rel=1e-3)
    simulated = risk.simulate(INCOME, TEXTBOOK, AT_50, paths=400_000, seed=1)
    for name, figure in (
        ("value_at_risk", d.quantile),
        ("expected_shortfall", d.expected_shortfall),
    ):
        value, error = getattr(simulated, name)(0.95)
        assert figure(0.95) == approx(value, abs=4 * error + d.error / 0.05)
    assert d.cdf(d.quantile(0.01)) == approx(
        th.transition_matrix(disability(recovery=0), AT_50, 15)[0, 0], abs=1e-3
    )


def test_the_stated_error_bounds_the_true_one():
    """Sickness changes nothing here, so the one-life model gives the exact distribution."""
    from bases import MORTALITY

    contract = th.Contract(30, {"death": th.On("dead")})
    d, exact = (
        risk.loss_distribution(contract, b, AT_50, resolution=64)
        for b in (TEXTBOOK, life(MORTALITY))
    )
    x = np.linspace(0, 1, 20001)
    assert 0.1 * d.error < np.abs(d.cdf(x) - exact.cdf(x)).mean() < d.error


def test_recurrent_lump_sums_keep_their_atoms():
    model = th.Model({("a", "b"): 0.7, ("b", "a"): 0.7})
    d = risk.loss_distribution(th.Contract(3, {"x": th.On(["a", "b"])}), th.Basis(model, 0), AT_50)
    from scipy.stats import poisson

    assert d.cdf(np.arange(6)) == approx(poisson(2.1).cdf(np.arange(6)), abs=1e-5)


SURRENDER = th.Contract(
    15,
    {**INCOME.benefits, "late": th.On("sick", 500 + 0.3 * th.reserve, frequency=1)},
    INCOME.premiums,
    {
        "commission": th.At(0, None, 0.5 * th.premium),
        "fee": th.While("sick", 0.01 * th.reserve, frequency=1),
    },
)


@pytest.mark.parametrize(
    "contract", [INCOME, SURRENDER, th.Contract(None, {"x": th.While("sick")})]
)
@pytest.mark.parametrize("interest", [0.03, th.Curve.from_spot([1, 5, 10], [-0.01, 0.02, 0.03])])
def test_sensitivities_against_finite_differences(contract, interest):
    basis, data = (
        th.Basis(RATED.model, interest),
        {**policies(3), "state": ["healthy", "healthy", "sick"]},
    )
    if interest == 0.03:
        data["elapsed"] = [0, 2.5, 1]
    found = risk.sensitivities(contract, basis, data)
    held = {**data, "premium": th.value_portfolio(contract, basis, data, rtol=1e-12)["premium"]}
    for factor in found.factors:
        h = 1e-6 if factor == "interest" else 1e-4
        bases = [
            basis.stressed(interest_shift=x)
            if factor == "interest"
            else basis.stressed({factor: 1 + x})
            for x in (h, -h)
        ]
        for name, rows in (("premium", data), ("reserve", held)):
            up, down = (
                th.value_portfolio(contract, b, rows, rtol=1e-12)[name].to_numpy() for b in bases
            )
            rounding = 1e-15 * np.abs(up).max() / h
            assert getattr(found, name)[factor] == approx(
                (up - down) / (2 * h), rel=1e-6, abs=rounding
            )
    assert found.total()["reserve"].sum() == approx(found.to_frame()["reserve"].sum())


def test_sensitivities_of_one_policy():
    found = risk.sensitivities(COVER, CONSTANT, AT_50).reserve
    assert found == approx(
        {"alive -> dead": 0.02 * 0.04 / 0.06**2, "interest": -0.02 / 0.06**2 / np.exp(0.04)}
    )


def test_scenarios_side_by_side():
    data = {**policies(4), "count": [1, 2, 3, 4]}
    stresses = {
        "mortality": {"dead": 1.15},
        "recovery": {("sick", "healthy"): 0.8},
        "low": RATED.stressed(interest_shift=-0.01),
    }
    table = risk.scenarios(INCOME, RATED, data, stresses)
    assert table["scenario"].to_list() == ["base", "mortality", "recovery", "low"]
    level = th.value_portfolio(INCOME, RATED, data)["premium"]
    slower = th.Basis(
        disability(col("rating"), 0.08 * disability().transitions["healthy", "sick"]), 0.05
    )
    held = th.value_portfolio(INCOME, slower, {**data, "premium": level})["reserve"]
    repriced = th.value_portfolio(INCOME, slower, data)["premium"]
    assert table.row(2)[1:3] == approx(
        (repriced.to_numpy() @ data["count"], held.to_numpy() @ data["count"])
    )
    rows = risk.scenarios(INCOME, RATED, data, stresses, by_policy=True)
    assert rows.filter(scenario="recovery")["reserve"].to_list() == approx(held.to_list())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda d: risk.proportional_hazard(CONSTANT, 0), "rho must be above 0"),
        (lambda d: d.quantile(1), "between 0 and 1, not 1"),
        (lambda d: d.expected_shortfall(-0.1), "between 0 and 1"),
        (lambda d: d.distorted(lambda u: 0.9 * u), "from 0 to 1"),
        (lambda d: d.distorted(lambda u: u + np.sin(2 * np.pi * u)), "must be increasing"),
        (lambda d: risk.dual_power(-1), "above 0"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(th.InputError, match=message):
        action(risk.loss_distribution(COVER, CONSTANT, AT_50))
