"""Systems about a life that is known to be in one state: its reserve, and what it is paid."""

from __future__ import annotations

from thiele._engine.linear import Jump, Linear, Term
from thiele._systems.dated_moves import DatedMove
from thiele._systems.frame import at_start, empty_system, phase_of
from thiele._systems.net_payments import all_streams, net_payments
from thiele._systems.plan import Plan
from thiele._systems.reserve_system import ReserveSystem
from thiele.contract import CEDED, GROUPS
from thiele.formulas.formula import ONE
from thiele.formulas.functions import total


def reserve_path(plan: Plan, first: str) -> Linear:
    """Observes the reserve of the state `first`."""
    chain = plan.chain(first)
    system = ReserveSystem(plan, chain, all_streams(plan, chain)[0])
    linear, reserves = system.linear, system.gross.variants[0].v
    linear.observed = [reserves[first] if first in reserves else linear.sum()]
    return linear


def paid_on_move(plan: Plan, origin: str, target: str, move: DatedMove | None) -> Linear:
    """The results are what a move at the start pays, for each of the `GROUPS` and then as ceded."""
    net = net_payments(plan, origin)
    paid = [s for s in net.streams if (s.state, s.target, s.move) == (origin, target, move)]
    sums = [
        total(s.sign * net.chain.settled(s) for s in paid if s.group == group)
        for group in (*GROUPS, CEDED)
    ]
    return at_start(sums, net.auxiliary)


def paid_while_staying(plan: Plan, state: str) -> Linear:
    """Observes the running value of the premiums and other payments, if the stay never ends."""
    net = net_payments(plan, state)
    linear = empty_system(plan.schedule, net.chain, net.streams)
    linear.auxiliary, unit = net.auxiliary, linear.variable(ONE, net.chain.own_force(state))
    premiums, outgo = linear.observed = [linear.sum(net.size), linear.sum(net.size)]
    for stream in net.streams:
        if stream.state == state and stream.target is None:
            to = premiums if stream.group == "premiums" else outgo
            term = Term(to, unit, -stream.amount if to is premiums else stream.amount)
            if stream.dates is None:
                linear.flows.append(term)
            else:
                linear.jumps.append(Jump(stream.dates.grid, phase_of(stream.dates), [term]))
    return linear
