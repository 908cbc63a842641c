"""What the command shows. Users' text is never read as markup or as control codes."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import polars as pl

    from thiele._book.columns import ColumnUse

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_ROWS_SHOWN = 60
_DEFAULTS = {"elapsed": "0", "duration": "0", "count": "1", "premium": "by equivalence"}


def _text(value: object) -> Text:
    return Text(_CONTROLS.sub(lambda found: ascii(found.group())[1:-1], str(value)))


def say(message: str) -> None:
    Console().print(_text(message), soft_wrap=True)


def complain(message: str, kind: str = "error") -> None:
    Console(stderr=True).print(Text(f"{kind}: ", "bold red") + _text(message), soft_wrap=True)


def counted(count: int, one: str = "policy", many: str = "policies") -> str:
    return f"{count:,} {one if count == 1 else many}"


def figure(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if value.is_integer() and abs(value) < 1e3:
        return f"{value + 0:.0f}"
    return f"{value:,.2f}" if abs(value) >= 100 else f"{value:.6g}"


def show(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A table at its natural width, so that no figure is ever cut short."""
    listed = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for k, header in enumerate(headers):
        numeric = all(isinstance(row[k], int | float | None) for row in listed)
        table.add_column(_text(header), justify="right" if numeric else "left")
    for row in listed:
        table.add_row(*(_text(figure(value)) for value in row))
    Console(width=1000).print(table)


def show_frame(frame: pl.DataFrame, most: int = _ROWS_SHOWN) -> None:
    show(frame.columns, frame.head(most).rows())
    if frame.height > most:
        say(f"... and {frame.height - most:,} more rows. Give -o FILE to write them all.")


def show_use(use: ColumnUse, idle: Collection[str] = ()) -> None:
    """Say which optional columns took their default, and which of the file's were not used.

    The defaults of the `idle` columns play no part in the command, and are not named.
    """
    use = use._replace(defaulted=tuple(name for name in use.defaulted if name not in idle))
    if use.defaulted or use.unused:
        say("")
    if use.defaulted:
        named = (f"{name} ({_DEFAULTS.get(name, 'the first state')})" for name in use.defaulted)
        say(f"Columns that took their default: {', '.join(named)}.")
    if use.unused:
        say(f"Columns not used: {', '.join(use.unused)}.")


@contextmanager
def progress(action: str) -> Iterator[Callable[[float], None]]:
    """A bar, on a terminal only, and the function that sets the fraction done."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda done: None
        return
    columns = action, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(action, total=1.0)
        yield lambda done: bar.update(task, completed=done)
