"""The part of a model that matters to a question, and Kolmogorov's forward equations on it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from thiele._book.controls import START
from thiele._engine.linear import Condition, Linear, Subject, Term, Variable
from thiele._systems.dated_moves import DatedMove, moves_of
from thiele._systems.late_claims import until_paid
from thiele._systems.schedule import Stream
from thiele.formulas.certainty import with_certain_exits
from thiele.formulas.formula import (
    ONE,
    UNKNOWNS,
    ZERO,
    Formula,
    constant,
    rewrite,
    substitute,
    uses,
)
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
from thiele.interest import (
    Curve,
    Interest,
    InterestByState,
    accumulated,
    force_of,
    interest_in,
    is_plain,
    rates_in,
    uniform,
)
from thiele.model import Model, Transition, arrow, closure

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
        interest: InterestByState,
        first: Sequence[str],
        wanted: Iterable[str] | None = None,
    ) -> None:
        self.model, self.interest, self.first = model, interest, first[0]
        self.force = force_of(self.rate) if is_plain(interest) else ZERO
        """The force of interest, where it is the same for all and constant by pieces."""
        kept = closure(first, model._links)
        if wanted is not None:
            kept &= closure(wanted, ((b, a) for a, b in model._links))
        self.states = [state for state in model.states if state in kept]
        self.exits = {state: exits_of(model, state) for state in self.states}
        self.dated = [move for move in moves_of(model) if move.origin in self.exits]
        origins = {move.origin for move in self.dated}
        self.exposed = [state for state in self.states if self.exits[state] or state in origins]
        """The states that can be left."""
        self.leaving = {state: total(exits.values()) for state, exits in self.exits.items()}
        rates = [*self.leaving.values(), *(move.share for move in self.dated)]
        self.uses_duration = any(uses(rate, "duration") for rate in rates)

    @property
    def rate(self) -> Interest:
        """The interest, which must not be by state."""
        rate = uniform(self.interest)
        assert rate is not None
        return rate

    def own_force(self, state: str) -> Formula:
        """The force of interest in the state, unless `force` has it."""
        return ZERO if is_plain(self.interest) else force_of(interest_in(self.interest, state))

    def moves(self) -> list[tuple[str, str, Formula]]:
        """The transitions at a rate."""
        return [(a, b, rate) for a, exits in self.exits.items() for b, rate in exits.items()]

    def own(self, streams: Iterable[Stream]) -> list[Stream]:
        """The streams that can be paid on this chain."""
        return [
            stream
            for stream in streams
            if stream.state in self.exits
            and (stream.target is None or stream.move or stream.target in self.exits[stream.state])
        ]

    def conditions(self) -> list[Condition]:
        """The sweep would pass over a rate between two steps that are on the same date."""
        dated = [condition for move in self.dated for condition in move.conditions()]
        return dated + [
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
            *(move.subject() for move in self.dated),
            Subject("discounting", self.force),
            *(Subject("discounting", self.own_force(state), cell=state) for state in self.states),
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
        self,
        linear: Linear,
        decay: Formula = ZERO,
        size: Formula = ONE,
        *,
        start: bool = True,
        power: float = 1,
    ) -> dict[str, Variable]:
        """Adds Kolmogorov's forward equations, with μ_j the total rate out of state j:

            p_j' = -(μ_j + decay) p_j + Σ_i p_i μ_ij.

        On its date a move with the share q takes q p_i to p_j. With `start`, p is 1 in the first
        state. The system's own discount is a further decay, and so is `power` times `own_force`.
        """
        for rate in dict.fromkeys(rates_in(self.interest)):
            if isinstance(rate, Curve) or (isinstance(rate, float) and rate >= -0.01):
                continue
            # Discounting then magnifies what was a negligible chance, and twice so in a variance.
            span = minimum(linear.end - START, 150.0)
            force = minimum(at_time(force_of(rate), START), 0.0)
            size = size * maximum(exp(2.0 * force * span), 1e-100)
        p = {
            state: linear.variable(
                ONE if start and state == self.first else ZERO,
                total(
                    [self.leaving[state], decay, product(constant(power), self.own_force(state))]
                ),
                size,
                cell=state,
            )
            for state in self.states
        }
        for origin, target, rate in self.moves():
            if target in p:
                linear.flow(p[target], p[origin], rate)
        for move in self.dated:
            terms = move.terms(linear)
            terms.append(Term(p[move.origin], p[move.origin], -move.share))
            if move.target in p:
                terms.append(Term(p[move.target], p[move.origin], move.share))
        return p

    def discount(self, since: Formula = START) -> Formula:
        """At `force`, from the current time back to the start or another time since issue."""
        if not is_plain(self.interest):
            return ONE
        return exp(-accumulated(self.rate, since, time))

    def settled(self, stream: Stream) -> Formula:
        """The value of a stream's amount at the time that it falls due."""
        if stream.lag is None:
            return stream.amount
        return product(stream.amount, exp(-until_paid(self.model, self.interest, stream)))

    def rate_of(self, stream: Stream) -> Formula:
        """What a stream without dates is expected to cost a year, for a life in its state."""
        if stream.target is None:
            return stream.amount
        return product(self.exits[stream.state][stream.target], stream.amount)

    def lumps(self, streams: Iterable[Stream]) -> Mapping[tuple[str, str], Formula]:
        """What each transition pays, in all."""
        paid: dict[tuple[str, str], list[Formula]] = {(a, b): [] for a, b, _ in self.moves()}
        for stream in streams:
            if stream.target is not None and stream.move is None:
                paid[stream.state, stream.target].append(self.settled(stream))
        return {key: total(amounts) for key, amounts in paid.items()}

    def lump_on(self, move: DatedMove, streams: Iterable[Stream], to: str | None = None) -> Formula:
        """What a move on a date pays in all, or else what it pays to those who are then in `to`."""
        return total(
            self.settled(s) for s in streams if s.move == move and s.target == (to or move.target)
        )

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
    return substitute(amount, None, **dict.fromkeys(UNKNOWNS, ONE))


def at_time(amount: Formula, when: Formula) -> Formula:
    """The amount in a stay that has lasted since the start, without premiums or reserves."""
    clocks = {
        "time": when,
        "age": col("issue_age") + when,
        "year": col("issue_year") + when,
        "duration": ZERO if when is START else when - START,
        **dict.fromkeys(UNKNOWNS, ZERO),
    }

    def fixed(node: Formula) -> Formula | None:
        if node._op in ("clock", "unknown"):
            return clocks[node._data]
        return ZERO if node._op == "recorded" else None

    return rewrite(amount, fixed)


def usual_size(amounts: Iterable[Formula]) -> Formula:
    """The sum of the amounts' sizes at the start, which sets the floor of error control."""
    return total(absolute(at_time(amount, START)) for amount in dict.fromkeys(amounts))
