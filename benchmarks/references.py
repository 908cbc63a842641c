"""The workloads for the tests' reference, which shares no code with thiele, and errors from it."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import soa
import workloads as w
from baselines import inception, mortality

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from reference import Payment, Policy, cohorts, markov, spot_discount

YEARS = np.arange(66.0)
LIVE = ["healthy", "sick"]


def _to_65(row, rates, payments, interest=0.05):
    """`rates` are functions of age and duration. The first one's origin is the state now."""
    x = row["issue_age"]
    return Policy(
        {move: lambda t, d, rate=rate: rate(x + t, d) for move, rate in rates.items()},
        payments,
        spot_discount(np.array([1.0]), np.array([interest])),
        term=65 - x,
        state=next(iter(rates))[0],
        elapsed=row.get("elapsed", 0.0),
    )


def _dying(x, d, factor=1):
    return factor * mortality(x, np.exp)


def _fading(x, d):
    return 0.1 + 4 * np.exp(-2 * d)


def _premium(row, state):
    return Payment([state], lambda t, d: row["premium"], frequency=12, sign=-1.0)


def rated(row, recovery=lambda x, d: 0.1 * inception(x, np.exp), **sickness):
    rates = {
        ("healthy", "sick"): lambda x, d: row["rating"] * inception(x, np.exp),
        ("sick", "healthy"): recovery,
        ("healthy", "dead"): _dying,
        ("sick", "dead"): _dying,
    }
    payments = {
        "healthy": Payment(["healthy"]),
        "sick": Payment(["sick"], **sickness),
        "death": Payment(LIVE, target="dead"),
    }
    return _to_65(row, rates, payments)


def duration(row):
    return replace(rated(row, _fading, waiting=0.25), ageing=["sick"])


def monthly(row):
    policy = rated(row, frequency=12, timing="arrear")
    return replace(policy, payments=policy.payments | {"level": _premium(row, "healthy")})


def tables(row):
    forces = row["rating"] * soa.cso()[int(row["issue_age"])]
    rates = {
        ("active", "dead"): lambda t, d: forces[t.astype(int)],
        ("active", "lapsed"): lambda t, d: w.LAPSES[t.astype(int).clip(max=4)],
    }
    payments = {
        "annuity": Payment(["active"], frequency=12),
        "death": Payment(["active"], target="dead", frequency=12),
    }
    curve, elapsed = spot_discount(w.MATURITIES, w.SPOTS), row.get("elapsed", 0.0)
    return Policy(rates, payments, curve, row["term"], "active", elapsed, breaks=elapsed + YEARS)


def book(row):
    payments = {
        "death": Payment(["active"], lambda t, d: row["sum_insured"], "dead", frequency=12),
        "level": _premium(row, "active"),
        "upkeep": Payment(["active"], lambda t, d: 60 * 1.02 ** np.floor(t), frequency=12),
    }
    return replace(tables(row), payments=payments)


def mixed_modes(row):
    policy = book(row)
    level = replace(policy.payments["level"], frequency=int(row["mode"]))
    return replace(policy, payments=policy.payments | {"level": level})


def claims(row, recovery=_fading):
    rates = {
        ("healthy", "sick"): lambda x, d: 0.02 * np.exp(0.03 * (x - 30)),
        ("sick", "healthy"): recovery,
        ("healthy", "dead"): _dying,
        ("sick", "dead"): lambda x, d: _dying(x, d) + 0.03 * np.exp(-0.5 * d),
    }
    payments = {
        "income": Payment(["sick"], frequency=12, timing="arrear", waiting=row["waiting"]),
        "level": _premium(row, "healthy"),
    }
    return replace(_to_65(row, rates, payments, 0.03), ageing=["sick"])


def cida(row):
    edges, forces = soa.cida()

    def recovery(x, d):
        return forces[(x - d).astype(int), np.searchsorted(edges[1:], d, "right")]

    policy = claims(row | {"waiting": 0.25}, recovery)
    return replace(policy, breaks=YEARS - row["issue_age"], duration_breaks=edges)


def stiff(row):
    off = ["short", "long", "disabled"]
    rates = {
        ("work", "short"): lambda x, d: row["rating"] * (0.5 + 0.01 * x),
        ("short", "work"): lambda x, d: 120,
        ("short", "long"): lambda x, d: 6,
        ("long", "work"): lambda x, d: 12,
        ("long", "disabled"): lambda x, d: 0.02 * np.exp(0.04 * x),
        ("disabled", "work"): lambda x, d: 0.2,
    }
    for state, factor in zip(["work", *off], (1, 1, 2, 4), strict=True):
        rates[state, "dead"] = partial(_dying, factor=factor)
    payments = {
        "work": Payment(["work"]),
        "off": Payment(off),
        "death": Payment(["work", *off], target="dead"),
    }
    return _to_65(row, rates, payments)


