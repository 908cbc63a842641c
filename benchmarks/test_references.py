"""The workloads are the ones described, and their references are far inside the tolerance."""

import books
import geometric
import numpy as np
import pytest
import references
import workloads as w
from pytest import approx

AT_40 = {"issue_age": 40.0, "rating": 1.0}
IN_FORCE = {"issue_age": 40.6, "rating": 1.0, "term": 30.0, "elapsed": 7.3}
SPOT_VALUES = [
    ("rated", AT_40, [13.1593866321, 0.464982409898, 0.102889831360], 1e-11),
    ("tables", AT_40 | {"term": 30.0}, [12.4635037777, 0.0392067466760], 1e-11),
    ("stiff", AT_40, [13.4341536370, 0.182859277475, 0.103941673775], 1e-11),
    (
        "book",
        IN_FORCE | {"sum_insured": 100_000.0, "premium": 1000.0},
        [6427.18379186, 13017.9903731, 1074.00441872],
        1e-11,
    ),
    (
        "claims",
        {"issue_age": 35.37, "elapsed": 6.2, "waiting": w.WAITING_PERIODS[0], "premium": 1.0},
        [0.49709278, 15.19474985],
        2e-8,
    ),
]


@pytest.mark.parametrize(("workload", "policy", "expected", "digits"), SPOT_VALUES)
def test_spot_values(workload, policy, expected, digits):
    assert references.OF[workload].solve(policy).values == approx(expected, rel=digits)
    found = w.value(getattr(w, workload)(), {name: [x] for name, x in policy.items()})
    assert found.row(0) == approx(expected, rel=1e-6 if workload == "claims" else 1e-8)


@pytest.mark.parametrize("workload", references.OF)
def test_a_finer_mesh_changes_nothing(workload):
    reference = references.OF[workload]
    data = books.POLICIES.get(workload, w.policies)(1)
    row = {name: column[0] for name, column in data.items()}
    finer = {"step": reference.mesh["step"] / 2, "nodes": reference.mesh["nodes"] + 1}
    found, expected = reference.solve(row), reference.solve(row, **finer)
    rtol = 1e-8 if reference.policy(row).ageing else 1e-12
    flows = (np.array([x.amounts, x.present_values]) for x in (found, expected))
    assert references.running_error(*flows) < rtol
    assert found.variance == approx(expected.variance, rel=100 * rtol)


def test_the_book_baselines_on_awkward_dates():
    """New, on an anniversary, on a monthly date, and in the last month."""
    data = w.book_policies(6)
    data["elapsed"] = np.array([0, 3, 2.25, 5.99, 0.01, data["term"][5] - 0.02])
    reference = references.OF["book"]
    assert reference.values(data, geometric.book_values(data)) < 1e-10
    assert reference.cashflows(data, geometric.book_cashflows) < 1e-10
