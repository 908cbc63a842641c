"""The commands that value or check a policy file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import astuple, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from thiele._jobs.runner import Step
from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.cli.subsidies import _factors
from thiele.contract import CEDED
from thiele.errors import Fault, InputError
from thiele.risk import stress
from thiele.runs import CheckJob, ValueJob, Values
from thiele.valuation import groups

if TYPE_CHECKING:
    import polars as pl

_GROUPS_SHOWN = 60
_HEADINGS = {
    "count": "Policies",
    "pv_benefits": "Benefits",
    "pv_expenses": "Expenses",
    "pv_premiums": "Premiums",
    "reserve": "Reserve",
    f"pv_{CEDED}": "Ceded",
    "net_reserve": "Net reserve",
}


def _faults(faults: Sequence[Fault]) -> pl.DataFrame:
    import polars as pl

    schema = {field.name: pl.Int64 if field.name == "row" else pl.String for field in fields(Fault)}
    frame = pl.DataFrame([astuple(fault) for fault in faults], schema=schema, orient="row")
    return frame.select("source", "row", "id", "column", "value", "reason")


def _to_the_cent(sums: pl.DataFrame) -> pl.DataFrame:
    """So that what is 0 but for the tolerance is shown as 0. Small books keep their figures."""
    import polars as pl

    values = sums.select("pv_benefits", "pv_expenses", "pv_premiums").to_numpy()
    money = pl.col("^(pv_.*|reserve|net_reserve)$")
    return sums.with_columns(money.round(2)) if abs(values).max(initial=0) >= 1e4 else sums


def _show_totals(totals: pl.DataFrame, payments: Mapping[str, str]) -> None:
    """Each kind of payment with its parts indented below it, and the reserves set apart."""
    totals = _to_the_cent(totals)
    gap = ("", *[None] * totals.height)

    def kind(words: str, group: str) -> list[tuple[object, ...]]:
        parts = [(f"  {n}", *totals[f"pv_{n}"]) for n, own in payments.items() if own == group]
        return [(words, *totals[f"pv_{group}"]), *parts]

    rows = [*kind("Benefits", "benefits"), *kind("plus expenses", "expenses")]
    rows += [*kind("less premiums", "premiums"), gap, ("Reserve", *totals["reserve"])]
    if "net_reserve" in totals.columns:
        rows += [*kind("less ceded", CEDED), gap, ("Net reserve", *totals["net_reserve"])]
    rows += [gap, ("Sum of premium levels", *totals["premium"])]
    headers = totals["scenario"].to_list() if totals.height > 1 else ["Present value"]
    terminal.show(["", *headers], rows)


def _named(
    sums: pl.DataFrame, by: Sequence[groups.Grouping], scenarios: Sequence[str]
) -> pl.DataFrame:
    """The groups in order and in words, under their own columns, after any scenario."""
    import polars as pl

    sums = groups.in_order(sums)
    number, *keys = groups.key_names(sums)
    figures = sums.drop(number, *keys)
    columns = [pl.Series("scenario", scenarios).gather(sums[number])] * (len(scenarios) > 1)
    for grouping, key in zip(by, keys, strict=True):
        taken = grouping.column in ("scenario", *figures.columns)
        words = [grouping.name(value) for value in sums[key]]
        columns.append(pl.Series("by_" * taken + grouping.column, words, pl.String))
    return pl.DataFrame([*columns, *figures])


def _show_groups(sums: pl.DataFrame) -> None:
    keys = sums.columns[: sums.columns.index("count")]
    figures = [name for name in _HEADINGS if name in sums.columns]
    shown = _to_the_cent(sums).select(*keys, *figures).head(_GROUPS_SHOWN)
    terminal.say("")
    terminal.show([*keys, *(_HEADINGS[name] for name in figures)], shown.rows())
    if sums.height > shown.height:
        more = sums.height - shown.height
        terminal.say(f"... and {more:,} more rows. Give --totals FILE to write them all.")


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
    by: Annotated[
        list[str] | None,
        Option(help="Also show totals by this column, or by bands as in issue_age=20,40,50."),
    ] = None,
    totals: Annotated[
        Path | None, Option(help="Write the totals, by any groups, to this file.")
    ] = None,
) -> None:
    """Price and reserve each policy, and show the totals."""
    job.protect([output, rejects, totals])
    bases = job.described.scenarios if scenarios else {}
    if scenarios and not bases:
        raise InputError(f"{job.product} has no [scenarios]")
    contract, basis = job.described.contract, job.described.basis
    others, groupings = stress.stressed_bases(basis, bases), groups.groupings(_factors(by))
    work = ValueJob(contract, basis, others, deviation, groupings, **job.settings)
    sums: list[pl.DataFrame] = []
    with ExitStack() as stack:
        results, faults, summed = (
            path and stack.enter_context(job.writer(path)) for path in (output, rejects, totals)
        )

        def write(step: Step[Values]) -> None:
            if results:
                results.write(step.partial.results)
            if faults:
                faults.write(_faults(step.rejects))
            if step.partial.groups is not None:
                sums[:] = [groups.added([*sums, step.partial.groups])]

        done = job.run(work, "Valuing", write, keep_going=rejects is not None)
        summary = done.answer
        grouped = _named(sums[0], groupings, [stress.BASE, *others]) if sums else None
        if summed:
            summed.write(summary if grouped is None else grouped)
    tolerance = work.lineup.effort.rtol
    terminal.say(f"Valued {terminal.counted(done.policies)} to a tolerance of {tolerance:g}.\n")
    _show_totals(summary, work.lineup.groups)
    if others:
        terminal.say(
            "\nThe base's premium levels are those charged, and a scenario's are what equivalence "
            "would ask for. Its reserves are at the premiums charged."
        )
    if summary["premium"].is_nan().any():
        terminal.say("It is nan if some policy has none, as when it is in force on a yield curve.")
    if idle := [n for n in work.lineup.groups if done.policies and not summary[f"pv_{n}"][0]]:
        terminal.say(f"\nPayments that are worth nothing on any policy: {', '.join(idle)}.")
    if grouped is not None:
        _show_groups(grouped)
    terminal.show_use(done.use)
    if totals:
        terminal.say(f"\nThe totals are in {totals}.")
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
    models = [plan.basis.model for plan in work.lineup.plans]
    ends = {s: None for m in models for s in m.states if all(s != a for a, _ in m._links)}
    if ends:
        terminal.say(f"States that nothing leaves: {', '.join(ends)}.")
    terminal.show_use(done.use)
