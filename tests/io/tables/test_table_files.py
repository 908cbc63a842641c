"""Tables from a user's spreadsheet, and in the layout of the Human Mortality Database."""

import math

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from thiele import InputError, limits
from thiele.io.options import FileOptions
from thiele.io.tables.reading import read_scale, read_table, read_tables


@pytest.fixture
def file(tmp_path):
    def file(text, encoding="utf-8"):
        (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return path

    return file


def rates(table):
    return table.to_frame()["q"].to_list()


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("age,q\n40,0.1\n41,0.25\n", {}),
        ("Synthetic at 4%\r\n\r\nAge x; q(x)\r\n41+;0,25\r\n;\r\n40;0,1\r\nSource: none\r\n", {}),
        ("x\tqx (%)\n40\t10\n41\t25\n", {}),
        ("x,qx (%)\n40,10%\n41,25\n", {}),
        ("age,1000qx\n40,100\n41,250\n", {}),
        ("age,qx\nyears,per 1000\n40,100\n41,250\n", {}),
        ("age,q\n40,100\n41,250\n", {"per": 1000}),
        ("age,lx,Lx,dx\n40,1000,950,100\n41,900,800,225\n42,675,600,\n", {}),
        ("age,lx,qx,note\n40,5,0.1,1st\n41,4,0.25,\n", {}),
        (f"age,mx\n40,{-math.log(0.9)}\n41,{-math.log(0.75)}\n", {}),
        (f"age,m_x\n40,{0.1 / 0.95}\n41,{0.25 / 0.875}\n", {"fractional": "uniform"}),
        ("age,Male,Female\n40,1,0.1\n41,1,0.25\n", {"column": "female", "values": "q"}),
        ("age,q male,q female\n40,1,0.1\n41,1,0.25\n", {"index": 1}),
        ("age,qx_m,qx_f\n40,0.1,1\n41,0.25,1\n", {"column": "qx_m"}),
        ("year,age,q\n2020,40,0.1\n2020,41,0.25\n2021,40,1\n", {"year": 2020}),
        ("a,b\n40,0.1\n41,0.25\n", {"options": FileOptions(columns={"age": "a", "q": "b"})}),
    ],
)
def test_forms_of_a_table_by_age(file, text, keywords):
    frame = read_table(file(text, "utf-16"), **keywords).to_frame()
    assert frame["age"].to_list() == [40, 41]
    assert frame["q"].to_list() == pytest.approx([0.1, 0.25], rel=1e-14)


def test_workbooks_and_parquet_keep_every_digit(tmp_path):
    small = 1.234567890123e-7
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        book.add_worksheet("Empty")
        sheet = book.add_worksheet("Rates")
        sheet.write_column("B3", ["Age", 40, 41])
        sheet.write_column("C3", ["qx", small, "0,25"])
    pl.DataFrame({"age": [40, 41], "q": [small, 0.25]}).write_parquet(tmp_path / "t.parquet")
    for name in ("t.xlsx", "t.parquet"):
        assert rates(read_table(tmp_path / name)) == [small, 0.25]


@pytest.mark.parametrize(
    ("between", "expected"),
    [
        ("nearest", [0.19, 0.19, 0.4]),
        ("linear", [0.19, 0.295, 0.4]),
        ("abridged", [0.1, 0.1]),
    ],
)
def test_between_ages(file, between, expected):
    table = read_table(file("age,q\n40,0.19\n42,0.4\n"), between=between)
    assert rates(table) == pytest.approx(expected)


BY_ISSUE = "60,0.01,0.02,0.05\n61,0.03,0.04,0.06\n"
BY_ATTAINED = "60,0.01,0.9,0.9\n61,0.03,0.02,0.9\n62,,0.04,0.05\n63,,,0.06\n"


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("x,q[x],q[x]+1,qx+2\n" + BY_ISSUE, {}),
        ("x,q[x],q[x]+1,qx+2,Remarks\n" + BY_ISSUE.replace("\n", ",ok\n"), {}),
        ("Issue age,1,2,Ultimate\n" + BY_ISSUE, {"values": "q"}),
        ("age,0,1,2+\n" + BY_ISSUE, {"values": "q", "rows": "issue"}),
        ("age,0,1,2+\n" + BY_ATTAINED, {"values": "q", "rows": "attained"}),
        ("x,q[x],q[x-1]+1,qx\n" + BY_ATTAINED, {}),
        ("values of q[x-t]+t\nAge x,Duration 0,Duration 1,Durations 2+\n" + BY_ATTAINED, {}),
        (
            "issue_age,policy_year,q\n60,1,.01\n60,2,.02\n60,3,.05\n60,4,.06\n"
            "61,1,.03\n61,2,.04\n61,3,.06\n",
            {},
        ),
    ],
)
def test_forms_of_a_select_table(file, text, keywords):
    assert rates(read_table(file(text), **keywords)) == [0.01, 0.02, 0.05, 0.06, 0.03, 0.04, 0.06]


