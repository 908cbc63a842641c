"""Norberg's general contract, whose payments may depend on the whole past, by simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, leaves
from thiele._book.controls import LEVEL
from thiele._engine.program import Effort
from thiele._policies.single import Policy, read_policy
from thiele._priors.prior import Prior, blaming_prior, revealed
from thiele._systems.integrals import discount_factors
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.formulas.formula import Formula, FormulaLike
from thiele.interest import Curve, Interest, InterestByState, discount, interest_in, uniform
from thiele.limits import Floats
from thiele.model import Basis
from thiele.payments import While
from thiele.risk.simulation import Draw, Estimate, moves_frame, sample, seed_of
from thiele.valuation.lineup import plan_for

if TYPE_CHECKING:
    import polars as pl


class _Discount(NamedTuple):
    """The interest of one policy, as at its issue."""

    interest: InterestByState
    book: Book
    effort: Effort

    def _staying(self, rate: Interest, times: Floats) -> Floats:
        if not isinstance(rate, Formula):
            return discount(rate, times)
        points, back = np.unique(times, return_inverse=True)
        if not points.size:
            return np.ones(times.shape)
        found = discount_factors(rate, self.book.repeated(len(points)), self.effort, 0.0, points)
        return found[back].reshape(times.shape)

    def _logs(self, states: Any, times: Floats) -> Floats:
        """Of the discount of a life that had always been in each of the states."""
        logs = np.zeros(times.shape)
        for state in np.unique(states):
            own = states == state
            logs[own] = np.log(self._staying(interest_in(self.interest, str(state)), times[own]))
        return logs

    def on(self, moves: pl.DataFrame, times: Floats, paths: Any) -> Floats:
        """With v_i the discount in state i, it is v_j(t) times v_i / v_j at each move so far."""
        rate = uniform(self.interest)
        if rate is not None:
            return self._staying(rate, times)
        if paths is None:
            raise InputError("with interest by state, discount needs the path of each time too")
        times, paths = np.broadcast_arrays(times, np.asarray(paths))
        path, when = (moves[name].to_numpy() for name in ("path", "time"))
        source, target = (moves[name].to_numpy().astype(str) for name in ("source", "target"))
        running = np.append(0.0, np.cumsum(self._logs(source, when) - self._logs(target, when)))
        # Complex numbers sort by path and then by time, as the moves are.
        first = np.searchsorted(path, paths)
        last = np.searchsorted(path + 1j * when, paths + 1j * times, "right")
        now = np.append(self.book.label("state"), target)[np.where(last > first, last, 0)]
        return np.asarray(np.exp(running[last] - running[first] + self._logs(now, times)))


@dataclass(frozen=True)
class Histories:
    """Simulated lives from issue. `moves` has `path`, `time`, `source` and `target`, in order."""

    moves: pl.DataFrame
    paths: int
    _interest: float | Curve | _Discount

    def discount(self, times: Any, paths: Any = None) -> Floats:
        """The value at issue of 1 at each of the `times`. Interest by state needs their `paths`."""
        when = np.asarray(times, dtype=np.float64)
        if isinstance(self._interest, _Discount):
            return self._interest.on(self.moves, when, paths)
        return discount(self._interest, when)

    def total(self, paths: Any, amounts: Any) -> Floats:
        """The `amounts` added up for each path. `paths` has the path of each amount."""
        totals = np.bincount(np.asarray(paths, dtype=np.intp), np.asarray(amounts), self.paths)
        return totals.astype(np.float64)


class GeneralContract(NamedTuple):
    """The average premium level and the solidarity measures, each with its standard error."""

    premium: Estimate
    subsidizing: Estimate
    probabilistic: Estimate
    variance: Estimate


Payments = Callable[[Histories], Any]


def general_contract(
    benefits: Payments,
    basis: Bases,
    policy: Policy,
    term: FormulaLike,
    *,
    premiums: Payments | None = None,
    prior: Mapping[Any, Any] | None = None,
    paths: int = 100_000,
    seed: int | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> GeneralContract:
    """A contract given by functions from `Histories` to each path's present value at issue.

    `benefits` is such a function. So is `premiums`, the pattern, which is by default a single
    premium. They see `term` years of so many `paths`. `prior` is as in `solidarity.analyse`, and a
    `seed` makes the results repeatable. `basis`, `policy`, `rtol` and `threads` are as in
    `th.value`.

    Lives are simulated in groups that share their hidden values, and the standard errors come from
    leaving out each in turn.

    >>> def on_death(lives):
    ...     return lives.total(lives.moves["path"], 1000 * lives.discount(lives.moves["time"]))
    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.5)}), 0)
    >>> found = th.risk.general_contract(on_death, basis, {"issue_age": 105}, term=1, seed=1)
    >>> round(found.premium.value, -1)
    500.0
    """
    import polars as pl

    if not all(isinstance(each, Basis) for each in leaves(basis)) or not callable(benefits):
        raise InputError("general_contract needs a function for the benefits, and then a th.Basis")
    plan, policy = plan_for(Contract(term, {"cover": While(None, 0)}), basis, policy)
    basis = plan.basis
    effort, start = plan.effort(rtol, threads), seed_of(seed)
    wanted = limits.whole(paths, "paths", 1000, 10**8)
    groups = max(int(np.sqrt(wanted)), 30)
    size, urn = -(-wanted // groups), None if prior is None else Prior(prior)
    book = read_policy(policy, plan.needs if urn is None else urn.check(plan))
    book.refuse(book["elapsed"] != 0, "a general contract is valued at issue", "elapsed")
    interest = _Discount(basis._rate, book, effort)
    book = book.repeated(groups).steered({LEVEL: 0.0})
    draw = Draw(np.arange(float(groups)), 1.0, size, start, by_row=False, events=True)
    if urn is None:
        moves = sample(plan, book, effort, draw)[1]
    else:
        with blaming_prior():
            hidden = urn.draw(np.random.default_rng(start), groups)
            moves = sample(plan, revealed(book, plan.needs, hidden), effort, draw)[1]
    moves[:, 2] += moves[:, 0] * size
    frame = moves_frame(basis.model.states, moves, pl.Series(np.arange(groups))).drop("id", "life")
    histories = Histories(frame, groups * size, interest)

    def values(function: Payments | None, what: str) -> Floats:
        given = np.ones(histories.paths) if function is None else function(histories)
        found = limits.array(given, f"the value of the {what}")
        if found.shape != (histories.paths,):
            raise InputError(f"the {what} need one value for each of the {histories.paths} paths")
        return found.reshape(groups, size)

    return _estimates(values(benefits, "benefits"), values(premiums, "premiums"))


def _estimates(benefits: Floats, pattern: Floats) -> GeneralContract:
    groups, size = benefits.shape
    b, c = benefits.mean(axis=1), pattern.mean(axis=1)
    if (c <= 0).any():
        raise InputError("for some hidden values the premiums are worth nothing")
    db, dc = benefits - b[:, None], pattern - c[:, None]
    bb, bc, cc = ((x * y).sum(axis=1) / (size - 1) for x, y in ((db, db), (db, dc), (dc, dc)))
    own = bb - 2 * (b / c) * bc + (b / c) ** 2 * cc
    # The square of a group's mean overstates by the variance of that mean, which is taken off.
    squares = [b * b - bb / size, b * c - bc / size, c * c - cc / size]
    columns = np.array([b, c, own, bb, bc, cc, *squares])

    def measures(means: Floats) -> Floats:
        level = means[0] / means[1]
        within, between = (
            x[0] - 2 * level * x[1] + level**2 * x[2] for x in (means[3:6], means[6:])
        )
        return np.array([level, between, means[2], within + between])

    totals = columns.sum(axis=1, keepdims=True)
    errors = measures((totals - columns) / (groups - 1)).std(axis=1) * np.sqrt(groups - 1)
    found = measures(totals / groups)[:, 0]
    return GeneralContract(*map(Estimate, found.tolist(), errors.tolist()))
