"""What is known of the hidden columns once a life has been watched: Bayes's rule, (2.37)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import ENTRY, LEVEL, OPENING, START
from thiele._systems.equivalence import SOLVE
from thiele._systems.features import Analysis
from thiele._systems.integrals import integrals
from thiele._systems.plan import Plan
from thiele.display import Viewable
from thiele.errors import InputError, check_choice
from thiele.formulas.formula import Formula
from thiele.formulas.functions import total
from thiele.limits import Floats
from thiele.model import Transition, check_state
from thiele.solidarity.population import Population
from thiele.valuation import breakdown, pricing
from thiele.valuation.life_table import occupancy

History = Sequence[tuple[float, str]]


class Posterior(Viewable):
    """The hidden columns of a life seen at `time`, and that life's figures averaged over them."""

    def __init__(
        self,
        population: Population,
        plan: Plan,
        level: float,
        time: float,
        state: str | None,
        history: History | None,
    ) -> None:
        self._population, self._plan, self._level, self.time = population, plan, level, time
        model = self._model = plan.basis.model
        self._stays = None if history is None else self._check(history)
        if self._stays is not None:
            if state not in (None, self._stays[-1][1]):
                raise InputError(f'the history ends in "{self._stays[-1][1]}", not in "{state}"')
            state = self._stays[-1][1]
        self._entry = self._stays[-1][0] if self._stays else time
        origins = dict.fromkeys(origin for origin, _ in model.transitions)
        self._states = list(origins) if state is None else [check_state(model, state)]
        self._average(lambda lives, _: 1.0)

    def _check(self, history: History) -> list[tuple[float, str]]:
        stays = [(0.0, self._population.first)]
        for move in history:
            if not isinstance(move, tuple | list) or len(move) != 2:
                raise InputError(f"a history lists (time, state entered), not {move!r}")
            when = limits.number(move[0], "a time in the history", stays[-1][0], self.time)
            stays.append((when, self._model._transition((stays[-1][1], move[1]))[1]))
        return stays

    def _rate(self, rate: Formula, lives: Book, time: float, entry: float) -> Floats:
        value = rate(**lives.column_vectors(), time=time, duration=time - entry)
        return np.broadcast_to(np.ravel(value), lives.size)

    def _likelihood(self, lives: Book) -> Floats:
        """As [state][life], up to a common factor."""
        model, effort = self._model, self._population.effort
        if self._stays is None:
            p = occupancy(model, lives, effort, np.array([self.time]))[:, 0]
            return np.maximum(p[:, [model.states.index(state) for state in self._states]].T, 0.0)
        logs = np.zeros(lives.size)
        for (start, state), (end, target) in pairwise([*self._stays, (self.time, "")]):
            leaving = total(rate for key, rate in model.transitions.items() if key[0] == state)
            logs -= integrals([leaving], lives.steered({ENTRY: start}), effort, start, end)[0]
            if target:
                with np.errstate(divide="ignore"):
                    logs += np.log(self._rate(model.transitions[state, target], lives, end, start))
        return np.exp(logs - max(logs.max(), -1e300))[None]

    def _average(self, value: Callable[[Book, str], Any], states: Sequence[str] = ()) -> float:
        """The posterior mean of `value(lives, state)`, given also one of the `states`."""

        def integrands(lives: Book) -> Floats:
            now = lives.steered(
                {START: self.time, ENTRY: self._entry, LEVEL: self._level, SOLVE: 0.0}
            )
            sums = np.zeros((2, lives.size))
            for state, weight in zip(self._states, self._likelihood(lives), strict=True):
                if state in (states or self._states) and weight.any():
                    sums += weight, weight * value(now.in_state(state), state)
            return sums

        evidence, weighted = self._population.average(integrands, 1e-14 * (not self._stays)).means
        if evidence < 1e-9 * (not self._stays) + 1e-250:
            raise InputError(f"hardly any life could be seen like this at time {self.time:g}")
        return float(weighted / evidence)

    def _column(self, name: str | None) -> str:
        names = [n for n in self._population.prior.names if n not in self._plan.needs.labels]
        name = names[0] if name is None and len(names) == 1 else name
        check_choice("hidden number column", name, names)
        return str(name)

    def expect(self, function: Callable[..., Any]) -> float:
        """The mean of `function`, which takes the hidden columns by name, as arrays."""
        names = self._population.prior.names

        def value(lives: Book, _: str) -> Any:
            columns = lives.column_vectors()
            return function(**{name: columns[name].flatten() for name in names})

        return self._average(value)

    def mean(self, name: str | None = None) -> float:
        """The mean of a hidden column, such as the frailty among survivors."""
        column = self._column(name)
        return self._average(lambda lives, _: lives[column])

    def variance(self, name: str | None = None) -> float:
        """The variance of a hidden column."""
        column, mean = self._column(name), self.mean(name)
        return self._average(lambda lives, _: (lives[column] - mean) ** 2)

    def _known_stay(self, what: str) -> None:
        if self._stays is None:
            self._plan.require(Analysis.WITHOUT_HISTORY._replace(name=f"{what} without a history"))

    def _leaving(self, transition: Transition) -> tuple[Transition, Callable[[Book, str], Floats]]:
        key = self._model._transition(transition)
        self._known_stay("a marginal rate")
        if key[0] not in self._states:
            raise InputError(f'the life is not in "{key[0]}" at time {self.time:g}')
        rate = self._model.transitions[key]
        return key, lambda lives, _: self._rate(rate, lives, self.time, self._entry)

    def rate(self, transition: Transition) -> float:
        """The marginal intensity of a transition, among those in its state."""
        key, rate = self._leaving(transition)
        return self._average(rate, key[:1])

    def _values(self, lives: Book, _: str = "") -> Floats:
        values: Floats = pricing.values_at_level(self._plan, lives, self._population.effort)[1]
        return values

    def reserve(self) -> float:
        """The prospective reserve under the average premium."""
        self._known_stay("a posterior reserve")
        return self._average(self._values)

    def amount_at_risk(self, transition: Transition) -> float:
        """What the transition would cost just after now. It would also reveal more."""
        key, rate = self._leaving(transition)

        def staying(lives: Book, _: str) -> Floats:
            return self._values(lives.steered({OPENING: 0.0}))

        def moving(lives: Book, state: str) -> Floats:
            saved = breakdown.avoiding(self._plan, lives, self._population.effort, key[1])[0]
            cost: Floats = rate(lives, state) * (staying(lives, state) - saved)
            return cost

        intensity = self._average(rate, key[:1])
        if intensity <= 0:
            raise InputError(f'nobody can move to "{key[1]}" at time {self.time:g}')
        return self._average(moving, key[:1]) / intensity - self._average(staying, key[:1])

    def _rows(self) -> Sequence[tuple[str, object]]:
        names = [n for n in self._population.prior.names if n not in self._plan.needs.labels]
        seen = [("time", self.time), ("state", " or ".join(self._states))]
        return [*seen, *((f"mean {name}", self.mean(name)) for name in names)]
