"""A policy's run-off on one basis with reserves on another, with a panel between every two dates.

Every source of profit is integrated, and the profit is their sum, so nothing is a remainder.
"""

from dataclasses import replace

import numpy as np

from reference.markov import Flow
from reference.panels import gauss, mesh, positions
from reference.policy import SAME_DATE

STOCKS = ("reserve", "outstanding", "count_")


class _Basis:
    """A policy's rates and costs at the nodes `t`. `lumps` are valued as the reserves have them."""

    def __init__(self, policy, states, t, widths):
        n = len(states)
        self.rates, self.lumps = np.zeros((2, *t.shape, n, n))
        self.annuities = np.zeros((*t.shape, n))
        for (a, b), rate in policy.rates.items():
            self.rates[..., states.index(a), states.index(b)] = rate(t, 0.0)
        self.flow = Flow(self.rates - self.rates.sum(axis=3, keepdims=True) * np.eye(n), widths)
        for payment in policy.payments.values():
            if payment.dated:
                continue
            wait = policy.present(payment.settled(t)) / policy.present(t)
            cost = (payment.sign * payment.running(t, 0.0) * wait)[..., None]
            if payment.target is None:
                self.annuities += cost * np.isin(states, payment.states)
            else:
                self.lumps[..., states.index(payment.target)] += cost * np.isin(
                    states, payment.states
                )

    def reserves(self, dated, at_nodes, at_edges):
        """At the nodes and just after each edge, from the discounts there."""
        flow, costs = self.flow, self.annuities + (self.rates * self.lumps).sum(axis=3)
        pulled = np.einsum("pkij,pkj->pki", flow.inside, costs * at_nodes[..., None]) * flow.widths
        after = np.zeros_like(dated)
        for k in reversed(range(len(pulled))):
            later = after[k + 1] + dated[k + 1] * at_edges[k + 1]
            after[k] = flow.weights @ pulled[k] + flow.across[k] @ later
        inside = np.einsum("pkij,pkj->pki", flow.back, after[:-1, None] - flow.partial @ pulled)
        return inside / at_nodes[..., None], after / at_edges[:, None]


