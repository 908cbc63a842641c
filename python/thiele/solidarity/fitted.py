"""Plans with fitted rates or premiums, compiled once for all that differ only in their tables.

Each policy and prior has marginal rates and average premiums of its own, in formulas of one shape.
The first of a shape is compiled with stand-ins for its tables, which the others then replace.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec

import numpy as np

from thiele._engine.linear import Linear
from thiele._engine.program import Program
from thiele._systems.plan import Plan
from thiele._systems.programs import Programs, Recipe
from thiele._systems.schedule import Stream
from thiele.contract import Contract
from thiele.formulas.expression import walk
from thiele.formulas.formula import Formula, constant_value
from thiele.limits import Floats
from thiele.model import Basis
from thiele.solidarity.marginal import Changes

Options = ParamSpec("Options")
_TABLES = ("lookup", "rank")


class Fitted:
    """`contract` on the basis of `owner`, with a premium `pattern` and `changes` to its model."""

    def __init__(
        self,
        owner: Plan,
        contract: Contract,
        pattern: Sequence[Stream],
        changes: Changes,
    ) -> None:
        self._basis, self._contract = owner.basis, contract
        self._pattern, self._changes = pattern, changes
        rates, shares = changes
        roots = [*rates.values(), *shares.values(), *(stream.amount for stream in pattern)]
        parts = list(walk(roots))
        self._tables: list[Floats] = [part._data for part in parts if part._op in _TABLES]

        def template() -> tuple[Plan, list[Floats]]:
            twins = _with_stand_ins(parts)
            return self._plan(twins), [twins[p]._data for p in parts if p._op in _TABLES]

        ends = tuple(None if s.until is None else constant_value(s.until) for s in pattern)
        key = contract, tuple(rates), tuple(shares), ends, _shape(parts, roots)
        self._template, self._stand_ins = owner.cache.get(key, template)

    def _plan(self, twins: Mapping[Formula, Formula]) -> Plan:
        rates = {key: twins.get(rate, rate) for key, rate in self._changes.rates.items()}
        shares = {number: twins.get(q, q) for number, q in self._changes.shares.items()}
        basis = Basis(Changes(rates, shares).applied(self._basis.model), self._basis.interest)
        pattern = [s.paying(twins.get(s.amount, s.amount)) for s in self._pattern]
        return Plan(self._contract, basis, pattern)

    def of(
        self,
        build: Callable[Concatenate[Plan, Options], Linear],
        *arguments: Options.args,
        **options: Options.kwargs,
    ) -> Program:
        """As `Programs.of`, for a Markov model."""
        compiled = self._template.programs.of(build, *arguments, **options)
        assert isinstance(compiled, Program)
        return compiled.with_tables(
            self._stand_ins, self._tables, lambda: build(self._plan({}), *arguments, **options)
        )


class _FittedPrograms(Programs[Plan]):
    def __init__(self, plan: Plan, fitted: Fitted) -> None:
        super().__init__(plan)
        self._fitted = fitted

    def _compile(self, recipe: Recipe) -> Program:
        return self._fitted.of(recipe)


class FittedPlan(Plan):
    """`contract` on the basis of `owner`, with a fitted premium `pattern`."""

    def __init__(self, owner: Plan, contract: Contract, pattern: Sequence[Stream]) -> None:
        super().__init__(contract, owner.basis, pattern)
        self.programs = _FittedPrograms(self, Fitted(owner, contract, pattern, Changes({}, {})))


def _shape(parts: Sequence[Formula], roots: Sequence[Formula]) -> tuple[Any, ...]:
    """Everything that the compiler reads but the tables."""
    numbers = {part: k for k, part in enumerate(parts)}
    return tuple(numbers[root] for root in roots), *(
        (
            part._op,
            None if part._op in (*_TABLES, "bounded") else part._data,
            *(numbers[arg] for arg in part._args),
        )
        for part in parts
    )


def _with_stand_ins(parts: Sequence[Formula]) -> dict[Formula, Formula]:
    """The parts with tables that are unlike any other, and from which nothing can be assumed."""
    twins: dict[Formula, Formula] = {}
    for k, part in enumerate(parts):
        data = part._data
        if part._op in _TABLES:
            data = np.append(data, np.pi * (1 + k * 1e-9))
        twins[part] = Formula(part._op, tuple(twins[arg] for arg in part._args), data)
    return twins