def test_select_survivors(file):
    table = read_table(file("x,l[x],lx+1,x+1\n60,100,90,61\n61,80,72,62\n62,,36,63\n"))
    assert rates(table) == pytest.approx([0.1, 0.2, 0.5, 0.1, 0.5])


def test_other_axes(file):
    assert read_table(file("Policy year,q\n1,0.1\n2,0.05\n"))(time=1) == -np.log1p(-0.05)
    wide = file("age,2020,2021+\n40,0.1,0.2\n41,0.3,0.4\n")
    assert read_table(wide, values="q")(age=41, year=2020.5) == -np.log1p(-0.3)
    assert read_scale(wide).to_frame().row(1) == (40, 2021, 0.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vek,q\n40,0.1\n", 'no column "age".*--column'),
        ("age,M,F\n40,0.2,0.1\n", "give column as one of M, F"),
        ("age,m,f\n40,0.2,0.1\n", "give column as one of m, f"),
        ("age,q 50% male\n40,0.2\n", "may or may not be the unit"),
        ("age,q\n", "no rows under its header"),
        ("age,rate\n40,0.1\n", 'give values="q"'),
        ("age,q male,q female\n40,0.1,0.2\n", "give column as one of q male, q female"),
        ("age,q\n40,0.1\n41,oops\n", 'row 3, column q: "oops" is not'),
        ("age,q\n40,0.1\nforty-one,0.2\n", "row 3, column age"),
        ("age,q\n40,0.1\n40,0.2\n", "two values for age 40"),
        ("age,q\n40.5,0.1\n", "not a whole number"),
        ("age,q\n40,0.1\n45,0.2\n", "ages jump from 40 to 45"),
        ("age,q\n40,1.5\n", "per=1000"),
        ("Rates per 1000\nage,q\n40,0.5\n", "title speaks of a unit"),
        ("age,q\n40,1%\n41,0.9\n", "others have none"),
        ("age,q\n40,0,1\n", "row 2: there are more fields"),
        ("age,m,q\n40,0.1\n", "row 2: the row has 2 fields"),
        ("age;l\n40;1.000\n41;990\n", "--decimal"),
        ("age,l\n40,10\n41,11\n", "survivors rise"),
        ("age,0,1,2+\n" + BY_ISSUE, 'rows="attained"'),
        ("x,q[x],q[x]+2\n60,0.1,0.2\n", "one column for each duration"),
        ("age,improvement\n40,0.01\n", "read_scale"),
    ],
)
def test_refusals(file, text, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_table(file(text))


def test_limits(file, monkeypatch):
    with pytest.raises(InputError, match="at most 2,000,000 cells"):
        read_table(file("age,year,q\n0,1700,0.1\n9000,9000,0.1\n"), between="nearest")
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read_table(file("age,q\n40,0.1\n"))


HMD = """\
Utopia, Death rates (period 1x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)

  Year          Age             Female            Male           Total
  2000         109             0.500000        6.000000        0.600000
  2000         110+            0.700000               .        0.700000
  2001         109             0.400000        0.300000        0.350000
  2001         110+            0.800000        0.900000        0.850000
"""


def test_hmd_rates(file):
    path = file(HMD)
    assert [table.name.split(", ")[-1] for table in read_tables(path)] == [
        "Female",
        "Male",
        "Total",
    ]
    male = read_table(path, column="male")
    assert male(age=[109, 110.5], year=[2000, 2001]) == pytest.approx([6, 0.9])
    assert read_table(path, column="Female", year=2001)(age=109) == pytest.approx(0.4)
    with pytest.raises(InputError, match="Female, Male, Total"):
        read_table(path)
    with pytest.raises(InputError, match="choose a cohort"):
        read_table(file(HMD.replace("period", "cohort")), column="Male")
    with pytest.raises(InputError, match="does not say that these are death rates"):
        read_table(file(HMD.replace("Death rates", "Deaths")), column="Male")


def test_an_abridged_hmd_life_table(file):
    path = file(
        "Utopia, Life tables (period 5x1), Males\n\n"
        "Year Age mx qx ax lx dx Lx Tx ex\n"
        "2000 0 0.2 0.2 0.3 100000 1 1 1 1\n"
        "2000 1-4 0.1 0.3439 2 80000 1 1 1 1\n"
        "2000 5+ 0.5 1.0 2 52488 1 1 1 1\n"
    )
    for column in (None, "lx"):
        assert rates(read_table(path, column=column)) == pytest.approx([0.2, 0.1, 0.1, 0.1, 0.1])
