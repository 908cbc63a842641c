"""The commands that analyse a portfolio: cash flows, sensitivities and the report."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.cli.projecting import Floor, Net, Reserving, Scenario
from thiele.cli.subsidies import _factors
from thiele.errors import InputError
from thiele.valuation.flow_totals import ONLY_LOCAL, CashFlowJob

_HEADING = "The heading of the page"


def cashflows(
    job: Job,
    output: Output = None,
    frequency: Annotated[int, Option(help="Periods in a year.")] = 12,
    by: Annotated[list[str] | None, Option(help="Group by this column.")] = None,
    per_policy: Annotated[
        Path | None, Option(help="Also write each policy's own payments to this .parquet file.")
    ] = None,
) -> None:
    """Project the expected payments by period."""
    import polars as pl

    job.protect([output, per_policy])
    if per_policy and job.scheduler is not None:
        raise InputError(ONLY_LOCAL)
    names, summary = list(dict.fromkeys(by or ())), []
    contract, basis = job.described.contract, job.described.basis
    with ExitStack() as stack:
        policies, periods = (
            path and stack.enter_context(job.writer(path)) for path in (per_policy, output)
        )
        each = policies.write if policies else None
        work = CashFlowJob(contract, basis, frequency, names, each, **job.settings)
        done = job.run(work, "Projecting")
        for flows in done.answer.frames():
            if periods:
                periods.write(flows)
            payments = flows.group_by(*names, "payment", "kind", maintain_order=True)
            summary.append(payments.agg(pl.sum("amount", "present_value")))
    terminal.show_frame(pl.concat(summary))
    terminal.show_use(done.use)
    if output:
        terminal.say(f"\nThe payments of each period are in {output}.")
    else:
        terminal.say("\nGive -o FILE to write the payments of each period.")
    if per_policy:
        terminal.say(f"Each policy's own are in {per_policy}.")


def sensitivities(job: Job, output: Output = None) -> None:
    """Differentiate premiums and reserves with respect to each rate and to interest."""
    from thiele.risk.sensitivity import SensitivityJob

    job.protect([output])
    work = SensitivityJob(job.described.contract, job.described.basis, **job.settings)
    if output is None:
        done = job.run(work, "Differentiating")
    else:
        with job.writer(output) as file:
            done = job.run(work, "Differentiating", lambda s: file.write(s.partial.to_frame()))
    terminal.say(f"Derivatives, summed over {terminal.counted(done.policies)}:\n")
    terminal.show_frame(done.answer)
    terminal.say(
        "\nA rate that is 1% higher, or interest that is one percentage point higher, changes a "
        "total by about a hundredth of its figure."
    )
    terminal.show_use(done.use)
    if output:
        terminal.say(f"\nEach policy's own are in {output}.")


def report(
    job: Job,
    output: Annotated[Path, Option("--output", "-o", help="The page to write.")] = Path(
        "report.html"
    ),
    title: Annotated[str | None, Option(help="The title.", rich_help_panel=_HEADING)] = None,
    currency: Annotated[
        str | None, Option(help="That of the data, such as EUR.", rich_help_panel=_HEADING)
    ] = None,
    valuation_date: Annotated[
        str | None,
        Option(help="As in 2025-12-31. Policies with dates need --date.", rich_help_panel=_HEADING),
    ] = None,
    run_date: Annotated[
        str | None, Option(help="As in 2026-01-15. By default, today.", rich_help_panel=_HEADING)
    ] = None,
    by: Annotated[
        list[str] | None,
        Option(help="Add a table by this column, or by bands as in issue_age=20,40,50."),
    ] = None,
    stresses: Annotated[
        Path | None, Option(help="Add the capital for this file of stresses.")
    ] = None,
    tariff: Annotated[
        list[str] | None,
        Option(help="Add the cross-subsidies if the premium depends on this column, or its bands."),
    ] = None,
    reserving: Reserving = None,
    reserving_scenario: Scenario = None,
    net: Net = False,
    floor: Floor = None,
) -> None:
    """Write a report on the book, as one HTML page to print and sign."""
    from thiele.report import write_report

    with job.client() as client, terminal.progress("Reporting") as advance:
        use = write_report(
            job.product,
            job.policies,
            output,
            title=title,
            valuation_date=valuation_date,
            run_date=run_date,
            currency=currency,
            by=_factors(by),
            reserving=reserving,
            reserving_scenario=reserving_scenario,
            net=net,
            floor=floor,
            stresses=stresses,
            tariff=_factors(tariff) if tariff else None,
            future=job.future,
            options=job.options,
            rtol=job.rtol,
            threads=job.threads,
            progress=advance,
            client=client,
        )
    terminal.say(f"The report is in {output}.")
    terminal.show_use(use)
