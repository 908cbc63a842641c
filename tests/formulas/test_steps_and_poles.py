"""Steps on payment dates, certain exits, columns in place of constants, and poles."""

import numpy as np
import pytest
from bases import life, pv
from pytest import approx
from scipy import stats
from scipy.integrate import quad

import thiele as th
from thiele import age, col, duration, exp, floor, products, risk, solidarity, time

IMMORTAL = life(0.0, 0.0)
SMOOTH = life(0.01 * exp(0.05 * time), 0.03)
MAKEHAM = life(th.makeham(0.00022, 2.7e-6, 1.124), 0.04)
STEPPED = {
    "falling": floor(10 - time),
    "falling monthly": floor(120 - 12 * time),
    "rising": floor(time) + 1,
    "by years to go": th.steps(50 - age, [0, 2.5, 5], [1, 2, 7]),
    "either way": floor(5 + col("slope") * time),
    "curved": floor(1024 * 0.5**time),
    "falling and smooth": floor(10 - time) * exp(0.02 * time),
}


@pytest.mark.parametrize("timing", ["advance", "arrear"])
@pytest.mark.parametrize("force", ["flat", "smooth", "by duration"])
@pytest.mark.parametrize("name", STEPPED)
def test_an_instalment_is_what_its_formula_gives_on_its_date(name, force, timing):
    amount, policy = STEPPED[name], {"issue_age": 40, "slope": -0.5, "premium": 0}
    rate = {"flat": 0.02, "smooth": 0.02 + 0 * exp(time), "by duration": 0.02 + 0 * duration}[force]
    dates = (np.arange(40) + (timing == "arrear")) / 4
    paid = amount(time=dates, **policy) / 4 * 1.03**-dates
    contract = th.Contract(10, {"x": th.While("alive", amount, frequency=4, timing=timing)})
    v, alive = th.value(contract, life(rate, 0.03), policy, rtol=1e-8), np.exp(-0.02 * dates)
    assert v.pv["x"] == approx(paid @ alive, rel=1e-8)
    assert v.reserve(0) == approx(paid @ alive, rel=1e-8)
    flows = v.cashflows(4)["present_value"].to_numpy()
    assert flows == approx((paid * alive)[: len(flows)], rel=1e-7)
    chances, losses = -np.diff([1, *alive, 0]), np.append(0, paid.cumsum())
    assert v.moments()[1] == approx(np.cov(losses, aweights=chances, bias=True), rel=1e-7)


def test_a_single_sum_on_a_falling_step():
    assert pv(th.At(3, "alive", floor(10 - time)), IMMORTAL, 10) == 7


def test_very_many_hidden_jumps_meet_the_tolerance():
    levels = np.arange(1000, np.floor(1000 * 1.03**40) + 1)
    edges, rate = np.append(np.log(levels / 1000) / np.log(1.03), 40), 0.01 + np.log(1.04)
    exact = levels @ -np.diff(np.exp(-rate * edges)) / rate
    found = pv(th.While("alive", floor(1000 * 1.03**time)), life(0.01, 0.04), 40)
    assert found == approx(exact, rel=1e-8)


@pytest.mark.parametrize("start", [2.0, col("start")])
def test_a_rate_between_two_steps_on_one_date_is_refused(start):
    def lapsing(size):
        window = th.steps(time, [0, start, start + 1e-10], [0, size, 0])
        return pv(th.At(5, "alive"), life(window, 0.0), 5, start=2.0)

    assert lapsing(0.3) == approx(1, rel=1e-8)
    with pytest.raises(th.InputError, match="alive -> dead is large between two steps"):
        lapsing(-np.log(0.4) / 1e-10)


