"""Curves as they are published: their compounding, their kind, and a row for each date."""

import datetime
import math

import numpy as np
import pytest
import xlsxwriter
from pytest import approx
from scipy.integrate import quad

from thiele import FileOptions, InputError, read_curve, read_product


@pytest.fixture
def file(tmp_path):
    def file(text):
        (path := tmp_path / "curve.csv").write_text(text, "utf-8")
        return path

    return file


CONTINUOUS, HALF_YEARLY, YEARLY = math.exp(-0.057 * 30), 1.0285**-60, 1.057**-30


@pytest.mark.parametrize(
    ("text", "keywords", "discount"),
    [
        ("maturity,rate\n30,0.057\n", {"compounding": "continuous"}, CONTINUOUS),
        ("maturity,rate\n30,0.057\n", {"compounding": 2}, HALF_YEARLY),
        ("maturity,rate (continuously compounded)\n30,0.057\n", {}, CONTINUOUS),
        ('maturity,"Spot rate (%, cont. comp.)"\n30,5.7\n', {}, CONTINUOUS),
        ("maturity,EUR continuous\n30,0.057\n", {"currency": "EUR continuous"}, CONTINUOUS),
        ("maturity,rate\nyears,continuously compounded\n30,0.057\n", {}, CONTINUOUS),
        ("Spot rates (continuously compounded)\nmaturity,rate\n30,0.057\n", {}, CONTINUOUS),
        ("Compounding:,Semi-annual\nmaturity,rate\n30,0.057\n", {}, HALF_YEARLY),
        ("maturity,rate\n30,0.057\nRates are compounded semi-annually.\n", {}, HALF_YEARLY),
        (
            "Continuous\nmaturity,rate\n30,0.057\n",
            {"options": FileOptions(cells="A2:B3")},
            CONTINUOUS,
        ),
        ("Monthly update\nmaturity,rate (annually compounded)\n30,0.057\n", {}, YEARLY),
        ("Spot rates from par swaps\nmaturity,spot rate\n30,0.057\n", {}, YEARLY),
        ("Spot curve from semi-annual par swaps\nmaturity,rate\n30,0.057\n", {}, YEARLY),
        ("maturity,rate,compounding\n30,0.057,continuous\n", {}, CONTINUOUS),
        ("Date,Ccy,ON,1Y,30Y\n2020-12-31,EUR,1.5,2,5.7\n", {"kind": "spot"}, YEARLY),
        ("Maturity in months\nDate,6,360\n2020-12-31,1.5,5.7\n", {"kind": "spot"}, YEARLY),
        ("Maturity (days),rate\n10950,0.057\n", {}, YEARLY),
        ("date,maturity,rate\n2050-12-31,30,0.057\n2060-12-31,40,0.05\n", {}, YEARLY),
        ("maturity,rate,,maturity,other\n1,x,,30,0.057\n", {"column": "other"}, YEARLY),
        ("Maturity,10,30\nrate,0.01,0.057\n", {}, YEARLY),
        ("Currency,6M,30Y\nEUR,1%,5.7%\nUSD,x,y\n", {"currency": "EUR"}, YEARLY),
    ],
)
def test_spot_rates(file, text, keywords, discount):
    assert read_curve(file(text), **keywords).discount(30) == approx(discount, rel=1e-13)


BY_DATE = 'Date,"3 Mo","1 Yr","7 Yr","30 Yr"\n03/14/2001,4.5,4.75,N/A,5.5\n03/02/2001,4,x,5,5\n'


