"""The report's figures are those of the library, on a page that stands alone."""

import base64
import hashlib
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import thiele as th
from thiele import risk
from thiele._policies import reading as policy_files
from thiele.report import (
    markup,
    policy_section,
    portfolio_sections,
    product_sections,
    write_report,
    writer,
)

approx = pytest.approx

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

    def numbers(self, section, first):
        (row,) = (row for row in self.rows[section] if row[0] == first)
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
    monkeypatch.setattr(writer, "policy_section", lambda survey: "")
    for module in (portfolio_sections, product_sections):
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
        assert page.numbers("Portfolio totals", state) == approx(
            count @ figures.to_numpy(), abs=0.5
        )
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
        *amounts, premiums = page.numbers("Scenarios", row["scenario"])
        expected = [row[name] for name in ("pv_benefits", "pv_expenses", "pv_premiums", "reserve")]
        assert amounts == approx([*expected, row["reserve"] - base["reserve"]], abs=0.5)
        assert premiums == approx(100 * (row["premium"] / base["premium"] - 1), abs=0.005)


def test_the_typical_policy_is_the_weighted_median(example):
    page, inputs = example
    assert "Policy B is" in page.text["A typical policy"]
    row = th.value_portfolio(*inputs).row(1, named=True)
    names = ("premium", "pv_benefits", "pv_expenses", "pv_premiums", "reserve")
    shown = [float(x.replace(",", "").replace("−", "-")) for x in page.rows["A typical policy"][1]]
    assert shown == approx([row[name] for name in names], abs=0.005)
    texts = page.pictures["The distribution of the loss"].itertext()
    (mean,) = (text.removeprefix("mean: ") for text in texts if text.startswith("mean: "))
    assert float(mean) == approx(row["reserve"], abs=0.5)


def test_the_inputs_are_described_and_hashed(example):
    page, (_, _, policies) = example
    assert ["sick → healthy", "0.3"] in page.rows["Basis"]
    assert ["level", "premium", "While in healthy, yearly in advance", "1"] in page.rows["Contract"]
    digest = hashlib.sha256(policies.read_bytes()).hexdigest()
    assert ["policies.csv", digest] in page.rows["Provenance"]
    assert f"{th.__version__}, with a relative tolerance of 1e-09" in page.text["Provenance"]
    assert str(policies.parent) not in page.source


def test_the_page_stands_alone(example):
    page, _ = example
    assert len(page.pictures) == 6
    assert "Left out" not in page.source
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "a"}
    assert "url(" not in page.source
    assert "http://" not in page.source


def test_markup_in_names_stays_text(tmp_path, monkeypatch):
    monkeypatch.setattr(policy_section, "_losses", lambda *_: str)  # Slow, and shows no names.
    state, payment = "<b>$病$</b>", "_<script>&amp;"
    product = (PRODUCT + SCENARIOS.replace("{ sick", '{ "sick"')).replace("sick", state)
    product = product.replace("income", f'"{payment}"').replace("worse", '"</td><i>"')
    page, _ = report(tmp_path, product, POLICIES.replace("sick", state).replace("B,", "<u>,"))
    assert not {tag for tag, _ in page.tags} & {"b", "script", "i", "u"}
    assert {state, payment} <= {row[0] for row in page.rows["Portfolio totals"]}
    assert "</td><i>" in [row[0] for row in page.rows["Scenarios"]]
    assert "Policy <u> is" in page.text["A typical policy"]
    assert state in page.pictures["States and transitions"].itertext()
    assert payment in page.pictures["Expected cash flows by year"].itertext()


@pytest.mark.usefixtures("tables_only")
def test_chunks_add_up_to_the_same_tables(example, tmp_path, monkeypatch):
    read, seen = policy_files.read_policies, []
    monkeypatch.setattr(
        policy_files, "read_policies", lambda *given, **_: read(*given, batch_rows=2)
    )
    page, _ = report(tmp_path, PRODUCT + SCENARIOS, rtol=1e-9, progress=seen.append)
    for section in ("Portfolio totals", "Cash flows", "Sensitivities", "Scenarios"):
        assert page.rows[section] == example[0].rows[section]
    assert len(seen) == 4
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
    assert "relative tolerance of 1e-06" in page.text["Provenance"]
    assert "simulated lives" in page.text["A typical policy"]
    assert len(page.pictures) == 6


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
    assert page.numbers("Basis", "Spot rate")[::4] == [2, 3]
    assert "Interest is 1% a year" in page.text["Basis"]
    assert "Change in premiums" not in page.text["Sensitivities"]
    assert ["columns", "{'rating': 'factor'}"] in page.rows["Provenance"]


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
    with pytest.raises(th.InputError, match="cannot also be the output"):
        write_report(policies.with_name("product.toml"), policies, policies)


def test_numbers_are_rounded_for_reading():
    assert markup.fixed(-1234.567, 2) == "−1,234.57"
    assert markup.fixed(-1e-9, 2, signed=True) == "0.00"
    assert [markup.decimals(size) for size in (0, 1.5, 372.86, 3616.4, 2e4)] == [0, 4, 2, 2, 0]
