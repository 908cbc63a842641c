"""The headers of a grid: their units, the rows that they are spread over, and choosing by them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

from thiele.errors import InputError
from thiele.io.option_names import option
from thiele.io.text.cells import fold

_UNITS = (
    (r"\bper\s*100[,. ]?000\b", 1e5),
    (r"\bper\s*10[,. ]?000\b|\bbps?\b|\bbasis points\b", 1e4),
    (r"‰|\bper\s*(?:1[,. ]?000\b|mille|thousand)|^1[,. ]?000\s*[*x×]?\s*(?=[qm])", 1e3),
    (r"%|\bper\s*(?:100\b|cent(?:ages?)?)|\bpct\b", 1e2),
)
_TIME_UNIT = r"[(\[](?:in)?(?:years?|yrs?|y|months?|mths?|weeks?|days?)[)\]]$"


def unit_of(header: str) -> tuple[str, float | None]:
    """A header without its unit, folded, and what that unit divides the values by."""
    text = header.casefold().replace("_", " ")
    for pattern, divisor in _UNITS:
        if re.search(pattern, text):
            bare = re.sub(rf"(?:\bin\s+)?(?:{pattern})", "", text)
            return fold(re.sub(r"\(\s*\)|\[\s*\]|,\s*$", "", bare)), divisor
    return fold(header), None


def bare_name(header: str) -> str:
    """A header without its unit of rate or time."""
    return re.sub(_TIME_UNIT, "", unit_of(header)[0])


def find_column(headers: Sequence[str], names: Iterable[str], source: str) -> int | None:
    """The position of the header that has the first of these names to be there."""
    bare = [bare_name(header) for header in headers]
    for name in map(bare_name, names):
        if name and bare.count(name) > 1:
            raise InputError(
                f'{source} has two columns "{headers[bare.index(name)]}". Rename one, or leave it '
                f"out with {option('cells')}."
            )
        if name and name in bare:
            return bare.index(name)
    return None


def spread(line: Sequence[str], runs: Iterable[range], key: int) -> list[str]:
    """A row of labels, each carried rightwards over the columns that it heads.

    `runs` are the stretches between empty columns. Labels that do not start with their stretch
    may be centred, and then nothing says how far they reach.
    """
    labels = list(line)
    for run in runs:
        if line[run.start] or (run.start == key and len(run) > 1 and line[key + 1]):
            for k in run[1:]:
                labels[k] = labels[k] or labels[k - 1]
    return labels


def _words(text: str) -> set[str]:
    return {word.removesuffix("s") for word in re.findall(r"[^\W_]+", text.casefold())}


def matching(name: str, columns: Sequence[Sequence[str]]) -> list[int]:
    """The columns that a name could mean. Each is given by its labels, with its own header last."""
    tests: tuple[Callable[[Sequence[str]], bool], ...] = (
        lambda parts: parts[-1] == name,
        lambda parts: parts[-1].casefold() == name.casefold(),
        lambda parts: _squeezed(" ".join(parts)) == _squeezed(name),
        lambda parts: len(parts) > 1 and set() < _words(name) <= _words(" ".join(parts)),
    )
    for test in tests:
        if found := [k for k, parts in enumerate(columns) if parts and test(parts)]:
            return found
    return []


def _squeezed(text: str) -> str:
    return fold(text.replace(",", ""))
