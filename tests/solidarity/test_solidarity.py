"""Spreeuw's chapter on unobserved heterogeneity, and subsidies under a tariff."""

import numpy as np
import polars as pl
import pytest
from bases import INCOME, RATED, disability, disability_rates, life, policies
from oracle import Forward, raw_moments
from pytest import approx
from scipy import stats
from scipy.integrate import quad

import thiele as th
from thiele import col, products, solidarity

BASELINE = th.gompertz(2e-5, 1.09)
FRAIL = life(col("frailty") * BASELINE, 0.04)
GAMMA = {"frailty": stats.gamma(1, scale=2)}
AT_30 = {"issue_age": 30}
LEVEL = products.endowment(35, 1000, frequency=1)
CONTRACTS = {
    "single": products.endowment(35, 1000, frequency=1, premium_term=0),
    "level": LEVEL,
    "natural": th.Contract(35, LEVEL.benefits, th.Natural()),
}
# Tables 2.1 and 2.2 as printed, for years 0 to 34.
PRINTED = {
    "single": (
        """.1473 .1565 .1659 .1756 .1854 .1953 .2051 .2149 .2245 .2338 .2426 .2508 .2581 .2645 .2697
        .2735 .2757 .2760 .2742 .2701 .2635 .2542 .2422 .2273 .2095 .1891 .1663 .1415 .1154 .0888
        .0629 .0391 .0192 .0053 0""",
        """.1473 .1697 .1950 .2238 .2563 .2929 .3339 .3798 .4308 .4873 .5495 .6175 .6914 .7709 .8558
        .9453 1.0384 1.1337 1.2292 1.3224 1.4101 1.4882 1.5521 1.5963 1.6146 1.6006 1.5476 1.4499
        1.3034 1.1074 .8669 .5965 .3242 .0991 0""",
    ),
    "level": (
        """.2690 .2857 .3030 .3205 .3384 .3565 .3745 .3924 .4099 .4268 .4429 .4578 .4713 .4829 .4924
        .4994 .5033 .5039 .5006 .4931 .4810 .4641 .4421 .4149 .3825 .3453 .3036 .2584 .2107 .1622
        .1149 .0714 .0350 .0096 0""",
        """.2690 .3097 .3561 .4085 .4679 .5346 .6096 .6933 .7865 .8896 1.0031 1.1273 1.2621 1.4074
        1.5623 1.7257 1.8957 2.0696 2.2440 2.4141 2.5741 2.7168 2.8334 2.9141 2.9476 2.9220 2.8253
        nan 2.3794 2.0216 1.5827 1.0889 .5918 .1809 0""",
    ),
    "natural": (
        """.2834 .3102 .3394 .3713 .4060 .4438 .4849 .5295 .5780 .6305 .6874 .7490 .8155 .8872 .9644
        1.0474 1.1365 1.2318 1.3337 1.4422 1.5575 1.6797 1.8087 1.9445 2.0869 2.2355 2.3900 2.5498
        2.7141 2.8821 3.0527 3.2247 3.3967 3.5672 0""",
        """.2834 .3362 .3989 .4732 .5613 .6657 .7893 .9357 1.1091 1.3143 1.5571 1.8444 2.1840 2.5854
        3.0597 3.6197 4.2805 5.0599 5.9786 7.0608 8.3344 9.8323 11.5924 13.6585 16.0814 18.9196
        22.2402 26.1203 30.6477 35.9226 42.0583 49.1831 57.4409 66.9928 0""",
    ),
}


def hazard(t):
    return 2e-5 * 1.09**30 * (1.09**t - 1) / np.log(1.09)


@pytest.fixture(scope="module")
def example():
    return {name: solidarity.analyse(c, FRAIL, AT_30, GAMMA) for name, c in CONTRACTS.items()}


def test_subsidizing_solidarity_of_section_2_7(example):
    found = [s.subsidizing for s in example.values()]
    assert found == approx([208.83680, 390.37552, 1487.05529], abs=5e-6)
    assert found[1] * 0.97661266 == approx(381.25, abs=0.005)


@pytest.mark.parametrize("name", CONTRACTS)
def test_tables_2_1_and_2_2(example, name):
    # The printed level figures divide by an annuity with one payment too many.
    found = example[name].by_year().drop("year").to_numpy().T * (
        0.97661266 if name == "level" else 1
    )
    printed = np.array([text.split() for text in PRINTED[name]], dtype=float)
    known = ~np.isnan(printed)
    assert found[known] == approx(printed[known], abs=5.1e-5)


