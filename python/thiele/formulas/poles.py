"""Rates and amounts that are infinite at one time, as Weibull's and de Moivre's laws are.

No clock can come close enough to a pole to integrate up to it. So for the last 2 seconds on either
side, a formula that behaves as c·x^p is replaced by its mean there, which is its value at their far
end over 1 + p. A rate that has no such mean as it nears the pole is a certain exit.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import log as ln
from typing import NamedTuple

from thiele.formulas import taylor
from thiele.formulas.certainty import CERTAIN_EXIT, is_table
from thiele.formulas.formula import (
    CLOCKS,
    ZERO,
    Formula,
    constant,
    constant_value,
    rewrite,
    uses,
    walk,
)
from thiele.formulas.functions import absolute, choose, col, duration, log, rank, select, time
from thiele.formulas.lines import at_clock, number_in
from thiele.limits import SAME_DATE

_NEAR = 2.0**-24
"""In years. It is well above the same date, and too short for interest to matter."""
_MOST_ERROR = 1e-10
"""In the integral over that time. A formula that is not near enough a power is left as it is."""


class _Pole(NamedTuple):
    """The `line` is `slope` times the `clock` less the `root`."""

    line: Formula
    slope: Formula
    clock: Formula
    root: Formula

    @property
    def clocks(self) -> tuple[str, ...]:
        return ("duration",) if self.clock is duration else ("age", "time", "year")

    def beside(self, formula: Formula, distance: float) -> Formula:
        """The formula so long after the root, with the line itself free of rounding."""
        exact = rewrite(formula, lambda node: self.slope * distance if node is self.line else None)
        return at_clock(exact, self.clock, self.root + distance)

    def power(self, formula: Formula, side: float) -> tuple[Formula, Formula, Formula]:
        """The value at the far end, p, and the error in p. A smooth factor's slope is removed."""
        values = [self.beside(formula, side * _NEAR * 2**k) for k in range(4)]
        p, q, r = (log(values[k + 1] / values[k]) / ln(2) for k in range(3))
        return values[0], 2.0 * p - q, absolute(2.0 * p - 3.0 * q + r)


def _when(condition: Formula, positive: Formula, otherwise: Formula) -> Formula:
    """A choice whose condition may drift with another clock, but keeps its sign."""
    return Formula("select", (condition, positive, otherwise), "rounding")


class _Smoother:
    def __init__(self, is_rate: bool) -> None:
        self._is_rate, self._expand = is_rate, taylor.Expansion(3)
        self._poles: dict[Formula, dict[Formula, _Pole]] = {}

    def _zeros(self, node: Formula) -> Iterator[_Pole]:
        """Where a factor of it that is linear in one kind of clock vanishes."""
        if not uses(node, *CLOCKS):
            return
        series = self._expand(node)
        if len(series) != 2:
            factors = {"mul": node._args, "div": node._args[:1], "pow": node._args[:1]}
            for factor in factors.get(node._op, ()):
                yield from self._zeros(factor)
            return
        stepped = any(
            part._op in ("floor", "rank") and uses(part, *CLOCKS) for part in walk([node])
        )
        if stepped or uses(series[1], *CLOCKS) or (uses(node, "duration") and len(node._uses) > 1):
            return
        clock = duration if uses(node, "duration") else time
        root = -at_clock(node, clock, ZERO) / series[1]
        known = number_in(root)
        if known is None or known > -_NEAR:
            yield _Pole(node, series[1], clock, root)

    def _own(self, node: Formula) -> list[_Pole]:
        if node._op == "pow":
            power = constant_value(node._args[1])
            return [] if power is not None and power >= 0 else list(self._zeros(node._args[0]))
        return list(self._zeros(node._args[-1])) if node._op in ("div", "log") else []

    def smoothed(self, formula: Formula) -> Formula:
        for node in walk([formula]):
            found = {} if is_table(node) else {p.line: p for p in self._own(node)}
            for arg in () if is_table(node) else node._args:
                found |= self._poles[arg]
            self._poles[node] = found
        return self._smoothed(formula)

    def _smoothed(self, node: Formula) -> Formula:
        """Each term is treated alone, without the factors that cannot change its power."""
        poles, op, args = self._poles[node], node._op, node._args
        if not poles:
            return node
        regular = [arg for arg in args if not self._poles[arg]]
        clocks = {name for pole in poles.values() for name in pole.clocks}
        if op in ("mul", "div"):
            apart = any(not uses(arg, *clocks) for arg in regular) and not self._own(node)
            apart = apart and (op == "mul" or args[1] in regular)
        else:
            apart = op in ("add", "bounded", "select") or (op == "sub" and bool(regular))
        if apart:
            count = 1 if op == "bounded" else len(args)
            return Formula(op, (*map(self._smoothed, args[:count]), *args[count:]), node._data)
        result = node
        for pole in poles.values():
            result = self._around(pole, node, result)
        return result

    def _around(self, pole: _Pole, formula: Formula, elsewhere: Formula) -> Formula:
        sides = []
        for side in (-1.0, 1.0):
            value, p, error = pole.power(formula, side)
            mean = value / (1.0 + p)
            trusted = _when(_MOST_ERROR - error * absolute(mean / (1.0 + p)) * _NEAR, mean, formula)
            endless = CERTAIN_EXIT * (value * _NEAR) if self._is_rate and side < 0 else formula
            sides.append(
                (value, p, _when(absolute(value), _when(p + 0.9999, trusted, endless), ZERO))
            )
        (value, p, before), (next_value, _, after) = sides
        later = elsewhere
        if self._is_rate:
            # Nobody outlives a certain exit, so it holds on where the formula turns negative.
            ahead = pole.root - (ZERO if pole.clock is duration else col("elapsed") - SAME_DATE)

            def held(otherwise: Formula) -> Formula:
                certain = _when(p + 0.9999, otherwise, CERTAIN_EXIT * (value * _NEAR))
                return select(
                    ahead, _when(constant(0.0) - next_value, certain, otherwise), otherwise
                )

            after, later = held(after), held(elsewhere)
        return choose(
            rank(pole.clock - pole.root, [-_NEAR, 0.0, _NEAR]), [elsewhere, before, after, later]
        )


def without_poles(formula: Formula, is_rate: bool = False) -> Formula:
    """A formula with the same integrals. It is the very same if it has no poles."""
    if not uses(formula, *CLOCKS):
        return formula
    return _Smoother(is_rate).smoothed(formula)
