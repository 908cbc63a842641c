"""Books of several products, frequencies by policy, and interest by label."""

import math
import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import thiele as th
from thiele import risk, solidarity
from thiele._engine.program import Program

col = th.col
MU = {"TERM": 0.01, "ANN": 0.05}
INSURED = th.Model({("alive", "dead"): MU["TERM"]})
RETIRED = th.Model({("retired", "dead"): MU["ANN"]})
HEALTH = th.Model(
    {
        ("healthy", "sick"): th.by("sex", {"M": 0.02, "F": 0.03}),
        ("sick", "healthy"): 0.5,
        ("healthy", "dead"): 0.004,
        ("sick", "dead"): 0.05,
    }
)
RATES = {"EUR": th.Curve.from_spot([1, 5, 30], [0.01, 0.02, 0.03]), "USD": 0.04}


def products(mode=None):
    mode = col("mode") if mode is None else mode
    return {
        "TERM": th.Contract(
            col("term"),
            {"death": th.On("dead", col("cover"))},
            {"level": th.While("alive", frequency=mode)},
        ),
        "ANN": th.Contract(20, {"pension": th.While("retired", col("income"), frequency=mode)}),
        "IP": th.Contract(
            col("term"),
            {"sickness": th.While("sick", col("income")), "death": th.On("dead", 1000)},
            {"level": th.While("healthy")},
        ),
    }


def bases(interest):
    models = {"TERM": INSURED, "ANN": RETIRED, "IP": HEALTH}
    return {name: th.Basis(model, interest) for name, model in models.items()}


CONTRACT = th.by("product", products())
BASIS = th.by("product", bases(th.by("currency", RATES)))
ROWS = [
    {"product": "TERM", "currency": "USD", "term": 10, "cover": 1e5, "mode": 12},
    {"product": "IP", "currency": "EUR", "term": 15, "income": 2e4, "sex": "F"},
    {"product": "ANN", "currency": "USD", "income": 5e3, "mode": 4, "elapsed": 3},
    {"product": "TERM", "currency": "EUR", "term": 20, "cover": 2e5, "mode": 1},
    {"product": "IP", "currency": "USD", "term": 9, "income": 1e4, "sex": "M", "elapsed": 2}
    | {"state": "sick"},
    {"product": "TERM", "currency": "USD", "term": 12, "cover": 3e5, "mode": 2, "elapsed": 4},
    {"product": "ANN", "currency": "EUR", "income": 7e3, "mode": 12},
]
ROWS = [{"id": f"p{k}", "issue_age": 40, "elapsed": 0, **row} for k, row in enumerate(ROWS)]
BOOK = pl.DataFrame(ROWS, infer_schema_length=None)


def alone(row):
    """The row's product, written without any choice."""
    name = row["product"]
    return products(row.get("mode", 1))[name], bases(RATES[row["currency"]])[name]


def changed(row, **cells):
    return pl.DataFrame(
        [{**own, **cells} if k == row else own for k, own in enumerate(ROWS)],
        infer_schema_length=None,
    )


def test_each_row_is_valued_as_it_is_alone():
    found = th.value_portfolio(CONTRACT, BASIS, BOOK, deviation=True)
    assert found["id"].to_list() == BOOK["id"].to_list()
    for row, own in zip(ROWS, found.drop("id").iter_rows(named=True), strict=True):
        wanted = th.value_portfolio(*alone(row), row, deviation=True).row(0, named=True)
        assert own == {name: wanted.get(name, 0.0) for name in own}
        assert th.value(CONTRACT, BASIS, row).reserve == own["reserve"]
    for row, own in zip(BOOK.iter_rows(named=True), found["reserve"], strict=True):
        assert th.value(CONTRACT, BASIS, row).reserve == own


def test_closed_forms():
    def annuity(mu, years, mode):
        return sum((1.04 * math.exp(mu)) ** (-k / mode) for k in range(years * mode)) / mode

    found, force = th.value_portfolio(CONTRACT, BASIS, BOOK), 0.01 + math.log(1.04)
    cover = 1e5 * 0.01 / force * -math.expm1(-10 * force)
    assert found["premium"][0] == pytest.approx(cover / annuity(0.01, 10, 12), rel=1e-8)
    assert found["reserve"][2] == pytest.approx(5e3 * annuity(0.05, 17, 4), rel=1e-8)


