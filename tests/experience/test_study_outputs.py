"""`thiele study`, and the pictures of studies."""

import signal
import sys
from contextlib import suppress

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

import thiele as th
from thiele import experience, plot
from thiele.cli import main

CENSUS = """\
Ref;Smoker;Birth date;Issue date;Left;Status;Sum
a;no;29.02.1960;15.06.2016;;active;100
b;yes;01.01.1970;01.01.2014;31.12.2017;Dead;200
c;no;01.01.1970;01.01.2010;13.01.2012;lapsed;300
"""
COLUMNS = {"id": "Ref", "exit_date": "Left", "next_state": "Status"}


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["thiele", *line.split()])
        with suppress(SystemExit):
            main()
        return "".join(capsys.readouterr())

    run("init")
    (tmp_path / "census.csv").write_text(CENSUS)
    command = "study product.toml census.csv --start 2015-01-01 --by smoker --amount sum"
    command += "".join(f" --column {name}={header}" for name, header in COLUMNS.items())
    assert "needs --end" in run(command)
    said = run(f"{command} --end 2019-12-31 -o out.csv --plot out.png")
    assert "3 rows were read, with 1 outside the window" in said
    keywords = {"window": ("2015-01-01", "2019-12-31"), "options": th.FileOptions(columns=COLUMNS)}
    basis = th.read_product("product.toml")[1]
    found = experience.study(basis, "census.csv", "smoker", amount="sum", **keywords)
    assert pl.read_csv("out.csv").equals(found)
    assert (tmp_path / "out.png").stat().st_size
    (tmp_path / "rates.toml").write_text('format = 2\n[basis.transitions]\n"alive -> dead" = 0.1\n')
    (tmp_path / "records.csv").write_text("issue_age,span,next_state\n40,30,dead\n")
    run("study rates.toml records.csv -o out.parquet")
    assert pl.read_parquet("out.parquet")["expected"].to_list() == pytest.approx([3])


def test_the_pictures_show_the_rates():
    model = th.Model({("alive", "dead"): 0.1})
    rows = {"issue_age": 60, "span": [0.5, 1.5, 2.5, 3], "next_state": ["dead"] * 3 + ["alive"]}
    found = experience.study(model, rows, "attained_age")
    seen, expected = plot.actual_expected(found, ax=Figure().add_subplot()).lines
    np.testing.assert_allclose(seen.get_ydata(), [1 / 3.5, 1 / 2.5, 1 / 1.5])
    np.testing.assert_allclose(expected.get_ydata(), 0.1)
    smooth = experience.graduate(found["actual"], found["exposure"], 60)
    _, line = plot.graduation(smooth, ax=Figure().add_subplot()).lines
    np.testing.assert_allclose(line.get_ydata(), smooth.q)
    with pytest.raises(th.InputError, match="not by amount"):
        plot.actual_expected(found, amount=True)
    with pytest.raises(th.InputError, match="no year"):
        plot.graduation(smooth, 2020)
