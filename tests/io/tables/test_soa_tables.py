"""The SOA's collection, and its formats: every file is read, and its oddities are understood."""

import math
from collections import Counter

import numpy as np
import pytest

import thiele as th
from thiele.io.tables.reading import Unusable, read_scale, read_table, read_tables, search_tables


def q(table, **at):
    return -math.expm1(-table(**at))


def test_every_file_is_read():
    kinds, refused = Counter(), set()
    for number, _ in search_tables(""):
        for table in read_tables(f"soa:{number}"):
            kinds[type(table)] += 1
            if isinstance(table, Unusable):
                refused.add(number)
    assert len(search_tables("")) == 3012
    assert kinds == {th.Table: 3564, th.Scale: 54, Unusable: 93}
    assert len(refused) == 69


def test_the_select_annuity_of_am92():
    table = read_table("soa:2360")
    alive = np.exp(-np.cumsum([0, *table(issue_age=60, time=np.arange(60))]))
    assert alive @ 1.04 ** -np.arange(61) == pytest.approx(14.167, abs=5e-4)


@pytest.mark.parametrize(
    ("number", "keywords", "at", "expected"),
    [
        (17, {}, {"age": 1.5}, 0.00042),
        (428, {}, {"issue_age": 0, "time": 14}, 0.0004),
        (428, {}, {"issue_age": 0, "time": 15}, 0.00052),
        (2319, {}, {"issue_age": 60, "time": 1}, 0.006457),  # Shaped as AM92, but by issue age.
        (2362, {}, {"issue_age": 90, "time": 4}, 0.153155),
        (2371, {}, {"issue_age": 60, "time": 1}, 0.00859),
        (811, {}, {"issue_age": 20, "time": 1}, 0.00117),  # Two blocks by age: select, ultimate.
        (1447, {}, {"issue_age": 16, "time": 0}, 0.00043),  # Durations from 0.
        (3601, {}, {"issue_age": 40, "time": 15}, 0.00727),  # Ultimate rates by issue age.
        (357, {}, {"issue_age": 2, "time": 0}, 0.00055),  # Select rates in two blocks.
        (352, {"between": "nearest"}, {"issue_age": 14, "time": 0}, 0.0004),
        (1505, {"index": 0}, {"time": 0.5}, 0.11),
        (2109, {"index": 0}, {"time": 1}, 0.033),  # Starts in the second policy year.
        (1630, {"index": 0}, {"age": 0}, 0.041),  # Labelled duration, but by age.
        (1924, {}, {"age": 0, "year": 1971.5}, 0.02015891),
        (1924, {"year": 1971}, {"age": 0}, 0.02015891),
        (2965, {}, {"age": 7}, 1 - (1 - 0.02171) ** (1 / 5)),  # Abridged.
    ],
)
def test_rates(number, keywords, at, expected):
    table = read_table(f"soa:{number}", **keywords)
    assert q(table, **at) == pytest.approx(expected, rel=1e-12)


def test_survivors_become_rates():
    scotland = read_table("soa:2921")
    assert np.exp(-scotland(age=np.arange(25)).sum()) == pytest.approx(0.631122, rel=1e-12)
    generations = read_tables("soa:1577")[0]
    alive = generations.to_frame().filter(age=1950, year=65)["value"].item()
    born_1950 = read_table("soa:1577", year=1950)
    assert np.exp(-born_1950(age=np.arange(46, 65)).sum()) == pytest.approx(alive, rel=1e-12)


def test_padding_is_not_part_of_a_table():
    frame = read_table("soa:1076").to_frame().filter(issue_age=98)
    assert 98 + frame["policy_year"].max() - 1 == 120
    assert read_table("soa:364").to_frame()["q"].min() > 0
    assert read_table("soa:2621").to_frame()["q"][-1] > 0


def test_claim_termination():
    table = read_table("soa:1158")
    periods = table.to_frame().filter(onset_age=20)
    assert periods["to_duration"].gather([0, 12, 13, 33, 34]).to_list() == [
        1 / 52,
        0.25,
        1 / 3,
        2,
        3,
    ]
    for duration, length, rate in (
        (0.01, 1 / 52, 0.1545),
        (0.3, 1 / 12, 0.28322),
        (2.5, 1, 0.35899),
    ):
        force = table(age=20.5 + duration, duration=duration)
        assert -math.expm1(-force * length) == pytest.approx(rate, rel=1e-12)


