"""Valuation of a partitioned Parquet dataset on a Dask cluster. It needs the `dask` extra."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thiele._book.cases import Bases, Contracts
from thiele._policies import batches
from thiele.errors import InputError, ThieleError
from thiele.io.files import as_path
from thiele.io.options import FileOptions
from thiele.risk import stress
from thiele.runs import Piece, Run

if TYPE_CHECKING:
    import polars as pl

__all__ = ["value_dataset"]


def _value_part(run: Run, part: Path) -> list[Piece]:
    return list(run.pieces(part))


@contextmanager
def _losses(client: Any) -> Iterator[None]:
    """Turns the loss of the scheduler, or of every worker that tried a task, into one error."""
    from distributed import KilledWorker

    try:
        yield
    except ThieleError:
        raise
    except Exception as error:
        if isinstance(error, KilledWorker):
            raise ThieleError(f"the cluster failed: {error}") from error
        if isinstance(error, CancelledError | OSError) or client.status != "running":
            reason = getattr(error, "reason", None) or str(error).partition("\n")[0] or repr(error)
            raise ThieleError(
                f"the cluster failed, or its scheduler went away: {reason}"
            ) from error
        raise


def pieces(client: Any, run: Run) -> Iterator[Piece]:
    """The run's pieces in order. Each file of the dataset is one task.

    A task has no side effects, so the scheduler can simply run it again if its worker is lost.
    Only a few are outstanding at a time, which bounds the memory that results wait in.
    """
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"this needs a dask.distributed.Client, not {type(client).__name__}")
    options, parts = batches.dataset_parts(run.policies, run.needs, run.options)
    # Links keep their names, which may be partitions. Dask's own threads fill each worker.
    run = replace(run, policies=run.policies.absolute(), options=options, threads=run.threads or 1)
    pending: deque[Any] = deque()
    try:
        with _losses(client):
            window = 2 * max(sum(client.nthreads().values()), 1)
        for done in range(len(parts)):
            with _losses(client):
                for part in parts[done + len(pending) : done + window]:
                    pending.append(client.submit(_value_part, run, part, pure=False))
                found = pending[0].result()
            for piece in found:
                yield piece._replace(progress=(done + 1) / len(parts))
            pending.popleft()
    finally:
        if pending and client.status == "running":
            with suppress(ThieleError), _losses(client):
                client.cancel(list(pending))


def value_dataset(
    client: Any,
    contract: Contracts,
    basis: Bases,
    policies: str | os.PathLike[str],
    scenarios: Mapping[str, Bases | Mapping[Any, float]] | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> pl.DataFrame:
    """Each policy's results, as `value_portfolio` or `risk.scenarios` gives them, to the bit.

    Every worker must see the dataset at the same path. With `output`, the results are written
    there as they arrive, and the totals are returned.
    """
    import polars as pl

    from thiele.io.results.writing import ResultWriter, protect, provenance

    bases = stress.stressed_bases(basis, scenarios or {})
    run = Run(
        contract,
        basis,
        as_path(policies),
        bases,
        options=options,
        rtol=rtol,
        threads=threads,
        future=future,
    )
    if output is None:
        return pl.concat(piece.results for piece in pieces(client, run))
    protect([as_path(output)], [run.policies])
    totals = []
    with ResultWriter(output, provenance(run.tolerance, [run.policies])) as writer:
        for piece in pieces(client, run):
            writer.write(piece.results)
            totals.append(piece.totals)
    return stress.added(totals)
