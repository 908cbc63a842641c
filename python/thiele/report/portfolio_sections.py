"""What came out for the portfolio: totals, cash flows, sensitivities and scenarios."""

from __future__ import annotations

import math

import polars as pl

from thiele import plot
from thiele.contract import GROUPS
from thiele.report import markup
from thiele.report.markup import Html, fixed
from thiele.report.pictures import picture
from thiele.report.product_sections import transition
from thiele.report.survey import INTEREST_STEP, RATE_STEP, Survey

_VALUES = ("pv_benefits", "pv_expenses", "pv_premiums", "reserve")
_HEADINGS = ("Benefits", "Expenses", "Premiums", "Reserve")
_SINGLE_YEARS, _YEARS_IN_A_BAND, _LAST_BAND = 5, 5, 50


def _places(survey: Survey) -> int:
    return markup.decimals(max(abs(survey.totals[name]) for name in _VALUES))


def _share(change: float, whole: float) -> str:
    return (
        f"{fixed(100 * change / abs(whole), 2, signed=True)}%"
        if whole and not math.isnan(change)
        else "–"
    )


def totals_section(survey: Survey) -> Html:
    places, totals = _places(survey), survey.totals
    columns = [survey.names.index(name) for name in _VALUES]
    states = zip(survey.states, survey.counts, survey.by_state, strict=True)
    by_state = [
        [state, markup.count(count), *(fixed(value, places) for value in figures[columns])]
        for state, count, figures in states
        if count > 0
    ]
    whole = ["All", markup.count(survey.counts.sum()), *(fixed(totals[k], places) for k in _VALUES)]
    by_payment = [
        [name, group.removesuffix("s"), fixed(totals[f"pv_{name}"], places)]
        for name, group in survey.lineup.groups.items()
    ]
    return markup.section(
        "Portfolio totals",
        markup.paragraph(
            "Expected present values at the valuation date, with each row weighted by its count. "
            "The reserve is benefits plus expenses less premiums."
        ),
        markup.table(
            [("Current state", ""), *markup.numbers("Policies", *_HEADINGS)], by_state, whole
        ),
        markup.table([("Payment", ""), ("Kind", ""), ("Present value", "number")], by_payment),
    )


def _cashflow_table(flows: pl.DataFrame, places: int) -> Html:
    year = pl.col("start").cast(pl.Int64)
    band = pl.when(year < _SINGLE_YEARS).then(year).otherwise(year - year % _YEARS_IN_A_BAND)
    sums = [pl.col("amount").filter(pl.col("kind") == group).sum().alias(group) for group in GROUPS]
    bands = flows.group_by(band.clip(upper_bound=_LAST_BAND)).agg(pl.col("end").max(), *sums)

    def cells(benefits: float, premiums: float, expenses: float) -> list[str]:
        net = benefits + expenses - premiums
        return [fixed(value, places) for value in (benefits, expenses, premiums, net)]

    rows = [
        [f"{end:g}" if end == start + 1 else f"{start + 1} to {end:g}", *cells(*amounts)]
        for start, end, *amounts in bands.sort("start").iter_rows()
    ]
    columns = [("Year", ""), *markup.numbers(*_HEADINGS[:3], "Net outgo")]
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
        _cashflow_table(flows, _places(survey)),
    )


def _premium_note(survey: Survey) -> str:
    if not survey.repriced:
        return "No premium is set on this basis, so none would change."
    if survey.natural:
        return "The last column is the change in the next natural premiums, if they were set again."
    note = "The last column is the change in the sum of the premium levels, if they were set again."
    if survey.given_premiums:
        note += f" The {markup.count(survey.given_premiums)} policies that give a premium keep it."
    return note


def sensitivity_section(survey: Survey) -> Html:
    if "changes" in survey.refusals:
        note = markup.omitted("the sensitivities", survey.refusals["changes"])
        return markup.section("Sensitivities", note)
    places, totals = _places(survey), survey.totals
    steps = [f"{transition(key)} +{RATE_STEP:.0%}" for key in survey.lineup.links]
    steps.append(f"interest +{100 * INTEREST_STEP:g} percentage points")
    width = 4 if survey.repriced else 3
    rows = [
        [
            step,
            fixed(reserve, places, signed=True),
            _share(reserve, totals["pv_benefits"]),
            _share(premium, totals["premium"]),
        ][:width]
        for step, (premium, reserve) in zip(steps, survey.changes, strict=True)
    ]
    cause = "natural premiums" if survey.natural else "a product that depends on duration"
    method = (
        "Each line is an exact derivative times the step, and so is right to first order."
        if survey.exact
        else f"There are no exact derivatives for {cause}, so each line is a full revaluation."
    )
    headings = markup.numbers("Change in reserve", "As a share of benefits", "Change in premiums")
    return markup.section(
        "Sensitivities",
        markup.paragraph(
            f"One assumption moves at a time. {method} The reserve keeps the premiums now charged. "
            + _premium_note(survey)
        ),
        markup.table([("Step", ""), *headings][:width], rows),
    )


def scenario_section(survey: Survey) -> Html:
    places, base = _places(survey), survey.totals
    width = 7 if survey.repriced else 6
    rows = [["base", *(fixed(base[name], places) for name in _VALUES), "", ""][:width]]
    for scenario, figures in survey.scenarios.items():
        found = dict(zip(survey.names, figures.tolist(), strict=True))
        changes = [
            fixed(found["reserve"] - base["reserve"], places, signed=True),
            _share(found["premium"] - base["premium"], base["premium"]),
        ]
        rows.append([scenario, *(fixed(found[name], places) for name in _VALUES), *changes][:width])
    headings = markup.numbers(*_HEADINGS, "Change in reserve", "Change in premiums")
    return markup.section(
        "Scenarios",
        markup.paragraph(
            "The product file's scenarios, each a full revaluation at the premiums now charged. "
            + _premium_note(survey)
        ),
        markup.table([("Scenario", ""), *headings][:width], rows),
    )
