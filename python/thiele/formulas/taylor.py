"""Taylor series in time, whose coefficients are formulas.

A series lists f, f', f''/2 and so on, and those that it leaves out are 0. It holds between the
points at which the formula jumps or kinks.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import zip_longest
from typing import TypeAlias

from thiele.formulas.expression import walk
from thiele.formulas.formula import CLOCKS, ONE, ZERO, Formula, constant, constant_value, uses
from thiele.formulas.functions import is_zero, log, product, reached, total

Series: TypeAlias = list[Formula]


def added(terms: Iterable[Series]) -> Series:
    return [total(column) for column in zip_longest(*terms, fillvalue=ZERO)]


def scaled(a: Series, factor: Formula | float) -> Series:
    by = factor if isinstance(factor, Formula) else constant(float(factor))
    return [product(by, coefficient) for coefficient in a]


def multiplied(a: Series, b: Series, length: int) -> Series:
    return [_convolved(a, b, k) for k in range(min(len(a) + len(b) - 1, length) if a and b else 0)]


def derivative(a: Series) -> Series:
    return [product(constant(float(k)), a[k]) for k in range(1, len(a))]


def coefficient(a: Series, k: int = 0) -> Formula:
    return a[k] if k < len(a) else ZERO


def _convolved(a: Series, b: Series, k: int) -> Formula:
    """Coefficient k of the product."""
    return total(product(a[j], coefficient(b, k - j)) for j in range(min(k + 1, len(a))))


class Expansion:
    """Gives the series of formulas, up to `length` coefficients. Shared parts are expanded once."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._known: dict[Formula, Series] = {}

    def __call__(self, formula: Formula) -> Series:
        for node in walk([formula]):
            if node not in self._known:
                self._known[node] = self._expand(node)
        return [] if is_zero(formula) else self._known[formula]

    def _expand(self, node: Formula) -> Series:
        op, args = node._op, [self._known[arg] for arg in node._args]
        if op == "clock":
            return [node, ONE]
        stepped = op in ("floor", "rank", "lookup")
        if stepped or not uses(node, *CLOCKS) or all(len(a) == 1 for a in args):
            return [node]
        if op == "bounded" or (op != "select" and node._data == "rounding"):
            found = args[0]
        elif op in ("add", "sub"):
            found = added([args[0], args[1] if op == "add" else scaled(args[1], -1)])
        elif op == "mul":
            found = multiplied(args[0], args[1], self._length)
        elif op == "div":
            found = self._quotient(args[0], args[1])
        elif op == "exp":
            found = self._exponential(node, args[0])
        elif op == "log":
            found = self._logarithm(args[0])
        elif op == "pow":
            found = self._power(node, args[0], args[1])
        elif op == "select":
            found = _either(node._args[0], args[1], args[2], node._data)
        else:
            above = reached(node._args[0] - node._args[1], 0.0)
            found = _either(above, args[op == "min"], args[op == "max"])
        return [node, *found[1:]]

    def _quotient(self, a: Series, b: Series) -> Series:
        """From a = q b."""
        q: Series = []
        for k in range(len(a) if len(b) == 1 else self._length):
            q.append((coefficient(a, k) - _convolved(q, b, k)) / b[0])
        return q

    def _exponential(self, value: Formula, exponent: Series) -> Series:
        """From e' = e g', where e is the exponential of g."""
        e, slope = [value], derivative(exponent)
        for k in range(1, self._length):
            e.append(product(constant(1 / k), _convolved(e, slope, k - 1)))
        return e

    def _logarithm(self, a: Series) -> Series:
        slope = self._quotient(derivative(a), a)[: self._length - 1]
        return [log(a[0]), *(product(constant(1 / (k + 1)), c) for k, c in enumerate(slope))]

    def _power(self, value: Formula, base: Series, exponent: Series) -> Series:
        power = constant_value(exponent[0])
        if power is None or not power.is_integer() or not 0 <= power <= 8:
            logarithm = multiplied(exponent, self._logarithm(base), self._length)
            return self._exponential(value, logarithm)
        found = [ONE]
        for _ in range(int(power)):
            found = multiplied(found, base, self._length)
        return found


def _either(condition: Formula, a: Series, b: Series, tag: str | None = None) -> Series:
    pairs = zip_longest(a, b, fillvalue=ZERO)
    return [Formula("select", (condition, x, y), tag) for x, y in pairs]
