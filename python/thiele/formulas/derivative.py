"""The derivative of a formula with respect to one of its columns."""

from __future__ import annotations

from thiele.formulas.expression import walk
from thiele.formulas.formula import ONE, ZERO, Formula, constant, constant_value
from thiele.formulas.functions import is_zero, log, product, reached, total


def _either(condition: Formula, a: Formula, b: Formula, tag: str | None) -> Formula:
    return ZERO if is_zero(a) and is_zero(b) else Formula("select", (condition, a, b), tag)


def _of_power(node: Formula, by_base: Formula, by_exponent: Formula) -> Formula:
    base, exponent = node._args
    known = constant_value(exponent)
    lowered = base ** (exponent - 1.0 if known is None else known - 1.0)
    # x^y log x goes to 0 with x, wherever x^y does.
    grown = _either(base, node * log(base), ZERO, "rounding")
    return total([product(exponent, lowered, by_base), product(grown, by_exponent)])


def _of_node(node: Formula, slopes: list[Formula]) -> Formula:
    op, args = node._op, node._args
    if op in ("add", "sub"):
        return total([slopes[0], slopes[1] if op == "add" else product(constant(-1.0), slopes[1])])
    if op == "mul":
        return total([product(slopes[0], args[1]), product(args[0], slopes[1])])
    if op == "div":
        return total([slopes[0], product(constant(-1.0), node, slopes[1])]) / args[1]
    if op == "exp":
        return product(node, slopes[0])
    if op == "log":
        return slopes[0] / args[0]
    if op == "pow":
        return _of_power(node, *slopes)
    if op == "select":
        return _either(args[0], slopes[1], slopes[2], node._data)
    if op in ("min", "max"):
        gap = args[0] - args[1]
        above, below = slopes if op == "max" else slopes[::-1]
        return _either(gap if node._data else reached(gap, 0.0), above, below, node._data)
    return slopes[0] if op == "bounded" else ZERO


def derivative(formula: Formula, column: str) -> Formula:
    """It is plainly zero if the formula does not read the column. Steps count as level."""
    done: dict[Formula, Formula] = {}
    for node in walk([formula]):
        slopes = [done[arg] for arg in node._args]
        if node._op == "col" and node._data == column:
            done[node] = ONE
        else:
            done[node] = ZERO if all(map(is_zero, slopes)) else _of_node(node, slopes)
    return done[formula]


def of_logarithm(formula: Formula, column: str | None = None) -> Formula:
    """The formula's logarithm, or with a `column` the derivative of that.

    Products of exponentials are taken apart, which saves their cost and cannot overflow.
    """
    op, args = formula._op, formula._args
    if op == "exp":
        return args[0] if column is None else derivative(args[0], column)
    if op == "mul" and any(arg._op == "exp" for arg in args):
        return total(of_logarithm(arg, column) for arg in args)
    if column is None:
        return log(formula)
    slope = derivative(formula, column)
    return slope if is_zero(slope) else slope / formula
