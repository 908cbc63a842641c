"""The command that finds a book's capital."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.risk.charges import CapitalJob, read_stresses


def capital(
    job: Job,
    stresses: Annotated[Path, Argument(help="The file of stresses and their correlations.")],
    output: Output = None,
    by: Annotated[
        list[str] | None, Option(help="Allocate to the groups in this column.", metavar="COLUMN")
    ] = None,
    net: Annotated[bool, Option("--net", help="Net of reinsurance.")] = False,
) -> None:
    """Stress the book, and show each risk's charge, the total capital and its allocation.

    The output has the allocation to groups with --by, and otherwise the charges.
    """
    job = replace(job, also=(*job.also, stresses))
    job.protect([output])
    contract = job.described.contract.net() if net else job.described.contract
    names = tuple(dict.fromkeys(by or ()))
    work = CapitalJob(
        contract, job.described.basis, *read_stresses(stresses), names, **job.settings
    )
    done = job.run(work, "Stressing")
    found = done.answer
    if output:
        with job.writer(output) as writer:
            writer.write(found.groups if by else found.risks)
    reserve = f"{'net ' if net else ''}reserve of {terminal.figure(found.reserve)}"
    terminal.say(f"Stressed {terminal.counted(done.policies)}, with a {reserve}.\n")
    terminal.show_frame(found.risks)
    terminal.say(f"\nThe capital is {terminal.figure(found.total)}.")
    if found.margin is not None:
        terminal.say(f"The cost-of-capital margin is {terminal.figure(found.margin)}.")
    if by:
        terminal.say("")
        terminal.show_frame(found.groups.select(*names, "reserve", "allocated"))
    terminal.show_use(done.use)
    if output:
        terminal.say(f"\nThe results are in {output}.")
