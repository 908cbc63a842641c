"""Solidarity with moves, floors, reinsurance and any interest, against listed outcomes."""

import numpy as np
import pytest
from scipy import optimize, stats

import thiele as th
from thiele import risk, solidarity

Z, WEIGHTS = np.array([0.5, 3.0]), np.array([0.7, 0.3])
PRIOR, POLICY, TERM = {"z": dict(zip(Z, WEIGHTS, strict=True))}, {"issue_age": 40}, 6
DEATH = th.Move(th.col("z") * (0.02 + 0.01 * th.time), frequency=1)
MODEL = th.Model(moves={("alive", "dead"): DEATH, ("alive", "lapsed"): th.Move(0.3, at=3)})
CEDED = {"recovered": th.On("dead", 400), "cost": th.While("alive", -0.2 * th.premium, frequency=1)}
SURRENDERS = {
    "level": (50, lambda level: 50),
    "floor": (th.maximum(0, 3 * th.premium - 100), lambda level: max(0, 3 * level - 100)),
}
INTEREST = {
    "flat": (0.04, [0.04] * TERM),
    "formula": (0.02 + 0.01 * th.floor(th.time), 0.02 + 0.01 * np.arange(TERM)),
    "by state": ({"alive": 0.05, "dead": 0.0, "lapsed": 0.01}, [0.05] * TERM),
}


def contract_with(surrender):
    benefits = {"death": th.On("dead", 1000), "surrender": th.On("lapsed", surrender)}
    return th.Contract(TERM, benefits, {"p": th.While("alive", frequency=1)}, ceded=CEDED)


def outcomes(z, level, surrender, rates, net=False):
    """The chance and the loss of each way to end."""
    v = np.append(1, np.cumprod(1 / (1 + np.array(rates))))
    alive, paid, found = 1.0, 0.0, []
    for k in range(TERM):
        paid += level * (0.8 if net else 1) * v[k]
        q = z * (0.02 + 0.01 * k)
        found.append((alive * q, (600 if net else 1000) * v[k + 1] - paid))
        alive *= 1 - q
        if k == 2:
            found.append((alive * 0.3, surrender(level) * v[3] - paid))
            alive *= 0.7
    return np.array([*found, (alive, -paid)]).T


@pytest.mark.parametrize("net", [False, True])
@pytest.mark.parametrize("interest", INTEREST)
@pytest.mark.parametrize("kind", SURRENDERS)
def test_every_measure_of_a_discrete_model(kind, interest, net):
    (amount, surrender), (given, rates) = SURRENDERS[kind], INTEREST[interest]

    def gross(level, z):
        return np.dot(*outcomes(z, level, surrender, rates))

    common = optimize.brentq(lambda x: WEIGHTS @ [gross(x, z) for z in Z], 0, 500)
    means, parts = [], []
    for z in Z:
        own = optimize.brentq(gross, 0, 500, (z,))
        (p, mine), (_, ours) = (outcomes(z, x, surrender, rates, net) for x in (own, common))
        c = np.cov([mine, ours - mine], aweights=p, ddof=0)
        means.append(p @ ours)
        parts.append([c[0, 0], c[1, 1], 2 * c[0, 1]])
    transfers = WEIGHTS @ means - np.array(means)
    expected = np.insert(WEIGHTS @ parts, 1, WEIGHTS @ transfers**2)

    contract, basis = contract_with(amount), th.Basis(MODEL, given)
    contract = contract.net() if net else contract
    hidden = solidarity.analyse(contract, basis, POLICY, PRIOR)
    seen = solidarity.cross_subsidy(contract, basis, {**POLICY, "z": Z, "count": 10 * WEIGHTS})
    assert hidden.premium == pytest.approx(common, rel=1e-7)
    assert seen.cells["premium"][0] == pytest.approx(common, rel=1e-7)
    assert hidden.transfer(z=Z) == pytest.approx(transfers, rel=1e-6)
    assert seen.policies["transfer"].to_numpy() == pytest.approx(transfers, rel=1e-6)
    for found in (hidden, seen):
        assert list(found.variance_parts) == pytest.approx(expected, rel=1e-6)
        assert found.variance == pytest.approx(expected.sum(), rel=1e-6)
    assert hidden.over(0, TERM) == pytest.approx(expected[1], rel=1e-6)
    assert hidden.by_year().height == TERM
    drawn = risk.simulate(contract, basis, POLICY, 40_000, 1, prior=PRIOR)
    assert abs(drawn.mean - WEIGHTS @ means) < 4 * drawn.standard_error


