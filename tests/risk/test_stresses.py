"""Each kind of stress against a closed form, or against the same thing written out by hand."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest

import thiele as th
from thiele import risk
from thiele.risk import Stress

BOOK = Path(__file__).parents[2] / "examples/book"
LAPSE = ("active", "lapsed")
PURE = th.Contract(5, {"end": th.At(5, "active")})
NOW = {"issue_age": 40, "elapsed": 2}


def lapsing(q, interest=0.0):
    return th.Basis(th.Model({LAPSE: th.force(q)}), interest)


def under(stress, contract, basis, policy, column="reserve", **options):
    table = risk.scenarios(contract, basis, policy, {"s": stress}, by_policy=True, **options)
    found = table.filter(scenario="s")[column].to_numpy()
    return found[0] if len(found) == 1 else found


CASES = [
    (Stress({"lapsed": 1.5}), 0.6**4.5),
    (Stress(probability={"lapsed": 1.5}), 0.4**3),
    (Stress(probability={LAPSE: 3}), 0.0),
    (Stress(probability={"lapsed": 3}, cap=0.7), 0.3**3),
    (Stress(probability={"lapsed": 3}, cap=0.2), 0.6**3),
    (Stress(probability={"lapsed": 0.25}, max_change=0.2), 0.8**3),
    (Stress(probability={"lapsed": 0.75}, max_change=0.2), 0.7**3),
    (Stress(points={"active -> lapsed": 0.1}, years=1), 0.5 * 0.6**2),
    (Stress(points={"lapsed": -0.5}), 1.0),
    (Stress(probability={"lapsed": {0: 1.35, 1: 1.25}}), 0.46 * 0.5**2),
    (Stress(probability={"lapsed": {1: 1.25}}, years=2), 0.6 * 0.5 * 0.6),
    (Stress(move={"lapsed": 0.4}), 0.6**4),
]


@pytest.mark.parametrize(("stress", "expected"), CASES)
@pytest.mark.parametrize("frequency", [None, 1, 12, "column"])
def test_the_yearly_probability(stress, expected, frequency):
    basis = lapsing(0.4)
    if frequency:
        if stress.scale:
            return
        f = th.col("mode") if frequency == "column" else frequency
        basis = th.Basis(th.Model(moves={LAPSE: th.Move(1 - 0.6 ** (1 / f), frequency=f)}), 0.0)
    stress = pickle.loads(pickle.dumps(stress))
    assert under(stress, PURE, basis, {**NOW, "mode": 4}) == pytest.approx(expected, abs=1e-8)


def test_spans_count_from_the_valuation_date():
    stress = Stress(points={"lapsed": 0.1}, years=1)
    policies = {"issue_age": 40, "elapsed": [2.5, 4.5, -0.25, -2]}
    expected = [0.5 * 0.6**1.5, 0.5**0.5, 0.5**0.75 * 0.6**4.25, 0.6**5]
    assert under(stress, PURE, lapsing(0.4), policies, future=True) == pytest.approx(expected)
    yearly = th.Basis(th.Model(moves={LAPSE: th.Move(0.4, frequency=1)}), 0.0)
    expected = [0.5 * 0.6**2, 0.5, 0.6**5, 0.6**5]
    assert under(stress, PURE, yearly, policies, future=True) == pytest.approx(expected)


def test_points_are_added_once_and_factors_to_all():
    basis = th.Basis(th.Model({LAPSE: th.force(0.4)}, {LAPSE: th.Move(0.2, at=3)}), 0.0)
    assert under(Stress(points={"lapsed": 0.1}), PURE, basis, NOW) == pytest.approx(0.5**3 * 0.8)
    stress = Stress(probability={"lapsed": 1.5}, years=1)
    assert under(stress, PURE, basis, NOW) == pytest.approx(0.4 * 0.7 * 0.36)


@pytest.mark.parametrize("fractional", ["constant", "uniform", "balducci"])
@pytest.mark.parametrize("factor", [0.8, 1.15, 3])
def test_a_table_that_ends_in_certainty(fractional, factor):
    q = np.array([0.0, 0.2, 0.5, 1.0])
    table = th.Table.from_q(q, first_age=90, fractional=fractional)
    basis = th.Basis(th.Model({("alive", "dead"): table}), 0.0)
    annuity = th.Contract(None, {"pension": th.While("alive", frequency=1)})
    expected = 1 + np.cumprod(1 - np.minimum(factor * q[:-1], 1)).sum()
    found = under(Stress(probability={"dead": factor}), annuity, basis, {"issue_age": 90})
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("factor", [0.8, 1.15])
def test_a_law_for_life(factor):
    basis = th.Basis(th.Model({("alive", "dead"): th.makeham(0.00022, 2.7e-6, 1.124)}), 0.03)
    annuity = th.Contract(None, {"pension": th.While("alive")})
    step = 1e-4
    t = np.arange(step / 2, 60, step)
    q = factor * -np.expm1(-0.00022 - 2.7e-6 * 1.124 ** (90 + t))
    decay = step * (math.log(1.03) - np.log(np.maximum(1 - q, 1e-300)))
    expected = step * np.exp(decay / 2 - np.cumsum(decay)).sum()
    found = under(Stress(probability={"dead": factor}), annuity, basis, {"issue_age": 90})
    assert found == pytest.approx(expected, rel=1e-7)


def savings(surrender, **options):
    return th.Contract(
        10,
        {"end": th.At(10, "active", 1000), "surrender": th.On("lapsed", surrender, **options)},
        {"level": th.While("active", frequency=1)},
        {"upkeep": th.While("active", 5, frequency=1)},
        {"share": th.On("lapsed", 7)},
    )


@pytest.mark.parametrize("net", [False, True])
@pytest.mark.parametrize("now", [3, 3.4])
@pytest.mark.parametrize(
    "contract",
    [
        savings(th.maximum(0, 0.9 * th.reserve - 20)),
        savings(0.9 * th.pricing_reserve),
        savings(th.premium * (th.floor(th.time) + 1), frequency=1),
        savings(100, start=3),
        savings(100, end=3, frequency=4, timing="advance"),
    ],
)
def test_a_move_at_once_is_a_move_a_moment_later(contract, now, net):
    contract = contract.net() if net else contract
    basis, policy = lapsing(0.05, 0.03), {"issue_age": 40, "elapsed": now, "premium": 80}
    model = th.Model(basis.model.transitions, {LAPSE: th.Move(0.4, at=now)})
    moving = th.Basis(model, 0.03, premium_basis=basis)
    expected = th.value_portfolio(contract, moving, {**policy, "elapsed": now - 1e-7})
    found = risk.scenarios(contract, basis, policy, {"s": Stress(move={"lapsed": 0.4})})
    for name in ("reserve", "net_reserve", "pv_premiums", "pv_surrender", "pv_ceded"):
        # Earlier claims on the reserve foresee a th.Move, but there are none in that moment.
        assert found[name][1] == pytest.approx(expected[name][0], abs=1e-3), name


def test_a_move_at_once_with_duration_at_issue_and_before():
    model = th.Model({("well", "sick"): 0.0, ("sick", "gone"): 0.0})
    benefits = {
        "income": th.While("sick", waiting=1),
        "lump": th.On("sick", th.steps(th.time, [0, 1], [10, 20])),
        "parting": th.On("gone", 100 * th.duration),
    }
    policies = {
        "issue_age": 40,
        "elapsed": [0, 2, 2, -1],
        "state": ["well", "well", "sick", "well"],
        "duration": [0, 2, 0.5, 0],
    }
    stress = Stress(move={"sick": 0.5, "gone": 0.1})
    found = under(stress, th.Contract(5, benefits), th.Basis(model, 0.0), policies, future=True)
    assert found == pytest.approx([7, 11, 0.9 * 2.5 + 5, 0])


def test_payments_and_inflation():
    contract = th.Contract(
        5,
        {"pension": th.While("active", 10, frequency=1, timing="arrear")},
        expenses={"upkeep": th.While("active", frequency=1)},
    )
    basis = lapsing(0.0)
    stress = Stress(payments={"expenses": 1.1}, inflation={"upkeep": 0.01})
    assert under(stress, contract, basis, NOW) == pytest.approx(30 + 1.1 * (2.01 + 1.01**2))
    stress = Stress(payments={"pension": 2, "upkeep": 3}, inflation={"upkeep": 0.1}, years=1)
    assert under(stress, contract, basis, NOW) == pytest.approx(40 + 3 + 2.2)


def test_premiums_and_the_pricing_reserve_stay():
    stress, basis = Stress(payments={"expenses": 3}), lapsing(0.05, 0.03)
    natural = th.Contract(5, {"claim": th.On("lapsed", 9)}, th.Natural(), savings(0).expenses)
    for contract in (savings(th.pricing_reserve), natural):
        table = risk.scenarios(contract, basis, NOW, {"s": stress})
        for name, factor in (("pv_premiums", 1), ("pv_benefits", 1), ("pv_expenses", 3)):
            assert table[name][1] == pytest.approx(factor * table[name][0])
        assert table["premium"][1] == pytest.approx(table["premium"][0] + 10, rel=1e-2)


@pytest.mark.parametrize("interest", [0.03, th.Curve.from_spot([1, 2], [0.03, 0.03])])
def test_interest_by_maturity(interest):
    contract = th.Contract(30, {"end": th.At(30, "active")})
    stress = Stress(interest_scale={1: 2, 5: 1.2}, interest_shift={2: 0.01, 4: 0.0})
    policies = {"issue_age": 40, "elapsed": [29, 27, 0]}
    expected = [1 / 1.07, 1.053**-3, 1.036**-30]
    assert under(stress, contract, lapsing(0.0, interest), policies) == pytest.approx(expected)


def test_only_the_policies_that_it_hurts():
    contract = th.Contract(5, {"end": th.At(5, "active", th.col("sum"))})
    stress = Stress(probability={"lapsed": 0.5}, only_adverse=True)
    found = under(stress, contract, lapsing(0.4), {**NOW, "sum": [1, -1]})
    assert found == pytest.approx([0.8**3, -(0.6**3)])


def test_product_files_and_books(tmp_path):
    product = """format = 2
