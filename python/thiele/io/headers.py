"""Matching a policy file's headers to the columns that a valuation needs."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from thiele.columns import DEFAULTS, STATE_COLUMNS, Needs
from thiele.errors import InputError, suggestion
from thiele.io.cells import fold
from thiele.io.options import FileOptions, column_option, option

_OPTIONAL = (*DEFAULTS, *STATE_COLUMNS)
_UNIT = re.compile(r"(?:[(\[].*[)\]]|years?|yrs|months?|days|[$€£¥]|usd|eur|gbp)$")
_OTHER_WORDS = frozenset({"county", "court", "mount", "estate", "stage", "stake", "issuedate"})


@dataclass(frozen=True)
class Match:
    """The position of each column among `headers`, by the name it is known under.

    `spans` has the numbers that are worked out from dates, with the date column each counts from.
    """

    headers: Sequence[str]
    numbers: Mapping[str, int]
    labels: Mapping[str, int]
    dates: Mapping[str, int]
    spans: Mapping[str, str]
    kept: Mapping[str, int]

    @property
    def positions(self) -> dict[str, int]:
        return {**self.kept, **self.dates, **self.numbers, **self.labels}


def _birth_column(name: str) -> str | None:
    return name.removesuffix("issue_age") + "birth_date" if name.endswith("issue_age") else None


def _names(needs: Needs) -> list[str]:
    """Every name that could be read."""
    births = filter(None, map(_birth_column, needs.numbers))
    names = (*needs.numbers, *needs.labels, *needs.extra, *_OPTIONAL, "id", "issue_date", *births)
    return list(dict.fromkeys(names))


def wanted_headers(needs: Needs, options: FileOptions) -> frozenset[str]:
    return frozenset(fold(options.columns.get(name, name)) for name in _names(needs))


def misspelt(header: str, name: str) -> bool:
    """Whether a header is a slip away from the name, or is the name with a unit."""
    a, b = fold(header), fold(name)
    if a in _OTHER_WORDS:
        return False
    edits = difflib.SequenceMatcher(None, a, b).get_opcodes()
    slips = sum(max(i2 - i1, j2 - j1) for kind, i1, i2, j1, j2 in edits if kind != "equal")
    swapped = slips == 2 and sorted(a) == sorted(b)
    return slips <= 1 or swapped or _UNIT.sub("", a) == b


def _positions(headers: Sequence[str], names: list[str], options: FileOptions) -> dict[str, int]:
    for name in options.columns:
        if name not in names:
            raise InputError(
                f'a header is given for "{name}", but no such column is needed. '
                + suggestion(name, names)
            )
    folded = [fold(header) for header in headers]
    spellings = {options.columns.get(name, name) for name in names}
    claimed = {fold(header) for header in options.columns.values()}
    found = {}
    for name in names:
        header = options.columns.get(name, name)
        if not header or (name not in options.columns and fold(name) in claimed):
            continue
        fits = [k for k, text in enumerate(folded) if text == fold(header)]
        # Headers that differ only in case are told apart if each is asked for as it is spelt.
        if name in options.columns or all(headers[k] in spellings for k in fits):
            fits = [k for k in fits if headers[k] == header] or fits
        if len(fits) > 1:
            first, second = (f'"{headers[k]}" (number {k + 1})' for k in fits[:2])
            raise InputError(f'two columns stand for "{name}": {first} and {second}. Rename one.')
        if fits:
            found[name] = fits[0]
        elif name in options.columns:
            raise InputError(
                f'there is no column "{header}", which was given for {name}. '
                + suggestion(header, filter(None, headers))
            )
    return found


def _spans(found: Mapping[str, int], needs: Needs, options: FileOptions) -> dict[str, str]:
    if "issue_date" not in found:
        if options.date is not None:
            raise InputError(
                "a valuation date is given, but there is no column issue_date to count from. "
                f"Name it with {column_option('issue_date')}."
            )
        return {}
    spans = {}
    for name in needs.numbers:
        origin = "issue_date" if name == "issue_year" else _birth_column(name)
        if name not in found and origin is not None and origin in found:
            spans[name] = origin
    if "elapsed" in found and options.date is not None:
        raise InputError(
            "both the column elapsed and the valuation date say how long policies have run. "
            f"Leave out the date, or set the column aside with {column_option('elapsed', '')}."
        )
    if options.date is not None:
        spans["elapsed"] = "issue_date"
    elif "elapsed" not in found and options.columns.get("elapsed") != "":
        raise InputError(
            f"the policies have an issue_date, so the valuation date is needed. Give "
            f"{option('date')}, or value each at issue with {column_option('elapsed', '')}."
        )
    return spans


def match_headers(headers: Sequence[str], needs: Needs, options: FileOptions) -> Match:
    found = _positions(headers, _names(needs), options)
    spare = [text for k, text in enumerate(headers) if text and k not in found.values()]
    spans = _spans(found, needs, options)
    for name in (*needs.numbers, *needs.labels, *needs.extra):
        if name not in found and name not in spans:
            birth = _birth_column(name)
            other = f" It can also follow from {birth} and issue_date." if birth else ""
            nearest = suggestion(name, spare) if spare else "The other columns are all in use."
            raise InputError(
                f'there is no column "{name}". {nearest} If it has another header, '
                f"give {column_option(name)}.{other}"
            )
    absent = [*_OPTIONAL, *(() if "elapsed" in found else ("issue_date",))]
    for name in absent:
        if name not in found and name not in spans and name not in options.columns:
            for header in spare:
                if misspelt(header, name):
                    raise InputError(
                        f'column "{header}" looks like "{name}". If it is, rename it or give '
                        f"{column_option(name, header)}. If not, give {column_option(name, '')}."
                    )

    def among(*names: str) -> dict[str, int]:
        return {name: found[name] for name in names if name in found}

    numbers, labels = among(*needs.numbers, *DEFAULTS), among(*needs.labels, *STATE_COLUMNS)
    dates = among("issue_date", *spans.values()) if spans else {}
    kept = among(*(name for name in ("id", *needs.extra) if name not in {*numbers, *labels}))
    return Match(headers, numbers, labels, dates, spans, kept)
