"""How people move between states, and the basis that adds interest to it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from thiele import limits
from thiele.display import Viewable
from thiele.errors import InputError, check_choice, suggestion
from thiele.formulas.choices import Choice, Choosable
from thiele.formulas.formula import (
    CLOCKS,
    Formula,
    FormulaLike,
    checked,
    constant_value,
)
from thiele.formulas.probabilities import force, probability
from thiele.interest import (
    InterestByState,
    InterestGiven,
    checked_interest,
    described,
    shifted,
)
from thiele.misspellings import warn_of_dead_ends
from thiele.moves import Move

Transition = tuple[str, str]
Target = Transition | str | list[str]
"""One transition, or all those into a state or into a list of states."""


def arrow(transition: Transition) -> str:
    return f"{transition[0]} -> {transition[1]}"


def _check_keys(keys: Iterable[object]) -> None:
    for key in keys:
        if not (
            isinstance(key, tuple)
            and len(key) == 2
            and all(isinstance(state, str) and state for state in key)
        ):
            raise InputError(f"a transition is a pair of state names, not {key!r}")
        if key[0] == key[1]:
            raise InputError(f"transition {arrow(key)} must lead to another state")


def _in_order(moves: Mapping[Transition, Move | Sequence[Move]]) -> list[tuple[Transition, Move]]:
    found: list[tuple[Transition, Move]] = []
    for key, given in moves.items():
        listed: Sequence[object] = given if isinstance(given, list | tuple) else [given]
        if not listed or not all(isinstance(move, Move) for move in listed):
            raise InputError(f"{arrow(key)} in moves needs a th.Move or a list, not {given!r}")
        found += [(key, move) for move in listed if isinstance(move, Move)]
    if len(found) > limits.PAYMENTS:
        raise InputError(f"a model may have at most {limits.PAYMENTS:,} moves, not {len(found):,}")
    return found


class Model(Viewable):
    """Transition rates a year, by (origin, destination). States are ordered as they appear.

    `transitions` maps each pair of states to a number, a formula or a table. Policies start in the
    first state unless they say otherwise. `moves` has the `Move` or list of them for each pair of
    states that is crossed on dates. Those on one date apply in the order given.

    >>> model = th.Model({("healthy", "sick"): 0.1, ("sick", "healthy"): 0.4})
    >>> th.transition_matrix(model, {"issue_age": 40}, 100)[0].round(4).tolist()  # 4 to 1
    [0.8, 0.2]
    """

    __slots__ = ("_cache", "_links", "_moves", "_states", "_transitions")

    def __init__(
        self,
        transitions: Mapping[Transition, FormulaLike] | None = None,
        moves: Mapping[Transition, Move | Sequence[Move]] | None = None,
    ) -> None:
        transitions = {} if transitions is None else transitions
        moves = {} if moves is None else moves
        if not isinstance(moves, Mapping):
            raise InputError("moves must be a mapping from (origin, destination) to a th.Move")
        if not isinstance(transitions, Mapping) or not (transitions or moves):
            raise InputError("a model needs a mapping from (origin, destination) to a rate")
        _check_keys([*transitions, *moves])
        self._assemble(transitions, _in_order(moves))
        warn_of_dead_ends(self._states, {origin for origin, _ in self._links})

    def _assemble(
        self,
        transitions: Mapping[Transition, FormulaLike],
        moves: Iterable[tuple[Transition, Move]],
    ) -> None:
        self._moves = tuple(moves)
        self._links = tuple(dict.fromkeys([*transitions, *(key for key, _ in self._moves)]))
        """The pairs of states that are crossed, at a rate or on dates."""
        self._states = tuple(dict.fromkeys(state for key in self._links for state in key))
        if len(self._states) > limits.STATES:
            raise InputError(
                f"a model may have at most {limits.STATES} states, not {len(self._states)}"
            )
        self._transitions: dict[Transition, Formula] = {}
        for key, value in transitions.items():
            what = f"the rate of {arrow(key)}"
            if isinstance(value, Move):
                raise InputError(f"{what} is a th.Move, which belongs in moves=")
            rate = self._transitions[key] = checked(value, what, CLOCKS)
            limits.number(constant_value(rate) or 0.0, what, 0)
        self._cache: dict[Any, Any] = {}

    def _with(
        self,
        rates: Mapping[Transition, FormulaLike] | None = None,
        moves: Iterable[tuple[Transition, Move]] | None = None,
    ) -> Model:
        """The model with some `rates` replaced, or with other `moves`, and the same states."""
        own = self._moves if moves is None else moves
        return assembled({**self._transitions, **(rates or {})}, own, self._states)

    def _formulas(self) -> list[Formula]:
        """The rates, and then all that the moves are made of."""
        dated = (part for _, move in self._moves for part in move._formulas().values())
        return [*self._transitions.values(), *dated]

    @property
    def states(self) -> tuple[str, ...]:
        """The states, in the order of every array's axes."""
        return self._states

    @property
    def transitions(self) -> Mapping[Transition, Formula]:
        """The rates, by (origin, destination)."""
        return MappingProxyType(self._transitions)

    @property
    def moves(self) -> Mapping[Transition, tuple[Move, ...]]:
        """The moves on dates, by (origin, destination)."""
        keys = dict.fromkeys(key for key, _ in self._moves)
        return {key: tuple(move for own, move in self._moves if own == key) for key in keys}

    def scaled(self, factors: Mapping[Any, FormulaLike]) -> Model:
        """The model with rates multiplied: by transition, or all those into a named state.

        `factors` maps each of those to a number or a formula. The probability of a move is
        multiplied too, up to 1.

        >>> model = th.Model({("alive", "dead"): 0.01}).scaled({"dead": 1.15})
        >>> round(model.transitions["alive", "dead"](), 4)
        0.0115
        """
        rates, moves = dict(self._transitions), self._moves
        for target, factor in factors.items():
            for key in self._matching(target):
                what = f"the factor on {arrow(key)}"
                multiple = checked(factor, what, CLOCKS)
                limits.number(constant_value(multiple) or 0.0, what, 0)
                if key in rates:
                    rates[key] = multiple * rates[key]
                moves = tuple(
                    (k, move._scaled(multiple) if k == key else move) for k, move in moves
                )
        return self._with(rates, moves)

    def _loaded(self, target: Target, factor: FormulaLike) -> Model:
        """The model with hazards multiplied, so that a move's q becomes 1 - (1 - q)^factor."""
        keys = self._matching(target)
        moves = [
            (key, move._with(probability=probability(factor * force(move.probability))))
            if key in keys
            else (key, move)
            for key, move in self._moves
        ]
        return self.scaled(dict.fromkeys(keys, factor))._with(moves=moves)

    def _transition(self, given: Transition | str) -> Transition:
        """A transition of the model, from a pair or from text such as "healthy -> sick"."""
        if isinstance(given, tuple) and given in self._links:
            return given
        arrows = {arrow(key): key for key in self._links}
        parts = given if isinstance(given, tuple) else str(given).split("->")
        name = " -> ".join(str(part).strip() for part in parts)
        check_choice("transition", name, arrows)
        return arrows[name]

    def _matching(self, target: Target) -> list[Transition]:
        if isinstance(target, list):
            if not target:
                raise InputError("the list of target states is empty")
            return list(dict.fromkeys(key for each in target for key in self._matching(each)))
        if target not in self._states and (isinstance(target, tuple) or "->" in str(target)):
            return [self._transition(target)]
        check_choice("state", target, self._states)
        keys = [key for key in self._links if key[1] == target]
        if not keys:
            raise InputError(f'no transition leads into "{target}"')
        return keys

    def __reduce__(self) -> tuple[Any, ...]:
        return assembled, (self._transitions, self._moves, self._states)

    def _rows(self) -> Sequence[tuple[str, object]]:
        return [(arrow(key), how) for key, how in (*self._transitions.items(), *self._moves)]


