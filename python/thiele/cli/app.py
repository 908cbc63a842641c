"""The commands, and the small one that starts a project."""

from __future__ import annotations

import importlib.metadata
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from thiele._engine.program import instruction_set
from thiele.cli import analyses, projecting, subsidies, terminal, valuing
from thiele.cli.arguments import takes_job
from thiele.cli.capital import capital
from thiele.cli.fit import fit
from thiele.cli.movement import movement
from thiele.cli.study import study
from thiele.cli.tables import tables
from thiele.errors import InputError, ThieleError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in (
    valuing.value,
    valuing.check,
    analyses.cashflows,
    analyses.sensitivities,
    capital,
    movement,
    projecting.project,
    projecting.profit,
    subsidies.solidarity,
    analyses.report,
):
    app.command()(takes_job(_command))
app.command()(takes_job(study, without=["future"], rows="census"))
app.command()(takes_job(fit, without=["future", "scheduler", "rtol"], rows="records"))


def _version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"thiele {importlib.metadata.version('thiele')} ({instruction_set()})")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_version,
            is_eager=True,
            help="Show the version and instruction set.",
        ),
    ] = False,
) -> None:
    """Multi-state life insurance: premiums, reserves, risk and solidarity."""


app.command()(tables)


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="Where to write them.")] = Path()) -> None:
    """Write a working product file and policy file to start from."""
    from thiele.io.results.writing import atomic

    product, policies = targets = folder / "product.toml", folder / "policies.csv"
    for target in filter(Path.exists, targets):
        raise InputError(f"{target} already exists. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ThieleError(f"{folder} could not be made: {error.strerror}") from None
    for target in targets:
        with atomic(target) as temporary:
            temporary.write_bytes((files("thiele.cli") / "starter" / target.name).read_bytes())
    terminal.say(f"Wrote both files. Try: thiele value {product} {policies}")
