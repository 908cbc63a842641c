"""The commands that value or check a policy file."""

from __future__ import annotations

import logging
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import astuple, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from thiele import cluster
from thiele._policies import batches
from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.errors import Fault, InputError, require_extra
from thiele.risk import stress
from thiele.runs import Piece, Run
from thiele.valuation import checks

if TYPE_CHECKING:
    import polars as pl


def _remote(address: str, run: Run) -> Generator[Piece, None, None]:
    require_extra("distributed", "dask")
    from distributed import Client

    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"there is no Dask scheduler at {address}: {error}") from None
    # Dask logs a traceback for each connection that it loses.
    logging.disable(logging.CRITICAL)
    try:
        with client:
            yield from cluster.pieces(client, run)
    finally:
        logging.disable(logging.NOTSET)


def _faults(faults: Sequence[Fault]) -> pl.DataFrame:
    import polars as pl

    schema = {field.name: pl.Int64 if field.name == "row" else pl.String for field in fields(Fault)}
    frame = pl.DataFrame([astuple(fault) for fault in faults], schema=schema, orient="row")
    return frame.select("source", "row", "id", "column", "value", "reason")


def value(
    job: Job,
    output: Output = None,
    rejects: Annotated[
        Path | None, Option(help="Value the good rows, and list the bad ones in this file.")
    ] = None,
    deviation: Annotated[
        bool, Option("--deviation", help="Add the standard deviation of each policy's loss.")
    ] = False,
    scenarios: Annotated[
        bool, Option("--scenarios", help="Also value the product file's scenarios.")
    ] = False,
    scheduler: Annotated[
        str | None, Option(help="Run on the Dask cluster at this address.", metavar="ADDRESS")
    ] = None,
) -> None:
    """Price and reserve each policy, and show the totals."""
    job.protect([output, rejects])
    bases = job.described.scenarios if scenarios else {}
    if scenarios and not bases:
        raise InputError(f"{job.product} has no [scenarios]")
    contract, basis = job.described.contract, job.described.basis
    options = deviation, rejects is not None, job.options, job.rtol, job.threads, job.future
    run = Run(contract, basis, job.policies, stress.stressed_bases(basis, bases), *options)
    totals, valued, refused = [], 0, 0
    with ExitStack() as stack:
        results, faults = (
            path and stack.enter_context(job.writer(path)) for path in (output, rejects)
        )
        advance = stack.enter_context(terminal.progress("Valuing"))
        pieces = run.pieces() if scheduler is None else _remote(scheduler, run)
        for piece in stack.enter_context(closing(pieces)):
            if results:
                results.write(piece.results)
            if faults:
                faults.write(_faults(piece.rejects))
            totals.append(piece.totals)
            valued, refused = valued + piece.policies, refused + len(piece.rejects)
            advance(piece.progress)
    terminal.say(
        f"Valued {_count(valued, 'policy', 'policies')} to a tolerance of {run.tolerance:g}.\n"
    )
    summary = stress.added(totals)
    headers = summary["scenario"].to_list() if bases else ["total"]
    terminal.show(["", *headers], [(column.name, *column) for column in summary.drop("scenario")])
    if summary["premium"].is_nan().any():
        terminal.say(
            "A scenario's premium is what equivalence would ask for. It is nan if some policy has "
            "no such premium, as when it is in force on a yield curve."
        )
    terminal.show_use(piece.use)
    if output:
        terminal.say(f"\nThe results are in {output}.")
    if rejects:
        terminal.say(f"Rejected {_count(refused, 'row', 'rows')}, listed in {rejects}.")


def _count(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def check(job: Job) -> None:
    """Check a product and its policies without valuing them."""
    lineup, count = job.lineup, 0
    lineup.groups  # noqa: B018 (refuses names that a valuation would)
    with terminal.progress("Checking") as advance:
        for chunk in batches.chunks(job.policies, lineup.needs, job.options):
            lineup.attempt(chunk, lambda p: checks.check(p.plan, p.book, p.effort.threads))
            count += chunk.book.size
            advance(chunk.progress)
    terminal.say(f"No faults in the product or in {_count(count, 'policy', 'policies')}.")
    terminal.show_use(chunk.use)
