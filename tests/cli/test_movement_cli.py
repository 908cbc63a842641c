"""`thiele movement`, on the starter product."""

import signal
import sys
from contextlib import suppress

import polars as pl
import pytest

import thiele as th
from thiele import projection
from thiele.cli import main

FILES = "product.toml", "policies.csv", "new.csv"


@pytest.fixture
def thiele(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["thiele", *arguments])
        with suppress(SystemExit):
            main()
        return "".join(capsys.readouterr())

    run("init")
    pl.read_csv("policies.csv")[1:].with_columns(pl.col("elapsed") + 1).write_csv("new.csv")
    text = (tmp_path / "product.toml").read_text()
    (tmp_path / "revised.toml").write_text(text.replace("interest = 0.03", "interest = 0.02"))
    (tmp_path / "other.toml").write_text(text.replace("100 + 0.3", "90 + 0.3"))
    return run


def test_the_steps_the_ids_and_the_picture(thiele, tmp_path):
    outputs = "-o", "steps.parquet", "--unexplained", "ids.csv", "--plot", "bridge.svg"
    said = thiele("movement", *FILES, "--new-product", "revised.toml", "--by", "smoker", *outputs)
    assert "1 row is unexplained" in said
    (contract, old), (_, new) = (th.read_product(x) for x in ("product.toml", "revised.toml"))
    m = projection.movement(contract, (old, new), FILES[1:], by="smoker")
    assert [name for name in m.steps if name.startswith("assumption")] == [
        "assumption: interest",
        "assumption: premium basis",
    ]
    assert pl.read_parquet("steps.parquet").equals(m.to_frame())
    assert pl.read_csv("ids.csv")["id"].to_list() == ["A1"]
    assert "closing reserve" in (tmp_path / "bridge.svg").read_text()


def test_on_a_cluster(thiele):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        there = thiele("movement", *FILES, "--scheduler", cluster.scheduler_address)
    assert thiele("movement", *FILES) in there


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--new-product", "other.toml"], "only the basis may change"),
        (["--date", "2024-12-31"], "both --date and --new-date"),
        (["--plot", "bridge.doc"], "must end in"),
        (["--future"], "not yet issued"),
        (["-o", "new.csv"], "error: "),
    ],
)
def test_bad_options(thiele, options, message):
    assert message in thiele("movement", *FILES, *options)
