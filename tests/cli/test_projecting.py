"""`thiele project` and `thiele profit` give the numbers of `thiele.projection`."""

import shlex
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from test_cli import EXAMPLES, FILES, thiele  # noqa: F401

import thiele as th
from thiele import projection
from thiele._policies import batches

# ruff: noqa: F811
PRUDENT = ["--reserving-scenario", "more_claims"]


@pytest.fixture
def given(thiele, monkeypatch):
    """Contract, basis and policies, and the prudent basis. The file has three chunks."""
    frame = pl.read_csv(FILES[1]).head(60).with_columns(band=pl.Series(list("aabbc" * 12)))
    frame.write_csv(FILES[1])
    monkeypatch.setattr(batches, "CHUNK_ROWS", 25)
    return (*th.read_product(FILES[0]), frame), th.read_scenarios(FILES[0])["more_claims"]


def test_the_run_off(thiele, given):
    flags = [
        "--by",
        "band",
        "--floor",
        "0",
        "--frequency",
        "4",
        "-o",
        "out.parquet",
        "--plot",
        "out.png",
    ]
    code, text = thiele("project", *FILES, *PRUDENT, *flags)
    assert code == 0, text
    expected = projection.run_off(*given[0], reserving=given[1], by="band", floor=0, frequency=4)
    assert_frame_equal(pl.read_parquet("out.parquet"), expected)
    assert f"{expected['profit'].sum():,.2f}" in text
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_reserves_on_another_file(thiele, given):
    text = Path(FILES[0]).read_text()
    assert "interest = 0.05" in text
    Path("prudent.toml").write_text(text.replace("interest = 0.05", "interest = 0.02"))
    assert thiele("project", *FILES, "--reserving", "prudent.toml", "-o", "out.parquet")[0] == 0
    expected = projection.run_off(*given[0], reserving=th.read_product("prudent.toml")[1])
    assert_frame_equal(pl.read_parquet("out.parquet"), expected)
    assert b"prudent.toml" in Path("out.parquet").read_bytes()


@pytest.mark.parametrize("flag", ["--net", "--zeroise"])
def test_profit_by_group(thiele, given, flag):
    flags = ["--discount", "0.1", "--by", "band", "-o", "out.parquet", "--plot", "out.svg"]
    code, text = thiele("profit", *FILES, *PRUDENT, flag, *flags)
    assert code == 0, text
    (*product, frame), options = given[0], {"reserving": given[1], "discount": 0.1, flag[2:]: True}
    assert f"{projection.profit_test(*product, frame, **options).npv:,.2f}" in text
    for band in "abc":
        own = projection.profit_test(*product, frame.filter(band=band), **options)
        found = pl.read_parquet("out.parquet").filter(band=band).drop("band")
        assert_frame_equal(found, own.to_frame())


def test_profit_without_reserves(thiele, given):
    assert thiele("profit", *FILES, "--no-reserves", "--discount", 0.1, "-o", "out.parquet")[0] == 0
    expected = projection.profit_test(*given[0], reserving=None, discount=0.1)
    assert_frame_equal(pl.read_parquet("out.parquet"), expected.to_frame())


@pytest.mark.parametrize(("name", "target"), [("margin", 0.05), ("npv", 100), ("irr", 0.12)])
def test_a_rate_table(thiele, given, name, target):
    table = pl.DataFrame({"issue_age": range(25, 55), "rating": 1.0, "income": 1000})
    table.write_csv("table.csv")
    flags = f"--discount 0.1 --{name} {target} --by issue_age -o out.parquet".split()
    code, text = thiele("profit", FILES[0], "table.csv", *PRUDENT, *flags)
    assert code == 0, text
    options = {"reserving": given[1], "discount": 0.1, name: target}
    found = pl.read_parquet("out.parquet")
    assert_frame_equal(
        found.drop("issue_age"), projection.price(*given[0][:2], "table.csv", **options)
    )
    assert found["issue_age"].to_list() == table["issue_age"].to_list()


@pytest.mark.parametrize("command", [["project"], ["profit", "--discount", "0.1"]])
def test_a_book_with_future_business(thiele, command):
    shutil.copytree(EXAMPLES / "book", "book")
    frame = pl.read_csv("book/policies.csv").head(20)
    frame.with_columns(pl.col("elapsed").replace(0, -0.5)).write_csv("later.csv")
    product = next(path for path in Path("book").glob("*.toml") if path.stem in ("book", "product"))
    arguments = *command, product, "later.csv", "--by", "product", "-o", "out.xlsx"
    assert thiele(*arguments)[0] == 2
    code, text = thiele(*arguments, "--future")
    assert code == 0, text


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("project --reserving-scenario more_claim", 'Did you mean "more_claims"'),
        ("project --reserving-scenario more_claims --reserving product.toml", "not both"),
        (f"project --reserving '{EXAMPLES}/unisex/product.toml'", "must be in both"),
        ("project --plot out.gif", "must end in .png"),
        ("project --plot nowhere/out.png", "no folder"),
        ("project --by reserve", "result column"),
        ("project --frequency 0", "frequency"),
        ("profit", "--discount"),
        ("profit --discount 0.1 --by npv", "result column"),
        ("profit --discount 0.1 --margin 5", "write 5% as 0.05"),
        ("profit --margin 0.05 --irr 0.1", "one target"),
        ("profit --irr 0.1 --plot out.png", "only premiums"),
        ("profit --discount 0.1 --no-reserves --floor 0", "--no-reserves"),
    ],
)
def test_bad_input(thiele, command, message):
    code, text = thiele(*shlex.split(command), *FILES)
    assert (code, message in text) == (2, True), text
    assert not [*Path().glob("out.*"), *Path().glob(".thiele-*")]
