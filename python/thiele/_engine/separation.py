"""Formulas in time and duration, taken apart into factors in each.

A point of a stay has three coordinates: the time, the time of entry, and the duration between
them. A formula may vary smoothly with each, and may step at given values of each.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from thiele._book.controls import ENTRY, REGIME
from thiele.formulas.formula import ONE, ZERO, Formula, constant_value, rewrite, substitute
from thiele.formulas.functions import col, is_zero, product, reached, select, time, total

_NONE: frozenset[str] = frozenset()
_TIME, _DURATION, _ONSET = (frozenset([axis]) for axis in ("time", "duration", "entry"))


class Inseparable(Exception):
    """The system has a form that the forward solver does not take."""


class Shape(NamedTuple):
    """`slopes` are those in time and duration, if it is linear in them."""

    varies: frozenset[str] = _NONE
    steps: frozenset[str] = _NONE
    slopes: tuple[float, float] | None = (0.0, 0.0)
    at_entry: bool = False
    """It has a factor that is fixed on entry, which no kernel can hold."""

    @property
    def axes(self) -> frozenset[str]:
        return self.varies | self.steps


class Factors(NamedTuple):
    """A product of a formula in time, one that is read at the time of entry, and a kernel."""

    now: Formula = ONE
    entry: Formula = ONE
    kernel: Formula = ONE


def _parts(node: Formula) -> tuple[Formula, ...]:
    return node._args[:1] if node._op == "bounded" else node._args


def _deciding(node: Formula) -> tuple[Formula, ...]:
    """The arguments that say where it steps or kinks."""
    if node._op in ("min", "max", "select") and node._data is not None:
        return ()
    if node._op in ("min", "max"):
        return node._args
    return node._args[:1] if node._op in ("floor", "rank", "select") else ()


class Separator:
    def __init__(self) -> None:
        self._shapes: dict[Formula, Shape] = {}
        self._separated: dict[Formula, list[Factors]] = {}
        self._products: dict[tuple[Formula, Formula], Formula] = {}

    def shape(self, formula: Formula) -> Shape:
        stack = [formula]
        while stack:
            missing = [part for part in _parts(stack[-1]) if part not in self._shapes]
            if missing:
                stack += missing
            elif (node := stack.pop()) not in self._shapes:
                self._shapes[node] = self._shape(node)
        return self._shapes[formula]

    def _shape(self, node: Formula) -> Shape:
        if node._op == "entered":
            return Shape(_ONSET, slopes=None, at_entry=True)
        parts = [self._shapes[part] for part in _parts(node)]
        slopes = self._slopes(node, parts)
        steps = _NONE.union(*(part.steps for part in parts), self.stepping(node))
        if slopes is None:
            varies = _NONE.union(*(part.varies for part in parts))
        else:
            a, b = slopes
            varies = (
                _ONSET if a and a == -b else (_TIME if a else _NONE) | (_DURATION if b else _NONE)
            )
        if node._op == "recorded":
            steps |= _TIME
        return Shape(varies, steps, slopes, any(part.at_entry for part in parts))

    def stepping(self, node: Formula) -> frozenset[str]:
        """The coordinate at whose values this very operation steps or kinks, if there is one."""
        deciding = [self._shapes[part] for part in _deciding(node)]
        varies = _NONE.union(*(part.varies for part in deciding))
        # Each strip of entries finds its own steps in duration, but the others are shared.
        crossed = varies and varies != _DURATION and any(p.steps - varies for p in deciding)
        if len(varies) > 1 or crossed:
            raise Inseparable
        return varies

    @staticmethod
    def _slopes(node: Formula, parts: list[Shape]) -> tuple[float, float] | None:
        op, slopes = node._op, [part.slopes for part in parts if part.slopes is not None]
        if op == "clock":
            return (0.0, 1.0) if node._data == "duration" else (1.0, 0.0)
        if op == "col" and node._data == ENTRY._data:
            return 1.0, -1.0
        if op in ("floor", "rank") or not any(part.varies for part in parts):
            return 0.0, 0.0
        if len(slopes) < len(parts):
            return None
        (a, b), (c, d) = slopes[0], slopes[-1]
        numbers = [constant_value(arg) for arg in node._args]
        if op in ("add", "sub", "bounded"):
            return (a, b) if op == "bounded" else (a + c, b + d) if op == "add" else (a - c, b - d)
        if op in ("mul", "div") and numbers[1]:
            return (
                (a * numbers[1], b * numbers[1])
                if op == "mul"
                else (a / numbers[1], b / numbers[1])
            )
        return (c * numbers[0], d * numbers[0]) if op == "mul" and numbers[0] else None

    def in_time(self, formula: Formula) -> bool:
        """Whether it is the same for all who are in a state at one time."""
        shape = self.shape(formula)
        return shape.axes <= _TIME and "duration" not in formula._uses

    def times(self, a: Formula, b: Formula) -> Formula:
        """The product, which is one object however often it is asked for."""
        return self._products.setdefault((a, b), product(a, b))

    def separate(self, formula: Formula) -> list[Factors]:
        """Terms that add up to the formula, with as little in their kernels as can be."""
        if formula not in self._separated:
            terms: dict[tuple[Formula, Formula], list[Formula]] = {}
            for now, entry, kernel in self._separate(formula):
                terms.setdefault((entry, kernel), []).append(now)
            self._separated[formula] = [Factors(total(now), *key) for key, now in terms.items()]
        return self._separated[formula]

    def _separate(self, node: Formula) -> Iterable[Factors]:
        op, args, shape = node._op, node._args, self.shape(node)
        if self.in_time(node):
            return [] if is_zero(node) else [Factors(now=node)]
        if op == "entered":
            return [Factors(entry=args[0])]
        if op == "bounded" and len(self.separate(args[0])) > 0:
            return self.separate(args[0])
        if op == "mul" and ("time" in shape.axes or shape.at_entry or any(map(self.in_time, args))):
            left, right = map(self.separate, args)
            return (Factors(*map(self.times, a, b)) for a in left for b in right)
        if op == "div" and self.in_time(args[1]):
            return (term._replace(now=term.now / args[1]) for term in self.separate(args[0]))
        # The parts of a difference need not be rates, so it is kept whole if it can be.
        timed = "time" in (shape.steps if op == "sub" else shape.axes)
        if op in ("add", "sub") and (timed or shape.at_entry):
            left, right = map(self.separate, args)
            return [*left, *(t if op == "add" else t._replace(now=-t.now) for t in right)]
        if op == "select" and node._data is None and ("time" in shape.axes or shape.at_entry):
            field = "now" if self.in_time(args[0]) else "kernel"
            return (
                term._replace(**{field: select(args[0], *(getattr(term, field), ZERO)[::side])})
                for side in (1, -1)
                for term in self.separate(args[side])
            )
        if shape.at_entry:
            raise Inseparable
        return [Factors(kernel=node)]

    def steps_in(self, axis: str, formulas: Iterable[Formula]) -> list[Formula]:
        """The operations in the formulas that step along an axis, as formulas in time."""
        found, seen, stack = [], set(), list(formulas)
        while stack:
            node = stack.pop()
            if node not in seen and axis in self.shape(node).steps:
                seen.add(node)
                stack += _parts(node)
                if node._op == "recorded":
                    raise Inseparable
                if axis in self.stepping(node):
                    found.append(substitute(node, {ENTRY._data: time}, duration=ZERO))
        return found

    def by_duration(self, kernel: Formula) -> Formula:
        """The kernel on a clock that starts at entry, with its steps in time read at `REGIME`."""

        def frozen(node: Formula) -> Formula | None:
            if node not in self._shapes or self.stepping(node) != _TIME:
                return None
            if node._op in ("floor", "rank"):
                return _at(node, REGIME, ZERO)
            a, b = (rewrite(arg, frozen) for arg in node._args[-2:])
            if node._op == "select":
                return select(_at(node._args[0], REGIME, ZERO), a, b)
            above = reached(_at(node._args[0] - node._args[1], REGIME, ZERO), 0.0)
            return select(above, a, b) if node._op == "max" else select(above, b, a)

        self.shape(kernel)
        return _at(rewrite(kernel, frozen), ENTRY + time, time)


def _at(formula: Formula, when: Formula, stay: Formula) -> Formula:
    """Both clocks are replaced at once, since `stay` may be the time."""
    age, year = col("issue_age") + when, col("issue_year") + when
    return substitute(formula, time=when, age=age, year=year, duration=stay)
