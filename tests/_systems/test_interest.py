"""Interest by policy, by time and by state."""

import math

import numpy as np
import pytest
from by_scipy import Product, moments, slope
from pytest import approx
from scipy.integrate import quad

import thiele as th
from thiele import risk

A, D = "alive", "dead"
POLICY = {"issue_age": 40, "issue_year": 2020.25, "elapsed": 1.4, "rate": 0.03, "premium": 1.0}
RATES = {
    "column": (th.col("rate"), lambda t: 0.03),
    "yearly": (th.col("rate") + 0.004 * th.floor(th.time), lambda t: 0.03 + 0.004 * math.floor(t)),
    "smooth": (th.col("rate") * th.exp(-0.2 * th.time), lambda t: 0.03 * math.exp(-0.2 * t)),
    "mixed": (
        th.steps(th.year, [0, 2023], [0.01 * th.minimum(th.time, 2.5), -0.02]),
        lambda t: 0.01 * min(t, 2.5) if t < 2.75 else -0.02,
    ),
}
BREAKS = [1, 2, 2.5, 2.75, 3, 4, 5]


def product(interest, extra=0.0):
    contract = th.Contract(
        5.5,
        {"death": th.On(D, 10, frequency=1), "annuity": th.While(A, 2), "end": th.At(5.5, A, 3)},
        {"premium": th.While(A, frequency=4)},
    )
    return contract, th.Basis(th.Model({(A, D): 0.1 + extra}), interest)


def by_scipy(rate, order=1):
    def claim(t, v):
        inside = [x for x in BREAKS if t < x < math.ceil(t)]
        return 10 * math.exp(
            -quad(lambda s: math.log1p(rate(s)), t, math.ceil(t), points=inside or None)[0]
        )

    dates = [(k / 4, 0, lambda *_: -0.25) for k in range(22)] + [(5.5, 0, lambda *_: 3)]
    own = Product(
        2,
        lambda t, i: math.log1p(rate(t)),
        {(0, 1): lambda t: 0.1},
        annuities={0: lambda *_: 2},
        claims={(0, 1): claim},
        advance=dates,
    )
    return moments(own, 1.4, 5.5, order)[0, 0]


@pytest.mark.parametrize("case", RATES)
def test_interest_as_a_formula(case):
    formula, function = RATES[case]
    v, expected = th.value(*product(formula), POLICY), by_scipy(function, 3)
    assert v.reserve == approx(expected[0], rel=1e-8)
    assert v.moments(order=3) == approx(expected, rel=1e-7)
    flows, undiscounted = v.cashflows(), th.value(*product(0.0), POLICY).cashflows()
    assert flows["amount"].to_numpy() == approx(undiscounted["amount"].to_numpy())
    for name, worth in flows.select("payment", "present_value").group_by("payment").sum().rows():
        assert worth == approx(v.pv[name], rel=1e-8)
    found = risk.sensitivities(*product(formula), POLICY).reserve["interest"]
    assert found == approx(slope(lambda e: by_scipy(lambda t: function(t) + e)[0], 1e-5), rel=1e-6)
    for extra in (0.0, 0 * th.duration):
        simulated = risk.simulate(*product(formula, extra), POLICY, 50_000, 5)
        assert abs(simulated.mean - expected[0]) < 4 * simulated.standard_error
    timed = th.value(*product(formula, 0 * th.duration), POLICY)
    assert timed.moments() == approx(expected[:2], rel=1e-5)
    assert timed.cashflows()["present_value"].to_numpy() == approx(
        flows["present_value"].to_numpy(), rel=1e-5
    )
    priced = th.value(*product(formula), {**POLICY, "premium": None})
    assert priced.population_reserve(3) == approx(priced.population_reserve(3, retrospective=True))
    assert risk.loss_distribution(*product(formula), POLICY).mean == approx(expected[0], rel=1e-7)


@pytest.mark.parametrize("case", ["column", "smooth", "yearly"])
def test_a_policy_not_yet_issued_is_discounted_at_the_formula(case):
    formula, function = RATES[case]
    factor = math.exp(-quad(lambda t: math.log1p(function(t)), -2, 0, points=[-1])[0])
    new, coming = ({**POLICY, "elapsed": elapsed} for elapsed in (0, -2))
    expected = factor * th.value(*product(formula), new).reserve
    assert th.value(*product(formula), coming, future=True).reserve == approx(expected)
    simulated = risk.simulate(*product(formula), coming, 200_000, 6, future=True)
    assert abs(simulated.mean - expected) < 4 * simulated.standard_error
    found = risk.sensitivities(*product(formula), coming, future=True).reserve["interest"]
    shifted = slope(lambda e: th.value(*product(formula + e), coming, future=True).reserve, 1e-5)
    assert found == approx(shifted, rel=1e-6)


def norberg(speed):
    """Norberg's disability policy, in "A time-continuous Markov chain interest model"."""
    death = 0.0005 + 0.000075858 * 10 ** (0.038 * th.age)
    health = th.Model(
        {
            ("active", "disabled"): 0.0004 + 0.0000034674 * 10 ** (0.06 * th.age),
            ("disabled", "active"): 0.005,
            ("active", D): death,
            ("disabled", D): death,
        }
    )
    ends = ("low", "high")
    economy = th.Model({("mid", x): speed / 2 for x in ends} | {(x, "mid"): speed for x in ends})
    model = th.joint_life(health, economy)

    def among(*parts):
        return [state for state in model.states if state.split("/")[0] in parts]

    benefits = {
        "death": th.On(among(D), source=among("active", "disabled")),
        "income": th.While(among("disabled"), 0.5),
    }
    contract = th.Contract(30, benefits, {"premium": th.While(among("active"))})
    return contract, th.Basis(model, {"low": 0.0, "mid": 0.045, "high": 0.09})