def test_other_products_cells_may_be_junk_and_their_columns_absent(tmp_path):
    path = tmp_path / "book.csv"
    junk = BOOK.cast(pl.String).with_columns(
        pl.col("term", "cover", "income", "mode", "sex").fill_null("n/a"), duration=pl.lit("?")
    )
    junk.write_csv(path)
    assert_frame_equal(*(th.value_portfolio(CONTRACT, BASIS, book) for book in (path, BOOK)))
    term = BOOK.filter(product="TERM").drop("income", "sex", "state")
    assert th.value_portfolio(CONTRACT, BASIS, term)["pv_pension"].to_list() == [0, 0, 0]
    with pytest.raises(th.InputError, match=r'row 2 .*column sex: .*no such column.*product "IP"'):
        th.value_portfolio(CONTRACT, BASIS, BOOK.drop("sex"))


def test_a_date_of_birth_is_needed_only_by_its_product():
    couple = th.Contract(5, {"rent": th.While("alive", col("second_issue_age"))})
    contract = th.by("product", {"ONE": th.Contract(5, {"rent": th.While("alive")}), "TWO": couple})
    book = {"product": ["ONE", "TWO"], "issue_age": 40, "issue_date": "2020-01-01"}
    book["second_birth_date"] = [None, "1990-01-01"]
    options = th.FileOptions(date="2021-01-01")
    one, two = th.value_portfolio(contract, th.Basis(INSURED, 0), book, options=options)["reserve"]
    assert two == pytest.approx(30 * one)


@pytest.mark.parametrize(
    ("row", "cells", "message"),
    [
        (3, {"product": "TREM"}, 'column product: unknown label "TREM". Did you mean "TERM"'),
        (3, {"product": None}, "column product: the cell is empty"),
        (3, {"currency": "GBP"}, 'column currency: unknown label "GBP" for product "TERM"'),
        (3, {"mode": 0}, "column mode: a frequency must be a whole number from 1 to 366, not 0"),
        (2, {"mode": 2.5}, "column mode: .* not 2.5"),
        (2, {"mode": 65548}, "column mode: .* not 65548"),
        (2, {"mode": None}, "column mode: the cell is empty"),
        (0, {"state": "sick"}, 'column state: unknown state "sick"'),
        (5, {"elapsed": 13}, "column elapsed"),
    ],
)
def test_bad_rows_are_named(row, cells, message):
    with pytest.raises(th.InputError, match=rf"row {row + 1} \(id p{row}\), {message}") as error:
        th.value_portfolio(CONTRACT, BASIS, changed(row, **cells))
    assert len(error.value.faults) == 1
    with pytest.raises(th.InputError, match=next(iter(cells))):
        th.value(CONTRACT, BASIS, ROWS[row] | cells)


def test_a_name_in_two_groups_is_refused():
    fee = {"fee": th.While("alive")}
    contract = th.by("product", {"A": th.Contract(5, fee), "B": th.Contract(5, expenses=fee)})
    with pytest.raises(th.InputError, match=r'"fee" is among the benefits .* and the expenses'):
        th.value_portfolio(contract, th.Basis(INSURED, 0), {"product": "A", "issue_age": 1})


def test_choices_on_different_columns():
    contract = th.by("product", {name: products(1)[name] for name in MU})
    basis = th.by("lives", {"insured": th.Basis(INSURED, 0.04), "old": th.Basis(RETIRED, 0.04)})
    book = {"product": ["ANN", "TERM"], "issue_age": 40, "term": 10, "cover": 1, "income": 1}
    found = th.value_portfolio(contract, basis, {**book, "lives": ["old", "insured"]})
    assert found["pv_death"][1] == th.value(*alone(ROWS[0]), ROWS[0] | {"cover": 1}).pv_death
    with pytest.raises(th.InputError, match=r'row 2, column lives: .* for product "TERM"'):
        th.value_portfolio(contract, basis, {**book, "lives": "old"})
    with pytest.raises(th.InputError, match=r'for product "ANN".*"retired"'):
        th.value_portfolio(contract, th.Basis(INSURED, 0.04), book)


