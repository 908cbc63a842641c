"""The steps of a bridge, with their names and their order."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple


class Kind(IntEnum):
    """In the order in which the steps are taken."""

    OPENING = 0
    EXPECTED = 1
    EXPERIENCE = 2
    ROLL = 3
    DATA = 4
    UNEXPLAINED = 5
    ASSUMPTION = 6
    CLOSING = 7


class Step(NamedTuple):
    """`rank` orders the steps of one kind."""

    kind: Kind
    rank: int
    name: str


OPENING = Step(Kind.OPENING, 0, "opening")
INTEREST = Step(Kind.EXPECTED, 0, "expected interest")
FLOWS = {
    group: Step(Kind.EXPECTED, rank, f"expected {name}")
    for rank, (group, name) in enumerate(
        {
            "premiums": "premiums",
            "benefits": "benefits",
            "expenses": "expenses",
            "ceded": "reinsurance",
            "unpaid": "unpaid claims",
        }.items(),
        1,
    )
}
LAST = 1_000_000
"""A rank after that of any transition."""
TIMING = Step(Kind.EXPERIENCE, LAST, "timing of moves")
CURVE_ROLL = Step(Kind.ROLL, 0, "curve roll")
NEW_DATE = Step(Kind.ROLL, 1, "valuation date")
CHANGED_DATA = Step(Kind.DATA, 0, "changed data")
NEW_BUSINESS = Step(Kind.DATA, 1, "new business")
MOVE_ORDER = Step(Kind.ASSUMPTION, -1, "assumption: order of moves")
NEW_INTEREST = Step(Kind.ASSUMPTION, LAST + 1, "assumption: interest")
NEW_PRICING = Step(Kind.ASSUMPTION, LAST + 2, "assumption: premium basis")
CLOSING = Step(Kind.CLOSING, 0, "closing")


class Cause(IntEnum):
    """Why an id is unexplained."""

    NONE = 0
    NO_ID = 1
    DUPLICATED = 2
    MISSING = 3
    COUNT_FELL = 4
    ISSUED_EARLIER = 5
    WRONG_ELAPSED = 6
    IMPOSSIBLE_MOVE = 7

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def step(self) -> Step:
        return Step(Kind.UNEXPLAINED, self.value, f"unexplained: {self.text}")
