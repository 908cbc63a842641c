"""The commands give the same answers however the file is cut, and wherever the pieces are run."""

import pickle

import numpy as np
import polars as pl
import pytest
from distributed import LocalCluster
from polars.testing import assert_frame_equal
from test_cli import FILES, thiele  # noqa: F401

import thiele as th
from thiele._policies import batches
from thiele.valuation import spool

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as local:
        yield local.scheduler_address


@pytest.fixture
def book(thiele, monkeypatch):
    """The product and a Parquet file of three chunks, with a column that has gaps."""
    band = pl.Series([1.0, float("nan"), None, 2.0] * 15)
    frame = pl.read_csv(FILES[1]).head(60).with_columns(band=band, count=pl.int_range(60) % 4)
    frame.write_parquet("book.parquet", row_group_size=10)
    monkeypatch.setattr(batches, "CHUNK_ROWS", 25)
    return FILES[0], "book.parquet"


@pytest.mark.parametrize(
    "command",
    [
        "check",
        "cashflows --by band -o out.csv",
        "sensitivities -o out.csv",
        "solidarity --tariff issue_age=0,40 --by band -o out.csv",
        "project --reserving-scenario more_claims --by band -o out.csv",
        "profit --reserving-scenario more_claims --discount 0.1 --by band -o out.csv",
        "profit --discount 0.1 --npv 1e5 --by band -o out.csv",
        "value --by band --scenarios --totals out.csv",
        "report --by band --tariff issue_age=0,40 --reserving-scenario more_claims -o out.html",
    ],
)
def test_a_cluster_gives_the_same(thiele, book, scheduler, tmp_path, command):
    name, *options = command.split()
    found = []
    for more in ([], ["--scheduler", scheduler]):
        code, text = thiele(name, *book, *options, *more)
        assert code == 0, text
        found.append((text, [path.read_text() for path in tmp_path.glob("out.*")]))
    assert found[0] == found[1]


@pytest.mark.parametrize("tariff", [[], ["band"], ["band", "rating"]])
def test_streamed_solidarity_is_cross_subsidy(thiele, book, tariff):
    from thiele.cli.terminal import figure

    flags = [word for name in tariff for word in ("--tariff", name)]
    code, text = thiele("solidarity", *book, *flags, "--by", "issue_age=0,40", "-o", "out.parquet")
    assert code == 0, text
    whole = th.solidarity.cross_subsidy(*th.read_product(book[0]), book[1], tariff)
    assert_frame_equal(pl.read_parquet("out.parquet"), whole.policies)
    bands = {"issue_age": [0, 40]}
    finer = whole.with_tariff(dict.fromkeys(tariff) | bands).subsidizing
    measures = whole.redistributed, whole.subsidizing, whole.probabilistic, finer
    for number in (*measures, *whole.by(bands)["mean_transfer"], *whole.cells["premium"][:20]):
        assert figure(number) in text


def test_the_sensitivities_command(thiele, book):
    assert thiele("sensitivities", *book, "-o", "out.parquet")[0] == 0
    slopes = th.risk.sensitivities(*th.read_product(book[0]), pl.read_parquet(book[1]))
    assert pl.read_parquet("out.parquet").equals(slopes.to_frame())


def test_sums_on_disk_are_the_same(book, monkeypatch):
    given = *th.read_product(book[0]), book[1]
    held = th.portfolio_cashflows(*given, by="band")
    monkeypatch.setattr(spool, "HELD_BYTES", 30_000)
    assert th.portfolio_cashflows(*given, by="band").equals(held)
    sums = spool.Spool()
    for length in (0, 5_000, 10, 6_000):
        sums.add(1, np.ones((length, 2)))
    assert pickle.loads(pickle.dumps(sums))[1][[0, 10, 5_000], 0].tolist() == [3, 2, 1]


FLOORED = """format = 2
[basis]
interest = 0.03
[basis.transitions]
"alive -> dead" = "0.0005 * issue_age"
"alive -> lapsed" = 0.05
[contract]
term = 10
[contract.benefits]
death = { on = "dead", amount = 1000 }
surrender = { on = "lapsed", amount = "maximum(0, 0.9 * reserve)" }
[contract.premiums]
level = { while = "alive" }
"""


def test_solidarity_with_a_floor_is_held_in_memory(thiele, book, tmp_path):
    (tmp_path / "floored.toml").write_text(FLOORED)
    arguments = "solidarity", "floored.toml", "ages.parquet", "--by", "issue_age"
    pl.DataFrame({"issue_age": [30, 50]}).write_parquet("ages.parquet")
    code, text = thiele(*arguments, "-o", "out.parquet")
    assert code == 0, text
    whole = th.solidarity.cross_subsidy(*th.read_product("floored.toml"), "ages.parquet")
    assert pl.read_parquet("out.parquet").equals(whole.policies)


def test_solidarity_with_a_floor_refuses_a_cluster(thiele, book, scheduler, tmp_path):
    (tmp_path / "floored.toml").write_text(FLOORED)
    code, text = thiele("solidarity", "floored.toml", book[1], "--scheduler", scheduler)
    assert (code, "Leave out --scheduler" in text) == (2, True), text
