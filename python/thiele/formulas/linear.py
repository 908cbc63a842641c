"""Amounts taken apart into what is fixed and what goes with the premium or a reserve.

A minimum or maximum of those makes an amount linear only piece by piece. Each is a *kink*, and once
it is decided which side of it holds, the amount is linear again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from thiele.errors import InputError
from thiele.formulas.expression import walk
from thiele.formulas.formula import ONE, UNKNOWNS, ZERO, Formula, constant_value, uses
from thiele.formulas.functions import is_zero, product, total


class Parts(NamedTuple):
    """An amount equal to `fixed` plus each of the `UNKNOWNS` times its factor."""

    fixed: Formula
    per_premium: Formula = ZERO
    per_reserve: Formula = ZERO
    per_pricing_reserve: Formula = ZERO


def is_kink(node: Formula) -> bool:
    return node._op in ("min", "max") and uses(node, *UNKNOWNS)


def has_kinks(amount: Formula) -> bool:
    return uses(amount, *UNKNOWNS) and any(map(is_kink, walk([amount])))


def decided(
    amount: Formula, decide: Callable[[Formula, Formula], Formula | None], *, strict: bool = False
) -> Formula:
    """The amount with a choice in place of each kink.

    `decide` gets the kink and the gap a - b between its arguments. It gives a formula without
    unknowns that is positive where the gap is, and has no jump of its own within a piece, or None
    to leave the kink. With `strict`, the choice is undefined where the gap is, whatever its side.
    """
    if not has_kinks(amount):
        return amount
    done: dict[Formula, Formula] = {}
    for node in walk([amount]):
        args = tuple(done[arg] for arg in node._args)
        side = decide(node, args[0] - args[1]) if is_kink(node) else None
        if side is not None:
            cases = args if node._op == "max" else args[::-1]
            done[node] = Formula("select", (side, *cases), "rounding")
            if strict:
                parts = split(args[0] - args[1], "the amount")
                nothing = (part * 0.0 for part in parts if constant_value(part) is None)
                done[node] = total([done[node], *nothing])
        else:
            done[node] = node if args == node._args else Formula(node._op, args, node._data)
    return done[amount]


def check_solvable(amount: Formula, what: str) -> None:
    """Refuses an amount that is not linear in the unknowns between its kinks."""
    split(decided(amount, lambda kink, gap: split(gap, what).fixed), what)


def split(amount: Formula, what: str) -> Parts:
    """The parts of an amount, or an error if it is not linear in the unknowns."""
    if not uses(amount, *UNKNOWNS):
        return Parts(amount)
    done: dict[Formula, list[Formula]] = {}
    for node in walk([amount]):
        args = [done[arg] for arg in node._args]
        free = [not uses(arg, *UNKNOWNS) for arg in node._args]
        op = node._op
        if not uses(node, *UNKNOWNS):
            parts = list(Parts(node))
        elif op == "unknown":
            parts = [ZERO, *(ONE if node._data == name else ZERO for name in UNKNOWNS)]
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
                a if is_zero(a) and is_zero(b) else Formula(op, (node._args[0], a, b), node._data)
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
            name = next(name for name in UNKNOWNS if uses(node, name))
            raise InputError(
                f"{what} must be linear in th.{name}, apart from th.minimum and th.maximum, "
                f"so that it can be solved for, but it contains {node!r}"
            )
        done[node] = parts
    return Parts(*done[amount])
