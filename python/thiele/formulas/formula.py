"""The one immutable type that rates, amounts and terms are made of."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn, TypeAlias

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.evaluate import evaluate_strictly
from thiele.formulas.expression import Expression, walk
from thiele.formulas.text import to_text

CLOCKS = ("age", "time", "year", "duration")
RESERVES = ("reserve", "pricing_reserve")
UNKNOWNS = ("premium", *RESERVES)


class Formula(Expression):
    """A function of the clocks and of a policy's columns.

    Build one from `age`, `time`, `year`, `duration`, `col` and numbers with ordinary
    arithmetic. Call it to see its value: `mortality(age=40)`.

    >>> benefit = th.col("income") * 1.02**th.time
    >>> round(benefit(income=1000, time=2), 2)
    1040.4
    """

    __slots__ = ("_depth", "_uses")
    __array_ufunc__ = None

    _args: tuple[Formula, ...]
    _depth: int
    _uses: frozenset[str]

    def __init__(self, op: str, args: tuple[Formula, ...] = (), data: Any = None) -> None:
        depth = 0
        uses = frozenset((data,)) if op in ("clock", "unknown") else _NOTHING
        for arg in args:
            depth = max(depth, arg._depth)
            if arg._uses:
                uses |= arg._uses
        put = object.__setattr__
        put(self, "_op", op)
        put(self, "_args", args)
        put(self, "_data", data)
        put(self, "_depth", depth + 1)
        put(self, "_uses", uses)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a formula cannot be changed")

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self._op, self._data, *self._args)

    def __bool__(self) -> NoReturn:
        raise InputError("a formula is neither true nor false: choose with th.steps or th.by")

    def __call__(self, **values: Any) -> Any:
        """The value at `values`: the clocks and columns by name, which may be arrays."""
        return evaluate_strictly(self, values)

    def __repr__(self) -> str:
        return to_text(self)

    def __add__(self, other: FormulaLike) -> Formula:
        return Formula("add", (self, as_formula(other)))

    def __radd__(self, other: float) -> Formula:
        return Formula("add", (as_formula(other), self))

    def __sub__(self, other: FormulaLike) -> Formula:
        return Formula("sub", (self, as_formula(other)))

    def __rsub__(self, other: float) -> Formula:
        return Formula("sub", (as_formula(other), self))

    def __mul__(self, other: FormulaLike) -> Formula:
        return Formula("mul", (self, as_formula(other)))

    def __rmul__(self, other: float) -> Formula:
        return Formula("mul", (as_formula(other), self))

    def __truediv__(self, other: FormulaLike) -> Formula:
        return Formula("div", (self, as_formula(other)))

    def __rtruediv__(self, other: float) -> Formula:
        return Formula("div", (as_formula(other), self))

    def __pow__(self, other: FormulaLike) -> Formula:
        return Formula("pow", (self, as_formula(other)))

    def __rpow__(self, other: float) -> Formula:
        return Formula("pow", (as_formula(other), self))

    def __neg__(self) -> Formula:
        return Formula("mul", (constant(-1.0), self))

    def __pos__(self) -> Formula:
        return self


FormulaLike: TypeAlias = Formula | float
_NOTHING: frozenset[str] = frozenset()


def _restore(kind: type[Formula], op: str, data: Any, *args: Formula) -> Formula:
    formula = object.__new__(kind)
    Formula.__init__(formula, op, args, data)
    return formula


def constant(value: float) -> Formula:
    return Formula("const", (), value)


ZERO = constant(0.0)
ONE = constant(1.0)


def as_formula(value: object, what: str = "a number in a formula") -> Formula:
    if isinstance(value, Formula):
        return value
    if type(value) is float and value - value == 0:
        return constant(value)
    refusal = getattr(value, "refusal", None)
    if isinstance(refusal, str):
        raise InputError(refusal)
    if callable(value):
        raise InputError(f"{what} is a Python function: wrap it in th.function")
    return constant(limits.number(value, what))


def checked(value: object, what: str, allowed: Iterable[str]) -> Formula:
    """`value` as a formula within the limits that uses only the `allowed` clocks and unknowns."""
    formula = as_formula(value, what)
    for name in sorted(formula._uses.difference(allowed)):
        raise InputError(f"{what} cannot depend on th.{name}")
    if formula._depth > limits.FORMULA_DEPTH:
        raise InputError(f"{what} is nested more than {limits.FORMULA_DEPTH} levels deep")
    if sum(1 for _ in walk([formula])) > limits.FORMULA_PARTS:
        raise InputError(f"{what} has more than {limits.FORMULA_PARTS:,} parts")
    return formula


def uses(formula: Formula, *names: str) -> bool:
    """Whether the formula mentions any of these clocks or unknowns."""
    return not formula._uses.isdisjoint(names)


def constant_value(formula: Formula) -> float | None:
    return float(formula._data) if formula._op == "const" else None


def rewrite(formula: Formula, rule: Callable[[Formula], Formula | None]) -> Formula:
    """The formula with each part for which `rule` gives a replacement replaced."""
    done: dict[Formula, Formula] = {}
    for node in walk([formula]):
        new = rule(node)
        if new is None:
            args = tuple(done[arg] for arg in node._args)
            new = node if args == node._args else Formula(node._op, args, node._data)
        done[node] = new
    return done[formula]


def substitute(
    formula: Formula, columns: Mapping[str, Formula] | None = None, **leaves: Formula
) -> Formula:
    """The formula with clocks and unknowns, named by keyword, and columns replaced."""
    if not columns and not uses(formula, *leaves):
        return formula

    def rule(node: Formula) -> Formula | None:
        if node._op in ("clock", "unknown"):
            return leaves.get(node._data)
        return columns.get(node._data) if columns and node._op == "col" else None

    return rewrite(formula, rule)


def columns_of(roots: Iterable[Formula]) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """The number columns that the formulas read, and the label columns with their labels."""
    numbers: dict[str, None] = {}
    labels: dict[str, tuple[str, ...]] = {}
    for node in walk(roots):
        if node._op == "col":
            numbers[node._data] = None
        elif node._op == "clock" and node._data == "year":
            numbers["issue_year"] = None
        elif node._op == "code":
            name, cases = node._data
            labels[name] = tuple(dict.fromkeys((*labels.get(name, ()), *cases)))
    return list(numbers), labels


def sole_column(formula: Formula) -> str | None:
    """The only column that the formula reads, if there is just one."""
    numbers, labels = columns_of([formula])
    names = [*numbers, *labels]
    return names[0] if len(names) == 1 else None
