"""Books as insurers hold them: in force, with monthly dates, and wanted as cash flows too."""

from functools import partial

import geometric
import references
import workloads as w
from measures import MILLION, Contest, Cost, Side, side, thiele

POLICIES = {
    "book": w.book_policies,
    "monthly": w.monthly_policies,
    "claims": w.claims_policies,
    "cida": w.claims_policies,
    "tables": partial(w.policies, whole=True),
    "rated": w.policies,
}


def against_numpy(workload, job, baseline, target, count):
    data = POLICIES[workload](count)
    ours, rival = thiele(workload, job, data), side("NumPy", workload, job, baseline, data)
    if job == "cashflows":
        on_sample = ours.error
        ours.error = lambda found: max(
            on_sample(found), references.running_error(found, rival.run())
        )
    return Contest(ours, [(rival, target)])


def beside_values(workload, job, target, count):
    data = POLICIES[workload](count)
    return Cost(thiele(workload, job, data), thiele(workload, "values", data), target)


def beside_another(workload, base, target, count, base_count, enough=None):
    ours = thiele(workload, "values", POLICIES[workload](count))
    return Cost(ours, thiele(base, "values", POLICIES[base](base_count)), target, enough)


def beside_each_mode(target, count):
    """The same policies, sorted by mode beforehand, with a contract for each."""
    data = w.mixed_policies(count)
    sides = []
    for mode in (1, 2, 4, 12):
        own = {name: column[data["mode"] == mode] for name, column in data.items()}
        sides.append(side("", "mixed_modes", "values", partial(w.value, w.mixed_modes(mode)), own))

    def error(results):
        return max(each.error(found) for each, found in zip(sides, results, strict=True))

    alone = Side("each mode alone", lambda: [each.run() for each in sides], count, error)
    return Cost(thiele("mixed_modes", "values", data), alone, target)


def cases(most=MILLION):
    """`most` caps the policies, except those of `rated` beside `claims`."""
    large, medium, small, few = (min(count, most) for count in (MILLION, 300_000, 2000, 300))
    return {
        "book": partial(against_numpy, "book", "values", geometric.book_values, 3, large),
        "book_cashflows": partial(
            against_numpy, "book", "cashflows", geometric.book_cashflows, 2, large
        ),
        "book_deviations": partial(beside_values, "book", "deviations", 5, medium),
        "book_sensitivities": partial(beside_values, "book", "sensitivities", 6, medium),
        "mixed_modes": partial(beside_each_mode, 1.5, large),
        "monthly": partial(beside_another, "monthly", "rated", 2, large, large),
        "monthly_cashflows": partial(beside_values, "monthly", "cashflows", 6, medium),
        "monthly_deviations": partial(beside_values, "monthly", "deviations", 5, medium),
        "monthly_sensitivities": partial(beside_values, "monthly", "sensitivities", 6, medium),
        "claims": partial(beside_another, "claims", "rated", 600, small, MILLION, enough=3000),
        "claims_cashflows": partial(beside_values, "claims", "cashflows", 4, small),
        "cida": partial(beside_another, "cida", "claims", 10, few, small),
        "tables": partial(against_numpy, "tables", "values", geometric.tables, 4, large),
    }
