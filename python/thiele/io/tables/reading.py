"""Reading tables and improvement scales from files and from the SOA's collection."""

from __future__ import annotations

import re
from dataclasses import replace

from thiele import limits
from thiele.errors import InputError, suggestion
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Beyond, Fractional, Table
from thiele.io.files import PathLike, kind_of, located, read_text
from thiele.io.option_names import option
from thiele.io.options import FileOptions, given
from thiele.io.tables.raw import Between, Choices, Found, Rows, Unusable, Values
from thiele.io.tables.soa.collection import is_soa, search_tables, table_path

__all__ = ["Unusable", "read_scale", "read_table", "read_tables", "search_tables"]

_LISTED = 40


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
    r"""The table in a file, or in the SOA's collection as "soa:<id>".

    `source` is that path or name. `index` (from 0, as in `read_tables`) or `column` picks one of
    several tables, and `year` one calendar year or generation. `fractional` and `beyond` are as in
    `Table`, and `options` is a `FileOptions`. The rest say what a file may not:
    - `values` are probabilities "q", central rates "m" or survivors "l".
    - `rows` of a select table are by "issue" or "attained" age.
    - `between` its ages holds the "nearest" age's q or a "linear" one, or it is "abridged".
    - `per` is what its rates are divided by, such as 100 or 1000.

    >>> from pathlib import Path
    >>> _ = Path("table.csv").write_text("age,lx\n60,1000\n61,990\n62,970\n")
    >>> round(th.probability(th.read_table("table.csv"))(age=61), 4)  # 20 / 990
    0.0202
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
    r"""Everything in a file, or in the SOA's collection as "soa:<id>".

    Each has a `name`, a `description` and `to_frame()`. One that is not a rate has a `refusal`.
    `source`, `fractional`, `beyond`, `year`, `values`, `rows`, `between`, `per` and `options` are
    as in `read_table`.

    >>> from pathlib import Path
    >>> _ = Path("both.csv").write_text("age,male,female\n60,0.008,0.005\n61,0.009,0.006\n")
    >>> [round(th.probability(t)(age=60), 4) for t in th.read_tables("both.csv", values="q")]
    [0.008, 0.005]
    """
    choices = Choices(fractional, beyond, year, values, rows, between, per)
    tables: list[Table | Scale | Unusable] = []
    for found in _contents(source, choices, options):
        if not found.listed:
            continue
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
    r"""The mortality improvement scale in a file, or in the SOA's collection as "soa:<id>".

    `source` is that path or name. `index`, from 0, or `column` picks one of several scales.
    `per=100` says that the rates are percentages, if the file does not. `options` is a
    `FileOptions`.

    >>> from pathlib import Path
    >>> _ = Path("scale.csv").write_text("age,improvement\n60,0.02\n61,0.01\n")
    >>> table = th.Table.from_q([0.01], 60).improved(th.read_scale("scale.csv"), base_year=2020)
    >>> round(th.probability(table)(age=60, year=2021), 6)
    0.0098
    """
    contents = _contents(source, Choices(values="improvement", per=per), options)
    found = _one(source, contents, index, column)
    scale = _built(source, found)
    if not isinstance(scale, Scale):
        raise InputError(f'{source}: "{found.name}" is a table of rates, not an improvement scale')
    return scale


def _contents(source: PathLike, choices: Choices, options: FileOptions | None) -> list[Found]:
    from thiele.io.tables import hmd
    from thiele.io.tables.soa import meaning, xtbml

    path, options = table_path(source), given(options)
    text = read_text(path, options.encoding) if kind_of(path) == "text" else ""
    with located(source if is_soa(source) else path):
        is_xml = re.match(r"\s*<(?![=\s\d])", text) is not None
        if options.cells is not None and (is_xml or hmd.is_hmd(text)):
            raise InputError(
                f"it is not a sheet or delimited text, so {option('cells')} does not apply"
            )
        if is_xml:
            document = xtbml.read_xml(text)
            return meaning.interpret(replace(document, name=document.name or path.stem), choices)
        if hmd.is_hmd(text):
            return hmd.read_hmd(text, choices)
    from thiele.io.tables.plain import read_spreadsheet

    del text
    return read_spreadsheet(path, choices, options)


def _built(source: PathLike, found: Found) -> Table | Scale:
    with located(f'{source}, table "{found.name}"'):
        return found.build()


def _one(source: PathLike, found: list[Found], index: int | None, column: str | None) -> Found:
    if index is not None and column is not None:
        raise InputError(f"{source}: give either index or column, not both")
    listed = [table for table in found if table.listed]
    if index is not None:
        return listed[limits.whole(index, f"{source}: index", 0, len(listed) - 1)]
    if column is None:
        name, fitting, problem = "", listed, f"{source} has {len(listed)} tables"
    else:
        from thiele.io.grids.headers import matching

        name = str(column).strip()
        fitting = [found[k] for k in matching(name, [table.labels for table in found])]
        problem = f'{source} has {len(fitting)} columns that fit "{name}"'
        if not fitting:
            names = [", ".join(table.labels) for table in listed if table.labels]
            hint = suggestion(name, names) if names else "Its tables are not chosen by column."
            if len(set(names)) < len(names):
                hint = f"Instead, {_offer(listed, listed)}"
            raise InputError(f'{source} has no column "{name}". {hint}')
    # Two columns of the very name asked for are told apart by nothing but their place.
    if column is None or all(table.labels[-1].casefold() != name.casefold() for table in fitting):
        fitting = [table for table in fitting if table.preferred] or fitting
    if len(fitting) == 1:
        return fitting[0]
    raise InputError(f"{problem}: {_offer(listed, listed if column is None else fitting)}")


def _offer(listed: list[Found], fitting: list[Found]) -> str:
    """How to choose among some of the tables."""
    names = [", ".join(table.labels) for table in listed]
    distinct = all(names) and len({name.casefold() for name in names}) == len(names)
    if distinct and all(len(table.labels) == 1 for table in listed):
        return f"give column as one of {', '.join(table.labels[0] for table in fitting)}"
    wanted = set(map(id, fitting))
    lines = [f"\n  {k}: {names[k] or t.name}" for k, t in enumerate(listed) if id(t) in wanted]
    more = "\n  ... and th.read_tables lists the rest" * (len(lines) > _LISTED)
    return f"give {'column or ' * distinct}index as one of{''.join(lines[:_LISTED])}{more}"
