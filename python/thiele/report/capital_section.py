"""Stresses, the capital that they add up to, and who uses it."""

from __future__ import annotations

from functools import partial

from thiele.interest import Curve
from thiele.report import charts, markup, words
from thiele.report.findings import Stressed
from thiele.report.markup import Html
from thiele.report.pictures import picture
from thiele.report.survey import Survey
from thiele.risk.charges import Capital
from thiele.risk.correlations import correlation_matrix
from thiele.risk.margins import CostOfCapital


def _margin(margin: CostOfCapital, amounts: list[str]) -> Html:
    driver, discount = margin.driver, margin.discount
    if not isinstance(driver, str):
        pace = "a given pattern"
    elif driver.startswith("count_"):
        pace = f"the number of policies in the state “{driver.removeprefix('count_')}”"
    else:
        pace = "the reserve" if driver == "reserve" else f"the value of the remaining {driver}"
    text = (
        f"The cost-of-capital margin is {words.listed(amounts)}. It is {100 * margin.rate:.6g}% a "
        f"year on capital that runs off with {pace}, discounted "
    )
    if discount is None or isinstance(discount, Curve):
        text += "on the valuation basis." if discount is None else "on a given curve."
    else:
        text += f"at {100 * discount:.6g}%."
    if margin.taper != 1:
        text += (
            f" Each year's cost has {margin.taper:g} times the weight of the last, but at least "
            f"{margin.floor:g}."
        )
    return markup.paragraph(text)


def _charges(survey: Survey, sides: dict[str, Capital]) -> Html:
    money, risks = survey.money, list(next(iter(sides.values())).charges)
    rows = [[words.heading(risk)] for risk in risks] + [["Sum of charges"], ["Diversification"]]
    whole, headings = ["Capital"], []
    for side, found in sides.items():
        summed = sum(found.charges.values())
        cells = [list(map(money, row)) for row in found.risks.select("charge", "allocated").rows()]
        cells += [[money(summed), ""], [money(found.total - summed), ""]]
        rows = [row + more for row, more in zip(rows, cells, strict=True)]
        whole += [money(found.total)] * 2
        headings += [f"{side} charge".strip().capitalize(), f"{side} share".strip().capitalize()]
    return markup.table([("Risk", ""), *markup.numbers(*headings)], rows, whole, [len(risks)])


def _correlations(risks: list[str], pairs: dict[tuple[str, str], float]) -> Html:
    """The lower triangle. Columns go by number, since names would not fit across a page."""
    matrix, rows = correlation_matrix(pairs, risks), []
    for k, risk in enumerate(risks):
        cells = [f"{x:.4g}".replace("-", "−") if j <= k else "" for j, x in enumerate(matrix[k])]
        rows.append([f"({k + 1}) {words.heading(risk)}", *cells])
    numbered = markup.numbers(*(f"({k + 1})" for k in range(len(risks))))
    return markup.table([("Risk", ""), *numbered], rows)


def capital_section(survey: Survey, stressed: Stressed) -> Html:
    gross, net, money = stressed.gross, stressed.net, survey.money
    sides = {"gross": gross, "net": net} if net else {"": gross}
    risks = list(gross.charges)

    def headings(noun: str) -> list[tuple[str, str]]:
        return markup.numbers(*(f"{side} {noun}".strip().capitalize() for side in sides))

    series = {side: list(found.charges.values()) for side, found in sides.items()}
    stresses = [
        [
            words.heading(risk) + (f": {words.spoken(name)}" if name else ""),
            *(money(found.stresses["change"][k], signed=True) for found in sides.values()),
        ]
        for k, (risk, name, _) in enumerate(gross.stresses.rows())
    ]
    parts = [
        markup.paragraph(
            "Each stress is a full revaluation at the premiums now charged. A risk's charge is "
            "the rise in the reserve under the worst of its stresses, and is never below zero. "
            "The charges are combined by their correlations. The shares are Euler's, so they add "
            "up to the capital, and one that offsets the others is negative."
        ),
        _charges(survey, sides),
        picture(
            partial(charts.bars, list(map(words.spoken, risks)), series, "Charge"),
            "The charge for each risk",
            "It is before diversification.",
            charts.bars_size(len(risks), len(sides)),
        ),
    ]
    if stressed.margin:
        amounts = [f"{money(x.margin or 0.0)} {side}".strip() for side, x in sides.items()]
        parts.append(_margin(stressed.margin, amounts))
    if survey.product:
        column = survey.product.column
        rows = [
            [survey.product.name(key), *(money(x.groups["allocated"][k]) for x in sides.values())]
            for k, key in enumerate(gross.groups[column])
        ]
        whole = ["All", *(money(found.total) for found in sides.values())]
        parts += [
            markup.element("h3", f"Capital by {words.spoken(column)}"),
            markup.table([(words.heading(column), ""), *headings("share")], rows, whole),
        ]
    return markup.section(
        "Stresses and capital",
        *parts,
        markup.element("h3", "Each stress"),
        markup.table([("Stress", ""), *headings("change in reserve")], stresses),
        markup.element("h3", "Correlations"),
        _correlations(risks, stressed.correlation),
    )