@pytest.mark.parametrize(
    ("speed", "premium", "central"),
    [(0, 0.013108, [0.4869, 2.1047]), (0.5, 0.013350, [0.5464, 2.5910])],
)
def test_norbergs_markov_chain_interest(speed, premium, central):
    v = th.value(*norberg(speed), {"issue_age": 30})
    assert v.premium == approx(premium, abs=5e-7)
    assert v.moments(order=3)[1:] == approx(central, abs=5e-5)
    flows = v.cashflows(1).filter(kind="benefits")
    assert flows["present_value"].sum() == approx(v.pv_benefits, rel=1e-8)
    simulated = risk.simulate(*norberg(speed), {"issue_age": 30}, 200_000, 7)
    assert abs(simulated.mean) < 4 * simulated.standard_error
    assert simulated.losses.var() == approx(central[0], rel=0.04)


@pytest.mark.parametrize("extra", [0.0, 0 * th.duration])
def test_interest_by_state(extra):
    model = th.Model(
        {("boom", "bust"): 0.5 + extra, ("bust", "boom"): 0.2 + extra},
        moves={("bust", "boom"): th.Move(0.3, frequency=1)},
    )
    contract = th.Contract(6, {"bond": th.At(6, None, 10), "dole": th.While("bust")})
    basis = th.Basis(model, {"boom": 0.09, "bust": 0.01 * th.time})

    def expected(shift=0.0, order=1):
        own = Product(
            2,
            lambda t, i: math.log1p((0.01 * t if i else 0.09) + shift),
            {(0, 1): lambda t: 0.5, (1, 0): lambda t: 0.2},
            [(t, 1, 0, 0.3) for t in range(1, 7)],
            {1: lambda *_: 1},
            advance=[(6, i, lambda *_: 10) for i in (0, 1)],
        )
        return moments(own, 0, 6, order)[0, 0]

    policy, (mean, variance) = {"issue_age": 0}, expected(order=2)
    assert th.value(contract, basis, policy).moments() == approx([mean, variance], rel=1e-5)
    simulated = risk.simulate(contract, basis, policy, 50_000, 8)
    assert abs(simulated.mean - mean) < 4 * simulated.standard_error
    assert simulated.losses.var() == approx(variance, rel=0.03)
    if not isinstance(extra, th.Formula):
        found = risk.sensitivities(contract, basis, policy).reserve["interest"]
        assert found == approx(slope(lambda e: expected(e)[0], 1e-5), rel=1e-6)


def test_bad_interest():
    book = {"issue_age": np.full(2, 40), "rate": [0.03, 5.0]}
    with pytest.raises(th.InputError, match=r"row 2, column rate.*write 5% as 0.05"):
        th.value_portfolio(*product(th.col("rate")), book)
    with pytest.raises(th.InputError, match='no rates for "dead"'):
        product({A: 0.03})
    with pytest.raises(th.InputError, match='Did you mean "alive"'):
        product({"alvie": 0.03, D: 0.03})
    contract, basis = norberg(0.5)
    late = th.Contract(5, {"death": th.On("dead/mid", frequency=1)})
    with pytest.raises(th.InputError, match="discount until then is random"):
        th.value(late, basis, {"issue_age": 30})
    with pytest.raises(th.InputError, match="cannot take interest by state"):
        th.value(contract, basis, {"issue_age": 30}).retrospective_reserve(3)


@pytest.mark.parametrize("timing", ["arrear", "advance"])
def test_claims_wait_through_steps_of_interest_that_lie_close_together(timing):
    interest = th.steps(th.time, [0, 1.3, 1.31], [0.01, 0.9, 0.02])
    contract = th.Contract(3, {"death": th.On("dead", frequency=1, timing=timing)})
    basis = th.Basis(th.Model({("alive", "dead"): 0.1}), interest)
    second = 1.01**-1.3 * 1.9**-0.01 * 1.02**-0.69
    discounts = [1, 1 / 1.01, second, second / 1.02][timing == "arrear" :]
    expected = sum((math.exp(-0.1 * k) - math.exp(-0.1 * k - 0.1)) * discounts[k] for k in range(3))
    assert th.value(contract, basis, {"issue_age": 40}).reserve == approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("interest", "elapsed", "message"),
    [
        (0.5 * th.time, 0, r"at most 1 .*, not 1\.0000"),
        (th.steps(th.time, [0, 2], [0.01, 0.05]), -1, "discounting until issue, at negative times"),
    ],
)
def test_a_formula_for_interest_that_fails_on_the_way(interest, elapsed, message):
    contract = th.Contract(3, {"death": th.On("dead")})
    basis = th.Basis(th.Model({("alive", "dead"): 0.1}), interest)
    with pytest.raises(th.InputError, match=message):
        th.value(contract, basis, {"issue_age": 40, "elapsed": elapsed}, future=True)
