"""Moves on dates, against plain recursions and SciPy."""

import math
import pickle

import numpy as np
import pytest
from by_scipy import Product, moments, slope
from pytest import approx

import thiele as th
from thiele import risk

H, S, R, L, D = "healthy", "sick", "retired", "lapsed", "dead"
POLICY = {"issue_age": 56.6, "elapsed": 1.3, "premium": 2.0}


def mixed(extra=0.0):
    """Rates, a shock lapse, yearly recoveries and a retirement on which the sick may follow."""
    model = th.Model(
        {(H, S): 0.02 * th.exp(0.05 * th.time), (S, H): 0.3 + extra, (H, D): 0.01, (S, D): 0.05},
        moves={
            (S, H): th.Move(0.1 + 0.01 * th.floor(th.time), frequency=2, start=1, end=9),
            (H, L): [th.Move(0.4, at=5), th.Move(0.03, frequency=1)],
            (H, R): th.Move(0.9, at=65 - th.col("issue_age")),
            (L, D): th.Move(0.5, at=12),
        },
    )
    contract = th.Contract(
        12,
        {
            "income": th.While(S, 10, frequency=4, timing="arrear"),
            "pension": th.While(R, 3),
            "surrender": th.On(L, 2 + th.floor(th.time)),
            "death": th.On(D, 20, frequency=1),
            "gift": th.On(R, 1, frequency=2),
            "maturity": th.At(12, [H, L], 7),
        },
        {"premium": th.While(H, frequency=2)},
    )
    return contract, th.Basis(model, 0.04)


def mixed_by_scipy(recovery=1.0, lapse=1.0, interest=0.04):
    def late(amount, f):
        return lambda t, v: amount * (1 + interest) ** (t - math.ceil(t * f) / f)

    halves = [k / 2 for k in range(3, 19)]
    return Product(
        5,  # healthy, sick, dead, lapsed, retired
        lambda t, i: math.log1p(interest),
        {
            (0, 1): lambda t: 0.02 * math.exp(0.05 * t),
            (1, 0): lambda t: 0.3 * recovery,
            (0, 2): lambda t: 0.01,
            (1, 2): lambda t: 0.05,
        },
        [
            *((t, 1, 0, recovery * (0.1 + 0.01 * math.floor(t - 0.5))) for t in halves),
            (5, 0, 3, 0.4 * lapse),
            *((t, 0, 3, 0.03 * lapse) for t in range(1, 13)),
            (8.4, 0, 4, 0.9),
            (12, 3, 2, 0.5),
        ],
        {4: lambda t, v: 3},
        {
            (0, 3): lambda t, v: 2 + math.floor(t),
            (0, 4): late(1, 2),
            **{(i, 2): late(20, 1) for i in (0, 1, 3)},
        },
        [*((k / 2, 0, lambda t, v: -1.0) for k in range(24))]
        + [(12, i, lambda t, v: 7) for i in (0, 3)],
        [(k / 4, 1, lambda t, v: 2.5) for k in range(1, 49)],
    )


@pytest.mark.parametrize(("time", "state"), [(1.3, 0), (5, 0), (4.75, 1), (8.4, 0), (12, 3)])
def test_reserves_and_moments(time, state):
    contract, basis = mixed()
    name, expected = basis.model.states[state], moments(mixed_by_scipy(), time, 12, 3)[0, state]
    v = th.value(contract, basis, POLICY)
    assert v.moments(time, name, 3) == approx(expected, rel=1e-7, abs=1e-9)
    there = th.value(contract, basis, {**POLICY, "elapsed": time, "state": name})
    assert there.reserve == approx(expected[0], rel=1e-8)


def test_the_same_where_a_rate_reads_duration():
    """Each stay is then followed by itself, and those who move on a date arrive at an edge."""
    contract, basis = mixed(0 * th.duration)
    v, plain = th.value(contract, basis, POLICY), th.value(*mixed(), POLICY)
    assert v.moments() == approx(moments(mixed_by_scipy(), 1.3, 12, 2)[0, 0], rel=1e-6)
    for column in ("amount", "present_value"):
        found, expected = (x.cashflows(4)[column].to_numpy() for x in (v, plain))
        assert found == approx(expected, rel=1e-5, abs=1e-7)
    tables = (th.life_table(m, POLICY, [2, 5, 8.4, 12]) for m in (basis.model, mixed()[1].model))
    found, expected = tables
    assert found.probabilities == approx(expected.probabilities, abs=1e-6)
    assert found.transitions == approx(expected.transitions, abs=1e-6)