def test_the_marginal_move_and_the_posterior_follow_bayes():
    s = solidarity.analyse(contract_with(50), th.Basis(MODEL, 0.04), POLICY, PRIOR)
    alive = WEIGHTS * (1 - 0.02 * Z) * (1 - 0.03 * Z)
    marginal = s.marginal_model.moves["alive", "dead"][0].probability
    assert marginal(time=2.0) == pytest.approx(np.average(0.04 * Z, weights=alive))
    for seen, weights in [
        (s.posterior(2), alive),
        (s.posterior(2.5, history=[]), alive),
        (s.posterior(4, history=[(3, "dead")]), alive * Z),
        (s.posterior(4, history=[(3, "lapsed")]), alive * (1 - 0.04 * Z)),
    ]:
        assert seen.mean() == pytest.approx(np.average(Z, weights=weights))
    at_risk = s.posterior(2).amount_at_risk(("alive", "dead"))
    assert at_risk == pytest.approx(1000 - s.posterior(2).reserve())
    with pytest.raises(th.InputError, match="only on dates"):
        s.posterior(4, history=[(2.5, "dead")])
    with pytest.raises(th.InputError, match="has no rate"):
        s.posterior(2).rate(("alive", "dead"))


def test_a_history_may_have_two_moves_on_one_date():
    z = th.col("z")
    moves = {("a", "b"): th.Move(0.1 * z, at=1), ("b", "c"): th.Move(0.2 * z, at=1)}
    cover = th.Contract(2, {"claim": th.On("c")})
    s = solidarity.analyse(cover, th.Basis(th.Model(moves=moves), 0.0), POLICY, PRIOR)
    for history, weights in [([(1, "b")], Z * (1 - 0.2 * Z)), ([(1, "b"), (1, "c")], Z * Z)]:
        expected = np.average(Z, weights=WEIGHTS * weights)
        assert s.posterior(1.5, history=history).mean() == pytest.approx(expected)


@pytest.mark.parametrize("interest", [0.03, {"well": 0.08, "sick": 0.0, "dead": 0.0, "out": 0.0}])
@pytest.mark.parametrize("premiums", [{"p": th.While("well")}, th.Natural(1), th.Natural()])
def test_the_parts_add_up_with_rates_and_moves_together(premiums, interest):
    z = th.col("z")
    model = th.Model(
        {("well", "sick"): 0.1 * z, ("sick", "well"): 0.5, ("sick", "dead"): 0.05 * z},
        {("well", "out"): th.Move(th.probability(0.02 / (0.2 + z)), frequency=12)},
    )
    benefits = {"income": th.While("sick", 100), "death": th.On("dead", 500)}
    contract = th.Contract(3, benefits, premiums, ceded={"half": th.On("dead", 250)})
    basis, prior = th.Basis(model, interest), {"z": stats.gamma(4, scale=0.25)}
    for each in (contract, contract.net()):
        s = solidarity.analyse(each, basis, POLICY, prior, rtol=1e-6)
        assert s.over(0, 3) == pytest.approx(s.subsidizing, rel=1e-5)
        assert sum(s.variance_parts) == pytest.approx(s.variance, rel=1e-5)
    times = [0.5, 1.0, 2.7]
    each = [th.life_table(model, {**POLICY, "z": x}, times).probabilities for x in Z]
    marginal = solidarity.analyse(contract, basis, POLICY, PRIOR).marginal_model
    found = th.life_table(marginal, POLICY, times).probabilities
    assert found == pytest.approx(np.tensordot(WEIGHTS, each, 1), abs=1e-8)