@pytest.mark.parametrize(
    "text",
    [
        BY_DATE,
        "Date;0,25;1;30\n13.03.2001;4;4;4\n14.03.2001;4,5;4,75;5,5\nMean;4;4;4\n",
        "In percent\nmonths:,3,12,360\nyears:,0.25,1,30\n\n2001-03-14,4.5,4.75,5.5\n",
        "tenor,2001-03-13,2001-03-14\n3M,x,4.5%\n1Y,4%,4.75%\n30Y,4%,5.5%\n",
        "date,tenor,rate (%)\n2001-03-13,3M,x\n2001-03-14,3M,4.5\n2001-03-14,1Y,4.75\n"
        "2001-03-14,30Y,5.5\n",
    ],
)
def test_a_date_picks_its_rates(file, text):
    with pytest.raises(InputError, match="must be told which kind"):
        read_curve(file(text), date="2001-03-14")
    for date in ("2001-03-14", datetime.date(2001, 3, 14)):
        curve = read_curve(file(text), kind="spot", date=date)
        assert curve.maturities.tolist() == [0.25, 1, 30]
        assert curve.rates == approx([0.045, 0.0475, 0.055], rel=1e-15)


@pytest.mark.parametrize("times", [1, 2, 12, "continuous"])
def test_par_bonds_are_worth_par(file, times):
    yields = {1: -0.004, 2: 0.01, 5: 0.03, 10: 0.028, 30: 0.035}
    text = "maturity,par yield\n" + "".join(f"{n},{y}\n" for n, y in yields.items())
    curve = read_curve(file(text), kind="par", compounding=times)
    for n, coupon in yields.items():
        if times == "continuous":
            annuity = quad(curve.discount, 0, n, points=[k for k in yields if k < n] or None)[0]
        else:
            annuity = curve.discount(np.arange(1, n * times + 1) / times).sum() / times
        assert coupon * annuity + curve.discount(n) == approx(1, abs=1e-12)


def test_flat_par_yields_and_a_bill(file):
    curve = read_curve(file("tenor,rate\n3M,6%\n6M,6%\n10Y,6%\n"), kind="par", compounding=2)
    assert curve.discount([0.25, 0.5, 7]) == approx([1 / 1.015, 1 / 1.03, 1.03**-14], rel=1e-13)


def test_forward_rates(file):
    path = file("maturity,spot,forward\n1,0.5,0.01\n3,0.5,0.02\n")
    assert read_curve(path, kind="forward").discount(3) == approx(1 / 1.01 / 1.02**2)
    path = file("Instantaneous forward rates\nmaturity,rate\n0,0.01\n2,0.03\n")
    assert read_curve(path, kind="forward", compounding="continuous").discount(2) == approx(
        math.exp(-0.04)
    )


SPOT = {"kind": "spot"}


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (BY_DATE, SPOT, '2 dates from 2001-03-02 to 2001-03-14: give one, as date="2001-03-14"'),
        (BY_DATE, {**SPOT, "date": "2001-03-05"}, "Nearest: 2001-03-02 and 2001-03-14"),
        (BY_DATE, {**SPOT, "date": "2001-03-02"}, 'row 03/02/2001, column C: "x" is not'),
        (BY_DATE.replace("/14", "/04"), {**SPOT, "date": "2001-03-04"}, "date_order"),
        (BY_DATE.replace("/02", "/14"), {**SPOT, "date": "2001-03-14"}, "rows 2 and 3 both"),
        ("Date,1Y,2Y\n2020-12-31,0.1,0.4\n", SPOT, "does not give their unit"),
        ("maturity,rate\n1,0.01\n", {"date": "2020-12-31"}, 'no column "date"'),
        ("maturity\n1\n", {}, 'has the column "maturity", but no header of values'),
        ("maturity,rate,rate\n1,0.01,0.02\n", {}, "2 columns that fit.*cells.*column B"),
        ("maturity,forward\n1,0.01\n", {"currency": "forward"}, "seems to hold forward rates"),
        ("maturity,swap\n1,0.01\n", {"currency": "swap"}, "seems to hold par rates"),
        ("Par yield curve\nmaturity,rate\n1,0.01\n", {}, "speaks of par rates"),
        ("maturity,spot\n1,0.01\n", {"kind": "par"}, 'holds spot rates, not kind="par"'),
        ("maturity,discount factor\n1,0.9\n", {"column": "discount factor"}, "not rates"),
        ("maturity,rate (continuous)\n1,0.01\n", {"compounding": 1}, "contradicts"),
        ("Not continuously compounded\nmaturity,rate\n1,0.01\n", {}, "does not settle it"),
        ("maturity,rate,type\n1,0.01,par\n", {}, "speaks of par rates"),
        ("maturity,rate (monthly)\n1,0.01\n", {}, "does not settle it"),
        ("1Y,2Y,Date\n1.5,2.5,2020-12-31\n", SPOT, "date or name to the left"),
        ("year,rate\n2025,0.01\n", {}, "looks like a calendar year"),
        ("maturity,rate\n0,0.01\n1,0.02\n", {"kind": "forward"}, "none ends at 0"),
        ("t,instantaneous forward\n0.5,0.01\n", {"kind": "forward"}, "start at 0.5 years"),
        ("maturity,rate\n10,0.01\n11,0.5\n", {"kind": "par"}, "no discount at 11 years"),
    ],
)
def test_refusals(file, text, keywords, message):
    with pytest.raises(InputError, match=rf"(?s)curve\.csv.*{message}"):
        read_curve(file(text), **keywords)


