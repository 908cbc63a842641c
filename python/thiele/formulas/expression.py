"""The tree beneath a formula, which is all that evaluating or printing one needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol, Self, TypeVar

import numpy as np


class Expression:
    # `_op` names the operation on `_args`, and `_data` holds its constants:
    #   const, clock, col, unknown   a number, or a name such as "premium"
    #   parameter  a number that is still to be estimated: data is a Parameter
    #   code       the position of a policy's label: data is (column, labels)
    #   add, sub, mul, div, pow, exp, log, min, max, floor   as in NumPy; a min, max or select
    #              whose data is "rounding" has no real kink or jump within a piece
    #   select     args[1] where args[0] > 0, otherwise args[2]
    #   rank       how many of the edges in data are at most args[0]
    #   lookup     data[args[0]], or NaN outside it
    #   bounded    args[0]; when it is NaN, data (a Bounded) explains why from the other args
    #   recorded, current, regime, final, finish   known only to the engine, in or after a sweep
    __slots__ = ("_args", "_data", "_op")

    _op: str
    _args: tuple[Self, ...]
    _data: Any


Tree = TypeVar("Tree", bound=Expression)


class Bounded(Protocol):
    """Something with a range, such as a table, that can say how a key falls outside it."""

    @property
    def label(self) -> str: ...

    def explain(self, *keys: float) -> tuple[str, str | None]:
        """The reason, and the policy column to blame if there is one."""
        ...


def walk(roots: Iterable[Tree]) -> Iterator[Tree]:
    """Each distinct part once, arguments before the operations on them."""
    seen: set[Tree] = set()
    stack: list[tuple[Tree | None, Iterator[Tree]]] = [(None, iter(roots))]
    while stack:
        node, arguments = stack[-1]
        for part in arguments:
            if part not in seen:
                seen.add(part)
                if part._args:
                    stack.append((part, iter(part._args)))
                    break
                yield part
        else:
            stack.pop()
            if node is not None:
                yield node


def label_text(label: object) -> str:
    """The text that stands for a label, so that 1, 1.0 and "1" are the same label."""
    if isinstance(label, bool | np.bool_):
        return "true" if label else "false"
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


@dataclass(frozen=True)
class Cases:
    column: str
    labels: tuple[str, ...]
    label = "by"

    def explain(self, *keys: float) -> tuple[str, str | None]:
        return f"this label is not among the cases {', '.join(self.labels)}", self.column


@dataclass(frozen=True)
class Steps:
    count: int
    label = "steps"

    def misses(self, *keys: float) -> bool:
        """Whether the key is before the edges, or they are out of order."""
        return keys[0] < keys[1] or any(a > b for a, b in pairwise(keys[1 : 1 + self.count]))

    def explain(self, *keys: float) -> tuple[str, str | None]:
        edges = keys[1 : 1 + self.count]
        if list(edges) != sorted(edges):
            return (
                f"the edges of steps must increase, but are {', '.join(f'{x:g}' for x in edges)}",
                None,
            )
        return f"{keys[0]:g} is before the first edge of steps, which is {keys[1]:g}", None
