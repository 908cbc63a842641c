"""A movement from start to finish: read, cut into buckets, bridge each, and add up."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from thiele import limits
from thiele._book.cases import Bases, Contracts
from thiele._jobs.runner import for_workers
from thiele._jobs.tasks import in_order
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.projection.bridge import buckets
from thiele.projection.bridge.buckets import Bucket, Sorted
from thiele.projection.bridge.job import Bridging
from thiele.projection.bridge.ledger import Totals
from thiele.projection.bridge.result import Movement
from thiele.valuation.portfolio import column_names

_READING = 0.1
"""Roughly the share of the time that reading one file takes."""


def _pair(given: Any, what: str) -> tuple[Any, Any]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"{what} must be a pair, (old, new), not {type(given).__name__}")
    return given[0], given[1]


def movement(
    contract: Contracts,
    bases: tuple[Bases, Bases],
    policies: tuple[Any, Any],
    years: float = 1,
    *,
    missing: str | None = None,
    by: str | Sequence[str] | None = None,
    options: FileOptions | tuple[FileOptions | None, FileOptions | None] | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Movement:
    """The bridge from the old policies' reserve on the old basis to the new ones' on the new.

    `bases` and `policies` are pairs, (old, new), which are `years` apart, and `options` may be one.
    Policies are matched by `id`. `missing` is the state that those have gone to who are not in the
    new file, or whose `count` has fallen. It is not needed where there is only one way to leave.

    `by` names columns, for a bridge of each group. `contract`, `rtol` and `threads` are as in
    `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0}), 0.05)
    >>> bond = th.Contract(2, {"maturity": th.At(2, "alive", 1102.5)})
    >>> old, new = ({"id": ["A"], "issue_age": [40], "elapsed": [t]} for t in (0, 1))
    >>> m = th.projection.movement(bond, (basis, basis), (old, new))
    >>> print(f"{m.opening:.2f} {m.steps['expected interest']:.2f} {m.closing:.2f}")
    1000.00 50.00 1050.00
    """
    job = bridging(contract, bases, years, missing, by, rtol, threads)
    return bridged(job, policies, options)


def bridging(
    contract: Contracts,
    bases: tuple[Bases, Bases],
    years: float,
    missing: str | None,
    by: str | Sequence[str] | None,
    rtol: float | None,
    threads: int | None,
) -> Bridging:
    """The arguments of `movement`, checked."""
    span = limits.number(years, "years")
    if not 1e-6 <= span <= limits.TERM:
        raise InputError(f"years must be above 0 and at most {limits.TERM:g}, not {span:g}")
    old, new = _pair(bases, "the bases")
    job = Bridging(contract, old, new, span, missing, tuple(column_names(by, "by")), rtol, threads)
    job.check()
    return job


def _on_worker(job: Bridging, pair: tuple[Bucket, Bucket]) -> Totals:
    # Workers in one process may share the object.
    return for_workers(job)(pair)


def bridged(
    job: Bridging,
    policies: tuple[Any, Any],
    options: FileOptions | tuple[FileOptions | None, FileOptions | None] | None,
    progress: Callable[[float], None] = lambda _: None,
    client: Any = None,
) -> Movement:
    """`progress` is told the share of the work that is done.

    With a Dask `client`, the files are read here, and the buckets are sent to its workers.
    """
    sources, needs = _pair(policies, "the policies"), job.needs()
    settings = _pair(options, "options") if isinstance(options, tuple | list) else (options,) * 2
    with closing(Sorted("old policies")) as old, closing(Sorted("new policies")) as new:
        old.read(sources[0], needs[0], settings[0], lambda done: progress(_READING * done))
        new.read(sources[1], needs[1], settings[1], lambda done: progress(_READING * (1 + done)))
        total, count = None, buckets.count_of(old, new)
        work = job if client is None else partial(_on_worker, for_workers(job))
        tasks = (partial(work, pair) for pair in buckets.pairs(old, new))
        with closing(in_order(tasks, client)) as results:
            for done, found in enumerate(results, 1):
                total = found if total is None else total.plus(found)
                progress(2 * _READING + (1 - 2 * _READING) * done / count)
    assert total is not None
    return Movement(total, job.by)
