"""The `thiele` command."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import polars as pl
import pytest
from bases import policies
from posix_only import POSIX
from pytest import approx

import thiele as th
from thiele.cli import main
from thiele.report import write_report

EXAMPLES = Path(__file__).parents[2] / "examples"
COMMAND = [sys.executable, "-m", "thiele"]
FILES = ["product.toml", "policies.csv"]
BAD = "id,issue_age,rating,income\na,40,1,9\nb,70,1,9\nc,40,-1,9\n[red]d\x1b,40,x,9\ne,50,2,9\n"


@pytest.fixture
def thiele(tmp_path, monkeypatch, capsys):
    """Runs the command beside the disability example, and gives its exit code and text."""
    shutil.copytree(EXAMPLES / "disability_income", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["thiele", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        captured = capsys.readouterr()
        return stop.value.code, captured.out + captured.err

    return run


def expected(**options):
    return th.value_portfolio(*th.read_product(FILES[0]), FILES[1], **options)


@pytest.mark.parametrize("name", ["disability_income", "term_life", "unisex"])
def test_the_examples(thiele, name):
    product, file = (EXAMPLES / name / part for part in FILES)
    code, text = thiele("value", product, file, "-o", "out.parquet", "--threads", 2)
    values = th.value_portfolio(*th.read_product(product), file)
    assert code == 0
    assert pl.read_parquet("out.parquet").equals(values)
    assert f"{values['pv_benefits'].sum():,.2f}" in text
    assert pl.read_parquet_metadata("out.parquet")["rtol"] == "1e-08"


def test_totals_use_the_count(thiele):
    pl.read_csv(FILES[1]).with_columns(count=3).write_csv(FILES[1])
    code, text = thiele("value", *FILES, "--deviation", "-o", "out.csv")
    assert (code, f"{3 * expected()['reserve'].sum():,.2f}" in text) == (0, True)
    assert pl.read_csv("out.csv").equals(expected(deviation=True))


def test_dates_and_headers_of_ones_own(thiele):
    Path("dated.csv").write_text("Born;Issue Date;Rating;income\n01/07/1980;01/01/2020;1,5;1000\n")
    options = ["--date", "2025-04-01", "--column", "birth_date=Born", "-o", "out.csv"]
    code, text = thiele("value", FILES[0], "dated.csv", *options)
    assert (code, "--date-order" in text) == (2, True)
    assert thiele("value", FILES[0], "dated.csv", *options, "--date-order", "dmy")[0] == 0
    policy = {"issue_age": 39.5, "elapsed": 5.25, "rating": 1.5, "income": 1000}
    assert (
        pl.read_csv("out.csv")["reserve"][0] == th.value(*th.read_product(FILES[0]), policy).reserve
    )


@pytest.mark.parametrize("command", ["value", "check", "cashflows", "solidarity"])
def test_bad_rows_are_reported_together(thiele, command):
    Path(FILES[1]).write_text(BAD)
    code, text = thiele(command, *FILES)
    assert code == 2
    assert "row 3 (id b), column issue_age: the term is -5" in text
    assert "row 4 (id c), column rating: the rate of healthy -> sick is negative" in text
    assert "row 5 (id [red]d\\x1b), column rating" in text


def test_rejects(thiele):
    Path(FILES[1]).write_text(BAD)
    code, text = thiele("value", *FILES, "-o", "out.csv", "--rejects", "bad.csv")
    assert (code, "Valued 2 policies" in text, "Rejected 3 rows" in text) == (0, True, True)
    assert pl.read_csv("out.csv")["id"].to_list() == ["a", "e"]
    assert pl.read_csv("bad.csv").select("row", "column").rows() == [
        (3, "issue_age"),
        (4, "rating"),
        (5, "rating"),
    ]


def test_a_failure_harms_no_file(thiele):
    Path("out.csv").write_text("earlier")
    before = Path(FILES[1]).read_text()
    assert thiele("value", *FILES, "-o", FILES[1])[0] == 2
    assert Path(FILES[1]).read_text() == before
    Path(FILES[1]).write_text(BAD)
    assert thiele("value", *FILES, "-o", "out.csv")[0] == 2
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(os.listdir()) == ["out.csv", "policies.csv", "product.toml"]


@POSIX
@pytest.mark.parametrize(("stop", "code"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGHUP", 129)])
def test_an_interruption_leaves_nothing_half_written(thiele, stop, code):
    pl.DataFrame(policies(200_000)).write_csv(FILES[1])
    slow = Path(FILES[0]).read_text().replace('amount = "income"', "waiting = 0.1")
    Path(FILES[0]).write_text(slow)
    Path("out.csv").write_text("earlier")
    with subprocess.Popen(
        [*COMMAND, "value", *FILES, "-o", "out.csv"], stderr=subprocess.PIPE
    ) as run:
        while len(os.listdir()) == 3 and run.poll() is None:
            time.sleep(0.02)
        time.sleep(0.5)
        run.send_signal(signal.Signals[stop])
        assert (run.communicate(timeout=60)[1], run.returncode) == (b"", code)
    assert Path("out.csv").read_text() == "earlier"
    assert len(os.listdir()) == 3


@pytest.mark.parametrize("command", ["value", "check", "cashflows", "solidarity", "report"])
def test_the_summary_names_defaults_and_spare_columns(thiele, command):
    Path(FILES[1]).write_text("x,issue_age,rating,income,office,duration_mth\n,40,1,9,Bern,24\n")
    mapped = ["--column", "elapsed=duration_mth", "--unit", "elapsed=months", "--cells", "B:F"]
    code, text = thiele(command, *FILES, *mapped)
    assert code == 0
    assert "default: duration (0), count (1), premium (by equivalence), state (the first" in text
    assert "Columns not used: office." in text


def test_the_report_does_not_join_its_dataset(thiele):
    pl.read_csv(FILES[1]).write_parquet("book", partition_by="rating")
    with pytest.raises(th.InputError, match="would overwrite"):
        write_report(Path(FILES[0]), Path("book"), Path("book/report.html"))


@POSIX
def test_progress_is_shown_only_on_a_terminal(thiele):
    reader, terminal = os.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    subprocess.run(
        [*COMMAND, "value", *FILES],
        stderr=terminal,
        stdout=subprocess.PIPE,
        env=environment,
        check=True,
    )
    assert b"Valuing" in os.read(reader, 4096)
    os.close(reader)
    os.close(terminal)
    assert "Valuing" not in thiele("value", *FILES)[1]


def test_cashflows(thiele):
    assert thiele("cashflows", *FILES, "--frequency", 1, "--by", "state", "-o", "flows.csv")[0] == 0
    flows = pl.read_csv("flows.csv").filter(payment="income", state="sick")
    sick = pl.read_csv(FILES[1])["state"] == "sick"
    assert flows["present_value"].sum() == approx(
        expected().filter(sick)["pv_income"].sum(), rel=1e-8
    )


def test_each_policys_cashflows(thiele):
    options = ["--frequency", 1, "--by", "state", "-o", "sums.csv", "--per-policy", "own.parquet"]
    code, text = thiele("cashflows", *FILES, *options)
    assert (code, "own.parquet" in text) == (0, True)
    own = pl.read_parquet("own.parquet")
    income = own.filter(payment="income").select("id", "present_value")
    income = income.group_by("id", maintain_order=True).sum()
    assert income["id"].equals(expected()["id"])
    assert income["present_value"].to_list() == approx(expected()["pv_income"].to_list(), rel=1e-7)
    assert own["amount"].sum() == approx(pl.read_csv("sums.csv")["amount"].sum(), rel=1e-8)
    assert f"sha256:{FILES[0]}" in pl.read_parquet_metadata("own.parquet")


def test_each_policys_cashflows_harm_no_file(thiele):
    for options in ([FILES[1]], ["same.parquet", "-o", "same.parquet"]):
        code, text = thiele("cashflows", *FILES, "--per-policy", *options)
        assert (code, f"{options[0]} would overwrite" in text) == (2, True)
    Path(FILES[1]).write_text(BAD)
    assert thiele("cashflows", *FILES, "--per-policy", "own.parquet", "-o", "sums.csv")[0] == 2
    assert sorted(os.listdir()) == sorted(FILES)


def test_solidarity(thiele):
    product, file = (EXAMPLES / "unisex" / part for part in FILES)
    code, text = thiele(
        "solidarity", product, file, "--tariff", "issue_age=25,45", "--by", "sex", "-o", "t.csv"
    )
    found = th.solidarity.cross_subsidy(*th.read_product(product), file, {"issue_age": [25, 45]})
    women = found.by("sex").filter(sex="F")["transfer"].item()
    assert (code, women > 0, f"{women:,.2f}" in text) == (0, True, True)
    assert pl.read_csv("t.csv")["transfer"].equals(found.policies["transfer"])


def test_init_writes_what_value_takes(thiele):
    assert thiele("init", "new")[0] == 0
    assert "Valued 3 policies" in thiele("value", "new/product.toml", "new/policies.csv")[1]
    assert "No faults" in thiele("check", "new/product.toml", "new/policies.csv")[1]
    assert thiele("init")[0] == 2


def test_a_scenario_without_a_premium_says_why(thiele):
    assert "nan" not in thiele("value", *FILES, "--scenarios")[1].split()
    product = Path(FILES[0])
    Path("spot.csv").write_text("maturity,rate\n1,0.02\n10,0.03\n")
    on_curve = re.sub(
        r"(?m)^interest = .*", 'interest = { curve = "spot.csv" }', product.read_text()
    )
    product.write_text(on_curve)
    Path(FILES[1]).write_text("issue_age,rating,income,elapsed,premium\n40,1,9,2,1\n")
    code, text = thiele("value", *FILES, "--scenarios")
    assert code == 0
    assert "in force on a yield curve" in " ".join(text.split())


def test_tables(thiele):
    assert "soa:3287" in thiele("tables", "2017", "loaded", "composite", "male")[1]
    assert "ages 0 to 100" in thiele("tables", "soa:17")[1]
    assert thiele("tables", "soa:0")[0] == 2


def test_tables_takes_the_options_that_its_messages_name(thiele):
    Path("rates.csv").write_text("note;;\nAlter;Men;Women\n40;2,5;1,5\n41;3,5;1,75\n42;x;y\n")
    flags = [
        "--cells",
        "A2:C4",
        "--column",
        "age=Alter",
        "--values",
        "q",
        "--per",
        "1000",
        "--decimal",
        ",",
    ]
    code, text = thiele("tables", "rates.csv", *flags, "--column", "Women")
    assert code == 0
    assert "0.00175" in text
    assert "0.0035" not in text
    code, text = thiele("tables", "rates.csv", *flags)
    assert code == 0
    assert "0.00175" in text
    assert "0.0035" in text
    assert thiele("tables", "rates.csv", *flags, "--column", "Men", "--column", "Women")[0] == 2


def test_version_names_the_instruction_set(thiele):
    assert thiele("--version")[1] == f"thiele {th.__version__} ({th._core.instruction_set()})\n"


def test_a_missing_extra_gives_the_install_command(thiele, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, text = thiele("value", *FILES, "--scheduler", "tcp://127.0.0.1:1")
    assert (code, 'pip install ".[dask]"' in text) == (2, True)