def solve(policy, reserving, periods=12, step=0.25, nodes=5):
    """The columns of a run-off by period, of which period 0 ends on the valuation date.

    `reserving` is the policy with other rates and discount. Sources earn interest to the period's
    end. Each payment has a column of its name.
    """
    now, term, states = policy.elapsed, policy.term, policy.states
    count = int((term - now + 1) * periods) + 2
    ends = now + np.arange(count) / periods
    lags = [x.frequency for x in policy.payments.values() if x.target and x.frequency]
    late = [np.ceil((term - SAME_DATE) * lag) / lag for lag in lags]
    stops = [policy.stops(periods), reserving.breaks, ends, late]
    stops += [np.arange(term * lag, term * lag + lag) // 1 / lag for lag in lags]
    edges = mesh(now, max([term, *late]), np.concatenate(stops), step)
    x, weights, _ = gauss(nodes)
    widths = np.diff(edges)
    t, dt = edges[:-1, None] + widths[:, None] * x, widths[:, None] * weights
    covered = t < term
    ours, theirs = (_Basis(_until(each), states, t, widths) for each in (policy, reserving))
    first = np.zeros((len(edges), 1, len(states)))
    first[0, 0, states.index(policy.state)] = 1
    p, p_edges = ours.flow.follow(np.zeros((*t.shape, 1, len(states))), first)
    p, p_edges = p[:, :, 0], (p_edges + first)[:, 0]

    def by_period(when, amounts, nudge=0.0):
        period = np.ceil((when + nudge - now) * periods).astype(int)
        return np.bincount(period.ravel(), amounts.ravel(), count)

    found, (dated, advance) = {}, np.zeros((2, *p_edges.shape))
    owed, outstanding = np.zeros_like(t), np.zeros(count)
    for name, payment in policy.payments.items():
        own = np.isin(states, payment.states)
        if payment.dated:
            when = payment.dates(now, term)
            at, amount = positions(edges, when), payment.instalment(when, 1.0)
            dated[at] += payment.sign * amount[:, None] * own
            advance[at] += payment.in_advance * payment.sign * amount[:, None] * own
            nudge = SAME_DATE if payment.in_advance else -SAME_DATE
            found[name] = by_period(when, amount * (p_edges[at] @ own), nudge)
            continue
        rate = (
            own if payment.target is None else ours.rates[..., states.index(payment.target)] * own
        )
        arising, when = (
            payment.running(t, 0.0) * (p * rate).sum(axis=2) * covered,
            payment.settled(t),
        )
        found[name] = by_period(when, dt * arising, -SAME_DATE * bool(payment.frequency))
        if payment.frequency:
            # What is owed is the integral of these since the last date.
            worth = payment.sign * arising * reserving.present(when)
            whole, since = (dt * worth).sum(axis=1), np.zeros(len(edges))
            for k in range(len(whole)):
                since[k + 1] = (since[k] + whole[k]) * (when[k, 0] > edges[k + 1] + SAME_DATE)
            owed += since[:-1, None] + widths[:, None] * (worth @ ours.flow.partial.T)
            reached = ends < edges[-1]
            outstanding[reached] += since[positions(edges, ends[reached])]
    v, v_edges = theirs.reserves(dated, reserving.present(t), reserving.present(edges))

    def source(rate):
        return by_period(t, dt * rate * policy.present(t)) / policy.present(ends)

    for a, b in policy.rates:
        i, j = states.index(a), states.index(b)
        risk = theirs.lumps[..., i, j] + v[..., j] - v[..., i]
        margin = theirs.rates[..., i, j] - ours.rates[..., i, j]
        found[f"profit_{a}_to_{b}"] = source(p[..., i] * margin * risk)
    gap = -np.diff(np.log(policy.present(edges) / reserving.present(edges))) / widths
    held = (p * v).sum(axis=2) + owed / reserving.present(t)
    found["profit_interest"] = source(gap[:, None] * held)
    found["profit"] = sum(x for name, x in found.items() if name.startswith("profit_"))
    found["outstanding"] = outstanding / reserving.present(ends)
    at = positions(edges, ends[ends < term + SAME_DATE]).clip(max=len(widths))
    stocks = {f"count_{state}": p_edges[:, k] for k, state in enumerate(states)}
    for name, stock in (stocks | {"reserve": (p_edges * (v_edges + advance)).sum(axis=1)}).items():
        found[name] = np.pad(stock[at], (0, count - len(at)))
    return found


def _until(policy):
    """With no transitions or continuous payments after the term."""
    rates = {
        key: lambda t, d, rate=rate: (
            rate(np.minimum(t, policy.term - SAME_DATE), d) * (t < policy.term)
        )
        for key, rate in policy.rates.items()
    }
    payments = {
        name: x if x.dated else replace(x, end=min(x.end, policy.term))
        for name, x in policy.payments.items()
    }
    return replace(policy, rates=rates, payments=payments)


def total(each, counts=None):
    """The sum of policies' figures from period 1 on, which takes the payments of period 0."""
    found = {}
    for name in each[0]:
        column = np.zeros(max(len(one[name]) for one in each))
        for one, count in zip(each, np.ones(len(each)) if counts is None else counts, strict=True):
            column[: len(one[name])] += count * one[name]
        column[1] += 0 if name.startswith(STOCKS) else column[0]
        found[name] = column[1:]
    return found


def error(found, expected):
    """The largest in a run-off's columns, relative to the running total or the reserve.

    Payments and counts are held to their own running total, and the rest to those of all the
    payments plus the reserve.
    """
    size = len(found["reserve"])
    paid = [name for name in ("premiums", "benefits", "expenses") if name in expected]
    whole = sum(np.abs(expected[name]) for name in paid).cumsum() + np.abs(expected["reserve"])
    worst = 0.0
    for name, column in expected.items():
        own = np.abs(column).cumsum()
        if name.startswith("count_"):
            own /= np.arange(1, len(own) + 1)
        scale = own + 1e-6 * own.max() if name in paid or name.startswith("count_") else whole
        miss = np.abs(np.pad(np.asarray(found[name]), (0, len(column) - size)) - column)
        if name.startswith("count_"):
            miss = miss[:size]
        worst = max(worst, (miss / np.maximum(scale[: len(miss)], 1e-300)).max())
    return worst
