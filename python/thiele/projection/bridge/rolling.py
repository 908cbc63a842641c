"""The opening policies, taken to the closing date on the old basis: as expected, then as seen.

With W_j the reserve of state j on the closing date, p_j its probability and a_j the number there,

    Σ_j (a_j - n p_j) W_j = Σ_jk (A_jk - E_jk) (W_k - W_j),

since the actual and expected numbers of moves, A and E, lead from the same state to a and to n p.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thiele._book.book import Book
from thiele._book.columns import formulas_of
from thiele._book.controls import ENTRY, HORIZON, START
from thiele._engine.program import Effort
from thiele._systems.features import Feature
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.plan import Plan
from thiele.errors import AccuracyError, InputError
from thiele.formulas.formula import columns_of
from thiele.interest import has_curve
from thiele.limits import SAME_DATE, Floats, Integers
from thiele.model import Transition, arrow
from thiele.projection.bridge import steps
from thiele.projection.bridge.matching import Seen
from thiele.projection.bridge.period import LAST_DUE, UNTIL, period_system, stay_system
from thiele.projection.bridge.routes import Routes
from thiele.projection.bridge.steps import Cause, Kind, Step
from thiele.valuation import pricing


class Rolled(NamedTuple):
    """Some opening policies, by their positions. Amounts and numbers are times `count`."""

    rows: Integers
    amounts: dict[Step, Floats]
    moves: dict[Step, Floats]
    """As [actual, expected][policy]."""
    kept: Floats
    """The reserve, on the closing date, of those who are in the new file."""
    lost: Floats
    """That of the unexplained, who are taken to have stayed where they were."""
    cause: Integers
    level: Floats


class _Outcome(NamedTuple):
    """`kept` of each policy closed in `node`, `left` went to `exit`, and `lost` are unexplained."""

    node: Integers
    exit: Integers
    kept: Floats
    left: Floats
    lost: Floats
    cause: Integers


def check(plan: Plan) -> None:
    if plan.uses_duration and Feature.INTEREST_BY_STATE in plan.features:
        raise InputError(
            "a movement cannot take interest by state in a product that depends on the time spent "
            "in a state"
        )


def _date_step(plan: Plan) -> Step | None:
    """The step for what counts from the valuation date, if anything does."""
    if has_curve(plan.basis.interest) or has_curve(plan.on_premium_basis().basis.interest):
        return steps.CURVE_ROLL
    reads = "elapsed" in columns_of(formulas_of(plan.basis, plan.contract))[0]
    return steps.NEW_DATE if reads or Feature.EARLY_CLAIMS in plan.features else None


class Roll:
    """Policies of one plan that open in one state."""

    def __init__(self, plan: Plan, book: Book, effort: Effort, seen: Seen) -> None:
        self.plan, self.effort, self.seen = plan, effort, seen
        self.first = book.label("state")
        self.routes = plan.cache.get((Routes, self.first), lambda: Routes(plan, self.first))
        self.opening = pricing.values(plan, book, effort)
        self.book = pricing.at_level(plan, book, self.opening)
        self.count, self.until = book.array("count"), seen.until
        self.span = self.until - book["elapsed"]
        self.stayed = book["duration"] + self.span
        # One that ends on the closing date and is still in the file has its last sum in reserve.
        left = sweep_ends(plan, book, effort) - self.until
        self.ended = left < np.where(seen.present, -SAME_DATE, SAME_DATE)

    def _reserves(
        self, nodes: Integers, stay: Floats, wanted: Floats, anew: bool = False
    ) -> Floats:
        """On the closing date, and 0 unless `wanted`. With `anew` that is the valuation date."""
        found = np.zeros(self.book.size)
        due = (wanted != 0) & ~self.ended & ~self.routes.closed[nodes]
        book = (
            self.book.having(elapsed=self.until, duration=stay)
            if anew
            else self.book.steered({START: self.until, ENTRY: self.until - stay})
        )
        for node in np.unique(nodes[due]):
            rows = np.flatnonzero(due & (nodes == node))
            own = book.take(rows).in_state(self.routes.states[node])
            found[rows] = pricing.values_at_level(self.plan, own, self.effort)[1]
        return found

    def _expected(self, discounted: bool) -> tuple[Floats, Floats]:
        """The outgo as [flow][policy], and the probabilities as [node][policy]."""
        plan, effort, routes = self.plan, self.effort, self.routes
        last = self.until + np.where(self.ended, SAME_DATE, -SAME_DATE)
        book = self.book.steered({UNTIL: self.until, LAST_DUE: last})
        program = plan.programs.of(period_system, self.first, discounted=discounted)
        if plan.schedule.for_life and program.linear.auxiliary:
            horizon = with_horizon(plan, self.book, effort)[HORIZON]
            book = book.steered({HORIZON: np.maximum(horizon, np.floor(self.until) + 1)})
        outgo, p = np.split(program.run(book, effort), [len(steps.FLOWS)])
        if discounted:
            return outgo, p
        self._agree(p.sum(axis=0), np.ones(book.size), 1.0, "the sum of the probabilities")
        if routes.origin != routes.first:
            stay = plan.programs.of(stay_system, self.first).run(book, effort)[0]
            p = np.vstack([p, stay])
            p[routes.first] = np.maximum(p[routes.first] - stay, 0.0) * routes.reached[routes.first]
        return outgo, p / p.sum(axis=0)

    def _outcome(self, missing: str | None) -> _Outcome:
        routes, seen, count = self.routes, self.seen, self.count
        node = seen.codes(self.plan.basis.model.states)
        if routes.origin != routes.first:
            again = (seen.duration <= self.span + SAME_DATE) & ~routes.closed[routes.origin]
            again &= seen.duration < self.stayed - seen.slack
            node = np.where((node == routes.first) & ~again, routes.origin, node)
        cause = seen.cause.copy()
        shown = seen.present & (cause == Cause.NONE)
        cause[shown & ((node < 0) | ~routes.reached[node])] = Cause.IMPOSSIBLE_MOVE
        shown &= cause == Cause.NONE
        node = np.where(shown, node, routes.origin)
        kept = np.where(shown, np.minimum(count, seen.count), 0.0)
        # A count that was rounded on its way through a file has not fallen.
        kept = np.where(shown & (count - kept <= 1e-12 * count), count, kept)
        gone = count - kept
        exits = np.where(routes.closed[node] & (kept == 0), node, routes.exit(missing))
        # Nobody leaves the file for a state that still has a reserve.
        told = (exits >= 0) & (cause == Cause.NONE)
        told &= self._reserves(exits, self.span / 2, gone * told) == 0
        unexplained = (cause == Cause.NONE) & (gone > 0) & ~told & ~self.ended
        cause[unexplained] = np.where(shown, Cause.COUNT_FELL, Cause.MISSING)[unexplained]
        exits = np.where(told, exits, routes.origin)
        return _Outcome(node, exits, kept, gone * told, gone * ~told, cause)

    def _closing_mean(self, p: Floats, w: Floats) -> Floats:
        """The expected closing reserve, which must agree with the opening one and the outgo."""
        outgo, discounted = self._expected(discounted=True)
        ahead = self.opening[1] - outgo.sum(axis=0)
        v = discounted.sum(axis=0)
        mean: Floats = (p * w).sum(axis=0)
        if self.routes.timed.any():
            # New stays have every duration, so their mean reserve is what the outgo has left.
            return np.where(self.ended, 0.0, ahead / v)
        worth = v * mean if self.plan.uses_duration else (discounted * w).sum(axis=0)
        size = np.abs(self.opening[1:]).sum(axis=0) + np.abs(w).sum(axis=0)
        self._agree(worth, ahead, size, "the present value of the expected reserve")
        return mean

    def _agree(self, found: Floats, wanted: Floats, size: Floats | float, what: str) -> None:
        """The steps sum whatever these are, so an error in them would pass for interest."""
        for row in np.flatnonzero(~(abs(found - wanted) <= 1e3 * self.effort.rtol * size + 1e-9)):
            reason = f"{what} on the closing date is {found[row]:.10g}, not {wanted[row]:.10g}"
            raise AccuracyError(str(self.book.fault(int(row), reason)[1]))

    def result(self, missing: str | None, ranks: Mapping[Transition, int]) -> Rolled:
        routes, size, count = self.routes, self.book.size, self.count
        each, running = np.arange(size), ~self.ended
        outgo, p = self._expected(discounted=False)
        outcome = self._outcome(missing)
        actual = np.zeros_like(p)
        actual[outcome.node, each] += outcome.kept
        actual[outcome.exit, each] += outcome.left
        actual[routes.origin] += outcome.lost
        numbers = np.array([routes.shares @ (a * running) for a in (actual, count * p)])
        excess = numbers[0] - numbers[1]

        # A state is valued only for those who can be there, as tables may not cover the others.
        wanted = (p > 1e-30) | (actual > 0)
        for edge, crossed in zip(routes.edges, excess, strict=True):
            wanted[list(edge)] |= np.abs(crossed) > 1e-12 * count
        w = np.zeros_like(p)
        for node in np.flatnonzero(routes.reached):
            stay = self.stayed if node == routes.origin else self.span / 2
            w[node] = self._reserves(np.full(size, node), stay, wanted[node])

        mean = self._closing_mean(p, w)
        amounts = {
            steps.OPENING: count * self.opening[1],
            steps.INTEREST: count * (mean - self.opening[1] + outgo.sum(axis=0)),
        }
        shown = {"premiums", "benefits", "expenses", *(["ceded"] * self.plan.is_net)}
        for (name, step), paid in zip(steps.FLOWS.items(), outgo, strict=True):
            if name in shown or paid.any():
                amounts[step] = -count * paid
        moves: dict[Step, Floats] = {}
        for k, (a, b) in enumerate(routes.edges):
            link = routes.link((a, b))
            step = experience_step(link, ranks)
            amounts[step] = amounts.get(step, 0.0) + excess[k] * (w[b] - w[a])
            moves[step] = moves.get(step, 0.0) + numbers[:, k]

        kept, lost = w[outcome.node, each], w[routes.origin]
        timed = routes.timed[outcome.node]
        stay = np.where(timed, np.clip(self.seen.duration, 0.0, self.span), self.stayed)
        if routes.timed.any():
            own = np.where(timed, self._reserves(outcome.node, stay, timed * outcome.kept), kept)
            expected = count * (mean - (p * w).sum(axis=0))
            amounts[steps.TIMING], kept = outcome.kept * (own - kept) - expected, own
        kept, lost = outcome.kept * kept, outcome.lost * lost
        if dated := _date_step(self.plan):
            before, origin = kept + lost, np.full(size, routes.origin)
            kept = outcome.kept * self._reserves(outcome.node, stay, outcome.kept, anew=True)
            lost = outcome.lost * self._reserves(origin, self.stayed, outcome.lost, anew=True)
            amounts[dated] = kept + lost - before
        return Rolled(self.seen.rows, amounts, moves, kept, lost, outcome.cause, self.opening[0])


def experience_step(link: Transition, ranks: Mapping[Transition, int]) -> Step:
    return Step(Kind.EXPERIENCE, ranks[link], f"experience: {arrow(link)}")
