"""The kinds of payment that a contract is made of."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Literal, NoReturn, TypeAlias

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.formulas.formula import (
    CLOCKS,
    UNKNOWNS,
    ZERO,
    Formula,
    FormulaLike,
    checked,
    constant_value,
)
from thiele.formulas.functions import select
from thiele.formulas.linear import check_solvable
from thiele.formulas.lines import number_in

States: TypeAlias = str | Sequence[str]
Timing: TypeAlias = Literal["advance", "arrear"]
Frequency: TypeAlias = int | Formula | None


def state_names(states: object, what: str) -> tuple[str, ...]:
    names = [states] if isinstance(states, str) else states
    if not isinstance(names, list | tuple | set | frozenset) or not names:
        raise InputError(f"{what} must be a state name or a list of them, not {states!r}")
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"{what} must be a state name or a list of them, not {name!r}")
    return tuple(dict.fromkeys(sorted(names) if isinstance(names, set | frozenset) else names))


def years(value: object, what: str) -> Formula:
    """A length of time that is fixed for each policy, and not negative."""
    formula = checked(value, what, ())
    limits.number(constant_value(formula) or 0.0, what, 0)
    return formula


def frequency_of(value: object) -> Frequency:
    """A whole number of times a year, or a formula that gives one for each policy."""
    if isinstance(value, Formula):
        known = number_in(checked(value, "frequency", ()))
        if known is None:
            return value
        value = known
    return None if value is None else limits.whole(value, "frequency", 1, limits.FREQUENCY)


def chosen(frequency: Frequency) -> int | None:
    """A frequency, once a policy's columns have settled it."""
    if isinstance(frequency, Formula):
        raise InputError(f"this cannot take the frequency {frequency!r}, which differs by policy")
    return frequency


def _amount(value: object) -> Formula:
    amount = checked(value, "the amount", (*CLOCKS, *UNKNOWNS))
    check_solvable(amount, "the amount")
    return amount


def window(start: object, end: object, what: str = "a payment") -> tuple[Formula, Formula | None]:
    first, last = years(start, "start"), None if end is None else years(end, "end")
    a, b = constant_value(first), None if last is None else constant_value(last)
    if a is not None and b is not None and b < a:
        raise InputError(f"{what} cannot end at {b:g}, before its start at {a:g}")
    return first, last


class Frozen:
    """Attributes are set once, since compiled plans are kept for each contract."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            self.__delattr__(name)
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    def __repr__(self) -> str:
        shown, parameters = [], inspect.signature(type(self)).parameters
        for name, value in self.__dict__.items():
            unset = isinstance(value, Formula) and constant_value(value) == 0 and name != "amount"
            unset |= value is None and (name not in parameters or parameters[name].default is None)
            if not unset and (name != "timing" or value != parameters[name].default):
                single = isinstance(value, tuple) and len(value) == 1
                shown.append(f"{name}={value[0] if single else value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


class While(Frozen):
    """`amount` a year while in `state`, which is one name, several, or None for any state.

    It is paid continuously, or in `frequency` instalments a year on a grid counted from issue.
    Their `timing` is "advance" or "arrear". It runs from `start` to `end` years since issue, by
    default for the whole term. It begins after `waiting` years in the state and then runs for at
    most `max_duration` years. Any of the numbers may be a column.

    >>> contract = th.Contract(2, {"annuity": th.While("alive", 100, frequency=1)})
    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0.05)
    >>> round(th.value(contract, basis, {"issue_age": 90}).pv_benefits, 2)  # 100 + 90 / 1.05
    185.71
    """

    def __init__(
        self,
        state: States | None,
        amount: FormulaLike = 1,
        *,
        frequency: Frequency = None,
        timing: Timing = "advance",
        start: FormulaLike = 0,
        end: FormulaLike | None = None,
        waiting: FormulaLike = 0,
        max_duration: FormulaLike | None = None,
    ) -> None:
        check_choice("timing", timing, ("advance", "arrear"))
        self.state = None if state is None else state_names(state, "the state of While")
        self.amount = _amount(amount)
        self.frequency = frequency_of(frequency)
        self.timing = timing
        self.start, self.end = window(start, end)
        self.waiting = years(waiting, "waiting")
        self.max_duration = None if max_duration is None else years(max_duration, "max_duration")


class WhileOrOnce(While):
    """A premium up to an `end` that differs by policy, or a single one where that is 0."""

    @property
    def once(self) -> At:
        return At(0, self.state, ZERO if self.end is None else select(self.end, 0.0, self.amount))


class On(Frozen):
    """`amount` on entering `target`, from any state unless `source` is given.

    It is paid at once, or at the end of that 1/`frequency` of a policy year, for transitions
    between `start` and `end` years since issue, by default in the whole term. With
    `timing="advance"` it counts as paid at the start of that period, as in many monthly
    projections. `target` and `source` are each a state or a list of them.

    >>> contract = th.Contract(1, {"death": th.On("dead", 1000, frequency=1)})
    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0.05)
    >>> round(th.value(contract, basis, {"issue_age": 90}).pv_benefits, 2)  # 100 / 1.05
    95.24
    """

    def __init__(
        self,
        target: States,
        amount: FormulaLike = 1,
        *,
        source: States | None = None,
        frequency: Frequency = None,
        timing: Timing = "arrear",
        start: FormulaLike = 0,
        end: FormulaLike | None = None,
    ) -> None:
        check_choice("timing", timing, ("advance", "arrear"))
        if timing == "advance" and frequency is None:
            raise InputError("a claim that is paid at the start of its period needs a frequency")
        self.target = state_names(target, "the target of On")
        self.amount = _amount(amount)
        self.source = None if source is None else state_names(source, "the source of On")
        self.frequency = frequency_of(frequency)
        self.timing = timing
        self.start, self.end = window(start, end)


class At(Frozen):
    """`amount` at `time` years since issue, if in `state`: one name, several, or None for any.

    `time` must be within the term. `amount` is a number or a formula, and is 1 by default.

    >>> contract = th.Contract(10, {"maturity": th.At(10, "alive", 1000)})
    >>> basis = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.03)
    >>> round(th.value(contract, basis, {"issue_age": 40}).pv_benefits, 2)  # 1000 e^-0.1 / 1.03^10
    673.28
    """

    def __init__(self, time: FormulaLike, state: States | None, amount: FormulaLike = 1) -> None:
        self.time = years(time, "the time of At")
        self.state = None if state is None else state_names(state, "the state of At")
        self.amount = _amount(amount)


class Natural(Frozen):
    """Premiums that charge each period's own expected cost, `frequency` times a year.

    With `frequency=None` they are paid continuously.

    >>> contract = th.Contract(10, {"death": th.On("dead", 1000, frequency=1)}, th.Natural())
    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0.05)
    >>> round(th.value(contract, basis, {"issue_age": 90}).premium, 2)  # 100 / 1.05
    95.24
    """

    def __init__(self, frequency: Frequency = 1) -> None:
        self.frequency = frequency_of(frequency)


Payment: TypeAlias = While | On | At
