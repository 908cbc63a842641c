"""The interest of a product file: a rate, a formula or a curve, perhaps by state or by label."""

from __future__ import annotations

from typing import Any

from thiele.errors import InputError
from thiele.formulas.functions import by
from thiele.interest import Curve, effective_rate
from thiele.io.curves.quotes import quoted_curve
from thiele.io.curves.reading import read_curve
from thiele.io.products import schema
from thiele.io.products.formulas import KINDS, Formulas
from thiele.io.products.schema import Entries, shown, validated
from thiele.limits import SAME_DATE


def interest_of(entry: object, formulas: Formulas, *keys: str) -> Any:
    """What `Basis` takes as interest, and goes on to check."""
    with formulas.at(*keys):
        if isinstance(entry, dict):
            return _structured(entry, formulas)
        rate = formulas.formula(entry)
        if not isinstance(rate, float):
            formulas.check_format(f"a plain number is needed, not {shown(entry)}. A formula")
        return rate


def _structured(entry: Entries, formulas: Formulas) -> Any:
    if "by" in entry or "cases" in entry:
        formulas.check_format("interest by label")
        choice = validated(schema.By, entry)
        cases = {key: interest_of(x, formulas, "cases", key) for key, x in choice.cases.items()}
        for label, case in cases.items():
            # Once they are one formula, a bad number would be found only by a policy that has it.
            if isinstance(case, float):
                effective_rate(case, f'interest for "{label}"')
        return by(choice.by, cases)
    if "states" in entry:
        formulas.check_format("interest by state")
        states = validated(schema.ByState, entry).states
        return {key: interest_of(x, formulas, "states", key) for key, x in states.items()}
    if not entry.keys().isdisjoint(KINDS):
        # As a formula a table is a force, so its figures would not be the rates that they seem.
        raise InputError('a table is not interest. Write rates that change as "steps(time, ...)".')
    return _curve(entry, formulas)


def _curve(entry: Entries, formulas: Formulas) -> Curve:
    section: schema.AnyCurve
    if "maturities" in entry or "rates" in entry:
        section = validated(schema.InlineCurve, entry)
        curve = quoted_curve(**section.stated("smith_wilson"))
    else:
        section = validated(schema.CurveFile, entry)
        keywords = formulas.keywords(section, "curve", "smith_wilson")
        curve = read_curve(formulas.source(section.curve), **keywords)
    if section.smith_wilson is None:
        return curve
    formulas.check_keys(section, "smith_wilson")
    if "beyond" in entry:
        raise InputError('"beyond" and "smith_wilson" both say what follows the last maturity')
    with formulas.at("smith_wilson"):
        return _extrapolated(curve, validated(schema.SmithWilson, section.smith_wilson))


def _extrapolated(curve: Curve, method: schema.SmithWilson) -> Curve:
    first, last = curve.maturities[[0, -1]]
    point = last if method.last_liquid is None else method.last_liquid
    if not first - SAME_DATE <= point <= last + SAME_DATE:
        raise InputError(
            f"last_liquid must be within the curve's {first:g} to {last:g} years, not {point:g}"
        )
    liquid = curve.maturities <= point + SAME_DATE
    keywords = method.stated("last_liquid")
    return Curve.smith_wilson(curve.maturities[liquid], curve.rates[liquid], **keywords)
