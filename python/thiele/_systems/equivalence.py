"""Present values by payment, and the equivalence principle that sets the premium level.

Every amount is linear in the level, so one forward sweep gives the reserve as

    V = cost - level · income,

and the level at which V is 0 at issue is cost / income. With a minimum or maximum that holds near
the `LEVEL`, and `valuation/levels.py` iterates. Amounts that read a reserve need a backward sweep.
"""

from __future__ import annotations

from typing import NamedTuple

from thiele._book.controls import LEVEL, Control
from thiele._engine.linear import Condition, Linear
from thiele._systems.chain import usual_size
from thiele._systems.features import Method
from thiele._systems.frame import at_start, empty_system
from thiele._systems.net_payments import all_streams, net_payments
from thiele._systems.plan import Plan
from thiele._systems.present_values import present_value
from thiele._systems.reserve_system import COST_AND_INCOME, ReserveSystem
from thiele._systems.tails import allow_for_growth, truncate_tail
from thiele.contract import CEDED, GROUPS, NATURAL
from thiele.formulas.formula import ZERO, Formula, as_formula
from thiele.formulas.functions import absolute, is_zero, product, select, total
from thiele.payments import chosen

TOTALS = ("premium", "reserve", *(f"pv_{group}" for group in GROUPS))


SOLVE = Control("solve")
"""1 for a new policy at its equivalence level. If it can, the sweep that values it finds that."""


UNSOLVABLE = (
    "the premium cannot be solved for: the premiums are worth nothing at issue, or less than "
    "the payments that depend on th.premium. Check when and in which state they are due, or "
    "give the policy's premium."
)


NET_RESULTS = (f"pv_{CEDED}", "net_reserve")


def result_names(plan: Plan) -> list[str]:
    return [*TOTALS, *(f"pv_{name}" for name in plan.groups), *(NET_RESULTS if plan.ceded else ())]


class _Values(NamedTuple):
    """Each payment's present value is `fixed + level · per_premium`."""

    linear: Linear
    fixed: dict[str, Formula]
    per_premium: dict[str, Formula]

    def equation(self, plan: Plan) -> tuple[Formula, Formula, Formula]:
        """The reserve is `cost - level · income`. The level is solvable if the last is >= 0."""
        received = [name for name, group in plan.groups.items() if group == "premiums"]
        paid = [name for name, group in plan.groups.items() if group in ("benefits", "expenses")]
        gross = total(self.per_premium[name] for name in received)
        income = gross - total(self.per_premium[name] for name in paid)
        cost = total(self.fixed[name] for name in paid) - total(self.fixed[n] for n in received)
        return cost, income, income - 1e-9 * absolute(gross) - 1e-14


def _values(plan: Plan, first: str, *, ceded: bool) -> _Values:
    chain = plan.chain(first)
    streams, auxiliary, _ = all_streams(plan, chain, ceded=ceded)
    if any(stream.reads_reserve for stream in streams):
        net = net_payments(plan, first, ceded=ceded)
        streams = [stream.paying(product(stream.sign, stream.amount)) for stream in net.streams]
        auxiliary = net.auxiliary
    parts = {stream: stream.parts for stream in streams}
    fixed = {stream: part.fixed for stream, part in parts.items()}
    per_premium = {stream: part.per_premium for stream, part in parts.items()}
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
    chain = plan.chain(first)
    if not chain.own(plan.on_reserve):
        values = _values(plan, first, ceded=False)
        values.linear.results = list(values.equation(plan))
        return values.linear
    system = ReserveSystem(plan, chain, chain.own(plan.costs + plan.pattern), COST_AND_INCOME)
    cost, per_premium = (reserves.v[first].final for reserves in system.gross.variants)
    least = 1e-9 * usual_size(stream.parts.per_premium for stream in plan.pattern) + 1e-14
    system.linear.results = [cost, -per_premium, -per_premium - least]
    return system.linear


def values_system(plan: Plan, first: str) -> Linear:
    """The results are those of `result_names`, at the `LEVEL` or the one that `SOLVE` asks for."""
    values = _values(plan, first, ceded=True)
    solve, level = SOLVE if plan.pattern else ZERO, as_formula(LEVEL)
    if plan.allows(Method.SOLVED_IN_SWEEP):
        cost, income, solvable = values.equation(plan)
        level = select(solve, cost / income, LEVEL)
        values.linear.postconditions.append(Condition(select(solve, solvable, 0.0), UNSOLVABLE))
    pv = {
        name: total([values.fixed[name], product(level, values.per_premium[name])])
        for name in plan.groups
    }
    *sums, ceded = (
        total(pv[name] for name in pv if plan.groups[name] == group) for group in (*GROUPS, CEDED)
    )
    gross = select(solve, 0.0, sums[0] + sums[2] - sums[1])
    reserve = gross - ceded if plan.is_net else gross
    values.linear.results = [level, reserve, *sums, *pv.values()]
    values.linear.results += [ceded, gross - ceded] if plan.ceded else []
    return values.linear


def natural_rate_system(plan: Plan, first: str) -> Linear:
    """The result is the yearly rate of the natural premium at the start."""
    streams, auxiliary, _ = all_streams(plan, plan.chain(first), ceded=False)
    own = [s for s in streams if s.name == NATURAL and s.state == first]
    frequency = chosen(plan.natural.frequency) if plan.natural else None
    rate = total(s.amount * (frequency or 1) for s in own if frequency or s.dates is None)
    return at_start([rate], auxiliary)
