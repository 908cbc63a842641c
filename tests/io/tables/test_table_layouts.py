"""Tables in the layouts that statistical offices and actuarial bodies publish."""

import math
import time

import pytest
import xlsxwriter
from pytest import approx

import thiele as th
from thiele import FileOptions, InputError, limits, read_scale, read_table, read_tables


@pytest.fixture
def file(tmp_path):
    def file(text):
        (path := tmp_path / "table.csv").write_text(text, "utf-8")
        return path

    return file


@pytest.fixture
def book(tmp_path):
    def book(corner="A1", **sheets):
        with xlsxwriter.Workbook(path := tmp_path / "table.xlsx") as workbook:
            row, column = xlsxwriter.utility.xl_cell_to_rowcol(corner)
            for name, rows in sheets.items():
                sheet = workbook.add_worksheet(name)
                for k, cells in enumerate(rows):
                    sheet.write_row(row + k, column, cells)
        return path

    return book


def rows(table):
    return table.to_frame().rows()


SIDE_BY_SIDE = (
    "Title\nMales,,,,Females\nage,mx,qx,,age,mx,qx\n7,9,0.3,,40,9,0.1\n8,9,0.4,,41,9,0.2\n"
)
TWO_ROWS = "age (ANB),Basic,,Loaded,\n,Male,Female*,Male,Female*\n40,1,1,0.1,1\n41,1,1,0.2,1\n"
REPEATED = ",qx,qx,qx\n,First,First,Second\nAlter,Männer,Frauen,Männer\n40,1,1,0.1\n41,1,1,0.2\n"
STACKED = "Men\nage,q\n40,0.3\n41,0.4\n\nWomen\nage,q,note\n40,0.1,\n41,0.2,\n"


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        (SIDE_BY_SIDE, {"column": "Females"}),
        (SIDE_BY_SIDE, {"column": "Females, qx"}),
        (SIDE_BY_SIDE, {"index": 3}),
        (SIDE_BY_SIDE, {"options": FileOptions(cells="E3:G5")}),
        (SIDE_BY_SIDE.replace("\n7,", "\n7?,"), {"column": "Females"}),
        ("age,q a,,x,q b\n7,1,,40,0.1\n8,1,,41,0.2\n9,1\n", {"column": "q b"}),
        ("x,q b,,age,q a\n40,0.1,,7,1\n41,0.2,,8,1\n", {"column": "q b"}),
        ("q a,age,,q a,age\n1,7,,0.1,40\n1,8,,0.2,41\n", {"index": 1}),
        ("Age,q a,Age.1,q b\n7,1,40,0.1\n8,1,41,0.2\n", {"column": "q b"}),
        ("Age (male),q m,,Age (female),q f\n7,1,,40,0.1\n8,1,,41,0.2\n", {"column": "q f"}),
        ("Ages,20,120\nage,,q\n40,,0.1\n41,,0.2\n", {}),
        ("age,q,age\n40,0.1,40\n41,0.2,41\n", {}),
        (TWO_ROWS, {"column": "loaded male", "values": "q"}),
        (TWO_ROWS, {"index": 2, "values": "q"}),
        ("Age,Men,Men,Women\n,lx,qx,qx\n40,9,0.1,1\n41,8,0.2,1\n", {"column": "Men"}),
        (REPEATED, {"column": "Second Männer"}),
        (STACKED, {"column": "Women"}),
        (STACKED, {"options": FileOptions(cells="A7:B9")}),
        ("age,q\n40,0.1\n\nage,q\n41,0.2\n", {}),
        ("Age,40,41\nqx,0.1,0.2\n", {}),
        ("Age,40,41\nq men,1,1\nq women,0.1,0.2\n", {"column": "q women"}),
        (",qx\n40,0.1\n41,0.2\n", {}),
        ("age,q\n< 41,0.1\n41 and over,0.2\n1 This is a note on it\n", {}),
        ("age,q\n40,0.1\n41,0.2\n42,NA\n", {}),
        ("age,q a,q b\n40,oops,0.1\n41,#REF!,0.2\n", {"column": "q b"}),
        ("age,q,lx\n40,0.1,x\n41,0.2,y\n", {}),
        ("age,2020,2021\n40,0.1,x\n41,0.2,y\n", {"year": 2020, "values": "q"}),
        ("age,q,,\n40,0.1,,see 3\n41,0.2,,\n", {}),
    ],
)
def test_layouts_by_age(file, text, keywords):
    assert rows(read_table(file(text), **keywords)) == [(40, 0.1), (41, 0.2)]


