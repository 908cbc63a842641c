"""Policies streamed through a job.

A cluster cuts a file into the same chunks as a local run, and they are added up in the same order.
So even totals have the same bits.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from thiele._book.columns import ColumnUse
from thiele._jobs.job import Answer, Partial, PortfolioJob
from thiele._jobs.tasks import check_client, in_order
from thiele._policies import batches
from thiele._policies.batches import Chunk
from thiele._policies.spans import Span
from thiele.errors import Fault, InputError
from thiele.io.files import as_path
from thiele.io.options import FileOptions

Job = TypeVar("Job")


@dataclass(frozen=True)
class Step(Generic[Partial]):
    """One chunk's partial result, its number of good policies, and the rows set aside."""

    partial: Partial
    policies: int
    rejects: list[Fault]
    progress: float
    use: ColumnUse


def for_workers(job: Job) -> Job:
    """A copy without what the job has cached, which by default uses one thread."""
    fields: Any = job
    copy: Job = replace(fields, **({"threads": 1} if getattr(job, "threads", 0) is None else {}))
    # Its checks may have filled the cache again.
    for name in list(vars(copy)):
        if isinstance(getattr(type(copy), name, None), cached_property):
            del vars(copy)[name]
    return copy


def _step(job: PortfolioJob[Partial, Any], chunk: Chunk, keep_going: bool) -> Step[Partial]:
    faults: list[Fault] = []
    found = job.piece(chunk, faults.extend if keep_going else None)
    # Rows that could not be read never entered the book.
    good = chunk.book.size + len(chunk.faults) - len(faults) if keep_going else chunk.book.size
    return Step(found, good, faults, chunk.progress, chunk.use)


def _span_steps(
    job: PortfolioJob[Partial, Any], path: Path, options: FileOptions, span: Span, keep_going: bool
) -> list[Step[Partial]]:
    # Workers in one process may share the object, and a task must not leave programs in it.
    job = for_workers(job)
    chunks = batches.chunks(path, job.needs, options, span)
    return [_step(job, chunk, keep_going) for chunk in chunks]


def steps(
    job: PortfolioJob[Partial, Any],
    policies: Any,
    options: FileOptions | None = None,
    *,
    client: Any = None,
    keep_going: bool = False,
) -> Generator[Step[Partial], None, None]:
    """The job's work on each chunk, in order. With `keep_going`, bad rows are not an error."""
    if client is None:
        for chunk in batches.chunks(policies, job.needs, options):
            yield _step(job, chunk, keep_going)
        return
    check_client(client)
    if not isinstance(policies, str | os.PathLike):
        raise InputError(
            f"a cluster reads a Parquet file or a folder of them, not a {type(policies).__name__}"
        )
    options, spans = batches.dataset_spans(as_path(policies), job.needs, options)
    # Links keep their names, which may be partitions.
    task = partial(_span_steps, for_workers(job), as_path(policies).absolute(), options)
    rows, done = sum(span.size for span in spans), 0
    with closing(in_order((partial(task, span, keep_going) for span in spans), client)) as found:
        for span, own in zip(spans, found, strict=True):
            done += span.size
            for step in own:
                yield replace(step, progress=done / rows if rows else 1.0)


def run(
    job: PortfolioJob[Partial, Answer],
    policies: Any,
    options: FileOptions | None = None,
    *,
    client: Any = None,
    keep_going: bool = False,
    watch: Callable[[Step[Partial]], None] | None = None,
) -> Answer:
    """The job's answer. `watch` sees each step first, to show progress or write its rows."""

    def partials(found: Iterator[Step[Partial]]) -> Iterator[Partial]:
        for step in found:
            if watch is not None:
                watch(step)
            yield step.partial

    with closing(steps(job, policies, options, client=client, keep_going=keep_going)) as found:
        return job.result(partials(found))