def test_cash_flows_add_up_to_the_values():
    v = th.value(*mixed(), POLICY)
    flows = v.cashflows(12)
    for name, worth in flows.select("payment", "present_value").group_by("payment").sum().rows():
        assert worth == approx(v.pv[name], rel=1e-8)
    gifts = flows.filter(payment="gift").filter(flows.filter(payment="gift")["amount"] > 0)
    assert gifts["end"].to_list() == approx([7.25])  # Retirement at 8.4 is paid for at 8.5.
    assert v.hattendorff()["variance"].sum() == approx(v.moments()[1], rel=1e-8)
    assert v.population_reserve(5) - v.population_reserve(5, retrospective=True) == approx(
        v.reserve(0) * 1.04**5, rel=1e-7
    )


def test_sensitivities():
    found = risk.sensitivities(*mixed(), POLICY).reserve
    cases = {"sick -> healthy": ("recovery", 1), "healthy -> lapsed": ("lapse", 1)}
    for factor, (key, base) in {**cases, "interest": ("interest", 0.04)}.items():

        def reserve(e, key=key, base=base):
            return moments(mixed_by_scipy(**{key: base + e}), 1.3, 12)[0, 0, 0]

        assert found[factor] == approx(slope(reserve, 1e-5), rel=1e-6)


@pytest.mark.parametrize("extra", [0.0, 0 * th.duration])
def test_simulation(extra):
    mean, variance = moments(mixed_by_scipy(), 1.3, 12, 2)[0, 0]
    found = risk.simulate(*mixed(extra), POLICY, 100_000, 1, histories=True)
    assert abs(found.mean - mean) < 4 * found.standard_error
    assert found.losses.var() == approx(variance, rel=0.03)
    assert found.histories.filter(target=R)["time"].to_numpy() == approx(8.4)


def test_the_amount_at_risk_of_a_move():
    v = th.value(*mixed(), POLICY)
    after = moments(mixed_by_scipy(), 8.4, 12)[0, :, 0]
    assert v.amount_at_risk(8.4, (H, R)) == approx(1.04**-0.1 + after[4] - after[0], rel=1e-8)


@pytest.mark.parametrize("given", [lambda t: t, th.probability])
def test_a_table_of_q_gives_the_textbooks_discrete_model(given):
    q = np.array([0.1, 0.2, 0.4, 1.0])
    model = th.Model({}, moves={("alive", D): th.Move(given(th.Table.from_q(q, 90)), frequency=1)})
    contract = th.Contract(None, {"death": th.On(D)}, {"premium": th.While("alive", frequency=1)})
    alive, v = np.cumprod([1, *(1 - q[:-1])]), 1.05 ** -np.arange(4)
    found = th.value(
        contract, pickle.loads(pickle.dumps(th.Basis(model, 0.05))), {"issue_age": 90.5}
    )
    assert found.premium == approx((alive * q) @ v / 1.05 / (alive @ v), rel=1e-12)
    losses = v / 1.05 - found.premium * np.cumsum(v)
    assert found.moments()[1] == approx((alive * q) @ losses**2, rel=1e-10)
    natural = th.Contract(3, contract.benefits, th.Natural())
    yearly = th.value(natural, th.Basis(model, 0.05), {"issue_age": 90, "elapsed": 1})
    assert yearly.premium == approx(0.2 / 1.05)
    assert yearly.moments()[1] == approx((0.16 + 0.8 * 0.24 / 1.05**2) / 1.05**2)


