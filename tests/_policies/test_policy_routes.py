"""What a source says is never taken as absent, and the route does not change the result."""

import datetime
from decimal import Decimal
from pathlib import Path

import polars as pl
import pytest
from posix_only import POSIX

import thiele as th
from thiele.io import files

BASIS = th.Basis(th.Model({("alive", "dead"): 0.0005 * th.age}), 0.03)
COVER = th.Contract(10, {"death": th.On("dead", th.col("cover"))}, {"level": th.While("alive")})
PLAIN = {"issue_age": [40.0, 50.0], "cover": [100.0, 200.0]}


def value(policies, **options):
    return th.value_portfolio(COVER, BASIS, policies, options=th.FileOptions(**options))


def same(policies, expected, **options):
    found = value(policies, **options)
    assert list(found["reserve"]) == value(expected)["reserve"].to_list()
    assert list(found["premium"]) == value(expected)["premium"].to_list()


def write(path, columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(columns).write_parquet(path)
    return path


@pytest.fixture
def text(tmp_path):
    def text(content):
        (path := tmp_path / "policies.csv").write_text(content)
        return path

    return text


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(files, "_FIRST_BLOCK", 128)
    monkeypatch.setattr(files, "_BLOCK", 64)


@pytest.mark.parametrize(
    ("name", "headers"),
    [
        ("elapsed", "duration_mth PolicyDuration dur months_in_force elapsed_m policy_year"),
        ("duration", "claim_duration months_in_state"),
        ("count", "policy_count no_of_policies NumLives pols_if cnt"),
        ("premium", "annual_premium prem premium_pp GrossPremium"),
        ("state", "status policy_status current_state"),
        ("issue_state", "state_at_issue"),
        ("issue_date", "inception_date date_of_issue"),
    ],
)
def test_a_usual_term_for_an_absent_column_is_refused_until_it_is_set_aside(name, headers):
    for header in headers.split():
        with pytest.raises(th.InputError, match=f'"{header}" looks like "{name}".*which assumes'):
            value(PLAIN | {header: 1})
        same(PLAIN | {header: 1}, PLAIN, columns={name: ""})


def test_other_spare_columns_are_no_error():
    spare = """name office policy_no policy_number policy_id claim_count premium_term country
    premium_frequency marital_status smoker_status policy_term weight account year age term"""
    same(PLAIN | dict.fromkeys(spare.split(), 1), PLAIN)


def test_units():
    given = {"Age in days": [14610, 18262.5], "cover": [100, 200], "duration_mth": [36, 7]}
    columns = {"issue_age": "Age in days", "elapsed": "duration_mth"}
    units = {"issue_age": "days", "elapsed": "months"}
    same(given, PLAIN | {"elapsed": [3, 7 / 12]}, columns=columns, units=units)
    with pytest.raises(th.InputError, match=r"seems to be in months.*--unit elapsed=months"):
        value(given, columns=columns, units={"issue_age": "days"})
    for unusable in ({"elapsed": "months"}, {"cover": "furlongs"}):
        with pytest.raises(th.InputError, match="unit"):
            value(PLAIN, units=unusable)


@pytest.mark.usefixtures("small_blocks")
def test_a_block_of_a_text_file(text):
    lines = ["issue_age,cover,,issue_age,cover", "1,x,,40,100", "2,3,,50,200", "3,4", ",,,90,300"]
    path = text("Some notes\n" * 70 + "\n".join(lines))
    same(path, PLAIN, cells="D71:E74", delimiter=",")
    same(path, PLAIN, cells="D71:E74")
    with pytest.raises(th.InputError, match="row 72, column cover"):
        value(path, cells="A71:B")
    with pytest.raises(th.InputError, match="row 2: the row has 3 fields"):
        value(text("x,issue_age,cover\n1,40,1,000\n"), cells="B:C")
    with pytest.raises(th.InputError, match="nothing in the cells"):
        value(path, cells="K9:L12")
    with pytest.raises(th.InputError, match="does not apply"):
        value(PLAIN, cells="A1:B2")


def test_the_index_of_a_pandas_frame_is_read():
    given = PLAIN | {"id": ["a", "b"], "state": ["alive", "dead"], "elapsed": [1, 2]}
    frame = pytest.importorskip("pandas").DataFrame(given).set_index(["id", "state", "elapsed"])
    same(frame, given)
    assert list(value(frame)["id"]) == ["a", "b"]


def test_series_in_different_orders_are_not_paired():
    frame = pytest.importorskip("pandas").DataFrame(PLAIN)
    with pytest.raises(th.InputError, match="different orders"):
        value({"issue_age": frame["issue_age"], "cover": frame["cover"][::-1]})


@pytest.mark.parametrize("number", [200.125, Decimal("200.125")])
def test_a_number_among_text_keeps_its_value(number):
    ages = {"issue_age": [40.5, 50]}
    same(ages | {"cover": ["100000,5", number]}, ages | {"cover": [100000.5, 200.125]})


def test_a_truth_value_among_numbers_is_bad():
    for other in (100, 100.5):
        with pytest.raises(th.InputError, match="row 2, column cover"):
            value(PLAIN | {"cover": [other, True]})


@pytest.mark.parametrize("pandas", [False, True])
def test_a_date_is_the_one_in_its_own_time_zone(pandas):
    given = PLAIN | {"issue_date": [datetime.datetime.fromisoformat("2020-03-01T00:00+01:00")] * 2}
    policies = pytest.importorskip("pandas").DataFrame(given) if pandas else given
    same(policies, PLAIN | {"elapsed": 2}, date="2022-03-01")


def test_decimal_ids(tmp_path):
    ids = pl.Series([Decimal(1000), Decimal("10.5")], dtype=pl.Decimal(38, 10))
    assert value(write(tmp_path / "p", PLAIN | {"id": ids}))["id"].to_list() == ["1000", "10.5"]


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("order", [1, -1])
def test_the_decimal_mark_is_settled_for_all_the_rows(tmp_path, text, order):
    covers = (["100.000,50"] + ["250.000"] * 200)[::order]
    expected = {"issue_age": 40, "cover": ([100000.5] + [250000.0] * 200)[::order]}
    same({"issue_age": 40, "cover": covers}, expected)
    for k in (0, 100):
        write(tmp_path / "book" / str(k), {"issue_age": 40, "cover": covers[k : 100 + 2 * k]})
    same(tmp_path / "book", expected)
    same(text(pl.DataFrame({"issue_age": 40, "cover": covers}).write_csv()), expected)


def test_the_order_of_dates_is_settled_for_all_the_parts(tmp_path):
    for k, date in enumerate(["03/04/2020", "03/16/2020"]):
        write(tmp_path / str(k), {"issue_age": [40], "cover": 1, "issue_date": date})
    assert value(tmp_path, date="2021-03-04")["reserve"].len() == 2


def test_a_partition_keeps_its_value_beside_decimal_commas(tmp_path):
    write(tmp_path / "elapsed=2.125/p", {"issue_age": [40], "cover": "100,5", "premium": 3})
    same(tmp_path, {"issue_age": 40, "cover": 100.5, "elapsed": 2.125, "premium": 3})


def test_a_partition_above_the_path_is_read(tmp_path):
    part = write(tmp_path / "state=dead/elapsed=2/p.parquet", PLAIN)
    for path in (part, part.parent, part.parent.parent):
        same(path, PLAIN | {"state": "dead", "elapsed": 2})
    pl.DataFrame(PLAIN).write_csv(other := tmp_path / "state=dead/p.csv")
    with pytest.raises(th.InputError, match="lies in the folder state=dead"):
        value(other)
    same(other, PLAIN, columns={"state": ""})


@POSIX
def test_links_are_followed_once(tmp_path):
    write(tmp_path / "book/elapsed=1/p", PLAIN)
    write(tmp_path / "elsewhere/p", PLAIN)
    (tmp_path / "book/elapsed=2").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "book/elapsed=1/loop").symlink_to(tmp_path / "book")
    assert value(tmp_path / "book").height == 4
    for output in ("book/out.parquet", "elsewhere/out.parquet"):
        with pytest.raises(th.InputError, match="would overwrite"):
            th.portfolio_cashflows(COVER, BASIS, tmp_path / "book", per_policy=tmp_path / output)
    (tmp_path / "book/elapsed=3").symlink_to(tmp_path / "gone")
    with pytest.raises(th.InputError, match="is a link to"):
        value(tmp_path / "book")


