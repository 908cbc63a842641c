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

    `client` is a Dask client, and `policies` the path of a Parquet file or dataset. Every worker
    must see it at the same path. `scenarios` are as in `risk.scenarios`. With `output`, the results
    are written to that file as they arrive, and the totals are returned. `contract`, `basis`,
    `future`, `options`, `rtol` and `threads` are as in `th.value_portfolio`.

    >>> import distributed, polars as pl
    >>> pl.DataFrame({"issue_age": [40, 50]}).write_parquet("policies.parquet")
    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> contract = th.products.term_life(10, 100_000)
    >>> local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    >>> with distributed.Client(processes=False, **local) as client:
    ...     found = th.cluster.value_dataset(client, contract, basis, "policies.parquet")
    >>> found["premium"].round(2).to_list()
    [1000.0, 1000.0]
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
