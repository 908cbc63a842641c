"""Kolmogorov's forward equations by Gauss collocation, with a panel between every two dates.

The variance comes from E[loss so far; state], and each sensitivity from the derivative of the
probabilities. Both obey the same equations with a source, so no reserve is ever found.
"""

import numpy as np

from reference.panels import gauss, mesh, positions
from reference.policy import Results

IMAGINARY_STEP = 1e-30j


class Flow:
    """Solves y' = y·Q + source on a mesh, from Q at its nodes as [panel][node][state][state]."""

    def __init__(self, generator, widths):
        panels, nodes, n, _ = generator.shape
        _, self.weights, self.partial = gauss(nodes)
        self.widths = widths[:, None, None]
        scaled = generator * self.widths[..., None]
        blocks = np.einsum("kl,plij->pkjli", self.partial, scaled).reshape(panels, nodes * n, -1)
        starts = np.broadcast_to(np.tile(np.eye(n), (nodes, 1)), (panels, nodes * n, n))
        inside = np.linalg.solve(np.eye(nodes * n) - blocks, starts)
        self.inside = inside.reshape(generator.shape).swapaxes(2, 3)
        self.back = np.linalg.inv(self.inside)
        self.across = np.eye(n) + np.einsum("k,pkij->pij", self.weights, self.inside @ scaled)

    def follow(self, source, jumps):
        """y at the nodes and just before each edge, for a row of each of several problems.

        `source` is [panel][node][row][state], and `jumps` are added at the edges.
        """
        pulled = source @ self.back * self.widths[..., None]
        gained = np.einsum("k,pkri->pri", self.weights, pulled)
        before = np.zeros_like(jumps)
        for k, across in enumerate(self.across):
            before[k + 1] = (before[k] + jumps[k] + gained[k]) @ across
        within = np.einsum("kl,plri->pkri", self.partial, pulled)
        return ((before + jumps)[:-1, None] + within) @ self.inside, before


def solve(policy, periods=12, step=0.25, nodes=7):
    """The error is of order (rate · step) ** (2 · nodes)."""
    edges = mesh(policy.elapsed, policy.term, policy.stops(periods), step)
    x, weights, _ = gauss(nodes)
    widths, states = np.diff(edges), policy.states
    t, dt = edges[:-1, None] + widths[:, None] * x, widths[:, None] * weights
    n, moves = len(states), [tuple(map(states.index, move)) for move in policy.rates]
    rates = np.zeros((*t.shape, n, n))
    for (i, j), rate in zip(moves, policy.rates.values(), strict=True):
        rates[..., i, j] = rate(t, 0.0)
    flow = Flow(rates - rates.sum(axis=3, keepdims=True) * np.eye(n), widths)

    first = np.zeros((len(edges), 1, n))
    first[0, 0, states.index(policy.state)] = 1
    p, p_edges = flow.follow(np.zeros((*t.shape, 1, n)), first)
    p, p_edges = p[:, :, 0], (p_edges + first)[:, 0]

    sources = np.zeros((*t.shape, len(moves), n))
    for k, (i, j) in enumerate(moves):
        sources[..., k, j] = p[..., i] * rates[..., i, j]
        sources[..., k, i] = -sources[..., k, j]
    dp, dp_edges = flow.follow(sources, np.zeros((len(edges), len(moves), n)))

    results = Results(policy, periods)
    results.sensitivities = np.zeros((len(moves) + 1, len(policy.payments)))
    annuities, lumps, dated = np.zeros_like(p), np.zeros_like(rates), np.zeros_like(p_edges)
    for column, (name, payment) in enumerate(policy.payments.items()):
        own, slopes = np.isin(states, payment.states), results.sensitivities[:, column]
        if payment.dated:
            when = payment.dates(policy.elapsed, policy.term)
            at, amount = positions(edges, when), payment.instalment(when, 1.0)
            worth = amount * policy.present(when)
            expected = amount * (p_edges[at] @ own)
            slopes[:-1] = worth @ (dp_edges[at] @ own)
            dated[at] += payment.sign * worth[:, None] * own
        else:
            when, amount = payment.settled(t), payment.running(t, 0.0)
            worth = amount * policy.present(when)
            if payment.target is None:
                intensity = np.broadcast_to(own, p.shape)
                annuities += payment.sign * worth[..., None] * own
            else:
                target = states.index(payment.target)
                intensity = rates[..., target] * own
                lumps[..., target] += payment.sign * worth[..., None] * own
                for k, (i, j) in enumerate(moves):
                    slopes[k] = (j == target) * np.sum(dt * worth * p[..., i] * intensity[..., i])
            expected = dt * amount * (p * intensity).sum(axis=2)
            slopes[:-1] += np.einsum("pk,pkri,pki->r", dt * worth, dp, intensity)
        results.add(name, when, expected)
        slopes[-1] = np.sum(expected * policy.present(when, IMAGINARY_STEP) / IMAGINARY_STEP).real

    claims = rates * lumps
    source = p * annuities + np.einsum("pki,pkij->pkj", p, claims)
    loss, loss_edges = flow.follow(source[:, :, None], (p_edges * dated)[:, None])
    growth = 2 * loss[:, :, 0] * (annuities + claims.sum(axis=3)) + p * (claims * lumps).sum(axis=3)
    results.second_moment = np.sum(dt[..., None] * growth) + np.sum(
        (2 * loss_edges[:, 0] + p_edges * dated) * dated
    )
    return results