@pytest.mark.parametrize("shares", [[1], [0.7, 0.1, 0.2]])
def test_a_certain_lapse_with_the_whole_reserve_changes_nothing(shares):
    lapses = th.Table.from_policy_years([0.05] * 10 + [1], beyond="last")
    basis = th.Basis(th.Model({("alive", "dead"): 0.01, ("alive", "lapsed"): lapses}), 0.03)
    surrender = {f"s{k}": th.On("lapsed", share * th.reserve) for k, share in enumerate(shares)}
    benefits = {"sum": th.At(20, "alive", 1e5), **surrender}
    contract = th.Contract(20, benefits, {"level": th.While("alive", frequency=1)})
    v = np.exp(-0.01) / 1.03
    premium = 1e5 * v**20 * (1 - v) / (1 - v**20)
    found = th.value(contract, basis, {"issue_age": 40})
    assert found.premium == approx(premium, rel=1e-8)
    assert found.reserve(5) == approx(1e5 * v**15 - premium * (1 - v**15) / (1 - v), rel=1e-8)
    slopes = risk.sensitivities(contract, basis, {"issue_age": 40}).reserve
    assert slopes["alive -> lapsed"] == approx(0, abs=1e-6)


CLOSING = th.Table.from_q([0.1, 0.2, 1], 60)


@pytest.mark.parametrize("z", [1.0, 1e-19, 1e-200])
@pytest.mark.parametrize(
    "rate",
    [
        lambda z: col("z") * CLOSING,
        lambda z: z * CLOSING,
        lambda z: col("z") * (CLOSING + 0 * exp(time)) + 0 * duration,
        lambda z: exp(th.log(CLOSING) + th.log(col("z"))),
    ],
)
def test_nobody_outlives_q_of_1(rate, z):
    found = pv(th.While("alive", frequency=1), life(rate(z), 0.0), 10, issue_age=60, z=z)
    assert found == approx(1 + 0.9**z + 0.72**z, rel=1e-8)


def test_a_factor_of_zero_removes_a_certain_exit():
    assert pv(th.At(5, "alive"), life(col("z") * CLOSING, 0.0), 5, issue_age=60, z=0) == 1


def test_certain_exits_share_by_their_factors():
    certain = th.Table.from_q([1], 60)
    model = th.Model({("a", "b"): col("z") * certain, ("a", "c"): 3 * col("z") * certain})
    found = th.life_table(model, {"issue_age": 60, "z": 1e-40}, [0.5]).probabilities[0]
    assert found == approx([0, 0.25, 0.75])


def test_a_frailty_near_zero_does_not_outlive_its_table():
    """Survival on a Gamma frailty is its Laplace transform."""
    basis, shape = life(col("z") * CLOSING, 0.0), 0.05
    prior = {"z": stats.gamma(shape, scale=1 / shape)}
    found = solidarity.analyse(products.life_annuity(term=9), basis, {"issue_age": 60}, prior)
    hazards = -np.log([1, 0.9, 0.72])
    assert found.premium == approx(((1 + hazards / shape) ** -shape).sum(), rel=1e-8)


@pytest.mark.parametrize("frequency", [None, 1, 12])
@pytest.mark.parametrize(
    ("product", "name"),
    [
        (lambda **o: products.term_life(20, 1e5, **o), "premium_term"),
        (lambda **o: products.endowment(20, 1e5, **o), "premium_term"),
        (lambda **o: products.whole_life(1e5, **o), "premium_term"),
        (lambda **o: products.life_annuity(term=20, **o), "premium_term"),
        (lambda **o: products.life_annuity(term=20, guaranteed=5, **o), "deferred"),
        (lambda **o: products.life_annuity(term=20, deferred=2, **o), "guaranteed"),
    ],
)
def test_a_column_means_what_its_constant_means(product, name, frequency):
    by_column = product(premium_frequency=frequency, **{name: col("x")})
    for x in (0, 5):
        constant = product(premium_frequency=frequency, **{name: x})
        for more in ({}, {"premium": 2000}, {"elapsed": 1.5}):
            policy = {"issue_age": 45, "x": x, **more}
            found, expected = (th.value(c, MAKEHAM, policy) for c in (by_column, constant))
            assert (found.premium, found.pv_premiums, found.pv_benefits) == approx(
                (expected.premium, expected.pv_premiums, expected.pv_benefits), rel=1e-6
            )


