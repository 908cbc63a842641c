"""Which moves lie between a policy's opening state and each state that it may close in."""

from __future__ import annotations

from collections import Counter

import numpy as np

from thiele._systems.plan import Plan
from thiele.formulas.formula import uses
from thiele.model import Transition


def timed_states(plan: Plan) -> set[str]:
    """Those in which the reserve may depend on the time spent there."""
    if not plan.uses_duration:
        return set()
    bases = [plan.basis, plan.on_premium_basis().basis] if plan.natural else [plan.basis]
    rates = [
        (key[0], rate)
        for model in (basis.model for basis in bases)
        for key, rate in (
            *model.transitions.items(),
            *((key, move.probability) for key, move in model._moves),
        )
    ]
    timed = {state for state, rate in rates if uses(rate, "duration")}
    return timed | {stream.state for stream in plan.streams if stream.uses_duration}


class Routes:
    """The routes with the fewest moves from `first`. Those of equal length share equally.

    Two files do not show what happened between them, so actual and expected outcomes are both
    turned into moves by these routes. A *node* is the position of a state. If `duration` matters in
    the first, the stay under way is a further node, from which a route may lead back to that state.
    """

    def __init__(self, plan: Plan, first: str) -> None:
        model, timed = plan.basis.model, timed_states(plan)
        self.states = [*model.states, *([first] if first in timed else [])]
        self.first = model.states.index(first)
        self.origin = len(model.states) if first in timed else self.first
        payable = plan.chain(first).states
        self.closed = np.array([state not in payable for state in self.states])
        """Whether nothing more can be paid, for the nodes that can be reached."""
        self.timed = np.array([state in timed for state in self.states]) & ~self.closed
        self.timed[self.origin] = False
        """Whether a node is a stay that began in the period, and whose duration matters."""
        onward: dict[str, list[int]] = {}
        for origin, target in model._links:
            onward.setdefault(origin, []).append(model.states.index(target))
        # For each node, the number of shortest routes to it, and how many of those use each edge.
        ways, used = {self.origin: 1}, {self.origin: Counter[tuple[int, int]]()}
        front = [self.origin]
        while front:
            edges = [(a, b) for a in front for b in onward.get(self.states[a], ()) if b not in ways]
            for a, b in edges:
                ways[b] = ways.get(b, 0) + ways[a]
                used.setdefault(b, Counter()).update(used[a] + Counter({(a, b): ways[a]}))
            front = list(dict.fromkeys(b for _, b in edges))
        self.reached = np.array([node in ways for node in range(len(self.states))])
        self.edges = list(dict.fromkeys(edge for counts in used.values() for edge in counts))
        self.shares = np.zeros((len(self.edges), len(self.states)))
        """As [edge][node]: how often a policy that closes in the node has crossed the edge."""
        for node, counts in used.items():
            self.shares[:, node] = [counts[edge] / ways[node] for edge in self.edges]
        self._exits = {
            b
            for a in ways
            for b in onward.get(self.states[a], ())
            if self.closed[b] and not self.closed[a]
        }

    def link(self, edge: tuple[int, int]) -> Transition:
        return self.states[edge[0]], self.states[edge[1]]

    def exit(self, named: str | None) -> int:
        """The node of a policy that is no longer in the file, or -1 if there is no telling."""
        if self.closed[self.origin]:
            return self.origin
        if named in self.states:
            node = self.states.index(named)
            return node if self.reached[node] else -1
        return next(iter(self._exits)) if len(self._exits) == 1 else -1
