"""Formulas lowered to the core's operations, each computed once and as seldom as it changes.

Whatever is linear in the clock is kept as a `Line`. A floor, step, minimum or maximum of a line
is constant between points that the core can find exactly, and so becomes a stop.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from thiele._book.controls import ENTRY
from thiele._engine.linear import Variable
from thiele.errors import InputError
from thiele.formulas.formula import Formula
from thiele.limits import SAME_DATE, Floats


class Level(IntEnum):
    """How often a value changes."""

    CONSTANT = 0
    ROW = 1
    PIECE = 2
    STEP = 3
    FINAL = 4
    EDGE = 5


class When(IntEnum):
    """Where on a piece a formula is taken."""

    THROUGHOUT = 0
    INSTANT = 1
    """At its start, with the value that the formula has at that very time."""
    EDGE = 2
    """At either end, with the value that it has inside the piece."""


class Node(NamedTuple):
    op: str
    args: tuple[int, ...]
    item: Any


class Line(NamedTuple):
    """The nodes a and b of a + b·x, where x is the core's clock."""

    a: int
    b: int


Value: TypeAlias = int | Line

_FOLDS: Mapping[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "max": lambda a, b: float(np.maximum(a, b)),
    "exp": math.exp,
    "log": math.log,
    "pow": math.pow,
}
_LEAST_LEVEL = {
    "column": Level.ROW,
    "start": Level.PIECE,
    "floor_line": Level.PIECE,
    "rank_line": Level.PIECE,
    "floor_clock": Level.PIECE,
    "rank_clock": Level.PIECE,
    "recorded": Level.PIECE,
    "regime": Level.PIECE,
    "current": Level.PIECE,
    "clock": Level.STEP,
    "edge": Level.EDGE,
    "side": Level.EDGE,
    "final": Level.FINAL,
    "finish": Level.FINAL,
}
_AT_ZERO = np.zeros(1)
_ORIGINS = {"age": "issue_age", "year": "issue_year"}


def _consecutive(edges: Floats) -> bool:
    return bool((edges == np.floor(edges[0]) + np.arange(len(edges))).all())


