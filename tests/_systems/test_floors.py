"""Floors and caps on the premium and the reserves, and reinsurance, against SciPy."""

import math
from dataclasses import replace

import numpy as np
import pytest
from by_scipy import Product, moments, slope
from pytest import approx
from scipy.optimize import brentq

import thiele as th
from thiele import risk
from thiele._policies.single import read_policy
from thiele._systems.plan import plan_of
from thiele.valuation.checks import check

A, D, L = "active", "dead", "lapsed"
TERM = 20


def basis(lapse=0.05, interest=0.03, moves=False, **options):
    dated = {(A, L): th.Move(0.1, frequency=1), (A, D): th.Move(0.01, frequency=1)}
    model = th.Model({(A, D): 0.002 * th.exp(0.1 * th.time), (A, L): lapse}, dated if moves else {})
    return th.Basis(model, interest, **options)


def contract(death, surrender, frequency=None, maturity=100, ceded=None):
    return th.Contract(
        TERM,
        {
            "death": th.On(D, death),
            "surrender": th.On(L, surrender),
            "end": th.At(TERM, A, maturity),
        },
        {"premium": th.While(A, frequency=frequency)},
        {"initial": th.At(0, A, 15)},
        ceded,
    )


def by_scipy(death, surrender, level, frequency=None, maturity=100, moves=False, **changes):
    """`death` and `surrender` take the time and the reserves."""
    given = {"lapse": 0.05, "interest": 0.03, "mortality": 1.0} | changes
    dates = range(TERM * frequency) if frequency else ()
    shares = ((2, 0.1), (1, 0.01 * given["mortality"])) if moves else ()
    return Product(
        3,
        lambda t, i: math.log1p(given["interest"]),
        {
            (0, 1): lambda t: given["mortality"] * 0.002 * math.exp(0.1 * t),
            (0, 2): lambda t: given["lapse"],
        },
        [(t, 0, j, q) for j, q in shares for t in range(1, TERM + 1)],
        {} if frequency else {0: lambda *_: -level},
        {(0, 1): death, (0, 2): surrender},
        [(k / frequency, 0, lambda *_: -level / frequency) for k in dates]
        + [(0, 0, lambda *_: 15), (TERM, 0, lambda *_: maturity)],
    )


