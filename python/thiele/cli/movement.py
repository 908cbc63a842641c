"""The command that bridges the reserve from one valuation to the next."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.cli.pictures import Picture, canvas
from thiele.errors import InputError

if TYPE_CHECKING:
    from thiele.projection import Movement


def movement(
    job: Job,
    new_policies: Annotated[Path, Argument(help="The policies on the closing date.")],
    new_product: Annotated[
        Path | None, Option(help="The product file with the closing basis, if that is another.")
    ] = None,
    reserving_scenario: Annotated[
        str | None, Option(help="Bridge the reserves on this scenario of each product file.")
    ] = None,
    years: Annotated[float, Option(help="The time between the two valuations.")] = 1.0,
    new_date: Annotated[
        str | None, Option(help="The closing date, where --date is the opening one.")
    ] = None,
    missing: Annotated[
        str | None, Option(help="The state that missing ids have gone to.", metavar="STATE")
    ] = None,
    by: Annotated[list[str] | None, Option(help="Group by this column.")] = None,
    net: Annotated[bool, Option("--net", help="Net of reinsurance.")] = False,
    output: Output = None,
    unexplained: Annotated[
        Path | None, Option(help="Write the rows that are unexplained to this file.")
    ] = None,
    plot: Picture = None,
) -> None:
    """Explain the change in the reserve between two policy files, which are matched by id."""
    from thiele.io.results import writing
    from thiele.projection.bridge.run import bridged, bridging
    from thiele.projection.bridge.shapes import Shapes
    from thiele.risk.reserving import reserving_of

    if job.future:
        raise InputError("a movement cannot take policies that are not yet issued")
    if (job.options.date is None) != (new_date is None):
        raise InputError("give both --date and --new-date, or neither")
    old, shape = job.described, Shapes()
    new = old if new_product is None else replace(job, product=new_product).described
    if shape(old.contract) != shape(new.contract):
        raise InputError(
            f"{new_product} has another contract than {job.product}, and only the basis may change"
        )
    inputs = list(dict.fromkeys([*old.files, *new.files, job.policies, new_policies]))
    writing.protect(filter(None, [output, unexplained, plot]), inputs)
    contract = old.contract.net() if net else old.contract
    before, after = (reserving_of(x, None, reserving_scenario).basis or x.basis for x in (old, new))
    work = bridging(contract, (before, after), years, missing, by, job.rtol, job.threads)
    options = job.options, replace(job.options, date=new_date)
    with ExitStack() as stack:
        # Opened first, so that a bad name is refused before the work.
        draw = stack.enter_context(canvas(plot))
        record = writing.provenance(job.lineup.effort.rtol, inputs) if output or unexplained else {}
        steps, ids = (
            path and stack.enter_context(writing.ResultWriter(path, record))
            for path in (output, unexplained)
        )
        with job.client() as client, terminal.progress("Bridging") as advance:
            found = bridged(work, (job.policies, new_policies), options, advance, client)
        if steps:
            steps.write(found.to_frame())
        if ids:
            ids.write(found.unexplained)
        if plot:
            from thiele.plot import bridge

            draw(bridge, found, size=(8, 1.6 + 0.3 * len(found.steps)))
    _show(found, unexplained)
    for needs, path, own in zip(work.needs(), (job.policies, new_policies), options, strict=True):
        use = replace(job, policies=path, options=own).use(needs)
        if use.defaulted or use.unused:
            terminal.say(f"\nIn {path}:")
            terminal.show_use(use)
    if output:
        terminal.say(f"\nThe steps are in {output}.")
    if plot:
        terminal.say(f"The picture is in {plot}.")


def _show(found: Movement, unexplained: Path | None) -> None:
    rows = [("opening", found.opening), *found.steps.items(), ("closing", found.closing)]
    terminal.show(["step", "amount"], rows)
    if found.transitions.height:
        terminal.say("")
        terminal.show_frame(found.transitions)
    if count := found.unexplained.height:
        where = f"See {unexplained}." if unexplained else "Give --unexplained FILE to list them."
        terminal.say(f"\n{terminal.counted(count, 'row is', 'rows are')} unexplained. {where}")
