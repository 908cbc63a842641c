"""A user's own spreadsheet of ages against q, m or l."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from thiele.errors import InputError, check_choice, suggestion
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Table
from thiele.io.files import located
from thiele.io.grids.grid import Grid, cells_with, read_numbers
from thiele.io.grids.headers import bare_name, find_column
from thiele.io.grids.sheets import read_sheets
from thiele.io.options import FileOptions
from thiele.io.tables import meaning as says
from thiele.io.tables import shapes
from thiele.io.tables.meaning import KINDS
from thiele.io.tables.raw import Block, Choices, Found, Rows, check_cells, merged, refuse
from thiele.io.tables.search import ISSUE_AGE, POLICY_YEAR, YEAR, is_age, key_names, table_grids
from thiele.io.tables.soa.export import read_export
from thiele.io.tables.soa.meaning import interpret
from thiele.io.text.cells import fold
from thiele.limits import Floats

_DURATION = re.compile(
    r"(?:durations?|dur\.?|policyyear|years?|select|[qml])?(?P<n>\d{1,2})(?:\.0)?(?P<on>\+|andover)?"
)
_SELECT = re.compile(r"(?P<kind>[qml])\(?\[x(?P<back>\d*)\](?:\+(?P<n>\d{1,2}))?\)?")
_ULTIMATE = re.compile(r"ult(?:imate|\.)?|(?P<kind>[qml])\(?x(?:\+(?P<n>\d{1,2}))?\)?")
_ULTIMATE_AGE = re.compile(r"attainedage|(?:age)?x\+\d+")
_YEAR = re.compile(r"(\d+)(?:\.0)?\+?")
_OPEN_ENDS = r"(?i)^\s*(?:≤|<=?|≥|>=|age)|(?:\+|(?:and|or|&) (?:over|older|above|under))\s*$"
_GROUP_END = r"|\b\s*[-–]\s*\d+\s*$"
_BIRTH = re.compile(r"years? of birth|birth (?:year|cohort)|geburtsjahr", re.IGNORECASE)


def read_spreadsheet(path: Path, choices: Choices, options: FileOptions) -> list[Found]:
    """The tables in delimited text, a workbook or Parquet."""
    with located(path):
        for role in options.columns:
            known = ("age", "policy_year", "year", "ultimate", *KINDS)
            check_choice("column of a table", role, known)
    wanted = frozenset(map(fold, (*key_names(options), "row\\column", "table name:")))
    sheets = read_sheets(path, wanted, options)
    document = read_export(sheets[0].cells, options) if len(sheets) == 1 else None
    if document is not None:
        with located(path):
            return interpret(document, choices)
    grids = table_grids(sheets, options)
    mapped = {bare_name(options.columns[kind]) for kind in KINDS if options.columns.get(kind)}
    grids = [grid for grid in grids if mapped <= set(map(bare_name, grid.headers))] or grids
    layouts = [_Layout(grid, path.stem, choices) for grid in grids]
    blocks = [layout.tables() if len(grids) == 1 else layout.among_others() for layout in layouts]
    found = [table for block in blocks for table in block]
    text = " ".join([layouts[0].grid.title, *(label for t in found for label in t.labels)])
    if says.closes([block for table in found for block in table.blocks], text):
        for layout in layouts:
            layout.implied = None if layout.names_kinds else "q"
    if len(blocks) == 1:
        return found
    # That one block says what its values are is no reason to prefer it to another.
    return [
        table if any(other.preferred for other in block) else replace(table, preferred=True)
        for block in blocks
        for table in block
    ]


class _Layout:
    def __init__(self, grid: Grid, stem: str, choices: Choices) -> None:
        self.grid, self.choices, self.name = grid, choices, grid.title[:120] or stem
        self.stem, self.mapped = stem, grid.options.columns
        self.policy_year = self._column("policy_year", POLICY_YEAR)
        self.year = self._column("year", YEAR)
        self.others = {
            k: bare_name(header)
            for k, header in enumerate(grid.headers)
            if header and k not in (grid.key, self.policy_year, self.year) and not is_age(header)
        }
        self.names_kinds = False
        self.implied: str | None = None

    def _column(self, role: str, names: Sequence[str]) -> int | None:
        grid = self.grid
        header = self.mapped.get(role)
        position = find_column(grid.headers, names if header is None else [header], grid.source)
        if header and position is None:
            hint = suggestion(header, filter(None, grid.headers))
            raise InputError(f'{grid.source}: there is no column "{header}". {hint}')
        return position

    def _keys(self, position: int) -> Floats:
        grid = self.grid
        if unit := re.search(
            r"(?<![a-z])(month|mth|week|day|quarter)", grid.units[position].lower()
        ):
            raise InputError(
                f'{grid.source}: column "{grid.headers[position]}" counts in {unit[1]}s, and a '
                "table needs whole years, with a rate for each year"
            )
        # The row "< 20" ends with age 19.
        affixes = _OPEN_ENDS + _GROUP_END * (self.choices.between == "abridged")
        return grid.keys(position, affixes) - cells_with(grid.cells, position, r"^\s*<[^=]")

    def _block(self, axes: Sequence[str], keys: Sequence[ArrayLike], values: ArrayLike) -> Block:
        with located(self.grid.source):
            return Block.of(axes, np.stack(np.broadcast_arrays(*keys), axis=-1), values)

    def tables(self) -> list[Found]:
        if self.policy_year is None and self.year is None:
            years = {k: int(m[1]) for k, x in self.others.items() if (m := _YEAR.fullmatch(x))}
            if years and all(shapes.FIRST_CALENDAR_YEAR <= year < 10**4 for year in years.values()):
                return self._each_run(list(years), lambda run: self._wide_years(run, years))
            durations = [x for x in self.others.values() if _DURATION.fullmatch(x)]
            ultimate = any(x.startswith("ult") for x in self.others.values())
            ultimate |= "ultimate" in self.mapped
            if len(durations) + ultimate > 1 or any(map(_SELECT.fullmatch, self.others.values())):
                return self._each_run(list(self.others), self._wide_select)
        return self._columns()

    def among_others(self) -> list[Found]:
        """The tables of a block whose faults must not stop other blocks from being read."""
        try:
            return self.tables()
        except InputError as error:
            labels = [self.grid.labels[k] for k in self.others if self.grid.has_values(k)]
            return [replace(self._faulty(self.name, error), labels=own) for own in labels]

    def _each_run(self, positions: list[int], table: Callable[[list[int]], Found]) -> list[Found]:
        """A table for each run of columns: under a new label, the same headers may start again."""
        labels = self.grid.labels
        runs = [positions[:1]]
        for k in positions[1:]:
            first = runs[-1][0]
            if self.others[k] == self.others[first] and labels[k] != labels[first]:
                runs.append([])
            runs[-1].append(k)
        check_cells(len(self.grid.cells) * max(map(len, runs)), self.grid.source)
        found = []
        for run in runs:
            over = labels[run[0]][:-1]
            try:
                made = table(run)
            except InputError as error:
                if not over:
                    raise
                made = self._faulty(self.name, error)
            found.append(replace(made, labels=over))
        return found

    def _heading(self) -> str:
        """The title, without the rows that label the columns."""
        title = self.grid.title
        over = [label for labels in self.grid.labels for label in labels[:-1] if label in title]
        return title[: min([120, *map(title.index, over)])].strip() or self.stem

    def _faulty(self, name: str, error: InputError) -> Found:
        """A table whose fault is an error only once it is asked for."""
        reason = str(error).removeprefix(self.grid.source).lstrip(",: ")
        return Found(name, [self._block(("age",), [[]], [])], partial(refuse, reason))

    def _columns(self) -> list[Found]:
        """One table for each column of values."""
        grid = self.grid
        grid.check_complete()
        beside = set(self.others.values())
        kinds = {k: says.kind_of_header(grid.headers[k], beside) for k in self.others}
        # Beside lx, a life table's Lx is years lived.
        if "lx" in grid.headers:
            kinds = {k: kind for k, kind in kinds.items() if grid.headers[k] != "Lx"}
        named = {self._column(kind, ()): kind for kind in KINDS if self.mapped.get(kind)}
        if named:
            kinds = {k: kind for k, kind in named.items() if k is not None}
        positions = sorted(k for k, kind in kinds.items() if kind or grid.has_values(k))
        if not positions:
            raise InputError(f"{grid.source} has no column of values, such as q")
        axes = {"age": grid.key, "duration": self.policy_year, "year": self.year}
        if grid.key == self.policy_year:
            del axes["age"]
        keys = {axis: self._keys(k) for axis, k in axes.items() if k is not None}
        stated = any(kinds.values())
        implied = {
            k: says.kind_of_labels([*grid.labels[k], grid.units[k]]) if not stated else None
            for k in positions
        }
        shown = {k: kinds[k] or implied[k] for k in positions}
        self.names_kinds = any(shown.values())
        order = [self.choices.values] if self.choices.values else KINDS
        best = next((kind for kind in order if kind in shown.values()), None)
        found = []
        for k in positions:
            labels = grid.labels[k]
            name = self.name if len(positions) == 1 else ", ".join([self._heading(), *labels])
            try:
                values = grid.numbers([k], self.choices.per)[k]
            except InputError as error:
                # Beside columns that are understood, one with text in it is taken for remarks.
                table = replace(self._faulty(name, error), listed=bool(kinds[k]) or not stated)
            else:
                block = self._block(list(keys), list(keys.values()), values)
                build = partial(self._build, block, kinds[k], implied[k], name, keys.get("age"))
                table = Found(name, [block], build)
                other = says.other_quantity(labels[-1], self.choices.values)
                if other and not kinds[k]:
                    reason = f"column {labels[-1]} holds {other}, and a table needs q, m or l"
                    table = replace(table, build=partial(refuse, reason))
            found.append(replace(table, labels=labels, preferred=bool(best and shown[k] == best)))
        if sum(table.listed for table in found) == 1:
            return [replace(table, name=self.name) for table in found]
        return found

    def _wide_years(self, run: list[int], years: Mapping[int, int]) -> Found:
        grid = self.grid
        grid.check_complete()
        ages = self._keys(grid.key)
        implied = says.kind_of_labels(grid.labels[run[0]][:-1])
        run = [k for k in run if years[k] == self.choices.year] or run
        values = np.column_stack(list(grid.numbers(run, self.choices.per).values()))
        block = self._block(("age", "year"), [ages[:, None], [years[k] for k in run]], values)
        return Found(
            self.name, [block], partial(self._build, block, None, implied, self.name, ages)
        )

    def _build(
        self, block: Block, stated: str | None, implied: str | None, name: str, ages: Floats | None
    ) -> Table | Scale:
        choices = self.choices
        kind = says.meaning(choices.values, stated, implied or self.implied)
        if "year" in block.axes and choices.year is None and len(set(block.keys[:, -1])) > 1:
            self._check_calendar()
        if "ultimate" in self.mapped and block.axes != ("age", "duration"):
            raise InputError('a header is given for "ultimate", but this is not a select table')
        if kind == "improvement" and block.axes in (("age",), ("age", "year")):
            return shapes.scale(block, choices, name)
        if kind == "improvement" or block.axes[-2:] == ("duration", "year"):
            raise InputError(f"{kind} by {' and '.join(block.axes)} is not understood")
        if block.axes == ("duration",):
            return shapes.by_policy_year(block, kind, choices, name)
        if block.axes == ("age", "duration"):
            choices = replace(choices, rows=self._rows())
            return shapes.select_table(*self._parted(block, choices), kind, choices, name)
        given = np.unique(block.keys[:, 0] if ages is None else ages)
        for k in np.flatnonzero(np.diff(given) > 1):
            if kind != "l" and choices.between is None:
                raise InputError(
                    f"the ages jump from {given[k]:g} to {given[k + 1]:g}. Add the missing rows, "
                    "or say what holds between them. If each rate is for one year, "
                    'between="nearest" repeats it and "linear" interpolates. If each covers a '
                    'whole group of ages, give between="abridged".'
                )
        shape = shapes.by_age if block.axes == ("age",) else shapes.by_age_and_year
        return shape(block, kind, choices, name)

    def _check_calendar(self) -> None:
        grid = self.grid
        if said := _BIRTH.search(" ".join([grid.title, *grid.units])):
            raise InputError(
                f'the file speaks of "{said[0]}", so its years may not be calendar years. Give '
                "year to choose one as a table by age. If they are calendar years, remove "
                "those words."
            )

    def _parted(self, block: Block, choices: Choices) -> tuple[Block, Block | None]:
        """The select and ultimate rates of a table with a row for each age and duration."""
        label, last = self.mapped.get("ultimate"), block.keys[:, 1].max(initial=0)
        if not label:
            return block, None
        if label.strip() != str(last):
            raise InputError(f'"ultimate" must be the last duration, {last}, not "{label}"')
        later = block.where(block.keys[:, 1] == last)
        shift = 0 if choices.rows == "attained" else last - int(block.keys[:, 1].all())
        ultimate = Block(("age",), later.keys[:, :1] + shift, later.values)
        return block.where(block.keys[:, 1] < last), ultimate

    def _rows(self) -> Rows:
        """Whether a select table's rows are by issue age or by attained age."""
        key = bare_name(self.grid.headers[self.grid.key])
        select = [match for x in self.others.values() if (match := _SELECT.fullmatch(x))]
        if self.choices.rows is not None:
            return self.choices.rows
        if "[xt]+t" in fold(self.grid.title) or any(match["back"] for match in select):
            return "attained"
        if key == "attainedage":
            return "attained"
        if select or key in map(bare_name, ISSUE_AGE):
            return "issue"
        raise InputError(
            'the file does not say what its rows are. Give rows="issue" if each row follows one '
            'issue age through its policy years, or rows="attained" if all of a row is at one age.'
        )

    def _wide_select(self, run: list[int]) -> Found:
        """Columns for the policy years in order, and perhaps a last one of ultimate rates."""
        grid = self.grid
        durations: dict[int, int] = {}
        ultimate: dict[int, int | None] = {}
        kinds = {"q"} if "q[x" in fold(grid.title) else set()
        named = self.mapped.get("ultimate") and self._column("ultimate", ())
        for k in run:
            header = self.others[k]
            if match := _SELECT.fullmatch(header) or _DURATION.fullmatch(header):
                last = match.groupdict().get("on") or k == named
                (ultimate if last else durations)[k] = int(match["n"] or 0)
            elif match := _ULTIMATE.fullmatch(header):
                ultimate[k] = None if match["n"] is None else int(match["n"])
            elif k == named:
                ultimate[k] = None
            elif grid.has_values(k) and not re.fullmatch(r"(?:age)?x\+\d+", header):
                raise InputError(
                    f'{grid.source}: column "{grid.headers[k]}" of this select table is neither '
                    'a duration nor "ultimate"'
                )
            if match and header[0] in "qml":
                kinds.add(header[0])
        steps = sorted(durations.values())
        follows = not steps or all(n in (None, steps[-1] + 1) for n in ultimate.values())
        regular = steps in (list(range(len(steps))), list(range(1, len(steps) + 1)))
        if not steps or not regular or not follows or len(ultimate) > 1 or len(kinds) > 1:
            raise InputError(
                f"{grid.source}: a select table needs one column for each duration from 0 or 1, "
                "and at most one of ultimate rates after them, all with values of one kind"
            )
        if ultimate and max(ultimate) < max(durations):
            grid.check_complete()
        ages = self._keys(grid.key)
        columns = grid.numbers([*durations, *ultimate], self.choices.per)
        beside = {
            k: read_numbers(grid.cells, {k - 1: grid.headers[k - 1]}, grid.options)[k - 1]
            for k in ultimate
            if k - 1 > max(durations) and _ULTIMATE_AGE.fullmatch(bare_name(grid.headers[k - 1]))
        }
        blocks = [
            merged(
                [
                    self._block(("age", "duration"), [ages, n], columns[k])
                    for k, n in durations.items()
                ]
            ),
            *(self._block(("age",), [beside.get(k, ages)], columns[k]) for k in ultimate),
        ]
        # A bare qx or lx is at the row's own age. Otherwise the ultimate column continues the row.
        own_age = bool(beside) or any(
            re.fullmatch(r"[qml]\(?x\)?", self.others[k]) for k in ultimate
        )

        def build() -> Table:
            rows, implied = self._rows(), says.kind_of_labels(grid.labels[run[0]][:-1])
            kind = says.meaning(self.choices.values, min(kinds, default=None), implied)
            if kind == "improvement":
                raise InputError("it is a select table, not an improvement scale")
            shift = 0 if rows == "attained" or own_age else len(steps)
            later = replace(blocks[1], keys=blocks[1].keys + shift) if ultimate else None
            return shapes.select_table(
                blocks[0], later, kind, replace(self.choices, rows=rows), self.name
            )

        return Found(self.name, blocks, build)
