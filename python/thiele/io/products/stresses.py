"""Stresses in a product file's scenarios, and files of stresses with their correlations."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from thiele.errors import InputError
from thiele.io.products import schema
from thiele.io.products.documents import data_of, text_of
from thiele.io.products.formulas import Formulas, Misplaced
from thiele.io.products.interest import interest_of
from thiele.io.products.schema import Entries, validated
from thiele.stresses.stress import ON_INTEREST, ON_PAYMENTS, ON_RATES, Stress


def _is_by_years(entry: object) -> bool:
    return isinstance(entry, dict) and any(key[:1].isdigit() for key in entry)


def _size(entry: Any, formulas: Formulas, *keys: str) -> Any:
    """A number or formula, or a table of them by years."""
    if not _is_by_years(entry):
        return formulas.formula(entry, *keys)
    sizes = {}
    with formulas.at(*keys):
        formulas.check_format("a size by years")
        for key, value in entry.items():
            if _is_by_years(value):
                raise InputError('a fraction of a year goes in quotes, as in { "0.5" = 1.2 }')
            try:
                years = float(key)
            except ValueError:
                raise InputError(f'"{key}" is not a number of years') from None
            if years in sizes:
                raise InputError(f"{years:g} years is given twice")
            sizes[years] = formulas.formula(value, key)
    return sizes


def is_a_basis(scenario: schema.Scenario) -> bool:
    """Whether it has only what a basis can hold, which is all that format 1 has."""
    sizes = [*scenario.scale.values(), scenario.interest_shift]
    return not scenario.stated("scale", "interest_shift") and not any(map(_is_by_years, sizes))


def stress_of(scenario: schema.Scenario, formulas: Formulas) -> Stress:
    keywords = scenario.stated()
    formulas.check_keys(scenario, *sorted(scenario.stated("scale", "interest_shift")))
    for key in keywords.keys() & {*ON_RATES, *ON_PAYMENTS, "move"}:
        keywords[key] = {k: _size(size, formulas, key, k) for k, size in keywords[key].items()}
    for key in keywords.keys() & ON_INTEREST:
        keywords[key] = _size(keywords[key], formulas, key)
    return Stress(**keywords)


def _stress(entry: object, formulas: Formulas) -> Stress:
    scenario = validated(schema.Scenario, entry)
    if not scenario.stated("only_adverse"):
        raise InputError("this stress changes nothing")
    return stress_of(scenario, formulas)


def _risk(entry: object, formulas: Formulas) -> Stress | dict[str, Stress]:
    if not isinstance(entry, dict) or "worst_of" not in entry:
        return _stress(entry, formulas)
    several = {}
    for name, one in validated(schema.WorstOf, entry).worst_of.items():
        with formulas.at("worst_of", name):
            several[name] = _stress(one, formulas)
    return several


def build_stresses(path: Path) -> tuple[Entries, dict[tuple[str, str], Any], Entries | None]:
    """The stresses by name, the correlations by pair, and the keywords of any margin."""
    text = text_of(path)
    try:
        data = data_of(text, "a file of stresses")
        schema.check_format(data["format"], "a file of stresses")
        document = validated(schema.Stresses, data)
        formulas = Formulas(path, document.formulas, document.format)
        pairs: dict[tuple[str, str], Any] = {}
        stresses, margin = {}, None
        for name, entry in document.stresses.items():
            with formulas.at("stresses", name):
                stresses[name] = _risk(entry, formulas)
        for name, row in document.correlation.items():
            with formulas.at("correlation", name):
                if not isinstance(row, dict):
                    raise InputError("a table is needed, such as { mortality = 0.25 }")
                pairs |= {(name, k): formulas.constant(value, k) for k, value in row.items()}
        if document.margin is not None:
            with formulas.at("margin"):
                margin = validated(schema.Margin, document.margin).stated()
                if "discount" in margin:
                    margin["discount"] = interest_of(margin["discount"], formulas, "discount")
    except InputError as error:
        raise InputError(f"{path}{',' if isinstance(error, Misplaced) else ':'} {error}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    return stresses, pairs, margin
