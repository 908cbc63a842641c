"""Run-offs and prices of the real books, with reserves on a second basis."""

from dataclasses import replace
from functools import partial

import numpy as np
import references
import workloads as w
from measures import MILLION, Cost, Side, thiele
from reference import accounts, markov, spot_discount

import thiele as th
from thiele import projection

POLICIES = {"book": w.book_policies, "monthly": w.monthly_policies}
MARGINS = {"book": {"dead": 1.15, "lapsed": 0.8}, "monthly": {"dead": 1.15, "sick": 1.2}}
"""The reserving basis's factors on the rates into each state."""
ASSUMED, DISCOUNT, MARGIN = 0.015, 0.08, 0.05
GROUPS = {"level": "premiums", "upkeep": "expenses"}
SAMPLE = 300
"""Enough policies for thiele to take the same route as for the whole book."""


def _bases(workload):
    contract, basis = getattr(w, workload)()
    return contract, basis, th.Basis(basis.model.scaled(MARGINS[workload]), ASSUMED)


def _flat(rate):
    return spot_discount(np.array([1.0]), np.array([rate]))


def _policies(workload, data, count):
    columns = w.first(data, count)
    for row in zip(*columns.values(), strict=True):
        yield references.OF[workload].policy(dict(zip(columns, row, strict=True)))


def _accounts(workload, policy, periods):
    def assumed(key, t, d):
        return MARGINS[workload].get(key[1], 1) * policy.rates[key](t, d)

    rates = {key: partial(assumed, key) for key in policy.rates}
    found = accounts.solve(policy, replace(policy, rates=rates, discount=_flat(ASSUMED)), periods)
    for name in policy.payments:
        group = GROUPS.get(name, "benefits")
        found[group] = found.get(group, 0) + found.pop(name)
    return found


def run_off(workload, count):
    contract, basis, reserving = _bases(workload)
    data = POLICIES[workload](count)
    job = partial(projection.run_off, contract, basis, reserving=reserving, threads=1)

    def error(_):
        """A total cannot be taken apart, so the job is run again on the sample alone."""
        each = [_accounts(workload, policy, 12) for policy in _policies(workload, data, SAMPLE)]
        return accounts.error(job(w.first(data, SAMPLE)), accounts.total(each))

    return Side(f"`{workload}`, run-off", partial(job, data), count, error)


def price(workload, count):
    contract, basis, reserving = _bases(workload)
    data = POLICIES[workload](count)
    # Premiums must still be due.
    data = {name: x for name, x in data.items() if name != "premium"}
    data["elapsed"] = 0.9 * data["elapsed"]
    target = {"reserving": reserving, "discount": DISCOUNT, "margin": MARGIN, "threads": 1}

    def error(found):
        """How far from the margin the reference is, at the premiums that were found."""
        misses = []
        for policy in _policies(workload, data | {"premium": found["premium"].to_numpy()}, 50):
            yearly = _accounts(workload, policy, 1)
            npv = np.polyval(yearly["profit"][::-1], 1 / (1 + DISCOUNT)) - yearly["reserve"][0]
            values = markov.solve(replace(policy, discount=_flat(DISCOUNT)), nodes=4).values
            misses.append(abs(npv / values[list(policy.payments).index("level")] - MARGIN))
        return max(misses)

    run = partial(projection.price, contract, basis, data, **target)
    return Side(f"`{workload}`, price", run, count, error)


def beside(job, base, workload, target, count):
    return Cost(job(workload, count), thiele(workload, base, POLICIES[workload](count)), target)


def ten_times(job, workload, count):
    return Cost(job(workload, count), job(workload, count // 10), 1.1)


def cases(most=MILLION):
    """`most` caps the policies."""
    found, medium = {}, min(300_000, most)
    for workload in POLICIES:
        for job, base, target in ((run_off, "cashflows", 4), (price, "values", 10)):
            name = f"{workload}_{job.__name__}"
            found[name] = partial(beside, job, base, workload, target, medium)
            found[f"{name}_ten_times"] = partial(ten_times, job, workload, min(MILLION, most))
    return found
