"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import string
from collections.abc import Callable

import polars as pl

from thiele.io.conventions import Evidence
from thiele.io.options import option

_SPACES = " \u00a0\u202f\u2009"
_GROUPERS = _SPACES + "'’"
_SYMBOLS = "$€£¥₹₩₽₺₪"
_CURRENCY = f"(?:(?:US|[ACR])?[{_SYMBOLS}]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|kr)"
_AFFIXES = f"{_SPACES}{_SYMBOLS}{string.ascii_letters}\t\n()+-−%‰"
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    """Every spelling of a number that has this decimal mark."""
    d, other = "[0-9]", _OTHER[mark]
    grouped = f"[1-9]{d}{{0,2}}(?:(?:[{other}]{d}{{3}})+|(?:[{_GROUPERS}]{d}{{3}})+)"
    if mark == ".":
        grouped += f"|[1-9]{d}?(?:,{d}{d})+,{d}{{3}}"  # Lakhs and crores.
    body = f"(?:(?:{d}+|{grouped})(?:[{mark}]{d}*)?|[{mark}]{d}+)"
    money = rf"(?:{_CURRENCY}\s*{body}|{body}\s*(?:{_CURRENCY}|%|‰)?)"
    forms = (
        f"[-+−]?{d}+(?:[{mark}]{d}*)?[eE][-+]?{d}+",
        f"[-+−]?{money}",
        rf"{_CURRENCY}\s*(?:[-−]{body}|\({body}\))",
        rf"\({money}\)",
        f"{body}-",
    )
    return rf"^\s*(?:{'|'.join(forms)})\s*$"


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}


def parse_numbers(text: pl.Series, mark: str | None) -> pl.Series:
    """The numbers, with null for what is not one. `mark` is None if no value has one."""
    if mark == ",":
        plain = text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    else:
        plain = text
    numbers = plain.cast(pl.Float64, strict=False)
    if numbers.null_count() == text.null_count():
        return numbers
    rest = (numbers.is_null() & text.is_not_null()).arg_true()
    return numbers.scatter(rest, _dressed(text.gather(rest), mark or "."))


def _dressed(text: pl.Series, mark: str) -> pl.Series:
    """Numbers with spaces, separators, signs or symbols."""
    cell = pl.col("cell")
    dropped = dict.fromkeys(_GROUPERS + _OTHER[mark], "")
    digits = cell.str.strip_chars(_AFFIXES).str.replace_many({**dropped, mark: "."})
    # An exponent, unlike a division, gives the same bits as the number written out.
    for sign, exponent in (("%", "e-2"), ("‰", "e-3")):
        if text.str.contains(sign, literal=True).any():
            digits += pl.when(cell.str.contains(sign)).then(pl.lit(exponent)).otherwise(pl.lit(""))
    negative = cell.str.contains(r"^[^0-9]*[-−(]|-\s*$")
    value = digits.cast(pl.Float64, strict=False) * pl.when(negative).then(-1.0).otherwise(1.0)
    valid = cell.str.contains(_PATTERNS[mark])
    return text.to_frame("cell").select(pl.when(valid).then(value)).to_series()


def weigh_numbers(
    text: pl.Series, evidence: Evidence, place: Callable[[int], str], *, plain: bool
) -> None:
    """Add what these values say about the decimal mark.

    In a `plain` file, such as one separated by commas, 1.234 is not in doubt.
    """
    marked = text.str.contains("[.,]").arg_true()
    values = text.gather(marked)
    point, comma = (values.str.contains(_PATTERNS[mark]) for mark in ".,")
    if plain:
        comma &= values.str.contains(",", literal=True)
    evidence.votes.update({".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())})
    doubtful = marked.filter(point & comma)
    if len(doubtful) and evidence.doubt is None:
        value = text.gather(doubtful[:1])
        first, second = (parse_numbers(value, mark)[0] for mark in ".,")
        evidence.doubt = (
            f'{place(doubtful[0])}: "{value[0].strip()}" could be {first:g} or {second:g}, and '
            f'the other numbers do not settle it. Give {option("decimal")} as "." or ",".'
        )


def not_a_number(value: str | None, mark: str | None) -> str:
    """Why a cell could not be read."""
    if value is None or not value.strip():
        return "the cell is empty, and a number is needed"
    if mark and parse_numbers(pl.Series([value]), _OTHER[mark]).is_finite().any():
        return (
            f'"{value}" is not a number with the decimal mark "{mark}", which the file is read '
            f"with. Mend it, or give {option('decimal')}."
        )
    return f'"{value}" is not a finite number'
