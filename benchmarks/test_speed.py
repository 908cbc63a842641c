"""The same cases under pytest-benchmark: `pytest benchmarks`."""

import books
import kernels
import projections
import pytest
from measures import Contest

CASES = books.cases() | projections.cases() | kernels.CASES

# Ours and the other side's. A finite sample bounds the simulation, and jact is of second order.
ERRORS = {
    "duration": (1e-5, 0.05),
    "simulation": (1e-3, 1e-3),
    "claims": (1e-6, 1e-8),
    "claims_cashflows": (1e-6, 1e-6),
    "cida": (1e-6, 1e-6),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return request.param, CASES[request.param]()


def check(benchmark, name, side, which):
    benchmark.group, benchmark.extra_info["count"] = name, side.count
    assert side.error(benchmark(side.run)) < ERRORS.get(name, (1e-8, 1e-8))[which]


def test_thiele(benchmark, case):
    name, sides = case
    check(benchmark, name, sides.ours, 0)


def test_baseline(benchmark, case):
    name, sides = case
    check(benchmark, name, sides.rivals[0][0] if isinstance(sides, Contest) else sides.base, 1)
