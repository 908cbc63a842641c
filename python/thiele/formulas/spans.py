"""The integral of a formula over a short span of time, itself as a formula.

The span is cut at each step of the formula, and each part gets Gauss's rule.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from thiele.formulas import taylor
from thiele.formulas.expression import walk
from thiele.formulas.formula import ZERO, Formula
from thiele.formulas.functions import (
    UNDEFINED,
    absolute,
    lookup,
    minimum,
    reached,
    select,
    time,
    total,
)
from thiele.formulas.lines import at_clock, number_in
from thiele.limits import SAME_DATE

_NODES = 8
_MOST_PARTS = 16


def _next_step(node: Formula, slope: Formula) -> Formula:
    """The time at which a floor, step, minimum or maximum of a line next changes."""
    if node._op in ("min", "max"):
        node = reached(node._args[0] - node._args[1], 0.0)
    rising = select(slope, 1.0, 0.0)
    edge = node + rising
    if node._op == "rank":
        edge = lookup(edge, [-1e9, *node._data, 1e9])
    return time + select(absolute(slope), (edge - node._args[0]) / slope, 1e9)


def _most_within(node: Formula, width: float) -> int:
    """How often it can change while its key passes over a width."""
    if node._op != "rank":
        return max(math.ceil(width - 1e-6), 1) if node._op == "floor" else 1
    edges = np.asarray(node._data)
    within = np.searchsorted(edges, edges + width * (1 - 1e-6)) - np.arange(len(edges))
    return int(within.max(initial=1))


def _steps(formula: Formula, longest: float) -> tuple[list[Formula], int] | None:
    """When each kind of step next comes, and how many can lie in the span."""
    expand, coming, count = taylor.Expansion(3), [], 0
    for node in walk([formula]):
        if node._op not in ("floor", "rank", "min", "max"):
            continue
        key = node._args[0] - node._args[1] if node._op in ("min", "max") else node._args[0]
        series = expand(key)
        if len(series) > 2:
            return None
        if len(series) == 2:
            coming.append(_next_step(node, series[1]))
            count += _most_within(node, longest * abs(number_in(series[1]) or 1.0))
    return (coming, count) if count < _MOST_PARTS else None


def short_integral(
    formula: Formula, since: Formula, until: Formula, longest: float
) -> Formula | None:
    """Between two times at most `longest` apart. It is None if the steps cannot be told."""
    steps = _steps(formula, longest)
    if steps is None:
        return None
    coming, count = steps
    level = len(taylor.Expansion(2)(formula)) < 2
    nodes, weights = np.polynomial.legendre.leggauss(1 if level else _NODES)
    parts, start = [], since
    for k in range(count + 1):
        after = start + 4 * SAME_DATE if k else start
        end = reduce(minimum, (at_clock(step, time, after) for step in coming), until)
        length = end - start
        mean = total(
            0.5 * float(w) * at_clock(formula, time, start + 0.5 * float(1 + z) * length)
            for z, w in zip(nodes, weights, strict=True)
        )
        parts.append(Formula("select", (length, mean * length, ZERO), "rounding"))
        start = end
    unfinished = until - start - SAME_DATE
    return Formula("select", (unfinished, UNDEFINED, total(parts)), "rounding")
