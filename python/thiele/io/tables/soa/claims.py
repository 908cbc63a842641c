"""Published tables of claim termination, whose blocks run by week, month, quarter and year."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from thiele.errors import InputError
from thiele.formulas.tables import Table
from thiele.io.tables.raw import Block, Choices
from thiele.io.tables.shapes import FIRST_CALENDAR_YEAR, check_range, fill_ages

# With 52 weeks to the year, the thirteenth ends where the third month does.
_PER_YEAR = {"day": 364, "week": 52, "month": 12, "year": 1}

Period = tuple[Fraction, Fraction]


def is_claims(blocks: Sequence[Block]) -> bool:
    """Whether every block is by time since the claim began, and then by age."""
    return all(
        len(block.axes) == 2
        and block.axes[0] in _PER_YEAR
        and block.axes[1] == "age"
        and block.keys.max() < FIRST_CALENDAR_YEAR
        for block in blocks
    )


def claim_groups(blocks: list[Block]) -> list[list[Block]]:
    """One table, or one for each elimination period where they share the last block."""
    *first, last = blocks
    waits = {_elimination_months(block) for block in first}
    if len(first) > 1 and None not in waits and len(waits) == len(first):
        return [[block, last] for block in first]
    return [blocks]


def _elimination_months(block: Block) -> int | None:
    match = re.search(r"\b(\d{1,3}) month elimination period", block.description, re.IGNORECASE)
    return int(match[1]) if match else None


def _periods(block: Block) -> dict[int, Period]:
    """The years since the claim began that each key covers."""
    keys = np.unique(block.keys[:, 0]).tolist()
    # Where the description and the axis disagree about the unit, the description is right.
    stated = re.search(rf"\b(week|month|year)s {keys[0]}-{keys[-1]}\b", block.description.lower())
    unit = stated[1] if stated else block.axes[0]
    quarterly = "quarter" in block.description.lower() or set(np.diff(keys).tolist()) == {3}
    if unit == "month" and quarterly:
        return {key: (Fraction(key, 12), Fraction(key + 3, 12)) for key in keys}
    # A row for the elimination period itself holds the incidence of claims.
    wait = (_elimination_months(block) or 0) if unit == "month" else 0
    if keys[0] == 0:
        raise InputError(f"its {unit}s are counted from 0, which is not understood")
    length = Fraction(1, _PER_YEAR[unit])
    return {key: ((key - 1) * length, key * length) for key in keys if key > wait}


def claims_table(blocks: Sequence[Block], choices: Choices, name: str) -> Table:
    choices.refuse("year")
    edges: list[Fraction] = []
    keys, values = [], []
    for block in blocks:
        for key, (start, end) in _periods(block).items():
            # A year that finer periods have covered is there as their total.
            if edges and edges[0] <= start and end <= edges[-1] and end - start == 1:
                continue
            if edges and start != edges[-1]:
                raise InputError(f"{block.axes[0]} {key} does not follow on from the period before")
            edges += [end] if edges else [start, end]
            row = block.where(block.keys[:, 0] == key)
            check_range(row, "q")
            keys += [(age, len(edges)) for age in row.keys[:, 1].tolist()]
            values += row.values.tolist()
    q, (first_age, _) = Block.of(("age", "period"), keys, values).dense()
    bounds = [float(edge) for edge in edges]
    return Table.from_claims(
        fill_ages(q, choices.between), bounds, first_age, **choices.keywords(name)
    )