basis = { interest = 0, transitions = { "active -> lapsed" = "force(0.4)" } }
contract = { term = 5, benefits.end = { at = 5, state = "active" } }
"""
    (tmp_path / "a.toml").write_text(product + "scenarios.own.move.lapsed = 0.5")
    (tmp_path / "b.toml").write_text(product)
    (tmp_path / "book.toml").write_text(
        'format = 2\nproducts = { A = "a.toml", B = "b.toml" }\nscenarios.old.scale.lapsed = 2\n'
        'scenarios.all.probability.lapsed = { 0 = 1.5, "0.5" = "rating" }'
    )
    scenarios = th.read_scenarios(tmp_path / "book.toml")
    assert isinstance(scenarios["old"].cases["A"], th.Basis)
    policies = {**NOW, "product": ["A", "B"], "rating": 0.5}
    book = th.read_product(tmp_path / "book.toml")
    assert under(scenarios["own"], *book, policies) == pytest.approx([0.108, 0.216])
    assert under(scenarios["all"], *book, policies) == pytest.approx([0.4**0.5 * 0.8**2.5] * 2)
    for text, message in [
        (
            product.replace("2", "1", 1).replace('"force(0.4)"', "1") + "scenarios.s.years = 1",
            "= 2",
        ),
        (product + "scenarios.s.points.lapsed = { 0.5 = 0.1 }", "in quotes"),
        (product + "scenarios.s.payments.edn = 2", 'scenarios.s: .*Did you mean "end"'),
    ]:
        (tmp_path / "b.toml").write_text(text)
        with pytest.raises(th.InputError, match=message):
            th.read_product(tmp_path / "b.toml")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"probability": 1.5}, "what it applies to"),
        ({"probability": {"lapsed": -1}}, "at least 0"),
        ({"probability": {"lapsed": th.col("issue_age") - 50}}, "-10"),
        ({"probability": {"lapse": 2}}, 'Did you mean "lapsed"'),
        ({"move": {"lapsed": 40}}, "from 0 to 1"),
        ({"cap": 0.5}, "give one"),
        ({"years": 1, "interest_shift": 0.01}, "not to interest"),
        ({"years": 1, "points": {"lapsed": {2: 0.1}}}, "has ended"),
        ({"payments": {"level": 2}}, "as charged"),
        ({"inflation": {"upkep": 0.01}}, 'Did you mean "upkeep"'),
        ({"interest_shift": {1: 0.01}}, "flat rate or a curve"),
    ],
)
def test_bad_stresses(keywords, message):
    with pytest.raises(th.InputError, match=message):
        under(Stress(**keywords), savings(0), lapsing(0.1, 0.001 * th.time), NOW)
