"""The clocks and the functions that formulas are built from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, overload

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.choices import Choice, Choosable
from thiele.formulas.expression import Cases, Steps, label_text
from thiele.formulas.formula import (
    ONE,
    ZERO,
    Formula,
    FormulaLike,
    as_formula,
    constant,
    constant_value,
)

age = Formula("clock", (), "age")
time = Formula("clock", (), "time")
year = Formula("clock", (), "year")
duration = Formula("clock", (), "duration")
premium = Formula("unknown", (), "premium")
reserve = Formula("unknown", (), "reserve")
pricing_reserve = Formula("unknown", (), "pricing_reserve")

UNDEFINED = constant(float("nan"))


def _column_name(name: object) -> str:
    if not isinstance(name, str) or not name or name.startswith("_"):
        raise InputError(f"a column name must be text that does not start with _, not {name!r}")
    return name


def col(name: str) -> Formula:
    """The number in the policy's column `name`.

    >>> benefit = 0.6 * th.col("salary")
    >>> benefit(salary=50_000)
    30000.0
    """
    if name in ("id", "state", "issue_state"):
        raise InputError(f'column "{name}" holds text: choose by it with th.by')
    return Formula("col", (), _column_name(name))


@overload
def by(name: str, cases: Mapping[Any, FormulaLike]) -> Formula: ...
@overload
def by(name: str, cases: Mapping[Any, Any]) -> Choice[Any]: ...
def by(name: str, cases: Mapping[Any, Any]) -> Formula | Choice[Any]:
    """The case that matches the label in the policy's column `name`.

    `cases` maps each label to a formula, or else to a contract, a basis or interest, as in a book
    of several products.

    >>> mortality = th.by("sex", {"M": 0.012, "F": 0.008})
    >>> mortality(sex="F")
    0.008
    """
    if not isinstance(cases, Mapping) or not cases:
        raise InputError(f'by("{name}") needs a mapping from labels to formulas')
    labels = tuple(label_text(label) for label in cases)
    if len(set(labels)) < len(labels):
        raise InputError(f'by("{name}") has the same label twice')
    if any(isinstance(case, Choosable | Mapping) for case in cases.values()):
        return Choice(_column_name(name), dict(zip(labels, cases.values(), strict=True)))
    values = [as_formula(value, f'case "{label}" of by') for label, value in cases.items()]
    code = Formula("code", (), (_column_name(name), labels))
    return Formula("bounded", (choose(code, values), code, *values), Cases(name, labels))


def steps(
    clock: FormulaLike, edges: Sequence[FormulaLike] | Any, values: Sequence[FormulaLike] | Any
) -> Formula:
    """`values[k]` from `edges[k]` up to the next edge. The last value holds on.

    `clock` is a formula such as `th.time`. `edges` rise, and there are as many `values`. It is
    undefined before the first edge.

    >>> lapses = th.steps(th.time, [0, 1, 5], [0.1, 0.05, 0.02])
    >>> lapses(time=[0.5, 1, 30]).tolist()
    [0.1, 0.05, 0.02]
    """
    key = as_formula(clock, "the clock of steps")
    try:
        points = [as_formula(edge, "an edge of steps") for edge in edges]
        levels = [as_formula(value, "a value of steps") for value in values]
    except TypeError:
        raise InputError("steps needs a list of edges and a list of values") from None
    if not points or len(points) != len(levels):
        raise InputError(
            f"steps needs one value for each edge, not {len(levels)} for {len(points)}"
        )
    fixed = [constant_value(point) for point in points]
    if None in fixed:
        index = total(reached(key - point, 0.0) for point in points)
        for earlier, later in pairwise(points):
            index = select(earlier - later, UNDEFINED, index)
    else:
        index = rank(key, limits.increasing(fixed, "the edges of steps"))
    parts = (choose(index, [UNDEFINED, *levels]), key, *points, *levels)
    return Formula("bounded", parts, Steps(len(points)))


def exp(x: FormulaLike) -> Formula:
    """The exponential function of `x`, which is a formula or a number.

    >>> round(th.exp(0.1 * th.age - 9)(age=40), 6)  # e^-5
    0.006738
    """
    return Formula("exp", (as_formula(x),))


def log(x: FormulaLike) -> Formula:
    """The natural logarithm of `x`, which is a formula or a number.

    >>> round(th.log(1 + th.time)(time=1), 4)
    0.6931
    """
    return Formula("log", (as_formula(x),))


def floor(x: FormulaLike) -> Formula:
    """The largest whole number that is not above `x`.

    >>> indexed = 1000 * 1.02 ** th.floor(th.time)
    >>> round(indexed(time=1.9), 2)
    1020.0
    """
    return Formula("floor", (as_formula(x),))


def minimum(a: FormulaLike, b: FormulaLike) -> Formula:
    """The smaller of `a` and `b`, which are formulas or numbers.

    >>> retained = th.minimum(th.col("sum_insured"), 250_000)
    >>> retained(sum_insured=400_000)
    250000.0
    """
    return Formula("min", (as_formula(a), as_formula(b)))


def maximum(a: FormulaLike, b: FormulaLike) -> Formula:
    """The larger of `a` and `b`, which are formulas or numbers.

    >>> cover = th.maximum(1000 - 100 * th.time, 250)
    >>> cover(time=[5, 9]).tolist()
    [500.0, 250.0]
    """
    return Formula("max", (as_formula(a), as_formula(b)))


def gompertz(b: FormulaLike, c: FormulaLike) -> Formula:
    """The force b·c^age.

    `b` is the force a year at age 0, and `c` the factor by which it grows each year.

    >>> round(th.gompertz(2e-5, 1.1)(age=60), 5)
    0.00609
    """
    return as_formula(b, "b of gompertz") * as_formula(c, "c of gompertz") ** age


def makeham(a: FormulaLike, b: FormulaLike, c: FormulaLike) -> Formula:
    """The force a + b·c^age.

    `a` is the force a year that does not depend on age. `b` and `c` are as in `gompertz`.

    >>> round(th.makeham(0.001, 2e-5, 1.1)(age=60), 5)
    0.00709
    """
    return as_formula(a, "a of makeham") + gompertz(b, c)


def select(condition: Formula, positive: FormulaLike, otherwise: FormulaLike) -> Formula:
    return Formula("select", (condition, as_formula(positive), as_formula(otherwise)))


def rank(x: Formula, edges: Any) -> Formula:
    return Formula("rank", (x,), np.asarray(edges, dtype=np.float64))


def reached(x: Formula, edge: float) -> Formula:
    """1 once `x` has reached the edge, and 0 before."""
    return rank(x, [edge])


def lookup(index: Formula, values: Any) -> Formula:
    return Formula("lookup", (index,), np.asarray(values, dtype=np.float64).ravel())


def absolute(x: Formula) -> Formula:
    return maximum(x, -x)


def choose(index: Formula, values: Sequence[Formula], first: int = 0) -> Formula:
    """`values[index - first]`, by halving so that the depth is logarithmic."""
    fixed = [constant_value(value) for value in values]
    if first == 0 and None not in fixed:
        return lookup(index, fixed)
    if len(values) == 1:
        return select(index + 1.0, values[0], UNDEFINED)
    half = len(values) // 2
    middle = first + half
    upper, lower = choose(index, values[half:], middle), choose(index, values[:half], first)
    return select(index - (middle - 0.5), upper, lower)


def is_zero(x: Formula) -> bool:
    return x._op == "const" and x._data == 0


def total(terms: Iterable[Formula]) -> Formula:
    """The sum of the terms that are not plainly zero, as a balanced tree."""
    parts = [term for term in terms if not is_zero(term)]
    while len(parts) > 1:
        pairs = [a + b for a, b in zip(parts[::2], parts[1::2], strict=False)]
        parts = pairs + parts[2 * len(pairs) :]
    return parts[0] if parts else ZERO


def product(*factors: Formula) -> Formula:
    """The product, which is plainly zero if a factor is."""
    result = ONE
    for factor in factors:
        if is_zero(factor):
            return ZERO
        if constant_value(factor) != 1:
            result = factor if result is ONE else result * factor
    return result
