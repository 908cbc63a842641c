"""The `[prior]` of a product file: the law of a column that nobody observes."""

from __future__ import annotations

from typing import NamedTuple

from thiele.errors import InputError
from thiele.formulas.formula import Formula, as_formula
from thiele.io.products import schema
from thiele.io.products.formulas import Formulas, unknown_kind
from thiele.io.products.schema import Entries, shown, validated

DISCRETE = "values"
_KINDS = ("gamma", "lognormal", DISCRETE)


class Stated(NamedTuple):
    """A kind of law with its variance, or with its values and then as many weights."""

    kind: str
    formulas: list[Formula]


def _law(entry: object, formulas: Formulas) -> Stated:
    if not isinstance(entry, dict):
        raise InputError(f"a prior is a table such as {{ gamma = 0.25 }}, not {shown(entry)}")
    kind = next((key for key in _KINDS if key in entry), None)
    if kind is None:
        raise unknown_kind(entry, _KINDS, ["weights"])
    if kind != DISCRETE:
        if len(entry) > 1:
            raise InputError(f'"{kind}" gives the variance, and goes with no other key')
        return Stated(kind, [as_formula(formulas.formula(entry[kind], kind))])
    classes = validated(schema.Classes, entry)
    if not classes.values or len(classes.values) != len(classes.weights):
        raise InputError("a prior needs one weight for each value")
    listed = ((key, x) for key in (DISCRETE, "weights") for x in entry[key])
    return Stated(kind, [as_formula(formulas.formula(x, key)) for key, x in listed])


def prior_of(entries: Entries, formulas: Formulas) -> dict[str, Stated]:
    found = {}
    for name, entry in entries.items():
        with formulas.at("prior", name):
            found[name] = _law(entry, formulas)
    return found
