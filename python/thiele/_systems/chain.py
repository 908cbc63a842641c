"""The part of a model that matters to a question, and Kolmogorov's forward equations on it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from thiele._book.controls import START
from thiele._engine.linear import Condition, Linear, Subject, Variable
from thiele._systems.schedule import Stream, period_end
from thiele.formulas.certainty import with_certain_exits
from thiele.formulas.formula import ONE, ZERO, Formula, constant, rewrite, substitute, uses
from thiele.formulas.functions import (
    absolute,
    col,
    exp,
    is_zero,
    maximum,
    minimum,
    product,
    time,
    total,
)
from thiele.formulas.lines import lost_in_windows
from thiele.formulas.poles import without_poles
from thiele.interest import Curve, accumulated, force_of
from thiele.model import Model, Transition, arrow

_MOST_LOST = 1e-9
_TOO_BRIEF = (
    "the rate of {} is large between two steps that are under 2e-9 years apart, which is the same "
    "date. Spread its integral over 1e-6 years or more."
)


def _windows(model: Model, key: Transition, rate: Formula) -> list[Formula]:
    if (_windows, key) not in model._cache:
        model._cache[_windows, key] = list(lost_in_windows(rate))
    found: list[Formula] = model._cache[_windows, key]
    return found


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


def exits_of(model: Model, state: str) -> dict[str, Formula]:
    """The rates out of a state as the engine takes them, with poles and certain exits settled."""
    found: dict[str, Formula] | None = model._cache.get((exits_of, state))
    if found is None:
        rates = {
            b: without_poles(r, is_rate=True)
            for (a, b), r in model.transitions.items()
            if a == state
        }
        found = model._cache[exits_of, state] = with_certain_exits(rates)
    return found


class Chain:
    """The states that can be reached from `first` and can lead to one that is `wanted`.

    The others never enter the equations, so an absorbing state costs nothing, and a rate that a
    policy cannot meet is never evaluated.
    """

    def __init__(
        self,
        model: Model,
        interest: float | Curve,
        first: Sequence[str],
        wanted: Iterable[str] | None = None,
    ) -> None:
        self.model, self.interest, self.first = model, interest, first[0]
        self.force = force_of(interest)
        kept = closure(first, model.transitions)
        if wanted is not None:
            kept &= closure(wanted, ((b, a) for a, b in model.transitions))
        self.states = [state for state in model.states if state in kept]
        self.exits = {state: exits_of(model, state) for state in self.states}
        self.exposed = [state for state in self.states if self.exits[state]]
        """The states that can be left."""
        self.leaving = {state: total(exits.values()) for state, exits in self.exits.items()}
        self.uses_duration = any(uses(rate, "duration") for rate in self.leaving.values())

    def moves(self) -> list[tuple[str, str, Formula]]:
        return [(a, b, rate) for a, exits in self.exits.items() for b, rate in exits.items()]

    def own(self, streams: Iterable[Stream]) -> list[Stream]:
        """The streams that can be paid on this chain."""
        return [
            stream
            for stream in streams
            if stream.state in self.exits
            and (stream.target is None or stream.target in self.exits[stream.state])
        ]

    def conditions(self) -> list[Condition]:
        """The sweep would pass over a rate between two steps that are on the same date."""
        return [
            Condition(
                _MOST_LOST - lost,
                _TOO_BRIEF.format(arrow(key).replace("{", "{{").replace("}", "}}")),
            )
            for key, rate in self.model.transitions.items()
            if key[0] in self.exits
            for lost in _windows(self.model, key, rate)
        ]

    def subjects(self, streams: Iterable[Stream] = ()) -> list[Subject]:
        """What to check, and to blame if the equations turn out undefined."""
        return [
            *(Subject(f"the rate of {arrow((a, b))}", r, True, a) for a, b, r in self.moves()),
            Subject("discounting", self.force),
            *(
                Subject(f'the amount of "{s.name}"', _known(s.amount), cell=s.state)
                for s in streams
            ),
            *(
                Subject(f'discounting "{s.name}"', self.settled(s.paying(ONE)), cell=s.state)
                for s in streams
                if s.lag
            ),
        ]

    def probabilities(
        self, linear: Linear, decay: Formula = ZERO, size: Formula = ONE, *, start: bool = True
    ) -> dict[str, Variable]:
        """Adds Kolmogorov's forward equations, with μ_j the total rate out of state j:

            p_j' = -(μ_j + decay) p_j + Σ_i p_i μ_ij.

        With `start`, p is 1 in the first state. The system's own discount is a further decay.
        """
        if isinstance(self.interest, float) and self.interest < -0.01:
            # Discounting then magnifies what was a negligible chance, and twice so in a variance.
            span = minimum(linear.end - START, 150.0)
            size = size * maximum(exp(2.0 * self.force * span), 1e-100)
        p = {
            state: linear.variable(
                ONE if start and state == self.first else ZERO,
                total([self.leaving[state], decay]),
                size,
                cell=state,
            )
            for state in self.states
        }
        for origin, target, rate in self.moves():
            if target in p:
                linear.flow(p[target], p[origin], rate)
        return p

    def discount(self, since: Formula = START) -> Formula:
        """From the current time back to the start of the sweep, or to another time since issue."""
        return exp(-accumulated(self.interest, since, time))

    def settled(self, stream: Stream) -> Formula:
        """The value of a stream's amount at the time that it falls due."""
        if stream.lag is None:
            return stream.amount
        wait = exp(-accumulated(self.interest, time, period_end(stream.lag)))
        return product(stream.amount, wait)

    def rate_of(self, stream: Stream) -> Formula:
        """What a stream without dates is expected to cost a year, for a life in its state."""
        if stream.target is None:
            return stream.amount
        return product(self.exits[stream.state][stream.target], stream.amount)

    def lumps(self, streams: Iterable[Stream]) -> Mapping[tuple[str, str], Formula]:
        """What each transition pays, in all."""
        paid: dict[tuple[str, str], list[Formula]] = {(a, b): [] for a, b, _ in self.moves()}
        for stream in streams:
            if stream.target is not None:
                paid[stream.state, stream.target].append(self.settled(stream))
        return {key: total(amounts) for key, amounts in paid.items()}

    def given_up(self, on_reserve: Iterable[Stream]) -> Mapping[Transition, Formula]:
        """The share of the reserve that each transition does not pay out.

        All of it is exactly all, or a certain exit would magnify the rounding.
        """
        return {
            key: ONE
            if is_zero(share)
            else Formula("select", (absolute(1.0 - share) - 1e-14, 1.0 - share, ZERO), "rounding")
            for key, share in self.lumps(on_reserve).items()
        }

    def released(self, on_reserve: Sequence[Stream]) -> dict[str, Formula]:
        """The rate at which each state's reserve is freed, when so much of it is paid out."""
        if not on_reserve:
            return self.leaving
        shares, annuities = self.given_up(on_reserve), self.annuities(on_reserve)
        return {
            state: total(
                [
                    *(product(rate, shares[state, b]) for b, rate in exits.items()),
                    product(constant(-1.0), annuities[state]),
                ]
            )
            for state, exits in self.exits.items()
        }

    def annuities(self, streams: Sequence[Stream]) -> Mapping[str, Formula]:
        """What each state pays continuously, in all."""
        flowing = [stream for stream in streams if stream.target is None and stream.dates is None]
        return {
            state: total(stream.amount for stream in flowing if stream.state == state)
            for state in self.states
        }


def _known(amount: Formula) -> Formula:
    return substitute(amount, premium=ONE, reserve=ONE)


def at_time(amount: Formula, when: Formula) -> Formula:
    """The amount in a stay that has lasted since the start, without premiums or reserves."""
    clocks = {
        "time": when,
        "age": col("issue_age") + when,
        "year": col("issue_year") + when,
        "duration": ZERO if when is START else when - START,
        "premium": ZERO,
        "reserve": ZERO,
    }

    def fixed(node: Formula) -> Formula | None:
        if node._op in ("clock", "unknown"):
            return clocks[node._data]
        return ZERO if node._op == "recorded" else None

    return rewrite(amount, fixed)


def usual_size(amounts: Iterable[Formula]) -> Formula:
    """The sum of the amounts' sizes at the start, which sets the floor of error control."""
    return total(absolute(at_time(amount, START)) for amount in dict.fromkeys(amounts))
