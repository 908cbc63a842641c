"""Whatever a file holds, the only outcomes of reading it are a result or an InputError.

Most damaged files are rightly refused. The bounds make sure that the others are still read.
"""

import csv
import io
import re

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from refusals import refusing_at_most

from thiele import InputError
from thiele._book.columns import Needs
from thiele._policies.reading import read_policies
from thiele.io.curves.reading import read_curve
from thiele.io.options import FileOptions
from thiele.io.products.formula_parser import parse_formula
from thiele.io.products.reading import read_product
from thiele.io.tables.reading import read_tables

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

PRODUCT = """\
format = 1
[formulas]
a = { q = [0.1], first_age = 3, base_year = 2020, improvement = { rates = [0], first_age = 0 } }
b = { by = "sex", cases = { M = "2 * a", F = { select = [[0.1]], ultimate = [0.2] } } }
[basis]
interest = { maturities = [1, 2], rates = [0.01, 0.02] }
proportional_hazard = { rho = 0.8 }
premium_basis = { interest = 0.01 }
transitions = { "alive -> dead" = "steps(time, [0, 1], [a, b])" }
[contract]
term = 10
benefits.d = { on = "dead", amount = "reserve", frequency = 12 }
premiums.p = { while = ["alive"], end = 5 }
[scenarios.s]
scale = { dead = 1.1 }
"""
XTBML = (
    "<XTbML><ContentClassification><ContentType>{}</ContentType></ContentClassification>"
    '<Table><MetaData><AxisDef id="{}"/><AxisDef id="{}"/></MetaData><Values>'
    '<Axis t="1"><Axis><Y t="1">0.1</Y><Y t="2">0.2</Y></Axis></Axis>'
    '<Axis t="2"><Axis><Y t="1">0.3</Y><Y t="2">1</Y></Axis></Axis></Values></Table>'
    '<Table><MetaData><AxisDef id="Age"/></MetaData><Values>'
    '<Axis><Y t="3">0.4</Y><Y t="4">0</Y></Axis></Values></Table></XTbML>'
)
TABLES = [
    XTBML.format("Mortality", "Age", "Duration"),
    XTBML.format("Life Table", "Month", "Age"),
    XTBML.format("Projection Scale", "Age", "Year"),
    "Title\nage,qx,lx\n40,0.1,100\n41,0.2,90\n42,1,0\n",
    "x;q[x];q[x]+1;qx+2\n60;0,1;0,2;0,3\n61;0,2;0,3;0,4\n",
    "age,year,lx\n1,2000,9\n2,2000,8\n1,2001,9\n2,2001,0\n",
    "Table Name:,a\nTable # ,1\nx->AxisName:,Age,Duration\nRow\\Column,1,2\n1,0.1,0.2\n2,0.3,0.4\n",
    "A, Death rates\n\nYear Age Male Total\n2000 0 0.1 .\n2000 1-4 0.2 0.3\n2001 0 0.1 2\n",
]
CURVE = "maturity,rate\n6M,1%\n2,2%\n"
POLICIES = 'id,birth_date,issue_date,income,sex\n1,1980-01-31,13/02/2020,"1,200.5",M\n2,,,3,F\n'

WORDS = ["", "0", "1", "-1", "2.5", "9999", "1e400", "1" * 30, "nan", "inf", "true", '"a"', '"*"']
WORDS += ["[]", "{}", "[[]]", "[[1], []]", "age", "q", "year", "Duration", "1999-01-01", "é", "٣"]
WORDS += [*"\"',;\t\n\r\0%.<>=[]{}", "\ufeff"]


@st.composite
def damaged(draw, samples):
    """A sample with a few of its words or signs changed."""
    pieces = re.findall(r'"[\w ]*"|[\w.]+|\W', draw(st.sampled_from(samples)))
    words = [k for k, piece in enumerate(pieces) if re.match(r'\d|"\w', piece)]
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.sampled_from(words) | st.integers(0, len(pieces) - 1))
        pieces[place] = draw(st.sampled_from(WORDS) | st.sampled_from(pieces))
    return "".join(pieces).encode()


