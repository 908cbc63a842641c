"""Policy files in the forms that people save them give the same policies as a clean one."""

import datetime
import pickle

import polars as pl
import pytest
import xlsxwriter

from thiele import InputError
from thiele._book.columns import Needs
from thiele._policies.reading import adapt_frame, read_policies
from thiele.io import files
from thiele.io.options import FileOptions
from thiele.io.text.datasets import parquet_parts

NEEDS = Needs(("issue_age", "income"), {"sex": ("M", "F")}, ("healthy", "sick", "dead"))
AGE = Needs(("issue_age",), {}, ("alive", "dead"))
INCOME = Needs(("issue_age", "income"), {}, ("alive", "dead"))
CLEAN = "id,issue_age,income,sex\n007,40.5,20000,M\nZoë,35,1234567.25,F\n"
POLICIES = {"id": ["007", "Zoë"], "issue_age": [40.5, 35], "income": [20000, 1234567.25]}
POLICIES["sex"] = ["M", "F"]


@pytest.fixture
def read(tmp_path):
    """The good rows, their row numbers and the faults of a file with this content."""

    def read(content, needs=NEEDS, batch_rows=1000, **options):
        path = tmp_path / "policies.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return collect(path, needs, batch_rows, **options)

    return read


def collect(path, needs=NEEDS, batch_rows=1000, **options):
    batches = list(read_policies(path, needs, FileOptions(**options), batch_rows=batch_rows))
    assert batches[-1].progress == 1
    frame = pl.concat(batch.frame for batch in batches)
    rows = [row for batch in batches for row in batch.rows.tolist()]
    return frame.to_dict(as_series=False), rows, [f for batch in batches for f in batch.faults]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(files, "_FIRST_BLOCK", 128)
    monkeypatch.setattr(files, "_BLOCK", 64)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        ("Année 2024\n".encode() + CLEAN.encode("cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("M\n", "M,\n").replace("F\n", "F,\n"),
        CLEAN.replace("\n", "\n\n   \n,,,\n"),
        CLEAN.replace("M", " m").replace("id,issue_age,income", "ID,Issue Age, INCOME"),
        'id,issue_age,income,sex\n007,"40,5",20.000,M\nZoë,35,"1234567,25",F\n',
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        'Policies, "in force"; 2024\n\nExported by:,me\n' + CLEAN,
        "id;issue_age;income;sex\n007;40,5;20.000 €;M\nZoë;35;1.234.567,25;F\n",
        "id;issue_age;income;sex\n007;40,5;20\u00a0000;M\nZoë;3500 %;1 234 567,25;F\n",
        '"id", "issue_age", "income", "sex"\n"007", "40.5", "$20,000", "M"\n'
        '"Zoë", "3.5e1", "12,34,567.25", "F"\n',
        'id,issue_age,income,note,sex\n007,40.5,20000,5\'11" tall,M\nZoë,35,1234567.25,"a\nb",F\n',
    ],
)
def test_forms(read, content):
    policies, _, faults = read(content)
    assert (policies, faults) == (POLICIES, [])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.1%", 0.011),
        ("2.5‰", 0.0025),
        ("(1,250.5)", -1250.5),
        ("-£3.5", -3.5),
        ("$-3.5", -3.5),
        ("−.5", -0.5),
        ("3.5-", -3.5),
        ("CHF 1'250.5", 1250.5),
        ("12.5 EUR", 12.5),
        *((text, None) for text in ("1,23.5", "12 34", "0,500.5", "1.5k", "5 10%", "--1", "1.2.3")),
        *((text, None) for text in ("nan", "inf", "1e999", "#N/A", "", "10²", "1-2")),
    ],
)
def test_spellings_of_numbers(read, text, value):
    policies, _, faults = read(f'issue_age,income\n40,"{text}"\n', INCOME)
    assert policies["income"] == ([] if value is None else [value])
    assert [fault.column for fault in faults] == (["income"] if value is None else [])


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [('issue_age,income\n40,"1,000"\n', 1000, 1), ("issue_age;income\n40;1.250\n", 1.25, 1250)],
)
def test_an_ambiguous_number_needs_the_option(read, content, point, comma):
    with pytest.raises(InputError, match=r"row 2, column income.*could be.*--decimal"):
        read(content, INCOME)
    assert read(content, INCOME, decimal=".")[0]["income"] == [point]
    assert read(content, INCOME, decimal=",")[0]["income"] == [comma]


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("clue", "value"), [("0,5", 1250), ("0.5", 1.25)])
def test_a_clue_far_down_the_file_settles_every_batch(read, clue, value):
    content = "issue_age;income\n" + "40;1.250\n" * 60 + f"40;{clue}\n" + "40;1.250\n" * 20
    incomes = read(content, INCOME, batch_rows=7)[0]["income"]
    assert incomes == [value] * 60 + [0.5] + [value] * 20


