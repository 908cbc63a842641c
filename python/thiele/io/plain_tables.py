"""A user's own spreadsheet of ages against q, m or l."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from thiele.errors import InputError, check_choice, suggestion
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Table
from thiele.io import table_shapes as shapes
from thiele.io.cells import fold
from thiele.io.files import located
from thiele.io.grids import Grid, bare_name, find_column, find_grid, read_grids
from thiele.io.options import FileOptions
from thiele.io.soa_export import read_export
from thiele.io.soa_meaning import interpret
from thiele.io.table_parts import Block, Choices, Found, Rows, merged
from thiele.limits import Floats

_ISSUE_AGE = ("issue age", "age at issue", "select age", "entry age", "[x]", "age [x]")
_AGE = ("age", *_ISSUE_AGE, "age x", "age (x)", "x", "attained age")
_POLICY_YEAR = ("policy year", "duration")
_KINDS = ("q", "m", "l", "improvement")
_VALUE = re.compile(r"(?<![^\W_])(q|[ml](?=[_ ]?x|\(x\)))(?:[_ ]?x|\(x\))?(?![^\W_])|(improvement)")
_DURATION = re.compile(
    r"(?:durations?|dur\.?|policyyear|years?|select|[qml])?(?P<n>\d{1,2})(?:\.0)?(?P<on>\+|andover)?"
)
_SELECT = re.compile(r"(?P<kind>[qml])\(?\[x(?P<back>\d*)\](?:\+(?P<n>\d{1,2}))?\)?")
_ULTIMATE = re.compile(r"ult(?:imate|\.)?|(?P<kind>[qml])\(?x(?:\+(?P<n>\d{1,2}))?\)?")


def read_spreadsheet(path: Path, choices: Choices, options: FileOptions) -> list[Found]:
    """The tables in delimited text, a workbook or Parquet."""
    with located(path):
        for role in options.columns:
            check_choice("column of a table", role, ("age", "policy_year", "year", *_KINDS))
    mapped = [options.columns[role] for role in ("age", "policy_year") if role in options.columns]
    names = mapped or [*_AGE, *_POLICY_YEAR]
    wanted = frozenset(map(fold, (*names, "row\\column", "table name:")))
    sheets = list(read_grids(path, wanted, options))
    document = read_export(sheets[0], options) if len(sheets) == 1 else None
    if document is not None:
        with located(path):
            return interpret(document, choices)
    return _Layout(find_grid(sheets, "age", names, options), path.stem, choices).tables()


class _Layout:
    def __init__(self, grid: Grid, stem: str, choices: Choices) -> None:
        self.grid, self.choices, self.name = grid, choices, grid.title[:120] or stem
        self.mapped = grid.options.columns
        self.policy_year = self._column("policy_year", _POLICY_YEAR)
        self.year = self._column("year", ("year", "calendar year"))
        ages = {bare_name(name) for name in _AGE}
        self.others = {
            k: bare_name(header)
            for k, header in enumerate(grid.headers)
            if header and k not in (grid.key, self.policy_year, self.year)
            if bare_name(header) not in ages
        }

    def _column(self, role: str, names: Sequence[str]) -> int | None:
        grid = self.grid
        header = self.mapped.get(role)
        position = find_column(grid.headers, names if header is None else [header], grid.source)
        if header and position is None:
            hint = suggestion(header, filter(None, grid.headers))
            raise InputError(f'{grid.source}: there is no column "{header}". {hint}')
        return position

    def _block(self, axes: Sequence[str], keys: Sequence[ArrayLike], values: ArrayLike) -> Block:
        with located(self.grid.source):
            return Block.of(axes, np.stack(np.broadcast_arrays(*keys), axis=-1), values)

    def tables(self) -> list[Found]:
        if self.policy_year is None and self.year is None:
            years = {k: int(h) for k, x in self.others.items() if (h := x.rstrip("+")).isdecimal()}
            if years and all(shapes.FIRST_CALENDAR_YEAR <= year < 10**4 for year in years.values()):
                return [self._wide_years(years)]
            durations = [x for x in self.others.values() if _DURATION.fullmatch(x)]
            ultimate = any(x.startswith("ult") for x in self.others.values())
            if len(durations) + ultimate > 1 or any(map(_SELECT.fullmatch, self.others.values())):
                return [self._wide_select()]
        return self._columns()

    def _has_numbers(self, position: int) -> bool:
        return self.grid.cells.column(position).str.contains(r"^\W*\d").any()

    def _kind(self, header: str) -> str | None:
        # M beside F, or within a longer header, stands for male.
        if bare_name(header) == "l" or (header == "m" and not {"f", "w"} & {*self.others.values()}):
            return bare_name(header)
        text = re.sub(r"^1[,. ]?000", " ", header.casefold())
        kinds = {match[1] or match[2] for match in _VALUE.finditer(text)}
        return kinds.pop() if len(kinds) == 1 else None

    def _columns(self) -> list[Found]:
        """One table for each column of values."""
        grid = self.grid
        grid.check_complete()
        kinds = {k: self._kind(grid.headers[k]) for k in self.others}
        # Beside lx, a life table's Lx is years lived.
        if "lx" in grid.headers and "Lx" in grid.headers:
            del kinds[grid.headers.index("Lx")]
        named = {self._column(kind, ()): kind for kind in _KINDS if self.mapped.get(kind)}
        if named:
            kinds = {k: kind for k, kind in named.items() if k is not None}
        positions = [k for k, kind in kinds.items() if kind or self._has_numbers(k)]
        if not positions:
            raise InputError(f"{grid.source} has no column of values, such as q")
        axes = {"age": grid.key, "duration": self.policy_year, "year": self.year}
        if grid.key == self.policy_year:
            del axes["age"]
        keys = {axis: grid.keys(k) for axis, k in axes.items() if k is not None}
        order = [self.choices.values] if self.choices.values else _KINDS
        best = next((kind for kind in order if kind in kinds.values()), None)
        # A column that is not understood may have text, which must not stop the others being read.
        known = [k for k in positions if kinds[k]] or positions
        columns = grid.numbers(known, self.choices.per)
        for k in positions:
            if k not in columns:
                with contextlib.suppress(InputError):
                    columns |= grid.numbers([k], self.choices.per)
        found = []
        for k in sorted(columns):
            block = self._block(list(keys), list(keys.values()), columns[k])
            name = self.name if len(columns) == 1 else f"{self.name}, {grid.headers[k]}"
            build = partial(self._build, block, kinds[k], name, keys.get("age"))
            found.append(
                Found(name, [block], build, grid.headers[k], bool(best and kinds[k] == best))
            )
        return found

    def _wide_years(self, years: dict[int, int]) -> Found:
        grid = self.grid
        grid.check_complete()
        ages = grid.keys(grid.key)
        values = np.column_stack(list(grid.numbers(years, self.choices.per).values()))
        block = self._block(("age", "year"), [ages[:, None], list(years.values())], values)
        return Found(self.name, [block], partial(self._build, block, None, self.name, ages))

    def _meaning(self, stated: str | None) -> str:
        kind = self.choices.values or stated
        if kind is None:
            raise InputError(
                'the header does not say what the values are: give values="q" for probabilities, '
                '"m" for central rates, "l" for survivors or "improvement" for a scale'
            )
        if stated not in (None, kind):
            raise InputError(f'the header says that the values are {stated}, not "{kind}"')
        return kind

    def _build(
        self, block: Block, stated: str | None, name: str, ages: Floats | None
    ) -> Table | Scale:
        kind, choices = self._meaning(stated), self.choices
        if kind == "improvement" and block.axes in (("age",), ("age", "year")):
            return shapes.scale(block, choices, name)
        if kind == "improvement" or block.axes[-2:] == ("duration", "year"):
            raise InputError(f"{kind} by {' and '.join(block.axes)} is not understood")
        if block.axes == ("duration",):
            return shapes.by_policy_year(block, kind, choices, name)
        if block.axes == ("age", "duration"):
            return shapes.select_table(block, None, kind, replace(choices, rows=self._rows()), name)
        given = np.unique(block.keys[:, 0] if ages is None else ages)
        for k in np.flatnonzero(np.diff(given) > 1):
            if kind != "l" and choices.between is None:
                raise InputError(
                    f"the ages jump from {given[k]:g} to {given[k + 1]:g}. Add the missing rows, "
                    'or give between="nearest" or "linear" for yearly rates at some ages, or '
                    'between="abridged" for rates over whole groups of ages.'
                )
        shape = shapes.by_age if block.axes == ("age",) else shapes.by_age_and_year
        return shape(block, kind, choices, name)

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
        if select or key in map(bare_name, _ISSUE_AGE):
            return "issue"
        raise InputError(
            'the file does not say what its rows are. Give rows="issue" if each row follows one '
            'issue age through its policy years, or rows="attained" if all of a row is at one age.'
        )

    def _wide_select(self) -> Found:
        """Columns for the policy years in order, and perhaps a last one of ultimate rates."""
        grid = self.grid
        durations: dict[int, int] = {}
        ultimate: dict[int, int | None] = {}
        kinds = {"q"} if "q[x" in fold(grid.title) else set()
        for k, header in self.others.items():
            if match := _SELECT.fullmatch(header) or _DURATION.fullmatch(header):
                (ultimate if match.groupdict().get("on") else durations)[k] = int(match["n"] or 0)
            elif match := _ULTIMATE.fullmatch(header):
                ultimate[k] = None if match["n"] is None else int(match["n"])
            elif self._has_numbers(k) and not re.fullmatch(r"(?:age)?x\+\d+", header):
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
        ages = grid.keys(grid.key)
        columns = grid.numbers([*durations, *ultimate], self.choices.per)
        blocks = [
            merged(
                [
                    self._block(("age", "duration"), [ages, n], columns[k])
                    for k, n in durations.items()
                ]
            ),
            *(self._block(("age",), [ages], columns[k]) for k in ultimate),
        ]
        # A bare qx or lx is at the row's own age. Otherwise the ultimate column continues the row.
        own_age = any(re.fullmatch(r"[qml]\(?x\)?", self.others[k]) for k in ultimate)

        def build() -> Table:
            rows, kind = self._rows(), self._meaning(min(kinds, default=None))
            if kind == "improvement":
                raise InputError("it is a select table, not an improvement scale")
            shift = 0 if rows == "attained" or own_age else len(steps)
            later = replace(blocks[1], keys=blocks[1].keys + shift) if ultimate else None
            return shapes.select_table(
                blocks[0], later, kind, replace(self.choices, rows=rows), self.name
            )

        return Found(self.name, blocks, build)