@pytest.mark.parametrize("folder", ["", "table", "table/count=1"])
def test_a_delta_table_is_refused_by_name(tmp_path, folder):
    write(tmp_path / "table/count=1/p.parquet", PLAIN)
    (tmp_path / "table/_delta_log").mkdir()
    with pytest.raises(th.InputError, match="Delta Lake"):
        value(tmp_path / folder)


@pytest.mark.parametrize("path", ["s3://bucket/book", Path("s3://bucket/book")])
def test_an_address_is_not_a_missing_file(path):
    with pytest.raises(th.InputError, match="s3://bucket/book is an address"):
        value(path)


@pytest.mark.parametrize("first", ["x^1", "x^7", "x^a"])
def test_text_that_starts_as_if_compressed(text, first):
    path = text(f"id,issue_age,cover\n{first},40,1\n" + "b,50,200\n" * 9)
    assert value(path)["id"][0] == first


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("gap", range(12))
def test_a_bare_quote_does_not_upset_a_later_note(text, gap):
    note = '40,1,"' + "a long line of a note\n" * 4 + '"\n'
    content = "issue_age,cover,note\n" + "40,1,6'1\"\n" + "40,1,\n" * gap + note + "40,1,\n" * 40
    assert value(text(content)).height == gap + 42


def test_bad_rows_are_counted():
    with pytest.raises(th.InputError, match="at least 280 more"):
        value(
            {
                "issue_age": 40,
                "cover": 1,
                "elapsed": [-1] * 150 + [0] * 160,
                "count": [1] * 160 + [-1] * 150,
            }
        )
