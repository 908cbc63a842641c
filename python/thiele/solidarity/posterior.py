"""What is known of the hidden columns once a life has been watched: Bayes's rule, (2.37)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import ARRIVAL, ENTRY, LEVEL, OPENING, START
from thiele._systems.dated_moves import moves_of
from thiele._systems.equivalence import SOLVE
from thiele._systems.features import Analysis
from thiele._systems.plan import Plan
from thiele.display import Viewable
from thiele.errors import InputError, check_choice
from thiele.limits import Floats
from thiele.model import Transition, arrow, check_state
from thiele.solidarity.histories import History, at_times, log_likelihood
from thiele.solidarity.population import Population
from thiele.valuation import breakdown, pricing
from thiele.valuation.life_table import occupancy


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
        origins = dict.fromkeys(origin for origin, _ in model._links)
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

    def _likelihood(self, lives: Book) -> Floats:
        """As [state][life], up to a common factor."""
        model, effort = self._model, self._population.effort
        if self._stays is None:
            p = occupancy(model, lives, effort, np.array([self.time]))[:, 0]
            return np.maximum(p[:, [model.states.index(state) for state in self._states]].T, 0.0)
        logs = log_likelihood(model, lives, effort, self._stays, self.time)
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
        """The mean of a hidden column, such as the frailty among survivors.

        Its `name` is needed only if there are two.
        """
        column = self._column(name)
        return self._average(lambda lives, _: lives[column])

    def variance(self, name: str | None = None) -> float:
        """The variance of a hidden column. Its `name` is needed only if there are two."""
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
        # Without a rate, those who make the first such move are the ones who leave.
        rate = self._model.transitions.get(key)
        weight = self._model.moves[key][0].probability if rate is None else rate
        return key, lambda lives, _: at_times(weight, lives, self.time, self._entry)[:, 0]

    def rate(self, transition: Transition) -> float:
        """The marginal intensity of a `transition`, among those in its state."""
        key, rate = self._leaving(transition)
        if key not in self._model.transitions:
            raise InputError(
                f"{arrow(key)} happens only on dates, so it has no rate. The moves of "
                "marginal_model have its probabilities."
            )
        return self._average(rate, key[:1])

    def _values(self, lives: Book, _: str = "") -> Floats:
        values: Floats = pricing.values_at_level(self._plan, lives, self._population.effort)[1]
        return values

    def reserve(self) -> float:
        """The prospective reserve under the average premium."""
        self._known_stay("a posterior reserve")
        return self._average(self._values)

    def amount_at_risk(self, transition: Transition) -> float:
        """What the `transition` would cost just after now. It would also reveal more."""
        key, rate = self._leaving(transition)
        dated = (move.number for move in moves_of(self._model) if move.key == key)
        # A move on a date comes before all that is paid then, whether the life stays or goes.
        arrival = 0.0 if key in self._model.transitions else float(next(dated))

        def staying(lives: Book, _: str) -> Floats:
            return self._values(lives.steered({OPENING: 0.0, ARRIVAL: arrival}))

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
