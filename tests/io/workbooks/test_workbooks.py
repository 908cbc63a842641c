"""A cell that has no usable value is never taken for a blank, and corners cost nothing."""

import datetime
import re
import subprocess
import sys
import zipfile

import pytest
import xlsxwriter
from posix_only import POSIX

import thiele as th
from thiele._book.columns import Needs
from thiele._policies.reading import read_policies

NEEDS = Needs(("issue_age", "cover"), {}, ("alive", "dead"))
ROWS = [["id", "issue_age", "cover", "premium", "note"], ["a", 30, 10, 1], ["b", 31, 20, 2]]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def workbook(tmp_path):
    """Writes the rows, lets `edit` change the sheet, and replaces patterns in the XML."""

    def write(edit=None, *replacements, rows=ROWS, **settings):
        path = tmp_path / "book.xlsx"
        with xlsxwriter.Workbook(path, settings) as book:
            sheet = book.add_worksheet("Now")
            for k, row in enumerate(rows):
                sheet.write_row(k, 0, row)
            if edit:
                edit(sheet, book)
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name).decode() for name in archive.namelist()}
        for name, pattern, new in replacements:
            members[name], count = re.subn(pattern, new, members[name])
            assert count
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in members.items():
                archive.writestr(name, text)
        return path

    return write


def read(path, needs=NEEDS, **options):
    (batch,) = read_policies(path, needs, th.FileOptions(**options))
    return batch.frame, batch.faults


def only_b_is_bad(path, column, reason):
    frame, (fault,) = read(path)
    assert (frame["id"].to_list(), fault.row, fault.column) == (["a"], 3, column)
    assert reason in fault.reason


@pytest.mark.parametrize("stored", ["<v>0</v>", "<v/>", "<v></v>", ""])
@pytest.mark.parametrize(("cell", "column"), [("C3", "cover"), ("D3", "premium"), ("A3", "id")])
def test_an_uncalculated_formula_is_a_bad_row(workbook, cell, column, stored):
    path = workbook(lambda s, _: s.write(cell, "=4*5"), (SHEET, "</f><v>0</v>", f"</f>{stored}"))
    only_b_is_bad(path, column, f"cell {cell} has a formula that has not been calculated")


def test_all_of_an_uncalculated_array_formula_is_bad(workbook):
    path = workbook(lambda sheet, _: sheet.write_array_formula("D2:D3", "{=C2:C3/10}"))
    assert [fault.row for fault in read(path)[1]] == [2, 3]


def test_calculated_formulas_are_read_even_when_they_give_zero_or_nothing(workbook):
    def edit(sheet, _):
        sheet.write_formula("C2", "=4*5", None, 20)
        sheet.write_formula("C3", "=4*0", None, 0)
        sheet.write_formula("D3", '=""', None, "nothing")

    saved = ("xl/workbook.xml", ' fullCalcOnLoad="1"', "")
    frame, faults = read(workbook(edit, saved, (SHEET, "nothing", "")))
    assert (frame["cover"].to_list(), frame["premium"].to_list()) == ([20, 0], [1, None])
    assert not faults


def test_an_uncalculated_header_is_refused(workbook):
    with pytest.raises(th.InputError, match="cell D1 has a formula"):
        read(workbook(lambda sheet, _: sheet.write("D1", '="premium"')))


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#PYTHON!"])
def test_a_newer_error_is_one_bad_row(workbook, error):
    path = workbook(
        lambda s, _: s.write_formula("D3", "=NA()", None, "#N/A"), (SHEET, "#N/A", error)
    )
    only_b_is_bad(path, "premium", "error")


def test_bad_cells_in_a_spare_column_are_no_fault(workbook):
    def edit(sheet, _):
        sheet.write_formula("E2", "=NA()", None, "#N/A")
        sheet.write_column("E3", ["=1+1"] * 5)

    frame, faults = read(workbook(edit))
    assert (frame.height, faults) == (2, [])


def test_a_merged_premium_is_not_a_blank(workbook):
    path = workbook(lambda sheet, book: sheet.merge_range("D2:D3", 5, book.add_format()))
    only_b_is_bad(path, "premium", "cell D3 is merged")


def test_merged_titles_and_headers_are_harmless(workbook):
    def edit(sheet, book):
        sheet.merge_range("A1:E1", "In force", book.add_format())
        for k, header in enumerate(ROWS[0]):
            sheet.merge_range(1, k, 2, k, header, book.add_format())

    frame, faults = read(workbook(edit, rows=[[], [], [], *ROWS[1:]]))
    assert (frame.height, faults) == (2, [])


def test_a_lone_truth_value_is_no_number_but_a_column_of_them_is_a_flag(workbook):
    only_b_is_bad(workbook(lambda sheet, _: sheet.write("C3", True)), "cover", '"true"')
    path = workbook(lambda sheet, _: sheet.write_column("E1", ["smokes", True, False]))
    assert read(path, Needs(("issue_age", "smokes"), {}, ("alive",)))[0]["smokes"].to_list() == [
        1,
        0,
    ]


