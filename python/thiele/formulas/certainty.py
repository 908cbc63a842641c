"""Certain exits: q = 1 moves everyone at once, whatever positive number multiplies its force.

The engine sees such an exit as a force of `CERTAIN`. Where a small factor could bring that down to
an ordinary size, the table's force is made larger still, and the product is cut back to it.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from thiele.formulas.expression import walk
from thiele.formulas.formula import Formula, constant, constant_value, rewrite
from thiele.formulas.functions import total
from thiele.formulas.tables import CERTAIN

CERTAIN_EXIT = constant(CERTAIN)
_BEYOND = 1e290
_LEAST_FACTOR = 1e-3
"""A constant factor down to this leaves the exit as certain as it was."""


def is_table(node: Formula) -> bool:
    return node._op == "bounded" and hasattr(node._data, "layout")


def _raised_part(node: Formula) -> Formula | None:
    if constant_value(node) == CERTAIN:
        return constant(_BEYOND)
    if node._op == "lookup" and (node._data == CERTAIN).any():
        return Formula("lookup", node._args, np.where(node._data == CERTAIN, _BEYOND, node._data))
    return None


def _raised(rate: Formula) -> Formula:
    """The rate with its certain forces made larger. It is the very same if it has none."""

    def rule(node: Formula) -> Formula | None:
        return rewrite(node, _raised_part) if _may_be_certain(node) else None

    return rewrite(rate, rule) if any(map(_may_be_certain, walk([rate]))) else rate


def _may_be_certain(node: Formula) -> bool:
    return is_table(node) or node is CERTAIN_EXIT or getattr(node._data, "certain", False)


def _at_most(formula: Formula, limit: Formula) -> Formula:
    """The formula is far from the limit, on one side or the other, so this has no kink."""
    return Formula("min", (formula, limit), "rounding")


def kept_certain(node: Formula) -> Formula:
    """The force, which no positive factor brings down where it is that of a certain exit."""
    if _may_be_certain(node) or (raised := _raised(node)) is node:
        return node
    op, args = node._op, node._args
    plain = op == "mul" and any(
        (constant_value(factor) or 0.0) >= _LEAST_FACTOR and _may_be_certain(rest)
        for factor, rest in (args, args[::-1])
    )
    if plain:
        return node
    if op not in ("add", "select", "bounded"):
        return _at_most(raised, CERTAIN_EXIT)
    count = 1 if op == "bounded" else len(args)
    kept = (*map(kept_certain, args[:count]), *args[count:])
    return node if kept == args else Formula(op, kept, node._data)


def with_certain_exits(exits: Mapping[str, Formula]) -> dict[str, Formula]:
    """The rates out of one state. Exits that are certain together share by their factors."""
    kept = {target: kept_certain(rate) for target, rate in exits.items()}
    if all(kept[target] is rate for target, rate in exits.items()):
        return kept
    raised = {target: x for target, rate in exits.items() if (x := _raised(rate)) is not rate}
    if len(raised) > 1:
        share = _at_most(CERTAIN / total(raised.values()), constant(1.0))
        kept |= {target: share * rate for target, rate in raised.items()}
    return kept


def may_be_certain(rate: Formula) -> bool:
    """Whether the rate has a table or a probability in it that can move everyone at once."""
    return _raised(rate) is not rate
