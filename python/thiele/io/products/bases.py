"""The basis of a product file: its rates, its moves on dates, and its premium basis."""

from __future__ import annotations

from typing import Any, NamedTuple

from thiele.errors import InputError
from thiele.formulas.formula import FormulaLike
from thiele.formulas.probabilities import decrements
from thiele.interest import InterestGiven
from thiele.io.products import schema
from thiele.io.products.formulas import Formulas
from thiele.io.products.interest import interest_of
from thiele.io.products.schema import Entries, shown, validated
from thiele.joint_lives import joint_life
from thiele.model import Basis, Model, Transition, arrow, assembled
from thiele.moves import Move


class Taken(NamedTuple):
    """What a basis has from another file, unless it gives its own."""

    model: Model
    interest: InterestGiven


def states_in(key: str) -> list[str]:
    """One state, or the two ends of a transition."""
    return [state.strip() for state in key.replace("→", "->").split("->")]


def _transition(key: str) -> Transition:
    states = states_in(key)
    if len(states) != 2 or not all(states):
        raise InputError(f'"{key}" is not a transition such as "alive -> dead"')
    return states[0], states[1]


def _put(found: dict[Transition, Any], transition: Transition, value: object) -> None:
    if transition in found:
        raise InputError(f'the transition "{arrow(transition)}" is given twice')
    found[transition] = value


def _rates(entries: Entries, formulas: Formulas) -> dict[Transition, FormulaLike]:
    rates: dict[Transition, FormulaLike] = {}
    for key, entry in entries.items():
        if isinstance(entry, dict) and "decrements" in entry:
            with formulas.at(key):
                formulas.check_format('the key "decrements"')
                if len(states_in(key)) != 1:
                    raise InputError("decrements go under the name of the state that they leave")
                given = validated(schema.Decrements, entry).decrements
                forces = decrements(
                    {name: formulas.formula(q, "decrements", name) for name, q in given.items()}
                )
            for target, force in forces.items():
                _put(rates, (key.strip(), target.strip()), force)
        else:
            _put(rates, _transition(key), formulas.formula(entry, key))
    return rates


def _move(entry: object, formulas: Formulas) -> Move:
    if not isinstance(entry, dict):
        raise InputError(
            f"a move is a table such as {{ probability = 0.5, at = 10 }}, not {shown(entry)}"
        )
    keywords: dict[str, Any] = {
        key: formulas.frequency(value) if key == "frequency" else formulas.formula(value, key)
        for key, value in validated(schema.Move, entry).stated().items()
    }
    return Move(**keywords)


def _moves(entries: Entries, formulas: Formulas) -> dict[Transition, list[Move]]:
    moves: dict[Transition, list[Move]] = {}
    for key, entry in entries.items():
        with formulas.at(key):
            listed = [
                _move(one, formulas) for one in (entry if isinstance(entry, list) else [entry])
            ]
        _put(moves, _transition(key), listed)
    return moves


def _model(life: schema.Life, formulas: Formulas) -> Model:
    formulas.check_keys(life, "moves")
    if not life.moves and "transitions" not in life.model_fields_set:
        raise InputError('the key "transitions" is missing')
    with formulas.at("transitions"):
        rates = _rates(life.transitions, formulas)
        if rates or not life.moves:
            # Alone first, so that a fault is reported under the right key.
            model = Model(rates)
    if life.moves:
        with formulas.at("moves"):
            model = Model(rates, _moves(life.moves, formulas))
    return model


def factors_of(entries: Entries, formulas: Formulas) -> dict[str, FormulaLike]:
    return {key: formulas.formula(entry, "scale", key) for key, entry in entries.items()}


def basis_of(section: schema.PremiumBasis, formulas: Formulas, taken: Taken | None = None) -> Basis:
    if taken is None or "transitions" in section.model_fields_set:
        model = _model(section, formulas)
    else:
        model = taken.model
        if section.moves:
            moves = [*model._moves, *_model(section, formulas)._moves]
            model = assembled(model.transitions, moves, model.states)
    if section.second_life is not None:
        with formulas.at("second_life"):
            life = validated(schema.SecondLife, section.second_life)
            model = joint_life(model, _model(life, formulas), prefix=life.prefix)
    if section.scale:
        factors = factors_of(section.scale, formulas)
        with formulas.at("scale"):
            model = model.scaled(factors)
    if section.proportional_hazard is not None:
        with formulas.at("proportional_hazard"):
            hazard = validated(schema.Hazard, section.proportional_hazard)
            model = model._loaded(hazard.target, 1 / hazard.rho)
    pricing = None
    if isinstance(section, schema.Basis) and section.premium_basis is not None:
        inherited = section.stated("premium_basis", "scale", "proportional_hazard")
        with formulas.at("premium_basis"):
            own = validated(schema.PremiumBasis, {**inherited, **section.premium_basis})
            pricing = basis_of(own, formulas, taken)
    if taken is not None and section.interest is None:
        return Basis(model, taken.interest, premium_basis=pricing)
    return Basis(model, interest_of(section.interest, formulas, "interest"), premium_basis=pricing)
