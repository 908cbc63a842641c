"""The cash flows of a portfolio, by groups and for each policy."""

import os

import numpy as np
import polars as pl
import pytest
from bases import INCOME, MAKEHAM, RATED, life, policies
from polars.testing import assert_frame_equal
from posix_only import POSIX
from pytest import approx

import thiele as th
from thiele._policies import batches
from thiele.io.results.writing import ResultWriter
from thiele.valuation import flow_rows

COLUMNS = ["id", "start", "end", "payment", "kind", "amount", "present_value"]
BOOK = pl.DataFrame(policies(24)).with_columns(
    id=pl.format("p{}", pl.int_range(24)),
    elapsed=pl.int_range(24) % 5 * 0.7,
    state=pl.Series(["healthy", "sick", "healthy", "dead"] * 6),
    count=pl.int_range(24) % 3,
)


@pytest.fixture
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr(batches, "CHUNK_ROWS", 7)
    monkeypatch.setattr(flow_rows, "ROWS", 1000)
    monkeypatch.chdir(tmp_path)


pytestmark = pytest.mark.usefixtures("small_pieces")


def one_by_one(contract, basis, book, frequency):
    return pl.concat(
        th.value(contract, basis, row)
        .cashflows(frequency)
        .select(pl.lit(row["id"]).alias("id"), pl.all())
        for row in book.rows(named=True)
    )


@pytest.mark.parametrize("frequency", [1, 12])
def test_each_policy_has_the_rows_that_it_has_alone(frequency):
    BOOK.write_csv("book.csv")
    totals = th.portfolio_cashflows(
        INCOME, RATED, "book.csv", frequency=frequency, per_policy="own.parquet"
    )
    own = pl.read_parquet("own.parquet")
    assert own.columns == COLUMNS
    assert_frame_equal(own, one_by_one(INCOME, RATED, BOOK, frequency), rel_tol=1e-7, abs_tol=1e-6)
    assert totals.equals(th.portfolio_cashflows(INCOME, RATED, "book.csv", frequency=frequency))
    weighted = own.join(BOOK, on="id").select(pl.col("amount").dot("count")).item()
    assert weighted == approx(totals["amount"].sum(), rel=1e-8)


def test_against_a_closed_form():
    contract = th.Contract(th.col("term"), {"pension": th.While("alive", 100, frequency=1)})
    book = {"issue_age": 40, "term": [3, 1, 2], "count": 5}
    th.portfolio_cashflows(contract, life(0.02), book, frequency=1, per_policy="own.parquet")
    own = pl.read_parquet("own.parquet")
    years = np.array([0, 1, 2, 0, 0, 1])
    assert own.select("id", "start").rows() == list(zip("111233", years, strict=True))
    assert own["amount"].to_numpy() == approx(100 * np.exp(-0.02 * years), rel=1e-8)
    assert own["present_value"].to_numpy() == approx(own["amount"] / 1.05**years, rel=1e-8)


def test_a_policys_rows_do_not_depend_on_its_neighbours_or_the_threads(monkeypatch):
    th.portfolio_cashflows(INCOME, RATED, BOOK, per_policy="few.parquet", threads=1)
    monkeypatch.setattr(flow_rows, "ROWS", 10**6)
    th.portfolio_cashflows(INCOME, RATED, BOOK.reverse(), per_policy="all.parquet", threads=2)
    few, together = (
        pl.read_parquet(name).sort("id", maintain_order=True)
        for name in ("few.parquet", "all.parquet")
    )
    assert few.equals(together)


def test_policies_for_life_are_written_a_few_at_a_time(monkeypatch):
    heights, write = [], ResultWriter.write
    monkeypatch.setattr(ResultWriter, "write", lambda w, f: heights.append(len(f)) or write(w, f))
    product = th.products.whole_life(1000), life(MAKEHAM)
    book = pl.DataFrame({"id": [f"p{k}" for k in range(30)], "issue_age": [95, 90, 5] * 10})
    th.portfolio_cashflows(*product, book, frequency=1, per_policy="own.parquet")
    assert max(heights) <= flow_rows.ROWS < sum(heights) / 3
    alone = one_by_one(*product, book, 1)
    assert_frame_equal(pl.read_parquet("own.parquet"), alone, rel_tol=1e-6, abs_tol=1e-6)


def test_no_policies_give_columns_without_rows():
    totals = th.portfolio_cashflows(INCOME, RATED, BOOK.clear(), by="state", per_policy="o.parquet")
    assert (totals.columns, len(totals)) == (["state", *COLUMNS[1:]], 0)
    assert pl.read_parquet("o.parquet").shape == (0, len(COLUMNS))
    assert th.portfolio_cashflows(INCOME, RATED, BOOK.clear()).shape == (0, len(COLUMNS) - 1)


def test_a_late_bad_row_leaves_no_file():
    BOOK.with_columns(BOOK["rating"].clone().scatter(22, -1)).write_csv("book.csv")
    with pytest.raises(th.InputError, match=r"book.csv, row 24 \(id p22\), column rating"):
        th.portfolio_cashflows(INCOME, RATED, "book.csv", per_policy="own.parquet")
    assert os.listdir() == ["book.csv"]


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("set/a.parquet", "set/a.parquet"),
        ("set/a.parquet", "link.parquet"),
        ("set", "set/b.parquet"),
    ],
)
@POSIX
def test_an_input_is_never_replaced(source, target):
    os.mkdir("set")
    BOOK.write_parquet("set/a.parquet")
    os.symlink("set/a.parquet", "link.parquet")
    with pytest.raises(th.InputError, match=f"{target} would overwrite"):
        th.portfolio_cashflows(INCOME, RATED, source, per_policy=target)
    assert pl.read_parquet("set").equals(BOOK)


def test_per_policy_needs_a_path():
    with pytest.raises(th.InputError, match="a path is needed, not True"):
        th.portfolio_cashflows(INCOME, RATED, BOOK, per_policy=True)


def test_groups_are_joined_across_chunks_and_sorted():
    band = pl.Series([2.5, None, float("nan"), 1.0, 2.5, 1.0] * 4)
    book = BOOK.with_columns(band=band, team=pl.Series(["b"] * 15 + ["a"] * 9))
    book.write_parquet("book.parquet")
    found = th.portfolio_cashflows(INCOME, RATED, "book.parquet", by=["team", "band"])
    apart = (
        part.select("team", "band")[0].join(
            th.portfolio_cashflows(INCOME, RATED, part), how="cross"
        )
        for part in book.sort("team", "band").partition_by("team", "band")
    )
    assert_frame_equal(found, pl.concat(apart), rel_tol=1e-7, abs_tol=1e-6)