def test_a_floor_on_the_reserve_under_one_tariff():
    """The gap between two losses is listed, from the reserves at each level."""
    benefits = {
        "death": th.On("dead", 1000),
        "surrender": th.On("lapsed", th.maximum(0, 0.9 * th.reserve)),
    }
    contract = th.Contract(TERM, benefits, {"p": th.While("alive", frequency=1)})
    found = solidarity.cross_subsidy(contract, th.Basis(MODEL, 0.04), {**POLICY, "z": Z})

    def listed(level, z):
        held = 0.0
        for k in (5, 4, 3):
            q = z * (0.02 + 0.01 * k)
            held = (1000 * q + (1 - q) * held) / 1.04 - level
        return outcomes(z, level, lambda _: max(0, 0.9 * held), [0.04] * TERM)

    common = optimize.brentq(lambda x: sum(np.dot(*listed(x, z)) for z in Z), 0, 500)
    gaps = []
    for z in Z:
        own = optimize.brentq(lambda x, z=z: np.dot(*listed(x, z)), 0, 500)
        (p, mine), (_, ours) = listed(own, z), listed(common, z)
        gaps.append(np.cov(ours - mine, aweights=p, ddof=0))
    assert found.cells["premium"][0] == pytest.approx(common, rel=1e-7)
    assert found.variance_parts.premium_gap == pytest.approx(np.mean(gaps), rel=1e-6)


def test_hidden_columns_reach_only_rates_and_probabilities():
    z, cover = th.col("z"), th.Contract(5, {"death": th.On("dead")})
    late = th.Model(moves={("alive", "dead"): th.Move(0.1, at=z)})
    ceding = th.Contract(5, cover.benefits, ceded={"at risk": th.On("dead", 1 - th.reserve)})
    for contract, basis, message in [
        (cover, th.Basis(MODEL, 0.01 * z), "interest cannot"),
        (cover, th.Basis(late, 0.01), "dates of the move"),
        (ceding.net(), th.Basis(MODEL, 0.01), "th.reserve"),
        (contract_with(th.pricing_reserve), th.Basis(MODEL, 0.01), "th.pricing_reserve"),
    ]:
        with pytest.raises(th.InputError, match=message):
            solidarity.analyse(contract, basis, POLICY, PRIOR)
        with pytest.raises(th.InputError, match=message):
            risk.simulate(contract, basis, POLICY, 10, prior=PRIOR)


def test_a_prior_allows_the_reserve_of_a_premium_basis_that_is_known():
    known = th.Basis(th.Model({("alive", "dead"): 0.05, ("alive", "lapsed"): 0.0}), 0.02)
    contract = contract_with(th.maximum(0, 20 + th.pricing_reserve))
    basis = th.Basis(MODEL, 0.04, premium_basis=known)
    mean = WEIGHTS @ [th.value(contract, basis, {**POLICY, "z": z}).reserve() for z in Z]
    drawn = risk.simulate(contract, basis, POLICY, 20_000, 1, prior=PRIOR)
    assert abs(drawn.mean - mean) < 4 * drawn.standard_error


@pytest.mark.parametrize("term", [20, None])
def test_a_floor_that_never_binds_leaves_the_parts_as_they_are(term):
    rates = {("alive", "dead"): th.gompertz(2e-4, 1.1), ("alive", "lapsed"): 0.05}
    basis, found = th.Basis(th.Model(rates), 0.03), []
    for surrender in (0.9 * th.reserve, th.maximum(-1e9, 0.9 * th.reserve)):
        benefits = {"death": th.On("dead", 100 + th.premium), "out": th.On("lapsed", surrender)}
        ceded = {"at risk": th.On("dead", 0.3 * (100 - th.reserve))}
        net = th.Contract(term, benefits, {"p": th.While("alive")}, ceded=ceded).net()
        found.append(solidarity.cross_subsidy(net, basis, {"issue_age": [30, 50]}).variance_parts)
    assert found[1] == pytest.approx(found[0], rel=1e-6)
