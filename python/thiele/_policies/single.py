"""One policy, from a mapping."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NoReturn

from thiele import limits
from thiele._book.book import Book, Labels, Numbers
from thiele._book.columns import DEFAULTS, STATE_COLUMNS, Needs, needs_of
from thiele._book.frequencies import (
    Frequencies,
    by_frequency,
    open_frequencies,
    with_frequencies,
)
from thiele.errors import InputError, suggestion
from thiele.formulas.expression import label_text
from thiele.formulas.formula import Formula, columns_of
from thiele.model import Model

Policy = Mapping[str, Any]
_OPTIONAL = (*DEFAULTS, *STATE_COLUMNS)


def as_mapping(policy: Policy) -> Policy:
    if not hasattr(policy, "keys"):
        raise InputError(f"a policy is a mapping such as {{'issue_age': 40}}, not {policy!r}")
    return dict(policy)


def read_policy(policy: Policy, needs: Needs) -> Book:
    if type(policy) is not dict:
        policy = as_mapping(policy)
    numbers: dict[str, Numbers] = dict(DEFAULTS)
    first = Labels(0.0, needs.states)
    labels = {"state": first, "issue_state": first}
    spare = []
    for name, value in policy.items():
        if name in DEFAULTS or name in needs.numbers:
            if type(value) is int and -1e15 < value < 1e15:
                numbers[name] = float(value)
            elif type(value) is float and value - value == 0:
                numbers[name] = value
            elif value is not None or name != "premium":
                numbers[name] = limits.number(value, f"the policy's {name}")
        elif name in STATE_COLUMNS:
            labels[name] = _label(name, value, needs.states)
        elif name in needs.labels:
            labels[name] = _label(name, value, needs.labels[name])
        elif name != "id":
            spare.append(str(name))
    for name in (*needs.numbers, *needs.labels):
        if name not in numbers and name not in labels:
            _missing(name, spare)
    if spare:
        _check_spare(tuple(spare), tuple(name for name in _OPTIONAL if name not in policy))
    return Book(1, numbers, labels)


def read_case(policy: Policy, needs: Needs) -> tuple[int, Policy]:
    """The policy's position among the cases, and the policy without what only others read."""
    given = as_mapping(policy)
    if not needs.cases:
        return 0, given
    among, depth = dict(enumerate(when for when, _ in needs.cases)), 0
    while depth < len(first := next(iter(among.values()))):
        column = first[depth][0]
        if column not in given:
            _missing(column, [str(name) for name in given if name not in needs.numbers])
        known = tuple(dict.fromkeys(when[depth][1] for when in among.values()))
        label = known[int(_label(column, given[column], known).codes)]
        among = {k: when for k, when in among.items() if when[depth][1] == label}
        depth += 1
    (number,) = among
    own = needs.cases[number][1]
    unread = {*needs.numbers, *needs.labels, *own.ignored} - {*own.numbers, *own.labels}
    for name in STATE_COLUMNS:
        value = given.get(name)
        if value is None or value != value or not str(value).strip():
            unread.add(name)
    return number, {name: value for name, value in given.items() if name not in unread}


def read_frequencies(policy: Policy, formulas: list[Formula]) -> Frequencies:
    """The policy's own value of each."""
    if not formulas:
        return {}
    needs = needs_of(formulas, ("",))
    read = (*needs.numbers, *needs.labels, *DEFAULTS)
    own = {name: value for name, value in as_mapping(policy).items() if name in read}
    # Select mortality is asked for without an age, and a valuation will miss it later.
    if not any("issue_age" in columns_of([formula])[0] for formula in formulas):
        own["issue_age"] = 0.0
    return next(by_frequency(formulas, read_policy(own, needs)))[1]


def model_for(model: Model, policy: Policy) -> Model:
    """The model with the frequencies that the policy gives to its moves."""
    if not isinstance(model, Model) or not model._moves:
        return model
    return with_frequencies(model, read_frequencies(policy, open_frequencies([model])))


def _label(name: str, value: object, known: tuple[str, ...]) -> Labels:
    text = label_text(value)
    if text not in known:
        kind = "state" if name in STATE_COLUMNS else "label"
        raise InputError(f'column {name}: unknown {kind} "{text}". {suggestion(text, known)}')
    return Labels(float(known.index(text)), known)


def _missing(name: str, spare: list[str]) -> NoReturn:
    why = ", which th.year counts from" if name == "issue_year" else ""
    nearest = f" {suggestion(name, spare)}" if spare else ""
    raise InputError(f'the policy has no "{name}"{why}.{nearest}')


@lru_cache(maxsize=256)
def _check_spare(spare: tuple[str, ...], absent: tuple[str, ...]) -> None:
    """Keys that nothing reads are allowed, unless one may be meant for a key with a default."""
    from thiele._policies.lookalikes import resembles

    for key in spare:
        for name in absent:
            if resembles(key, name):
                unit = ", in years" if name in ("elapsed", "duration") else ""
                raise InputError(f'unknown key "{key}" in the policy. Did you mean "{name}"{unit}?')
