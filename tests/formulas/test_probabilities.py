"""Probabilities, forces, dependent decrements and Balducci's assumption, against closed forms."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

import thiele as th

Q = np.array([0.1, 0.25, 0.6, 1.0])
FRACTIONAL = ["constant", "uniform", "balducci"]
AT_60 = {"issue_age": 60}
DEATH = th.Contract(4, {"death": th.On("dead", frequency=1)})


def table(fractional="constant", q=Q):
    return th.Table.from_q(q, 60, fractional=fractional)


def basis(force, interest=0.04):
    return th.Basis(th.Model({("alive", "dead"): force}), interest)


def worth(payment, on, term=4, policy=AT_60):
    values = th.value_portfolio(th.Contract(term, {"x": payment}), on, policy, rtol=1e-10)
    return values["pv_x"][0]


def alive(force, t, policy=AT_60):
    return worth(th.At(t, "alive"), basis(force, 0), t, policy)


def survival(t, fractional, q=Q):
    k, s = int(t), t % 1
    if s == 0:
        return np.prod(1 - q[:k])
    p = 1 - q[k]
    within = {"constant": p**s, "uniform": 1 - s * q[k], "balducci": p / (p + s * q[k])}
    return np.prod(1 - q[:k]) * within[fractional]


def test_both_ways_keep_their_digits():
    q = np.concatenate([np.geomspace(1e-200, 0.999, 400), np.linspace(0.009, 0.011, 21), [0]])
    mu = -np.log1p(-q)
    assert th.force(th.col("q"))(q=q) == approx(mu, rel=2e-14, abs=0)
    assert th.probability(th.col("mu"))(mu=mu) == approx(q, rel=2e-14, abs=0)
    assert th.force(1e-20)() == approx(1e-20, rel=1e-15, abs=0)


@pytest.mark.parametrize("q", [1e-30, 1e-15, 1e-9, 0.0099, 0.0101, 1 - 1e-9, 0, 1])
def test_the_core_keeps_them_too(q):
    mu = th.force(th.probability(th.force(th.col("q"))))
    found = worth(th.On("dead"), basis(mu, 0), 1, {**AT_60, "q": q})
    assert found == approx(q, rel=1e-9, abs=0)


@pytest.mark.parametrize("fractional", FRACTIONAL)
def test_a_table_gives_its_own_q(fractional):
    ages = 60.3 + np.arange(4)
    assert th.probability(table(fractional))(age=ages) == approx(Q, rel=1e-14)
    select = th.Table.from_select([[0.01, 0.02]], [0.3, 0.4], 60, 62, fractional=fractional)
    found = th.probability(select)(issue_age=60, time=np.arange(4) + 0.7)
    assert found == approx([0.01, 0.02, 0.3, 0.4], rel=1e-14)
    improved = table(fractional).improved(th.Scale([0.02], 60), 2000)
    found = th.probability(improved)(age=ages, year=2010.5)
    assert found == approx([*Q[:3] * 0.98**10, 1], rel=1e-13)
    lighter = th.force(0.8 * th.probability(improved))
    expected = np.prod(1 - 0.8 * Q[:3] * 0.98 ** np.arange(10, 13))
    assert alive(lighter, 3, {**AT_60, "issue_year": 2010}) == approx(expected, rel=1e-9)


@pytest.mark.parametrize("fractional", FRACTIONAL)
def test_a_share_of_q_is_not_a_share_of_the_force(fractional):
    given = table(fractional)
    for of_q in (th.force(0.8 * th.probability(given)), th.force(0.8 * given)):
        assert alive(of_q, 4) == approx(np.prod(1 - 0.8 * Q), rel=1e-9)
    assert alive(0.8 * given, 3) == approx(np.prod(1 - Q[:3]) ** 0.8, rel=1e-9)


def test_a_table_in_a_force_within_a_probability_is_still_a_force():
    inner = th.probability(2 * table("uniform"))
    assert th.force(0.5 * inner)(age=60.5) == approx(-np.log(1 - 0.5 * 0.19))
    assert th.force(1 - th.exp(-table()))(age=60.5) == approx(-np.log(0.9))


@pytest.mark.parametrize("factor", [1, 0.5, 1e-6, 1e-25, th.col("tiny")], ids=str)
@pytest.mark.parametrize("pickled", [False, True])
@pytest.mark.parametrize(
    "certain",
    [
        th.force(1),
        th.force(th.col("one")),
        th.force(th.probability(table("uniform"))),
        th.force(th.probability(1e-25 * table())),
        th.force(th.probability(1e-25 * th.force(1))),
        th.decrements({"a": 0.3, "b": 0.7})["a"],
        th.decrements({"a": 0.3 * th.col("one"), "b": 0.7})["a"],
        table("balducci"),
    ],
    ids=range(8),
)
def test_a_certain_exit_stays_certain(certain, pickled, factor):
    mu = pickle.loads(pickle.dumps(factor * certain)) if pickled else factor * certain
    assert alive(mu, 0.01, {"issue_age": 63, "one": 1, "tiny": 1e-25}) == approx(0, abs=1e-12)


def test_a_smooth_q_across_the_change_of_series():
    q = 0.002 * th.exp(0.1 * (th.age - 60))
    hazard = quad(lambda t: -np.log1p(-0.002 * np.exp(0.1 * t)), 0, 50, epsrel=1e-13)[0]
    assert alive(th.force(q), 50) == approx(np.exp(-hazard), rel=1e-9)
    hazard = quad(lambda t: -np.expm1(-0.002 * np.exp(0.1 * t)), 0, 50, epsrel=1e-13)[0]
    assert alive(th.probability(q), 50) == approx(np.exp(-hazard), rel=1e-9)


@pytest.mark.parametrize("lapse", [[0.05, 0.0, 0.4, 0.0], [0.3, 0.2, 0.1, 0.0]])
def test_decrements_give_their_dependent_probabilities(lapse):
    forces = th.decrements({"dead": table("uniform"), "lapsed": table(q=lapse)})
    on = th.Basis(th.Model({("alive", name): mu for name, mu in forces.items()}), 0)
    left = np.cumprod([1, *(1 - Q - lapse)[:3]])
    assert worth(th.On("dead"), on) == approx(left @ Q, rel=1e-9)
    assert worth(th.On("lapsed"), on) == approx(left @ lapse, rel=1e-9)


def test_decrements_that_add_up_to_one_in_decimals_or_to_nothing():
    shares = {"a": 0.33, "b": 0.56, "c": 0.11, "d": 0.0}
    forces = th.decrements({name: share * th.col("k") for name, share in shares.items()})
    on = th.Basis(th.Model({("alive", name): mu for name, mu in forces.items()}), 0)
    for k in (1, 0):
        found = [worth(th.On(name), on, 0.5, {**AT_60, "k": k}) for name in shares]
        assert found == approx([k * share for share in shares.values()], rel=1e-9)


@pytest.mark.parametrize("fractional", FRACTIONAL)
def test_survival_within_the_year(fractional):
    for t in (0.3, 1, 2.75, 3.5):
        assert alive(table(fractional), t) == approx(survival(t, fractional), rel=1e-9, abs=1e-12)


def test_balducci_gives_the_rest_of_the_year_its_share_of_q():
    assert alive(table("balducci"), 0.6, {"issue_age": 62.4}) == approx(1 - 0.6 * 0.6, rel=1e-9)
    steep = np.array([0.999999])
    found = alive(table("balducci", steep), 0.5)
    assert found == approx(survival(0.5, "balducci", steep), rel=1e-7)


@pytest.mark.parametrize("fractional", FRACTIONAL)
def test_central_rates_follow_the_assumption(fractional, tmp_path):
    q = np.array([0, 1e-9, 0.02, 0.6, 0.99])
    lived = [quad(lambda s, x=x: survival(s, fractional, np.array([x])), 0, 1)[0] for x in q]
    rows = "".join(f"{60 + k},{m:.17g}\n" for k, m in enumerate(q / lived))
    (tmp_path / "m.csv").write_text("age,mx\n" + rows)
    read = th.read_table(tmp_path / "m.csv", fractional=fractional)
    assert read.to_frame()["q"].to_numpy() == approx(q, rel=1e-9, abs=0)


def test_a_second_life_reads_its_own_age():
    life = th.Model({("alive", "dead"): th.force(0.5 * th.probability(table("balducci")))})
    other = th.Model({("alive", "dead"): table("balducci")})
    policy = {"issue_age": 60, "second_issue_age": 61}
    for first, second, expected in (
        (other, life, survival(1.5, "balducci") * survival(1.5, "constant", 0.5 * Q[1:])),
        (life, other, survival(1.5, "constant", 0.5 * Q) * survival(1.5, "balducci", Q[1:])),
    ):
        both = th.Basis(th.joint_life(first, second), 0)
        assert worth(th.At(1.5, "alive/alive"), both, 1.5, policy) == approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("force", "fractional", "q"),
    [
        (table("balducci"), "balducci", Q),
        (th.force(th.probability(table("uniform"))), "constant", Q),
        (th.force(0.8 * table()), "constant", 0.8 * Q),
    ],
    ids=["balducci", "round trip", "share"],
)
def test_monthly_payments_with_deviations_and_sensitivities(force, fractional, q):
    contract = th.Contract(4, {"annuity": th.While("alive", 12, frequency=12)})
    times = np.arange(48) / 12
    p, v = np.array([survival(t, fractional, q) for t in times]), 1.04**-times
    chance, paid = p - np.append(p[1:], 0), np.cumsum(v)
    found = th.value_portfolio(contract, basis(force), AT_60, deviation=True)
    assert found["reserve"][0] == approx(p @ v, rel=1e-7)
    assert found["deviation"][0] == approx(np.sqrt(chance @ paid**2 - (p @ v) ** 2), rel=1e-6)
    slopes = th.risk.sensitivities(contract, basis(force), AT_60).to_frame()
    slope = (p * np.log(np.where(p > 0, p, 1))) @ v
    assert slopes["reserve"][0] == approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    ("force", "bad", "cause"),
    [
        (th.force(th.col("q")), 1.2, "the probability is 1.2, but must be from 0 to 1"),
        (th.force(th.col("q")), -0.01, "the probability is -0.01"),
        (th.force(th.col("q") * table()), 1.5, "the probability is 1.5"),
        (th.force(th.col("q") * (th.age - 60)), 0.3, "the probability is 1"),
        (th.force(th.probability(th.col("q"))), -0.5, "needs a force of 0 or more"),
        (th.decrements({"a": th.col("q"), "b": 0.5})["b"], 0.6, "sum of the decrements is 1.1"),
        (th.decrements({"a": th.col("q"), "b": 0.5})["b"], -0.1, 'probability of "a" is -0.1'),
    ],
    ids=range(7),
)
def test_a_bad_probability_names_its_row_and_cause(force, bad, cause):
    policies = {"issue_age": [60] * 3, "q": [0.1, bad, 0.2], "id": ["a", "odd", "c"]}
    with pytest.raises(th.InputError, match=cause) as caught:
        th.value_portfolio(DEATH, basis(force), policies)
    assert "odd" in str(caught.value)


@pytest.mark.parametrize(
    "make",
    [
        lambda: th.force(1.01),
        lambda: th.force(-1e-9),
        lambda: th.force(float("nan")),
        lambda: th.probability(-0.1),
        lambda: th.decrements({"a": 0.6, "b": 0.5}),
        lambda: th.decrements({}),
    ],
)
def test_bad_numbers_are_refused_at_once(make):
    with pytest.raises(th.InputError):
        make()
