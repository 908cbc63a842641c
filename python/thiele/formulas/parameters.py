"""Numbers in a rate that are still to be estimated."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.expression import Cases, Steps
from thiele.formulas.formula import Formula, FormulaLike, as_formula, rewrite


@dataclass(frozen=True)
class Parameter:
    name: str
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf

    def __str__(self) -> str:
        return self.name

    @property
    def refusal(self) -> str:
        return (
            f'the parameter "{self.name}" is not yet fitted. Estimate it with experience.fit, and '
            "use the model of the result."
        )


def parameter(
    name: str, *, start: float | None = None, lower: float | None = None, upper: float | None = None
) -> Formula:
    """A number for `experience.fit` to estimate. One `name` is one number, wherever it stands.

    It stays from `lower` to `upper`, by default without bounds. A `start` for the search is seldom
    needed.

    >>> model = th.Model({("alive", "dead"): th.parameter("rate", lower=0)})
    >>> records = {"issue_age": 80, "span": [4, 6], "next_state": ["dead", "alive"]}
    >>> round(th.experience.fit(model, records).estimates["rate"], 4)  # 1 death in 10 years
    0.1
    """
    if not isinstance(name, str) or not name:
        raise InputError(f"a parameter's name must be text, not {name!r}")
    least = -math.inf if lower is None else limits.number(lower, f'lower of "{name}"')
    most = math.inf if upper is None else limits.number(upper, f'upper of "{name}"')
    if least >= most:
        raise InputError(f'lower of "{name}" must be below upper, not {least:g} and {most:g}')
    first = None if start is None else limits.number(start, f'start of "{name}"', least, most)
    return Formula("parameter", (), Parameter(name, first, least, most))


def parameters_of(formulas: Iterable[Formula]) -> list[Parameter]:
    """In the order in which they appear. Options may be given at any one mention of a name."""
    found: dict[str, Parameter] = {}
    pending, seen = list(formulas)[::-1], set()
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            # Steps and choices list their parts as they were written, after what they come to.
            pending += node._args[isinstance(node._data, Cases | Steps) :][::-1]
        if node._op == "parameter":
            new, bare = node._data, Parameter(node._data.name)
            old = found.setdefault(new.name, new)
            if bare not in (old, new) and old != new:
                raise InputError(
                    f'the parameter "{new.name}" is given two starts or sets of bounds'
                )
            found[new.name] = old if new == bare else new
    return list(found.values())


def with_parameters(formula: Formula, values: Mapping[str, FormulaLike]) -> Formula:
    """The formula with those parameters replaced."""

    def rule(node: Formula) -> Formula | None:
        named = node._op == "parameter" and node._data.name in values
        return as_formula(values[node._data.name]) if named else None

    return rewrite(formula, rule)
