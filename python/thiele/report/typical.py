"""The choice of one policy to stand for the portfolio, without holding the portfolio."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from thiele._policies.batches import Chunk
from thiele.limits import Floats


class _Candidate(NamedTuple):
    benefits: float
    weight: float
    policy: dict[str, Any]


def _median(values: Floats, weights: Floats) -> int:
    order = np.argsort(values, kind="stable")
    running = np.cumsum(weights[order])
    return int(order[np.searchsorted(running, running[-1] / 2)])


class Typical:
    """In the commonest state, the median by value of benefits of each chunk's median policy."""

    def __init__(self) -> None:
        self._candidates: dict[str, list[_Candidate]] = {}

    def add(self, chunk: Chunk, benefits: Floats) -> None:
        book = chunk.book
        for state, index, part in book.by_state():
            rows, weights = np.arange(book.size) if index is None else index, part.array("count")
            if weights.sum() > 0:
                row = int(rows[_median(benefits[rows], weights)])
                values = book.row(row)
                policy = {name: values[name] for name in (*book.numbers, *book.labels)}
                if np.isnan(policy["premium"]):
                    policy["premium"] = None
                named = "id" in chunk.frame.columns
                policy["id"] = chunk.ids()[row] if named else f"in row {chunk.ids()[row]}"
                candidate = _Candidate(float(benefits[row]), float(weights.sum()), policy)
                self._candidates.setdefault(state, []).append(candidate)

    def policy(self) -> dict[str, Any]:
        group = max(self._candidates.values(), key=lambda found: sum(c.weight for c in found))
        return group[_median(*np.array([(c.benefits, c.weight) for c in group]).T)].policy
