"""Reading tables and improvement scales from files and from the SOA's collection."""

from __future__ import annotations

from dataclasses import replace

from thiele import limits
from thiele.errors import InputError, suggestion
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Beyond, Fractional, Table
from thiele.io.files import PathLike, kind_of, located, read_text
from thiele.io.options import FileOptions, given
from thiele.io.soa import is_soa, search_tables, table_path
from thiele.io.table_parts import Between, Choices, Found, Rows, Unusable, Values

__all__ = ["Unusable", "read_scale", "read_table", "read_tables", "search_tables"]

_LISTED = 12


def read_table(
    source: PathLike,
    *,
    fractional: Fractional = "constant",
    beyond: Beyond = None,
    index: int | None = None,
    column: str | None = None,
    year: int | None = None,
    values: Values | None = None,
    rows: Rows | None = None,
    between: Between | None = None,
    per: float | None = None,
    options: FileOptions | None = None,
) -> Table:
    """The table in a file, or in the SOA's collection as "soa:<id>".

    `index` (from 0, as in `read_tables`) or `column` picks one of several tables, and `year` one
    calendar year or generation. The rest say what a file may not: whether its `values` are q, m
    or l, whether the `rows` of a select table are by "issue" or "attained" age, what holds
    `between` its ages, and that its rates are `per` 100 or 1000.
    """
    choices = Choices(fractional, beyond, year, values, rows, between, per)
    table = _built(source, _one(source, _contents(source, choices, options), index, column))
    if isinstance(table, Scale):
        raise InputError(f"{source}: {table.refusal}. Read it with th.read_scale.")
    return table


def read_tables(
    source: PathLike,
    *,
    fractional: Fractional = "constant",
    beyond: Beyond = None,
    year: int | None = None,
    values: Values | None = None,
    rows: Rows | None = None,
    between: Between | None = None,
    per: float | None = None,
    options: FileOptions | None = None,
) -> list[Table | Scale | Unusable]:
    """Everything in a file, with the keywords of `read_table`.

    Each has a `name`, a `description` and `to_frame()`. One that is not a rate has a `refusal`.
    """
    choices = Choices(fractional, beyond, year, values, rows, between, per)
    tables: list[Table | Scale | Unusable] = []
    for found in _contents(source, choices, options):
        try:
            tables.append(_built(source, found))
        except InputError as error:
            tables.append(Unusable(found.name, str(error), found.blocks))
    return tables


def read_scale(
    source: PathLike,
    *,
    index: int | None = None,
    column: str | None = None,
    per: float | None = None,
    options: FileOptions | None = None,
) -> Scale:
    """The mortality improvement scale in a file, or in the SOA's collection as "soa:<id>"."""
    contents = _contents(source, Choices(values="improvement", per=per), options)
    found = _one(source, contents, index, column)
    scale = _built(source, found)
    if not isinstance(scale, Scale):
        raise InputError(f'{source}: "{found.name}" is a table of rates, not an improvement scale')
    return scale


def _contents(source: PathLike, choices: Choices, options: FileOptions | None) -> list[Found]:
    from thiele.io import hmd, soa_meaning, xtbml

    path, options = table_path(source), given(options)
    text = read_text(path, options.encoding) if kind_of(path) == "text" else ""
    with located(source if is_soa(source) else path):
        if text.lstrip().startswith("<"):
            document = xtbml.read_xml(text)
            return soa_meaning.interpret(
                replace(document, name=document.name or path.stem), choices
            )
        if hmd.is_hmd(text):
            return hmd.read_hmd(text, choices)
    from thiele.io.plain_tables import read_spreadsheet

    return read_spreadsheet(path, choices, options)


def _built(source: PathLike, found: Found) -> Table | Scale:
    with located(f'{source}, table "{found.name}"'):
        return found.build()


def _one(source: PathLike, found: list[Found], index: int | None, column: str | None) -> Found:
    if index is not None and column is not None:
        raise InputError(f"{source}: give either index or column, not both")
    if index is not None:
        return found[limits.whole(index, f"{source}: index", 0, len(found) - 1)]
    headers = [table.column for table in found if table.column]
    if column is not None:
        name = str(column).strip()
        fitting = [table for table in found if table.column == name] or [
            table for table in found if (table.column or "").casefold() == name.casefold()
        ]
        if len(fitting) != 1:
            count = "more than one" if fitting else "no"
            raise InputError(f'{source} has {count} column "{name}". {suggestion(name, headers)}')
        return fitting[0]
    fitting = [table for table in found if table.preferred] or found
    if len(fitting) == 1:
        return fitting[0]
    if headers:
        raise InputError(f"{source} has several tables: give column as one of {', '.join(headers)}")
    listed = "".join(f"\n  {k}: {table.name}" for k, table in enumerate(found[:_LISTED]))
    more = "\n  ..." if len(found) > _LISTED else ""
    raise InputError(f"{source} has {len(found)} tables: give index as one of{listed}{more}")
