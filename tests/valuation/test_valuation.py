"""Contracts and their results, against closed forms and identities."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from bases import INCOME, MAKEHAM, RATED, TEXTBOOK, WILLEKENS, disability, life, policies, pv
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import Forward
from pytest import approx
from scipy.integrate import quad

import thiele as th
from thiele import age, col, products

DELTA = np.log(1.05)
CLOSED = th.Table.from_q([0.1, 0.2, 0.5, 1.0], 60)
seeded = settings(max_examples=25, deadline=None, derandomize=True)


def makeham_survival(x, t):
    return np.exp(-0.00022 * t - 2.7e-6 * 1.124**x * (1.124**t - 1) / np.log(1.124))


@seeded
@given(st.floats(0, 100), st.floats(-0.02, 0.15), st.sampled_from([1, 2, 12]), st.booleans())
def test_whole_life_is_one_less_d_times_the_annuity(issue_age, interest, m, tabular):
    basis = life(th.read_table("soa:17") if tabular else MAKEHAM, interest)
    cover = pv(th.On("dead", frequency=m), basis, issue_age=issue_age)
    annuity = pv(th.While("alive", frequency=m), basis, issue_age=issue_age)
    assert cover == approx(1 - m * (1 - (1 + interest) ** (-1 / m)) * annuity, rel=1e-8, abs=1e-9)


@seeded
@given(st.floats(20, 64), st.floats(0, 1), st.sampled_from(["healthy", "sick"]))
def test_thiele_backward_agrees_with_kolmogorov_forward(issue_age, share, state):
    policy = {"issue_age": issue_age, "rating": 1.5, "premium": 900}
    for t in (share * (65 - issue_age), np.floor(share * (65 - issue_age))):
        forward = th.value(INCOME, RATED, {**policy, "elapsed": t, "state": state}).reserve
        assert th.value(INCOME, RATED, policy).reserve(t, state) == approx(forward, 1e-8, abs=1e-4)


def test_whole_life_on_constant_rates():
    basis = life(0.02, np.expm1(0.04))
    assert pv(th.On("dead"), basis) == approx(1 / 3, rel=1e-12)
    assert pv(th.While("alive", 1.03**th.time), basis) == approx(
        1 / (0.06 - np.log(1.03)), rel=1e-8
    )
    assert pv(th.While(None, frequency=1), basis) == approx(1 / -np.expm1(-0.04), rel=1e-9)
    v = th.value(products.whole_life(premium_frequency=None), basis, {"issue_age": 0})
    assert v.reserve([0, 50, 900]) == approx(0, abs=1e-9)


def test_q_of_one_moves_everyone_just_after_the_payments_due():
    p, v = np.array([1, 0.9, 0.72, 0.36]), 1.05 ** -np.arange(5.0)
    basis = life(CLOSED)
    assert pv(th.While("alive", frequency=1), basis, issue_age=60) == approx(p @ v[:4], rel=1e-13)
    assert pv(th.On("dead", frequency=1), basis, issue_age=63) == approx(v[1], rel=1e-13)
    assert pv(th.On("dead", frequency=12), basis, issue_age=63) == approx(v[1] ** (1 / 12), 1e-13)
    assert pv(th.While("alive", frequency=12), basis, issue_age=63) == approx(1 / 12, rel=1e-13)
    # A smooth factor sends the same table through collocation.
    smooth = life(CLOSED * th.exp(1e-14 * age))
    for payment in (th.While("alive", frequency=12), th.On("dead", frequency=12), th.On("dead")):
        assert pv(payment, smooth, issue_age=60.5) == approx(
            pv(payment, basis, issue_age=60.5), 1e-9
        )


def test_uniform_deaths_scale_the_yearly_value():
    basis = life(th.Table.from_q([0.1, 0.2, 0.5, 1.0], 60, fractional="uniform"))
    yearly = pv(th.On("dead", frequency=1), life(CLOSED), issue_age=60)
    assert pv(th.On("dead"), basis, issue_age=60) == approx(0.05 / DELTA * yearly, rel=1e-9)


def test_beyond_a_table():
    def survival(beyond):
        return pv(th.At(2.5, "alive"), life(th.Table.from_q([0.1, 0.2], beyond=beyond), 0), 3)

    assert survival("last") == approx(0.72 * 0.8**0.5)
    assert survival("close") == approx(0, abs=1e-15)
    with pytest.raises(th.InputError, match=r"age 2 is beyond the table.*alive -> dead"):
        survival(None)


def test_a_select_table_changes_on_anniversaries():
    table = th.Table.from_select([[0.1], [0.15]], [0.2, 0.3, 0.4], 40, 41)
    assert pv(th.At(2.5, "alive"), life(2 * table, 0), 3, issue_age=40.7) == approx(
        (0.9 * 0.8 * 0.7**0.5) ** 2, rel=1e-13
    )


def test_what_a_reserve_includes_on_a_payment_date():
    payments = {
        "advance": th.While("alive", 1, frequency=1),
        "arrear": th.While("alive", 10, frequency=1, timing="arrear"),
        "sum": th.At(2, "alive", 100),
    }
    contract, basis = th.Contract(3, payments), life(0, 0)
    v = th.value(contract, basis, {"issue_age": 0})
    assert v.reserve([0, 1, 2, 2 + 5e-10, 2.001, 3]) == approx([133, 122, 111, 111, 10, 0])
    assert th.value(contract, basis, {"issue_age": 0, "elapsed": 2}).reserve == approx(111)


def test_an_amount_has_its_value_on_the_payment_date():
    rising = th.While("alive", 2 ** th.floor(th.time), frequency=1, timing="arrear")
    v = th.value(th.Contract(3, {"x": rising}), life(0, 0), {"issue_age": 0})
    assert [v.reserve, v.reserve(0)] == approx([14, 14])


def test_labels_choose_formulas_even_where_others_are_undefined():
    basis = life(th.by("sex", {"M": 0.02, "F": th.Table.from_q([0.5], 90), 3: 0.01}), 0)
    contract = th.Contract(1, {"x": th.At(1, "alive")})
    found = th.value_portfolio(contract, basis, {"issue_age": [9, 90, 9], "sex": ["M", "F", "3"]})
    assert found["pv_x"].to_list() == approx([np.exp(-0.02), 0.5, np.exp(-0.01)])


def test_every_kind_of_portfolio_gives_the_same(tmp_path):
    data = {
        **policies(6),
        "id": ["007", "b", "c", "d", "e", "f"],
        "elapsed": [0.0, 0, 2.5, 3, 1, 0],
        "state": ["healthy", "healthy", "sick", "healthy", "dead", "sick"],
        "premium": [None, 700.0, None, 800.0, None, None],
    }
    frame = pl.DataFrame(data)
    frame.write_csv(tmp_path / "p.csv")
    frame.write_parquet(tmp_path / "p.parquet")
    found = th.value_portfolio(INCOME, RATED, data)
    names = ["id", "premium", "reserve", "pv_benefits", "pv_premiums", "pv_expenses"]
    assert found.columns == [*names, "pv_income", "pv_death", "pv_level"]
    for source in (frame, frame.lazy(), tmp_path / "p.csv", str(tmp_path / "p.parquet")):
        assert th.value_portfolio(INCOME, RATED, source).equals(found)
    indexed = th.value_portfolio(INCOME, RATED, pd.DataFrame(data, index=list("uvwxyz")))
    assert indexed.index.tolist() == list("uvwxyz")
    assert indexed["reserve"].tolist() == found["reserve"].to_list()
    for policy, row in zip(frame.iter_rows(named=True), found.iter_rows(named=True), strict=True):
        v = th.value(INCOME, RATED, policy)
        assert {name: getattr(v, name) for name in row} == row
    assert th.value_portfolio(INCOME, RATED, frame.clear()).schema == found.schema


def test_a_curve_counts_from_the_valuation_date():
    curve = th.Curve.from_spot([1, 3], [-0.01, 0.02])
    assert pv(th.At(10.3, None), life(0.1, curve), 20, elapsed=7.3) == approx(1.02**-3, rel=1e-13)
    assert curve.discount([1, 2]) == approx([1 / 0.99, (0.99 * 1.02**3) ** -0.5])


def test_gross_premium_with_commission():
    basis, policy = life(MAKEHAM), {"issue_age": 40}
    expenses = {
        "initial": th.At(0, "alive", 200 + 0.5 * th.premium),
        "renewal": th.While("alive", 0.05 * th.premium + 10, frequency=1),
    }
    net = products.term_life(20, 1e5)
    v = th.value(th.Contract(20, net.benefits, net.premiums, expenses), basis, policy)
    annuity = sum(makeham_survival(40, t) / 1.05**t for t in range(20))
    assert v.premium == approx((v.pv_benefits + 200 + 10 * annuity) / (0.95 * annuity - 0.5), 1e-9)
    assert v.pv_benefits + v.pv_expenses == approx(v.pv_premiums, rel=1e-12)


@pytest.mark.parametrize("term", [25, None])
def test_a_surrender_value_of_part_of_the_reserve(term):
    """Paying 80% of the reserve is the same as lapsing a fifth as often for nothing."""

    def valued(lapse, surrender):
        model = th.Model({("alive", "dead"): MAKEHAM, ("alive", "lapsed"): lapse})
        benefits = {"death": th.On("dead", 1000), "lapse": th.On("lapsed", surrender)}
        contract = th.Contract(term, benefits, {"level": th.While("alive", frequency=1)})
        return th.value(contract, th.Basis(model, 0.05), {"issue_age": 50})

    v, same = valued(0.1, 0.8 * th.reserve), valued(0.02, 0)
    assert v.premium == approx(same.premium, rel=1e-8)
    assert v.reserve([3, 10.5]) == approx(same.reserve([3, 10.5]), rel=1e-8)
    flows = v.cashflows(1).group_by("payment").agg(pl.sum("present_value"))
    assert dict(flows.rows()) == approx(dict(v.pv), rel=1e-7)


def test_a_yearly_charge_on_the_reserve():
    charge = th.While("alive", 0.01 * th.reserve, frequency=1)
    contract = th.Contract(5, {"maturity": th.At(5, "alive", 100)}, expenses={"charge": charge})
    v = th.value(contract, life(0), {"issue_age": 0})
    assert v.reserve == approx(100 * (1.01 / 1.05) ** 5, rel=1e-9)


def test_natural_premiums():
    benefits = {"death": th.On("dead", 1000, frequency=1), "maturity": th.At(3, "alive", 500)}
    fee = {"fee": th.While("alive", 7, frequency=1)}
    contract = th.Contract(3, benefits, th.Natural(), fee)
    v = th.value(contract, life(CLOSED), {"issue_age": 60})
    charged = v.cashflows(1).filter(payment="natural")["amount"] / pl.Series([1.0, 0.9, 0.72])
    assert charged.to_list() == approx([7 + 100 / 1.05, 7 + 200 / 1.05, 7 + 750 / 1.05], rel=1e-9)
    assert v.premium == approx(7 + 100 / 1.05, rel=1e-9)
    assert v.reserve([0, 1, 2]) == approx(0, abs=1e-7)
    assert v.reserve(1.5) == approx(1000 * (1 - 0.8**0.5) / 1.05**0.5, rel=1e-9)
    later = th.value(contract, life(CLOSED), {"issue_age": 60, "elapsed": 0.5})
    assert later.premium == approx(7 + 200 / 1.05, rel=1e-9)


@pytest.mark.parametrize("frequency", [None, 12])
def test_natural_premiums_leave_no_reserve_in_any_state(frequency):
    contract = th.Contract(
        10, INCOME.benefits if frequency else {"d": th.On("dead", 5e4)}, th.Natural(frequency)
    )
    v = th.value(contract, TEXTBOOK, {"issue_age": 50})
    assert v.pv_premiums == approx(v.pv_benefits, rel=1e-8)
    assert v.reserve([2, 7.25], "sick") == approx(0, abs=1e-3)
    if frequency is None:
        assert v.premium == approx(5e4 * (5e-4 + 7.5858e-5 * np.exp(0.087498 * 50)))


def test_premiums_on_one_basis_and_reserves_on_another():
    prudent, contract = life(1.2 * MAKEHAM, 0.02), products.endowment(20, 1000)
    basis = th.Basis(life(MAKEHAM).model, th.Curve.from_spot([1], [0.05]), premium_basis=prudent)
    level = th.value(contract, prudent, {"issue_age": 40}).premium
    v = th.value(contract, basis, {"issue_age": 40, "elapsed": 5})
    same = th.value(contract, life(MAKEHAM), {"issue_age": 40, "elapsed": 5, "premium": level})
    assert [v.premium, v.reserve] == approx([level, same.reserve], rel=1e-9)
    natural = th.Contract(20, {"death": th.On("dead")}, th.Natural(None))
    loaded = th.value(natural, basis, {"issue_age": 40})
    assert loaded.pv_premiums == approx(1.2 * loaded.pv_benefits, rel=1e-9)


def test_joint_life_and_last_survivor():
    single = th.Model({("alive", "dead"): col("rating") * MAKEHAM})
    basis = th.Basis(th.joint_life(single, single), 0.05)
    couple = {"issue_age": 65, "rating": 1, "second_issue_age": 60, "second_rating": 2}
    both = pv(th.While("alive/alive"), basis, **couple)
    expected = quad(
        lambda t: makeham_survival(65, t) * makeham_survival(60, t) ** 2 / 1.05**t, 0, 80
    )
    assert both == approx(expected[0], rel=1e-9)
    either = pv(th.While(["alive/alive", "alive/dead", "dead/alive"]), basis, **couple)
    alone = [pv(th.While("alive"), life(k * MAKEHAM), issue_age=x) for k, x in ((1, 65), (2, 60))]
    assert either == approx(sum(alone) - both, rel=1e-9)
    assert pv(th.On("dead/dead"), basis, **couple) == approx(1 - DELTA * either, rel=1e-9)


def test_one_life_may_outlast_the_others_table():
    basis = th.Basis(th.joint_life(life(CLOSED).model, life(0.1).model), 0)
    value = pv(th.While(["alive/alive", "dead/alive"]), basis, issue_age=62, second_issue_age=0)
    assert value == approx(10, rel=1e-9)


@pytest.mark.parametrize("deferred", [0, 5])
def test_guaranteed_annuity(deferred):
    contract = products.life_annuity(deferred=deferred, guaranteed=10)
    found = th.value(contract, life(MAKEHAM), {"issue_age": 70}, rtol=1e-8).premium
    t = np.arange(deferred, 70)
    alive = makeham_survival(70, np.where(t < deferred + 10, deferred, t))
    assert found == approx(alive @ 1.05**-t, rel=1e-8)


def test_a_contract_for_life_ends_even_if_the_dead_were_once_paid():
    contract = products.life_annuity(guaranteed=10)
    assert th.value(contract, life(CLOSED, 0), {"issue_age": 60}).premium == approx(10)
    assert th.value(contract, life(0.1, 0), {"issue_age": 0}).premium == approx(
        10 + 1 / np.e / -np.expm1(-0.1)
    )


def test_annuity_certain():
    contract = products.annuity_certain(10, 12, frequency=12, timing="arrear")
    found = th.value(contract, life(MAKEHAM), {"issue_age": 90}).premium
    assert found == approx(np.sum(1.05 ** -(np.arange(1, 121) / 12)), rel=1e-9)


def test_calendar_tables_and_improvement():
    table = th.read_table("soa:1501")
    q = {(a, y): q for a, y, q in table.to_frame().rows()}
    found = pv(th.At(2, "alive"), life(table, 0), 2, issue_age=60, issue_year=1980.5)
    cells = [(60, 1980), (60, 1981), (61, 1981), (61, 1982)]
    assert found == approx(np.prod([(1 - q[cell]) ** 0.5 for cell in cells]), rel=1e-12)

    scale = th.read_scale("soa:3610")
    s = {(a, y): rate for a, y, rate in scale.to_frame().rows()}
    improved = life(CLOSED.improved(scale, 2030), 0)
    for issue_year in (2020, 2030, 2050):
        years = range(min(issue_year, 2030) + 1, max(issue_year, 2030) + 1)
        factor = np.prod([1 - s[61, min(y, 2036)] for y in years]) ** np.sign(issue_year - 2030)
        found = pv(th.On("dead"), improved, 1, issue_age=61, issue_year=issue_year)
        assert found == approx(0.2 * factor, rel=1e-12)


def test_population_reserves_agree_under_equivalence():
    v, times = th.value(INCOME, TEXTBOOK, {"issue_age": 40}), [0, 3, 10.4, 25]
    ahead = v.population_reserve(times)
    assert v.population_reserve(times, retrospective=True) == approx(ahead, rel=1e-7, abs=1e-4)
    p = th.life_table(disability(), {"issue_age": 40}, [10.4]).probabilities[0]
    by_state = [v.retrospective_reserve(10.4, state) for state in disability().states]
    assert p @ by_state == approx(ahead[2], rel=1e-7)


def test_a_survivors_retrospective_reserve_is_the_premiums_with_interest():
    v = th.value(products.term_life(20, 1000), life(MAKEHAM), {"issue_age": 50})
    expected = v.premium * np.sum(1.05 ** np.arange(1, 11))
    assert v.retrospective_reserve(10, "alive") == approx(expected, rel=1e-9)


def test_amount_at_risk_and_the_premium_split():
    v = th.value(products.endowment(3, 1000, frequency=1), life(CLOSED), {"issue_age": 60})
    reserves = v.reserve([0, 1, 2, 3])
    split = v.premium_split()
    assert split["risk"].to_list() == approx(
        np.array([0.1, 0.2, 0.5]) * (1000 - reserves[1:]) / 1.05, abs=1e-7
    )
    assert split["savings"].to_list() == approx(reserves[1:] / 1.05 - reserves[:-1])
    assert split["premium"].to_list() == approx([v.premium] * 3)
    assert v.amount_at_risk(1 - 1e-7, ("alive", "dead")) == approx(1000 - reserves[1], rel=1e-6)


def test_the_value_of_prevention():
    premiums = {"level": th.While("active", end=5)}
    contract = th.Contract(10, {"income": th.While("disabled")}, premiums)
    basis = th.Basis(WILLEKENS, 0.04)
    v = th.value(contract, basis, {"issue_age": 40})
    held = {"issue_age": 40, "premium": v.premium}
    active, disabled = (
        th.value(contract, basis, {**held, "elapsed": 2, "state": s})
        for s in ("active", "disabled")
    )
    effect = v.avoiding(2, ("active", "disabled"))
    assert effect.pv_benefits == approx(active.pv_benefits - disabled.pv_benefits)
    assert effect.pv_premiums == approx(active.pv_premiums - disabled.pv_premiums)
    assert effect.reserve == approx(v.reserve(2, "active") - v.reserve(2, "disabled"))
    halved = th.Basis(th.Model({**WILLEKENS.transitions, ("active", "disabled"): 0.001068}), 0.04)
    effect = v.lowering(("active", "disabled"), 0.5)
    assert effect.premium == approx(
        th.value(contract, halved, {"issue_age": 40}).premium - v.premium
    )
    assert effect.reserve == approx(th.value(contract, halved, held).reserve)


def test_cash_flows_by_period():
    from bases import disability_rates

    payments = {
        "arrear": th.While("sick", 4, frequency=4, timing="arrear"),
        "advance": th.While("healthy", 4, frequency=4),
        "claim": th.On("dead", frequency=1),
    }
    flows = th.value(th.Contract(1.5, payments), TEXTBOOK, {"issue_age": 60}).cashflows(4)
    at = Forward(disability_rates(60), 0, np.arange(7) / 4).at
    amounts = flows.pivot("payment", index="start", values="amount")
    assert amounts["arrear"].to_list() == approx([*(at(k / 4)[0][1] for k in range(1, 7)), 0, 0])
    assert amounts["advance"].to_list() == approx([*(at(k / 4)[0][0] for k in range(6)), 0, 0])
    dead = at(1)[0][2], at(1.5)[0][2]
    assert amounts["claim"].to_list() == approx([0, 0, 0, dead[0], 0, 0, 0, dead[1] - dead[0]])


def test_discounted_portfolio_cash_flows_are_the_present_values():
    random = np.random.default_rng(3)
    data = {
        **policies(200),
        "elapsed": random.uniform(0, 4, 200),
        "state": random.choice(["healthy", "sick"], 200),
        "count": random.integers(1, 4, 200),
        "office": random.choice(["north", "south"], 200),
        "premium": 900,
    }
    benefits = {
        **INCOME.benefits,
        "late": th.On("sick", frequency=2),
        "end": th.At(INCOME.term, None),
    }
    contract = th.Contract(INCOME.term, benefits, INCOME.premiums)
    basis = th.Basis(RATED.model, th.Curve.from_spot([2, 10], [0.01, 0.03]))
    values = th.value_portfolio(contract, basis, data)
    flows = th.portfolio_cashflows(contract, basis, data, by="office", threads=1)
    assert flows.equals(th.portfolio_cashflows(contract, basis, data, by="office", threads=2))
    for office, name, total in (
        flows.group_by("office", "payment").agg(pl.sum("present_value")).rows()
    ):
        weights = data["count"] * (data["office"] == office)
        assert total == approx(weights @ values[f"pv_{name}"].to_numpy(), rel=1e-8)


def test_group_equivalence():
    data = {**policies(20), "count": np.arange(20)}
    level = th.group_premium(INCOME, RATED, data)
    values = th.value_portfolio(INCOME, RATED, {**data, "premium": level})
    assert data["count"] @ values["reserve"].to_numpy() == approx(0, abs=1e-6)


def test_descriptions_and_results_pickle():
    table = th.read_table("soa:3287", fractional="uniform")
    rate = th.by("sex", {"M": table, "F": th.function(np.sqrt, age, (1, 130)) / 500})
    basis, contract = life(rate, th.Curve.from_spot([5], [0.02])), products.endowment(10)
    v = th.value(contract, basis, {"issue_age": 40, "sex": "F"})
    again = th.value(*pickle.loads(pickle.dumps((contract, basis))), {"issue_age": 40, "sex": "F"})
    assert again.premium == v.premium
    assert pickle.loads(pickle.dumps(v)).reserve(3) == v.reserve(3)


def test_integrals_of_formulas():
    found = th.integral(MAKEHAM, {"issue_age": 30}, 0, [0, 10, 80])
    assert np.exp(-found) == approx(makeham_survival(30, np.array([0, 10, 80])), rel=1e-12)
    assert th.integral(CLOSED, {"issue_age": 60.5}, 0, 2) == approx(
        -np.log(0.9**0.5 * 0.8 * 0.5**0.5)
    )
    assert th.integral(th.time**-0.5, {"issue_age": 0}, 0, 4) == approx(4, rel=1e-8)


def test_the_premium_split_for_life_ends_with_the_table():
    basis = life(th.Table.from_q([0.1, 0.3, 0.5, 1], first_age=90), 0.03)
    split = th.value(th.products.whole_life(frequency=1), basis, {"issue_age": 90}).premium_split()
    assert split["end"].to_list() == [1, 2, 3, 4]
