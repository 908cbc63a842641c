"""Valuation of a Parquet file or dataset on a Dask cluster. It needs the `dask` extra."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

from thiele._book.cases import Bases, Contracts
from thiele._jobs import runner
from thiele._jobs.tasks import check_client
from thiele.io.files import as_path
from thiele.io.options import FileOptions
from thiele.risk import stress
from thiele.risk.revaluation import Scenario
from thiele.runs import ValueJob

if TYPE_CHECKING:
    import polars as pl

__all__ = ["value_dataset"]


def value_dataset(
    client: Any,
    contract: Contracts,
    basis: Bases,
    policies: str | os.PathLike[str],
    scenarios: Mapping[str, Scenario | Mapping[Any, float]] | None = None,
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
    job = ValueJob(contract, basis, bases, rtol=rtol, threads=threads, future=future)
    path = as_path(policies)
    check_client(client)
    if output is None:
        with closing(runner.steps(job, path, options, client=client)) as steps:
            return pl.concat(step.partial.results for step in steps)
    protect([as_path(output)], [path])
    with ResultWriter(output, provenance(job.lineup.effort.rtol, [path])) as writer:
        return runner.run(
            job, path, options, client=client, watch=lambda step: writer.write(step.partial.results)
        )
