"""The commands that analyse a portfolio: cash flows, solidarity and the report."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from thiele._policies import batches
from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.errors import InputError
from thiele.valuation.flow_totals import FlowTotals
from thiele.valuation.lineup import Lineup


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
    lineup, names = job.lineup, list(dict.fromkeys(by or ()))
    totals, summary = FlowTotals(lineup, frequency, names), []
    with ExitStack() as stack:
        policies, periods = (
            path and stack.enter_context(job.writer(path)) for path in (per_policy, output)
        )
        advance = stack.enter_context(terminal.progress("Projecting"))
        for chunk in batches.chunks(job.policies, lineup.needs.keeping(names), job.options):
            totals.add(chunk, policies.write if policies else None)
            advance(chunk.progress)
        for flows in totals.frames():
            if periods:
                periods.write(flows)
            payments = flows.group_by(*names, "payment", "kind", maintain_order=True)
            summary.append(payments.agg(pl.sum("amount", "present_value")))
    terminal.show_frame(pl.concat(summary))
    terminal.show_use(chunk.use)
    if output:
        terminal.say(f"\nThe payments of each period are in {output}.")
    else:
        terminal.say("\nGive -o FILE to write the payments of each period.")
    if per_policy:
        terminal.say(f"Each policy's own are in {per_policy}.")


def _factors(texts: list[str] | None) -> dict[str, list[float] | None]:
    factors: dict[str, list[float] | None] = {}
    for text in texts or ():
        name, banded, edges = text.partition("=")
        try:
            factors[name.strip()] = [float(edge) for edge in edges.split(",")] if banded else None
        except ValueError:
            raise InputError(f'bands are given as in issue_age=20,40,50, not "{text}"') from None
    return factors


def solidarity(
    job: Job,
    output: Output = None,
    tariff: Annotated[
        list[str] | None,
        Option(help="A column that the premium may depend on, or bands as in issue_age=20,40,50."),
    ] = None,
    by: Annotated[
        list[str] | None, Option(help="Show the transfers by this column, or by bands of it.")
    ] = None,
) -> None:
    """Show who subsidises whom under a tariff."""
    from thiele.solidarity import cross_subsidy

    job.protect([output])
    factors, groups = _factors(tariff), _factors(by)
    writer = job.writer(output) if output else None
    contract, basis = job.described.contract, job.described.basis
    found = cross_subsidy(
        contract,
        basis,
        job.policies,
        factors,
        future=job.future,
        options=job.options,
        rtol=job.rtol,
        threads=job.threads,
    )
    terminal.show_frame(found.cells.drop("transfer", "mean_transfer"), 20)
    measures = [
        ("redistributed at issue, in all", found.redistributed),
        ("subsidizing solidarity", found.subsidizing),
    ]
    for name, bands in groups.items():
        terminal.say("")
        terminal.show_frame(found.by({name: bands}))
        finer = found.with_tariff({**factors, name: bands}).subsidizing
        measures.append((f"subsidizing solidarity if {name} were rated", finer))
    terminal.say("")
    terminal.show(
        ["measure", "value"], [*measures, ("probabilistic solidarity", found.probabilistic)]
    )
    terminal.say("\nA positive transfer is paid beyond a group's own cost.")
    terminal.show_use(job.use(job.lineup.needs.keeping([*factors, *groups])))
    if writer is not None:
        with writer:
            writer.write(found.policies)
        terminal.say(f"Each policy's premiums and transfer are in {output}.")


def report(
    job: Job,
    output: Annotated[Path, Option("--output", "-o", help="The page to write.")] = Path(
        "report.html"
    ),
) -> None:
    """Write one HTML page with the basis, totals, pictures and sensitivities."""
    from thiele.report import write_report

    job.protect([output])
    with terminal.progress("Reporting") as advance:
        write_report(
            job.product,
            job.policies,
            output,
            future=job.future,
            options=job.options,
            rtol=job.rtol,
            threads=job.threads,
            progress=advance,
        )
    terminal.say(f"The report is in {output}.")
    product = job.described
    lineup = Lineup(product.contract, product.basis, product.scenarios, future=job.future)
    terminal.show_use(job.use(lineup.needs))