@pytest.mark.parametrize("compounding", ["yearly", 0, 1.5, True])
def test_impossible_compounding(file, compounding):
    with pytest.raises(InputError, match="compounding must be"):
        read_curve(file("maturity,rate\n1,0.01\n"), compounding=compounding)


def test_the_bank_of_england(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "bank.xlsx") as book:
        day = book.add_format({"num_format": "dd mmm yy"})
        for name in ("forward", "spot"):
            sheet = book.add_worksheet(name)
            sheet.write("B1", f"UK nominal {name} curve")
            sheet.write("A3", "Maturity")
            sheet.write_row("A4", ["years:", 0.5, 1, 1.5])
            sheet.write_column("A6", [datetime.date(2020, 5, k) for k in (7, 8)], day)
            sheet.write_row("C6", [0.05, 0.1])
    with pytest.raises(InputError, match='one of "forward", "spot"'):
        read_curve(path)
    options = FileOptions(sheet="spot")
    curve = read_curve(path, kind="spot", date="2020-05-07", options=options)
    assert curve.discount([1, 1.5]) == approx(np.exp([-0.0005, -0.0015]), rel=1e-14)
    with pytest.raises(InputError, match="no rates for 2020-05-08"):
        read_curve(path, kind="spot", date="2020-05-08", options=options)


def test_a_shocked_curve_of_eiopa_with_the_adjustment(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "rates.xlsx") as book:
        for name in ("Spot_NO_VA_shock_UP", "Spot_WITH_VA_shock_UP"):
            sheet = book.add_worksheet(name)
            sheet.write_column("B2", ["Main menu", None, "VA", 1])
            sheet.write_column("C2", ["Euro", "EUR_31_12_2030_SWP_LLP_20", 7, 0.03])

    def read(sheet):
        options = FileOptions(sheet=sheet)
        return read_curve(path, currency="EUR", volatility_adjustment=True, options=options)

    assert read("Spot_WITH_VA_shock_UP").rates.tolist() == [0.03]
    with pytest.raises(InputError, match="not named as having the volatility adjustment"):
        read("Spot_NO_VA_shock_UP")


@pytest.mark.parametrize(
    "interest",
    [
        "{ curve = 'curve.csv', kind = 'par', compounding = 2, date = 2001-03-14 }",
        "{ curve = 'curve.csv', kind = 'par', compounding = 2, date = '2001-03-14', "
        "options = { cells = 'A1:E2', date_order = 'mdy' } }",
        "{ maturities = [0.25, 1, 30], rates = [0.045, 0.0475, 0.055], kind = 'par', "
        "compounding = 2 }",
    ],
)
def test_in_a_product_file(file, tmp_path, interest):
    expected = read_curve(file(BY_DATE), kind="par", compounding=2, date="2001-03-14")
    (product := tmp_path / "product.toml").write_text(
        "format = 1\n[contract]\nterm = 1\nbenefits.death = { on = 'dead' }\n"
        f"[basis]\ninterest = {interest}\ntransitions.'alive -> dead' = 0.01\n"
    )
    assert read_product(product)[1].interest.rates == approx(expected.rates, rel=1e-13)
