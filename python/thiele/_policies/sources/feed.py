"""What every source of policies gives: matched headers, and blocks of cells under them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from thiele._policies.headers import Match
from thiele.errors import InputError
from thiele.io.text.cells import HEADER_ROWS, Cells, header_score


@dataclass(frozen=True)
class Feed:
    """One file or frame. Each block comes with the fraction of the input read before and after it.

    `quoted` gives the blocks of a comma-separated file in which a decimal comma could be.
    """

    match: Match
    blocks: Callable[[], Iterator[tuple[Cells, float, float]]]
    quoted: Callable[[], Iterable[Cells]] = tuple

    @classmethod
    def of(cls, match: Match, cells: Cells) -> Feed:
        return cls(match, lambda: iter([(cells, 0.0, 1.0)]))

    def cells(self) -> Iterator[Cells]:
        for cells, _, _ in self.blocks():
            yield cells


def find_header(top: Cells, wanted: frozenset[str]) -> tuple[int, list[str]]:
    """The header's position among the first rows, and its cells."""
    lines = top.lines(HEADER_ROWS)
    if not any(map(any, lines)):
        raise InputError(f"{top.source} has no header in its first {HEADER_ROWS} rows")
    index = max(range(len(lines)), key=lambda k: header_score(lines[k], wanted))
    return index, lines[index]
