"""Settling how a file writes numbers or dates, from the values that can be read only one way."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from thiele.errors import InputError


@dataclass
class Evidence:
    """How many values fit only one convention, and a message about the first that fits two."""

    votes: Counter[str] = field(default_factory=Counter)
    doubt: str | None = None


def settle(here: Evidence, elsewhere: Iterable[Evidence] = ()) -> str | None:
    """The convention, or None while it makes no difference.

    The rest of the file is searched only if a value is in doubt and nothing near it decides.
    """
    votes = +here.votes
    if here.doubt is None:
        return votes.most_common(1)[0][0] if votes else None
    if not votes:
        votes = next((+other.votes for other in elsewhere if +other.votes), votes)
    if len(votes) != 1:
        raise InputError(here.doubt)
    return next(iter(votes))