def test_mixed_decimal_marks_are_never_both_accepted(read):
    policies, _, faults = read("issue_age;income\n40;1,5\n41;2,5\n42;3.5\n", INCOME)
    assert policies["income"] == [1.5, 2.5]
    assert "decimal mark" in faults[0].reason
    with pytest.raises(InputError, match="could be"):
        read("issue_age;income\n40;1,5\n41;2.500\n42;3.5\n", INCOME)


def test_bad_rows_are_listed_with_their_places(read):
    content = (
        "Title\n\nid,issue_age,income,sex,State,premium\n"
        "a,40,1,M,Sick,\nb,forty,1,M,sick,1\n\nc,40,1,X,sick,1\nd,40,1,M,helthy,1\n"
        "e,40,1,M,sick\nf,40,1,000,M,sick,\ng,40,1,F,dead,nan\nh,41,2,F,dead,3\n"
        "Total,81,3,F,dead,3\n"
    )
    policies, rows, faults = read(content)
    assert rows == [4, 12]
    assert (policies["state"], policies["premium"]) == (["sick", "dead"], [None, 3])
    assert [(f.row, f.id, f.column, f.value) for f in faults] == [
        (5, "b", "issue_age", "forty"),
        (7, "c", "sex", "X"),
        (8, "d", "State", "helthy"),
        (9, "e", None, None),
        (10, "f", None, None),
        (11, "g", "premium", "nan"),
        (13, "Total", "id", "Total"),
    ]
    assert 'Did you mean "healthy"' in faults[2].reason


@pytest.mark.parametrize("bad", ["41,5", "41,20,000,", "41,20,000,7", "41,5,nan"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_an_otherwise_clean_file_does_not_hide_a_bad_row(read, bad, place):
    lines = ["40,1,2", "42,3,4"]
    lines.insert(place, bad)
    policies, _, faults = read("\n".join(["issue_age,income,premium", *lines]), INCOME)
    assert policies["issue_age"] == [40, 42]
    assert [fault.row for fault in faults] == [place + 2]


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_records_survive_the_edges_of_blocks(read, encoding, line_end):
    ids = [f'é{k}\nline "two"' if k % 3 else f"{k:04}" for k in range(100)]
    lines = ['"{}",{}\n'.format(text.replace('"', '""'), k) for k, text in enumerate(ids)]
    lines = [line + "\n" * (k % 7 == 0) for k, line in enumerate(lines)]
    content = ("id,issue_age\n" + "".join(lines)).replace("\n", line_end).encode(encoding)
    policies, rows, faults = read(content, AGE, batch_rows=9)
    assert (policies, faults) == ({"id": ids, "issue_age": list(range(100))}, [])
    assert rows == [2 + k + (k + 6) // 7 for k in range(100)]


def test_batches(tmp_path):
    path = tmp_path / "p.csv"
    path.write_text("issue_age,region\n" + "".join(f"{k},0{k}\n" for k in range(10)))
    batches = list(read_policies(path, AGE.keeping(["region"]), batch_rows=4))
    assert [batch.frame["region"].to_list()[-1] for batch in batches] == ["03", "07", "09"]
    assert [batch.progress for batch in batches] == pytest.approx([0.4, 0.8, 1])
    path.write_text("id,issue_age\n")
    (batch,) = read_policies(path, AGE)
    assert (batch.frame.height, batch.frame.dtypes) == (0, [pl.String, pl.Float64])


def test_labels(read):
    needs = Needs(("issue_age",), {"band": ("1", "A", "a", "A-", "non smoker")}, ("alive",))
    policies, _, faults = read("issue_age,band\n1,1.0\n2, a\n3,a-\n4,NonSmoker\n5,A_\n", needs)
    assert policies["band"] == ["1", "a", "A-", "non smoker"]
    assert faults[0].reason == '"A_" could be any of A, a'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n\n", "has no header"),
        ("id,isue_age\n1,40\n", 'no column "issue_age". Did you mean "isue_age".*--column'),
        ("issue_age,Issue Age\n1,2\n", 'two columns stand for "issue_age"'),
        ("issue_age,elapsd\n40,2\n", 'column "elapsd" looks like "elapsed"'),
        ("issue_age,Premium (£)\n40,2\n", 'looks like "premium"'),
        ("issue_age,issue_date\n40,2020-01-01\n", "--date"),
        ("id,issue_age\nПётр,40\n".encode("cp1251"), "--encoding"),
    ],
)
def test_faults_of_the_whole_file(read, content, message):
    with pytest.raises(InputError, match=rf"policies\.csv.*{message}"):
        read(content, AGE)


def test_options_name_columns_and_encodings(read):
    content = "Номер,Alter,state,country,elapsd\nПётр,40,Ohio,US,1\n".encode("cp1251")
    columns = {"id": "номер", "issue_age": "Alter", "state": "", "elapsed": ""}
    policies, _, _ = read(content, AGE, encoding="cp1251", columns=columns)
    assert policies == {"id": ["Пётр"], "issue_age": [40]}
    with pytest.raises(InputError, match='Did you mean "issue_age"'):
        read("Alter\n40\n", AGE, columns={"issueage": "Alter"})


def test_options_are_checked_and_can_be_pickled():
    options = FileOptions(delimiter="tab", date="31 Dec 2024", columns={"id": "No"})
    assert (options.delimiter, options.date) == ("\t", datetime.date(2024, 12, 31))
    assert pickle.loads(pickle.dumps(options)) == options
    for bad in ({"decimal": ";"}, {"encoding": "rot13"}, {"date": "03/04/2024"}, {"delimiter": ""}):
        with pytest.raises(InputError):
            FileOptions(**bad)


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%B %d, %Y", "%F %T"],
)
def test_dates(read, spelling):
    date = datetime.date
    people = [
        (date(1980, 4, 3), date(2020, 4, 3), date(1982, 10, 3)),
        (date(1984, 2, 29), date(2021, 2, 28), date(1984, 2, 28)),
    ]
    lines = [";".join(day.strftime(spelling) for day in row) for row in people]
    content = "\n".join(["birth_date;issue_date;second_birth_date", *lines])
    needs = Needs(("issue_age", "second_issue_age", "issue_year"), {}, ("alive",))
    policies, _, _ = read(content, needs, date="2025-04-03")
    assert (policies["issue_age"], policies["second_issue_age"]) == ([40, 37], [37.5, 37])
    assert policies["elapsed"] == [5, pytest.approx((49 + 6 / 31) / 12, rel=1e-15)]
    assert policies["issue_year"][0] == pytest.approx(2020 + (3 + 2 / 30) / 12, rel=1e-15)


