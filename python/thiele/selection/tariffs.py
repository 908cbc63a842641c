"""The aggregate premium rate for a book that lives keep entering: Falk's (12) to (14).

An entry law is a formula in `age`, whose scale does not matter; or observed entry ages, as a list
or as `{age: number}`. With `max_time` the book is at most that many years old.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from thiele import limits
from thiele._book.controls import HORIZON, START, Control
from thiele._engine.linear import Condition, Linear, Subject
from thiele._engine.program import Program, Quadrature
from thiele._policies.single import Policy
from thiele._systems.frame import at_start
from thiele._systems.integrals import Breaks
from thiele.errors import InputError
from thiele.formulas.approximation import approximate
from thiele.formulas.formula import ONE, Formula, checked, columns_of, constant, substitute, uses
from thiele.formulas.functions import age, col, exp, floor, maximum, reached, time
from thiele.formulas.lines import at_clock, has_steps
from thiele.limits import SAME_DATE, Floats
from thiele.model import Model
from thiele.payments import States, chosen
from thiele.selection.portfolio import InForce, force

_AGE, _YOUNGEST = Control("age"), Control("youngest")


def entry_law(rate: float, first_age: float = 20) -> Formula:
    """The paper's density of the age at entry, (12). Its mean is `first_age + 2 / rate`.

    Nobody enters before `first_age`, and the density falls off at `rate` a year at high ages.

    >>> round(th.selection.entry_law(0.1)(age=30), 5)  # 10 × 0.1² / e
    0.03679
    """
    decay = limits.number(rate, "the rate of an entry law", 1e-6)
    years = maximum(age - limits.number(first_age, "first_age"), 0.0)
    return years * decay**2 * exp(-decay * years)


def _steps_of_moves(lives: InForce) -> Iterator[Formula]:
    """Formulas that step where a cohort passes a move's date, or the move's probability steps."""
    for dated in lives.chain.dated:
        move, frequency = dated.move, chosen(dated.move.frequency)
        if move.at is not None:
            yield reached(time - move.at, 0.0)
            yield reached(move.at, 0.0)
            yield at_clock(dated.share, time, move.at)
        elif frequency:
            yield floor(time * frequency)
            if has_steps(dated.share):
                yield floor(col("issue_age") * frequency)


class _Book:
    """Gives the lives in force, their deaths a year, and the entries, at each of some ages."""

    def __init__(self, lives: InForce, first_age: float, max_time: float | None) -> None:
        self.lives, self.first = lives, limits.number(first_age, "first_age", 0)
        self.longest = np.inf if max_time is None else limits.number(max_time, "max_time", 1e-6)

    def flows(self, ages: Floats, entry: Any) -> Floats:
        if (ages > limits.TERM).any():
            raise InputError(f"ages must be at most {limits.TERM:g}, not {ages.max():g}")
        if not isinstance(entry, Formula | float | int):
            found = self._observed(ages.ravel(), entry)
            return found.reshape(3, *ages.shape)
        law = checked(entry, "the entry law", ("age",))
        numbers, labels = columns_of([law])
        if labels or set(numbers) - {"issue_age", "elapsed"}:
            raise InputError("the entry law can depend only on th.age")
        rates = self.lives.chain.leaving.values()
        by_age = not any(uses(rate, "time", "year") for rate in rates)
        by_age = by_age and "issue_age" not in columns_of(rates)[0] and self.longest == np.inf
        by_age = by_age and not self.lives.chain.dated
        later = np.maximum(ages.ravel(), self.first)
        found = self.forward(later, law) if by_age and ages.size else self.nested(later, law)
        return found.reshape(3, *ages.shape)

    def rate(self, ages: Floats, entry: Any) -> Floats:
        present, deaths, entered = self.flows(ages, entry)
        return force(np.asarray(present), deaths, ages, entered)

    def against(self, age: Any, entry: Any, assumed: Any) -> tuple[Floats, Floats, Floats]:
        """The claims, the premiums under the `assumed` law's tariff, and the entries."""
        ages = limits.array(age, "ages")
        rate, (present, deaths, entered) = self.rate(ages, assumed), self.flows(ages, entry)
        force(np.asarray(present), deaths, ages, entered)
        for free in ages[rate <= 0]:
            raise InputError(f"the tariff charges nothing at age {free:g}")
        return deaths, rate * present, entered

    def _observed(self, ages: Floats, entry: Any) -> Floats:
        counted = isinstance(entry, Mapping)
        given = limits.array(list(entry) if counted else entry, "the entry ages", 1)
        weights = limits.array(list(entry.values()), "the entries", 1) if counted else given**0
        if (weights < 0).any() or not weights.any():
            raise InputError("the numbers of entries cannot be negative, or all zero")
        if given.min() < self.first:
            raise InputError(f"entry age {given.min():g} is before the first age, {self.first:g}")
        starts, back = np.unique(given, return_inverse=True)
        shares = np.bincount(back, weights) / weights.sum()
        found = np.zeros((3, len(ages)))
        for k, attained in enumerate(ages):
            present = (starts <= attained) & (starts >= attained - self.longest)
            times = attained - starts[present]
            flows = self.lives.flows(np.full_like(times, attained), times)
            found[:, k] = *(flows @ shares[present]), shares[present].sum()
        return found

    def forward(self, ages: Floats, law: Formula) -> Floats:
        """When rates depend on age alone, one forward equation with an inflow serves all ages."""
        lives, rates = self.lives, self.lives.mortality()

        def build() -> Program:
            linear, p = lives.system(start=False)
            unit, entered = linear.variable(ONE, size=constant(1e-18)), linear.sum()
            for target in (entered, *([p[lives.first]] if p else [])):
                linear.flow(target, unit, law)
            linear.subjects.append(Subject("the entry density", law, is_rate=True))
            linear.observed = [entered, *(p[state] for state in rates)]
            return Program(linear)

        points, back = np.unique(ages, return_inverse=True)
        times = points - self.first
        book = lives.book.having(issue_age=self.first).steered({HORIZON: float(times[-1])})
        entered, *p = lives.kept(("inflow", law), build).observe(book, lives.effort, times)[0].T
        at_ages = lives.kept("forces", lambda: Program(at_start(list(rates.values()))))
        instants = book.repeated(len(times)).steered({START: times})
        forces = at_ages.run(instants, lives.effort) if p else np.empty((0, len(times)))
        deaths = [share * rate for share, rate in zip(p, forces, strict=True)]
        return np.array([sum(p, 0 * entered), sum(deaths, 0 * entered), entered])[:, back]

    def nested(self, ages: Floats, law: Formula) -> Floats:
        """Gauss-Kronrod quadrature over the age at entry, of each cohort's own solution."""
        lives, issue_age = self.lives, col("issue_age")

        def build() -> Quadrature:
            cohort = lives.at_horizon()
            cohort.end, density = _AGE - issue_age, substitute(law, age=issue_age)
            cohort.results = [density * result for result in (*cohort.results, ONE)]
            negative = "the entry density is negative or undefined at age {:.6g}"
            cohort.preconditions.append(Condition(density, negative, (issue_age,)))
            # On the span's clock, which is the age at entry, a rate can jump at either end.
            entering = {"issue_age": time}
            jumps = [
                substitute(formula, entering, age=time, time=_AGE - time, year=time)
                for formula in (law, *lives.chain.leaving.values(), *_steps_of_moves(lives))
            ]
            return Quadrature(cohort, Linear(start=_YOUNGEST, end=_AGE, breaks=jumps), "issue_age")

        youngest = np.maximum(ages - self.longest, self.first)
        book = lives.book.repeated(len(ages)).steered({_AGE: ages, _YOUNGEST: youngest})
        return lives.kept(("nested", law), build).run(book, lives.effort)


