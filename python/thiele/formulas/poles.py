"""Rates and amounts that are infinite at one time, as Weibull's and de Moivre's laws are.

No clock can come close enough to a pole to integrate up to it. So for 2 seconds on either side the
formula is replaced by its mean there. Close to the pole it behaves as c·x^p, whose integral is x
times its value over 1 + p. A rate that has no mean as it nears the pole is a certain exit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from numpy.polynomial.legendre import leggauss

from thiele.formulas import taylor
from thiele.formulas.certainty import CERTAIN_EXIT, is_table
from thiele.formulas.expression import walk
from thiele.formulas.formula import CLOCKS, ZERO, Formula, constant, constant_value, rewrite, uses
from thiele.formulas.functions import (
    absolute,
    choose,
    col,
    duration,
    log,
    maximum,
    rank,
    select,
    time,
    total,
)
from thiele.formulas.linear import is_kink
from thiele.formulas.lines import at_clock, has_steps, number_in
from thiele.limits import SAME_DATE

UNRESOLVED = constant(math.inf)
"""Stands where no mean can be had, since steps so near a pole would only find rounding."""

_NEAR = 2.0**-24
"""In years. It is well above the same date, and too short for interest to matter."""
_DEPTH = 14.0
"""The logarithm of how much nearer a quadrature goes, where the formula is exact there."""
_MOST_POLES = 6
"""In one term, each of which costs some 30 copies of it."""
_MOST_ERROR = 1e-10
"""In the integral over that time. A formula that is not near enough a power is refused."""


class _Pole(NamedTuple):
    """Where a divisor may vanish. It is `exact` if that is linear, and so free of rounding."""

    clock: Formula
    root: Formula
    exact: bool

    @property
    def clocks(self) -> tuple[str, ...]:
        return ("duration",) if self.clock is duration else ("age", "time", "year")


def _when(condition: Formula, positive: Formula, otherwise: Formula) -> Formula:
    """A choice whose condition may drift with another clock, but keeps its sign."""
    return Formula("select", (condition, positive, otherwise), "rounding")


class _Side:
    """A formula just before a pole, for a `sign` of -1, or just after it."""

    def __init__(
        self, formula: Formula, pole: _Pole, sign: float, lines: dict[Formula, Formula], deep: bool
    ) -> None:
        self._formula, self._pole, self._sign, self._lines = formula, pole, sign, lines
        inner = _NEAR * math.exp(-_DEPTH * deep)
        values = [self._at(inner * 2**k) for k in range(4)]
        p, q, r = (log(values[k + 1] / values[k]) / math.log(2) for k in range(3))
        # Twice the first less the second removes a smooth factor's slope.
        self.power, self.residue = 2.0 * p - q, values[0] * inner
        innermost = self.residue / (1.0 + self.power)
        self.drift = absolute(2.0 * p - 3.0 * q + r)
        self.error = self.drift * absolute(innermost / (1.0 + self.power))
        # The rest is smooth in the logarithm of the distance.
        nodes, weights = (x.tolist() for x in leggauss(12))
        distances = [_NEAR * math.exp(-_DEPTH * (z + 1) / 2) for z in nodes if deep]
        rest = (
            self._at(x) * (x * w * _DEPTH / 2) for x, w in zip(distances, weights, strict=False)
        )
        self.mean = total([innermost, *rest]) / _NEAR

    def _at(self, distance: float) -> Formula:
        pole, step = self._pole, self._sign * distance

        def exactly(node: Formula) -> Formula | None:
            if node not in self._lines:
                return None
            there, slope = at_clock(node, pole.clock, pole.root), self._lines[node]
            return select(absolute(there) - 1e-12 * absolute(slope), there, 0.0) + slope * step

        return at_clock(rewrite(self._formula, exactly), pole.clock, pole.root + step)

    def if_integrable(self, then: Formula, otherwise: Formula) -> Formula:
        return _when(absolute(self.residue), _when(self.power + 0.9999, then, otherwise), then)

    def replacement(self, otherwise: Formula) -> Formula:
        trusted = _when(_MOST_ERROR - self.error, self.mean, UNRESOLVED)
        return self.if_integrable(_when(absolute(self.residue), trusted, self._formula), otherwise)


class _Smoother:
    def __init__(self, is_rate: bool) -> None:
        self._is_rate, self._expand = is_rate, taylor.Expansion(4)
        self._poles: dict[Formula, dict[tuple[Formula, int], _Pole]] = {}

    def _polynomial(self, node: Formula) -> taylor.Series:
        """Its series, if that is of degree 1 or 2 in one kind of clock and has no steps."""
        series, mixed = self._expand(node), uses(node, "duration") and len(node._uses) > 1
        return series if 1 < len(series) < 4 and not mixed and not has_steps(node) else []

    def _zeros(self, node: Formula) -> Iterator[tuple[tuple[Formula, int], _Pole]]:
        """Where a factor of it may vanish: at a root that can be found, or as a clock starts."""
        clock = duration if uses(node, "duration") else time
        series = [at_clock(x, clock, ZERO) for x in self._polynomial(node)]
        roots = []
        if len(series) == 2:
            roots = [-series[0] / series[1]]
        elif node._op in ("mul", "div", "pow"):
            for factor in node._args if node._op == "mul" else node._args[:1]:
                yield from self._zeros(factor)
        elif series:
            c, b, a = series
            spread = maximum(b * b - 4.0 * a * c, 0.0) ** 0.5
            roots = [select(absolute(a), (x - b) / (2.0 * a), -1.0) for x in (spread, -spread)]
        elif uses(node, *CLOCKS) and number_in(at_clock(node, clock, ZERO)) == 0:
            roots = [ZERO]
        for k, root in enumerate(roots):
            if (known := number_in(root)) is None or known > -_NEAR:
                yield (node, k), _Pole(clock, root, len(series) == 2)

    def _own(self, node: Formula) -> dict[tuple[Formula, int], _Pole]:
        if node._op == "pow":
            power = constant_value(node._args[1])
            return {} if power is not None and power >= 0 else dict(self._zeros(node._args[0]))
        return dict(self._zeros(node._args[-1])) if node._op in ("div", "log") else {}

    def smoothed(self, formula: Formula) -> Formula:
        pending = [formula]
        while pending:
            node = pending[-1]
            args = () if is_table(node) else node._args
            if missing := [arg for arg in args if arg not in self._poles]:
                pending += missing
            elif pending.pop() not in self._poles:
                inner = {key: pole for arg in args for key, pole in self._poles[arg].items()}
                self._poles[node] = inner | self._own(node)
        return self._smoothed(formula)

    def _smoothed(self, node: Formula) -> Formula:
        """Each term is treated alone, without the factors that cannot change its power."""
        poles, op, args = list(self._poles[node].values()), node._op, node._args
        if not poles:
            return node
        regular = [arg for arg in args if not self._poles[arg]]
        clocks = {name for pole in poles for name in pole.clocks}
        if op in ("mul", "div"):
            apart = any(not uses(arg, *clocks) for arg in regular) and not self._own(node)
            apart = apart and (op == "mul" or args[1] in regular)
        else:
            apart = op in ("add", "bounded", "select") or (op == "sub" and bool(regular))
        if apart or is_kink(node):
            count = 1 if op == "bounded" else len(args)
            return Formula(op, (*map(self._smoothed, args[:count]), *args[count:]), node._data)
        result = node
        for pole in poles if len(poles) <= _MOST_POLES else ():
            result = self._around(pole, node, result, all(each.exact for each in poles))
        return result

    def _around(self, pole: _Pole, formula: Formula, elsewhere: Formula, deep: bool) -> Formula:
        parts = ((x, self._polynomial(x)) for x in walk([formula]) if uses(x, *pole.clocks))
        lines = {x: series[1] for x, series in parts if len(series) == 2}
        before, after = (_Side(formula, pole, sign, lines, deep) for sign in (-1.0, 1.0))
        # Rounding in a formula that cancels must not pass for a pole.
        certain = _when(1e-3 - before.drift, CERTAIN_EXIT * before.residue, UNRESOLVED)

        def held(otherwise: Formula) -> Formula:
            """Nobody outlives a certain exit, so it holds on where the formula changes sign."""
            if not self._is_rate:
                return otherwise
            ahead = pole.root - (ZERO if pole.clock is duration else col("elapsed")) - SAME_DATE
            turned = _when(-before.residue * after.residue, certain, otherwise)
            return select(ahead, after.if_integrable(otherwise, turned), otherwise)

        last = before.replacement(certain if self._is_rate else UNRESOLVED)
        values = [elsewhere, last, held(after.replacement(constant(math.inf))), held(elsewhere)]
        return choose(rank(pole.clock - pole.root, [-_NEAR, 0.0, _NEAR]), values)


def without_poles(formula: Formula, *, is_rate: bool = False) -> Formula:
    """A formula with the same integrals. It is the very same if it has no poles."""
    if not uses(formula, *CLOCKS):
        return formula
    return _Smoother(is_rate).smoothed(formula)
