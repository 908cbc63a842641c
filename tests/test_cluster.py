"""Dask, on a real cluster of two worker processes on loopback."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import polars as pl
import pytest
from bases import policies
from distributed import Client, LocalCluster

import thiele as th
from thiele import cluster
from thiele._jobs import runner
from thiele._jobs.tasks import in_order
from thiele._policies import batches
from thiele.runs import ValueJob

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


class Fatal(ValueJob):
    """The worker that first takes one particular part dies in the middle of it."""

    def piece(self, chunk, rejects=None):
        part = Path(chunk.book.origin.source)
        marker = part.parents[2] / "died"
        if "income=5000" in str(part) and not marker.exists():
            marker.touch()
            os._exit(1)
        return super().piece(chunk, rejects)


def test_a_worker_lost_part_way(client, dataset):
    product, before = th.read_product(PRODUCT), set(client.run(os.getpid).values())
    steps = runner.steps(Fatal(*product), dataset, client=client)
    found = pl.concat(step.partial.results for step in steps)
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


@pytest.fixture
def large(tmp_path, monkeypatch):
    """One file of many row groups, which the chunks do not line up with."""
    monkeypatch.setattr(batches, "CHUNK_ROWS", 250)
    band = pl.Series([1.0, float("nan"), None] * 300)
    frame = pl.DataFrame(policies(900)).with_columns(income=1000, band=band)
    frame.write_parquet(tmp_path / "large.parquet", row_group_size=100)
    return tmp_path / "large.parquet"


def test_tasks_come_back_in_order(client):
    tasks = [partial(pow, k, 2) for k in range(20)]
    assert list(in_order(tasks, client)) == list(in_order(tasks)) == [k * k for k in range(20)]


def test_a_large_file_is_split(client, large):
    product = th.read_product(PRODUCT)
    steps = list(runner.steps(ValueJob(*product), large, client=client))
    assert [step.policies for step in steps] == [250, 250, 250, 150]
    assert [step.progress for step in steps] == [250 / 900, 500 / 900, 750 / 900, 1]
    found = pl.concat(step.partial.results for step in steps)
    assert found["id"].to_list() == [str(row) for row in range(1, 901)]
    assert found.equals(th.value_portfolio(*product, large))


def test_rows_keep_their_numbers_in_a_split_file(client, large):
    frame, row = pl.read_parquet(large), pl.int_range(1, 901)
    age = pl.when(row == 777).then(70).when(row == 800).then(None).otherwise("issue_age")
    frame.with_columns(issue_age=age).write_parquet(large, row_group_size=100)
    product = th.read_product(PRODUCT)
    with pytest.raises(th.InputError, match=r"large\.parquet, row 777, column"):
        cluster.value_dataset(client, *product, large)
    *_, last = runner.steps(ValueJob(*product), large, client=client, keep_going=True)
    assert ([fault.row for fault in last.rejects], last.policies) == ([777, 800], 148)


def test_analyses_have_the_bits_of_a_local_run(client, large):
    given = *th.read_product(PRODUCT), large
    for by in (None, "band"):
        flows = th.portfolio_cashflows(*given, by=by, client=client)
        assert flows.equals(th.portfolio_cashflows(*given, by=by))
    assert flows.filter(start=0, payment=flows["payment"][0]).height == 3
    slopes = th.risk.sensitivities(*given, client=client)
    assert slopes.to_frame().equals(th.risk.sensitivities(*given).to_frame())


def test_what_a_cluster_cannot_take(client, large, tmp_path):
    product = th.read_product(PRODUCT)
    for source in (pl.read_parquet(large), PRODUCT.with_name("policies.csv")):
        with pytest.raises(th.InputError, match="a cluster reads a Parquet file"):
            th.portfolio_cashflows(*product, source, client=client)
    with pytest.raises(th.InputError, match="local run"):
        th.portfolio_cashflows(*product, large, per_policy=tmp_path / "f.parquet", client=client)
    with pytest.raises(th.InputError, match="Client, not str"):
        th.risk.sensitivities(*product, large, client="cluster")
