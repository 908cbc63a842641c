"""States that may be one state, spelt in two ways."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Collection, Sequence

from thiele.errors import InputWarning


def _alike(one: str, other: str) -> bool:
    """But for case and separators, or for one slip in a word that is too long to be a code."""
    a, b = (re.findall(r"[^\W_]+", name.casefold()) for name in (one, other))
    if a and "".join(a) == "".join(b):
        return "".join(a).isalpha() and len("".join(a)) > 3
    differing = [(x, y) for x, y in zip(a, b, strict=False) if x != y]
    if len(a) != len(b) or len(differing) != 1:
        return False
    x, y = differing[0]
    if not (x + y).isalpha() or max(len(x), len(y)) < 4 or abs(len(x) - len(y)) > 1:
        return False
    # In "classA" and "classB" the last letter is a label.
    label = len(x) == len(y) and x[:-1] == y[:-1]
    close = sorted(x) == sorted(y) or difflib.SequenceMatcher(None, x, y).ratio() > 0.8
    return close and not label


def warn_of_dead_ends(states: Sequence[str], left: Collection[str]) -> None:
    """Of each state that nothing leaves, and that is spelt nearly like another."""
    for k, state in enumerate(states):
        others = () if state in left else [*states[:k], *(s for s in states[k + 1 :] if s in left)]
        for other in (other for other in others if _alike(state, other)):
            message = f'nothing leaves the state "{state}". Is it "{other}", spelt in another way?'
            warnings.warn(message, InputWarning, stacklevel=3)
