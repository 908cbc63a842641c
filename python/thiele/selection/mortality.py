"""Select, ultimate and population mortality: Falk's equations (4), (5), (8) and (11).

`in_force` names the states in which a life is insured, and `death` those that are a claim.
`policy` gives any columns that the rates read. Ages and times may be arrays.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from thiele import limits
from thiele._policies.single import Policy
from thiele._systems.move_dates import distinct
from thiele.errors import AccuracyError, InputError
from thiele.formulas.formula import ZERO
from thiele.formulas.tables import Table
from thiele.limits import Floats
from thiele.model import Model
from thiele.payments import States
from thiele.selection.portfolio import NOBODY, InForce, force


def _points(age: Any, time: Any) -> tuple[Floats, Floats]:
    try:
        ages, times = np.broadcast_arrays(limits.array(age, "age"), limits.array(time, "time"))
    except ValueError as error:
        raise InputError(f"age and time must be numbers of shapes that match: {error}") from None
    for bad in times[(times < 0) | (times > np.minimum(ages, limits.TERM))]:
        raise InputError(f"the time since entry must be from 0 to the age, not {bad:g}")
    return ages, times


def _select(lives: InForce, age: Any, time: Any) -> Floats:
    ages, times = _points(age, time)
    present, deaths = lives.flows(ages, times)
    return force(np.asarray(present), deaths, ages)


def _population(lives: InForce, policy: Policy | None) -> InForce:
    """The same lives, if nobody could leave except by death."""
    staying = {*lives.states, *lives.death}

    def without_lapses() -> Model:
        rates = lives.model.transitions.items()
        moves = [
            (key, move if key[1] in staying else move._with(probability=ZERO))
            for key, move in lives.model._moves
        ]
        return lives.model._with({key: r * float(key[1] in staying) for key, r in rates}, moves)

    model = lives.kept("population", without_lapses)
    return InForce(model, lives.states, lives.death, policy, lives.effort.rtol)


def survival(
    model: Model,
    age: Any,
    time: Any,
    in_force: States,
    *,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Any:
    """The chance of being in force at `age`, having entered `time` years before.

    Lives enter in the `model`'s first state, and `in_force` names the states in which they are
    insured. `age` and `time` may be arrays. `policy` gives any columns that the rates read, and
    `rtol` is as in `th.value`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> round(th.selection.survival(model, 60, 10, ["well", "sick"]), 4)  # 2 / e
    0.7358
    """
    return limits.plain(InForce(model, in_force, None, policy, rtol).flows(*_points(age, time))[0])


def select_mortality(
    model: Model,
    age: Any,
    time: Any,
    in_force: States,
    death: States = "dead",
    *,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Any:
    """The force of mortality at `age` of those in force who entered `time` years before.

    Lives enter in the `model`'s first state. `in_force` names the states in which they are insured,
    and `death` those that are a claim. `age` and `time` may be arrays. `policy` gives any columns
    that the rates read, and `rtol` is as in `th.value`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> th.selection.select_mortality(model, 60, [10, 30], ["well", "sick"]).round(4).tolist()
    [0.05, 0.075]
    """
    return limits.plain(_select(InForce(model, in_force, death, policy, rtol), age, time))


def ultimate_mortality(
    model: Model,
    age: Any,
    in_force: States,
    death: States = "dead",
    *,
    first_age: float = 20,
    max_time: float | None = None,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Any:
    """The select mortality of those insured longest: since `first_age`, or for `max_time`.

    `max_time` is in years, and by default has no limit. `model`, `age`, `in_force`, `death`,
    `policy` and `rtol` are as in `select_mortality`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> round(th.selection.ultimate_mortality(model, 60, ["well", "sick"]), 4)  # 4 in 5 are sick
    0.08
    """
    ages, first = limits.array(age, "age"), limits.number(first_age, "first_age", 0)
    for young in ages[ages < first]:
        raise InputError(f"nobody is in force at age {young:g}, before the first age, {first:g}")
    longest = np.inf if max_time is None else limits.number(max_time, "max_time", 0)
    lives = InForce(model, in_force, death, policy, rtol)
    return limits.plain(_select(lives, ages, np.minimum(ages - first, longest)))


def population_mortality(
    model: Model,
    age: Any,
    in_force: States,
    death: States = "dead",
    *,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Any:
    """The force of mortality of lives who entered at birth and cannot lapse.

    `model`, `age`, `in_force`, `death`, `policy` and `rtol` are as in `select_mortality`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1, ("well", "lapsed"): 0.1})
    >>> round(th.selection.population_mortality(model, 40, ["well", "sick"]), 4)  # 4 in 5 are sick
    0.08
    """
    lives = _population(InForce(model, in_force, death, policy, rtol), policy)
    return limits.plain(_select(lives, age, age))


def crossover_time(
    model: Model,
    age: float,
    in_force: States,
    death: States = "dead",
    *,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> float:
    """The time since entry at which insured mortality at `age` first exceeds the population's.

    It is infinite if that never happens. `model`, `in_force`, `death`, `policy` and `rtol` are as
    in `select_mortality`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1, ("well", "lapsed"): 0.1})
    >>> round(th.selection.crossover_time(model, 40, ["well", "sick"]), 2)  # 10 log 5
    16.09
    """
    from scipy.optimize import brentq

    attained = limits.number(age, "age", 0)
    lives = InForce(model, in_force, death, policy, rtol)
    general = float(_select(_population(lives, policy), attained, attained))
    times = np.linspace(0, attained, 513)
    present, deaths = lives.flows(np.full_like(times, attained), times)
    margin = 1 + 10 * lives.effort.rtol
    above = np.flatnonzero((present > NOBODY) & (deaths > margin * general * present))
    if not above.size or above[0] == 0:
        return 0.0 if above.size else np.inf
    below = np.flatnonzero(deaths[: above[0]] <= general * present[: above[0]])
    if not below.size:
        return 0.0
    bracket = times[below[-1]], times[above[0]]
    return float(brentq(lambda t: float(_select(lives, attained, t)) - general, *bracket))


def select_table(
    model: Model,
    in_force: States,
    death: States = "dead",
    *,
    first_age: int = 20,
    last_age: int = 100,
    policy: Policy | None = None,
    rtol: float | None = None,
) -> Table:
    """The select mortality as a table by issue age and policy year, for use in other models.

    Each year's constant force has the same integral as the select force. It covers the ages from
    `first_age` to `last_age`. `model`, `in_force`, `death`, `policy` and `rtol` are as in
    `select_mortality`.

    >>> model = th.Model({("well", "sick"): 0.1, ("sick", "dead"): 0.1})
    >>> table = th.selection.select_table(model, ["well", "sick"], first_age=40, last_age=50)
    >>> round(th.probability(table)(issue_age=40, time=0), 5)  # 1 - 1.1 e^-0.1
    0.00468
    """
    first = limits.whole(first_age, "first_age", 0, 150)
    count = limits.whole(last_age, "last_age", first, 150) - first + 1
    lives = InForce(model, in_force, death, policy, rtol)
    rows, years = np.nonzero(np.add.outer(np.arange(count), np.arange(count)) < count)
    hazards, unsettled = np.full(len(rows), np.nan), np.arange(len(rows))
    # The force jumps on the dates of moves, so the year is cut there.
    dates = (lives.dates(float(first + k), count - k) % 1 for k in range(count))
    cuts = distinct(np.array([0.0, 1.0]), *(dates if lives.chain.dated else ()))
    widths = np.diff(cuts)[:, None]
    for points in (4, 8, 16, 32, 64, 128, 256, 512):
        z, weights = np.polynomial.legendre.leggauss(points)
        weights = (widths * weights).ravel()
        times = years[unsettled, None] + (cuts[:-1, None] + widths * (z + 1) / 2).ravel()
        better = _select(lives, first + rows[unsettled, None] + times, times) @ weights / 2
        settled = np.abs(better - hazards[unsettled]) <= 3 * lives.effort.rtol * better
        hazards[unsettled] = better
        unsettled = unsettled[~settled]
        if not unsettled.size:
            q = np.full((count, count), np.nan)
            q[rows, years] = -np.expm1(-hazards)
            return Table.from_select(q, first_age=first, name="select mortality")
    raise AccuracyError(
        "the select force is too rough within a year to tabulate: give a larger rtol"
    )