def test_edges_from_columns_must_be_in_order():
    rate = th.steps(time, [0, col("edge"), 5], [0.1, 0.2, 0.3])
    with pytest.raises(th.InputError, match="must increase, but are 0, 7, 5"):
        pv(th.While("alive"), life(rate, 0.0), 10, edge=7)


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.8])
@pytest.mark.parametrize(
    "law",
    [
        lambda k: 0.1 * k * time ** (k - 1),
        lambda k: 0.1 * k * (age - col("issue_age")) ** (col("k") - 1),
        lambda k: 0.1 * k * time**k / time,
        lambda k: 0.1 * k / duration ** (1 - k),
    ],
)
def test_weibull(law, shape):
    basis, policy = life(0.01 + law(shape), 0.04), {"issue_age": 37.3, "k": shape}

    def worth(t):
        return np.exp(-0.1 * t**shape - 0.01 * t) * 1.04**-t

    benefits = {"sum": th.At(5, "alive"), "income": th.While("alive")}
    v = th.value(th.Contract(5, benefits), basis, policy, rtol=1e-8)
    income = quad(worth, 0, 5, epsabs=0, epsrel=1e-12)[0]
    assert v.pv == approx({"sum": worth(5), "income": income}, rel=1e-8)
    assert v.reserve(0) == approx(worth(5) + income, rel=1e-8)
    assert th.integral(law(shape), policy, 0, 5) == approx(0.1 * 5**shape, rel=1e-8)


@pytest.mark.parametrize("shape", [0.3, 0.8])
def test_weibull_by_duration_after_a_move(shape):
    rate = 0.5 * shape * duration ** (shape - 1) * exp(0 * age)
    model = th.Model({("h", "s"): 0.1, ("s", "d"): rate})
    exact = quad(lambda u: 0.1 * np.exp(-0.1 * u - 0.5 * (5 - u) ** shape), 0, 5, epsabs=1e-13)[0]
    assert th.life_table(model, {"issue_age": 40}, [5]).probabilities[0, 1] == approx(
        exact, rel=1e-6
    )
    claim = {"issue_age": 40, "elapsed": 7.3, "state": "s"}
    found = th.life_table(model, claim, [9.3]).probabilities[0, 1]
    assert found == approx(np.exp(-0.5 * 2**shape), rel=1e-6)


@pytest.mark.parametrize("term", [60, 75, None])
def test_de_moivre(term):
    contract, delta = th.Contract(term, {"x": th.On("dead")}), np.log(1.05)
    v = th.value(contract, life(1 / (100 - age), 0.05), {"issue_age": 40})
    first, second = (-np.expm1(-60 * k * delta) / (60 * k * delta) for k in (1, 2))
    assert v.moments() == approx([first, second - first**2], rel=1e-8)
    assert v.pv["x"] == approx(first, rel=1e-8)
    assert v.cashflows(1)["amount"].to_numpy()[:60] == approx(1 / 60, rel=1e-7)


@pytest.mark.parametrize(
    ("rate", "survival"),
    [
        (0.5 * time**-0.5 / (1 + time**0.5), 0.5),
        (-0.5 * th.log(time), np.exp(-0.5)),
        (0.05 * time**-0.5 + 0.07 * time**-0.3, np.exp(-0.2)),
        (0.5 * exp(-time) * (1 - exp(-time)) ** -0.5, np.exp(-((1 - 1 / np.e) ** 0.5))),
        (th.steps(time, [0, 0.75], [0, (time - 0.75) ** 0.5 / (time - 0.75)]), np.exp(-1)),
        (2 * age / (41**2 - age**2), 0),
    ],
)
def test_other_poles(rate, survival):
    found = pv(th.At(1, "alive"), life(rate, 0.0), 1, issue_age=40)
    assert found == approx(survival, rel=1e-8, abs=1e-14)


