"""The data: the checks on it, and what was read, defaulted and left unused."""

from __future__ import annotations

from functools import partial

from thiele._book.columns import ColumnUse
from thiele.report import charts, markup, words
from thiele.report.markup import Html
from thiele.report.pictures import picture
from thiele.report.survey import Survey

_DEFAULTS = {
    "elapsed": "every policy is valued at its issue",
    "duration": "every policy has just entered its state",
    "count": "each row is one policy",
    "premium": "any premium is calculated from the assumptions",
    "state": "every policy is in the first state of its model",
    "issue_state": "every policy was issued in the first state of its model",
}
_FLAGS = {
    "at term": (
        "At the end of their term",
        "at the end of term",
        "Only what is due that day counts.",
    ),
    "spent": ("With nothing left to pay or receive", "with nothing left to pay", "They add 0."),
    "uncounted": ("With a count of 0", "with a count of 0", "They add nothing."),
    "future": ("Not yet issued", "not yet issued", "They are included, as certain to be issued."),
}
_LABELS_SHOWN = 12


def _rows(count: int) -> str:
    return words.counted(count, "row", "rows")


def doubts(survey: Survey) -> list[str]:
    """What the checks found, in a few words each."""
    flags, repeats = survey.census.flags, survey.repeats
    found = [f"{_rows(flags[name])} {texts[1]}" for name, texts in _FLAGS.items() if flags[name]]
    if repeats and repeats.blank:
        found.insert(0, f"{_rows(repeats.blank)} without an id")
    if repeats and repeats.ids:
        found.insert(0, f"{_rows(repeats.rows)} with a duplicated id")
    return found if repeats else ["no ids, so duplicates would go unseen", *found]


def _checks(survey: Survey) -> Html:
    repeats, flags = survey.repeats, survey.census.flags
    rows = [
        ["Read and valued", f"{survey.rows:,}", "None is left out."],
        ["Unreadable, or past their term", "0", "Any such row stops the report."],
    ]
    if repeats is None:
        rows.append(["With a duplicated id", "–", "Not checked: the data have no ids."])
    else:
        more = repeats.ids - len(repeats.examples)
        named = words.listed([*repeats.examples, *[f"{more:,} more"] * (more > 0)])
        note = f"All are valued. They share {named}." if repeats.ids else ""
        rows.append(["With a duplicated id", f"{repeats.rows:,}", note])
        rows.append(["Without an id", f"{repeats.blank:,}", ""])
    rows += [
        [check, f"{flags[name]:,}", note if flags[name] else ""]
        for name, (check, _, note) in _FLAGS.items()
    ]
    return markup.table([("Check", ""), ("Rows", "number"), ("Treatment", "")], rows)


def _ranges(survey: Survey) -> Html:
    rows = []
    for name, (count, least, most, total) in survey.census.ranges.items():
        size = max(abs(least), abs(most))
        places = 0 if size >= 1e4 else 2 if size >= 1 or size == 0 else markup.decimals(size)
        figures = (markup.fixed(x, places) for x in (least, total / count, most))
        rows.append([name, f"{count:,}", *figures])
    return markup.table([("Column", ""), *markup.numbers("Rows", "Least", "Mean", "Most")], rows)


def _labels(survey: Survey) -> list[Html]:
    columns: dict[str, list[str]] = {}
    for (name, label), count in sorted(survey.census.labels.items(), key=lambda x: (-x[1], x[0])):
        columns.setdefault(name, []).append(f"{label} ({count:,})")
    rows = []
    for name, labels in sorted(columns.items()):
        more = len(labels) - _LABELS_SHOWN
        rows.append([name, ", ".join([*labels[:_LABELS_SHOWN], *[f"{more} more"] * (more > 0)])])
    return [markup.table([("Column", ""), ("Values, with their rows", "")], rows)] if rows else []


def data_section(survey: Survey, use: ColumnUse) -> Html:
    notes = [
        f"There is no column “{name}”, so {_DEFAULTS.get(name, 'it takes its default')}."
        for name in use.defaulted
    ]
    if "premium" not in use.defaulted:
        notes.append(
            f"The data give the premium of {words.counted(survey.given_premiums)}. Any other is "
            "calculated from the assumptions."
        )
    unused = words.listed(f"“{name}”" for name in use.unused)
    notes.append(f"Not used: {unused}." if use.unused else "Every column of the data is used.")
    return markup.section(
        "Data",
        _checks(survey),
        markup.element("h3", "What was read"),
        markup.paragraph(
            "Each column is summarised over the rows whose product reads it, whatever their "
            "count. Ages and times are in years."
        ),
        _ranges(survey),
        *_labels(survey),
        markup.element("h3", "Defaults and unused columns"),
        markup.bullets(notes),
        picture(
            partial(charts.ages, survey.census.ages),
            "Policies by age",
            "Any that are not yet issued are shown at their age at issue."
            * bool(survey.census.flags["future"]),
            (8.2, 2.3),
        ),
    )
