"""Death rates and life tables of the Human Mortality Database."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import partial

from thiele.errors import InputError
from thiele.formulas.tables import Table
from thiele.io.files import located
from thiele.io.tables.raw import Block, Choices, Found, check_cells, refuse
from thiele.io.tables.shapes import by_age_and_year
from thiele.io.tables.soa.xtbml import finite, tidy

_HEADER = re.compile(r"^ *year +age(?: +\w+)+ *$", re.IGNORECASE | re.MULTILINE)
_KEY = re.compile(r"(\d{1,4})(?:-(\d{1,4})|\+)?", re.ASCII)
_LIFE_TABLE = {"qx": "q", "mx": "m", "lx": "l"}


def is_hmd(text: str) -> bool:
    return _HEADER.search(text, 0, 4096) is not None


def _span(text: str, what: str) -> range:
    match = _KEY.fullmatch(text)
    if match is None or not 0 <= int(match[2] or match[1]) - int(match[1]) < 10:
        raise InputError(f'"{text}" is not {what}')
    return range(int(match[1]), int(match[2] or match[1]) + 1)


def read_hmd(text: str, choices: Choices) -> list[Found]:
    """A table for each column: each sex of a file of rates, or qx, mx and lx of a life table."""
    header = _HEADER.search(text, 0, 4096)
    assert header is not None
    title = tidy(text[: header.start()].partition("Last modified")[0]).rstrip(", ")
    # A row for a span of years stands for a row for each.
    spans = re.finditer(r"\n *(\d{4})-(\d{4}) ", text)
    check_cells(text.count("\n", header.end()) - 1)
    check_cells(sum(min(max(int(span[2]) - int(span[1]), 0), 9) + 1 for span in spans))
    headers, *lines = (line.split() for line in text[header.start() :].split("\n"))
    keys, rows, grouped = [], [], False
    for number, fields in enumerate(lines, text.count("\n", 0, header.start()) + 2):
        if fields:
            with located(f"line {number}"):
                if len(fields) != len(headers):
                    raise InputError(f"there are {len(fields)} fields, not {len(headers)}")
                ages = _span(fields[1], "an age")
                grouped |= len(ages) > 1
                row = [math.nan if x == "." else finite(x, "the value") for x in fields[2:]]
                for year in _span(fields[0], "a year"):
                    keys.append((ages[0], year))
                    rows.append(row)
    if grouped:
        choices = replace(choices, between="abridged")
    life_table = "qx" in headers
    rates = re.search("death rates", title, re.IGNORECASE) is not None
    found = []
    for k, column in enumerate(headers[2:]):
        kind = _LIFE_TABLE.get(column) if life_table else choices.values or ("m" if rates else None)
        name = ", ".join(filter(None, [title, column]))
        block = Block.of(("age", "year"), keys, [row[k] / (choices.per or 1) for row in rows])
        if kind is None and not life_table:
            reason = 'the title does not say that these are death rates: if so, give values="m"'
            found.append(Found(name, [block], partial(refuse, reason), [column]))
        elif kind is not None:
            build = partial(_table, block, kind, choices, name)
            found.append(
                Found(
                    name, [block], build, [column], life_table and kind == (choices.values or "q")
                )
            )
    return found


def _table(block: Block, kind: str, choices: Choices, name: str) -> Table:
    if kind == "improvement":
        raise InputError("it holds mortality, not rates of improvement")
    if "cohort" in name.lower() and choices.year is None and len(set(block.keys[:, 1])) > 1:
        raise InputError("its years are years of birth: give year to choose a cohort")
    return by_age_and_year(block, kind, choices, name)
