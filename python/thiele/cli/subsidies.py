"""The command that shows who subsidises whom."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

from typer import Option

from thiele._jobs.runner import Step
from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.errors import InputError

if TYPE_CHECKING:
    import polars as pl

    from thiele.solidarity.streamed import Measures, Transfers

Bands = dict[str, list[float] | None]
Write = Callable[["pl.DataFrame"], None]


def _factors(texts: list[str] | None) -> Bands:
    factors: Bands = {}
    for text in texts or ():
        name, banded, edges = text.partition("=")
        try:
            factors[name.strip()] = [float(edge) for edge in edges.split(",")] if banded else None
        except ValueError:
            raise InputError(f'bands are given as in issue_age=20,40,50, not "{text}"') from None
    return factors


def _streamed(
    job: Job, tariffs: Sequence[Bands], groups: Sequence[Bands], write: Write | None
) -> tuple[pl.DataFrame, Measures]:
    import polars as pl

    from thiele.solidarity.streamed import TariffJob, TransferJob

    def watch(step: Step[Transfers]) -> None:
        if write is not None and step.partial.policies is not None:
            write(step.partial.policies)

    given = job.described.contract, job.described.basis, tariffs
    levels = job.run(TariffJob(*given, **job.settings), "Pricing").answer
    found = job.run(TransferJob(*given, levels, groups, **job.settings), "Comparing", watch).answer
    keys, (count, premium) = levels[0]
    squares, *shown = found.groups
    cells = {**keys.to_dict(), "count": count, "premium": premium}
    return pl.DataFrame(cells).with_columns(squares["subsidizing"]), found._replace(groups=shown)


def _in_memory(
    job: Job, tariffs: Sequence[Bands], groups: Sequence[Bands], write: Write | None
) -> tuple[pl.DataFrame, Measures]:
    from thiele.solidarity import cross_subsidy
    from thiele.solidarity.streamed import Measures

    if job.scheduler is not None:
        raise InputError(
            "with a floor or cap on a payment, a tariff is found by iteration over all the "
            "policies, which a cluster does not hold. Leave out --scheduler."
        )
    given = job.described.contract, job.described.basis, job.policies, tariffs[0]
    found = cross_subsidy(*given, options=job.options, **job.settings)
    if write is not None:
        write(found.policies)
    subsidizing = [found.subsidizing, *(found.with_tariff(t).subsidizing for t in tariffs[1:])]
    shown = [found.by(group) for group in groups[1:]]
    measures = Measures(found.redistributed, found.probabilistic, subsidizing, shown)
    return found.cells.drop("transfer", "mean_transfer"), measures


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
    from thiele.solidarity.streamed import streams

    job.protect([output])
    factors, shown = _factors(tariff), _factors(by)
    groups = [factors, *({name: bands} for name, bands in shown.items())]
    tariffs = [factors | group for group in groups]
    with ExitStack() as stack:
        write = stack.enter_context(job.writer(output)).write if output else None
        analyse = _streamed if streams(job.lineup) else _in_memory
        cells, found = analyse(job, tariffs, groups, write)
    terminal.show_frame(cells, 20)
    measures = [
        ("redistributed at issue, in all", found.redistributed),
        ("subsidizing solidarity", found.subsidizing[0]),
    ]
    for name, frame, finer in zip(shown, found.groups, found.subsidizing[1:], strict=True):
        terminal.say("")
        terminal.show_frame(frame)
        measures.append((f"subsidizing solidarity if {name} were rated", finer))
    terminal.say("")
    terminal.show(
        ["measure", "value"], [*measures, ("probabilistic solidarity", found.probabilistic)]
    )
    terminal.say("\nA positive transfer is paid beyond a group's own cost.")
    terminal.show_use(job.use(job.lineup.needs.keeping([*factors, *shown])))
    if output:
        terminal.say(f"Each policy's premiums and transfer are in {output}.")