def test_frequency_from_a_label_and_on_every_kind_of_payment():
    def contract(mode, claims):
        return th.Contract(10, {"death": th.On("dead", frequency=claims)}, th.Natural(mode))

    mixed = contract(th.by("mode", {"M": 12, "A": 1}), 12 / col("months"))
    book = {"issue_age": 40, "mode": ["M", "A", "M", "A"], "months": [1, 3, 12, 3]}
    basis = th.Basis(INSURED, 0.04)
    found = th.value_portfolio(mixed, basis, book)["premium"].to_list()
    pairs = [(12, 12), (1, 4), (12, 1), (1, 4)]
    assert found == [th.value(contract(*p), basis, {"issue_age": 40}).premium for p in pairs]
    with pytest.raises(th.InputError, match="row 2, column months: a frequency"):
        th.value_portfolio(mixed, basis, {**book, "months": [1, 0, 12, 3]})


def test_nothing_is_compiled_twice(monkeypatch):
    th.value_portfolio(CONTRACT, BASIS, BOOK)
    monkeypatch.setattr(Program, "__init__", lambda *_: pytest.fail("compiled again"))
    th.value_portfolio(CONTRACT, BASIS, BOOK)
    risk.scenarios(CONTRACT, BASIS, BOOK, {})
    th.value(CONTRACT, BASIS, ROWS[0])


def test_choices_survive_pickling():
    copies = pickle.loads(pickle.dumps((CONTRACT, BASIS)))
    assert_frame_equal(th.value_portfolio(*copies, BOOK), th.value_portfolio(CONTRACT, BASIS, BOOK))


def test_no_rows():
    assert th.value_portfolio(CONTRACT, BASIS, BOOK.clear()).shape == (0, 10)
    assert th.portfolio_cashflows(CONTRACT, BASIS, BOOK.clear(), by="product").is_empty()


def test_cash_flows(tmp_path):
    path, keys = tmp_path / "flows.parquet", ["id", "start", "payment"]
    grouped = th.portfolio_cashflows(CONTRACT, BASIS, BOOK, frequency=1, by="id", per_policy=path)
    each = pl.concat(
        th.value(*alone(row), row).cashflows(1).with_columns(id=pl.lit(row["id"])) for row in ROWS
    )
    for found in (grouped, pl.read_parquet(path)):
        assert found["id"].is_sorted()
        paid = (frame.filter(pl.col("amount") != 0).sort(keys) for frame in (found, each))
        assert_frame_equal(*paid, check_column_order=False, rel_tol=1e-9)
    by_sex = th.portfolio_cashflows(CONTRACT, BASIS, changed(0, sex="X"), by="sex")
    assert set(by_sex["sex"]) == {None, "F", "M", "X"}


def test_sensitivities_and_scenarios():
    found = risk.sensitivities(CONTRACT, BASIS, BOOK)
    stresses = {"ill": {"sick": 1.2, "dead": 0.9}}
    stressed = risk.scenarios(CONTRACT, BASIS, BOOK, stresses, by_policy=True)
    for k, row in enumerate(ROWS):
        contract, basis = alone(row)
        wanted = risk.sensitivities(contract, basis, row).reserve
        assert {f: x[k] for f, x in found.reserve.items()} == {
            factor: wanted.get(factor, 0.0) for factor in found.factors
        }
        own = {"ill": stresses["ill"] if row["product"] == "IP" else {"dead": 0.9}}
        reserve = risk.scenarios(contract, basis, row, own)["reserve"][1]
        assert stressed["reserve"][len(ROWS) + k] == reserve
    with pytest.raises(th.InputError, match=r'no product has .*"lapsed"'):
        risk.scenarios(CONTRACT, BASIS, BOOK, {"lapses": {"lapsed": 2}})
    low = th.by("product", bases(0.01))
    totals = risk.scenarios(CONTRACT, BASIS, BOOK, {"low": low})
    wanted = th.value_portfolio(CONTRACT, low, BOOK)["pv_pension"].sum()
    assert totals["pv_pension"][1] == pytest.approx(wanted)


