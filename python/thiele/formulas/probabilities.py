"""Yearly probabilities and the forces that give them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import factorial
from typing import TypeVar

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.certainty import is_table, kept_certain
from thiele.formulas.expression import walk
from thiele.formulas.formula import (
    ZERO,
    Formula,
    FormulaLike,
    as_formula,
    constant,
    constant_value,
    rewrite,
)
from thiele.formulas.functions import UNDEFINED, exp, log, product, total
from thiele.formulas.lines import number_in
from thiele.formulas.tables import CERTAIN
from thiele.formulas.text import to_text

Name = TypeVar("Name")

_SMALL = 0.01
"""Below this a series takes over, since 1 - q has lost the digits of q."""
_ROUNDING = 4e-16


@dataclass(frozen=True)
class _Derived:
    """Names a formula in print. Its one key is a probability, unless it is made from a force."""

    label: str
    what: str = "the probability"
    certain: bool = False
    """It is a force, which is that of a certain exit where the probability is 1."""

    def explain(self, *keys: float) -> tuple[str, str | None]:
        if not keys:
            return "th.probability needs a force of 0 or more", None
        return f"{self.what} is {keys[0]:.10g}, but must be from 0 to 1", None


def _smoothly(condition: Formula, positive: Formula, otherwise: Formula) -> Formula:
    """A choice that puts no kink or jump into a piece."""
    return Formula("select", (condition, positive, otherwise), "rounding")


def _series(x: Formula, coefficients: list[float]) -> Formula:
    """Σ c_k x^k from k = 1."""
    value = ZERO
    for coefficient in reversed(coefficients):
        value = product(x, total([constant(coefficient), value]))
    return value


def _from_force(force: Formula) -> Formula:
    mu = kept_certain(force)
    small = _series(mu, [(-1.0) ** (k + 1) / factorial(k) for k in range(1, 8)])
    q = _smoothly(mu - _SMALL, 1.0 - exp(-mu), _smoothly(-1e-13 - mu, UNDEFINED, small))
    return Formula("bounded", (q,), _Derived(f"probability({to_text(force)})"))


def _folded(formula: Formula) -> Formula:
    """A plain number, if it reads no clock or column."""
    return constant(float(formula())) if number_in(formula) is not None else formula


def probability(force: FormulaLike) -> Formula:
    """The chance 1 - exp(-force) of a move within a year, where no other move competes.

    `force` is a rate a year. A table gives its own q, whatever its `fractional` assumption.

    >>> round(th.probability(0.1)(), 5)
    0.09516
    """

    def level(node: Formula) -> Formula | None:
        if not is_table(node) or node._data.fractional == "constant":
            return None
        source = replace(node._data, fractional="constant")
        return Formula("bounded", (node._args[-1], *node._args[1:-1]), source)

    return _folded(_from_force(rewrite(as_formula(force, "the force"), level)))


def with_tables_as_q(formula: Formula) -> Formula:
    """Where a probability is expected a table stands for its q, unless it is in an exponent."""
    done: dict[Formula, Formula] = {}
    for node in walk([formula]):
        args = tuple(done[arg] for arg in node._args)
        if is_table(node):
            done[node] = probability(node)
        elif node._op == "exp" or isinstance(node._data, _Derived) or args == node._args:
            done[node] = node
        else:
            done[node] = Formula(node._op, args, node._data)
    return done[formula]


def within_bounds(q: Formula, what: str = "the probability") -> Formula:
    """`q`, which is undefined, and can say why, outside [0, 1]."""
    known = constant_value(q)
    if known is not None:
        return constant(limits.number(1.0 if 1 < known <= 1 + _ROUNDING else known, what, 0, 1))
    inside = _smoothly(q * (1.0 + _ROUNDING - q) + 1e-300, q, UNDEFINED)
    return Formula("bounded", (inside, q), _Derived(to_text(q), what))


def _force_per_q(q: Formula) -> Formula:
    """-log(1 - q) / q."""
    large = _smoothly(1.0 - _ROUNDING - q, -log(1.0 - q) / q, constant(CERTAIN))
    return _smoothly(q - _SMALL, large, 1.0 + _series(q, [1 / k for k in range(2, 10)]))


def _force(q: Formula, whole: Formula, label: str) -> Formula:
    derived = _Derived(label, certain=True)
    found = Formula("bounded", (q * _force_per_q(whole), whole), derived)
    known = number_in(found)
    return found if known is None or known > 1e6 else constant(known)


def force(q: FormulaLike) -> Formula:
    """The constant force -log(1 - q) that gives the yearly probability `q`.

    So 80% of a table's q is `force(0.8 * probability(table))`. With q = 1 everyone moves at once.

    >>> round(th.force(0.1)(), 5)  # -log(0.9)
    0.10536
    """
    given = with_tables_as_q(as_formula(q, "the probability"))
    checked = within_bounds(_folded(given))
    return _force(checked, checked, f"force({to_text(given)})")


def decrements(probabilities: Mapping[Name, FormulaLike]) -> dict[Name, Formula]:
    """The forces, by name, that together give these dependent yearly `probabilities`.

    Those map names to numbers, formulas or tables. Each force is constant over the year: μ_k =
    -log(1 - q) q_k / q, where q is the sum of the q_k.

    >>> forces = th.decrements({"dead": 0.01, "lapsed": 0.05})
    >>> model = th.Model({("active", target): force for target, force in forces.items()})
    >>> th.transition_matrix(model, {"issue_age": 40}, 1)[0].round(4).tolist()
    [0.94, 0.01, 0.05]
    """
    if not isinstance(probabilities, Mapping) or not probabilities:
        raise InputError('decrements needs a mapping such as {"dead": 0.01, "lapsed": 0.05}')
    each = {}
    for name, q in probabilities.items():
        what = f'the probability of "{name}"'
        each[name] = within_bounds(_folded(with_tables_as_q(as_formula(q, what))), what)
    whole = within_bounds(_folded(total(each.values())), "the sum of the decrements")
    return {name: _force(q, whole, f"dependent({to_text(q)})") for name, q in each.items()}
