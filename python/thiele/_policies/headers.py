"""Matching a policy file's headers to the columns that a valuation needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from thiele._book.columns import DEFAULTS, STATE_COLUMNS, ColumnUse, Needs
from thiele._policies.lookalikes import resembles, unit_named
from thiele.errors import InputError, suggestion
from thiele.io.option_names import column_option, option, unit_option
from thiele.io.options import FileOptions
from thiele.io.text.cells import fold

_OPTIONAL = (*DEFAULTS, *STATE_COLUMNS)
_ASSUMED = {
    "elapsed": "every policy is new",
    "issue_date": "every policy is new",
    "duration": "every policy has just entered its state",
    "count": "each row counts once",
    "premium": "each premium follows from equivalence",
    "state": "every policy is in the model's first state",
    "issue_state": "every policy was issued in the model's first state",
}
_MEANT = {
    "issue_age": "the age at issue in years, not the age now",
    "elapsed": "the time since issue",
    "duration": "the time in the current state",
    "premium": "the premium level, which for regular premiums is the amount for a whole year",
}
_NOT_TIMES = ("count", "premium", "issue_year")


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
    use: ColumnUse

    @property
    def positions(self) -> dict[str, int]:
        return {**self.kept, **self.dates, **self.numbers, **self.labels}

    @property
    def number_headers(self) -> dict[int, str]:
        return {position: self.headers[position] for position in self.numbers.values()}

    def among(self, positions: Sequence[int]) -> Match:
        """The match for cells that have only the columns at these positions."""

        def moved(found: Mapping[str, int]) -> dict[str, int]:
            return {name: positions.index(k) for name, k in found.items() if k in positions}

        return replace(
            self,
            headers=[self.headers[k] for k in positions],
            numbers=moved(self.numbers),
            labels=moved(self.labels),
            dates=moved(self.dates),
            kept=moved(self.kept),
        )


def _birth_column(name: str) -> str | None:
    return name.removesuffix("issue_age") + "birth_date" if name.endswith("issue_age") else None


def _names(needs: Needs) -> list[str]:
    """Every name that could be read."""
    births = filter(None, map(_birth_column, needs.numbers))
    names = (*needs.numbers, *needs.labels, *needs.extra, *_OPTIONAL, "id", "issue_date", *births)
    return list(dict.fromkeys((*names, *needs.dates)))


def wanted_headers(needs: Needs, options: FileOptions) -> frozenset[str]:
    return frozenset(fold(options.columns.get(name, name)) for name in _names(needs))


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
    elif "elapsed" not in found and options.columns.get("elapsed") != "" and not needs.dates:
        raise InputError(
            f"the policies have an issue_date, so the valuation date is needed. Give "
            f"{option('date')}, or value each at issue with {column_option('elapsed', '')}."
        )
    return spans


def _check_spare(
    spare: list[str], defaulted: tuple[str, ...], found: Mapping[str, int], options: FileOptions
) -> None:
    """Refuse the headers that may be meant for a column which would take its default."""
    absent = [*defaulted]
    if "elapsed" in defaulted and "issue_date" not in found and "elapsed" not in options.columns:
        absent.append("issue_date")
    doubts = []
    for header in spare:
        names = [name for name in absent if resembles(header, name)]
        if names and not any(name in options.columns for name in names):
            doubts.append(_doubt(header, names))
    if doubts:
        raise InputError("\n".join(doubts))


def _doubt(header: str, names: list[str]) -> str:
    name = names[0]
    remedy = f"give {column_option(name, header)}"
    if name in ("elapsed", "duration"):
        unit = unit_named(header)
        remedy += f" and {unit_option(name, unit)}" if unit else ", which takes it to be in years"
    meant = f", {_MEANT[name]}" if name in _MEANT else ""
    other = "".join(f' It could also be "{x}", {_MEANT[x]}.' for x in names[1:] if x in _MEANT)
    return (
        f'column "{header}" looks like "{name}"{meant}. If it is, {remedy}.{other} '
        f"If not, give {column_option(name, '')}, which assumes that {_ASSUMED[name]}."
    )


def _check_units(headers: Sequence[str], numbers: Mapping[str, int], options: FileOptions) -> None:
    times = [name for name in numbers if name not in _NOT_TIMES]
    for name in options.units:
        if name not in times:
            raise InputError(
                f'a unit is given for "{name}", but no such column of ages or times is read. '
                + suggestion(name, times)
            )
    for name in times:
        in_years = name in ("elapsed", "duration", "term") or name.endswith(("_age", "_term"))
        unit = unit_named(headers[numbers[name]])
        if in_years and unit is not None and not unit_named(name) and name not in options.units:
            raise InputError(
                f'column "{headers[numbers[name]]}" seems to be in {unit}, and "{name}" is in '
                f"years. Give {unit_option(name, unit)}, or {unit_option(name, 'years')} to take "
                "its numbers as they are."
            )


def match_headers(headers: Sequence[str], needs: Needs, options: FileOptions) -> Match:
    found = _positions(headers, _names(needs), options)
    spare = [text for k, text in enumerate(headers) if text and k not in found.values()]
    spans = _spans(found, needs, options)
    for name in (*needs.numbers, *needs.labels, *needs.extra):
        spared = name in needs.optional and name not in needs.extra
        if name not in found and name not in spans and not spared:
            birth = _birth_column(name)
            other = f" It can also follow from {birth} and issue_date." if birth else ""
            nearest = suggestion(name, spare) if spare else "The other columns are all in use."
            meant = f" It is {_MEANT[name]}." if name in _MEANT else ""
            raise InputError(
                f'there is no column "{name}". {nearest} If it has another header, '
                f"give {column_option(name)}.{meant}{other}"
            )
    defaulted = tuple(name for name in _OPTIONAL if name not in found and name not in spans)
    _check_spare(spare, defaulted, found, options)

    def among(*names: str) -> dict[str, int]:
        return {name: found[name] for name in names if name in found}

    numbers, labels = among(*needs.numbers, *DEFAULTS), among(*needs.labels, *STATE_COLUMNS)
    dates = among("issue_date", *spans.values()) if spans else {}
    dates |= among(*(name for name in needs.dates if not name.endswith("birth_date")))
    kept = among(*(name for name in ("id", *needs.extra) if name not in {*numbers, *labels}))
    _check_units(headers, numbers, options)
    read = {*numbers.values(), *labels.values(), *dates.values(), *kept.values()}
    unused = tuple(text for k, text in enumerate(headers) if text and k not in read)
    return Match(headers, numbers, labels, dates, spans, kept, ColumnUse(defaulted, unused))