def aggregate_rate(
    model: Model,
    ages: Any,
    entry: Any,
    in_force: States,
    death: States = "dead",
    *,
    first_age: float = 20,
    max_time: float | None = None,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Any:
    """The premium rate by attained age at which premiums and claims balance.

    `ages` is one age or an array. `entry` says at what ages lives enter: an `entry_law`, any
    density in `th.age`, a list of observed ages, or `{age: number}`. Nobody enters before
    `first_age`, and the book is at most `max_time` years old, by default without a limit. `model`,
    `in_force`, `death`, `policy` and `rtol` are as in `select_mortality`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> round(th.selection.aggregate_rate(model, 60, [50], ["well", "sick"]), 4)  # half are sick
    0.05
    """
    book = _Book(InForce(model, in_force, death, policy, rtol), first_age, max_time)
    return limits.plain(book.rate(limits.array(ages, "ages"), entry))


def tariff(
    model: Model,
    entry: Any,
    in_force: States,
    death: States = "dead",
    *,
    first_age: float = 20,
    last_age: float = 100,
    max_time: float | None = None,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Formula:
    """The aggregate rate as a formula in `age`, for use as a rate or an amount elsewhere.

    It holds from `first_age` to `last_age`. `model`, `entry`, `in_force`, `death`, `max_time`,
    `policy` and `rtol` are as in `aggregate_rate`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> tariff = th.selection.tariff(model, [20], ["well", "sick"], last_age=70)
    >>> round(tariff(age=30), 4)  # half are sick
    0.05
    """
    book = _Book(InForce(model, in_force, death, policy, rtol), first_age, max_time)
    last = limits.number(last_age, "last_age", book.first + 1e-3, limits.TERM)
    start = book.lives.book.having(issue_age=book.first)
    formulas = [
        *book.lives.chain.leaving.values(),
        *([entry] if isinstance(entry, Formula) else []),
    ]
    edges = book.first + Breaks(formulas).of(start, last - book.first)
    if not isinstance(entry, Formula | float | int):
        edges = np.append(edges, limits.array(list(entry), "the entry ages", 1))
    if book.lives.chain.dated:
        entries = [book.first] if isinstance(entry, Formula | float | int) else set(entry)
        edges = np.concatenate(
            [edges, *(x + book.lives.dates(float(x), last - x) for x in entries)]
        )
    edges = np.unique(np.round(np.append(edges, edges + min(book.longest, last)), 8))
    edges = edges[edges <= last + SAME_DATE]

    def sample(ages: Floats) -> tuple[Floats, float]:
        return book.rate(ages, entry)[:, None], 0.0

    return approximate(sample, age, edges, 3 * book.lives.effort.rtol, "the tariff")[0]


def loss(
    model: Model,
    ages: Any,
    entry: Any,
    assumed: Any,
    in_force: States,
    death: States = "dead",
    *,
    first_age: float = 20,
    max_time: float | None = None,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Any:
    """Claims less premiums a year for each entrant, if the tariff `assumed` another entry law.

    `entry` is the true law, and the sum insured is 1. `model`, `ages`, `in_force`, `death`,
    `first_age`, `max_time`, `policy` and `rtol` are as in `aggregate_rate`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> round(th.selection.loss(model, 60, [30], [50], ["well", "sick"]), 5)  # (0.075 - 0.05) 4/e³
    0.00498
    """
    book = _Book(InForce(model, in_force, death, policy, rtol), first_age, max_time)
    claims, premiums, entered = book.against(ages, entry, assumed)
    return limits.plain((claims - premiums) / entered)


def claims_ratio(
    model: Model,
    ages: Any,
    entry: Any,
    assumed: Any,
    in_force: States,
    death: States = "dead",
    *,
    first_age: float = 20,
    max_time: float | None = None,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Any:
    """Claims over premiums, if the tariff `assumed` another entry law.

    `entry` is the true law. `model`, `ages`, `in_force`, `death`, `first_age`, `max_time`, `policy`
    and `rtol` are as in `aggregate_rate`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> round(th.selection.claims_ratio(model, 60, [30], [50], ["well", "sick"]), 4)  # 0.075 / 0.05
    1.5
    """
    book = _Book(InForce(model, in_force, death, policy, rtol), first_age, max_time)
    claims, premiums, _ = book.against(ages, entry, assumed)
    return limits.plain(claims / premiums)


def safety_loading(
    model: Model,
    ages: Any,
    entries: Iterable[Any],
    assumed: Any,
    in_force: States,
    death: States = "dead",
    **options: Any,
) -> Any:
    """The least relative loading at each age that covers each of the entry laws.

    `entries` lists those laws. `model`, `ages`, `assumed`, `in_force`, `death` and the keyword
    `options` are those of `claims_ratio`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> entries, assumed = [[30], [40]], [50]
    >>> round(th.selection.safety_loading(model, 60, entries, assumed, ["well", "sick"]), 4)
    0.5
    """
    ratios = [claims_ratio(model, ages, e, assumed, in_force, death, **options) for e in entries]
    if not ratios:
        raise InputError("a safety loading needs at least one entry law to cover")
    return limits.plain(np.maximum(np.max(ratios, axis=0) - 1, 0.0))
