"""The command that fits a product file's parameters to records."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from thiele.cli import terminal
from thiele.cli.arguments import Job, Output
from thiele.cli.pictures import Picture, canvas
from thiele.errors import InputError, check_choice

if TYPE_CHECKING:
    import polars as pl

    from thiele.experience import Fit


def _summary(found: Fit, estimates: pl.DataFrame, level: float, robust: bool) -> None:
    ends = (f"{100 * level:g}% {end}" for end in ("from", "to"))
    rows = (
        (name, value, *([None] * 3 if bound else spread))
        for name, value, *spread, bound in estimates.rows()
    )
    terminal.show(["parameter", "estimate", "robust error" if robust else "error", *ends], rows)
    if found.on_bound:
        terminal.say(f"On a bound, and so without an error: {', '.join(found.on_bound)}.")
    terminal.say("")
    for name, text in found._cells()[len(found.names) :]:
        terminal.say(f"{name:<16}{text}")


def fit(
    job: Job,
    observed: Annotated[
        str, Option(help='"continuously", "visits" or "grouped".')
    ] = "continuously",
    exact: Annotated[
        list[str] | None, Option(help="With visits, a state whose entry is seen when it happens.")
    ] = None,
    shared: Annotated[
        str | None, Option(help="Those alike in this column share a frailty.")
    ] = None,
    weights: Annotated[str | None, Option(help="Weigh each record by this column.")] = None,
    cluster: Annotated[
        str | None, Option(help="Robust errors treat those alike in this column as one.")
    ] = None,
    robust: Annotated[
        bool, Option("--robust", help="Give robust errors, as --weights and --cluster do.")
    ] = False,
    level: Annotated[float, Option(help="The confidence of the intervals.")] = 0.95,
    output: Output = None,
    save: Annotated[
        Path | None, Option(help="Write the product file with its estimates to this .toml file.")
    ] = None,
    plot: Picture = None,
    by: Annotated[
        str,
        Option(help="The picture's clock: or policy_year, calendar_year or years_in_state."),
    ] = "attained_age",
    width: Annotated[int, Option(help="The years in each point of the picture.", min=1)] = 1,
) -> None:
    """Estimate the parameters in a product file's basis from records of lives."""
    from thiele import experience
    from thiele.experience import clocks, comparison, credibility, files, rows
    from thiele.io.results import writing

    check_choice("clock", by, clocks.CLOCKS)
    credibility.checked_level(level)
    source = files.open_file(job.product, fitted=False)
    if plot and source.prior:
        raise InputError(f"--plot: {comparison.FRAILTY}")
    inputs, robust = [*files.inputs_of(source), job.policies], robust or bool(weights or cluster)
    writing.protect(filter(None, [output, save, plot]), inputs)
    how: dict[str, Any] = {"observed": observed, "exact": exact or (), "shared": shared}
    how |= {"weights": weights, "cluster": cluster, "options": job.options, "threads": job.threads}
    with ExitStack() as stack:
        draw = stack.enter_context(canvas(plot))
        staged = save and stack.enter_context(writing.atomic(files.checked_name(save)))
        if output:
            record = writing.provenance(rows.EFFORT, inputs)
            writer = stack.enter_context(writing.ResultWriter(output, record))
        found = experience.fit(job.product, job.policies, **how)
        estimates = found.to_frame(level, robust=robust)
        if output:
            writer.write(estimates.fill_nan(None))
        if staged:
            staged.write_text(found._text(None, save, robust), encoding="utf-8")
        if plot:
            from thiele.plot.fits import fitted

            draw(lambda ax: fitted(found, by, width, level=level, ax=ax))
    _summary(found, estimates, level, robust)
    terminal.show_use(found._problem.evidence.use, idle=["premium"])
    for path, what in (
        (output, "estimates are"),
        (save, "fitted product is"),
        (plot, "picture is"),
    ):
        if path:
            terminal.say(f"The {what} in {path}.")
