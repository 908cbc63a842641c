"""Curves from plain files, and in the layout of EIOPA's workbook."""

import pytest
import xlsxwriter

from thiele import InputError
from thiele.io.curves.reading import read_curve
from thiele.io.options import FileOptions


@pytest.fixture
def file(tmp_path):
    def file(text):
        (path := tmp_path / "curve.csv").write_text(text, "utf-8-sig")
        return path

    return file


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("maturity,rate\n0.5,-0.005\n2,0.0125\n", {}),
        ("Synthetic\n\nTerm (years);Spot Rate\n2;1,25 %\n\n0,5;−0,5 %\n", {}),
        ("Tenor\tRate (%)\n6M\t-0.5\n2Y\t1.25\n", {}),
        ("Maturity (months),rate in bp\n0,0\n6,-50\n24,125\n", {}),
        ("maturity,rate\n0.5,-0.5\n2,1.25\n", {"per": 100}),
        ("maturity,USD,EUR\n0.5,1,-0.005\n2,1,0.0125\n", {"currency": "eur"}),
        (
            "Jahre,Zins\n0.5,-0.005\n2,0.0125\n",
            {"options": FileOptions(columns={"maturity": "Jahre", "rate": "Zins"})},
        ),
    ],
)
def test_forms(file, text, keywords):
    curve = read_curve(file(text), **keywords)
    assert (curve.maturities.tolist(), curve.rates.tolist()) == ([0.5, 2], [-0.005, 0.0125])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("maturity,rate\n1,2.5\n", "row 2, column rate: 2.5 is more than 100%.*per"),
        ("maturity,rate\n1,0.01\n2,\n", "row 3, column rate: the cell is empty"),
        ("maturity,rate\n1,0.01\n1,0.02\n", "is there twice"),
        ("maturity,forward\n1,0.01\n", 'no column "rate"'),
        ("maturity,rate\n1,0,01\n", "more fields than headers"),
        ("maturity,rate\n-1,0.01\n", "must be positive"),
    ],
)
def test_refusals(file, text, message):
    with pytest.raises(InputError, match=rf"curve\.csv.*{message}"):
        read_curve(file(text))


def test_eiopa(tmp_path):
    path = tmp_path / "rates.xlsx"
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("Main_Menu")
        for name, shift in (("RFR_spot_no_VA", 0), ("RFR_spot_with_VA", 0.25), ("Shocked", 0.5)):
            sheet = book.add_worksheet(name)
            sheet.write_column("B2", ["Main menu", None, "Coupon_freq", "LLP", "VA", 1, 2])
            for k, (country, code) in enumerate((("Euro", "EUR"), ("Switzerland", "CH"))):
                label = f"{code}_31_12_2030_SWP_LLP_20_EXT_40_UFR_3"
                sheet.write_column(1, 2 + k, [country, label, 1, 20, None, shift - k / 8, 0.02])
    assert read_curve(path, currency="EUR").rates.tolist() == [0, 0.02]
    assert read_curve(path, currency="chf", volatility_adjustment=True).rates[0] == 0.125
    shocked = FileOptions(sheet="Shocked")
    assert read_curve(path, currency="Switzerland", options=shocked).rates[0] == 0.375
    with pytest.raises(InputError, match="a curve for each currency"):
        read_curve(path)
    with pytest.raises(InputError, match='unknown currency "CHL"'):
        read_curve(path, currency="CHL")
    with pytest.raises(InputError, match="RFR_spot_with_VA"):
        read_curve(path, currency="EUR", volatility_adjustment=True, options=shocked)