@pytest.mark.parametrize(
    "text",
    [
        "year,40,41\n2020,0.1,0.2\n2021,0.3,0.4\n",
        "Year\\Age,40,41+\n2020,0.1,0.2\n2021,0.3,0.4\nSource: none\n",
        "Age,40,41\n2020,0.1,0.2\n2021,0.3,0.4\n",
        "Title\n,40,41\n2020,0.1,0.2\n2021,0.3,0.4\n",
        'Title,,\n,2020,2021+\n"<= 40",0.1,0.3\n41,0.2,0.4\n',
        '"Alter","2020","2021"\n40,0.1,0.3\n41,0.2,0.4\n42,NA,NA\n',
        "Age,Year,\n,2020,2021\n40,0.1,0.3\n41,0.2,0.4\n",
    ],
)
def test_layouts_by_age_and_year(file, text):
    expected = [(40, 2020, 0.1), (40, 2021, 0.3), (41, 2020, 0.2), (41, 2021, 0.4)]
    assert rows(read_table(file(text), values="q")) == expected
    assert rows(read_scale(file(text))) == expected


def test_years_repeated_under_labels(file):
    path = file(",Men,,Women,\nage,2020,2021,2020,2021\n40,1,1,0.1,0.2\n")
    assert rows(read_table(path, column="Women", values="q")) == [(40, 2020, 0.1), (40, 2021, 0.2)]


def test_columns_that_close_with_one_are_q(file):
    text = "Age,Employee,Annuitant\n" + "".join(
        f"{x},{0.01 if x < 100 else ''},{0.1 if x < 101 else 1}\n" for x in range(98, 102)
    )
    assert rows(read_table(file(text), column="Employee")) == [(98, 0.01), (99, 0.01)]
    for other in (text.replace(",1\n", ",0.9\n"), "Central rates\n" + text):
        with pytest.raises(InputError, match="does not say what the values are"):
            read_table(file(other), column="Employee")


def test_workbooks(book):
    lines = [line.split(",") for line in SIDE_BY_SIDE.splitlines()]
    path = book("C2", Notes=[["age", "at the last birthday"]], new=lines, old=lines)
    with pytest.raises(InputError, match=r'sheet.* as one of "new", "old"'):
        read_table(path)
    for column, cells in (("females", None), (None, "G4:I6"), (None, "G:I")):
        table = read_table(path, column=column, options=FileOptions(sheet="new", cells=cells))
        assert rows(table) == [(40, 0.1), (41, 0.2)]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([["age", "q"], [40, 0.1], ["=A2+1", "=B2*2"]], "A3 has a formula"),
        ([["age", "men", "women"], [40, "=C2*2", 0.1]], "one of men, women"),
        ([["year", 40, 41], [2020, 0.1, "=B2"]], "C2 has a formula"),
    ],
)
def test_a_formula_without_a_value_is_not_an_absent_cell(book, lines, message):
    with pytest.raises(InputError, match=message):
        read_table(book(rates=lines), values="q")


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (SIDE_BY_SIDE, {}, "column or index as one of\n  0: Males, mx\n  1: Males, qx\n"),
        (TWO_ROWS, {"column": "Male"}, "0: Basic, Male\n  2: Loaded, Male$"),
        (STACKED, {}, "0: Men, q\n  1: Women, q$"),
        ("age,q,q\n40,0.1,0.2\n", {"column": "q"}, "give index as one of\n  0: q\n  1: q$"),
        ("age,q,,age,rate\n40,0.1,,40,0.2\n", {}, "give column as one of q, rate"),
        ("age\n40\n41\n", {}, 'has the column "age", but no header of values'),
        ("age,age,q\n40,42,0.1\n", {}, "column A has no values after it"),
        (",q\n0,0.1\n1,0.2\n", {}, "may only number the rows"),
        (",vek,q\n5,40,0.1\n6,41,0.2\n", {}, "may only number the rows"),
        ("age,q\n40,0.1\n#REF!,#REF!\n", {}, "row 3, column age"),
        ("age,q\n40,0.1\nRates are per 1000.\n", {}, "a note says"),
        ("Per 1000\nage,q\n40,0.1\n", {"options": FileOptions(cells="A2:B3")}, "speaks of a unit"),
        ("age,q\n40,0.1\n", {"options": FileOptions(cells="A2:B2")}, "start with a row of headers"),
        ("age,q\n40,0.1\n", {"options": FileOptions(cells="K4:T9")}, "nothing in the cells K4:T9"),
        ("age,q,unit\n40,0.1,per 1000\n", {}, "a note says"),
        ("duration (months),q\n1,0.1\n2,0.1\n", {}, "counts in months"),
        ("age,px\n40,0.9\n", {"values": "q"}, "chances of survival"),
        ("By year of birth\nage,1950,1951\n40,0.1,0.1\n", {"values": "q"}, "not be calendar years"),
        ("age,q,note\n40,0.1,1st\n", {"column": "note"}, '"1st" is not'),
        ("year,40,41\n2020,0.1,x\n", {"values": "q"}, "row 2020, column C"),
        ("year,40,41\n2020,0,1,0.2\n", {"values": "q"}, "row 2: the row has 4 fields"),
    ],
)
def test_refusals(file, text, keywords, message):
    with pytest.raises(InputError, match=rf"(?s)table\.csv.*{message}"):
        read_table(file(text), **keywords)


def test_a_faulty_column_is_listed_with_its_fault(file):
    bad, good = read_tables(file("age,q a,q b\n40,oops,0.1\n"))
    assert '"oops" is not' in bad.refusal
    assert (bad.to_frame().height, rows(good)) == (0, [(40, 0.1)])


