"""Systems about a life that is known to be in one state: its reserve, and what it is paid."""

from __future__ import annotations

from thiele._book.controls import FIXED, LEVEL
from thiele._engine.linear import Jump, Linear, Term
from thiele._systems.frame import at_start, empty_system, phase_of
from thiele._systems.net_payments import all_streams, net_payments, reserve_system
from thiele._systems.plan import Plan
from thiele.contract import GROUPS
from thiele.formulas.formula import ONE
from thiele.formulas.functions import total


def reserve_path(plan: Plan, first: str) -> Linear:
    """Observes the reserve of the state `first`."""
    chain = plan.chain(first)
    linear, (reserves,) = reserve_system(plan, chain, all_streams(plan, chain)[0], [(FIXED, LEVEL)])
    linear.observed = [reserves[first] if first in reserves else linear.sum()]
    return linear


def paid_on_move(plan: Plan, origin: str, target: str) -> Linear:
    """The results are what a move at the start pays, for each of the `GROUPS`."""
    net = net_payments(plan, origin)
    paid = [s for s in net.streams if (s.state, s.target) == (origin, target)]
    sums = [total(s.sign * net.chain.settled(s) for s in paid if s.group == g) for g in GROUPS]
    return at_start(sums, net.auxiliary)


def paid_while_staying(plan: Plan, state: str) -> Linear:
    """Observes the running value of the premiums and other payments, if the stay never ends."""
    net = net_payments(plan, state)
    linear = empty_system(plan.schedule, net.chain, net.streams)
    linear.auxiliary, unit = net.auxiliary, linear.variable(ONE)
    premiums, outgo = linear.observed = [linear.sum(net.size), linear.sum(net.size)]
    for stream in net.streams:
        if stream.state == state and stream.target is None:
            to = premiums if stream.group == "premiums" else outgo
            term = Term(to, unit, stream.sign * stream.amount)
            if stream.dates is None:
                linear.flows.append(term)
            else:
                linear.jumps.append(Jump(stream.dates.grid, phase_of(stream.dates), [term]))
    return linear
