"""The two kinds of case: thiele against a rival, and one of its jobs against another."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import references
import workloads as w

MILLION = 1_000_000
JOBS = {
    "values": w.value,
    "cashflows": w.cashflows,
    "deviations": w.deviations,
    "sensitivities": w.sensitivities,
}


@dataclass
class Side:
    """`run()` does `count` units of work. `error` of its result is never against thiele."""

    name: str
    run: Callable
    count: int = 1
    error: Callable | None = None


@dataclass
class Contest:
    """thiele should be at least `target` times as fast as each rival. None sets no target."""

    ours: Side
    rivals: list[tuple[Side, float | None]]


@dataclass
class Cost:
    """A unit of `ours` should cost at most `target` units of `base`, or else `target` seconds.

    With `enough`, so many units a second also meet the target.
    """

    ours: Side
    base: Side | None
    target: float | None
    enough: float | None = None


def side(name, workload, job, run, data):
    """`run(data)` does one of the `JOBS`, and is checked as that job is."""
    check = partial(getattr(references.OF[workload], job), data)
    error = (lambda _: check(run)) if job == "cashflows" else check
    return Side(name, partial(run, data), len(data["issue_age"]), error)


def thiele(workload, job, data, **options):
    if workload.startswith("ladder"):
        product = w.ladder(int(workload.removeprefix("ladder")))
    else:
        product = getattr(w, workload)()
    run = partial(JOBS[job], product, **options)
    return side(f"`{workload}`, {job}", workload, job, run, data)
