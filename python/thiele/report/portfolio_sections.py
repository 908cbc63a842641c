"""What came out for the portfolio: cash flows, sensitivities and scenarios."""

from __future__ import annotations

import math

import polars as pl

from thiele import plot
from thiele.contract import CEDED
from thiele.report import markup, words
from thiele.report.markup import Html, fixed
from thiele.report.pictures import picture
from thiele.report.survey import INTEREST_STEP, RATE_STEP, Survey

_HEADINGS = ("Benefits", "Expenses", "Premiums")
_SINGLE_YEARS, _YEARS_IN_A_BAND, _LAST_BAND = 5, 5, 50


def _share(change: float, whole: float) -> str:
    return (
        f"{fixed(100 * change / abs(whole), 2, signed=True)}%"
        if whole and not math.isnan(change)
        else "–"
    )


def _cashflow_table(survey: Survey, flows: pl.DataFrame) -> Html:
    year = pl.col("start").cast(pl.Int64)
    band = pl.when(year < _SINGLE_YEARS).then(year).otherwise(year - year % _YEARS_IN_A_BAND)
    kinds = ("benefits", "expenses", "premiums", CEDED)
    sums = [pl.col("amount").filter(pl.col("kind") == kind).sum().alias(kind) for kind in kinds]
    bands = flows.group_by(band.clip(upper_bound=_LAST_BAND)).agg(pl.col("end").max(), *sums)

    def cells(benefits: float, expenses: float, premiums: float, ceded: float) -> list[str]:
        outgo = benefits + expenses - premiums
        net = [ceded, outgo - ceded] * survey.reinsured
        return [survey.money(value) for value in (benefits, expenses, premiums, outgo, *net)]

    rows = [
        [f"{end:g}" if end == start + 1 else f"{start + 1} to {end:g}", *cells(*amounts)]
        for start, end, *amounts in bands.sort("start").iter_rows()
    ]
    outgo = ["Gross outgo", "Ceded", "Net outgo"] if survey.reinsured else ["Net outgo"]
    columns = [("Year", "year"), *markup.numbers(*_HEADINGS, *outgo)]
    return markup.table(columns, rows, ["All", *cells(*flows.select(sums).row(0))])


def cashflow_section(survey: Survey) -> Html:
    flows = survey.cashflows
    if "cashflows" in survey.refusals or flows is None or flows.is_empty():
        reason = survey.refusals.get("cashflows", "nothing more is paid.")
        return markup.section("Cash flows", markup.omitted("the cash flows", reason))
    return markup.section(
        "Cash flows",
        picture(
            lambda ax: plot.cashflows(flows, ax=ax),
            "Expected cash flows by year",
            "They are not discounted. Benefits and expenses are above zero, and premiums below.",
        ),
        _cashflow_table(survey, flows),
    )


def _premium_note(survey: Survey) -> str:
    count, whole = survey.repriced[0], survey.totals["count"]
    if not count:
        return "No premium is set on this basis, so none would change."
    what = "next natural premiums" if survey.natural else "premium levels"
    note = f"The last column is the change in the sum of the {what}, if they were set again."
    if _all_repriced(survey):
        return note
    return (
        f"{note} It covers only the {markup.count(count)} of {words.counted(whole)} whose premium "
        "is set on this basis. The others have a fixed premium or none, and are left out of it."
    )


def _all_repriced(survey: Survey) -> bool:
    return math.isclose(survey.repriced[0], survey.totals["count"])


def _premium_heading(survey: Survey) -> str:
    if _all_repriced(survey):
        return "Change in premiums"
    return f"Change in premiums, {words.counted(survey.repriced[0])} only"


def sensitivity_section(survey: Survey) -> Html:
    if "changes" in survey.refusals:
        note = markup.omitted("the sensitivities", survey.refusals["changes"])
        return markup.section("Sensitivities", note)
    places, totals = survey.places, survey.totals
    steps = [f"{words.transition(key)} +{RATE_STEP:.0%}" for key in survey.lineup.links]
    steps.append(f"interest +{100 * INTEREST_STEP:g} percentage points")
    width = 4 if survey.repriced[0] else 3
    rows = [
        [
            step,
            fixed(reserve, places, signed=True),
            _share(reserve, totals["pv_benefits"]),
            _share(premium, survey.repriced[1]),
        ][:width]
        for step, (premium, reserve) in zip(steps, survey.changes, strict=True)
    ]
    cause = "natural premiums" if survey.natural else "a product that depends on duration"
    method = (
        "Each line is an exact derivative times the step, and so is right to first order."
        if survey.exact
        else f"There are no exact derivatives for {cause}, so each line is a full revaluation."
    )
    change = "Change in gross reserve" if survey.reinsured else "Change in reserve"
    headings = markup.numbers(change, "As a share of benefits", _premium_heading(survey))
    return markup.section(
        "Sensitivities",
        markup.paragraph(
            f"One assumption moves at a time. {method} The reserve keeps the premiums now charged. "
            + _premium_note(survey)
        ),
        markup.table([("Step", ""), *headings][:width], rows),
    )


def scenario_section(survey: Survey) -> Html:
    base, (repriced, levels) = survey.totals, survey.repriced
    reserves = {"reserve": "Reserve"}
    if survey.reinsured:
        reserves = {"reserve": "Gross reserve", "net_reserve": "Net reserve"}
    headings = [text for name in reserves.values() for text in (name, "Change")]
    headings += [_premium_heading(survey)] * bool(repriced)
    opening = [text for name in reserves for text in (survey.money(base[name]), "")]
    rows = [["Valuation basis", *opening, *[""] * bool(repriced)]]
    for scenario, figures in survey.scenarios.items():
        found, row = (
            dict(zip(survey.names, figures.tolist(), strict=True)),
            [words.heading(scenario)],
        )
        for name in reserves:
            row += [survey.money(found[name]), survey.money(found[name] - base[name], signed=True)]
        rows.append(row + [_share(found["premium"] - levels, levels)] * bool(repriced))
    return markup.section(
        "Scenarios",
        markup.paragraph(
            "The product file's scenarios, each a full revaluation at the premiums now charged. "
            + _premium_note(survey)
        ),
        markup.table([("Scenario", ""), *markup.numbers(*headings)], rows),
    )