ATTAINED = "Age,0,1,2\n" + "".join(f"{x},{x}e-5,{x}e-4,{x}e-3\n" for x in range(50, 81))
LONG = "Age,duration,q\n" + "".join(
    f"{x},{k},{x}e-{5 - k}\n" for x in range(50, 81) for k in range(3)
)


@pytest.mark.parametrize("text", [ATTAINED, LONG], ids=["wide", "long"])
def test_a_select_table_that_does_not_name_its_ultimate_column(file, text):
    def q(**keywords):
        table = read_table(file(text), values="q", rows="attained", **keywords)
        return -math.expm1(-table(issue_age=50, time=20))

    with pytest.raises(InputError, match="Is its last column ultimate") as error:
        q()
    assert "beyond" not in str(error.value)
    assert q(options=FileOptions(columns={"ultimate": "2"})) == approx(0.07)
    assert q(beyond="last") == approx(0.07)


def test_durations_on_a_second_row(file):
    path = file("Issue age,Duration,,\n,1,2,Ultimate\n60,0.1,0.2,0.3\n61,0.1,0.2,0.4\n")
    assert rows(read_table(path, values="q").ultimate) == [(62, 0.3), (63, 0.4)]


def test_ultimate_rates_with_ages_of_their_own(file):
    path = file("Issue age,1,2,,Attained age,Ultimate\n60,0.1,0.2,,61,0.3\n61,0.1,0.2,,62,0.4\n")
    assert rows(read_table(path, values="q").ultimate) == [(61, 0.3), (62, 0.4)]


def test_an_empty_column_between_two_keys_of_one_table(file):
    path = file("issue age,,duration,q\n40,,1,0.1\n40,,2,0.2\n")
    assert rows(read_table(path)) == [(40, 1, 0.1), (40, 2, 0.2)]


def test_groups_of_ages(file):
    table = read_table(file("age,q\n0,0.5\n1-2,0.19\n3+,1\n"), between="abridged")
    assert table.to_frame()["q"].to_list() == approx([0.5, 0.1, 0.1])


def test_ultimate():
    table = th.Table.from_select([[0.1]], [0.2, 0.3], 60, 61, fractional="uniform", beyond="last")
    assert table.ultimate(age=[61, 70]) == approx([0.2, 0.3])
    assert table.ultimate.ultimate.description == "ages 61 to 62"
    improved = table.improved(th.Scale([0.5], 0), 2020).ultimate
    assert improved(age=61, year=2021) == approx(0.1)
    with pytest.raises(InputError, match="no ultimate rates"):
        _ = th.Table.from_select([[0.1]]).ultimate


@pytest.mark.parametrize(
    ("table", "point", "message"),
    [
        (th.Table.from_q([0.1, 0.25], 40), {"age": 50}, "assume that q stays 0.25 at every later"),
        (th.Table.from_policy_years([0.1]), {"time": 3}, "stays 0.1 at every later policy year"),
        (
            th.Table.from_years([[0.1, 0.2], [math.nan, 0.3]], 40, 2020),
            {"age": 41.5, "year": 2020},
            "in 2020, which has ages 40 to 40.*stays 0.1 .* never change after its last year",
        ),
        (
            th.Table.from_claims([[math.nan, 0.2]], [0, 1, 2], 40),
            {"age": 40.5, "duration": 0.5},
            r"has run 0.5 years\.$",
        ),
    ],
)
def test_advice_says_what_it_assumes(table, point, message):
    with pytest.raises(InputError, match=message):
        table(**point)


@pytest.mark.parametrize(
    "text",
    [
        lambda n: "age,year,q\n" + "1,2000,0\n" * n,
        lambda n: (
            "age"
            + "".join(f",{1700 + k}" for k in range(1000))
            + ("\n1" + ",0" * 1000) * (n // 1000)
        ),
        lambda n: "Death rates\nYear Age Total\n" + "2000 1 0\n" * n,
        lambda n: "<XTbML><Table><Values><Axis>" + '<Y t="1">0</Y>' * n,
    ],
    ids=["long", "wide", "hmd", "xml"],
)
def test_too_many_cells_are_refused_before_they_are_read(file, text):
    path = file(text(limits.TABLE_CELLS + 1000))
    start = time.process_time()
    with pytest.raises(InputError, match="at most 2,000,000 cells"):
        read_table(path, values="q")
    assert time.process_time() - start < 5


def test_in_a_product_file(file, tmp_path):
    file("junk\nx,q[x],qx+1,,other\n60,0.1,0.2,,x\n61,0.1,0.3,,y\n")
    (product := tmp_path / "product.toml").write_text(
        "format = 1\n[contract]\nterm = 1\nbenefits.death = { on = 'dead' }\n"
        "[basis]\ninterest = 0\ntransitions.'alive -> dead' = "
        "{ table = 'table.csv', ultimate = true, options = { cells = 'A2:C4' } }\n"
    )
    rate = th.read_product(product)[1].model.transitions["alive", "dead"]
    assert rate(age=62) == approx(-math.log(0.7))
