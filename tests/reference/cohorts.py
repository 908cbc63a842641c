"""A semi-Markov policy as cohorts, each of which enters one state at one time.

A cohort's stay is a quadrature with an edge wherever anything jumps on either clock. Those who
leave are shared among the cohorts that start at the Gauss nodes of that panel, so as to keep the
moments of their times of entry. A cohort also carries E[loss so far], which gives the variance.
"""

import numpy as np

from reference.panels import gauss, mesh, positions
from reference.policy import Results


class _Stays:
    """Cohorts of unit mass in one state, from `begin` to the last of `edges`, which are later.

    Arrays are [cohort][piece][node]. `paid` is the signed present value of the stay so far.
    """

    def __init__(self, policy, state, entry, begin, edges, lags, dates, nodes):
        x, weights, partial = gauss(nodes)
        entry, begin = entry[:, None], begin[:, None]
        own = np.clip(entry + lags[lags < edges[-1] - entry.min()], begin, edges[-1])
        cuts = np.hstack([begin, np.tile(edges, (len(entry), 1)), own])
        order = np.argsort(cuts, axis=1, kind="stable")
        cuts, place = np.take_along_axis(cuts, order, 1), np.argsort(order, axis=1, kind="stable")
        widths = np.diff(cuts)[..., None]
        self.t = t = cuts[:, :-1, None] + widths * x
        self.panel = np.searchsorted(edges[:-1], t.mean(axis=2))
        d, rows = t - entry[..., None], np.arange(len(entry))[:, None]

        def accumulate(rate, jumps=0.0):
            pieces = (rate * widths) @ weights + jumps
            ends = pieces.cumsum(axis=1)
            return (ends - pieces)[..., None] + (rate * widths) @ partial.T, ends

        rates = {b: rate(t, d) for (a, b), rate in policy.rates.items() if a == state}
        hazard, hazard_ends = accumulate(sum(rates.values(), np.zeros_like(t)))
        exposure, staying = np.exp(-hazard) * widths * weights, np.exp(-hazard_ends)
        self.leaving = {target: exposure * rate for target, rate in rates.items()}

        annuity, jumps, lumps = np.zeros_like(t), np.zeros_like(staying), dict.fromkeys(rates, 0.0)
        self.expected = []
        for name, payment in policy.payments.items():
            if state not in payment.states:
                continue
            if payment.dated:
                when = dates[name]
                when = when[(when > edges[0] - 1e-10) & (when < edges[-1] + 1e-10)]
                piece = place[:, 1 + positions(edges, when)] - 1
                amount = payment.instalment(when, when - entry)
                jumps[rows, piece] += payment.sign * amount * policy.present(when)
                self.expected.append((name, when, amount * staying[rows, piece]))
            elif payment.target is None or payment.target in rates:
                when, amount = payment.settled(t), payment.running(t, d)
                worth = payment.sign * amount * policy.present(when)
                if payment.target is None:
                    annuity += worth
                else:
                    lumps[payment.target] = lumps[payment.target] + worth
                self.expected.append(
                    (name, when, amount * self.leaving.get(payment.target, exposure))
                )
        paid, paid_ends = accumulate(annuity, jumps)
        self.paid = {target: paid + lump for target, lump in lumps.items()}
        self.left, self.paid_if_left = staying[:, -1], paid_ends[:, -1]

    def moment(self, power):
        """That of each cohort's payments during the stay and on leaving it."""
        moves = (self.leaving[target] * paid**power for target, paid in self.paid.items())
        return self.left * self.paid_if_left**power + sum(x.sum(axis=(1, 2)) for x in moves)


def _lags(policy):
    """The durations at which something jumps."""
    windows = ((p.waiting, p.waiting + p.max_duration) for p in policy.payments.values())
    lags = np.unique(np.concatenate([policy.duration_breaks, *windows]))
    return lags[(lags > 0) & np.isfinite(lags)]


def _edges(policy, periods, step, depth):
    """A new stay's value is not smooth at a stop less a lag, and is smoother with each lag more."""
    stops = policy.stops(periods)
    for _ in range(depth):
        stops = (stops[:, None] - np.append(0.0, _lags(policy))).ravel()
        stops = mesh(policy.elapsed, policy.term, stops, np.inf)
    return mesh(policy.elapsed, policy.term, stops, step)


