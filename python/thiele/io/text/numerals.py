"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

from collections.abc import Callable

import polars as pl

from thiele.io.option_names import option
from thiele.io.text import valueless
from thiele.io.text.ambiguity import Evidence

_GROUPERS = " \u00a0\u202f\u2009'’"
_SYMBOLS = "$€£¥₹₩₽₺₪"
_CURRENCY = f"(?:(?:US|[ACR])?[{_SYMBOLS}]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|kr)"
_SAMPLE = 64
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    """Every spelling, but for exponents, of a number that has this decimal mark."""
    d, other = "[0-9]", _OTHER[mark]
    grouped = f"[1-9]{d}{{0,2}}(?:(?:[{other}]{d}{{3}})+|(?:[{_GROUPERS}]{d}{{3}})+)"
    if mark == ".":
        grouped += f"|[1-9]{d}?(?:,{d}{d})+,{d}{{3}}"  # Lakhs and crores.
    body = f"(?:(?:{d}+|{grouped})(?:[{mark}]{d}*)?|[{mark}]{d}+)"
    gap = r"[^\S\n]*"
    money = f"(?:{_CURRENCY}{gap}{body}|{body}{gap}(?:{_CURRENCY}|%|‰)?)"
    forms = (
        f"[-+−]?{money}",
        rf"{_CURRENCY}{gap}(?:[-−]{body}|\({body}\))",
        rf"\({money}\)",
        f"{body}-",
    )
    return f"^{gap}(?:{'|'.join(forms)}){gap}$"


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}


def parse_numbers(text: pl.Series, mark: str | None) -> pl.Series:
    """The numbers, with null for what is not one. `mark` is None if no value has one."""
    if len(text) > _SAMPLE and _bare(text.head(_SAMPLE), mark).null_count() > _SAMPLE // 2:
        return _dressed(text, mark or ".")
    numbers = _bare(text, mark)
    if numbers.null_count() == text.null_count():
        return numbers
    rest = (numbers.is_null() & text.is_not_null()).arg_true()
    return numbers.scatter(rest, _dressed(text.gather(rest), mark or "."))


def _bare(text: pl.Series, mark: str | None) -> pl.Series:
    """Numbers as a program writes them, but for the decimal mark."""
    if mark == ",":
        text = text.str.replace_all(".", "?", literal=True).str.replace_all(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False)


def _dressed(text: pl.Series, mark: str) -> pl.Series:
    """Numbers with spaces, separators, signs or symbols."""
    valid = text.str.contains(_PATTERNS[mark]).fill_null(False)
    numbers = pl.repeat(None, len(text), dtype=pl.Float64, eager=True)
    if valid.any():
        # A value that fits the pattern is its digits and its mark. One pass over them all as
        # bytes is several times quicker than editing each string.
        cells = text.filter(valid)
        joined = cells.str.join("\n").item().encode().replace("‰".encode(), b"!")
        noise = bytes(set(range(256)) - set(f"0123456789{mark}%!\n".encode()))
        digits = joined.translate(bytes.maketrans(b",", b"."), noise)
        # An exponent, unlike a division, gives the same bits as the number written out.
        digits = digits.replace(b"%", b"e-2").replace(b"!", b"e-3")
        values = pl.read_csv(digits, has_header=False, schema={"x": pl.Float64}).to_series()
        if b"-" in joined or b"(" in joined or "−".encode() in joined:
            values *= 1.0 - 2.0 * cells.str.contains("[-−(]").cast(pl.Float64)
        numbers = values if len(values) == len(text) else numbers.scatter(valid.arg_true(), values)
    if numbers.null_count() > text.null_count():
        trimmed = text.str.strip_chars().str.replace_all("−", "-", literal=True)
        numbers = numbers.fill_null(_bare(trimmed, mark))
    return numbers


def weigh_numbers(
    text: pl.Series, evidence: Evidence, place: Callable[[int], str], *, plain: bool
) -> None:
    """Add what these values say about the decimal mark.

    In a `plain` file, such as one separated by commas, 1.234 is not in doubt.
    """
    marked = text.str.contains("[.,]").arg_true()
    values = text.gather(marked)
    point, comma = (
        values.str.contains(rf"{_PATTERNS[mark]}|^\s*[-+−]?\d*[{mark}]\d*[eE][-+]?\d+\s*$")
        for mark in ".,"
    )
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
    if reason := valueless.explained(value):
        return reason
    if mark and parse_numbers(pl.Series([value]), _OTHER[mark]).is_finite().any():
        return (
            f'"{value}" is not a number with the decimal mark "{mark}", which the file is read '
            f"with. Mend it, or give {option('decimal')}, which then holds for every number."
        )
    return f'"{value}" is not a finite number'