def test_nobody_reaches_a_limiting_age():
    basis, yearly = life(0.25 / (110 - age), 0.0), th.While("alive", frequency=1, timing="arrear")
    assert pv(yearly, basis, 4, issue_age=106) == approx(sum((k / 4) ** 0.25 for k in range(4)))
    with pytest.raises(th.InputError, match="negative"):
        pv(yearly, basis, 4, issue_age=111)


def test_a_pole_in_an_amount_and_at_the_end():
    assert pv(th.While("alive", (5 - time) ** -0.5), IMMORTAL, 5) == approx(2 * 5**0.5, rel=1e-8)


def test_a_scenario_reprices_a_policy_that_gives_its_premium():
    contract = products.term_life(20, 1e5, frequency=1)
    policy = {"issue_age": 45, "elapsed": 5, "premium": 250}

    def level(factor):
        k = np.arange(21)
        alive = np.exp(
            -factor * (0.00022 * k + 2.7e-6 * 1.124**45 * (1.124**k - 1) / np.log(1.124))
        )
        return 1e5 * -np.diff(alive) @ 1.04 ** -k[1:] / (alive @ 1.04**-k - alive[-1] / 1.04**20)

    table = risk.scenarios(contract, MAKEHAM, policy, {"worse": {"dead": 1.5}})
    assert table["premium"].to_list() == approx([250, level(1.5)])
    effect = th.value(contract, MAKEHAM, policy).lowering(("alive", "dead"), 1.5)
    assert effect.premium == approx(level(1.5) - level(1))


def test_a_curve_says_nothing_about_issue():
    contract, policy = products.term_life(20, 1e5), {"issue_age": 45, "elapsed": 5}
    curved = th.Basis(MAKEHAM.model, th.Curve.from_spot([30], [0.04]))
    table = risk.scenarios(contract, MAKEHAM, policy, {"curve": curved})
    assert table["reserve"][1] == approx(table["reserve"][0])
    assert np.isnan(table["premium"][1])
    with pytest.raises(th.InputError, match="measured at issue, 5 years ago"):
        solidarity.cross_subsidy(contract, curved, {**policy, "premium": 200})


@pytest.mark.parametrize("shift", [0.1, 0.3, 1 / 3])
def test_a_shifted_discrete_prior_keeps_all_its_mass(shift):
    contract, basis = th.Contract(1, {"x": th.At(1, "alive")}), life(col("z"), 0.0)
    for prior in (stats.poisson(1, loc=shift), stats.poisson(1, shift)):
        found = solidarity.analyse(contract, basis, {"issue_age": 40}, {"z": prior}).premium
        assert found == approx(np.exp(-shift + np.expm1(-1)), rel=1e-8)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs a newer SciPy")
def test_scipys_newer_distributions():
    found = solidarity.experience_rating(stats.Normal(mu=2), lambda m: stats.Normal(mu=m), [4])
    assert found["premium"].to_list() == approx([2, 3])
    found = solidarity.experience_rating(
        stats.Uniform(a=0, b=0.5), lambda p: stats.Binomial(n=3, p=p), [3]
    )
    assert found["premium"].to_list() == approx([0.75, 1.2])
    contract, basis = th.Contract(1, {"x": th.At(1, "alive")}), life(col("z"), 0.0)
    prior = {"z": stats.Binomial(n=2, p=0.5)}
    found = solidarity.analyse(contract, basis, {"issue_age": 40}, prior).premium
    assert found == approx((0.5 + 0.5 / np.e) ** 2)


def test_too_many_times_are_refused_for_that():
    with pytest.raises(th.InputError, match="at most 1,000,000 times"):
        th.life_table(SMOOTH.model, {"issue_age": 40}, np.linspace(0, 10, 1_000_001))