CASES = {
    "floored surrender": (
        (100, th.maximum(0, 0.9 * th.reserve)),
        lambda p: (lambda t, v: 100, lambda t, v: max(0, 0.9 * v)),
    ),
    "sum or reserve": (
        (th.maximum(50, th.reserve), th.minimum(th.maximum(0, th.reserve - 2), 60)),
        lambda p: (lambda t, v: max(50, v), lambda t, v: min(max(0, v - 2), 60)),
    ),
    "sum or premiums": (
        (th.maximum(50, th.premium * th.time), 0),
        lambda p: (lambda t, v: max(50, p * t), lambda t, v: 0),
    ),
    "premiums or reserve": (
        (100, th.maximum(0.5 * th.premium * th.time, 0.8 * th.reserve)),
        lambda p: (lambda t, v: 100, lambda t, v: max(0.5 * p * t, 0.8 * v)),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("frequency", "moves"), [(None, False), (1, False), (2, True)])
def test_the_nonlinear_equation(case, frequency, moves):
    amounts, functions = CASES[case]
    product = contract(*amounts, frequency), basis(moves=moves)
    v = th.value(*product, {"issue_age": 40})

    def expected(time, order=1, level=v.premium, **changes):
        own = by_scipy(*functions(level), level, frequency, moves=moves, **changes)
        return moments(own, time, TERM, order)[0, 0]

    assert v.reserve == 0
    assert expected(0)[0] == approx(0, abs=1e-8 * v.pv_benefits)
    assert v.pv_benefits + v.pv_expenses == approx(v.pv_premiums, rel=1e-8)
    assert v.moments(0.7, order=3) == approx(expected(0.7, 3), rel=1e-7)
    flows = v.cashflows(1).filter(kind="benefits")
    assert flows["present_value"].sum() == approx(v.pv_benefits, rel=1e-8)
    found = risk.sensitivities(*product, {"issue_age": 40, "elapsed": 0.7})
    by_rate = slope(lambda e: expected(0.7, mortality=1 + e)[0])
    assert found.reserve["active -> dead"] == approx(by_rate, rel=1e-4)
    by_level = slope(lambda e: expected(0, level=v.premium + e)[0])
    by_interest = slope(lambda e: expected(0, interest=0.03 + e)[0], 1e-5)
    assert found.premium["interest"] == approx(-by_interest / by_level, rel=1e-4)
    simulated = risk.simulate(*product, {"issue_age": 40}, 20_000, 3)
    assert abs(simulated.mean) < 4 * simulated.standard_error


def test_a_reserve_that_only_just_reaches_the_floor():
    """A term cover's reserve rises and falls, so the gap may dip between the nodes of a step."""
    plain = th.value(contract(1000, 0, maturity=0), basis(), {"issue_age": 40, "premium": 5.0})
    peak = plain.reserve(np.linspace(1, TERM, 400)).max()
    floors = peak * (1 - np.geomspace(1e-4, 0.3, 12))
    floored = contract(1000, 5 * th.maximum(0, th.reserve - th.col("floor")), maturity=0)
    book = {"issue_age": np.full(12, 40), "floor": floors, "premium": np.full(12, 5.0)}
    found = th.value_portfolio(floored, basis(), book)["reserve"]
    for reserve, floor in zip(found, floors, strict=True):
        own = by_scipy(lambda *_: 1000, lambda t, v, x=floor: 5 * max(0, v - x), 5.0, maturity=0)
        expected = moments(own, 0, TERM, breaks=np.arange(0, TERM, 0.25))[0, 0, 0]
        assert reserve == approx(expected, abs=1e-8 * plain.pv_benefits)


@pytest.mark.parametrize("moves", [False, True])
def test_surrender_on_the_reserve_of_the_premium_basis(moves):
    pricing = basis(lapse=0.01, interest=0.01)
    product = contract(100, th.maximum(0, 0.95 * th.pricing_reserve), 1)
    valued = basis(moves=moves, premium_basis=pricing)
    v = th.value(product, valued, {"issue_age": 40, "elapsed": 2.5})
    amounts = (lambda *_: 100), (lambda t, *v: max(0, 0.95 * v[0]))

    def expected(time, level=v.premium, order=1, **changes):
        first = by_scipy(*amounts, level, 1, lapse=0.01, interest=0.01)
        return moments(
            [first, by_scipy(*amounts, level, 1, moves=moves, **changes)], time, TERM, order
        )

    assert v.premium == approx(brentq(lambda p: expected(0, p)[0, 0, 0], 1, 20), rel=1e-8)
    assert v.moments() == approx(expected(2.5, order=2)[1, 0], rel=1e-7)
    found = risk.sensitivities(product, valued, {"issue_age": 40, "elapsed": 2.5}).reserve
    by_interest = slope(lambda e: expected(2.5, interest=0.03 + e)[1, 0, 0], 1e-5)
    assert found["interest"] == approx(by_interest, rel=1e-6)


def test_without_a_premium_basis_a_stress_leaves_the_pricing_reserve():
    product, policy = contract(100, 0.9 * th.pricing_reserve), {"issue_age": 40, "elapsed": 3}
    v = th.value(product, basis(), policy)
    assert v.reserve == approx(th.value(contract(100, 0.9 * th.reserve), basis(), policy).reserve)
    amounts = (lambda *_: 100), (lambda t, *v: 0.9 * v[0])

    def stressed(factor):
        both = [by_scipy(*amounts, v.premium, mortality=x) for x in (1, factor)]
        return moments(both, 3, TERM)[1, 0, 0]

    assert v.lowering("dead", 0.5).reserve == approx(stressed(0.5) - v.reserve, rel=1e-6)
    found = risk.sensitivities(product, basis(), policy).reserve["active -> dead"]
    assert found == approx(slope(lambda e: stressed(1 + e)), rel=1e-6)


def test_a_reserve_that_is_paid_out_is_followed_for_all_of_its_life():
    """Lapses empty the cover long before the reserve that they take has died away."""
    model = th.Model({(A, D): 0.02, (A, L): 0.5})
    cover = th.Contract(None, {"death": th.On(D), "surrender": th.On(L, th.reserve)})
    found = th.value(cover, th.Basis(model, math.expm1(0.04)), {"issue_age": 40})
    assert found.reserve == approx(1 / 3, rel=1e-8)


def test_one_premium_for_a_group():
    product = contract(th.maximum(th.col("sum"), th.premium * th.time), 0)
    level = th.group_premium(product, basis(), {"issue_age": [40, 40], "sum": [10, 90]})
    each = (by_scipy(lambda t, v, x=x: max(x, level * t), lambda *_: 0, level) for x in (10, 90))
    assert sum(moments(own, 0, TERM)[0, 0, 0] for own in each) == approx(0, abs=1e-6)


def test_an_equation_without_a_solution_names_the_row():
    refund = contract(100, 0, maturity=th.maximum(100, th.col("times") * TERM * th.premium))
    with pytest.raises(th.InputError, match=r"row 2.*premium cannot be solved") as error:
        th.value_portfolio(refund, basis(), {"issue_age": [40, 40, 40], "times": [1, 9, 1]})
    assert len(error.value.faults) == 1


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("on_reserve", [False, True])
def test_reinsurance(moves, on_reserve):
    """The reinsurer takes 40% of the sum, or of the sum at risk, for a yearly premium."""
    weight = float(on_reserve)
    at_risk = th.maximum(0, 80 - th.reserve) if on_reserve else 80
    ceded = {
        "recoveries": th.On(D, 0.4 * at_risk),
        "cost": th.While(A, -0.003 * at_risk, frequency=1),
    }
    surrender = 0.9 * th.reserve if on_reserve else 0
    product, own = contract(80, surrender, 1, ceded=ceded), basis(moves=moves)
    policy = {"issue_age": 40, "elapsed": 0.5}
    v, unceded = th.value(product, own, policy), th.value(contract(80, surrender, 1), own, policy)
    assert (v.premium, v.reserve) == approx((unceded.premium, unceded.reserve), rel=1e-8)

    def expected(order=1, **changes):
        gross = by_scipy(
            lambda *_: 80, lambda t, *v: weight * 0.9 * v[0], v.premium, 1, moves=moves, **changes
        )
        claims = {**gross.claims, (0, 1): lambda t, *v: 80 - 0.4 * max(0, 80 - weight * v[0])}
        costs = [(t, 0, lambda t, *v: 0.003 * max(0, 80 - weight * v[0])) for t in range(TERM)]
        net = replace(gross, claims=claims, advance=gross.advance + costs)
        return moments([gross, net], 0.5, TERM, order)[:, 0]

    gross, net = expected(2)
    assert (v.reserve, v.net_reserve, v.pv_ceded) == approx((gross[0], net[0], gross[0] - net[0]))
    assert v.pv_ceded == approx(v.pv_recoveries + v.pv_cost)
    assert v.cashflows().filter(kind="ceded")["present_value"].sum() == approx(v.pv_ceded)
    assert v.moments() == approx(gross, rel=1e-7)
    assert th.value(product.net(), own, policy).moments() == approx(net, rel=1e-7)
    row = th.value_portfolio(product, own, {k: [x] for k, x in policy.items()}, deviation=True)
    assert row.select("deviation", "net_deviation").row(0) == approx(np.sqrt([gross[1], net[1]]))
    found = risk.sensitivities(product.net(), own, policy)
    assert found.reserve["active -> dead"] == approx(
        slope(lambda e: expected(mortality=1 + e)[1, 0])
    )
    by_interest = slope(lambda e: expected(interest=0.03 + e)[1, 0], 1e-5)
    assert found.reserve["interest"] == approx(by_interest, rel=1e-5)
    assert found.premium == approx(risk.sensitivities(product, own, policy).premium)
    simulated = risk.simulate(product.net(), own, policy, 20_000, 4)
    assert abs(simulated.mean - net[0]) < 4 * simulated.standard_error


def test_what_cannot_be_solved_for_is_refused():
    with pytest.raises(th.InputError, match=r"linear in th.reserve, apart from"):
        th.On(L, th.maximum(0, th.reserve * th.reserve))
    with pytest.raises(th.InputError, match="is taken"):
        th.Contract(1, {"ceded": th.On(D)}, ceded={"recoveries": th.On(D)})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_premium_that_a_step_of_newtons_method_passes_over(sign):
    """The loss falls slowly up to a cap, then fast through 0, and rises again from a floor."""
    level = sign * th.premium
    refund = th.minimum(0.99 * level, 1) + th.maximum(0, 3 * (level - 20))
    product = th.Contract(1, {"sum": th.At(0, A, sign * (2 + refund))}, {"single": th.At(0, A)})
    assert th.value(product, basis(), {"issue_age": 40}).premium == approx(sign * 3)


@pytest.mark.parametrize("bound", [th.maximum, th.minimum])
@pytest.mark.parametrize("place", ["factor", "bound"])
@pytest.mark.parametrize("sign", [1, -1])
def test_what_is_undefined_on_either_side_of_a_kink_is_refused(bound, place, sign):
    bad = th.log(th.col("x"))
    sides = (1, bad * th.reserve) if place == "factor" else (bad, th.reserve)
    product = th.Contract(3, {"death": th.On(D, bound(*sides[::sign]))})
    with pytest.raises(th.InputError, match=r'column x: the amount of "death" is not a number'):
        th.value(product, basis(), {"issue_age": 40, "x": -1})


def test_a_floor_with_a_pole():
    """The reserve never comes up to this floor, so the amount is the floor."""
    floor, policy = 1 + th.time**-0.3, {"issue_age": 40}
    found, expected = (
        th.value(th.Contract(3, {"death": th.On(D, amount)}), basis(), policy).reserve
        for amount in (th.maximum(floor, th.reserve), floor)
    )
    assert found == approx(float(expected), rel=1e-8)


def test_a_check_meets_the_premium_basis_whose_reserve_is_paid():
    product = th.Contract(3, {"surrender": th.On(L, th.pricing_reserve)})
    plan = plan_of(product, basis(premium_basis=basis(interest=th.col("rate"))))
    book = read_policy({"issue_age": 40, "rate": 5}, plan.needs)
    with pytest.raises(th.InputError, match="column rate: interest must be"):
        check(plan, book, 1)


@pytest.mark.parametrize("force", [th.force(1), 1e8])
def test_a_kink_that_is_crossed_in_the_instant_of_a_certain_exit(force):
    benefits = {"death": th.On(D), "surrender": th.On(L, th.maximum(0, th.reserve))}
    product = th.Contract(1, benefits | {"end": th.At(1, A, th.col("end"))})
    sudden = th.Basis(th.Model({(A, D): force, (A, L): 0.05}), 0)
    book = {"issue_age": np.full(200, 90), "end": np.linspace(-6, 0, 200)}
    assert th.value_portfolio(product, sudden, book)["reserve"].to_numpy() == approx(1, rel=1e-8)
    flows = th.portfolio_cashflows(product, sudden, book)
    assert flows["amount"].sum() == approx(200, rel=1e-8)


def test_a_floor_under_very_fast_lapses():
    product = contract(100, th.maximum(0, 0.9 * th.reserve), 12)
    v = th.value(product, basis(lapse=1e4), {"issue_age": 40, "premium": 12})
    # The month's premium is taken, and hardly anyone stays for long enough to die.
    claims = 100 * 0.002 * np.exp([0.1, 0.2]) / 1e3
    assert v.reserve([1, 2]) == approx(claims - 1, rel=1e-6)
