"""The commands that value or check a policy file."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import astuple, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from thiele._jobs.runner import Step
from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.errors import Fault, InputError
from thiele.risk import stress
from thiele.runs import CheckJob, ValueJob, Values

if TYPE_CHECKING:
    import polars as pl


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
) -> None:
    """Price and reserve each policy, and show the totals."""
    job.protect([output, rejects])
    bases = job.described.scenarios if scenarios else {}
    if scenarios and not bases:
        raise InputError(f"{job.product} has no [scenarios]")
    contract, basis = job.described.contract, job.described.basis
    work = ValueJob(contract, basis, stress.stressed_bases(basis, bases), deviation, **job.settings)
    with ExitStack() as stack:
        results, faults = (
            path and stack.enter_context(job.writer(path)) for path in (output, rejects)
        )

        def write(step: Step[Values]) -> None:
            if results:
                results.write(step.partial.results)
            if faults:
                faults.write(_faults(step.rejects))

        done = job.run(work, "Valuing", write, keep_going=rejects is not None)
    tolerance, summary = work.lineup.effort.rtol, done.answer
    terminal.say(f"Valued {terminal.counted(done.policies)} to a tolerance of {tolerance:g}.\n")
    headers = summary["scenario"].to_list() if bases else ["total"]
    terminal.show(["", *headers], [(column.name, *column) for column in summary.drop("scenario")])
    if summary["premium"].is_nan().any():
        terminal.say(
            "A scenario's premium is what equivalence would ask for. It is nan if some policy has "
            "no such premium, as when it is in force on a yield curve."
        )
    terminal.show_use(done.use)
    if output:
        terminal.say(f"\nThe results are in {output}.")
    if rejects:
        terminal.say(
            f"Rejected {terminal.counted(done.rejected, 'row', 'rows')}, listed in {rejects}."
        )


def check(job: Job) -> None:
    """Check a product and its policies without valuing them."""
    work = CheckJob(job.described.contract, job.described.basis, **job.settings)
    work.lineup.groups  # noqa: B018 (refuses names that a valuation would)
    done = job.run(work, "Checking")
    terminal.say(f"No faults in the product or in {terminal.counted(done.answer)}.")
    terminal.show_use(done.use)
