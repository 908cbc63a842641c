"""Every command on a book of several products, with mixed modes and future business."""

import signal
import sys
from pathlib import Path

import polars as pl
import pytest
from pytest import approx

import thiele as th
from thiele.cli import main

FILES = {
    "book.toml": 'format = 2\n[products]\nTERM = "term.toml"\nANN = "annuity.toml"\n',
    "term.toml": """format = 2
        [basis]
        interest = 0.03
        transitions = { "alive -> dead" = 0.01, "alive -> lapsed" = 0.05 }
        [contract]
        term = 10
        benefits.death = { on = "dead", amount = "cover" }
        premiums.level = { while = "alive", frequency = "mode" }
        [scenarios.lapses]
        scale = { lapsed = 2 }
    """,
    "annuity.toml": """format = 1
        [basis]
        interest = 0.02
        transitions = { "retired -> dead" = 0.05 }
        [contract]
        term = 30
        benefits.pension = { while = "retired", amount = "income", frequency = 12 }
    """,
    "book.csv": "id,product,issue_age,elapsed,cover,mode,income\n"
    "a,TERM,40,2,1000,12,\nb,ANN,65,-1,n/a,,100\nc,TERM,30,-0.5,2000,1,\n",
}
BOOK = ("book.toml", "book.csv")


@pytest.fixture
def thiele(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["thiele", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        captured = capsys.readouterr()
        return stop.value.code, captured.out + captured.err

    return run


def expected(**options):
    return th.value_portfolio(*th.read_product(BOOK[0]), BOOK[1], future=True, **options)


@pytest.mark.parametrize("command", ["value", "check", "cashflows", "solidarity", "report"])
def test_future_business_must_be_asked_for(thiele, command):
    code, text = thiele(command, *BOOK)
    assert code == 2
    assert "--future" in text
    code, text = thiele(command, *BOOK, "--future")
    assert code == 0, text


def test_values_flows_and_the_report_agree(thiele):
    thiele("value", *BOOK, "--future", "--deviation", "-o", "values.parquet")
    values = pl.read_parquet("values.parquet")
    assert values.equals(expected(deviation=True))
    thiele("cashflows", *BOOK, "--future", "--by", "product", "-o", "flows.parquet")
    flows = pl.read_parquet("flows.parquet").filter(product="ANN")
    assert flows["present_value"].sum() == approx(values["pv_pension"].sum())
    thiele("report", *BOOK, "--future")
    page = Path("report.html").read_text()
    assert f"{values['pv_benefits'].sum():,.0f}"[:4] in page
    assert "retired" in page


def test_a_scenario_of_one_product_leaves_the_other(thiele):
    thiele("value", *BOOK, "--future", "--scenarios", "-o", "values.parquet")
    base, lapses = pl.read_parquet("values.parquet")["pv_benefits"].to_numpy().reshape(2, 3)
    assert (lapses < base).tolist() == [True, False, True]


def test_bad_rows_are_set_aside(thiele):
    good = expected()
    header, *rows = FILES["book.csv"].splitlines()
    bad = ["w,LIFE,40,0,1,1,", "x,TERM,40,0,1,0,", "y,TERM,40,11,1,2,", "z,ANN,40,31,,,1"]
    Path("book.csv").write_text("\n".join([header, *bad[:2], rows[0], *bad[2:], *rows[1:]]))
    code, _ = thiele("value", *BOOK, "--future", "--rejects", "bad.csv", "-o", "good.parquet")
    assert code == 0
    assert pl.read_parquet("good.parquet").equals(good)
    assert pl.read_csv("bad.csv").select("row", "id", "column").rows() == [
        (2, "w", "product"),
        (3, "x", "mode"),
        (5, "y", "elapsed"),
        (6, "z", "elapsed"),
    ]