def _open(policy, results):
    """Counts what is due on the valuation date itself. Gives that loss, and the later dates."""
    loss, later = 0.0, {}
    for name, payment in policy.payments.items():
        if payment.dated:
            dates = payment.dates(policy.elapsed, policy.term)
            now, later[name] = np.split(dates, [np.sum(dates < policy.elapsed + 1e-10)])
            amount = payment.instalment(now, policy.duration) * (policy.state in payment.states)
            results.add(name, now, amount)
            loss += payment.sign * amount.sum()
    return loss, later


def solve(policy, periods=12, step=0.125, nodes=4, depth=2):
    """The mesh has every stop less up to `depth` lags. The cost is the square of its size."""
    edges, lags = _edges(policy, periods, step, depth), _lags(policy)
    x, results = gauss(nodes)[0], Results(policy, periods)
    sharing = np.linalg.inv(np.vander(2 * x - 1, increasing=True))
    paying = {state for payment in policy.payments.values() for state in payment.states}
    live = [s for s in policy.states if s in paying or any(a == s for a, _ in policy.rates)]
    opening, dates = _open(policy, results)
    results.second_moment = opening**2

    # The first axis is probability and then E[loss so far]. Cohort 0 starts on a panel's edge.
    moments = np.zeros((2, len(live), len(edges) - 1, nodes))
    carried = np.zeros((2, len(live)))
    if policy.state in live:
        carried[:, live.index(policy.state)] = 1, opening
    for k in range(len(edges) - 1):
        begin = np.append(edges[k], edges[k] + (edges[k + 1] - edges[k]) * x)
        entry = begin - np.append(policy.duration * (k == 0), 0 * x)
        stays, moves = [], []
        within = np.zeros((2, len(live), nodes + 1, len(live), nodes + 1))
        for i, state in enumerate(live):
            ahead = edges[k + 1 :] if state in policy.ageing else edges[k + 1 : k + 2]
            own = lags if state in policy.ageing else lags[:0]
            stays.append(stay := _Stays(policy, state, entry, begin, ahead, own, dates, nodes))
            low, high = (edges[k + stay.panel + side][..., None] for side in (0, 1))
            local = 2 * (stay.t - low) / (high - low) - 1
            powers = np.vander(local.ravel(), nodes, increasing=True).reshape(*local.shape, nodes)
            for target in (target for target in live if target in stay.leaving):
                j, leaving = live.index(target), stay.leaving[target]
                weighted = np.stack([leaving, leaving * stay.paid[target]], axis=2) @ powers
                moves.append((i, j, k + stay.panel, weighted))
                soon = np.einsum("cp,cpmr->mcr", stay.panel == 0, weighted)
                within[:, i, :, j, 1:] = soon @ sharing

        # Some who enter a state in this panel move again before its end.
        arriving = np.concatenate([carried[..., None], moments[:, :, k] @ sharing], axis=2)
        again, again_paid = within.reshape(2, arriving[0].size, -1)
        repeats = np.linalg.inv(np.eye(len(again)) - again)
        mass = arriving[0].ravel() @ repeats
        loss = (arriving[1].ravel() + mass @ again_paid) @ repeats
        mass, loss = mass.reshape(len(live), -1), loss.reshape(len(live), -1)

        for i, j, panel, weighted in moves:
            m, g = mass[i, :, None, None], loss[i, :, None, None]
            cells = (panel[..., None] * nodes + np.arange(nodes)).ravel()
            plain, paid = weighted[:, :, 0], weighted[:, :, 1]
            for total, part in zip(moments[:, j], (m * plain, g * plain + m * paid), strict=True):
                total += np.bincount(cells, part.ravel(), total.size).reshape(total.shape)
        for i, stay in enumerate(stays):
            for name, when, expected in stay.expected:
                results.add(name, when, (mass[i] * expected.T).T)
            results.second_moment += 2 * loss[i] @ stay.moment(1) + mass[i] @ stay.moment(2)
            left = stay.left * (live[i] not in policy.ageing)
            carried[:, i] = mass[i] @ left, (loss[i] + mass[i] * stay.paid_if_left) @ left
    return results
