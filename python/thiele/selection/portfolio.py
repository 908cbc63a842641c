"""The lives in force on a model: how many of an entry cohort remain, and how fast they die."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from thiele._book.book import Book
from thiele._book.controls import HORIZON
from thiele._engine.linear import NO_TIMES, Jump, Linear, Phase, Term, Variable
from thiele._engine.program import Program, effort_of
from thiele._policies.single import Policy, as_mapping, model_for, read_policy
from thiele._systems.chain import Chain
from thiele._systems.move_dates import all_dates
from thiele._systems.occupancy import open_system
from thiele.errors import InputError
from thiele.formulas.formula import ZERO, Formula, constant
from thiele.formulas.functions import total
from thiele.limits import Floats
from thiele.model import Model, arrow, check_state
from thiele.payments import States, state_names
from thiele.valuation.life_table import has_duration, kept, model_needs

Built = TypeVar("Built")

NOBODY = 1e-22
"""A smaller share in force counts as nobody. Above it, ratios keep their accuracy."""


class InForce:
    """Lives enter in the model's first state, or in the policy's `state`."""

    def __init__(
        self,
        model: Model,
        in_force: States,
        death: States | None,
        policy: Policy | None,
        rtol: float | None,
    ) -> None:
        given = {} if policy is None else as_mapping(policy)
        model = model_for(model, given)
        self.book = read_policy({**given, "issue_age": 0.0}, model_needs(model))
        if has_duration(model):
            raise InputError("select mortality needs a Markov model, without th.duration")
        self.model, self.effort = model, effort_of(rtol).tighter(0.3)
        self.states = tuple(check_state(model, s) for s in state_names(in_force, "in_force"))
        named = () if death is None else state_names(death, "death")
        self.death = tuple(check_state(model, state) for state in named)
        for state in set(self.states) & set(self.death):
            raise InputError(f'"{state}" cannot be both in force and a state of death')
        self.first = self.book.label("state")
        self.chain = Chain(model, 0.0, [self.first], self.states)
        for move in self.chain.dated:
            if move.origin in self.states and move.target in self.death:
                raise InputError(
                    f"a force of mortality cannot take deaths on dates, and {arrow(move.key)} has "
                    "a th.Move. Give it as a rate, with th.force."
                )

    def dates(self, issue_age: float, span: float) -> Floats:
        """The times since entry at which one who entered at that age may move."""
        return all_dates(self.chain.dated, self.book.having(issue_age=issue_age), span)

    def kept(self, key: Any, build: Callable[[], Built]) -> Built:
        found: Built = kept(self.model, (key, self.states, self.death, self.first), build)
        return found

    def mortality(self) -> dict[str, Formula]:
        """The force of mortality in each state in force that can be reached."""
        return {
            state: total(rate for target, rate in exits.items() if target in self.death)
            for state, exits in self.chain.exits.items()
            if state in self.states
        }

    def system(self, start: bool = True) -> tuple[Linear, dict[str, Variable]]:
        linear = open_system(self.chain)
        return linear, self.chain.probabilities(linear, size=constant(1e-18), start=start)

    def at_horizon(self) -> Linear:
        """The results are the share in force at the horizon, and their deaths a year."""
        linear, p = self.system()
        deaths, rates = linear.sum(), self.mortality()
        terms = [Term(deaths, p[state], rate) for state, rate in rates.items()]
        linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, terms))
        linear.results = [total(p[state].final for state in rates) if rates else ZERO, deaths.final]
        return linear

    def entrants(self, issue_ages: Floats, times: Floats) -> Book:
        return self.book.repeated(len(times), issue_age=issue_ages).steered({HORIZON: times})

    def flows(self, ages: Floats, times: Floats) -> Floats:
        """The share in force and their deaths a year, at `ages` and `times` since entry."""
        program = self.kept("at horizon", lambda: Program(self.at_horizon()))
        found = program.run(self.entrants((ages - times).ravel(), times.ravel()), self.effort)
        return found.reshape(2, *ages.shape)


def force(present: Floats, deaths: Floats, ages: Floats, entered: Any = 1.0) -> Floats:
    """Deaths for each life in force."""
    for age in ages[present <= NOBODY * entered]:
        raise InputError(f"nobody is in force at age {age:g}")
    return deaths / present