def assembled(
    rates: Mapping[Transition, FormulaLike],
    moves: Iterable[tuple[Transition, Move]],
    order: Sequence[str] = (),
) -> Model:
    """A model whose moves come in any order. The states in `order` come first."""
    model = object.__new__(Model)
    model._assemble(rates, moves)
    model._states = tuple(dict.fromkeys([*order, *model._states]))
    return model


class Basis(Viewable, Choosable):
    """A `model` with `interest`: an effective annual rate such as 0.03, or a `Curve`.

    The rate may be a formula in columns, `time` and `year`. A mapping gives the interest in each
    state, and `th.by` chooses it by a policy's label.

    With a `premium_basis`, a premium that the policy does not give is set on that basis.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.makeham(0.00022, 2.7e-6, 1.124)}), 0.05)
    >>> round(th.value(th.products.life_annuity(), basis, {"issue_age": 65}).pv_benefits, 4)
    13.5498
    """

    __slots__ = ("_cache", "_interest", "_model", "_premium_basis")

    def __init__(
        self, model: Model, interest: InterestGiven, *, premium_basis: Basis | None = None
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"a basis needs a th.Model, not {type(model).__name__}")
        if premium_basis is not None:
            if not isinstance(premium_basis, Basis) or premium_basis.premium_basis:
                raise InputError("premium_basis must be a th.Basis without one of its own")
            for state in set(model.states) ^ set(premium_basis.model.states):
                raise InputError(
                    f'state "{state}" must be in both the basis and its premium basis. '
                    "A transition that one of them ignores can have the rate 0."
                )
        self._model, self._premium_basis = model, premium_basis
        self._interest = checked_interest(interest, model.states)
        self._cache: dict[Any, Any] = {}

    @property
    def model(self) -> Model:
        """The transition rates."""
        return self._model

    @property
    def interest(self) -> InterestGiven:
        """The effective annual rate or the curve, which may be by state or by label."""
        return self._interest

    @property
    def _rate(self) -> InterestByState:
        """The interest, once a policy's label has chosen it."""
        if isinstance(self._interest, Choice):
            raise InputError(f'this cannot take interest that is by "{self._interest.column}"')
        return self._interest

    @property
    def premium_basis(self) -> Basis | None:
        """The basis that premiums are set on, if it is another."""
        return self._premium_basis

    def stressed(
        self,
        scale: Mapping[Any, FormulaLike] | None = None,
        *,
        interest_shift: float = 0.0,
    ) -> Basis:
        """The basis with rates multiplied by `scale`, as in `Model.scaled`, and interest shifted.

        `interest_shift` is added to the effective rate, or to every spot rate of a curve.

        >>> basis = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.03)
        >>> worse = basis.stressed({"dead": 1.15}, interest_shift=-0.01)
        >>> round(worse.model.transitions["alive", "dead"](), 4), round(worse.interest, 4)
        (0.0115, 0.02)
        """
        model = self._model.scaled(scale) if scale else self._model
        interest = shifted(self._interest, limits.number(interest_shift, "interest_shift"))
        return Basis(model, interest, premium_basis=self._premium_basis)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_basis, (self._model, self._interest, self._premium_basis)

    def _rows(self) -> Sequence[tuple[str, object]]:
        rows: list[tuple[str, object]] = [
            ("interest", described(self._interest)),
            *self._model._rows(),
        ]
        if self._premium_basis is not None:
            rows += [(f"premium basis: {k}", v) for k, v in self._premium_basis._rows()]
        return rows


def _restore_basis(model: Model, interest: InterestGiven, premium_basis: Basis | None) -> Basis:
    return Basis(model, interest, premium_basis=premium_basis)


def check_state(model: Model, state: object, where: str = "") -> str:
    """`state`, if the model has it."""
    if not isinstance(state, str) or state not in model.states:
        raise InputError(f'{where}unknown state "{state}". {suggestion(state, model.states)}')
    return state


def closure(seeds: Iterable[str], links: Iterable[tuple[str, str]]) -> set[str]:
    """The seeds, and every state that the links lead to from them."""
    onward: dict[str, list[str]] = {}
    for origin, target in links:
        onward.setdefault(origin, []).append(target)
    found, pending = set(), list(seeds)
    while pending:
        state = pending.pop()
        if state not in found:
            found.add(state)
            pending += onward.get(state, ())
    return found