def test_dates_in_doubt_or_impossible(read):
    content = "birth_date,issue_date\n03/04/1980,2020-04-03\n"
    with pytest.raises(InputError, match=r"row 2, column birth_date.*3 April or 4 March.*date-or"):
        read(content, AGE, date="2025-01-01")
    assert read(content, AGE, date="2025-01-01", date_order="dmy")[0]["issue_age"] == [40]
    births = ["13/04/80", "29334", "1980-02-30", "2021-01-01", "", "04/13/1980"]
    content += "".join(f"{birth},2020-01-01\n" for birth in births) + "1980-01-01,2026-01-01\n"
    _, rows, faults = read(content, AGE, date="2025-01-01", date_order="dmy")
    assert rows == [2]
    words = [
        "century",
        "day number",
        "not a date",
        "after the issue",
        "empty",
        "order",
        "valuation",
    ]
    assert [word in fault.reason for word, fault in zip(words, faults, strict=True)] == [True] * 7


@pytest.mark.parametrize(
    ("birth", "issue", "options"),
    [
        ("23/04/80", "23/04/20", {"last_year": 2020}),
        ("04-23-80 00:00", "4/23/20", {"last_year": 2079}),
        ("23-Apr-80", "April 23rd 20", {"last_year": 2026}),
        ("29334", "43944.5", {"date_system": 1900}),
        ("27872", "42482", {"date_system": 1904}),
    ],
)
def test_dates_that_need_an_origin(read, birth, issue, options):
    content = f"birth_date,issue_date\n{birth},{issue}\n"
    policies = read(content, AGE, date="2025-04-23", **options)[0]
    assert (policies["issue_age"], policies["elapsed"]) == ([40], [5])
    (fault,) = read(content, AGE, date="2025-04-23")[2]
    assert all(name in fault.reason for name in options)


def test_a_year_alone_is_not_a_day_number(read):
    content = "birth_date,issue_date\n1980,2020-01-01\n"
    assert "not a date" in read(content, AGE, date="2025-01-01", date_system=1900)[2][0].reason


@pytest.mark.parametrize("content", ["issue_age\n40\n", "issue_age,elapsed,issue_date\n1,1,\n"])
def test_a_valuation_date_is_never_ignored(read, content):
    with pytest.raises(InputError, match="valuation date"):
        read(content, AGE, date="2025-01-01")


