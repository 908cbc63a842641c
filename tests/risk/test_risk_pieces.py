"""The loss distribution, loadings and general contracts with moves, floors and any interest."""

import itertools

import numpy as np
import pytest

import thiele as th
from thiele import risk

POLICY = {"issue_age": 40}
YEARLY = {"p": th.While("alive", frequency=1)}
DISCRETE = th.Basis(th.Model(moves={("alive", "dead"): th.Move(0.1, frequency=1)}), 0.04)
COVER = th.Contract(5, {"death": th.On("dead", 100)}, YEARLY)


def test_a_discrete_model_has_exactly_its_atoms():
    found = risk.loss_distribution(COVER, DISCRETE, {**POLICY, "premium": 0})
    losses = 100 / 1.04 ** np.arange(1, 6)
    assert found.cdf(losses) == pytest.approx(1 - (1 - 0.9 ** np.arange(5)), abs=1e-13)
    assert found.cdf(0) == pytest.approx(0.9**5)


def test_the_lattice_matches_every_path_of_a_discrete_chain():
    moves = {("a", "b"): th.Move(0.3, frequency=1), ("b", "a"): th.Move(0.4, frequency=1)}
    benefits = {"income": th.While("b", 10, frequency=1, timing="arrear"), "fee": th.On("b", 3)}
    found = risk.loss_distribution(
        th.Contract(4, benefits), th.Basis(th.Model(moves=moves), 0.1), POLICY, resolution=4096
    )
    losses, chances = [], []
    for draws in itertools.product([0, 1], repeat=8):
        sick, loss = False, 0.0
        for k in range(4):
            falls = not sick and draws[2 * k]
            sick = (sick or falls) and not draws[2 * k + 1]
            loss += (3 * falls + 10 * sick) / 1.1 ** (k + 1)
        losses.append(loss)
        chances.append(np.prod(np.where(draws, [0.3, 0.4] * 4, [0.7, 0.6] * 4)))
    for x in (1.0, 5.5, 12.0, 25.0):
        assert found.cdf(x) == pytest.approx(np.dot(chances, np.array(losses) <= x), abs=1e-9)


@pytest.mark.parametrize("interest", [0.03, 0.02 + 0.002 * th.time])
@pytest.mark.parametrize("term", [12, None])
@pytest.mark.parametrize("recovers", [False, True])
def test_the_distribution_has_the_moments_of_the_loss(recovers, term, interest):
    rates = {("alive", "dead"): th.gompertz(2e-4, 1.1)}
    rates |= {("lapsed", "alive"): 0.1, ("lapsed", "dead"): 0.2} if recovers else {}
    lapses = [th.Move(0.05, frequency=2, end=10), th.Move(0.5, at=5)]
    basis = th.Basis(th.Model(rates, {("alive", "lapsed"): lapses}), interest)
    benefits = {
        "death": th.On("dead", 100, frequency=1, timing="advance"),
        "surrender": th.On("lapsed", th.maximum(0, 0.9 * th.reserve - 1)),
        "bonus": th.At(5, "alive", 20),
    }
    contract = th.Contract(term, benefits, YEARLY, ceded={"share": th.On("dead", 30)}).net()
    policy = {**POLICY, "elapsed": 2.25}
    found = risk.loss_distribution(contract, basis, policy, resolution=128)
    expected = th.value(contract, basis, policy).moments(order=3)
    assert found.moments(3) == pytest.approx(expected, rel=2e-2 if recovers else 1e-6)


def test_a_proportional_hazard_raises_survival_to_a_power():
    loaded = risk.proportional_hazard(DISCRETE, 0.5)
    assert th.life_table(loaded.model, POLICY, [3]).probabilities[0, 0] == pytest.approx(0.9**6)
    single = th.Contract(5, COVER.benefits)
    distorted = risk.loss_distribution(single, DISCRETE, POLICY).distorted(risk.dual_power(2))
    assert risk.loading(single, DISCRETE, POLICY, 0.5).loaded == pytest.approx(distorted)
    certain = th.Basis(th.Model(moves={("alive", "dead"): th.Move(1, at=1)}), 0.0)
    table = th.life_table(risk.proportional_hazard(certain, 50).model, POLICY, [2])
    assert table.probabilities[0, 0] == 0
    book = risk.proportional_hazard(th.by("kind", {"A": DISCRETE, "B": certain}), 0.5)
    assert th.value(COVER, book, {**POLICY, "kind": "A"}).premium == pytest.approx(19 / 1.04)


