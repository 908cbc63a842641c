"""Amounts taken apart into what is fixed and what goes with the premium or the reserve."""

from __future__ import annotations

from dataclasses import dataclass

from thiele.errors import InputError
from thiele.formulas.expression import walk
from thiele.formulas.formula import ONE, ZERO, Formula, uses
from thiele.formulas.functions import is_zero, product, select, total


@dataclass(frozen=True)
class Parts:
    """An amount equal to `fixed + per_premium · premium + per_reserve · reserve`."""

    fixed: Formula
    per_premium: Formula = ZERO
    per_reserve: Formula = ZERO

    def all(self) -> tuple[Formula, ...]:
        return self.fixed, self.per_premium, self.per_reserve


def split(amount: Formula, what: str) -> Parts:
    """The parts of an amount, or an error if it is not linear in the two unknowns."""
    if not uses(amount, "premium", "reserve"):
        return Parts(amount)
    done: dict[Formula, list[Formula]] = {}
    for node in walk([amount]):
        args = [done[arg] for arg in node._args]
        free = [not uses(arg, "premium", "reserve") for arg in node._args]
        op = node._op
        if not uses(node, "premium", "reserve"):
            parts = [node, ZERO, ZERO]
        elif op == "unknown":
            parts = [ZERO, ONE, ZERO] if node._data == "premium" else [ZERO, ZERO, ONE]
        elif op == "add":
            parts = [total(pair) for pair in zip(*args, strict=True)]
        elif op == "sub":
            parts = [a if is_zero(b) else total([a, -b]) for a, b in zip(*args, strict=True)]
        elif op == "mul" and any(free):
            factor, rest = (0, 1) if free[0] else (1, 0)
            parts = [product(node._args[factor], part) for part in args[rest]]
        elif op == "div" and free[1]:
            parts = [part if is_zero(part) else part / node._args[1] for part in args[0]]
        elif op == "select" and free[0]:
            parts = [
                a if is_zero(a) and is_zero(b) else select(node._args[0], a, b)
                for a, b in zip(args[1], args[2], strict=True)
            ]
        elif op == "bounded":
            parts = [
                part
                if is_zero(part)
                else Formula(op, (part, *(a[0] for a in args[1:])), node._data)
                for part in args[0]
            ]
        else:
            name = "premium" if uses(node, "premium") else "reserve"
            raise InputError(
                f"{what} must be linear in th.{name}, so that it can be solved for, "
                f"but it contains {node!r}"
            )
        done[node] = parts
    return Parts(*done[amount])