def test_the_orderings(example):
    single, level, natural = (s.by_year().drop("year").to_numpy()[:-1] for s in example.values())
    assert (single < level).all()
    assert (level < natural).all()
    for t in (1, 17, 34):
        risks = [s.posterior(t - 1e-6).amount_at_risk(("alive", "dead")) for s in example.values()]
        assert risks[0] < risks[1] < risks[2] == approx(1000)


def test_the_papers_lifetimes():
    for payment, mean, spread in [
        (th.While("alive", frequency=1, end=86), 58.80, approx(144.43, abs=5e-3)),
        (th.While("alive", end=85), 58.24979, approx(142.56879, abs=5e-6)),
    ]:
        s = solidarity.analyse(
            th.Contract(None, {"t": payment}), life(col("frailty") * BASELINE, 0), AT_30, GAMMA
        )
        assert s.premium == approx(mean, abs=5e-3 if payment.frequency else 5e-6)
        assert s.subsidizing == spread


@pytest.mark.parametrize("name", CONTRACTS)
def test_the_parts_sum_to_the_variance(example, name):
    s = example[name]
    assert sum(s.variance_parts) == approx(s.variance, rel=1e-8)
    # Over the whole prior, the policy is an ordinary one on the marginal model.
    marginal = th.value(CONTRACTS[name], th.Basis(s.marginal_model, 0.04), AT_30)
    assert [s.premium, s.variance] == approx([marginal.premium, marginal.moments()[1]], rel=1e-8)
    if name == "single":
        assert s.variance_parts[2:] == approx((0, 0), abs=1e-5)


def test_gamma_closed_forms(example):
    closed, seen = solidarity.gamma_frailty(1, 0.5, hazard(20)), example["level"].posterior(20)
    assert closed.survival == approx(0.5 / (0.5 + hazard(20)))
    assert [seen.mean(), seen.variance()] == approx([closed.mean, closed.posterior.var()], rel=1e-8)
    assert seen.rate(("alive", "dead")) == approx(closed.mean * BASELINE(age=50), rel=1e-8)
    assert seen.expect(lambda frailty: np.log(frailty)) == approx(
        closed.posterior.expect(np.log), 1e-7
    )
    died = example["level"].posterior(25, history=[(20, "dead")])
    assert died.mean() == approx(solidarity.gamma_frailty(1, 0.5, hazard(20), 1).mean, rel=1e-8)
    marginal = th.Basis(example["level"].marginal_model, 0.04)
    assert seen.reserve() == approx(th.value(LEVEL, marginal, AT_30).reserve(20), rel=1e-8)


@pytest.mark.parametrize(
    "prior",
    [
        stats.gamma(0.05, scale=20),
        stats.lognorm(3),
        stats.pareto(0.7),
        stats.beta(0.3, 0.2, scale=9),
        stats.poisson(3),
    ],
)
def test_awkward_priors(prior):
    contract = th.Contract(35, {"x": th.At(35, "alive", 1.04**35)})
    s = solidarity.analyse(contract, FRAIL, AT_30, {"frailty": prior})
    if hasattr(prior, "pmf"):
        first, second = (np.exp(3 * np.expm1(-k * hazard(35))) for k in (1, 2))
    else:
        first, second = (
            quad(
                lambda x, k=k: np.exp(-x) * prior.cdf(x / (k * hazard(35))),
                0,
                60,
                epsabs=1e-13,
                epsrel=1e-12,
                limit=400,
                points=[k * hazard(35) * c for c in (1, 9)],
            )[0]
            for k in (1, 2)
        )
    assert [s.premium, s.subsidizing, s.probabilistic] == approx(
        [first, second - first**2, first - second], 3e-8
    )


def test_two_hidden_columns_with_covariates():
    basis = life(col("a") * th.exp(0.3 * col("smoker")) * 0.01 + th.minimum(col("b"), 0.02), 0)
    prior = {"a": stats.gamma(2), "b": stats.uniform(0, 0.05)}
    s = solidarity.analyse(
        th.Contract(10, {"x": th.At(10, "alive")}), basis, {"issue_age": 0, "smoker": 1}, prior
    )
    expected = (1 + 0.1 * np.exp(0.3)) ** -2 * (-np.expm1(-0.2) / 0.5 + 0.6 * np.exp(-0.2))
    assert s.premium == approx(expected, rel=1e-8)


def test_a_prior_with_no_spread_gives_no_subsidy():
    s = solidarity.analyse(LEVEL, FRAIL, AT_30, {"frailty": {1.5: 1.0}})
    assert s.subsidizing == approx(0, abs=1e-20)
    assert s.by_year()["at_issue"].max() < 1e-12
    assert s.variance == approx(th.value(LEVEL, FRAIL, {**AT_30, "frailty": 1.5}).moments()[1])


