"""The command that compares actual with expected events."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Annotated

from typer import Option

from thiele.cli import terminal
from thiele.cli.arguments import Job, Output, RatesJob
from thiele.cli.pictures import Picture, canvas
from thiele.errors import InputError


def study(
    job: Job,
    by: Annotated[
        list[str] | None,
        Option(help="A column, or attained_age, policy_year, calendar_year or years_in_state."),
    ] = None,
    start: Annotated[str | None, Option(help="The first day of the study of a census.")] = None,
    end: Annotated[
        str | None, Option(help="Its last day. Without this, the rows are records.")
    ] = None,
    exposure: Annotated[str, Option(help='"central" or "initial".')] = "central",
    rate_year: Annotated[
        str | None, Option(help="The year to whose end initial exposure runs, as in --by.")
    ] = None,
    amount: Annotated[str | None, Option(help="Also weigh by this column.")] = None,
    level: Annotated[float, Option(help="The confidence of the intervals.")] = 0.95,
    accuracy: Annotated[float, Option(help="The error that full credibility allows.")] = 0.05,
    output: Output = None,
    plot: Picture = None,
) -> None:
    """Compare the events in a census, or in records, with those that the basis expects."""
    from thiele.experience.census import Window
    from thiele.experience.studies import study_job

    job = RatesJob(**vars(job))
    if start is not None and end is None:
        raise InputError("a study with --start needs --end too")
    window = None if end is None else Window.of((start, end), job.options)
    choices = exposure, rate_year, amount, level, accuracy
    work = study_job(job.source.basis, by, window, *choices, job.rtol, job.threads)
    job.protect([output, plot])
    with ExitStack() as stack:
        draw = stack.enter_context(canvas(plot))
        writer = output and stack.enter_context(job.writer(output))
        outcome = job.run(work, "Studying")
        found = outcome.answer
        if writer:
            writer.write(found)
        if plot:
            from thiele.plot.studies import actual_expected

            draw(actual_expected, found)
    counts = [name for name in found.columns if name in work.by or not name.startswith("amount_")]
    terminal.show_frame(found.select(counts).drop("outside", strict=False))
    if amount is not None:
        terminal.say(f"\nBy {amount}:")
        names = {name: name.removeprefix("amount_") for name in found.columns if name not in counts}
        terminal.show_frame(found.select(*work.by, "transition", *names).rename(names))
    read = f"\n{terminal.counted(outcome.policies, 'row was', 'rows were')} read"
    outside = int(found["outside"][0]) if window and found.height else 0
    terminal.say(f"{read}, with {outside:,} outside the window." if window else f"{read}.")
    idle = ("premium", "issue_state", *["elapsed"] * bool(window))
    terminal.show_use(outcome.use, idle)
    for path, what in ((output, "study"), (plot, "picture")):
        if path:
            terminal.say(f"The {what} is in {path}.")