@st.composite
def mistyped(draw, samples):
    """A sample with one digit changed, which often leaves it readable."""
    text = draw(st.sampled_from(samples))
    place = draw(st.sampled_from([k for k, sign in enumerate(text) if sign.isdigit()]))
    return f"{text[:place]}{draw(st.integers(0, 9))}{text[place + 1 :]}".encode()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "input"


FORMULAS = st.recursive(
    st.sampled_from([*WORDS, "premium", "exp", "_x", "'sex'", "1j", "...", "'\\d'"]),
    lambda part: st.builds(
        str.format,
        st.sampled_from(
            [
                *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "**", "//", "<", "")),
                *("-{}", "log({})", "col({})", "minimum({}, b={})", "exp(*{}, **{})"),
                *("steps({}, [{}], [{}])", "by({}, {{{}: {}}})", "by('a', {{**{}}})"),
            ]
        ),
        part,
        part,
        part,
    ),
    max_leaves=12,
)


@refusing_at_most(0.95, InputError)
@settings(seeded, max_examples=400)
@given(FORMULAS | st.text(max_size=20))
def test_formulas(text):
    assert repr(parse_formula(text))


@refusing_at_most(0.94, InputError)
@settings(seeded, max_examples=400)
@given(content=damaged([PRODUCT]) | mistyped([PRODUCT]) | st.binary(max_size=30))
def test_products(path, content):
    path.write_bytes(content)
    assert read_product(path)[1].model.states


@refusing_at_most(0.8, InputError)
@settings(seeded, max_examples=500)
@given(
    content=damaged(TABLES) | mistyped(TABLES) | st.binary(max_size=30),
    keywords=st.sampled_from(
        [{}, {"between": "linear"}, {"between": "abridged"}, {"rows": "attained"}, {"year": 2000}]
    ),
)
def test_tables(path, content, keywords):
    path.write_bytes(content)
    for table in read_tables(path, **keywords):
        frame = table.to_frame()
        assert table.description
        assert "q" not in frame.columns or frame["q"].is_between(0, 1).all()


@refusing_at_most(0.93, InputError)
@seeded
@given(content=damaged([CURVE]) | st.binary(max_size=30))
def test_curves(path, content):
    path.write_bytes(content)
    assert read_curve(path).discount(1) > 0


@refusing_at_most(0.75, InputError)
@seeded
@given(content=damaged([POLICIES]) | st.binary(max_size=30))
def test_policies(path, content):
    path.write_bytes(content)
    needs = Needs(("issue_age", "income"), {"sex": ("M", "F")}, ("alive",))
    for batch in read_policies(path, needs, FileOptions(date="2025-01-01")):
        assert batch.frame.select((pl.col("issue_age") + pl.col("income")).is_finite().all()).item()


@seeded
@given(rows=st.lists(st.lists(st.text('1,"\n x', max_size=3), max_size=4), max_size=6))
def test_each_row_is_kept_or_reported(path, rows):
    """Against the standard library's writer: no row is lost, moved or padded."""
    rows = [["a", "1", "b"], *rows]
    text = io.StringIO()
    csv.writer(text).writerows([["id", "issue_age", "note"], *rows])
    path.write_bytes(text.getvalue().encode())
    needs = Needs(("issue_age",), {}, ("alive",))
    (batch,) = read_policies(path, needs, FileOptions(decimal="."))
    filled = {k: row for k, row in enumerate(rows, 2) if "".join(row).strip()}
    good = {k: row for k, row in filled.items() if len(row) == 3 and row[1].strip().isdigit()}
    assert batch.rows.tolist() == list(good)
    assert batch.frame["issue_age"].to_list() == [float(row[1]) for row in good.values()]
    assert filled.keys() - good.keys() <= {fault.row for fault in batch.faults}
