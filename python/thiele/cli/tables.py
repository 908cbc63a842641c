"""The command that finds and shows tables."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from thiele.cli import terminal
from thiele.cli.arguments import named_values
from thiele.errors import InputError
from thiele.io.options import FileOptions

if TYPE_CHECKING:
    import polars as pl


def tables(
    words: Annotated[
        list[str], Argument(help="Words to search for, or one table: soa:3287 or a file.")
    ],
    column: Annotated[
        list[str] | None,
        Option(help="The column of one table, or the file's header for a role, as in age=Alter."),
    ] = None,
    index: Annotated[int | None, Option(help="One of the file's tables, from 0.")] = None,
    values: Annotated[str | None, Option(help='"q", "m", "l" or "improvement".')] = None,
    rows: Annotated[str | None, Option(help='By "issue" or "attained" age.')] = None,
    between: Annotated[str | None, Option(help='"nearest", "linear" or "abridged".')] = None,
    per: Annotated[float | None, Option(help="Such as 1000, for rates per thousand.")] = None,
    year: Annotated[int | None, Option(help="One calendar year or generation.")] = None,
    beyond: Annotated[str | None, Option(help="What holds past the last age or year.")] = None,
    fractional: Annotated[
        str, Option(help='"constant", "uniform" or "balducci": how central rates become q.')
    ] = "constant",
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    cells: Annotated[str | None, Option(help="A block of cells, such as K4:T127.")] = None,
    encoding: Annotated[str | None, Option(help="Such as cp1250.")] = None,
    delimiter: Annotated[str | None, Option(help='Such as ";" or "tab".')] = None,
    decimal: Annotated[str | None, Option(help='"." or ",".')] = None,
) -> None:
    """Search the SOA's collection by name, or show the tables of one file."""
    from thiele.io.tables.reading import read_scale, read_table, read_tables

    source = " ".join(words)
    if not source.casefold().startswith("soa:") and not Path(source).is_file():
        _search(source)
        return
    roles = [text for text in column or () if "=" in text]
    chosen = [text for text in column or () if "=" not in text]
    if len(chosen) > 1:
        raise InputError(f"--column picks one table, but {len(chosen)} are named")
    options = FileOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        columns=named_values(roles, "--column needs NAME=HEADER"),
        sheet=sheet,
        cells=cells,
    )
    one: dict[str, Any] = {"index": index, "column": next(iter(chosen), None)}
    choices: dict[str, Any] = {
        "values": values,
        "rows": rows,
        "between": between,
        "year": year,
        "beyond": beyond,
        "fractional": fractional,
    }
    if index is None and not chosen:
        found = read_tables(source, per=per, options=options, **choices)
    elif values == "improvement":
        found = [read_scale(source, per=per, options=options, **one)]
    else:
        found = [read_table(source, per=per, options=options, **one, **choices)]
    for table in found:
        terminal.say(f"{table.name}\n{table.description}\n{getattr(table, 'refusal', '')}")
        _show(table.to_frame())


def _search(words: str) -> None:
    from thiele.io.tables.reading import search_tables

    found = search_tables(words)
    if not found:
        raise InputError(f'no table has all of "{words}" in its name, and it is not a file')
    terminal.show(["table", "name"], [(f"soa:{number}", name) for number, name in found])


def _show(frame: pl.DataFrame) -> None:
    if frame.width == 3:
        rows, columns, values = frame.columns
        terminal.say(f"{rows} down, {columns} across")
        frame = frame.pivot(columns, index=rows, values=values)
        if frame.width > 13:
            terminal.say(f"The first 12 of {frame.width - 1} columns:")
            frame = frame[:, :13]
    terminal.show(frame.columns, frame.rows())