@pytest.mark.parametrize("hidden", [True, False])
def test_another_sheet_does_not_stand_in_for_one_with_a_wrong_header(workbook, hidden):
    def edit(sheet, book):
        sheet.write("C1", "covr")
        old = book.add_worksheet("Old")
        for k, row in enumerate(ROWS[:2]):
            old.write_row(k, 0, row)
        if hidden:
            old.hide()

    path = workbook(edit)
    with pytest.raises(th.InputError, match='"Now", row 1: there is no column "cover"'):
        read(path)
    assert read(path, sheet="old")[0].height == 1


@pytest.mark.parametrize(
    "change",
    [(r' r="[A-Z]*\d+"', ""), (r"<(/?)(?=[a-z])", r"<\1x:"), ('"', "'"), ("><", ">\n <")],
)
def test_other_spellings_of_the_xml(workbook, change):
    path = workbook(lambda sheet, _: sheet.write("D3", "=1+1"), (SHEET, *change))
    only_b_is_bad(path, "premium", "cell D3")


def test_dates_count_from_the_workbooks_own_origin(workbook):
    def edit(sheet, _):
        sheet.write_column("E1", ["issue_date", *[datetime.date(2020, 5, 1)] * 2])

    path = workbook(edit, date_1904=True, default_date_format="dd/mm/yy")
    assert read(path, date="2022-05-01")[0]["elapsed"].to_list() == [2, 2]


def test_a_block_of_a_sheet(workbook):
    def edit(sheet, _):
        for k, row in enumerate([ROWS[0], ["z", 50, 7], ["y", "old", 7], ["sum", 100, 14]]):
            sheet.write_row(99 + k, 7, row)

    frame, (fault,) = read(workbook(edit), cells="H100:K102")
    assert (frame["id"].to_list(), fault.row) == (["z"], 102)


@POSIX
def test_a_far_corner_takes_no_memory(workbook, tmp_path):
    def stray(sheet, _):
        sheet.write("XFD1048576", "x")

    table = workbook(stray, rows=[["age", "q"], [30, 0.1], [31, 0.2]]).rename(tmp_path / "q.xlsx")
    program = f"""
import contextlib, resource
resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
import thiele as th
from thiele._book.columns import Needs
from thiele._policies.reading import read_policies
(batch,) = read_policies({str(workbook(stray))!r}, {NEEDS!r})
assert (batch.frame.height, batch.faults) == (2, [])
with contextlib.suppress(th.InputError):
    th.read_table({str(table)!r})
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)


def test_scattered_cells_are_refused_unless_a_block_leaves_them_out(workbook):
    path = workbook(lambda sheet, _: [sheet.write(k, k, 1) for k in range(10, 3000)])
    with pytest.raises(th.InputError, match=r"scattered.*--cells"):
        read(path)
    assert read(path, cells="A1:D3")[0].height == 2


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda sheet, _: sheet.row(2).set_cell_error(3, "#DIV/0!"), "#DIV/0!"),
        (lambda sheet, xlwt: sheet.write(2, 3, xlwt.Formula("1+1")), "not been calculated"),
        (lambda sheet, _: sheet.write(2, 3, True), '"true"'),
        (lambda sheet, _: sheet.merge(1, 2, 3, 3), "merged"),
    ],
)
def test_the_old_format(tmp_path, edit, reason):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("Now", cell_overwrite_ok=True)
    for k, row in enumerate(ROWS):
        for j, value in enumerate(row):
            sheet.write(k, j, value)
    sheet.write(65535, 255, "x")
    edit(sheet, xlwt)
    book.save(str(path := tmp_path / "book.xls"))
    only_b_is_bad(path, "premium", reason)


def open_document(path, last):
    def cell(value):
        if isinstance(value, str):
            text = f"<text:p>{value}</text:p>"
            return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    rows = ["".join(map(cell, row)) for row in (*ROWS[:2], ROWS[2][:3])]
    body = "</table:table-row><table:table-row>".join(rows) + last
    spaces = " ".join(f'xmlns:{name}="{name}"' for name in ("office", "table", "text", "calcext"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="Now"><table:table-row>'
            f"{body}</table:table-row></table:table></office:document-content>",
        )
    return path


def test_an_open_document(tmp_path):
    path = tmp_path / "book.ods"
    error = '<table:table-cell office:value-type="string" office:string-value="" '
    error += 'calcext:value-type="error"/>'
    only_b_is_bad(open_document(path, error), "premium", "error")
    only_b_is_bad(open_document(path, '<table:table-cell table:formula="=1"/>'), "premium", "D3")
    far = (
        '</table:table-row><table:table-row table:number-rows-repeated="1000000">'
        '<table:table-cell table:number-columns-repeated="16000" office:value-type="float" '
        'office:value="1"/>'
    )
    with pytest.raises(th.InputError, match="scattered"):
        read(open_document(path, far))
