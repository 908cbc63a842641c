"""The book's values: by product, by state, by the groups asked for, and by payment."""

from __future__ import annotations

from functools import partial

import polars as pl

from thiele.contract import CEDED
from thiele.report import charts, markup, words
from thiele.report.markup import Html
from thiele.report.pictures import picture
from thiele.report.survey import Survey
from thiele.valuation import groups
from thiele.valuation.groups import Grouping

_MOST_ROWS, _MOST_BARS = 60, 12
_KINDS = {"benefits": "Benefits", "expenses": "Expenses", "premiums": "Premiums", CEDED: "Ceded"}


def _named(grouping: Grouping, sums: pl.DataFrame) -> list[tuple[str, dict[str, float]]]:
    """The groups in order. Of too many, the smallest reserves are put together."""
    (key,), rest = groups.key_names(sums), []
    if sums.height > _MOST_ROWS:
        sums = sums.sort(pl.col("reserve").abs(), descending=True, maintain_order=True)
        sums, others = sums[: _MOST_ROWS - 1], sums[_MOST_ROWS - 1 :].drop(key)
        rest = [(f"{others.height:,} others", {x.name: float(x.to_numpy().sum()) for x in others})]
    rows = groups.in_order(sums).iter_rows(named=True)
    return [*((grouping.name(row[key]), row) for row in rows), *rest]


def _by(survey: Survey, grouping: Grouping, title: str, *, drawn: bool) -> list[Html]:
    named = _named(grouping, survey.sums[grouping])
    values = {"Benefits": "pv_benefits", "Expenses": "pv_expenses", "Premiums": "pv_premiums"}
    reserves = {"Reserve": "reserve"}
    if survey.reinsured:
        reserves = {"Gross reserve": "reserve", "Ceded": "pv_ceded", "Net reserve": "net_reserve"}
    shown = values | reserves

    def cells(name: str, sums: dict[str, float]) -> list[str]:
        return [name, markup.count(sums["count"]), *(survey.money(sums[x]) for x in shown.values())]

    columns = [(words.heading(title), ""), *markup.numbers("Policies", *shown)]
    parts = [
        markup.element("h3", f"By {words.spoken(title)}"),
        markup.table(columns, [cells(*row) for row in named], cells("All", survey.totals)),
    ]
    if drawn and 1 < len(named) <= _MOST_BARS:
        reserves.pop("Ceded", None)
        series = {k.lower(): [sums[x] for _, sums in named] for k, x in reserves.items()}
        draw = partial(charts.bars, [name for name, _ in named], series, "Reserve")
        size = charts.bars_size(len(named), len(series))
        parts.append(picture(draw, f"The reserve by {words.spoken(title)}", "", size))
    return parts


def _negative(survey: Survey) -> list[Html]:
    if not survey.totals["negative_count"]:
        return []
    grouping = survey.product or survey.state

    def cells(name: str, sums: dict[str, float]) -> list[str]:
        amounts = sums["negative"], sums["reserve"] - sums["negative"]
        return [name, markup.count(sums["negative_count"]), *map(survey.money, amounts)]

    rows = [cells(*row) for row in _named(grouping, survey.sums[grouping])]
    headings = markup.numbers("Policies with one", "Negative reserves", "All other reserves")
    return [
        markup.element("h3", "Negative reserves"),
        markup.paragraph(
            "These are gross of any reinsurance. A reserve that is zero to within the tolerance, "
            "as that of a new policy may be, does not count as negative."
        ),
        markup.table(
            [(words.heading(grouping.column), ""), *headings], rows, cells("All", survey.totals)
        ),
    ]


def _by_payment(survey: Survey) -> list[Html]:
    rows: list[list[str]] = []
    strong = []
    for kind, heading in _KINDS.items():
        names = [name for name, own in survey.lineup.groups.items() if own == kind]
        if names:
            strong.append(len(rows))
            rows.append([heading, "", survey.money(survey.totals[f"pv_{kind}"])])
            rows += [[f"\u2003{x}", survey.money(survey.totals[f"pv_{x}"]), ""] for x in names]
    columns = [("Payment", ""), *markup.numbers("Present value", "Subtotal")]
    return [markup.element("h3", "By payment"), markup.table(columns, rows, strong=strong)]


def results_section(survey: Survey) -> Html:
    text = (
        "Expected present values at the valuation date, with each row weighted by its count. "
        "The reserve is benefits plus expenses less premiums. Each figure is rounded on its own, "
        "so a total may differ from its parts in the last place."
    )
    if survey.reinsured:
        text += (
            " Ceded is what reinsurers pay less what they are paid, so it is negative where "
            "reinsurance costs more than it recovers."
        )
    parts = [markup.paragraph(text)]
    drawn = [grouping for grouping in survey.sums if grouping != survey.state][:1]
    for grouping in survey.sums:
        title = "current state" if grouping == survey.state else grouping.column
        parts += _by(survey, grouping, title, drawn=grouping in drawn)
    return markup.section("Results", *parts, *_negative(survey), *_by_payment(survey))
