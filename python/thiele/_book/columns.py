"""Which columns a policy needs for a given contract and basis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from thiele.contract import Contract
from thiele.errors import InputError
from thiele.formulas.formula import Formula, columns_of
from thiele.formulas.parameters import parameters_of
from thiele.interest import rates_in
from thiele.model import Basis, Model

DEFAULTS = {"elapsed": 0.0, "duration": 0.0, "count": 1.0, "premium": float("nan")}
"""The number columns that a policy may leave out. Only `premium` may be blank in a row."""

STATE_COLUMNS = ("state", "issue_state")

When: TypeAlias = tuple[tuple[str, str], ...]
"""Columns and their labels, in the order in which choices ask for them."""


def whose(when: When) -> str:
    return " and ".join(f'{column} "{label}"' for column, label in when)


class ColumnUse(NamedTuple):
    """The optional columns that a source lacks, and the headers in it that nothing reads."""

    defaulted: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class Needs:
    """The columns to read.

    `numbers` must be there, and so must `labels`, with one of the labels listed. Those in
    `DEFAULTS` and `STATE_COLUMNS`, and `id`, are read if present. `extra` columns must be there
    and are kept as they are, to group by.

    With `cases`, a row needs only what the case for its labels does, and `optional` are the columns
    that some case can do without. A case does not read its `ignored` columns, which have defaults.
    `future` allows dates of issue after the valuation date.

    `dates` are read if present, may be blank, and stand in for the valuation date. A date of birth
    among them is read only if an age follows from it. A column with the label "" may be blank.
    """

    numbers: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]]
    states: tuple[str, ...]
    extra: tuple[str, ...] = ()
    cases: tuple[tuple[When, Needs], ...] = ()
    optional: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    future: bool = False
    dates: tuple[str, ...] = ()

    def keeping(self, names: Iterable[str]) -> Needs:
        return replace(self, extra=tuple(dict.fromkeys((*self.extra, *names))))

    def without(self, names: Iterable[str]) -> Needs:
        hidden = set(names)
        return replace(
            self,
            numbers=tuple(name for name in self.numbers if name not in hidden),
            labels={name: cases for name, cases in self.labels.items() if name not in hidden},
            cases=tuple((when, needs.without(hidden)) for when, needs in self.cases),
            optional=tuple(name for name in self.optional if name not in hidden),
        )


def joined(cases: Sequence[tuple[When, Needs]]) -> Needs:
    """The needs of a book in which each row is one of the cases."""
    labels: dict[str, tuple[str, ...]] = {}
    read = []
    for when, needs in cases:
        own = [*((column, (label,)) for column, label in when), *needs.labels.items()]
        for name, known in own:
            labels[name] = tuple(dict.fromkeys((*labels.get(name, ()), *known)))
        read.append({*needs.numbers, *dict(own)})
    numbers = tuple(dict.fromkeys(name for _, needs in cases for name in needs.numbers))
    for name in labels.keys() & {*numbers, *DEFAULTS}:
        raise InputError(f'column "{name}" is used both as a number and as a label')
    states = tuple(dict.fromkeys(state for _, needs in cases for state in needs.states))
    optional = tuple(name for name in (*numbers, *labels) if not all(name in r for r in read))
    return Needs(numbers, labels, states, cases=tuple(cases), optional=optional)


def formulas_of(model: Model | Basis, contract: Contract | None = None) -> list[Formula]:
    """Every formula in the model or basis, and in the contract."""
    if isinstance(model, Basis):
        pricing = formulas_of(model.premium_basis) if model.premium_basis else []
        rates = [rate for rate in rates_in(model.interest) if isinstance(rate, Formula)]
        return formulas_of(model.model, contract) + rates + pricing
    formulas = model._formulas()
    if contract is not None:
        parts = [contract.term, contract._natural and contract._natural.frequency]
        for payments in contract._groups.values():
            parts += [part for payment in payments.values() for part in vars(payment).values()]
        formulas += [part for part in parts if isinstance(part, Formula)]
    return formulas


def needs_of(formulas: Iterable[Formula], states: tuple[str, ...]) -> Needs:
    formulas = list(formulas)
    for unfitted in parameters_of(formulas):
        raise InputError(unfitted.refusal)
    numbers, labels = columns_of(formulas)
    for name in labels.keys() & {*numbers, *DEFAULTS, "issue_age"}:
        raise InputError(f'column "{name}" is used both as a number and as a label')
    required = [name for name in dict.fromkeys(["issue_age", *numbers]) if name not in DEFAULTS]
    return Needs(tuple(required), labels, states)


def product_needs(contract: Contract, basis: Basis) -> Needs:
    return needs_of(formulas_of(basis, contract), basis.model.states)
