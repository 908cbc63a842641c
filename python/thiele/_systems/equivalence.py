"""Present values by payment, and the equivalence principle that sets the premium level.

Every amount is linear in the level, so one forward sweep gives the reserve as

    V = cost - level · income,

and the level at which V is 0 at issue is cost / income.
"""

from __future__ import annotations

from typing import NamedTuple

from thiele._book.controls import LEVEL, Control
from thiele._engine.linear import Condition, Linear
from thiele._systems.chain import usual_size
from thiele._systems.frame import at_start, empty_system
from thiele._systems.net_payments import all_streams, reserve_system
from thiele._systems.plan import Plan
from thiele._systems.present_values import present_value
from thiele._systems.tails import allow_for_growth, truncate_tail
from thiele.contract import GROUPS, NATURAL
from thiele.formulas.formula import ONE, ZERO, Formula
from thiele.formulas.functions import absolute, is_zero, product, select, total

TOTALS = ("premium", "reserve", *(f"pv_{group}" for group in GROUPS))


SOLVE = Control("solve")
"""1 for a new policy whose level is solved in the sweep that values it, and otherwise 0."""


UNSOLVABLE = (
    "the premium cannot be solved for: the premiums are worth nothing at issue, or less than "
    "the payments that depend on th.premium. Check when and in which state they are due, or "
    "give the policy's premium."
)


def result_names(plan: Plan) -> list[str]:
    return [*TOTALS, *(f"pv_{name}" for name in plan.groups)]


class _Values(NamedTuple):
    """Each payment's present value is `fixed + level · per_premium`."""

    linear: Linear
    fixed: dict[str, Formula]
    per_premium: dict[str, Formula]

    def equation(self, plan: Plan) -> tuple[Formula, Formula, Formula]:
        """The reserve is `cost - level · income`. The level is solvable if the last is >= 0."""
        received = [name for name, group in plan.groups.items() if group == "premiums"]
        paid = [name for name in plan.groups if name not in received]
        gross = total(self.per_premium[name] for name in received)
        income = gross - total(self.per_premium[name] for name in paid)
        cost = total(self.fixed[name] for name in paid) - total(self.fixed[n] for n in received)
        return cost, income, income - 1e-9 * absolute(gross) - 1e-14


def _values(plan: Plan, first: str) -> _Values:
    chain = plan.chain(first)
    streams, auxiliary, _ = all_streams(plan, chain)
    parts = {stream: stream.parts for stream in streams}
    fixed = {stream: part.fixed for stream, part in parts.items()}
    per_premium = {stream: part.per_premium for stream, part in parts.items()}
    if chain.own(plan.on_reserve):
        auxiliary, reserves = reserve_system(plan, chain, streams, [(ONE, ZERO), (ZERO, ONE)])
        for amounts, reserve in zip((fixed, per_premium), reserves, strict=True):
            auxiliary.recorded += reserve.values()
            for stream, part in parts.items():
                share = product(part.per_reserve, reserve[stream.state].recorded)
                amounts[stream] = total([amounts[stream], share])
    linear = empty_system(plan.schedule, chain, streams)
    linear.auxiliary = auxiliary
    p = chain.probabilities(linear)
    found, paid = [], []
    for amounts in (fixed, per_premium):
        values = dict.fromkeys(plan.groups, ZERO)
        for name in plan.groups:
            own = [s.paying(a) for s, a in amounts.items() if s.name == name and not is_zero(a)]
            if own:
                size = plan.size if auxiliary else usual_size(stream.amount for stream in own)
                values[name] = present_value(
                    linear, chain, p, own, size, uses_duration=plan.uses_duration
                ).final
            paid += own
        found.append(values)
    if plan.finds_own_end:
        truncate_tail(linear, plan.whole_life, [p], paid)
    elif plan.uses_duration or auxiliary:
        allow_for_growth(linear, paid)
    return _Values(linear, *found)


def cost_and_income(plan: Plan, first: str) -> Linear:
    """The results are those of `_Values.equation`."""
    values = _values(plan, first)
    values.linear.results = list(values.equation(plan))
    return values.linear


def values_system(plan: Plan, first: str) -> Linear:
    """The results are those of `result_names`, at the `LEVEL` or the one that `SOLVE` asks for."""
    values = _values(plan, first)
    cost, income, solvable = values.equation(plan)
    solve = SOLVE if plan.pattern else ZERO
    level = select(solve, cost / income, LEVEL)
    pv = {
        name: total([values.fixed[name], product(level, values.per_premium[name])])
        for name in plan.groups
    }
    sums = [total(pv[name] for name in pv if plan.groups[name] == group) for group in GROUPS]
    reserve = select(solve, 0.0, sums[0] + sums[2] - sums[1])
    values.linear.results = [level, reserve, *sums, *pv.values()]
    values.linear.postconditions.append(Condition(select(solve, solvable, 0.0), UNSOLVABLE))
    return values.linear


def natural_rate_system(plan: Plan, first: str) -> Linear:
    """The result is the yearly rate of the natural premium at the start."""
    streams, auxiliary, _ = all_streams(plan, plan.chain(first))
    own = [s for s in streams if s.name == NATURAL and s.state == first]
    frequency = plan.natural.frequency if plan.natural else None
    rate = total(s.amount * (frequency or 1) for s in own if frequency or s.dates is None)
    return at_start([rate], auxiliary)
