"""From the tables of a product file to a contract, a basis and scenarios."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from thiele.contract import GROUPS, Contract
from thiele.errors import InputError
from thiele.formulas.formula import FormulaLike
from thiele.io.files import ENCODING_HINT, read_text
from thiele.io.products import schema
from thiele.io.products.formulas import Formulas, Misplaced, unknown_kind
from thiele.io.products.schema import FORMAT, Entries, shown, validated
from thiele.model import Basis, Model, Transition, check_state, joint_life
from thiele.payments import At, Natural, On, Payment, While

ANY_STATE = "*"

_PAYMENTS: Mapping[str, tuple[type[schema.Payment], type[Payment]]] = {
    "while": (schema.While, While),
    "on": (schema.On, On),
    "at": (schema.At, At),
}
_FORMULA_KEYS = ("amount", "time", "start", "end", "waiting", "max_duration")


@dataclass(frozen=True)
class ProductFile:
    contract: Contract
    basis: Basis
    scenarios: dict[str, Basis]
    files: list[Path]


def build_product(path: Path) -> ProductFile:
    try:
        text = read_text(path)
    except InputError as error:
        # No option applies to the product file itself.
        raise InputError(str(error).replace(ENCODING_HINT, "Save it as UTF-8.")) from None
    try:
        document = _document(text)
        formulas = Formulas(path, document.formulas)
        with formulas.at("basis"):
            basis = _basis(validated(schema.Basis, document.basis), formulas)
        with formulas.at("contract"):
            contract = _contract(validated(schema.Contract, document.contract), basis, formulas)
        scenarios = {}
        for name, entry in document.scenarios.items():
            with formulas.at("scenarios", name):
                scenario = validated(schema.Scenario, entry)
                factors = _factors(scenario.scale, formulas)
                scenarios[name] = basis.stressed(factors, interest_shift=scenario.interest_shift)
    except InputError as error:
        raise InputError(f"{path}{',' if isinstance(error, Misplaced) else ':'} {error}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    return ProductFile(contract, basis, scenarios, list(dict.fromkeys(formulas.files)))


def _document(text: str) -> schema.Product:
    try:
        try:
            data = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text copied from a web page has no-break spaces where TOML allows only plain ones.
            data = tomllib.loads(text.replace("\u00a0", " "))
    except ValueError as error:
        hint = (
            ' A transition goes in quotes: "alive -> dead".' if "Expected '='" in str(error) else ""
        )
        raise InputError(f"this is not valid TOML: {error}.{hint}") from None
    if "format" not in data:
        raise InputError(f"a product file starts with the line: format = {FORMAT}")
    version = data["format"]
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"this is format {version}, and this version of thiele reads format {FORMAT}. "
            "Upgrade thiele."
        )
    if type(version) is not int or version != FORMAT:
        raise InputError(f"format must be the number {FORMAT}, not {shown(version)}")
    return validated(schema.Product, data)


def _model(entries: Entries, formulas: Formulas) -> Model:
    rates: dict[Transition, FormulaLike] = {}
    with formulas.at("transitions"):
        for key, entry in entries.items():
            states = [state.strip() for state in key.replace("→", "->").split("->")]
            if len(states) != 2 or not all(states):
                raise InputError(f'"{key}" is not a transition such as "alive -> dead"')
            if (states[0], states[1]) in rates:
                raise InputError(f'the transition "{key}" is given twice')
            rates[states[0], states[1]] = formulas.formula(entry, key)
        return Model(rates)


def _factors(entries: Entries, formulas: Formulas) -> dict[str, FormulaLike]:
    return {key: formulas.formula(entry, "scale", key) for key, entry in entries.items()}


def _basis(section: schema.PremiumBasis, formulas: Formulas) -> Basis:
    model = _model(section.transitions or {}, formulas)
    if section.second_life is not None:
        with formulas.at("second_life"):
            life = validated(schema.SecondLife, section.second_life)
            model = joint_life(model, _model(life.transitions, formulas), prefix=life.prefix)
    if section.scale:
        factors = _factors(section.scale, formulas)
        with formulas.at("scale"):
            model = model.scaled(factors)
    if section.proportional_hazard is not None:
        with formulas.at("proportional_hazard"):
            hazard = validated(schema.Hazard, section.proportional_hazard)
            targets = [hazard.target] if isinstance(hazard.target, str) else hazard.target
            model = model.scaled(dict.fromkeys(targets, 1 / hazard.rho))
    pricing = None
    if isinstance(section, schema.Basis) and section.premium_basis is not None:
        inherited = section.stated("premium_basis", "scale", "proportional_hazard")
        with formulas.at("premium_basis"):
            own = validated(schema.PremiumBasis, {**inherited, **section.premium_basis})
            pricing = _basis(own, formulas)
    return Basis(model, formulas.interest(section.interest), premium_basis=pricing)


def _payment(entry: object, model: Model, formulas: Formulas) -> Payment:
    if not isinstance(entry, dict):
        raise InputError(f'a payment is a table such as {{ on = "dead" }}, not {shown(entry)}')
    kinds = [kind for kind in _PAYMENTS if kind in entry]
    if not kinds:
        raise unknown_kind(entry, tuple(_PAYMENTS), schema.keys_of(schema.While, schema.On))
    if len(kinds) > 1:
        raise InputError(f"a payment has only one of the keys {', '.join(kinds)}")
    section, kind = _PAYMENTS[kinds[0]]
    keywords = validated(section, entry).stated()
    for key, value in keywords.items():
        if key in _FORMULA_KEYS:
            keywords[key] = formulas.formula(value, "at" if key == "time" else key)
        elif key in ("state", "source") and value == ANY_STATE:
            keywords[key] = None
        elif key in ("state", "source", "target"):
            for state in [value] if isinstance(value, str) else value:
                check_state(model, state)
    return kind(**keywords)


def _contract(section: schema.Contract, basis: Basis, formulas: Formulas) -> Contract:
    groups: dict[str, dict[str, Payment]] = {group: {} for group in GROUPS}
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
            premiums = Natural(None if isinstance(frequency, str) else frequency)
    term = None if section.term is None else formulas.formula(section.term, "term")
    return Contract(term, groups["benefits"], premiums, groups["expenses"])
