"""The contract of a product file."""

from __future__ import annotations

from collections.abc import Mapping

from thiele.contract import CEDED, GROUPS, Contract
from thiele.errors import InputError
from thiele.io.products import schema
from thiele.io.products.formulas import CONTINUOUS, Formulas, unknown_kind
from thiele.io.products.schema import shown, validated
from thiele.model import Basis, Model, check_state
from thiele.payments import At, Natural, On, Payment, While

ANY_STATE = "*"

_PAYMENTS: Mapping[str, tuple[type[schema.Payment], type[Payment]]] = {
    "while": (schema.While, While),
    "on": (schema.On, On),
    "at": (schema.At, At),
}
_FORMULA_KEYS = ("amount", "time", "start", "end", "waiting", "max_duration")


def _payment(entry: object, model: Model, formulas: Formulas) -> Payment:
    if not isinstance(entry, dict):
        raise InputError(f'a payment is a table such as {{ on = "dead" }}, not {shown(entry)}')
    kinds = [kind for kind in _PAYMENTS if kind in entry]
    if not kinds:
        raise unknown_kind(entry, tuple(_PAYMENTS), schema.keys_of(schema.While, schema.On))
    if len(kinds) > 1:
        raise InputError(f"a payment has only one of the keys {', '.join(kinds)}")
    section, kind = _PAYMENTS[kinds[0]]
    given = validated(section, entry)
    if kind is On:
        formulas.check_keys(given, "timing")
    keywords = given.stated()
    for key, value in keywords.items():
        if key in _FORMULA_KEYS:
            keywords[key] = formulas.formula(value, "at" if key == "time" else key)
        elif key == "frequency":
            keywords[key] = formulas.frequency(value)
        elif key in ("state", "source") and value == ANY_STATE:
            keywords[key] = None
        elif key in ("state", "source", "target"):
            for state in [value] if isinstance(value, str) else value:
                check_state(model, state)
    return kind(**keywords)


def contract_of(section: schema.Contract, basis: Basis, formulas: Formulas) -> Contract:
    formulas.check_keys(section, CEDED)
    groups: dict[str, dict[str, Payment]] = {group: {} for group in (*GROUPS, CEDED)}
    for group, payments in groups.items():
        for name, entry in getattr(section, group).items():
            with formulas.at(group, name):
                payments[name] = _payment(entry, basis.model, formulas)
    premiums: dict[str, Payment] | Natural = groups["premiums"]
    if section.natural_premiums is not None:
        with formulas.at("natural_premiums"):
            if premiums:
                raise InputError("a contract has either premiums or natural_premiums, not both")
            frequency = validated(schema.Natural, section.natural_premiums).frequency
            premiums = Natural(None if frequency == CONTINUOUS else formulas.frequency(frequency))
    term = None if section.term is None else formulas.formula(section.term, "term")
    return Contract(term, groups["benefits"], premiums, groups["expenses"], groups[CEDED])
