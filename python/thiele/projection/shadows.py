"""The value of a policy's profits from one forward sweep, which stops only when a period ends.

With d_k the discount of the kth period's end and a_k the interest earned over that period, the
value is that of the payments, plus Σ_k (d_(k+1) a_(k+1) - d_k) times what is held at the kth end. A
reserve is itself a present value, on the reserving basis. So at each end so many *shadow* lives
join, which then move as that basis says, and what they are paid is the value of holding the
reserves.

Shadows that join on a date are also paid what is due in arrear on it. That cancels with the extra
weight that the real lives have by then, so both must have the same payments.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import FUTURE
from thiele._engine.compiler import same_dates
from thiele._engine.linear import NO_TIMES, Jump, Linear, Phase, Sample, Term, Variable
from thiele._engine.program import Effort
from thiele._systems.chain import Chain, usual_size
from thiele._systems.features import Method
from thiele._systems.frame import empty_system, period_ends
from thiele._systems.horizon import sweep_ends
from thiele._systems.net_payments import all_streams
from thiele._systems.plan import Plan
from thiele._systems.present_values import present_value
from thiele._systems.reserve_system import weighted
from thiele._systems.schedule import Stream
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import exp, is_zero, maximum, time
from thiele.interest import Curve, accumulated
from thiele.limits import SAME_DATE
from thiele.projection.accounts import Accounts
from thiele.projection.periods import Periods


def applies(accounts: Accounts, book: Book) -> bool:
    held = accounts.holding.plan
    return (
        held is not None
        and held.contract is accounts.plan.contract
        and not accounts.holding.floored
        and FUTURE not in book
        and all(plan.allows(Method.SHADOW_LIVES) for plan in accounts.plans)
    )


def outlasting(plan: Plan, book: Book, effort: Effort) -> Any:
    """Whether each policy may pay claims after its term, when the sweep has ended."""
    lags = {stream.lag for stream in plan.streams if stream.lag}
    if not lags or plan.schedule.for_life:
        return False
    periods = sweep_ends(plan, book, effort) * math.gcd(*lags)
    return np.abs(periods - np.round(periods)) > SAME_DATE


def _late_claims(
    linear: Linear, chain: Chain, q: Mapping[str, Variable], claims: list[Stream], size: Formula
) -> Formula:
    """The value of claims that wait at another interest than the system's own.

    By parts, it is Σ C (1 - v) over the ends of their periods, where C is the discounted total of
    all the claims so far and v is the discount over the next period.
    """
    value = linear.sum()
    for lag in dict.fromkeys(stream.lag or 1 for stream in claims):
        so_far = linear.variable(decay=chain.force - linear.discount, size=size)
        for stream in claims:
            if stream.lag == lag:
                linear.flow(so_far, q[stream.state], chain.rate_of(stream))
        ends = period_ends(lag, linear.end)
        lost = 1.0 - exp(-accumulated(chain.rate, time, time + 1 / lag))
        linear.samples.append(Sample(ends, Phase.BEFORE_OBSERVING, [Term(value, so_far, lost)]))
        wait = exp(-accumulated(chain.rate, linear.end, maximum(ends.last, linear.end)))
        linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, [Term(value, so_far, wait)]))
    return value.final


def _netted(samples: list[Sample], paid: Variable) -> list[Sample]:
    """One sample for each grid, in which what goes to another sum is taken off `paid` instead."""
    found: list[Sample] = []
    for grid, phase, terms in samples:
        netted = [Term(paid, source, c if to is paid else -c) for to, source, c in terms]
        same = [x for x in found if x.phase == phase and same_dates(x.grid, grid)]
        if same:
            same[0].terms.extend(netted)
        else:
            found.append(Sample(grid, phase, netted))
    return found


def profit_system(
    held: Plan, first: str, plan: Plan, frequency: int, discount: float | Curve
) -> Linear:
    """The results are a cost and an income. The profits are worth level · income - cost."""
    chain = plan.chain(first)
    paying = [stream.state for stream in held.streams]
    theirs = Chain(held.basis.model, held.basis._rate, plan.chain(first, whole=True).states, paying)
    chain = Chain(plan.basis.model, plan.basis._rate, [first], [*chain.states, *theirs.states])
    real, shadow = all_streams(plan, chain)[0], all_streams(held, theirs)[0]
    linear = empty_system(plan.schedule, chain, real)
    linear.subjects += theirs.subjects()
    linear.preconditions += theirs.conditions()
    p = chain.probabilities(linear)
    q = theirs.probabilities(linear, theirs.force - chain.force, start=False)
    ahead = time + 1 / frequency
    extra = exp(accumulated(chain.rate, time, ahead) - accumulated(discount, time, ahead)) - 1.0
    joining = [Term(q[state], p[state], extra) for state in p if state in q]
    joining += [Term(lives, lives, extra) for lives in p.values()]
    for weights in ((ONE, ZERO), (ZERO, -ONE)):
        costs, allowed = (
            [x for stream in streams if not is_zero((x := weighted(stream, *weights)).amount)]
            for streams in (real, shadow)
        )
        size, known = usual_size(stream.amount for stream in costs), len(linear.settlements)
        sampled = len(linear.samples)
        paid = present_value(linear, chain, p, costs, size, uses_duration=False)
        at_once = [stream for stream in allowed if not stream.lag]
        kept = present_value(linear, theirs, q, at_once, size, uses_duration=False)
        linear.samples[sampled:] = _netted(linear.samples[sampled:], paid)
        for grid, _, owed in linear.settlements[known:]:
            claim = next(s for s in costs if s.lag == round(1 / grid.spacing))
            worth = theirs.settled(claim.paying(ONE))
            joining += [Term(owed, owed, extra), Term(kept, owed, extra * worth)]
        late = _late_claims(linear, theirs, q, [stream for stream in allowed if stream.lag], size)
        linear.results.append(paid.final - kept.final - late)
    ends = Periods(frequency, chain.rate).ends(linear.end)
    linear.jumps.append(Jump(ends, Phase.BEFORE_OBSERVING, joining))
    return linear