@pytest.mark.parametrize("timing", ["advance", "arrear"])
def test_a_monthly_model_by_duration_against_a_recursion(timing):
    recovery = 0.3 * th.exp(-th.floor(4 * th.duration) / 2)
    moves = {(H, S): th.Move(0.02, frequency=12), (S, H): th.Move(recovery, frequency=12)}
    moves = dict(reversed(moves.items()))
    income = th.While(S, 12, frequency=12, timing=timing, waiting=0.25, max_duration=1)
    contract, basis = th.Contract(3, {"income": income}), th.Basis(th.Model(moves=moves), 0.03)
    healthy, sick, expected = 1.0, np.zeros(37), 0.0
    for month in range(1, 37):
        recovered = sick * 0.3 * np.exp(-(np.arange(37) // 3) / 2)
        healthy += recovered.sum()
        healthy, sick = 0.98 * healthy, np.append(0.02 * healthy, (sick - recovered)[:-1])
        paid = sick[4:16].sum() if timing == "arrear" else sick[3:15].sum() * (month < 36)
        expected += paid * 1.03 ** (-month / 12)
    policy = {"issue_age": 30, "state": H}
    assert th.value(contract, basis, policy).reserve == approx(expected, rel=1e-7)
    simulated = risk.simulate(contract, basis, policy, 50_000, 2)
    assert abs(simulated.mean - expected) < 4 * simulated.standard_error


@pytest.mark.parametrize("elapsed", [0, 0.3])
@pytest.mark.parametrize("continuous", [False, True])
def test_claims_paid_at_the_start_of_their_period(elapsed, continuous):
    key = "alive", D
    by_quarter = th.Model(moves={key: th.Move(1 - math.exp(-0.05), frequency=4)})
    basis = th.Basis(th.Model({key: 0.2}) if continuous else by_quarter, 0.1)
    contract = th.Contract(2, {"death": th.On(D, frequency=4, timing="advance")})
    starts = np.arange(int(elapsed * 4), 8) / 4
    paid = np.maximum(starts, elapsed) - elapsed
    exposed = paid if continuous else starts - starts[0]
    deaths = -np.diff(np.exp(-0.2 * np.append(exposed, exposed[-1] + 0.25)))
    v = th.value(contract, basis, {"issue_age": 40, "elapsed": elapsed})
    assert v.reserve == approx(deaths @ 1.1**-paid, rel=1e-10)
    assert v.moments()[1] == approx(deaths @ 1.1 ** (-2 * paid) - v.reserve**2, rel=1e-8)
    for frequency in (1, 12):
        flows, periods = v.cashflows(frequency), (paid * frequency + 1e-9).astype(int)
        assert flows["amount"].to_numpy() == approx(np.bincount(periods, deaths), abs=1e-12)
        worth = np.bincount(periods, deaths * 1.1**-paid)
        assert flows["present_value"].to_numpy() == approx(worth, abs=1e-12)
    sensitivity = risk.sensitivities(contract, basis, {"issue_age": 40, "elapsed": elapsed})
    assert sensitivity.reserve["interest"] == approx(-(deaths * paid) @ 1.1 ** (-paid - 1))


def test_scaling_multiplies_a_probability_up_to_one_and_leaves_what_is_certain():
    moves = {(H, L): th.Move(0.4, at=1), (H, R): th.Move(1, at=2)}
    for factor, lapsed in ((1.5, 0.6), (3, 1), (0.5, 0.2)):
        model = th.Model(moves=moves).scaled({L: factor, R: factor})
        found = th.life_table(model, {"issue_age": 40}, [2]).probabilities[0]
        assert found == approx([0, lapsed, 1 - lapsed])


def test_joint_lives_keep_their_moves():
    life = th.Model(moves={("alive", D): th.Move(0.01 * th.floor(th.age), frequency=1)})
    policy = {"issue_age": 10, "second_issue_age": 30}
    table = th.life_table(th.joint_life(life, life), policy, [1])
    found = dict(zip(table.states, table.probabilities[0], strict=True))
    assert found == approx(
        {"alive/alive": 0.63, "alive/dead": 0.27, "dead/alive": 0.07, "dead/dead": 0.03}
    )


@pytest.mark.parametrize("q", [1.2, -0.1])
@pytest.mark.parametrize("when", [{"at": 3}, {"frequency": 12}])
def test_a_probability_outside_its_range_names_the_row(q, when):
    basis = th.Basis(th.Model(moves={(H, L): th.Move(th.col("q"), **when)}), 0.03)
    contract = th.Contract(5, {"income": th.While(H)})
    with pytest.raises(
        th.InputError, match=f"row 2.*{q}, but must be from 0 to 1.*healthy -> lapsed"
    ):
        th.value_portfolio(contract, basis, {"issue_age": [40, 40], "q": [0.1, q]})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: th.Move(1.5, at=1), "from 0 to 1"),
        (lambda: th.Move(0.5), "give one"),
        (lambda: th.Move(0.5, at=1, frequency=1), "give one"),
        (lambda: th.Move(0.5, at=1, end=3), "with a frequency"),
        (lambda: th.Move(0.5, at=th.age), "cannot depend on th.age"),
        (lambda: th.Move(0.5, frequency=0), "frequency must be"),
        (lambda: th.Model({(H, L): th.Move(0.5, at=1)}), "belongs in moves="),
        (lambda: th.Model(moves={(H, L): 0.5}), "needs a th.Move"),
        (lambda: th.On(D, timing="advance"), "needs a frequency"),
    ],
)
def test_bad_descriptions(make, message):
    with pytest.raises(th.InputError, match=message):
        make()