def test_a_model_with_recovery_against_scipy():
    benefits = {"income": th.While("sick", 3), "death": th.On("dead", 10)}
    contract = th.Contract(10, benefits, {"level": th.While("healthy")})
    kinds, w = {"low": 0.5, "high": 4.0}, np.array([0.7, 0.3])
    basis = th.Basis(disability(th.by("kind", kinds)), 0.05)
    s = solidarity.analyse(contract, basis, {"issue_age": 60}, {"kind": {"low": 0.7, "high": 0.3}})

    def moments(rating, benefit, level):
        lumps = benefit * np.array([[0, 0, 10], [0, 0, 10], [0, 0, 0]])
        flows = np.array([-level, 3 * benefit, 0])
        m = raw_moments(disability_rates(60, rating), flows, lumps, np.log(1.05), 10, 2)[:, 0]
        return m[0], m[1] - m[0] ** 2

    cost = np.array([moments(r, 1, 0)[0] for r in kinds.values()])
    income, spread = np.array([moments(r, 0, -1) for r in kinds.values()]).T
    level, own = w @ cost / (w @ income), cost / income
    assert s.premium == approx(level, rel=1e-8)
    assert s.individual_premium(kind=["low", "high"]) == approx(own, rel=1e-8)
    assert s.transfer(kind="high") == approx((level - own[1]) * income[1], rel=1e-8)
    at_own, at_level = (
        w @ [moments(r, 1, x)[1] for r, x in zip(kinds.values(), levels, strict=True)]
        for levels in (own, [level, level])
    )
    gap = w @ ((own - level) ** 2 * spread)
    expected = [at_own, w @ (cost - level * income) ** 2, gap, at_level - at_own - gap]
    assert s.variance_parts == approx(expected, rel=1e-7)
    assert s.over(0, 10) == approx(s.subsidizing, rel=1e-7)
    assert s.over(3, 4) == approx(s.by_year()["at_issue"][3], rel=1e-7)

    sick = w * [Forward(disability_rates(60, r), 0, [0, 5]).at(5)[0][1] for r in kinds.values()]
    assert s.posterior(5, "sick").expect(lambda kind: kind == "high") == approx(
        sick[1] / sick.sum()
    )
    exposure = th.integral(
        RATED.model.transitions["healthy", "sick"], {"issue_age": 60, "rating": 1}, [0, 3], [2, 5]
    ).sum()
    odds = w * np.array([0.5, 4]) * np.exp(-np.array([0.5, 4]) * exposure)
    seen = s.posterior(5, history=[(2, "sick"), (3, "healthy")])
    assert seen.expect(lambda kind: kind == "high") == approx(odds[1] / odds.sum())


def test_solidarity_by_state_in_a_hierarchical_chain():
    """With the hidden value only in the last step, the first state has no subsidy of its own."""
    model = th.Model({("a", "b"): 0.3, ("b", "c"): col("x")})
    contract = th.Contract(3, {"sum": th.On("c")})
    s = solidarity.analyse(
        contract, th.Basis(model, 0), {"issue_age": 0}, {"x": {0.1: 0.5, 0.9: 0.5}}
    )
    table = s.by_year(by_state=True)
    assert table.filter(state="a")["at_issue"].to_list() == [0, 0, 0]
    assert table.filter(state="b")["at_issue"].to_list() == approx(
        s.by_year()["at_issue"].to_list()
    )

    def in_b(x, t):
        return 0.3 * (np.exp(-0.3 * t) - np.exp(-x * t)) / (x - 0.3)

    def marginal(t):
        return (0.1 * in_b(0.1, t) + 0.9 * in_b(0.9, t)) / (in_b(0.1, t) + in_b(0.9, t))

    effect = quad(
        lambda t: in_b(0.9, t) * np.exp(-quad(marginal, t, 3)[0]) * (0.9 - marginal(t)), 1, 2
    )[0]
    assert table.filter(state="b", year=1)["at_issue"].item() == approx(effect**2, rel=1e-7)


def test_continuous_natural_premiums():
    contract = th.Contract(20, {"death": th.On("dead")}, th.Natural(None))
    s = solidarity.analyse(contract, FRAIL, AT_30, GAMMA)
    expected = quad(
        lambda t: (
            1.04**-t * np.exp(-3 * hazard(t)) * BASELINE(age=30 + t) * (1 / (0.5 + hazard(t)) - 3)
        ),
        0,
        20,
    )
    assert s.transfer(frailty=3) == approx(expected[0], rel=1e-7)
    assert sum(s.variance_parts) == approx(s.variance, rel=1e-8)


