"""Frequencies that differ by policy: the rows that share them, and the product for those rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele.contract import Contract
from thiele.formulas.evaluate import evaluate_parts
from thiele.formulas.formula import Formula, columns_of, rewrite
from thiele.limits import Integers
from thiele.model import Basis, Model

Thing = TypeVar("Thing", Contract, Basis, Model)
Frequencies: TypeAlias = Mapping[Formula, int]
_KEPT = 256


def _holders(thing: Contract | Basis | Model | None) -> list[Any]:
    if isinstance(thing, Basis):
        return _holders(thing.model) + _holders(thing.premium_basis)
    if isinstance(thing, Model):
        return [move for _, move in thing._moves]
    if thing is None:
        return []
    return [thing._natural, *(p for named in thing._groups.values() for p in named.values())]


def open_frequencies(things: Iterable[Contract | Basis | Model]) -> list[Formula]:
    """The frequencies that only a policy's columns can settle."""
    found = (getattr(each, "frequency", None) for thing in things for each in _holders(thing))
    return list(dict.fromkeys(each for each in found if isinstance(each, Formula)))


def _values(formula: Formula, book: Book) -> Any:
    """Each policy's frequency, or one for all."""
    values: dict[str, Any] = dict(book.numbers)

    def numbered(node: Formula) -> Formula | None:
        # A book's labels are numbers already, and their text would take a call for each row.
        if node._op != "code":
            return None
        values[name := f"_label{len(values)}"] = book[node._data]
        return Formula("col", (), name)

    if formula._op == "col":
        found = values[formula._data]
    else:
        plain = rewrite(formula, numbered)
        found = evaluate_parts(plain, values)[plain]
    with np.errstate(invalid="ignore"):
        whole = np.asarray(found + 0.5).astype(np.int16)
        good = (whole >= 1) & (whole <= limits.FREQUENCY) & (np.abs(found - whole) < 1e-9)
    if not good.all():
        numbers, labels = columns_of([formula])
        rule = f"a frequency must be a whole number from 1 to {limits.FREQUENCY}"
        given = "not {:g}" if formula._op == "col" else "and this row's is not"
        book.refuse(~good, f"{rule}, {given}", next(iter([*numbers, *labels]), None))
    return whole


def _split(
    columns: list[Any], rows: Integers | None
) -> Iterator[tuple[Integers | None, tuple[int, ...]]]:
    if not columns:
        yield rows, ()
        return
    values = columns[0] if rows is None or not columns[0].ndim else columns[0][rows]
    alike = values.min() == values.max()
    for value in [values.min()] if alike else np.flatnonzero(np.bincount(values)):
        own = rows
        if not alike:
            own = np.flatnonzero(values == int(value))
            own = own if rows is None else rows[own]
        for index, rest in _split(columns[1:], own):
            yield index, (int(value), *rest)


def by_frequency(
    formulas: list[Formula], book: Book
) -> Iterator[tuple[Integers | None, Frequencies]]:
    """The positions of the policies that share their frequencies (None for all), and those."""
    keys = [formula._data if formula._op == "col" else formula for formula in formulas]
    distinct = dict(zip(keys, formulas, strict=True))
    for rows, values in _split([_values(formula, book) for formula in distinct.values()], None):
        found = dict(zip(distinct, values, strict=True))
        yield rows, {formula: found[key] for formula, key in zip(formulas, keys, strict=True)}


def _fixed(holder: Any, frequencies: Frequencies) -> Any:
    if getattr(holder, "frequency", None) not in frequencies:
        return holder
    fixed = copy(holder)
    vars(fixed)["frequency"] = frequencies[holder.frequency]
    return fixed


@lru_cache(maxsize=_KEPT)
def _contract(contract: Contract, pairs: tuple[tuple[Formula, int], ...]) -> Contract:
    frequencies = dict(pairs)
    groups = {
        group: {name: _fixed(payment, frequencies) for name, payment in named.items()}
        for group, named in contract._groups.items()
    }
    return contract._with(groups, _fixed(contract._natural, frequencies))


def with_frequencies(thing: Thing, frequencies: Frequencies) -> Thing:
    """The same frequencies give the very same object, so that nothing is compiled twice."""
    pairs = tuple((formula, frequencies[formula]) for formula in open_frequencies([thing]))
    if not pairs:
        return thing
    if isinstance(thing, Contract):
        return _contract(thing, pairs)
    found: Thing | None = thing._cache.get(pairs)
    if found is None:
        if isinstance(thing, Model):
            found = thing._with(moves=[(key, _fixed(m, frequencies)) for key, m in thing._moves])
        else:
            pricing = thing.premium_basis and with_frequencies(thing.premium_basis, frequencies)
            model = with_frequencies(thing.model, frequencies)
            found = Basis(model, thing.interest, premium_basis=pricing)
        thing._cache[pairs] = found
    return found
