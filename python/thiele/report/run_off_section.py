"""The run-off: the reserves held, the profit that they release, and the policies that are left."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from thiele import plot
from thiele.limits import Floats
from thiele.report import charts, markup, words
from thiele.report.findings import RunOff
from thiele.report.markup import Html
from thiele.report.pictures import picture
from thiele.report.survey import Survey

_SPANS = (0, 1, 2, 3, 4, 5, *range(10, 55, 5))
_COUNTED = (1, 2, 5, 10, 20, 30)
_SOURCES = {
    "profit_interest": "Interest",
    "profit_expenses": "Expenses",
    "profit_floor": "Release of the floor",
    "profit_new_business": "New business",
}


def _held(frame: pl.DataFrame, side: str) -> Floats:
    """The reserve with outstanding claims, now and at the end of each year.

    The frame has no opening reserve, but the first year's accounts balance only with it.
    """
    held, first = frame[f"{side}reserve"] + frame[f"{side}outstanding"], frame.row(0, named=True)
    income = first["premiums"] + first[f"{side}interest"] + (first["ceded"] if side else 0.0)
    outgo = first["benefits"] + first["expenses"] + first[f"{side}profit"]
    return np.append(held[0] + outgo - income, held.to_numpy())


def _basis(run_off: RunOff, survey: Survey) -> str:
    rules = run_off.rules
    kind = "Net premium reserves" if rules.net else "Reserves"
    least = "" if rules.floor is None else f", and are at least {rules.floor:,.10g} a policy"
    text = f"Experience follows the valuation basis. {kind} are held on {run_off.reserving.name}"
    text += f"{least}. They include claims that have arisen and are not yet paid."
    if survey.census.flags["future"]:
        return f"{text} Nothing is held for a policy until it is issued."
    return text + " As the two bases are the same, no profit emerges." * run_off.on_own_basis


def _counts(survey: Survey, frame: pl.DataFrame) -> list[Html]:
    plans, years = survey.lineup.plans, [year for year in _COUNTED if year <= frame.height]
    live = {x for plan in plans for first in plan.needs.states for x in plan.chain(first).states}
    rows = [
        [state, *(markup.fixed(frame[f"count_{state}"][year - 1], 1) for year in years)]
        for state in survey.states
        if state in live
    ]
    return [
        markup.element("h3", "Expected policies"),
        markup.paragraph(
            "At the end of each year, in the states from which something can still be paid. A "
            "policy whose term ends on that very date is still counted."
        ),
        markup.table([("State", ""), *markup.numbers(*(f"Year {x}" for x in years))], rows),
    ]


def _sources(survey: Survey, frame: pl.DataFrame) -> list[Html]:
    names = {f"profit_{a}_to_{b}": words.transition((a, b)) for a, b in survey.lineup.links}
    names |= _SOURCES
    rows = [
        [names.get(x.name, words.spoken(x.name[7:])), survey.money(x.to_numpy().sum())]
        for x in frame
        if x.name.startswith("profit_")
    ]
    whole = ["All", survey.money(frame["profit"].to_numpy().sum())]
    return [
        markup.element("h3", "Sources of profit"),
        markup.table([("Source", ""), ("All years, not discounted", "number")], rows, whole),
        picture(
            lambda ax: plot.run_off(frame, sources=True, ax=ax),
            "Profit by source",
            "It is gross of reinsurance." * survey.reinsured,
        ),
    ]


def run_off_section(survey: Survey, run_off: RunOff) -> Html:
    frame = run_off.frame
    if isinstance(frame, str):
        return markup.section("Run-off", markup.omitted("the run-off", frame))
    profits = not run_off.on_own_basis or bool(survey.census.flags["future"])
    sides = {"": "Gross ", "net_": "Net "} if survey.reinsured else {"": ""}
    held = {f"{word}reserve".capitalize(): _held(frame, side) for side, word in sides.items()}
    if not profits:
        # They agree to the tolerance, but could be rounded apart.
        for side, values in zip(sides, held.values(), strict=True):
            values[0] = survey.totals[f"{side}reserve"]
    flows = {"Premiums": frame["premiums"], "Interest": frame["interest"]}
    flows["Benefits and expenses"] = frame["benefits"] + frame["expenses"]
    for side, word in sides.items() if profits else ():
        flows[f"{word}profit".capitalize()] = frame[f"{side}profit"]

    def cells(start: int, end: int) -> list[str]:
        return [survey.money(x.to_numpy()[start:end].sum()) for x in flows.values()]

    edges = [*(year for year in _SPANS if year < frame.height), frame.height]
    rows = [["Now", *[""] * len(flows), *(survey.money(x[0]) for x in held.values())]]
    for start, end in pairwise(edges):
        name = f"{end}" if end == start + 1 else f"{start + 1} to {end}"
        rows.append([name, *cells(start, end), *(survey.money(x[end]) for x in held.values())])
    series = {name.lower(): values for name, values in held.items()}
    if profits:
        series[f"{sides[''].lower()}profit so far"] = np.append(0.0, np.cumsum(frame["profit"]))
    columns = [("Year", "year"), *markup.numbers(*flows, *(f"{name} at end" for name in held))]
    gross = " Premiums, interest, benefits and expenses are gross." * survey.reinsured
    return markup.section(
        "Run-off",
        markup.paragraph(_basis(run_off, survey) + gross),
        picture(partial(charts.lines, series), "The reserve as the book runs off", ""),
        markup.table(columns, rows, ["All", *cells(0, frame.height), *[""] * len(held)]),
        *(_sources(survey, frame) if profits else []),
        *_counts(survey, frame),
    )
