"""The choice of one policy to stand for the portfolio, without holding the portfolio."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from thiele._policies.batches import Chunk
from thiele._systems.plan import Plan, plan_of
from thiele.contract import Contract
from thiele.limits import Floats
from thiele.model import Basis
from thiele.valuation.lineup import Part


class _Candidate(NamedTuple):
    benefits: float
    weight: float
    product: tuple[Contract, Basis]
    policy: dict[str, Any]


def _median(values: Floats, weights: Floats) -> int:
    order = np.argsort(values, kind="stable")
    running = np.cumsum(weights[order])
    return int(order[np.searchsorted(running, running[-1] / 2)])


class Typical:
    """In the commonest state, the median by value of benefits of each chunk's median policy."""

    def __init__(self) -> None:
        self._candidates: dict[str, list[_Candidate]] = {}

    def add(self, chunk: Chunk, policies: Part, benefits: Floats, product: str | None) -> None:
        """`product` is the column that tells the products of a book apart."""
        book = policies.book
        for state, index, part in book.by_state():
            rows, weights = np.arange(book.size) if index is None else index, part.array("count")
            if weights.sum() > 0:
                row = int(rows[_median(benefits[rows], weights)])
                values = book.row(row)
                policy = {name: values[name] for name in (*book.numbers, *book.labels)}
                policy = {name: x for name, x in policy.items() if not name.startswith("_")}
                if np.isnan(policy["premium"]):
                    policy["premium"] = None
                named = "id" in chunk.frame.columns
                place = row if policies.rows is None else int(policies.rows[row])
                identity = chunk.ids()[place]
                policy["id"] = identity if named else f"in row {identity}"
                if product is not None:
                    policy["id"] = (
                        f"{policy['id'] or 'without an id'} ({chunk.frame[product][place]})"
                    )
                if policy["elapsed"] < 0:
                    policy |= {"elapsed": 0.0, "id": f"{policy['id']}, shown as if issued now,"}
                candidate = _Candidate(
                    float(benefits[row]),
                    float(weights.sum()),
                    (policies.plan.contract, policies.plan.basis),
                    policy,
                )
                self._candidates.setdefault(state, []).append(candidate)

    def merge(self, other: Typical) -> None:
        for state, found in other._candidates.items():
            self._candidates.setdefault(state, []).extend(found)

    def policy(self) -> tuple[Plan, dict[str, Any]]:
        group = max(self._candidates.values(), key=lambda found: sum(c.weight for c in found))
        chosen = group[_median(*np.array([(c.benefits, c.weight) for c in group]).T)]
        return plan_of(*chosen.product), chosen.policy
