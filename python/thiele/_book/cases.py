"""The cases that choices by label give: for each, an ordinary contract and ordinary bases."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from thiele._book.columns import STATE_COLUMNS, When
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.formulas.choices import Choice
from thiele.model import Basis

Contracts: TypeAlias = Contract | Choice[Contract]
Bases: TypeAlias = Basis | Choice[Basis]


def _open_choices(thing: object) -> list[Choice[Any]]:
    if isinstance(thing, Basis):
        return [*_open_choices(thing.interest), *_open_choices(thing.premium_basis)]
    return [thing] if isinstance(thing, Choice) else []


def _narrowed(thing: Any, labels: Mapping[str, str]) -> Any:
    """The thing as far as these labels settle it. The same labels give the very same object."""
    while isinstance(thing, Choice) and labels.get(thing.column) in thing.cases:
        thing = thing.cases[labels[thing.column]]
    if not isinstance(thing, Basis):
        return thing
    interest, pricing = _narrowed(thing.interest, labels), _narrowed(thing.premium_basis, labels)
    if interest is thing.interest and pricing is thing.premium_basis:
        return thing
    # Interest by state has no hash, and the basis keeps it alive.
    key = "narrowed", id(interest), pricing
    return thing._cache.setdefault(key, Basis(thing.model, interest, premium_basis=pricing))


def cases_of(things: Sequence[Any], when: When = ()) -> Iterator[tuple[When, list[Any]]]:
    """Each combination of labels that all the things provide for, with what it chooses of them."""
    chosen = [_narrowed(thing, dict(when)) for thing in things]
    choices = [choice for thing in chosen for choice in _open_choices(thing)]
    if not choices:
        yield when, chosen
        return
    column = choices[0].column
    if column in STATE_COLUMNS:
        raise InputError(f'contracts, bases and interest cannot be chosen by "{column}"')
    if any(choice.column in dict(when) for choice in choices):
        return  # A choice lacks the label that an earlier one has settled.
    for label in choices[0].cases:
        yield from cases_of(things, (*when, (column, label)))


def leaves(thing: Any) -> list[Any]:
    """All that a choice can give, or else the thing itself."""
    return list(thing._leaves()) if isinstance(thing, Choice) else [thing]