def test_a_workbook(tmp_path):
    path = tmp_path / "policies.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        book.add_worksheet("Notes").write(0, 0, "Synthetic policies")
        sheet = book.add_worksheet("Q&A")
        sheet.write("C3", "In force")
        sheet.write_row("B5", ["ID", "Issue age", "Income", "Sex", "Issue date", "Premium"])
        issued = datetime.date(2020, 3, 4)
        sheet.write_row("B6", ["007", 1 / 3, 1.125, "m", issued, None])
        sheet.write_row("B8", [12, "40,5", "1.125", "F", issued, 1e-12])
        sheet.write_row("B9", [13, 40, 1, "F", issued])
        sheet.write_formula("G9", "=NA()", None, "#N/A")
    policies, rows, faults = collect(path, date="2025-03-04")
    assert policies == {
        "id": ["007", "12"],
        "issue_age": [pytest.approx(1 / 3, rel=1e-15), 40.5],
        "income": [1.125, 1125],
        "premium": [None, 1e-12],
        "sex": ["M", "F"],
        "elapsed": [5, 5],
    }
    assert (rows, [(fault.row, fault.column) for fault in faults]) == ([6, 8], [(9, "Premium")])


def test_a_workbook_with_two_sheets_of_policies(tmp_path):
    path = tmp_path / "policies.xlsx"
    with xlsxwriter.Workbook(path) as book:
        for age in (30, 40):
            book.add_worksheet(f"Age {age}").write_column(0, 0, ["issue_age", age])
    with pytest.raises(InputError, match="--sheet"):
        collect(path, AGE)
    assert collect(path, AGE, sheet="age 40")[0] == {"issue_age": [40]}


def test_parquet(tmp_path):
    frame = pl.DataFrame(
        {
            "Id": [1, 2, 3, 4],
            "issue_age": [40, None, 42, 43],
            "income": ["1.250", "2", "3", "x"],
            "sex": pl.Series(["m", "F", "F", "F"], dtype=pl.Categorical),
            "premium": [float("nan"), 1, 2, 3],
            "unused": [[1]] * 4,
        }
    )
    frame.write_parquet(path := tmp_path / "p[1].parquet")
    policies, rows, faults = collect(path, batch_rows=3)
    assert policies == {
        "id": ["1", "3"],
        "issue_age": [40, 42],
        "income": [1.25, 3],
        "premium": [None, 2],
        "sex": ["M", "F"],
    }
    assert (rows, [fault.row for fault in faults]) == ([1, 3], [2, 4])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        collect(path)


def test_a_partitioned_dataset(tmp_path):
    for sex, age in (("M", 30), ("F", 40)):
        (folder := tmp_path / f"sex={sex}" / "income=2.125").mkdir(parents=True)
        pl.DataFrame({"issue_age": [age, age + 1]}).write_parquet(folder / "part.parquet")
    (tmp_path / "_SUCCESS").touch()
    policies, rows, _ = collect(tmp_path)
    assert policies == {"issue_age": [40, 41, 30, 31], "income": [2.125] * 4, "sex": list("FFMM")}
    assert rows == [1, 2, 1, 2]
    part = parquet_parts(tmp_path)[1]
    (batch,) = read_policies(tmp_path, NEEDS, part=part)
    assert (batch.frame["sex"].to_list(), batch.source) == (["M", "M"], str(part))
    pl.DataFrame({"issue_age": [1], "elapsed": [2]}).write_parquet(part)
    with pytest.raises(InputError, match='has the column "elapsed"'):
        collect(tmp_path)


def test_a_frame_in_memory():
    frame = pl.DataFrame(
        {
            "Born": [datetime.date(1980, 1, 1), None],
            "Issued": [datetime.datetime(2020, 7, 1, 9)] * 2,
        }
    )
    options = FileOptions(date="2021-01-01", columns={"birth_date": "Born", "issue_date": "Issued"})
    batch = adapt_frame(frame, AGE, options)
    assert batch.frame.to_dicts() == [{"issue_age": 40.5, "elapsed": 0.5}]
    assert [(fault.row, fault.column) for fault in batch.faults] == [(2, "Born")]


@pytest.mark.parametrize("long", ["40,1,,", "40,1,5,", "40,1,5,6", '40,"1,5",'])
def test_a_short_row_is_not_taken_for_a_blank_last_cell(read, long):
    """Even where another row makes up its delimiter."""
    rows = ["40,1,"] * 200
    assert read("\n".join(["issue_age,income,premium", *rows]), INCOME)[2] == []
    faults = read("\n".join(["issue_age,income,premium", *rows, "40,1", long]), INCOME)[2]
    assert (faults[0].row, faults[0].reason) == (202, "the row has 2 fields where 3 are expected")
