"""Slips that would give a wrong number unseen, and input that is rough but sound."""

import math
import sys
from contextlib import suppress

import polars as pl
import pytest

import thiele as th
from thiele.cli import main

BASIS = """format = 2
[basis]
interest = 0
transitions = { "alive -> dead" = 0.1 }
"""
CONTRACT = """[contract]
term = 10
benefits.income = { while = "alive" }
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def command(line, **files):
        for name, text in files.items():
            (tmp_path / name.replace("_", ".")).write_text(text)
        monkeypatch.setattr(sys, "argv", ["thiele", *line.split()])
        with suppress(SystemExit):
            main()
        return "".join(capsys.readouterr())

    return command


@pytest.mark.parametrize("slip", ["nursing home", "Nursing_home", "nursing_hom", "nusring_home"])
def test_a_misspelt_destination_is_warned_of(slip):
    with pytest.warns(th.InputWarning, match=f'"{slip}". Is it "nursing_home"'):
        th.Model({("well", slip): 0.1, ("nursing_home", "dead"): 0.3})


@pytest.mark.parametrize(
    "names",
    ["sick1 sick2", "x_dead xy_dead", "active inactive", "dead_male dead_female", "classA classB"],
)
def test_states_that_are_meant_to_differ_give_no_warning(names, recwarn):
    th.Model({tuple(names.split()): 0.1})
    assert not recwarn


def test_the_commands_say_what_looks_like_a_slip(run):
    product = BASIS.replace("}", ', "alive -> Dead" = 0.1 }') + CONTRACT
    said = run("check p.toml p.csv", p_toml=product, p_csv="issue_age\n40\n")
    assert 'warning: nothing leaves the state "Dead"' in said
    assert "States that nothing leaves: dead, Dead." in said
    late = 'benefits.late = { while = "alive", waiting = 90 }'
    said = run("value p.toml p.csv", p_toml=BASIS + CONTRACT + late)
    assert "worth nothing on any policy: late." in said
    said = run("report p.toml p.csv -o r.pdf", p_toml=BASIS + CONTRACT)
    assert "warning: r.pdf: the report is a web page" in said
    assert "The report is in r.pdf." in said


def test_a_book_does_not_pass_over_a_duration_that_may_be_the_time_since_issue():
    basis = th.Basis(th.Model({("alive", "dead"): 0.1}), 0)
    book = th.by("product", {"a": th.Contract(10, {"income": th.While("alive")})}), basis
    policies = {"issue_age": 40, "product": "a", "duration": [None, 0, 3]}
    with pytest.raises(th.InputError, match=r"row 3.*longer than the 0 years"):
        th.value_portfolio(*book, pl.DataFrame(policies))
    assert th.value_portfolio(*book, pl.DataFrame(policies).head(2)).height == 2
    found = th.value_portfolio(*book, policies | {"elapsed": 2, "duration": [0.0, 9.0, -1.0]})
    assert found["reserve"].to_list() == pytest.approx([-10 * math.expm1(-0.8)] * 3)


def test_a_book_of_bases_can_be_stressed():
    models = {"a": {("alive", "dead"): 0.1}, "b": {("alive", "lapsed"): 0.2}}
    book = th.by("product", {k: th.Basis(th.Model(x), 0.03) for k, x in models.items()})
    a, b = book.stressed({"dead": 2}, interest_shift=-0.01).cases.values()
    found = a.model.transitions["alive", "dead"](), b.model.transitions["alive", "lapsed"]()
    assert (*found, b.interest) == pytest.approx((0.2, 0.2, 0.02))
    with pytest.raises(th.InputError, match='Did you mean "dead"'):
        book.stressed({"deed": 2})


def test_rounded_records_may_overlap_by_hours():
    records = {"id": 1, "issue_age": 40, "elapsed": [0, 1.333], "span": [1.334, 2.666]}
    model = th.Model({("alive", "dead"): th.parameter("a")})
    fit = th.experience.fit(model, records | {"next_state": ["alive", "dead"]})
    assert fit.estimates["a"] == pytest.approx(1 / 4)


def test_reserves_on_a_file_without_a_contract_and_a_bridge_on_a_scenario(run):
    files = {
        "p_toml": BASIS + CONTRACT + "[scenarios.immortal]\nscale = { dead = 0 }",
        "b_toml": BASIS.replace("0.1", "0"),
        "old_csv": "id,issue_age,elapsed\n1,40,2\n",
        "new_csv": "id,issue_age,elapsed\n1,40,3\n",
    }
    run("project p.toml new.csv --reserving b.toml --frequency 1 -o run.csv", **files)
    first = pl.read_csv("run.csv").row(0, named=True)
    assert first["reserve"] == pytest.approx(6 * first["count_alive"])
    said = run("movement p.toml old.csv new.csv --reserving-scenario immortal").split()
    ends = [float(said[said.index(step) + 1]) for step in ("opening", "closing")]
    assert ends == [8, 7]
