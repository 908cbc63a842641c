"""A plan's payments as costs to the insurer, with natural premiums and reserves filled in."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from thiele._engine.linear import Grid, Jump, Linear, Phase, Term, Variable
from thiele._systems import natural
from thiele._systems.chain import Chain
from thiele._systems.dated_moves import DatedMove
from thiele._systems.features import Method
from thiele._systems.frame import period_ends
from thiele._systems.plan import Plan
from thiele._systems.reserve_system import Account, ReserveSystem
from thiele._systems.schedule import Stream
from thiele._systems.thiele import Reserves, Thiele
from thiele.contract import CEDED
from thiele.formulas.formula import Formula, constant
from thiele.formulas.functions import total
from thiele.model import Transition
from thiele.payments import chosen


class NetPayments(NamedTuple):
    """Streams at the premium level, with premiums negative, and the system that they read."""

    chain: Chain
    streams: list[Stream]
    auxiliary: Linear | None
    size: Formula
    accounts: Sequence[Account] = ()
    """Their reserves add up to the plan's. The first is the one that th.reserve reads."""

    def reserve(self, state: str) -> Formula:
        return total(account.after(state) for account in self.accounts)

    def at_risk(self) -> Mapping[Transition, Formula]:
        """What each transition costs, counting the change of reserve: R_ij = b_ij + V_j - V_i."""
        return _summed([account.at_risk() for account in self.accounts])

    def at_risk_on_dates(self) -> Mapping[DatedMove, Formula]:
        return _summed([account.at_risk_on_dates() for account in self.accounts])


Key = TypeVar("Key")


def _summed(parts: Sequence[Mapping[Key, Formula]]) -> Mapping[Key, Formula]:
    return {key: total(part[key] for part in parts) for key in parts[0]}


def all_streams(
    plan: Plan, chain: Chain, *, ceded: bool | None = None
) -> tuple[list[Stream], Linear | None, Reserves]:
    """Every stream, the auxiliary system that natural premiums read, and its variables.

    By default the `ceded` streams are among them only in a net plan.
    """
    reinsured = plan.is_net if ceded is None else ceded
    streams = chain.own(plan.streams if reinsured else plan.costs + plan.pattern)
    none = Reserves(chain, {})
    if plan.natural is None or not chain.states:
        return streams, None, none
    basis, costs = plan.basis.premium_basis or plan.basis, plan.on_premium_basis().costs
    pricing = Chain(basis.model, basis._rate, chain.states, [s.state for s in costs])
    costs, frequency = pricing.own(costs), chosen(plan.natural.frequency)
    if frequency is None or not pricing.states:
        return streams + chain.own(natural.continuous(pricing, costs)), None, none
    resets = period_ends(frequency, plan.schedule.end)
    resets = Grid(resets.origin, resets.count - 1.0, resets.spacing)
    thiele = Thiele(plan.schedule, pricing, costs, plan.size)

    def cleared(reserve: Variable, unit: Variable) -> Jump:
        """That leaves the cost of the rest of each period."""
        return Jump(resets, Phase.BEFORE_OBSERVING, [Term(reserve, reserve, constant(-1.0))])

    thiele.define(ahead := thiele.reserves(pricing), costs, resets=cleared)
    auxiliary = thiele.finished()
    auxiliary.recorded = list(ahead.v.values())
    premiums = natural.periodic(plan.schedule, costs, ahead.v, frequency)
    return streams + chain.own(premiums), auxiliary, ahead


def filled(accounts: Sequence[Account], streams: Iterable[Stream]) -> list[Stream]:
    """The streams as costs, each with the reserves that its account reads."""
    return [accounts[-1 if stream.group == CEDED else 0].filled(stream) for stream in streams]


def net_payments(
    plan: Plan,
    first: str,
    *,
    reserves: bool = False,
    whole: bool = False,
    ceded: bool | None = None,
) -> NetPayments:
    """For a policy in state `first`. With `reserves`, the amounts at risk can be had too.

    With `whole`, the chain keeps even the states in which nothing more can be paid.
    """
    chain = plan.chain(first, whole=whole)
    streams, auxiliary, ahead = all_streams(plan, chain, ceded=ceded)
    accounts = [Account(chain, streams, [ahead])]
    needed = reserves or any(stream.reads_reserve for stream in streams)
    if plan.allows(Method.AUXILIARY_RESERVES) and needed and chain.states:
        system = ReserveSystem(plan, chain, streams)
        auxiliary, accounts = system.recording(), system.accounts
    return NetPayments(chain, filled(accounts, streams), auxiliary, plan.size, accounts)
