"""Prospective and retrospective reserves of one priced policy, at many times."""

from __future__ import annotations

from typing import Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import ENTRY, HORIZON, START
from thiele._engine.program import Effort
from thiele._systems.features import Analysis, Feature, Method
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.in_state import reserve_path
from thiele._systems.integrals import discount_factors
from thiele._systems.moments import accumulation
from thiele._systems.plan import Plan
from thiele.errors import InputError
from thiele.interest import has_curve, interest_in
from thiele.limits import SAME_DATE, Floats
from thiele.valuation import pricing


def check_times(plan: Plan, book: Book, effort: Effort, t: Any) -> Floats:
    """`t` as years since issue within the policy's term."""
    times = limits.array(t, "the time")
    if times.size > limits.TIMES:
        raise InputError(f"at most {limits.TIMES:,} times can be asked for at once")
    end = limits.LIFETIME if plan.schedule.for_life else float(sweep_ends(plan, book, effort)[0])
    for bad in times[(times < -SAME_DATE) | (times > end + SAME_DATE)]:
        raise InputError(f"time {bad:g} is outside the term, which is 0 to {end:g} years")
    now, pricing_basis = float(book.array("elapsed")[0]), plan.on_premium_basis().basis
    on_curve = has_curve(plan.basis.interest) or (
        Feature.PRICING_RESERVE in plan.features and has_curve(pricing_basis.interest)
    )
    if on_curve and (times < now - SAME_DATE).any():
        raise InputError(
            f"time {times.min():g} is before the valuation date, at {now:g} years, and a yield "
            "curve says nothing about the past"
        )
    return np.clip(times, 0.0, end)


def at_times(book: Book, times: Floats, state: str, durations: Any = 0.0) -> Book:
    """The policy once for each time, in the state and with so many years in it."""
    stays = limits.array(durations, "duration")
    try:
        stays = np.broadcast_to(stays, times.shape).ravel()
    except ValueError:
        raise InputError("duration must be one number, or one for each time") from None
    flat = times.ravel()
    for k in np.flatnonzero((stays < 0) | (stays > flat + SAME_DATE)):
        raise InputError(f"duration must be from 0 to the time, {flat[k]:g}, not {stays[k]:g}")
    return book.in_state(state).repeated(flat.size).steered({START: flat, ENTRY: flat - stays})


def prospective(plan: Plan, points: Book, effort: Effort) -> Floats:
    """The reserve at each of one policy's `at_times`.

    One sweep of Thiele's equations gives them all. Where that cannot be had, each is a valuation.
    """
    if not plan.allows(Method.ONE_BACKWARD_SWEEP) or not points.size:
        reserve: Floats = pricing.values_at_level(plan, points, effort)[1]
        return reserve
    times, first, back = np.unique(points.array(START), return_index=True, return_inverse=True)
    horizons = with_horizon(plan, points.take(first[[0, -1]]), effort).array(HORIZON)
    one = points.take(first[:1]).steered({HORIZON: float(horizons.max())})
    program = plan.programs.of(reserve_path, points.label("state"))
    end = float(sweep_ends(plan, one, effort)[0])
    reserves = program.observe(one, effort, np.minimum(times, end))[0, :, 0]
    return np.where(times > end + SAME_DATE, 0.0, reserves)[back]


def _since_issue(plan: Plan, book: Book, effort: Effort, times: Floats) -> Floats:
    rate = interest_in(plan.basis._rate, book.label("state"))
    return discount_factors(rate, book.repeated(times.size), effort, 0.0, times)


def accumulated(
    plan: Plan, book: Book, effort: Effort, times: Floats
) -> tuple[list[str], Floats, Floats]:
    """The states, their probabilities from issue, and E[premiums less outgo so far; state].

    The arrays are [time][state], and the payments are accumulated with interest.
    """
    plan.require(Analysis.LOOKING_BACK)
    if has_curve(plan.basis.interest) and book.array("elapsed")[0] > 0:
        raise InputError(
            "this looks back to issue, but a yield curve says nothing about the time before "
            "the valuation date"
        )
    issued = book.at_issue()
    first = issued.label("state")
    unique, back = np.unique(times.ravel(), return_inverse=True)
    program = plan.programs.of(accumulation, first)
    if plan.schedule.for_life:
        auxiliary = program.linear.auxiliary is not None
        horizon = float(with_horizon(plan, issued, effort).array(HORIZON)[0]) if auxiliary else 0.0
        issued = issued.steered({HORIZON: max(horizon, float(unique.max(initial=0.0)))})
    seen = program.observe(issued, effort, unique)[0]
    v = _since_issue(plan, issued, effort, unique)
    probabilities, paid = np.split(seen / (v * v)[:, None], 2, axis=1)
    return plan.chain(first, whole=True).states, probabilities[back], -paid[back]


def population(plan: Plan, book: Book, effort: Effort, times: Floats) -> Floats:
    """The prospective reserves at each time, weighted by the states' probabilities from issue."""
    if not plan.allows(Method.RESERVE_BY_STATE):
        # Reserves differ by duration, so take what has been paid from the whole instead.
        paid = accumulated(plan, book, effort, times)[2].sum(axis=1)
        whole = pricing.values_at_level(plan, book.at_issue(), effort)[1]
        ahead: Floats = paid + whole / _since_issue(plan, book.at_issue(), effort, times.ravel())
        return ahead
    states, p, _ = accumulated(plan, book, effort, times)
    total = np.zeros(times.size)
    for k, state in enumerate(states):
        total += p[:, k] * prospective(plan, at_times(book, times, state), effort)
    return total
