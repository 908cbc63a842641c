"""A contract's payments as streams: each from one state or on one transition, with its dates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Literal

from thiele import limits
from thiele._book.controls import ARRIVAL, ENTRY, FUTURE, HORIZON, LEVEL, OPENING, START, STOP
from thiele._engine.linear import Condition, Grid
from thiele._systems.dated_moves import DatedMove, moves_of
from thiele.contract import CEDED, Contract
from thiele.errors import InputError
from thiele.formulas.formula import (
    ONE,
    RESERVES,
    Formula,
    constant,
    constant_value,
    sole_column,
    substitute,
    uses,
)
from thiele.formulas.functions import (
    col,
    duration,
    floor,
    is_zero,
    maximum,
    minimum,
    reached,
    select,
    time,
)
from thiele.formulas.linear import Parts, decided, split
from thiele.formulas.lines import just_before, on_dates
from thiele.formulas.poles import without_poles
from thiele.limits import SAME_DATE
from thiele.model import Model, check_state
from thiele.payments import At, On, Payment, While, WhileOrOnce, chosen

Timing = Literal["advance", "arrear", "once"]


@dataclass(frozen=True, eq=False)
class Dates:
    """The dates of a payment within the sweep."""

    grid: Grid
    timing: Timing
    frequency: int = 0
    """The instalments a year, which are at its whole multiples, or 0 for a single date."""


@dataclass(frozen=True, eq=False)
class Stream:
    """`amount` a year in `state`, or on each of the `dates`, or on the move to `target`.

    With a `lag`, that is paid for at the end of that fraction of a policy year, or if it is `early`
    at the start. It is the transition at a rate, unless the stream names a `move` on dates.
    """

    name: str
    group: str
    state: str
    amount: Formula
    target: str | None = None
    dates: Dates | None = None
    lag: int | None = None
    until: Formula | None = None
    """When the payment ends, if it says."""
    move: DatedMove | None = None
    early: bool = False

    @property
    def parts(self) -> Parts:
        return split(self.amount, f'the amount of "{self.name}"')

    @property
    def sign(self) -> Formula:
        """1 for what the insurer pays, and -1 for what it receives."""
        return constant(-1.0) if self.group in ("premiums", CEDED) else ONE

    @property
    def reads_reserve(self) -> bool:
        return uses(self.amount, *RESERVES)

    @property
    def is_flow(self) -> bool:
        """Whether it can fall due at any time, rather than on dates."""
        return self.dates is None and self.move is None

    @property
    def paid_at(self) -> Formula:
        """When a claim with a lag is paid. Nothing is paid before the valuation date."""
        assert self.lag is not None
        due = period_end(self.lag) if self.move is None else just_before(period_end(self.lag))
        if not self.early:
            return due
        begun, now = due - 1 / self.lag, col("elapsed")
        return select(due - now - SAME_DATE, maximum(begun, now), begun)

    @property
    def uses_duration(self) -> bool:
        return uses(self.amount, "duration") or bool(self.dates and self.dates.grid.lags)

    @property
    def frequency(self) -> int:
        """How many times a year it can be paid, or 0 if that is at any time or only once."""
        return self.dates.frequency if self.dates else self.lag or 0

    def paying(self, amount: Formula) -> Stream:
        return replace(self, amount=amount)


def highest_frequency(streams: Iterable[Stream]) -> int:
    return max((stream.frequency for stream in streams), default=0)


def policy_conditions() -> list[Condition]:
    elapsed, stay, count = col("elapsed"), col("duration"), col("count")
    return [
        Condition(elapsed + FUTURE * limits.TERM, "{:g} is negative", (elapsed,), "elapsed"),
        Condition(stay, "{:g} is negative", (stay,), "duration"),
        Condition(count, "{:g} is negative", (count,), "count"),
        Condition(
            maximum(elapsed, 0.0) + SAME_DATE - stay,
            "{:g} years in the state is longer than the {:g} years that the policy has run",
            (stay, elapsed),
            "duration",
        ),
    ]


def within(amount: Formula, clock: Formula, start: Formula, end: Formula | None) -> Formula:
    """The amount from `start` up to `end` on the clock. Outside it is 0, even if undefined."""
    if end is not None:
        amount = select(reached(clock - end, 0.0), 0.0, amount)
    return amount if is_zero(start) else select(reached(clock - start, 0.0), amount, 0.0)


def period_end(frequency: int) -> Formula:
    """The end of the current 1/frequency of a policy year."""
    return (floor(time * frequency) + 1.0) / frequency


class Schedule:
    """The span of a sweep, and the payments that fall within it."""

    def __init__(self, contract: Contract, model: Model) -> None:
        self.model, self.for_life = model, contract.term is None
        payments = {n: p for group in contract._groups.values() for n, p in group.items()}
        self.payments = payments
        self.term = _last_payment(payments.values()) if contract.term is None else contract.term
        self.end = maximum(minimum(self.term, minimum(HORIZON, STOP)), START)
        self.conditions = [*policy_conditions(), *_term_conditions(contract.term, payments)]
        self.streams = [
            stream
            for group, named in contract._groups.items()
            for name, payment in named.items()
            for stream in self.streams_of(name, group, payment)
        ]

    def streams_of(self, name: str, group: str, payment: Payment) -> list[Stream]:
        amount, dates = decided(payment.amount, _by_level), None
        if isinstance(payment, On):
            return self._claims(name, group, payment, amount)
        if isinstance(payment, At):
            amount, dates = on_dates(amount), self._once(payment.time)
        elif (frequency := chosen(payment.frequency)) is not None:
            amount, dates = on_dates(amount) / frequency, self._instalments(payment)
        else:
            amount = within(without_poles(amount), time, payment.start, payment.end)
            longest = payment.max_duration
            last = None if longest is None else payment.waiting + longest
            amount = within(amount, duration, payment.waiting, last)
        until, states = _end(payment), self._states(name, payment.state)
        streams = [Stream(name, group, state, amount, dates=dates, until=until) for state in states]
        if isinstance(payment, WhileOrOnce):
            streams += self.streams_of(name, group, payment.once)
        return streams

    def _states(self, name: str, states: tuple[str, ...] | None) -> list[str]:
        where = f'payment "{name}": '
        return [check_state(self.model, state, where) for state in states or self.model.states]

    def _claims(self, name: str, group: str, payment: On, amount: Formula) -> list[Stream]:
        targets, origins = self._states(name, payment.target), self._states(name, payment.source)
        keys = [key for key in self.model._links if key[0] in origins and key[1] in targets]
        if not keys:
            origin = f" from {' or '.join(origins)}" if payment.source else ""
            raise InputError(
                f'payment "{name}": the model has no transition into {" or ".join(targets)}{origin}'
            )
        lag, early = chosen(payment.frequency), payment.timing == "advance"
        claim = partial(Stream, name, group, lag=lag, until=payment.end, early=early)
        at_rate = within(without_poles(amount), time, payment.start, payment.end)
        streams = [claim(a, at_rate, b) for a, b in keys if (a, b) in self.model.transitions]
        moves = [move for move in moves_of(self.model) if move.key in keys]
        if moves:
            # A move is the last thing to happen in the time up to its date.
            on_date = just_before(within(amount, time, payment.start, payment.end))
            streams += [claim(move.origin, on_date, move.target, move=move) for move in moves]
        return streams

    def _first_instant(self, including_start: bool) -> Formula:
        """Dates after this belong to the sweep.

        A stay that begins later misses what is due then, unless a move on that date began it.
        """
        shift = SAME_DATE * (1.0 - 2.0 * OPENING) if including_start else constant(SAME_DATE)
        return START + (select(ARRIVAL, -SAME_DATE, shift) if self.model._moves else shift)

    def _once(self, when: Formula) -> Dates:
        due = reached(when - self._first_instant(True), 0.0) * reached(self.end - when, -SAME_DATE)
        return Dates(Grid(when, due), "once")

    def _instalments(self, payment: While) -> Dates:
        last = self.term if payment.end is None else minimum(payment.end, self.term)
        grid = plain = self._grid(payment, payment.start, last)
        if not is_zero(payment.waiting) or payment.max_duration is not None:
            lags = [payment.waiting]
            if payment.max_duration is not None:
                lags.append(payment.waiting + payment.max_duration)
                last = minimum(last, ENTRY + lags[1])
            first = maximum(payment.start, ENTRY + lags[0])
            grid = replace(self._grid(payment, first, last), plain=plain, lags=tuple(lags))
        return Dates(grid, payment.timing, chosen(payment.frequency) or 0)

    def _grid(self, payment: While, start: Formula, end: Formula) -> Grid:
        frequency, advance = float(chosen(payment.frequency) or 1), payment.timing == "advance"
        nudge = -SAME_DATE if advance else SAME_DATE
        first = floor(maximum(start + nudge, self._first_instant(advance)) * frequency) + 1.0
        last = floor(minimum(end + nudge, self.end + SAME_DATE) * frequency)
        return Grid(first / frequency, maximum(last - first + 1.0, 0.0), 1 / frequency)


def _by_level(kink: Formula, gap: Formula) -> Formula | None:
    """A kink in the premium alone is decided at the `LEVEL`, about which the amount is linear."""
    return None if uses(kink, *RESERVES) else reached(substitute(gap, premium=LEVEL), 0.0)


def _end(payment: Payment) -> Formula | None:
    return payment.time if isinstance(payment, At) else payment.end


def _last_payment(payments: Iterable[Payment]) -> Formula:
    ends = [_end(payment) for payment in payments]
    known = [end for end in ends if end is not None]
    longest = constant(limits.LIFETIME)
    return minimum(reduce(maximum, known), longest) if len(known) == len(ends) else longest


def _term_conditions(term: Formula | None, payments: Mapping[str, Payment]) -> Iterator[Condition]:
    elapsed = col("elapsed")
    latest = constant(limits.TERM) if term is None else term
    if term is not None:
        rule = f"the term is {{:g}} years, but must be above 0 and at most {limits.TERM:g}"
        yield Condition(
            minimum(term - 2 * SAME_DATE, limits.TERM - term), rule, (term,), sole_column(term)
        )
    late = "{:g} years is after the end of the term, at {:g}"
    yield Condition(latest + SAME_DATE - elapsed, late, (elapsed, latest), "elapsed")
    for name, payment in payments.items():
        label = name.replace("{", "{{").replace("}", "}}")
        for key, value in vars(payment).items():
            if not isinstance(value, Formula) or key == "amount":
                continue
            test, rule = value * 0.0, "a number"
            if key == "time":
                test, rule = minimum(value, latest - value) + SAME_DATE, "within the term"
            elif constant_value(value) is not None:
                continue
            elif key in ("waiting", "max_duration"):
                test, rule = value + test, "0 or more"
            reason = f'{key} of "{label}" is {{:g}}, but must be {rule}'
            yield Condition(test, reason, (value,), sole_column(value))