@pytest.mark.parametrize("given", [{"margin": 0.2}, {"prudent": th.force(0.12)}])
def test_the_implied_rho_of_a_move(given):
    rho = risk.implied_rho(COVER, DISCRETE, POLICY, **given)
    assert rho == pytest.approx(np.log(0.9) / np.log(0.88))


@pytest.mark.parametrize(("kind", "power"), [("variance", 1), ("standard deviation", 0.5)])
def test_a_principle_holds_across_a_kink(kind, power):
    contract = th.Contract(
        5, {"death": th.On("dead", th.maximum(100, 2 * th.premium + 80))}, YEARLY
    )
    weight = 0.002 if power == 1 else 0.1
    found = risk.principle(contract, DISCRETE, POLICY, kind, weight)
    mean, variance = th.value(contract, DISCRETE, {**POLICY, "premium": found.loaded}).moments()
    assert found.net < 10 < found.loaded
    assert -mean == pytest.approx(weight * variance**power, rel=1e-6)


@pytest.mark.parametrize("interest", [0.02 + 0.02 * th.time, {"well": 0.2, "sick": 0.0}])
def test_a_general_contract_discounts_along_each_path(interest):
    model = th.Model({("well", "sick"): 0.5}, {("sick", "well"): th.Move(0.5, frequency=1)})
    basis = th.Basis(model, interest)

    def claims(histories):
        moves = histories.moves.filter(target="well")
        return histories.total(moves["path"], histories.discount(moves["time"], moves["path"]))

    found = risk.general_contract(claims, basis, POLICY, 6, paths=20_000, seed=1).premium
    exact = th.value(th.Contract(6, {"claim": th.On("well")}), basis, POLICY).reserve()
    assert abs(found.value - exact) < 4 * found.standard_error


def test_cohorts_leave_reinsurance_out_of_their_levels():
    treaty = {"recovered": th.On("dead", 40), "cost": th.While("alive", -5, frequency=1)}
    ceding = th.Contract(5, COVER.benefits, YEARLY, ceded=treaty)
    cohorts = {"birth_year": [1960, 1962], "issue_age": 40}
    plain, gross, net = (
        th.project_cohorts(each, DISCRETE, cohorts) for each in (COVER, ceding, ceding.net())
    )
    assert plain.group_premium == pytest.approx(100 * 0.1 / 1.04)
    for found in (gross, net):
        assert found.group_premium == pytest.approx(plain.group_premium)
        assert found.pay_as_you_go.equals(plain.pay_as_you_go)
    assert gross.cohorts["npv_group"].to_list() == pytest.approx([0, 0], abs=1e-9)
    cost = th.value(ceding.net(), DISCRETE, POLICY).reserve()
    assert net.cohorts["npv_group"].to_list() == pytest.approx([cost, cost])
    floored = th.Contract(5, {"death": th.On("dead", th.maximum(100, th.premium))}, YEARLY)
    with pytest.raises(th.InputError, match="minimum or maximum"):
        th.project_cohorts(floored, DISCRETE, cohorts)


def test_a_product_file_loads_a_move_in_the_same_way(tmp_path):
    path = tmp_path / "product.toml"
    path.write_text(
        """format = 2
        [basis]
        interest = 0.04
        moves."alive -> dead" = { probability = 0.1, frequency = 1 }
        proportional_hazard = { rho = 0.5 }
        [contract]
        term = 5
        benefits.death = { on = "dead" }"""
    )
    model = th.read_product(path)[1].model
    assert th.life_table(model, POLICY, [3]).probabilities[0, 0] == pytest.approx(0.9**6)
