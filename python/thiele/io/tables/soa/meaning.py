"""What the blocks of a published table mean. Its labels alone are often not enough to tell."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial

import numpy as np

from thiele.errors import InputError
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Table
from thiele.io.tables import shapes
from thiele.io.tables.raw import Block, Choices, Found, merged, refuse
from thiele.io.tables.soa.claims import claim_groups, claims_table, is_claims
from thiele.io.tables.soa.xtbml import Document

_NOT_RATES = (
    (r"\bfactors\b", "it holds factors, not rates"),
    (r"claim cost", "it holds claim costs, not rates"),
    (r"^1964 CDT", "it holds numbers of lives still disabled, not rates of termination"),
)
_MONTHLY = r"\bmonthly (?:\w+ ){0,2}rates\b"


def _says(text: str, pattern: str) -> bool:
    return re.search(pattern, text, re.IGNORECASE) is not None


def interpret(document: Document, choices: Choices) -> list[Found]:
    """The tables in the document, with the blocks that belong together joined."""
    if choices.values != "improvement":
        choices.refuse("values")
    blocks = [replace(block, values=block.values / (choices.per or 1)) for block in document.blocks]
    groups = _groups(document, blocks)
    found = []
    for group in groups:
        name = document.name if len(groups) == 1 else group[0].description or document.name
        reason = _refusal(document, group, choices)
        build = (
            partial(refuse, reason) if reason else partial(_build, document, group, choices, name)
        )
        found.append(Found(name, group, build))
    return found


def _is_scale(document: Document) -> bool:
    return _says(document.content, "projection scale")


def _is_survivors(document: Document, blocks: list[Block]) -> bool:
    return _says(document.content, "life table") and blocks[0].values.max() > 1


def _groups(document: Document, blocks: list[Block]) -> list[list[Block]]:
    axes = {block.axes for block in blocks}
    if is_claims(blocks):
        return claim_groups(blocks)
    if axes == {("age",)}:
        if _is_survivors(document, blocks) or _is_abridged(document, blocks):
            return [blocks]
        if [_says(block.description, r"\bselect\b") for block in blocks] == [True, False]:
            return [[_one_year(blocks[0]), blocks[1]]]
    *select, last = blocks
    if select and all(block.axes == ("age", "duration") for block in select):
        # Some ultimate blocks keep the axis of duration, with the one value that follows select.
        after = max(block.keys[:, 1].max() for block in select) + 1
        if last.axes == ("age", "duration") and (last.keys[:, 1] == after).all():
            last = Block(("age",), last.keys[:, :1], last.values, last.description)
        if last.axes == ("age",):
            return [[merged(select), last]]
    return [[block] for block in blocks]


def _is_abridged(document: Document, blocks: list[Block]) -> bool:
    ages = np.unique(np.concatenate([block.keys[:, 0] for block in blocks]))
    text = f"{document.name} {blocks[0].description}"
    return _says(text, "abridged") and bool((np.diff(ages) > 1).any())


def _one_year(block: Block) -> Block:
    keys = np.column_stack([block.keys, np.ones(len(block.keys), np.int64)])
    return Block(("age", "duration"), keys, block.values, block.description)


def _refusal(document: Document, blocks: list[Block], choices: Choices) -> str | None:
    if document.scaled and choices.per is None:
        return "it has a scaling factor: give per, which its values are divided by"
    if _is_scale(document):
        if _says(document.name, "trend factors"):
            return "it holds the parameters of a trend, not yearly rates of improvement"
        return None
    for pattern, reason in _NOT_RATES:
        if _says(document.content, pattern) or _says(document.name, pattern):
            return reason
    if not is_claims(blocks) and _says(f"{document.name} {blocks[0].description}", _MONTHLY):
        return "it holds monthly rates, in a unit that the file does not make certain"
    return None


def _build(document: Document, blocks: list[Block], choices: Choices, name: str) -> Table | Scale:
    block = blocks[0]
    if set(block.axes) == {"age", "year"} and not is_claims(blocks):
        block = _age_first(block)
    if _is_scale(document) and block.axes in (("age",), ("age", "year")):
        return shapes.scale(_as_falls(document, block), choices, name)
    if _is_scale(document):
        raise InputError(f"a scale by {' and '.join(block.axes)} is not understood")
    if is_claims(blocks):
        return claims_table(blocks, choices, name)
    if block.axes == ("age", "year"):
        return _calendar(block, choices, name)
    if block.axes == ("age", "duration"):
        return _select(document, blocks, choices, name)
    if block.axes == ("duration",) and not _says(block.description, "attained age"):
        return shapes.by_policy_year(block, "q", choices, name)
    if block.axes not in (("age",), ("duration",)):
        raise InputError(f"a table by {' and '.join(block.axes)} is not understood")
    block = replace(merged(blocks), axes=("age",))
    if _is_survivors(document, blocks):
        return shapes.by_age(block, "l", choices, name)
    if _is_abridged(document, blocks):
        choices = replace(choices, between="abridged")
    return shapes.by_age(_unpadded(document, block), "q", choices, name)


def _unpadded(document: Document, block: Block) -> Block:
    """A block of mortality without the zeros that fill its rows after the last age."""
    if not _says(document.content, "mortality|CSO"):
        return block
    row = block.keys[:, 0] * (len(block.axes) > 1)
    last = np.full(row.max() + 1, -1)
    np.maximum.at(last, row, np.where(block.values != 0, block.keys[:, -1], -1))
    return block.where((block.keys[:, -1] <= last[row]) | (last[row] < 0))


def _age_first(block: Block) -> Block:
    """The block by age and then year. The keys tell which is which, since the names may not."""
    dated = block.keys.min(axis=0) >= shapes.FIRST_CALENDAR_YEAR
    swapped = dated[0] if dated.any() else block.axes[0] == "year"
    return replace(block, axes=("age", "year"), keys=block.keys[:, ::-1] if swapped else block.keys)


def _as_falls(document: Document, block: Block) -> Block:
    if (block.values > 0).any() or not block.values.any():
        return block
    if not _says(document.comments, "values are negative reflecting"):
        raise InputError("no rate is positive, and the file does not say which sign improves")
    return replace(block, values=-block.values)


def _calendar(block: Block, choices: Choices, name: str) -> Table:
    youngest = block.keys[:, 0] == block.keys[:, 0].min()
    if (block.values[youngest] < 1).any():
        return shapes.by_age_and_year(block, "q", choices, name)
    if choices.year is None:
        raise InputError("it holds the survivors of each generation: give year, the year of birth")
    return shapes.by_age_and_year(block, "l", choices, name)


def _select(document: Document, blocks: list[Block], choices: Choices, name: str) -> Table:
    select = _unpadded(document, blocks[0])
    ultimate = _unpadded(document, blocks[1]) if len(blocks) > 1 else None
    # The CMI prints its "92" series by attained age. All but AM92 say so.
    attained = document.name == "AM92" or "q[x-t]+t" in select.description.replace(" ", "")
    rows = choices.rows or ("attained" if attained else "issue")
    if ultimate is not None and rows == "issue" and _continues_rows(select, ultimate):
        ultimate = replace(ultimate, keys=ultimate.keys + len(np.unique(select.keys[:, 1])))
    return shapes.select_table(select, ultimate, "q", replace(choices, rows=rows), name)


def _continues_rows(select: Block, ultimate: Block) -> bool:
    """Whether the ultimate rates are keyed by issue age, as a last column of the select ones."""
    if not np.array_equal(np.unique(select.keys[:, 0]), np.unique(ultimate.keys)):
        return False
    rates, (later, _) = select.dense()[0], ultimate.dense()
    period = rates.shape[1]
    last = rates[:-period, -1]
    # The rate that follows a row's last is near it, and on a rising table above it.
    own, shifted = later[:-period], later[period:]
    return bool(np.mean((own >= last) & (shifted > own)) > 0.75) if last.size else False
