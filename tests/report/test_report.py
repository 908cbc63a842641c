"""The report's figures are those of the library, on a page that stands alone."""

import base64
import datetime
import hashlib
import re
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import thiele as th
from thiele import projection, risk, solidarity
from thiele._policies import reading as policy_files
from thiele.report import markup, pictures, write_report

approx = pytest.approx
EXAMPLES = Path(__file__).parents[2] / "examples"
CONTRACT, BASIS, FILES = "Appendix A. Contracts", "Appendix B. Valuation basis", "Appendix C. Files"
POLICY = "One policy, as an illustration"

PRODUCT = """format = 1
[basis]
interest = 0.03
[basis.transitions]
"healthy -> sick" = "0.02 * rating"
"sick -> healthy" = 0.3
"healthy -> dead" = "gompertz(5e-5, 1.09)"
"sick -> dead" = 0.05
[contract]
term = 8
benefits.income = { while = "sick", amount = 20000 }
premiums.level = { while = "healthy", frequency = 1 }
expenses.upkeep = { while = "healthy", amount = 30 }
"""
SCENARIOS = "[scenarios]\nworse.scale = { sick = 1.25 }\nlower.interest_shift = -0.01\n"
POLICIES = """id,issue_age,elapsed,state,rating,count
A,30,0,healthy,1,10
B,40,1.5,healthy,1.5,100
C,50,2,sick,1,3
D,45,3,healthy,3,20
E,35,4,sick,2,1
"""


