"""Who pays for whom under a tariff."""

from __future__ import annotations

import math
from functools import partial

import polars as pl

from thiele.plot.subsidies import transfer_bars
from thiele.report import markup, words
from thiele.report.findings import Subsidies
from thiele.report.markup import Html
from thiele.report.pictures import picture
from thiele.report.survey import Survey
from thiele.valuation.groups import Grouping, in_order

_MOST_ROWS, _MOST_BARS = 60, 12


def _factor(grouping: Grouping) -> str:
    name = words.spoken(grouping.column)
    if grouping.edges is None:
        return name
    return f"{name} (in bands from {words.listed(f'{x:,.10g}' for x in grouping.edges)})"


def _by(survey: Survey, grouping: Grouping, frame: pl.DataFrame, places: int) -> list[Html]:
    title = words.spoken(grouping.column)
    if frame.height > _MOST_ROWS:
        why = f"{frame.height:,} groups are too many to list. Give bands."
        return [markup.omitted(f"the transfers by {title}", why)]
    frame = in_order(frame, [grouping.column])
    names = [grouping.name(key) for key in frame[grouping.column]]
    figures = frame.select("count", "transfer", "mean_transfer").rows()
    rows = [
        [
            name,
            markup.count(count),
            survey.money(total, signed=True),
            markup.fixed(mean, places, signed=True),
        ]
        for name, (count, total, mean) in zip(names, figures, strict=True)
    ]
    headings = markup.numbers("Policies", "Transfer in all", "For each policy")
    parts = [
        markup.element("h3", f"By {title}"),
        markup.table([(words.heading(title), ""), *headings], rows),
    ]
    means = frame["mean_transfer"].to_numpy()
    if len(names) <= _MOST_BARS and means.round(places).any():
        draw = partial(transfer_bars, names, means, title, False)
        parts.append(picture(draw, f"Transfers by {title}", "", (8.2, 1.2 + 0.27 * len(names))))
    return parts


def subsidy_section(survey: Survey, found: Subsidies) -> Html:
    tariff = "one premium for all"
    if found.tariff:
        tariff = f"a premium that depends only on {words.listed(map(_factor, found.tariff))}"
    typical = math.sqrt(found.subsidizing)
    places = min(markup.decimals(typical), survey.places + 2)
    parts = [
        markup.paragraph(
            f"The tariff examined is {tariff}. It has {words.counted(found.cells, 'cell', 'cells')}"
            ", each with the one premium level at which its policies together pay for themselves. "
            "A transfer is what a policy then pays beyond its own cost, valued at its issue and "
            "before any reinsurance. The premiums actually charged play no part. Unless the "
            "contract's premiums are in proportion to the cover, differences in cover count too."
        ),
        markup.facts(
            [
                ("Moved between policies", survey.money(found.redistributed)),
                ("Root mean square transfer", f"{markup.fixed(typical, places)} a policy"),
            ]
        ),
    ]
    for grouping, frame in found.groups.items():
        parts += _by(survey, grouping, frame, places)
    return markup.section("Cross-subsidies", *parts)
