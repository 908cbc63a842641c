"""The first page: what was valued, the main figures, what to look at, and a place to sign."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from thiele._book.columns import ColumnUse
from thiele.report import markup, words
from thiele.report.data_section import doubts
from thiele.report.findings import Findings
from thiele.report.markup import Html
from thiele.report.request import Heading
from thiele.report.survey import Survey


def title(heading: Heading, survey: Survey) -> str:
    return heading.title or f"Valuation of a book of {words.counted(survey.totals['count'])}"


def particulars(heading: Heading, survey: Survey, product: Path, policies: Path) -> Html:
    valued = "Not stated. Policies are valued as they stand in the data."
    if heading.valuation_date:
        valued = words.date(heading.valuation_date)
    rows = words.counted(survey.rows, "row", "rows")
    return markup.facts(
        [
            ("Valuation date", valued),
            ("Run date", words.date(heading.run_date)),
            ("Currency", heading.currency or "Not stated. Amounts are in the units of the data."),
            ("Data", f"{words.counted(survey.totals['count'])}, in {rows} of {policies.name}"),
            ("Assumptions", f"Those of {product.name}, which the appendices set out"),
        ]
    )


def _notes(found: Findings, use: ColumnUse) -> Iterator[str]:
    survey, totals = found.survey, found.survey.totals
    if totals["negative_count"]:
        yield (
            f"The reserve is negative for {words.counted(totals['negative_count'])}, by "
            f"{survey.money(-totals['negative'])} in all. It is not set to zero. If it were, the "
            f"reserve would be {survey.money(totals['reserve'] - totals['negative'])}."
        )
    else:
        yield "No policy has a negative reserve."
    if "elapsed" in use.defaulted:
        yield "The data give no time since issue, so every policy is valued as new."
    flagged = doubts(survey)
    yield (
        f"The checks of the data found {words.listed(flagged)}."
        if flagged
        else "The checks of the data found nothing to look into."
    )
    if found.subsidies:
        moved = survey.money(found.subsidies.redistributed)
        yield f"The tariff examined moves {moved} between policies, valued at their issue."
    missing = {"cashflows": "the cash flows", "changes": "the sensitivities"}
    absent = [missing[name] for name in survey.refusals]
    absent += ["the run-off"] * isinstance(found.run_off.frame, str)
    if absent:
        yield f"This report lacks {words.listed(absent)}. The reasons are in their place."


def summary_section(found: Findings, use: ColumnUse) -> Html:
    survey, totals, money = found.survey, found.survey.totals, found.survey.money
    reinsured = survey.reinsured
    rows = [
        ["Benefits", money(totals["pv_benefits"])],
        ["plus expenses", money(totals["pv_expenses"])],
        ["less premiums", money(totals["pv_premiums"])],
        ["Gross reserve" if reinsured else "Reserve", money(totals["reserve"])],
    ]
    if reinsured:
        rows += [["less ceded to reinsurers", money(totals["pv_ceded"])]]
        rows += [["Net reserve", money(totals["net_reserve"])]]
    if found.stressed:
        both = {", gross" if reinsured else "": found.stressed.gross, ", net": found.stressed.net}
        rows += [[f"Capital{side}", money(x.total)] for side, x in both.items() if x]
        rows += [
            [f"Cost-of-capital margin{side}", money(x.margin)]
            for side, x in both.items()
            if x and x.margin is not None
        ]
    columns = [("At the valuation date", ""), ("Present value", "number")]
    return markup.section(
        "Summary",
        markup.table(columns, rows, strong=[3, 5] if reinsured else [3]),
        markup.bullets(_notes(found, use)),
        kind="summary",
    )


def signing_section() -> Html:
    columns = [("", "role"), ("Name and position", "blank"), ("Signature", "blank"), ("Date", "")]
    rows = [[role, "", "", ""] for role in ("Prepared by", "Reviewed by")]
    return markup.section(
        "Sign-off",
        markup.paragraph(
            "The figures follow from the data and assumptions stated here. Whether those are "
            "complete and fit for the purpose is for the signatories to judge."
        ),
        markup.table(columns, rows),
        kind="signing",
    )