class Page(HTMLParser):
    """The text and the table rows of each section, the pictures, and every tag."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.pictures, self.text, self.rows = [], {}, {"": ""}, {}
        self._section, self._open = "", None
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self._open, given = tag, dict(attributes)
        self.tags.append((tag, given))
        if tag == "img":
            kind, data = given["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures[given["alt"]] = ElementTree.fromstring(base64.b64decode(data))
        elif tag == "tr":
            self.rows.setdefault(self._section, []).append([])

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        self._section = data if self._open == "h2" else self._section
        self.text[self._section] = self.text.get(self._section, "") + data
        if self._open in ("td", "th"):
            self.rows[self._section][-1].append(data)

    def numbers(self, section, first, which=0):
        row = [row for row in self.rows[section] if row[0] == first][which]
        return [float(x.replace(",", "").replace("−", "-").rstrip("%")) for x in row[1:]]


def report(folder, product=PRODUCT, policies=POLICIES, **keywords):
    paths = [folder / name for name in ("product.toml", "policies.csv", "report.html")]
    for path, text in zip(paths, (product, policies), strict=False):
        path.write_text(text, encoding="utf-8")
    write_report(*paths, **keywords)
    return Page(paths[2]), (*th.read_product(paths[0]), paths[1])


@pytest.fixture
def tables_only(monkeypatch):
    """The pictures take most of the time."""
    drawing = pictures.picture
    for name, module in list(sys.modules.items()):
        if name.startswith("thiele.report.") and getattr(module, "picture", None) is drawing:
            monkeypatch.setattr(module, "picture", lambda *_: "")


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return report(tmp_path_factory.mktemp("report"), PRODUCT + SCENARIOS, rtol=1e-9)


def test_totals_are_weighted_by_count(example):
    page, inputs = example
    values, book = th.value_portfolio(*inputs), pl.read_csv(inputs[2])
    figures = values.select(pl.lit(1.0), "pv_benefits", "pv_expenses", "pv_premiums", "reserve")
    for state in ("healthy", "sick", "All"):
        count = book["count"].to_numpy() * ((book["state"] == state).to_numpy() | (state == "All"))
        assert page.numbers("Results", state) == approx(count @ figures.to_numpy(), abs=0.5)
    assert "134 policies, in 5 rows" in page.text[""]


def test_cash_flows_by_year(example):
    page, inputs = example
    flows = th.portfolio_cashflows(*inputs, frequency=1)["amount"].to_numpy().reshape(-1, 3)
    for label, years in (("2", flows[1:2]), ("6 to 8", flows[5:]), ("All", flows)):
        income, level, upkeep = years.sum(axis=0)
        expected = [income, upkeep, level, income + upkeep - level]
        assert page.numbers("Cash flows", label) == approx(expected, abs=0.5)


def test_sensitivities_are_derivatives_times_the_step(example):
    page, inputs = example
    base = risk.scenarios(*inputs, {}).row(0, named=True)
    slopes = risk.sensitivities(*inputs).total()
    for label, row, step in (
        ("healthy → sick +10%", 0, 0.1),
        ("interest +0.1 percentage points", -1, 0.001),
    ):
        _, premium, reserve = slopes.row(row)
        change, *shares = page.numbers("Sensitivities", label)
        assert change == approx(step * reserve, abs=0.5)
        expected = [reserve / base["pv_benefits"], premium / base["premium"]]
        assert shares == approx(100 * step * np.array(expected), abs=0.005)


def test_scenarios(example):
    page, inputs = example
    bases = th.read_scenarios(inputs[2].with_name("product.toml"))
    base, *others = risk.scenarios(*inputs, bases).iter_rows(named=True)
    for row in others:
        *amounts, premiums = page.numbers("Scenarios", row["scenario"].capitalize())
        assert amounts == approx([row["reserve"], row["reserve"] - base["reserve"]], abs=0.5)
        assert premiums == approx(100 * (row["premium"] / base["premium"] - 1), abs=0.005)


def test_the_typical_policy_is_the_weighted_median(example):
    page, inputs = example
    assert "Policy B is" in page.text[POLICY]
    row = th.value_portfolio(*inputs).row(1, named=True)
    names = ("premium", "pv_benefits", "pv_expenses", "pv_premiums", "reserve")
    shown = [float(x.replace(",", "").replace("−", "-")) for x in page.rows[POLICY][1]]
    assert shown == approx([row[name] for name in names], abs=0.005)


def test_the_inputs_are_described_and_hashed(example):
    page, (_, _, policies) = example
    assert ["sick → healthy", "0.3"] in page.rows[BASIS]
    assert ["level", "premium", "While in healthy, yearly in advance", "1"] in page.rows[CONTRACT]
    digest = hashlib.sha256(policies.read_bytes()).hexdigest()
    assert ["policies.csv", digest] in page.rows[FILES]
    assert f"{th.__version__}, with a relative tolerance of 1e-09" in page.text[FILES]
    assert str(policies.parent) not in page.source


def test_the_page_stands_alone(example):
    page, _ = example
    assert len(page.pictures) == 5
    assert "Left out" not in page.source
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "a"}
    assert "url(" not in page.source
    assert "http://" not in page.source


def test_markup_in_names_stays_text(tmp_path):
    state, payment = "<b>$病$</b>", "_<script>&amp;"
    product = (PRODUCT + SCENARIOS.replace("{ sick", '{ "sick"')).replace("sick", state)
    product = product.replace("income", f'"{payment}"').replace("worse", '"</td><i>"')
    page, _ = report(
        tmp_path,
        product,
        POLICIES.replace("sick", state).replace("B,", "<u>,"),
        title="<i>",
        currency="$<b>$",
    )
    assert not {tag for tag, _ in page.tags} & {"b", "script", "i", "u"}
    assert {state, payment} <= {row[0].strip() for row in page.rows["Results"]}
    assert "</td><i>" in [row[0] for row in page.rows["Scenarios"]]
    assert "Policy <u> is" in page.text[POLICY]
    assert state in page.pictures["States and transitions"].itertext()
    assert payment in page.pictures["Expected cash flows by year"].itertext()


@pytest.mark.usefixtures("tables_only")
def test_chunks_add_up_to_the_same_tables(example, tmp_path, monkeypatch):
    read, seen = policy_files.read_policies, []
    monkeypatch.setattr(
        policy_files, "read_policies", lambda *given, **_: read(*given, batch_rows=2)
    )
    page, _ = report(tmp_path, PRODUCT + SCENARIOS, rtol=1e-9, progress=seen.append)
    for section in ("Results", "Data", "Cash flows", "Run-off", "Sensitivities", "Scenarios"):
        assert page.rows[section] == example[0].rows[section]
    assert len(seen) == 7
    assert seen == sorted(seen)
    assert seen[-1] == 1


def assert_revalued(page, inputs):
    reserves = risk.scenarios(*inputs, {"up": {("sick", "healthy"): 1.1}})["reserve"]
    change = page.numbers("Sensitivities", "sick → healthy +10%")[0]
    assert change == approx(reserves[1] - reserves[0], 1e-3)
    assert "full revaluation" in page.text["Sensitivities"]
    assert "Left out" not in page.source


def test_a_waiting_period_is_revalued_and_simulated(tmp_path):
    page, inputs = report(tmp_path, PRODUCT.replace("20000", "20000, waiting = 0.5"))
    assert_revalued(page, inputs)
    assert "relative tolerance of 1e-06" in page.text[FILES]
    assert len(page.pictures) == 5


@pytest.mark.usefixtures("tables_only")
def test_natural_premiums_are_revalued(tmp_path):
    level = 'premiums.level = { while = "healthy", frequency = 1 }'
    assert_revalued(*report(tmp_path, PRODUCT.replace(level, "natural_premiums = {}")))


@pytest.mark.usefixtures("tables_only")
def test_cash_flows_that_never_end_are_left_out_with_the_reason(tmp_path):
    product = PRODUCT.replace("term = 8", 'benefits.grave = { while = "dead" }')
    page, _ = report(tmp_path, product.replace("frequency = 1", "end = 8"), rtol=1e-4)
    assert "Left out: the cash flows. The reason: policies.csv, row" in page.text["Cash flows"]
    assert "Sensitivities" in page.rows
    assert str(tmp_path) not in page.source


@pytest.mark.usefixtures("tables_only")
def test_a_curve_and_file_options(tmp_path):
    curve = "{ maturities = [1, 10], rates = [0.02, 0.03] }\npremium_basis = { interest = 0.01 }"
    options = th.FileOptions(columns={"rating": "factor"})
    policies = POLICIES.replace("rating", "factor")
    page, _ = report(tmp_path, PRODUCT.replace("0.03", curve), policies, options=options)
    assert page.numbers(BASIS, "Spot rate") == [2, 3]
    assert "All of them are listed" in page.text[BASIS]
    assert "Interest is 1% a year" in page.text[BASIS]
    assert "Change in premiums" not in page.text["Sensitivities"]
    assert ["columns", "rating=factor"] in page.rows[FILES]


@pytest.mark.parametrize(
    ("product", "policies", "message"),
    [
        (PRODUCT, POLICIES.replace("45,3", "45,9"), r"row 5 \(id D\).*after the end"),
        (PRODUCT, POLICIES.replace("50,2", "old,2"), r"row 4 \(id C\), column issue_age"),
        (PRODUCT, POLICIES.partition("\n")[0], "no policies"),
        (PRODUCT + '[scenarios]\nx.scale = { sick = "2.5 - rating" }', POLICIES, r"\(id D\)"),
    ],
    ids=["late", "unreadable", "empty", "scenario"],
)
def test_bad_policies_are_errors_and_leave_the_output_alone(product, policies, message, tmp_path):
    (tmp_path / "report.html").write_text("before")
    with pytest.raises(th.InputError, match=message):
        report(tmp_path, product, policies)
    assert (tmp_path / "report.html").read_text() == "before"
    assert len(list(tmp_path.iterdir())) == 3


def test_an_input_is_never_overwritten(example):
    policies = example[1][2]
    with pytest.raises(th.InputError, match="would overwrite"):
        write_report(policies.with_name("product.toml"), policies, policies)


def test_numbers_are_rounded_for_reading():
    assert markup.fixed(-1234.567, 2) == "−1,234.57"
    assert markup.fixed(-1e-9, 2, signed=True) == "0.00"
    assert [markup.decimals(size) for size in (0, 1.5, 372.86, 3616.4, 2e4)] == [0, 4, 2, 2, 0]


@pytest.mark.usefixtures("tables_only")
def test_the_heading_says_what_was_not_given(example, tmp_path):
    head = example[0].text[""]
    assert ("Valuation of a book of 134 policies" in head, head.count("Not stated")) == (True, 2)
    stated = {"valuation_date": "2025-12-31", "run_date": datetime.date(2026, 1, 5)}
    page, _ = report(tmp_path, title="Year end", currency="CHF", **stated)
    for words in ("Year end", "31 December 2025", "5 January 2026", "CHF"):
        assert words in page.text[""]
    assert ["Reviewed by"] in page.rows["Sign-off"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"run_date": "soon"}, "the run date must be a date"),
        ({"title": 3}, "the title must be text"),
        ({"valuation_date": "2025-12-31", "options": th.FileOptions(date="2024-12-31")}, "both"),
        ({"by": "office"}, "office"),
        ({"by": {"issue_age": [40, 50]}}, "begin at 40"),
        ({"reserving_scenario": "none"}, "scenario"),
        ({"reserving_scenario": "worse", "reserving": "x.toml"}, "not both"),
    ],
)
def test_bad_requests(tmp_path, keywords, message):
    with pytest.raises(th.InputError, match=message):
        report(tmp_path, PRODUCT + SCENARIOS, **keywords)


@pytest.mark.usefixtures("tables_only")
def test_the_checks_of_the_data_reach_across_chunks(tmp_path, monkeypatch):
    read = policy_files.read_policies
    monkeypatch.setattr(
        policy_files, "read_policies", lambda *given, **_: read(*given, batch_rows=2)
    )
    rows = POLICIES + "A,30,8,healthy,1,1\n,30,1,dead,1,1\nA,20,-1,healthy,1,0\n"
    page, _ = report(tmp_path, policies=rows.replace("\n", ",x\n"), future=True)
    checks = {row[0]: row[1:] for row in page.rows["Data"]}
    assert checks["With a duplicated id"] == ["3", "All are valued. They share A."]
    for check in (
        "Without an id",
        "At the end of their term",
        "With a count of 0",
        "Not yet issued",
    ):
        assert checks[check][0] == "1"
    assert checks["With nothing left to pay or receive"][0] == "2"
    assert page.numbers("Data", "issue_age") == [8, 20, 35, 50]
    assert checks["state"] == ["healthy (5), sick (2), dead (1)"]
    assert "Not used: “x”" in page.text["Data"]
    assert "no column “premium”" in page.text["Data"]
    assert "3 rows with a duplicated id" in page.text["Summary"]


def test_negative_reserves_leave_out_those_of_new_policies(example):
    page, inputs = example
    reserves, count = th.value_portfolio(*inputs)["reserve"], pl.read_csv(inputs[2])["count"]
    below = reserves < -1e-3
    assert below.any()
    amounts = reserves * count
    expected = [
        count.filter(below).sum(),
        amounts.filter(below).sum(),
        amounts.filter(~below).sum(),
    ]
    assert page.numbers("Results", "All", -1) == approx(expected, abs=0.5)


@pytest.mark.usefixtures("tables_only")
def test_a_change_of_premiums_is_of_those_that_can_change(tmp_path):
    rows = "issue_age,rating,count,premium\n30,1,99,900\n40,2,1,\n"
    page, (contract, basis, _) = report(tmp_path, PRODUCT + SCENARIOS, rows)
    free = {"issue_age": [40], "rating": [2]}
    base, worse = risk.scenarios(contract, basis, free, {"worse": {"sick": 1.25}})["premium"]
    assert page.numbers("Scenarios", "Worse")[-1] == approx(100 * (worse / base - 1), abs=0.005)
    slope = risk.sensitivities(contract, basis, free).total().row(0)[1]
    shown = page.numbers("Sensitivities", "healthy → sick +10%")[-1]
    assert shown == approx(10 * slope / base, abs=0.005)
    assert page.rows["Scenarios"][0][-1] == "Change in premiums, 1 policy only"
    assert "no ids" in page.text["Summary"]


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    folder, product = tmp_path_factory.mktemp("book"), EXAMPLES / "book/product.toml"
    rows = pl.read_csv(EXAMPLES / "book/policies.csv").head(24)
    rows.with_columns(count=1 + pl.int_range(24) % 3).write_csv(folder / "book.csv")
    write_report(
        product,
        folder / "book.csv",
        folder / "report.html",
        currency="EUR",
        by={"issue_age": [0, 40]},
        reserving_scenario="lower_interest",
        stresses=EXAMPLES / "book/solvency2.toml",
    )
    given = *th.read_product(product), folder / "book.csv"
    return Page(folder / "report.html"), given, th.read_scenarios(product)["lower_interest"]


def test_a_book_gross_ceded_and_net_by_product_and_band(book):
    page, inputs, _ = book
    rows = pl.read_csv(inputs[2])
    names = "pv_benefits", "pv_expenses", "pv_premiums", "reserve", "pv_ceded", "net_reserve"
    figures = th.value_portfolio(*inputs).select(pl.lit(1.0), *names).to_numpy()
    groups = {"TERM": rows["product"] == "TERM", "40 and over": rows["issue_age"] >= 40}
    for name, own in groups.items():
        expected = (rows["count"] * own).to_numpy() @ figures
        assert page.numbers("Results", name) == approx(expected, abs=0.5)
    assert page.numbers("Data", "sum_insured")[0] == rows["sum_insured"].count()
    *_, gross, ceded, net = page.numbers("Cash flows", "All")
    flows = th.portfolio_cashflows(*inputs, frequency=1).filter(kind="ceded")
    assert [ceded, net] == approx([flows["amount"].sum(), gross - ceded], abs=1)
    assert "Reserve (EUR)" in page.pictures["The reserve by product"].itertext()


def test_the_run_off_opens_at_the_reserve_on_the_reserving_basis(book):
    page, inputs, prudent = book
    years = projection.run_off(*inputs, reserving=prudent, frequency=1)
    span, end = years[5:10].sum().row(0, named=True), years.row(9, named=True)
    expected = [span["premiums"], span["interest"], span["benefits"] + span["expenses"]]
    expected += [span["profit"], span["net_profit"]]
    expected += [end[f"{x}reserve"] + end[f"{x}outstanding"] for x in ("", "net_")]
    assert page.numbers("Run-off", "6 to 10") == approx(expected, abs=0.5)
    held = risk.scenarios(*inputs, {"held": prudent}).select("reserve", "net_reserve").row(1)
    assert page.numbers("Run-off", "Now") == approx(held, rel=1e-6, abs=0.5)
    assert page.numbers("Run-off", "Interest") == approx([years["profit_interest"].sum()], abs=0.5)
    assert page.numbers("Run-off", "active")[2] == approx(years["count_active"][4], abs=0.05)


def test_capital_gross_and_net(book):
    page, (contract, *rest), _ = book
    stresses = risk.read_stresses(EXAMPLES / "book/solvency2.toml")
    both = [risk.capital(x, *rest, *stresses, by="product") for x in (contract, contract.net())]
    section = "Stresses and capital"
    lapse = [x for found in both for x in found.risks.filter(risk="lapse").row(0)[2:]]
    assert page.numbers(section, "Lapse") == approx(lapse, abs=0.5)
    assert page.numbers(section, "Capital")[::2] == approx([x.total for x in both], abs=0.5)
    shares = [x.groups.filter(product="TERM")["allocated"][0] for x in both]
    assert page.numbers(section, "TERM") == approx(shares, abs=0.5)
    assert page.numbers("Summary", "Cost-of-capital margin, net") == approx([both[1].margin], abs=1)
    assert page.numbers(section, "(2) Longevity") == [-0.25, 1]


def test_formulas_stay_out_of_the_prose(book):
    page = book[0]
    prose = " ".join(re.findall(r"<(?:p|li|dd|td|figcaption)>([^<]*)<", page.source))
    assert "runs to age 65" in prose
    assert not re.findall(r"\) years|\) times|issue_age [-*]| \* ", prose)
    assert "term = 65 - issue_age" in page.text[CONTRACT]


@pytest.mark.parametrize(
    "more", ["", 'benefits.back = { on = "dead", amount = "maximum(0, reserve)" }\n']
)
def test_cross_subsidies_streamed_or_iterated(tmp_path, more):
    tariff = {"issue_age": [0, 42]}
    page, inputs = report(tmp_path, PRODUCT + more, tariff=tariff, by="rating")
    found = solidarity.cross_subsidy(*inputs, tariff)
    assert f"{found.redistributed:,.0f}" in page.text["Cross-subsidies"]
    assert "issue age (in bands from 0 and 42). It has 2 cells" in page.text["Cross-subsidies"]
    for rating, *figures, _ in found.by("rating").rows():
        assert page.numbers("Cross-subsidies", f"{rating:g}") == approx(figures, abs=0.5)
    assert "Transfers by rating" in page.pictures


@pytest.mark.usefixtures("tables_only")
def test_many_groups_still_add_up_and_a_long_curve_says_what_it_shows(tmp_path):
    curve = f"{{ maturities = {list(range(1, 61))}, rates = {[0.02] * 60} }}"
    rows = "issue_age,rating\n" + "".join(f"{20 + k / 2},1\n" for k in range(70))
    page, _ = report(tmp_path, PRODUCT.replace("0.03", curve), rows, by="issue_age")
    assert page.numbers("Results", "11 others")[0] == 11
    shown = sum(len(row) - 1 for row in page.rows[BASIS] if row[0] == "Spot rate")
    assert f"It has 60 rates, and is shown at {shown} maturities" in page.text[BASIS]


@pytest.mark.usefixtures("tables_only")
def test_a_run_off_is_left_out_only_if_it_was_not_asked_for(tmp_path):
    by_state = "{ states = { healthy = 0.03, sick = 0.02, dead = 0.03 } }"
    product = PRODUCT.replace("format = 1", "format = 2").replace("0.03", by_state)
    page, _ = report(tmp_path, product)
    assert "Left out: the run-off" in page.text["Run-off"]
    assert "lacks the run-off" in page.text["Summary"]
    with pytest.raises(th.InputError, match="state"):
        report(tmp_path, product, floor=0)


@pytest.mark.usefixtures("tables_only")
def test_dated_policies_and_a_reserving_file_with_a_column_of_its_own(tmp_path):
    prudent = tmp_path / "prudent.toml"
    prudent.write_text(PRODUCT.replace("0.02 * rating", "0.02 * rating * margin"))
    rows = "birth_date,issue_date,rating,margin\n1980-01-01,2022-01-01,1,1.5\n"
    options = th.FileOptions(date="2025-01-01")
    page, inputs = report(tmp_path, policies=rows, options=options, reserving=prudent)
    assert "1 January 2025" in page.text[""]
    assert "valued as new" not in page.text["Summary"]
    assert "Every column of the data is used" in page.text["Data"]
    held = risk.scenarios(*inputs, {"held": th.read_product(prudent)[1]}, options=options)
    assert page.numbers("Run-off", "Now") == approx([held["reserve"][1]], abs=0.5)
    assert "prudent.toml" in [row[0] for row in page.rows[FILES]]
    with pytest.raises(th.InputError, match="would overwrite"):
        write_report(tmp_path / "product.toml", inputs[2], prudent, reserving=prudent)
