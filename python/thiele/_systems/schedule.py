"""A contract's payments as streams: each from one state or on one transition, with its dates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

from thiele import limits
from thiele._book.controls import ENTRY, FUTURE, HORIZON, OPENING, START, STOP
from thiele._engine.linear import Condition, Grid
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.formulas.formula import ONE, Formula, columns_of, constant, constant_value, uses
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
from thiele.formulas.linear import Parts, split
from thiele.formulas.lines import on_dates
from thiele.formulas.poles import without_poles
from thiele.limits import SAME_DATE
from thiele.model import Model, check_state
from thiele.payments import At, On, Payment, While, WhileOrOnce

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

    With a `lag`, a move is paid for at the end of that fraction of a policy year.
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

    @property
    def parts(self) -> Parts:
        return split(self.amount, f'the amount of "{self.name}"')

    @property
    def sign(self) -> Formula:
        """1 for what the insurer pays, and -1 for what it receives."""
        return constant(-1.0) if self.group == "premiums" else ONE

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
        if isinstance(payment, On):
            amount = within(without_poles(payment.amount), time, payment.start, payment.end)
            return [
                Stream(
                    name, group, origin, amount, target, lag=payment.frequency, until=payment.end
                )
                for origin, target in self._moves(name, payment)
            ]
        amount, dates = payment.amount, None
        if isinstance(payment, At):
            amount, dates = on_dates(amount), self._once(payment.time)
        elif payment.frequency is not None:
            amount, dates = on_dates(amount) / payment.frequency, self._instalments(payment)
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

    def _moves(self, name: str, payment: On) -> list[tuple[str, str]]:
        targets, origins = self._states(name, payment.target), self._states(name, payment.source)
        moves = [key for key in self.model.transitions if key[0] in origins and key[1] in targets]
        if not moves:
            origin = f" from {' or '.join(origins)}" if payment.source else ""
            raise InputError(
                f'payment "{name}": the model has no transition into {" or ".join(targets)}{origin}'
            )
        return moves

    def _once(self, when: Formula) -> Dates:
        due = reached(when - _first_instant(True), 0.0) * reached(self.end - when, -SAME_DATE)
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
        return Dates(grid, payment.timing, payment.frequency or 0)

    def _grid(self, payment: While, start: Formula, end: Formula) -> Grid:
        frequency, advance = float(payment.frequency or 1), payment.timing == "advance"
        nudge = -SAME_DATE if advance else SAME_DATE
        first = floor(maximum(start + nudge, _first_instant(advance)) * frequency) + 1.0
        last = floor(minimum(end + nudge, self.end + SAME_DATE) * frequency)
        return Grid(first / frequency, maximum(last - first + 1.0, 0.0), 1 / frequency)


def _first_instant(including_start: bool) -> Formula:
    """Dates after this belong to the sweep. A stay that begins later misses what is due then."""
    return START + (SAME_DATE * (1.0 - 2.0 * OPENING) if including_start else SAME_DATE)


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
            minimum(term - 2 * SAME_DATE, limits.TERM - term), rule, (term,), _sole(term)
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
            yield Condition(test, reason, (value,), _sole(value))


def _sole(formula: Formula) -> str | None:
    """The only column that the formula reads, if there is just one."""
    numbers, labels = columns_of([formula])
    names = [*numbers, *labels]
    return names[0] if len(names) == 1 else None