def ladder(row, states):
    rates, live = {}, [f"s{k}" for k in range(states - 1)]
    for k in range(states - 2):
        scale = row["rating"] * (1 + k / states)
        rates[live[k], live[k + 1]] = lambda x, d, scale=scale: scale * inception(x, np.exp)
        rates[live[k + 1], live[k]] = lambda x, d: 0.1
    rates |= {(state, "dead"): _dying for state in live}
    return _to_65(row, rates, {"sick": Payment(live[1:]), "death": Payment(live, target="dead")})


def relative(found, expected, scale=None):
    """The largest error. Where nothing is expected, it is absolute."""
    scale = np.abs(expected) if scale is None else scale
    return float((np.abs(found - expected) / np.where(scale > 0, scale, 1)).max())


def running_error(found, expected):
    """That of cash flows as [amount, present value][payment][month], in their running totals."""
    months = max(found.shape[2], expected.shape[2])
    padded = (np.pad(x, ((0, 0), (0, 0), (0, months - x.shape[2]))) for x in (found, expected))
    return relative(*(x.cumsum(axis=2) for x in padded))


@dataclass
class Reference:
    """Solves the first `sample` policies of a workload, and gives a job's error on them."""

    policy: Callable
    route: Callable
    sample: int
    mesh: dict
    _solved: dict = field(default_factory=dict)

    def solve(self, row, **changes):
        return self.route(self.policy(row), **(self.mesh | changes))

    def results(self, data, rows=None):
        columns = w.first(data, min(rows or self.sample, self.sample))
        keys = list(zip(*columns.values(), strict=True))
        for key in keys:
            if key not in self._solved:
                self._solved[key] = self.solve(dict(zip(columns, key, strict=True)))
        return [self._solved[key] for key in keys]

    def values(self, data, found):
        expected = np.array([results.values for results in self.results(data, len(found))])
        return relative(np.asarray(found[: len(expected)]), expected)

    def deviations(self, data, found):
        expected = np.sqrt([results.variance for results in self.results(data)])
        return relative(np.asarray(found[: len(expected)]), expected)

    def sensitivities(self, data, found):
        """Relative to the payments' own derivatives, unsigned, plus a hundredth of their values.

        The derivatives can cancel, and that for a state which is hardly reached is next to nothing.
        """
        floors = np.array([[np.abs(results.values).sum() / 100] for results in self.results(data)])
        slopes = np.array([results.sensitivities * results.signs for results in self.results(data)])
        found = np.transpose([column[: len(slopes)] for column in found])
        return relative(found, slopes.sum(axis=2), np.abs(slopes).sum(axis=2) + floors)

    def cashflows(self, data, job):
        """A total cannot be taken apart, so the job is run again on the sample alone."""
        each = [np.array([x.amounts, x.present_values]) for x in self.results(data)]
        expected = np.zeros((*each[0].shape[:2], max(flows.shape[2] for flows in each)))
        for flows in each:
            expected[..., : flows.shape[2]] += flows
        return running_error(job(w.first(data, self.sample)), expected)


def _ladder(states):
    mesh = {"periods": 1, "step": 0.5, "nodes": 7}
    return Reference(partial(ladder, states=states), markov.solve, 256 // states, mesh)


OF = {
    "book": Reference(book, markov.solve, 200, {"step": 0.25, "nodes": 4}),
    "mixed_modes": Reference(mixed_modes, markov.solve, 200, {"step": 0.25, "nodes": 4}),
    "monthly": Reference(monthly, markov.solve, 200, {"step": 0.25, "nodes": 4}),
    "claims": Reference(claims, cohorts.solve, 12, {"step": 0.125, "nodes": 3, "depth": 1}),
    "cida": Reference(cida, cohorts.solve, 3, {"step": 0.125, "nodes": 2, "depth": 1}),
    "rated": Reference(rated, markov.solve, 1000, {"periods": 1, "step": 1, "nodes": 7}),
    "tables": Reference(tables, markov.solve, 200, {"step": 0.25, "nodes": 4}),
    "stiff": Reference(stiff, markov.solve, 40, {"periods": 1, "step": 0.025, "nodes": 7}),
    "duration": Reference(duration, cohorts.solve, 8, {"periods": 1, "step": 0.25, "nodes": 5}),
    **{f"ladder{states}": _ladder(states) for states in (4, 8, 16, 32, 64)},
}
