"""The summary of `thiele value`, and its totals by group."""

import signal
import sys
from pathlib import Path

import polars as pl
import pytest
from pytest import approx

import thiele as th
from thiele import risk
from thiele._policies import batches
from thiele.cli import main

BOOK = Path(__file__).parents[2] / "examples/book"
PRODUCT = BOOK / "product.toml"


@pytest.fixture
def value(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(batches, "CHUNK_ROWS", 25)
    rows = pl.read_csv(BOOK / "policies.csv").head(60)
    office = pl.Series(["10", "9", None] * 20)
    rows.with_columns(count=pl.int_range(60) % 4, reserve=office).write_csv("book.csv")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["thiele", "value", str(PRODUCT), "book.csv", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        captured = capsys.readouterr()
        return stop.value.code, captured.out + captured.err

    return run


def test_parts_are_indented_below_their_subtotal(value):
    text = value()[1]
    totals = risk.scenarios(*th.read_product(PRODUCT), "book.csv", {}).row(0, named=True)
    lines = {line.rsplit(None, 1)[0]: line.split()[-1] for line in text.splitlines() if "," in line}
    shown = {"Benefits": "pv_benefits", "  death": "pv_death", "less ceded": "pv_ceded"}
    for words, name in {**shown, "Reserve": "reserve", "Net reserve": "net_reserve"}.items():
        assert lines[words] == f"{totals[name]:,.2f}"
    assert "pv_" not in text


def test_groups_and_bands_in_each_scenario(value):
    code, text = value("--by", "sex", "--by", "issue_age=0,40", "--scenarios", "--totals", "t.csv")
    assert code == 0, text
    each = risk.scenarios(
        *th.read_product(PRODUCT), "book.csv", th.read_scenarios(PRODUCT), by_policy=True
    ).join(pl.read_csv("book.csv").drop("reserve"), on="id")
    totals = pl.read_csv("t.csv")
    assert totals.height == 16
    for row in totals.iter_rows(named=True):
        young = row["issue_age"] == "0 to under 40"
        own = each.filter((pl.col("issue_age") < 40) == young, scenario=row["scenario"])
        own = own.filter(sex=row["sex"])
        assert row["count"] == own["count"].sum()
        assert row["net_reserve"] == approx(own["net_reserve"].dot(own["count"]))
        assert f"{row['reserve']:,.2f}" in text


def test_a_column_with_gaps_and_the_name_of_a_result(value):
    assert value("--by", "reserve", "--totals", "t.csv")[0] == 0
    assert pl.read_csv("t.csv")["by_reserve"].to_list() == ["9", "10", "(blank)"]


def test_groups_when_every_row_is_rejected(value):
    pl.read_csv("book.csv").with_columns(issue_age=pl.lit("old")).write_csv("book.csv")
    code, text = value("--by", "sex", "--rejects", "bad.csv", "--totals", "t.csv")
    assert (code, "Rejected 60 rows" in text) == (0, True), text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--by", "nothing"], "nothing"),
        (["--by", "issue_age=50,60"], "begin at 50"),
        (["--totals", "book.csv"], "would overwrite"),
    ],
)
def test_bad_groups(value, flags, message):
    code, text = value(*flags)
    assert (code, message in text) == (2, True)
