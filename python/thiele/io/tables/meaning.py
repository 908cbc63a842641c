"""What a user's table says its values are: q, m, l or rates of improvement."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence

from thiele.errors import InputError
from thiele.io.grids.headers import bare_name
from thiele.io.tables.raw import Block

KINDS = ("q", "m", "l", "improvement")

_VALUE = re.compile(r"(?<![^\W_])(q|[ml](?=[_ ]?x|\(x\)))(?:[_ ]?x|\(x\))?(?![^\W_])|(improvement)")
_OTHER_COLUMNS = {
    "p": "chances of survival",
    "d": "numbers of deaths",
    "e": "expectations of life",
    "t": "years lived",
}
_NOT_Q = re.compile(
    r"force|central|hazard|intensit|\bmu|μ|\bm_?x\b|improv|scale|trend|factor|surviv", re.IGNORECASE
)
_OLDEST = 100


def kind_of_header(header: str, beside: Collection[str] = ()) -> str | None:
    """The kind of values that a header names. `beside` has the other headers, folded."""
    # M beside F, or within a longer header, stands for male.
    if bare_name(header) == "l" or (header == "m" and not {"f", "w"} & {*beside}):
        return bare_name(header)
    text = re.sub(r"^1[,. ]?000", " ", header.casefold())
    kinds = {match[1] or match[2] for match in _VALUE.finditer(text)}
    return kinds.pop() if len(kinds) == 1 else None


def kind_of_labels(labels: Iterable[str]) -> str | None:
    """The one kind of values that the rows over a column name."""
    kinds = {kind_of_header(label, ("f",)) for label in labels} - {None}
    return kinds.pop() if len(kinds) == 1 else None


def other_quantity(header: str, given: str | None) -> str | None:
    """What a life table's column holds, if it is none of q, m and l."""
    # The other letters have other uses, so what the user says of them holds.
    match = re.fullmatch(rf"([{'p' if given else 'pdet'}])\(?x\)?", bare_name(header))
    return _OTHER_COLUMNS[match[1]] if match else None


def closes(blocks: Sequence[Block], text: str) -> bool:
    """Whether these columns by age show themselves to be q, by all ending in 1 at a great age."""
    filled = [block for block in blocks if block.values.size]
    if not filled or _NOT_Q.search(text) or any(block.axes != ("age",) for block in filled):
        return False
    oldest = max(block.keys.max() for block in filled)
    ends = [value for block in filled for value in block.values[block.keys[:, 0] == oldest]]
    likely = all(0 <= block.values.min() < 0.2 and block.values.max() <= 1 for block in filled)
    return bool(oldest >= _OLDEST and likely and all(value == 1 for value in ends))


def meaning(given: str | None, stated: str | None, implied: str | None = None) -> str:
    """The kind of values, from the keyword, the column's own header, or else the rest of a file."""
    kind = given or stated or implied
    if kind is None:
        raise InputError(
            'the header does not say what the values are: give values="q" for probabilities, '
            '"m" for central rates, "l" for survivors or "improvement" for a scale'
        )
    if stated not in (None, kind):
        raise InputError(f'the header says that the values are {stated}, not "{kind}"')
    return kind