class Graph:
    def __init__(self, backward: bool, places: Mapping[Variable, int]) -> None:
        """`places` numbers the system's variables, and those that its auxiliary system records."""
        self.nodes: list[Node] = []
        self.levels: list[int] = []
        self.constants: dict[int, float] = {}
        self.arrays: list[Floats] = []
        self._known: dict[Node, int] = {}
        self._array_numbers: dict[bytes, int] = {}
        self._values: tuple[dict[Formula, Value], ...] = tuple({} for _ in When)
        self._places = places
        self._sign = -1.0 if backward else 1.0
        self.start, self.clock = self._node("start"), self._node("clock")
        self._clocks = self.clock, self.start, self._node("edge")
        self._zero, self._one = self.constant(0.0), self.constant(1.0)

    def lower(self, formula: Formula, when: When = When.THROUGHOUT) -> int:
        """The formula's node."""
        stack, values = [formula], self._values[when]
        while stack:
            node = stack[-1]
            if node in values:
                stack.pop()
                continue
            parts = node._args[:1] if node._op == "bounded" else node._args
            missing = [part for part in parts if part not in values]
            if missing:
                stack += missing
            else:
                values[node] = self._lower(node, [values[part] for part in parts], when)
                stack.pop()
        return self._plain(values[formula], when)

    def constant(self, value: float) -> int:
        number = self._node("const", item=float(value).hex())
        self.constants[number] = value
        return number

    def _node(self, op: str, *args: int, item: Any = None) -> int:
        node = Node(op, args, item)
        number = self._known.get(node)
        if number is None:
            number = self._known[node] = len(self.nodes)
            level: int = _LEAST_LEVEL.get(op, Level.ROW) if op != "const" else Level.CONSTANT
            for arg in args:
                level = max(level, self.levels[arg])
            self.nodes.append(node)
            self.levels.append(level)
        return number

    def _array(self, values: Floats) -> int:
        number = self._array_numbers.setdefault(values.tobytes(), len(self.arrays))
        if number == len(self.arrays):
            self.arrays.append(values)
        return number

    def apply(self, op: str, *args: int) -> int:
        """A node for plain arithmetic, folded and fused where that changes nothing."""
        fixed = [self.constants.get(arg) for arg in args]
        if op in _FOLDS and None not in fixed:
            try:
                return self.constant(_FOLDS[op](*fixed))
            except (ArithmeticError, ValueError):
                pass  # The core gives the infinity or NaN.
        neutral = 0.0 if op in ("add", "sub") else 1.0 if op in ("mul", "div") else None
        if neutral is not None and fixed[1] == neutral:
            return args[0]
        if op in ("add", "mul"):
            if fixed[0] == neutral:
                return args[1]
            args = tuple(sorted(args))
        if op == "add":
            for term, rest in (args, args[::-1]):
                if self.nodes[term].op == "mul" and self.levels[term] >= self.levels[rest]:
                    return self._node("fma", *self.nodes[term].args, rest)
        if op == "select" and fixed[0] is not None and not math.isnan(fixed[0]):
            return args[1] if fixed[0] > 0 else args[2]
        return self._node(op, *args)

    def _plain(self, value: Value, when: When) -> int:
        if isinstance(value, int):
            return value
        return self.apply("add", self.apply("mul", value.b, self._clocks[when]), value.a)

    def _line(self, a: int, b: int) -> Value:
        return a if self.constants.get(b) == 0 else Line(a, b)

    def _as_line(self, value: Value) -> Line | None:
        if isinstance(value, Line):
            return value
        return Line(value, self._zero) if self.levels[value] <= Level.PIECE else None

    def _lower(self, node: Formula, args: list[Value], when: When) -> Value:
        op, data = node._op, node._data
        if op == "const":
            return self.constant(data)
        if op in ("col", "code"):
            return self._node("column", item=data)
        if op == "parameter":
            raise InputError(data.refusal)
        if op == "clock":
            origin = self._zero
            if data == "duration":
                origin = self.apply("sub", origin, self._node("column", item=ENTRY.column))
            elif data != "time":
                origin = self._node("column", item=_ORIGINS[data])
            return Line(origin, self.constant(self._sign))
        if op in ("finish", "edge"):
            return self.apply("mul", self.constant(self._sign), self._node(op))
        if op in ("final", "current"):
            return self._node(op, item=self._places[data])
        if op == "regime":
            return self._node(op, item=data)
        if op == "bounded":
            return args[0]
        if any(isinstance(arg, Line) for arg in args):
            linear = self._lower_lines(op, args, data, when)
            if linear is not None:
                return linear
        plain = [self._plain(arg, when) for arg in args]
        if op == "recorded":
            return self._node(op, *plain, item=self._places[data])
        if op in ("rank", "lookup"):
            return self._node(op, *plain, item=self._array(data))
        if op == "pow":
            return self._power(plain[0], plain[1], isinstance(args[0], Line))
        return self._node(op, *plain, item=data) if data else self.apply(op, *plain)

    def _lower_lines(self, op: str, args: list[Value], data: Any, when: When) -> Value | None:
        lines = [line for line in map(self._as_line, args) if line is not None]
        if len(lines) < len(args):
            return None
        x, y = lines[0], lines[-1]
        if op in ("add", "sub"):
            return self._line(self.apply(op, x.a, y.a), self.apply(op, x.b, y.b))
        if op == "mul" and x.b == self._zero:
            return self._scaled(op, y, x.a)
        if op in ("mul", "div") and y.b == self._zero:
            return self._scaled(op, x, y.a)
        if op == "select" and x.b == self._zero:
            return self._either(x.a, lines[1], y)
        if op in ("floor", "rank"):
            return self._discrete(op, x, data, when)
        if when == When.INSTANT:
            return None
        if op == "exp":
            return self._node("exp_line", x.b, self._clocks[when], x.a)
        if op == "pow" and x.b == self._zero and self.constants.get(x.a, 0.0) > 0:
            growth = self._as_line(self._scaled("mul", y, self.apply("log", x.a)))
            return None if growth is None else self._lower_lines("exp", [growth], None, when)
        if op in ("min", "max"):
            gap = Line(self.apply("sub", x.a, y.a), self.apply("sub", x.b, y.b))
            above = self._discrete("rank", gap, _AT_ZERO, when)
            return self._either(above, x, y) if op == "max" else self._either(above, y, x)
        return None

    def _scaled(self, op: str, line: Line, by: int) -> Line:
        return Line(
            line.a if line.a == self._zero else self.apply(op, line.a, by),
            self.apply(op, line.b, by),
        )

    def _either(self, condition: int, x: Line, y: Line) -> Value:
        slope = x.b if x.b == y.b else self.apply("select", condition, x.b, y.b)
        return self._line(self.apply("select", condition, x.a, y.a), slope)

    def _discrete(self, op: str, line: Line, edges: Floats | None, when: When) -> int:
        item = None if edges is None else self._array(edges)
        if when == When.INSTANT:
            # A formula has its new value at the very time that it jumps.
            later = self.apply("add", self.start, self.constant(self._sign * SAME_DATE))
            return self._node(
                op, self.apply("add", self.apply("mul", line.b, later), line.a), item=item
            )
        if line.b == self._one and (edges is None or _consecutive(edges)):
            return self._node(f"{op}_clock", line.a, item=item)
        return self._node(f"{op}_line", *line, self.apply("div", self._one, line.b), item=item)

    def _power(self, base: int, exponent: int, of_line: bool) -> int:
        power = self.constants.get(exponent)
        if power is None and self.constants.get(base, 0.0) > 0 and self.constants[base] != 1:
            return self.apply("exp", self.apply("mul", exponent, self.apply("log", base)))
        if power is None or not power.is_integer() or not 1 <= power <= 8:
            if of_line:
                # A line that starts at zero may be rounded to just below it, which has no root.
                lifted = self.apply("add", base, self.constant(SAME_DATE))
                least = self._node("max", base, self._zero, item="rounding")
                base = self._node("select", lifted, least, base, item="rounding")
            return self.apply("pow", base, exponent)
        result = base
        for _ in range(int(power) - 1):
            result = self.apply("mul", result, base)
        return result
