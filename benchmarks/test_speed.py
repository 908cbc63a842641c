"""The same cases under pytest-benchmark: `pytest benchmarks`."""

import cases
import pytest

# Monthly steps and a finite sample bound the simulation, and jact is of second order.
ERRORS = {"duration": (1e-5, 0.05), "simulation": (1e-3, 1e-3)}


@pytest.fixture(scope="module", params=cases.CONTESTS)
def contest(request):
    return request.param, cases.CONTESTS[request.param]()


def test_thiele(benchmark, contest):
    name, case = contest
    benchmark.group, benchmark.extra_info["count"] = name, case.ours.count
    assert case.ours.error(benchmark(case.ours.run)) < ERRORS.get(name, (1e-8,))[0]


def test_baseline(benchmark, contest):
    name, case = contest
    rival, _ = case.rivals[0]
    benchmark.group, benchmark.extra_info["count"] = name, rival.count
    assert rival.error(benchmark(rival.run)) < ERRORS.get(name, (0, 3e-8))[1]
