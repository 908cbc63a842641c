"""A projection where Thiele's equations do not give the reserves: with duration, above all.

Let G(s) be the value now, at the reserving basis's interest v, of all that will be paid if people
move as expected until s and as the reserving basis assumes after it. That is one ordinary
valuation, on a model that switches. With A(s) the value of what has arisen by then, the reserves
held at s are

    (G(s) - A(s)) / v(s).

Switching one transition after another shares a period's change in G among them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import ENTRY, HORIZON, START, Control
from thiele._engine.linear import Linear
from thiele._engine.program import Effort
from thiele._systems.frame import at_start
from thiele._systems.horizon import sweep_ends
from thiele._systems.integrals import discount_factors
from thiele._systems.net_payments import net_payments
from thiele._systems.occupancy import occupancy_system
from thiele._systems.plan import Plan
from thiele._systems.solving import solve
from thiele.contract import CEDED, GROUPS, NATURAL, Contract
from thiele.formulas.formula import ZERO, Formula, substitute, uses
from thiele.formulas.functions import col, maximum, minimum, reached, select, time, total
from thiele.interest import interest_in
from thiele.limits import SAME_DATE, Floats
from thiele.model import Basis, Model, Transition, assembled
from thiele.moves import Move
from thiele.projection import sources
from thiele.projection.equations import CARRIED, EARNED, FLOWS, TOPPED, TOPPED_LATER, counted
from thiele.projection.holding import FLOOR, Holding, at_same_prices
from thiele.valuation import cashflows, pricing

_NEVER = 1e6


def _switch(k: int) -> Control:
    """When the kth of the transitions that differ goes over to the reserving basis."""
    return Control(f"switch{k}")


def _switched(expected: Model, assumed: Model, keys: list[Transition]) -> Model:
    rates, switches = dict(expected.transitions), {key: _switch(k) for k, key in enumerate(keys)}
    for key, switch in switches.items():
        if key in rates or key in assumed.transitions:
            later, sooner = assumed.transitions.get(key, ZERO), rates.get(key, ZERO)
            rates[key] = select(reached(time - switch, 0.0), later, sooner)
    places = {key: k for k, (key, _) in enumerate(expected._moves)}
    moves = [(key, _part_of(move, None, switches.get(key))) for key, move in expected._moves]
    moves += [(k, _part_of(move, switches[k], None)) for k, move in assumed._moves if k in switches]
    return assembled(
        rates, sorted(moves, key=lambda x: places.get(x[0], len(moves))), expected.states
    )


def _part_of(move: Move, since: Formula | None, until: Formula | None) -> Move:
    """The move on those of its dates that are in (since, until]."""
    if move.at is not None:
        at = move.at if since is None else select(move.at - since - SAME_DATE, move.at, -1.0)
        return move._with(at=at if until is None else select(at - until - SAME_DATE, -1.0, at))
    end = move.end if until is None else until if move.end is None else minimum(move.end, until)
    return move._with(start=move.start if since is None else maximum(move.start, since), end=end)


def occupancy(plan: Plan, first: str) -> Linear:
    return replace(occupancy_system(plan.basis.model, first, None), offset=col("elapsed"))


class _Switching:
    """Arrays are [policy][period], and present values are at the start of each policy's sweep."""

    def __init__(
        self, plan: Plan, holding: Holding, book: Book, effort: Effort, frequency: int, count: int
    ) -> None:
        self.plan, self.holding, self.book, self.effort = plan, holding, book, effort
        self.frequency, self.ahead = frequency, np.arange(count) / frequency
        self.times = book.array("elapsed")[:, None] + self.ahead
        self.cover = sweep_ends(plan, book, effort)[:, None]
        self.issued = self.times > book.array(START)[:, None] - SAME_DATE
        self.running = self.issued & (self.times < self.cover - SAME_DATE)
        self.held = holding.plan or plan
        self.keys = sources.differing(plan.basis.model, self.held.basis.model)

    def on(self, contract: Contract, model: Callable[[], Model] | None = None) -> Plan:
        """The contract at the reserving basis's interest, on the expected model or another."""
        plan, held = self.plan, self.held

        def make() -> Plan:
            own = plan.basis.model if model is None else model()
            return Plan(contract, at_same_prices(plan, own, held.basis.interest))

        return held.cache.get((_Switching, plan, contract, model is None), make)

    def flows(self, plan: Plan, *, arising: bool = False) -> dict[str, Floats]:
        """Each group's payments, and the `cost` in present value of all that count."""
        origin = self.book["elapsed"] - 1 / self.frequency
        options = self.book, self.effort, self.frequency, origin
        found = cashflows.tallied(plan, *options, summed=False, arising=arising)
        padded = np.zeros((*self.times.shape, *found.shape[2:]))
        padded[:, : found.shape[1]] = found[:, : len(self.ahead)]
        groups = np.array(list(plan.groups.values()))
        signs = {"premiums": -1.0, CEDED: -1.0 if plan.is_net else 0.0}
        cost = padded[:, :, 1] @ np.array([signs.get(group, 1.0) for group in groups])
        counted = FLOWS if plan.is_net else GROUPS
        return {"cost": cost, **{g: padded[:, :, 0, groups == g].sum(axis=2) for g in counted}}

    def discount(self, basis: Basis) -> Floats:
        """For the ends of the periods in which each policy can still be paid, and otherwise 1."""
        start = self.book.array(START)[:, None]
        rows, periods = np.nonzero(self.issued & (self.times < self.cover + 1 + 1 / self.frequency))
        v, rate = np.ones(self.times.shape), interest_in(basis._rate, self.book.label("state"))
        span = start[rows, 0], np.maximum(self.times, start)[rows, periods]
        v[rows, periods] = discount_factors(rate, self.book.take(rows), self.effort, *span)
        return v

    def excess(self, switched: int) -> Floats:
        """G less its value without a switch. So many transitions switch a period later."""
        models = self.plan.basis.model, self.held.basis.model
        plan = self.on(self.held.contract, partial(_switched, *models, self.keys))
        rows, periods = np.nonzero(self.times < self.cover - SAME_DATE)
        every = np.append(rows, np.arange(self.book.size))
        when = np.append(self.times[rows, periods], np.full(self.book.size, _NEVER))
        switches = {
            _switch(k): when + (k < switched) / self.frequency for k in range(len(self.keys))
        }
        g = pricing.values_at_level(plan, self.book.take(every).steered(switches), self.effort)[1]
        found = np.zeros(self.times.shape)
        found[rows, periods] = g[: len(rows)] - g[len(rows) :][rows]
        return found

    def counts(self) -> Floats:
        """As [policy][period][state]."""
        program = self.plan.programs.of(occupancy, self.book.label("state"))
        found = program.observe(
            self.book.steered({HORIZON: self.cover[:, 0]}), self.effort, self.ahead
        )
        return found * (self.issued & (self.times < self.cover + SAME_DATE))[:, :, None]

    def topping(self, reserve: Floats, counts: Floats) -> Floats:
        """What the floor adds. The states in which duration matters share what the others leave."""
        plan, held, states = self.plan, self.holding.plan, self.plan.basis.model.states
        least, rest = self.book.array(FLOOR)[:, None], reserve
        top = others = np.zeros(reserve.shape)
        rows, periods = np.nonzero(self.running)
        when = self.times[rows, periods]
        for state in plan.chain(self.book.label("state")).states:
            p, own = counts[:, :, states.index(state)], np.zeros(reserve.shape)
            if held is not None and _remembers(held, state):
                others = others + p
                continue
            if held is not None:
                points = self.book.take(rows).in_state(state).steered({START: when, ENTRY: when})
                values = pricing.values_at_level(held, points, self.effort)[1]
                own[rows, periods] = values - solve(held, _single_sums, points, self.effort)[0]
            top, rest = top + p * np.maximum(least - own, 0.0), rest - p * own
        shared = np.where(others > 0, np.maximum(least * others - rest, 0.0), 0.0)
        return np.where(self.running, top + shared, 0.0)