@pytest.mark.parametrize(
    ("number", "index", "ends"),
    [
        (2036, 0, [0.75, 1, 1.25, 1.5, 1.75, 2, 3]),  # Quarters, then year 2 again as their total.
        (1553, 0, [0.75, 1, 1.25, 1.5, 1.75, 2, 3]),
        (2958, 0, [3 / 12, 4 / 12, 5 / 12]),  # Months, on an axis labelled as weeks.
        (1482, 1, [6 / 12, 7 / 12]),  # The first row holds incidence.
    ],
)
def test_the_periods_of_claims(number, index, ends):
    frame = read_table(f"soa:{number}", index=index).to_frame().filter(onset_age=22)
    assert frame["from_duration"].head(len(ends)).to_list() == ends


def test_scales():
    assert read_scale("soa:3610").description.startswith(
        "improvement at ages 20 to 120, years 1951"
    )
    # The Australian scales write a fall in mortality as a negative number.
    assert read_scale("soa:1441").to_frame()["improvement"].max() == 0.04543
    with pytest.raises(th.InputError, match="not an improvement scale"):
        read_scale("soa:17")


@pytest.mark.parametrize(
    ("number", "reason"),
    [
        (49, "factors"),
        (3139, "factors"),
        (2840, "claim costs"),
        (2810, "still disabled"),
        (2530, "monthly rates"),
        (2963, "parameters of a trend"),
        (1578, "give year"),
        (2718, "survivors rise from 624"),
        (3610, "improvement scale"),
    ],
)
def test_what_is_not_a_rate_is_refused(number, reason):
    with pytest.raises(th.InputError, match=reason):
        read_table(f"soa:{number}")
    (table,) = read_tables(f"soa:{number}")
    assert table.to_frame().height > 0
    with pytest.raises(th.InputError, match=reason):
        th.Model({("alive", "dead"): table})


def test_choosing():
    with pytest.raises(th.InputError, match=r"has 2 tables: give index(?s:.*)1: .*Face Amounts"):
        read_table("soa:1505")
    with pytest.raises(th.InputError, match="year=2000 does not apply"):
        read_table("soa:17", year=2000)
    with pytest.raises(th.InputError, match="has no table 99999"):
        read_table("soa:99999")
    found = dict(search_tables("2017 loaded cso composite male anb"))
    assert found[3287] == "2017 Loaded CSO Composite Male ANB"
    assert 3288 not in found
    assert search_tables("2360") == [(2360, "AM92")]


XTBML = """<?xml version="1.0" encoding="{encoding}"?>{doctype}
<XTbML><ContentClassification><TableName>Synthétique</TableName></ContentClassification>
<Table><MetaData><ScalingFactor>{scaling}</ScalingFactor>
<AxisDef id="Age"><AxisName>Age </AxisName></AxisDef></MetaData>
<Values><Axis><Y t="39"/><Y t=" 40 ">9E-05</Y><Y t="41">.5</Y></Axis></Values></Table></XTbML>"""


def xtbml(path, encoding="utf-8", doctype="", scaling=0):
    path.write_text(XTBML.format(**locals()), encoding)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "macintosh"])
def test_an_xtbml_file(tmp_path, encoding):
    table = read_table(xtbml(tmp_path / "t.xml", encoding))
    assert (table.name, table.to_frame().rows()) == ("Synthétique", [(40, 9e-5), (41, 0.5)])


def test_entities_and_scaling_are_refused(tmp_path):
    with pytest.raises(th.InputError, match="DOCTYPE"):
        read_table(xtbml(tmp_path / "t.xml", "utf-16", '<!DOCTYPE x [<!ENTITY a "b">]>'))
    with pytest.raises(th.InputError, match="scaling factor"):
        read_table(xtbml(tmp_path / "t.xml", scaling=3))
    assert read_table(tmp_path / "t.xml", per=1000).to_frame()["q"][1] == 0.0005


EXPORT = """\
Table Name:,"Synthetic – Male, ANB",
Content Type:,Insured Lives Mortality,

Table # ,1,
Scaling Factor:,0,
"Row, Column (if applicable)->AxisName:",Age,Duration

Row\\Column,1,2
60,0.001,0.002
61,0.003,0.004

Table # ,2,
"Row, Column (if applicable)->AxisName:",Age,

Row\\Column,1,
62,0.01,
63,0.02,
"""


def test_the_csv_export(tmp_path):
    (path := tmp_path / "t.csv").write_text(EXPORT, "cp1252")
    table = read_table(path)
    assert table.name == "Synthetic – Male, ANB"
    assert table.to_frame()["q"].to_list() == [0.001, 0.002, 0.01, 0.02, 0.003, 0.004, 0.02]
