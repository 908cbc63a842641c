"""The valuation of one policy, and the questions that can then be asked of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.controls import FUTURE, START
from thiele._engine.program import Effort
from thiele._policies.single import Policy, read_policy
from thiele._systems.equivalence import NET_RESULTS, result_names
from thiele._systems.plan import Plan, plan_of
from thiele.contract import Contract
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.limits import Floats
from thiele.model import Basis, Transition, check_state
from thiele.valuation import breakdown, cashflows, moments, pricing, reserves
from thiele.valuation.breakdown import Effect
from thiele.valuation.future import admitted, brought_back, deferral
from thiele.valuation.lineup import plan_for

if TYPE_CHECKING:
    import polars as pl

_RARE = 1e-9


def value(
    contract: Contracts,
    basis: Bases,
    policy: Policy,
    *,
    future: bool = False,
    rtol: float | None = None,
    threads: int | None = None,
) -> Valuation:
    """The premium, reserve and present values of one policy.

    - `contract` and `basis` are a `Contract` and a `Basis`, or choices of them from `th.by`.
    - `policy` maps columns to values. It has `issue_age`, and whatever the formulas read. It may
      have `elapsed` years since issue, a `state`, the `duration` in it, and the `premium` charged.
      By default it is new, in the first state, and pays what equivalence asks for.
    - `future` allows a policy that is not yet issued, which has a negative `elapsed`.
    - `rtol` bounds the relative error of each present value. It is 1e-8, or 1e-6 with `duration`.
    - `threads` is the most to use, by default one for each core. It changes no result.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0)
    >>> v = th.value(th.products.endowment(2, 1900), basis, {"issue_age": 90})
    >>> print(f"{v.premium:.2f} {v.reserve(1):.2f}")  # 1,900 / (1 + 0.9), and 1,900 less that
    1000.00 900.00
    """
    plan, policy = plan_for(contract, basis, policy)
    effort = plan.effort(rtol, threads)
    book = admitted(read_policy(policy, plan.needs), future)
    return Valuation(plan, book, effort, pricing.values(plan, book, effort), policy.get("id"))


class Reserve(float):
    """The reserve at the valuation date. Call it for that at other times and in other states."""

    __slots__ = ("_valuation",)
    _valuation: Valuation

    def __call__(self, t: Any = None, state: str | None = None, duration: Any = None) -> Any:
        """The prospective reserve at `t` years since issue, after `duration` years in `state`."""
        v = self._valuation
        times, points = v._points(t, state, duration)
        return _shaped(v._weight(t) * reserves.prospective(v._plan, points, v._effort), times)

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


def _shaped(values: Floats, times: Floats) -> Any:
    return limits.plain(values.reshape(times.shape))


class Valuation(Viewable):
    """One policy's figures at the valuation date. Times are years since issue, and may be arrays.

    `pv` has each payment's present value. Those of premiums are at the level `premium`. With
    reinsurance there are also `pv_ceded` and `net_reserve`, which can be called as `reserve` can.
    """

    def __init__(
        self, plan: Plan, book: Book, effort: Effort, results: Floats, identity: object
    ) -> None:
        self._plan, self._given, self._effort, self._results = plan, book, effort, results
        figures: list[float] = brought_back(plan, book, effort, results).ravel().tolist()
        self.id = None if identity is None else str(identity)
        self.premium, self._reserve = figures[:2]
        self.pv_benefits, self.pv_premiums, self.pv_expenses = figures[2:5]
        self.pv: Mapping[str, float] = dict(zip(plan.groups, figures[5:], strict=False))
        self._net = dict(zip(NET_RESULTS, figures[5 + len(self.pv) :], strict=False))

    def __getattr__(self, name: str) -> float:
        if name.startswith("pv_") and name[3:] in self.pv:
            return self.pv[name[3:]]
        if name == "pv_ceded" and self._net:
            return self._net[name]
        if name == "net_reserve" and self._net:
            plan, results = (
                plan_of(self._plan.contract.net(), self._plan.basis),
                self._results.copy(),
            )
            results[1] = results[-1]
            return Valuation(plan, self._given, self._effort, results, self.id).reserve
        raise AttributeError(f"a valuation has no {name}")

    def __reduce__(self) -> tuple[Any, ...]:
        parts = (self._given, self._effort, self._results, self.id)
        return _restore, (self._plan.contract, self._plan.basis, *parts)

    @property
    def _book(self) -> Book:
        return pricing.at_level(self._plan, self._given, self._results)

    def _weight(self, t: Any = None) -> float:
        """Figures for no given time are at the valuation date, which may be before issue."""
        if t is not None or FUTURE not in self._given:
            return 1.0
        return float(deferral(self._plan.basis, self._given, self._effort)[0])

    def _require_flat(self, what: str) -> None:
        if FUTURE in self._given and not isinstance(self._plan.basis.interest, float):
            raise InputError(f"{what} needs a flat rate for a policy that is not yet issued")

    def _times(self, t: Any) -> Floats:
        when = self._given[START] if t is None else t
        return reserves.check_times(self._plan, self._book, self._effort, when)

    def _state(self, state: str | None) -> str:
        own = self._given.label("state")
        return own if state is None else check_state(self._plan.basis.model, state)

    def _points(self, t: Any, state: str | None, duration: Any) -> tuple[Floats, Book]:
        """By default the policy's own time and state, and at that point its own duration."""
        times, where = self._times(t), self._state(state)
        if duration is None:
            own = (times == self._given[START]) & (where == self._given.label("state"))
            duration = np.where(own, self._given["duration"], 0.0)
        if np.ndim(duration) and not times.ndim:
            times = np.broadcast_to(times, np.shape(duration))
        return times, reserves.at_times(self._book, times, where, duration)

    @property
    def reserve(self) -> Reserve:
        """The reserve now, as a number. `reserve(t, state, duration)` gives it anywhere."""
        reserve = Reserve(self._reserve)
        reserve._valuation = self
        return reserve

    def retrospective_reserve(self, t: Any = None, state: str | None = None) -> Any:
        """The expected accumulated premiums less outgo before `t`, given the `state` at `t`.

        Both are by default the policy's own.
        """
        self._require_flat("the retrospective reserve")
        times, where = self._times(t), self._state(state)
        states, p, paid = reserves.accumulated(self._plan, self._book, self._effort, times)
        chance = p[:, states.index(where)] if where in states else np.zeros(times.size)
        for time in times.ravel()[chance < _RARE]:
            raise InputError(
                f'hardly anyone is "{where}" at time {time:g}, so it has no retrospective reserve'
            )
        return _shaped(paid[:, states.index(where)] / chance, times)

    def population_reserve(self, t: Any = None, *, retrospective: bool = False) -> Any:
        """The reserve for each policy issued: those of the states, weighted by their chances.

        It is at `t`, by default now. With `retrospective` it accumulates what was paid before.
        """
        self._require_flat("the population reserve")
        times = self._times(t)
        if retrospective:
            paid = reserves.accumulated(self._plan, self._book, self._effort, times)[2]
            return _shaped(paid.sum(axis=1), times)
        ahead = reserves.population(self._plan, self._book, self._effort, times)
        return _shaped(self._weight(t) * ahead, times)

    def moments(
        self, t: Any = None, state: str | None = None, order: int = 2, *, duration: Any = None
    ) -> Floats:
        """The mean of the loss from `t` on, then its central moments, along the last axis.

        They go up to `order`, which is at most 8. The life has spent `duration` years in `state`.
        The time and state are by default the policy's own.
        """
        highest = limits.whole(order, "order", 1, 8)
        times, points = self._points(t, state, duration)
        mean = reserves.prospective(self._plan, points, self._effort)
        central = moments.central_moments(self._plan, points, self._effort, highest)
        found: Floats = np.vstack([mean, central]).T * self._weight(t) ** np.arange(1, highest + 1)
        return found.reshape(*times.shape, highest)

    def amount_at_risk(self, t: Any, transition: Transition, *, duration: Any = None) -> Any:
        """What the `transition` costs just after `t`: its lump sums and the change of reserve.

        It is a pair of states, and `duration` is the years spent in the first.
        """
        origin, target = self._plan.basis.model._transition(transition)
        times, points = self._points(t, origin, duration)
        return _shaped(-breakdown.avoiding(self._plan, points, self._effort, target)[0], times)

    def avoiding(self, t: float, transition: Transition, *, duration: Any = None) -> Effect:
        """What it changes if the `transition` is prevented once, just after `t`.

        It is a pair of states, and `duration` is the years spent in the first.
        """
        origin, target = self._plan.basis.model._transition(transition)
        _, points = self._points(limits.number(t, "the time"), origin, duration)
        change = breakdown.avoiding(self._plan, points, self._effort, target)
        return Effect(0.0, *change[:, 0].tolist())

    def lowering(self, transition: Transition | str, factor: float) -> Effect:
        """What it changes if a rate is multiplied by `factor`, at the premium now charged.

        `transition` is a pair of states, or one state for all the rates into it.
        """
        other = self._plan.basis.stressed({transition: factor})
        found = breakdown.on_other_basis(
            self._plan, other, self._given, self._effort, self._results
        )
        there = self._given, self._effort
        now = brought_back(plan_of(self._plan.contract, other), *there, found)
        change = now - brought_back(self._plan, *there, self._results)
        if not self._plan.natural:
            change[0] = found[0] - pricing.asked(self._plan, self._given, self._effort)
        return Effect(*change[:5, 0].tolist())

    def premium_split(self, state: str | None = None, frequency: int = 1) -> pl.DataFrame:
        """Each period's premiums in a `state`, split into outgo, savings and risk.

        A period is 1/`frequency` of a year. The state is by default the policy's own.
        """
        periods = limits.whole(frequency, "frequency", 1, limits.FREQUENCY)
        self._require_flat("the split of the premium")
        _, here = self._points(None, state, None)
        return breakdown.premium_split(self._plan, here, self._effort, periods)

    def hattendorff(self) -> pl.DataFrame:
        """The variance of the loss, allocated to policy years and states."""
        frame = breakdown.variance_by_year(self._plan, self._book, self._effort)
        return frame.with_columns(frame["variance"] * self._weight() ** 2)

    def cashflows(self, frequency: int = 12) -> pl.DataFrame:
        """Expected payments in each 1/`frequency` of a year since the valuation date."""
        periods = limits.whole(frequency, "frequency", 1, limits.FREQUENCY)
        totals = cashflows.by_period(
            self._plan, self._book.having(count=1.0), self._effort, periods
        )
        totals[:, 1] *= self._weight()
        return cashflows.to_frame(self._plan, totals, periods)

    def _rows(self) -> Sequence[tuple[str, object]]:
        now = brought_back(self._plan, self._given, self._effort, self._results)
        return list(zip(result_names(self._plan), now[:, 0].tolist(), strict=True))


def _restore(contract: Contract, basis: Basis, *parts: Any) -> Valuation:
    return Valuation(plan_of(contract, basis), *parts)