def _remembers(plan: Plan, state: str) -> bool:
    chain = plan.chain(state, whole=True)
    rates = [chain.leaving[state], *(move.share for move in chain.dated if move.origin == state)]
    paid = any(stream.uses_duration for stream in plan.streams if stream.state == state)
    return paid or any(uses(rate, "duration") for rate in rates)


def _single_sums(plan: Plan, state: str) -> Linear:
    """The result is the cost of those that are due at the start."""
    streams = net_payments(plan, state).streams
    due = (
        select(s.dates.grid.due, substitute(s.amount, duration=ZERO), 0.0)
        for s in streams
        if s.state == state
        and s.dates is not None
        and s.dates.timing == "once"
        and s.name != NATURAL
    )
    return at_start([total(due)])


def _before(x: Floats) -> Floats:
    """Each period has the value of the one before."""
    return np.column_stack([np.zeros(len(x)), x[:, :-1]])


def figures(
    plan: Plan,
    holding: Holding,
    book: Book,
    effort: Effort,
    frequency: int,
    count: int,
    detail: bool,
) -> tuple[dict[str, Floats], str]:
    """As `Projected` gives them for each policy, and the source that is the remainder."""
    on = _Switching(plan, holding, book, effort, frequency, count)
    found, earning, v = on.flows(plan), on.discount(plan.basis), on.discount(on.held.basis)
    assumed = on.on(plan.contract)
    arising = on.flows(assumed, arising=True)["cost"]
    owed = reserve = np.zeros(v.shape)
    if lags := {stream.lag for stream in plan.streams if stream.lag}:
        unpaid = np.cumsum(arising - on.flows(assumed)["cost"], axis=1) / v
        last = np.max([np.ceil((on.cover - SAME_DATE) * lag) / lag for lag in lags], axis=0)
        owed = np.where(on.issued & (on.times < last - SAME_DATE), unpaid, 0.0)
    allowed, excess = arising, np.zeros(v.shape)
    if holding.plan is not None:
        if holding.plan.contract is not plan.contract:
            allowed = on.flows(on.on(holding.plan.contract), arising=True)["cost"]
        excess = on.excess(0) if on.keys else excess
        later = np.cumsum(allowed[:, ::-1], axis=1)[:, ::-1] - allowed
        reserve = np.where(on.running, (later + excess) / v, 0.0)
    counts = on.counts() if detail or holding.floored else None
    top = on.topping(reserve, counts) if counts is not None and holding.floored else 0.0 * v
    grown = earning / np.column_stack([earning[:, 1:], earning[:, -1]])
    net = found["premiums"] + found.get(CEDED, 0.0) - found["benefits"] - found["expenses"]
    found[EARNED] = -found.pop("cost") / earning - net
    found |= {"reserve": reserve + top, "outstanding": owed}
    found[CARRIED] = (reserve + top + owed) * (grown - 1.0)
    if counts is not None and detail:
        found |= {counted(s): counts[:, :, k] for k, s in enumerate(plan.basis.model.states)}
        found |= {TOPPED: top, TOPPED_LATER: top * grown} if holding.floored else {}
        if on.held.contract is not plan.contract:
            net_plan = on.held.cache.get(plan, lambda: Plan(on.held.contract, plan.basis))
            reserved, spent = (on.flows(each, arising=True)["cost"] for each in (net_plan, plan))
            found[sources.EXPENSES] = (reserved - spent) / earning
        issuing = np.diff(on.issued, axis=1, prepend=True)
        found[sources.NEW_BUSINESS] = (
            -(allowed.sum(axis=1) + excess[:, 0])[:, None] * issuing / earning
        )
        steps = [_before(excess), *(_before(on.excess(k)) for k in range(1, len(on.keys))), excess]
        for k, key in enumerate(on.keys):
            found[sources.source_of(key)] = np.where(on.ahead > 0, steps[k] - steps[k + 1], 0.0) / v
    return found, sources.INTEREST
