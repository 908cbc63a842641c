"""Dask, on a real cluster of two worker processes on loopback."""

import os
import subprocess
import sys
import time
from pathlib import Path

import polars as pl
import pytest
from bases import policies
from distributed import Client, LocalCluster

import thiele as th
from thiele import cluster
from thiele.runs import Run

PRODUCT = Path(__file__).parents[1] / "examples/disability_income/product.toml"
# Dask leaves sockets and pipes for the garbage collector when it loses a worker.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local, Client(local) as made:
        yield made


@pytest.fixture
def dataset(tmp_path):
    frame = pl.DataFrame(policies(6000)).with_row_index("id")
    frame.with_columns(income=pl.col("id") % 12 * 1000).write_parquet(
        tmp_path / "book", partition_by="income"
    )
    return tmp_path / "book"


def test_the_same_bits_as_a_local_run(client, dataset, tmp_path):
    product, scenarios = th.read_product(PRODUCT), th.read_scenarios(PRODUCT)
    assert cluster.value_dataset(client, *product, dataset).equals(
        th.value_portfolio(*product, dataset)
    )
    totals = cluster.value_dataset(
        client, *product, dataset, scenarios, output=tmp_path / "out.parquet"
    )
    local = th.risk.scenarios(*product, dataset, scenarios, by_policy=True)
    assert pl.read_parquet(tmp_path / "out.parquet").equals(local)
    assert totals.equals(th.risk.scenarios(*product, dataset, scenarios))


def test_the_command(client, dataset, tmp_path):
    arguments = ["value", PRODUCT, dataset, "-o", tmp_path / "out.parquet"]
    subprocess.run(
        [sys.executable, "-m", "thiele", *arguments, "--scheduler", client.scheduler.address],
        check=True,
    )
    assert pl.read_parquet(tmp_path / "out.parquet").equals(
        th.value_portfolio(*th.read_product(PRODUCT), dataset)
    )


def test_a_bad_row_on_a_worker_is_named(client, tmp_path):
    pl.DataFrame({"issue_age": [40, 70], "rating": 1, "income": 1}).write_parquet(
        tmp_path / "p.parquet"
    )
    with pytest.raises(th.InputError, match=r"p\.parquet, row 2, column issue_age"):
        cluster.value_dataset(client, *th.read_product(PRODUCT), tmp_path / "p.parquet")


class Fatal(Run):
    """The worker that first takes one particular part dies in the middle of it."""

    def pieces(self, part=None):
        yield from super().pieces(part)
        marker = self.policies.parent / "died"
        if "income=5000" in str(part) and not marker.exists():
            marker.touch()
            os._exit(1)


def test_a_worker_lost_part_way(client, dataset):
    product, before = th.read_product(PRODUCT), set(client.run(os.getpid).values())
    found = pl.concat(piece.results for piece in cluster.pieces(client, Fatal(*product, dataset)))
    assert (dataset.parent / "died").exists()
    assert len(before & set(client.run(os.getpid).values())) == 1
    assert found.equals(th.value_portfolio(*product, dataset))


def test_the_decimal_mark_is_settled_once_for_the_dataset(client, tmp_path):
    for k, income in enumerate(["100.000,50", "250.000"]):
        part = pl.DataFrame({"issue_age": [40], "rating": 1, "income": income})
        part.write_parquet(tmp_path / f"{k}.parquet")
    product = th.read_product(PRODUCT)
    plain = th.value_portfolio(*product, {"issue_age": 40, "rating": 1, "income": [100000.5, 25e4]})
    assert cluster.value_dataset(client, *product, tmp_path).drop("id").equals(plain.drop("id"))


def test_the_policies_are_never_written_over(client, dataset):
    part = next(dataset.rglob("*.parquet"))
    for source, output in ((part, part), (dataset, part), (dataset, dataset / "new.parquet")):
        with pytest.raises(th.InputError, match="would overwrite"):
            cluster.value_dataset(client, *th.read_product(PRODUCT), source, output=output)


def test_the_scheduler_goes_away(dataset, tmp_path):
    """It has no workers, so the run waits until then."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=0, **options) as local:
        arguments = ["value", PRODUCT, dataset, "-o", tmp_path / "out.csv"]
        command = subprocess.Popen(
            [sys.executable, "-m", "thiele", *arguments, "--scheduler", local.scheduler_address],
            stderr=subprocess.PIPE,
            text=True,
        )
        while not local.scheduler.tasks and command.poll() is None:
            time.sleep(0.05)
    _, errors = command.communicate(timeout=90)
    assert (command.returncode, errors.count("\n")) == (1, 1), errors
    assert "scheduler" in errors
    assert list(tmp_path.iterdir()) == [dataset]


def test_a_book_of_several_products(client, tmp_path):
    paying = {"level": th.While("alive", frequency=th.col("mode"))}
    term = th.Contract(10, {"death": th.On("dead")}, paying)
    contract = th.by("product", {"T": term, "A": th.Contract(20, {"rent": th.While("old")})})
    models = {"T": th.Model({("alive", "dead"): 0.01}), "A": th.Model({("old", "gone"): 0.05})}
    basis = th.by("product", {name: th.Basis(model, 0.03) for name, model in models.items()})
    book = {"product": list("TATA"), "mode": [12, None, 1, None], "elapsed": [1, 2, -1, -2]}
    frame = pl.DataFrame(book).with_columns(issue_age=40)
    frame.write_parquet(tmp_path / "book", partition_by="product")
    given = contract, basis, tmp_path / "book", {"worse": {"dead": 1.1}}
    found = cluster.value_dataset(client, *given, future=True)
    assert found.equals(th.risk.scenarios(*given, by_policy=True, future=True))