def test_simulation_agrees_with_the_moments():
    values = th.value_portfolio(CONTRACT, BASIS, BOOK, deviation=True)
    found = risk.simulate(CONTRACT, BASIS, BOOK, 20_000, 1, histories=True)
    assert abs(found.mean - values["reserve"].sum()) < 4 * found.standard_error
    assert found.losses.var() == pytest.approx((values["deviation"] ** 2).sum(), rel=0.06)
    moves = found.histories.join(BOOK.select("id", "product"), on="id")
    assert set(moves.filter(product="ANN").select("source", "target").rows()) == {
        ("retired", "dead")
    }


@pytest.mark.parametrize("prior", [None, {"z": {0.5: 0.5, 1.5: 0.5}}])
def test_simulated_lives_are_independent_across_products(prior):
    def basis(rate):
        return th.Basis(th.Model({("alive", "dead"): rate}), 0)

    rates = {"A": 0.07 * col("z"), "B": 0.07 * col("z"), "C": 0.07}
    basis = th.by("product", {name: basis(rate) for name, rate in rates.items()})
    book = {"product": list(rates), "issue_age": 40} | ({} if prior else {"z": 1})
    contract = th.Contract(10, {"death": th.On("dead")})
    losses = risk.simulate(contract, basis, book, 20_000, 1, prior=prior).losses
    assert losses.var() == pytest.approx(0.75, rel=0.05)


def test_group_premium_and_cross_subsidy():
    book = BOOK.filter(elapsed=0).filter(pl.col("product") != "ANN")
    values = th.value_portfolio(CONTRACT, BASIS, book, deviation=True)
    wanted = values["pv_benefits"].sum() / (values["pv_premiums"] / values["premium"]).sum()
    assert th.group_premium(CONTRACT, BASIS, book) == pytest.approx(wanted)
    found = solidarity.cross_subsidy(CONTRACT, BASIS, book)
    assert found.cells["premium"][0] == pytest.approx(wanted)
    assert found.probabilistic == pytest.approx((values["deviation"] ** 2).mean())
    assert sum(found.variance_parts) == pytest.approx(found.variance)
    assert found.with_tariff(["product", "currency"]).subsidizing == pytest.approx(0, abs=1e-9)


def test_cohorts():
    book = BOOK.filter(elapsed=0).with_columns(birth_year=1980)
    basis = th.by("product", bases(0.04))
    found = th.project_cohorts(CONTRACT, basis, book).cohorts
    for row, premium in zip(book.iter_rows(named=True), found["premium"], strict=True):
        own = products(row["mode"] or 1)[row["product"]], bases(0.04)[row["product"]]
        given = {name: x for name, x in row.items() if x is not None}
        assert premium == th.project_cohorts(*own, given).cohorts["premium"][0]
    with pytest.raises(th.InputError, match="flat rate"):
        th.project_cohorts(CONTRACT, BASIS, book)


def test_analyses_of_one_policy():
    row = BOOK.row(3, named=True)
    for analysis in (
        lambda *product: risk.loss_distribution(*product).mean,
        lambda *product: risk.loading(*product, 0.8).loaded,
        lambda *product: risk.implied_rho(*product, margin=0.1),
        lambda *product: risk.implied_rho(*product, prudent=0.02),
        lambda *product: risk.principle(*product, "standard deviation", 0.1).loaded,
    ):
        assert analysis(CONTRACT, BASIS, row) == analysis(*alone(ROWS[3]), ROWS[3])
    frail = th.Basis(INSURED.scaled({"dead": col("z")}), 0.03)
    prior, contracts = {"z": stats.gamma(4, scale=0.25)}, (products()["TERM"], products(1)["TERM"])
    mixed, plain = (solidarity.analyse(c, frail, ROWS[3], prior).subsidizing for c in contracts)
    assert np.isclose(mixed, plain, rtol=1e-12)


def test_proportional_hazard_of_a_choice():
    found = th.value(CONTRACT, risk.proportional_hazard(BASIS, 0.8), ROWS[3]).premium
    assert found == pytest.approx(risk.loading(CONTRACT, BASIS, ROWS[3], 0.8).loaded)