def test_experience_rating_of_poisson_counts():
    table = solidarity.experience_rating(stats.gamma(2, scale=1 / 8), stats.poisson, [0, 3, 1])
    shape, rate = 2 + np.array([0, 0, 3, 4]), 8 + np.arange(4)
    assert table["premium"].to_list() == approx(shape / rate, rel=1e-8)
    assert table["subsidizing"].to_list() == approx(shape / rate**2, rel=1e-8)
    assert table["probabilistic"].to_list() == approx(shape / rate, rel=1e-8)
    assert table["variance"][0] == approx(stats.nbinom(2, 8 / 9).var(), rel=1e-8)


def test_cross_subsidy():
    random = np.random.default_rng(0)
    data = pl.DataFrame(
        {
            **policies(300),
            "count": random.integers(0, 4, 300),
            "office": random.choice(["n", "s"], 300),
        }
    )
    found = solidarity.cross_subsidy(INCOME, RATED, data, {"issue_age": [20, 40, 50]})
    assert found.cells["issue_age"].to_list() == [20, 40, 50]
    assert found.cells["transfer"].to_list() == approx([0, 0, 0], abs=1e-7)
    middle = data.filter(pl.col("issue_age").is_between(40, 50))
    assert found.cells["premium"][1] == approx(th.group_premium(INCOME, RATED, middle))
    charged = th.value_portfolio(
        INCOME, RATED, data.with_columns(found.policies["premium"]), deviation=True
    )
    assert found.policies["transfer"].to_list() == approx((-charged["reserve"]).to_list())
    assert found.policies["own_premium"].to_list() == approx(
        th.value_portfolio(INCOME, RATED, data)["premium"].to_list()
    )
    total = np.average(charged["deviation"] ** 2 + charged["reserve"] ** 2, weights=data["count"])
    assert [found.variance, sum(found.variance_parts)] == approx([total, total])
    north = (data["office"] == "n") * data["count"] * found.policies["transfer"]
    assert found.by("office")["transfer"].to_list() == approx([north.sum(), -north.sum()])
    finer = found.with_tariff({"issue_age": [20, 40, 50], "rating": [0, 1.5]})
    assert found.with_tariff([]).subsidizing > found.subsidizing > finer.subsidizing
    assert found.with_tariff(["issue_age"]).subsidizing == approx(0, abs=1e-12)


def test_one_hidden_column_is_a_portfolio_of_its_classes():
    hidden = solidarity.analyse(INCOME, RATED, AT_30, {"rating": {1: 0.75, 3: 0.25}})
    seen = solidarity.cross_subsidy(INCOME, RATED, {**AT_30, "rating": [1, 3], "count": [3, 1]})
    assert seen.variance_parts == approx(hidden.variance_parts, rel=1e-7)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"frailty": stats.norm(1, 1)}, "prior allows.*alive -> dead is negative"),
        ({"frailti": stats.gamma(2)}, 'no rate uses.*Did you mean "frailty"'),
        ({"frailty": {1: 0.5, 2: 0.4}}, "must sum to 1, not 0.9"),
        ({"frailty": stats.gamma}, "frozen"),
        ({"frailty": stats.gamma(-1)}, "parameters"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(th.InputError, match=message):
        solidarity.analyse(LEVEL, FRAIL, AT_30, prior)


@pytest.mark.parametrize("premiums", [LEVEL.premiums, th.Natural(), th.Natural(None)])
def test_a_product_used_before_gives_what_a_new_one_does(premiums):
    """The first analysis has a flat marginal rate, whose tables are mostly alike."""

    def product():
        force = col("frailty") * (0.01 + col("ageing") * BASELINE)
        return th.Contract(col("term"), {"death": th.On("dead", 1000)}, premiums), life(force, 0.04)

    used = product()
    for ageing, term, prior in [
        (0, 10, {"frailty": {1: 1.0}}),
        (1, 10, GAMMA),
        (3, 24.5, {"frailty": stats.lognorm(0.5)}),
    ]:
        policy = {"issue_age": 50, "ageing": ageing, "term": term}
        again, fresh = (solidarity.analyse(*each, policy, prior) for each in (used, product()))
        assert again.by_year().to_numpy() == approx(fresh.by_year().to_numpy(), rel=1e-7, abs=1e-12)
        assert again.variance == approx(fresh.variance, rel=1e-7)
        assert again.over(0, term) == approx(again.subsidizing, rel=1e-6, abs=1e-12)
