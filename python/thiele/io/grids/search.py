"""Finding the grids of a file, which may stand side by side, or one above another."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from thiele.errors import InputError, suggestion
from thiele.io.grids.grid import KEY, Grid, cells_with, rows_with
from thiele.io.grids.headers import bare_name
from thiele.io.grids.sheets import NUMBER, Sheet
from thiele.io.option_names import column_option, option
from thiele.io.options import FileOptions
from thiele.io.text.cells import HEADER_ROWS, Cells

_MOST_BLOCKS = 1_000
_GROUP_ROWS = 4


def find_grids(sheet: Sheet, names: Sequence[str], options: FileOptions) -> list[Grid]:
    """The blocks whose rows are indexed by a column with one of these names."""
    wanted = list(map(bare_name, names))
    lines = sheet.cells.lines(HEADER_ROWS)
    fitting = []
    for row, line in enumerate(lines):
        bare = [bare_name(cell) if cell and not re.match(NUMBER, cell) else cell for cell in line]
        name = next((name for name in wanted if name and name in bare), None)
        if name is not None and _width(line) > 1:
            fitting.append((row, bare.index(name)))
    if not fitting:
        return []
    header, key = max(fitting, key=lambda place: _width(lines[place[0]]))
    if not cells_with(sheet.cells[header + 1 :], key, KEY).any():
        return []
    return [
        grid
        for part, row in _stacked(sheet, header, key, wanted)
        for grid in side_by_side(part, row, key, wanted, options)
    ]


def _width(line: Sequence[str]) -> int:
    return sum(map(bool, line))


def _stacked(sheet: Sheet, header: int, key: int, wanted: list[str]) -> Iterator[tuple[Sheet, int]]:
    """The stretches of rows that each have a header, and its row. Pages of one table are joined."""
    cells = sheet.cells
    keyed = cells_with(cells, key, KEY)
    texts = cells.column(key).fill_null("")
    others = texts.filter(~keyed).unique().head(10 * _MOST_BLOCKS)
    names = [text for text in others if text.strip() and bare_name(text.strip()) in wanted]
    rows = np.flatnonzero(texts.is_in(names).to_numpy()) if names else np.array([header])
    if len(rows) > _MOST_BLOCKS:
        raise InputError(f"{cells.source} has more than {_MOST_BLOCKS:,} rows of headers")
    lines = dict(zip(rows.tolist(), cells[rows].lines(), strict=True))
    # Of headers with no data between them, the widest names the columns.
    passed, heads = np.cumsum(keyed), dict[int, int]()
    for row, line in lines.items():
        best = heads.get(passed[row])
        followed = passed[row] < passed[-1] and _width(line) > 1
        if followed and (best is None or _width(line) > _width(lines[best])):
            heads[passed[row]] = row
    if len(heads) < 2:
        yield sheet, header
        return
    filled = rows_with(cells, r"\S")
    beside = rows_with(replace(cells, frame=cells.frame.drop(texts.name)), r"\S")
    data = np.flatnonzero((keyed & beside) | rows_with(cells, r"^\W*\d*[.,]\d+\W*$"))
    tops = list(heads.values())
    starts = [0]
    for earlier, top in pairwise(tops):
        starts.append(int(data[data < top].max(initial=earlier)) + 1)
    parts: list[tuple[list[int], int]] = []
    seen: set[str] = set()
    for start, top, stop in zip(starts, tops, [*starts[1:], len(cells)], strict=True):
        keys = set(texts[top:stop].filter(keyed[top:stop]))
        same = parts and lines[top] == lines[parts[-1][0][parts[-1][1]]]
        if same and not filled[start:top].any() and not keys & seen:
            parts[-1][0].extend(range(top + 1, stop))
            seen |= keys
        else:
            parts.append((list(range(start, stop)), top - start))
            seen = keys
    # What the file says at its top may hold for every block.
    opening = _text(cells[: tops[0]].lines())
    for number, (part, top) in enumerate(parts):
        own = sheet.rows(part)
        label = _text([line for line in own.cells[:top].lines() if any(line)][-1:])
        caption = f"{sheet.caption} {opening}" if number else sheet.caption
        yield replace(own, caption=caption, label=label if len(parts) > 1 else ""), top


def _text(lines: Sequence[Sequence[str]]) -> str:
    return " ".join(cell for line in lines for cell in line if cell)


def side_by_side(
    sheet: Sheet, header: int, key: int, wanted: Sequence[str], options: FileOptions
) -> list[Grid]:
    """A grid for each column of keys in the header's row, with the columns that follow it."""
    *above, line = sheet.cells[: header + 1].lines()
    bare = list(map(bare_name, line))
    if bare[key] not in wanted:
        key = next((k for k, name in enumerate(bare) if name in wanted), key)

    keys = _key_columns(sheet.cells[header:], key, wanted)
    # Where each block has the same columns before its key, they belong to it.
    lead = next((n for n in range(keys[0]) if not bare[keys[0] - n - 1]), keys[0])
    if any(bare[k - lead : k] != bare[keys[0] - lead : keys[0]] for k in keys[1:]):
        lead = 0
    edges = [0, *(k - lead for k in keys[1:]), len(line)]
    title = " ".join(filter(None, [sheet.caption.strip(), _text(above)]))
    groups: list[list[str]] = []
    for row in above[::-1][:_GROUP_ROWS]:
        if _width(row) < 2:
            break
        groups.insert(0, row)
    grids = []
    for k, (start, stop) in zip(keys, pairwise(edges), strict=True):
        part = sheet if len(keys) == 1 else sheet.columns(start, stop)
        if len(keys) > 1 and _width(line[start:stop]) < 2:
            if bare[k] != bare[key] or (k != keys[0] and _repeats(sheet, header, keys[0], k)):
                continue
            raise InputError(
                f'{sheet.cells.source} has several columns "{line[k]}", and that in column '
                f"{sheet.letters(k)} has no values after it. Pick the block that is meant with "
                f"{option('cells')}."
            )
        labels = [row[start:stop] for row in groups]
        grids.append(Grid(part, header, k - start, options, title, labels))
    return grids


def _key_columns(cells: Cells, key: int, wanted: Sequence[str]) -> list[int]:
    """The columns that each index a block, in cells that start with the header."""
    line = cells.lines(1)[0]
    bare = list(map(bare_name, line))
    word = re.compile(r"(?<![^\W_])[^\W\d_]{3,}")
    own = set(word.findall(line[key].casefold())[:1])
    alike = [k for k, text in enumerate(line) if own & set(word.findall(text.casefold()))]
    named = sorted({key, *alike, *(k for k, name in enumerate(bare) if name and name in wanted)})

    def starts_block(before: int, k: int) -> bool:
        """Whether a key of another name is one for the columns after it."""
        valued = [j for j in range(before + 1, k) if cells_with(cells[1:], j, KEY).any()]
        # A select table's ultimate rates may have their own ages, and still belong to it.
        if not valued or k + 1 == len(line) or re.match(r"ult|[qml]\(?x\+\d", bare[k + 1]):
            return False
        if not cells_with(cells, k - 1, r"\S").any():
            return True
        steps = cells.column(k)[1:].str.to_integer(strict=False).drop_nulls().diff()[1:]
        return k in alike and bare[k] not in wanted and len(steps) > 0 and (steps == 1).all()

    keys = {key, *(k for k in named if bare[k] == bare[key])}
    for before, k in pairwise(named):
        if starts_block(before, k):
            keys |= {k, named[0] if k <= key else key}
    return sorted(keys)


def _repeats(sheet: Sheet, header: int, first: int, other: int) -> bool:
    """Whether a column only repeats another, as printed tables do in their right margin."""
    body = sheet.cells[header + 1 :]
    keyed = cells_with(body, first, KEY)
    return body.column(first).filter(keyed).to_list() == body.column(other).filter(keyed).to_list()


def on_one_sheet(
    sheets: Sequence[Sheet], searches: Sequence[Callable[[Sheet], list[Grid]]]
) -> list[Grid]:
    """What the first search to find anything finds, which must all be on one sheet."""
    for search in searches:
        found: dict[str, list[Grid] | InputError] = {}
        for sheet in sheets:
            try:
                if grids := search(sheet):
                    found[sheet.name] = grids
            except InputError as error:
                found[sheet.name] = error
        if len(found) > 1:
            raise several_sheets(sheets[0], list(found))
        for result in found.values():
            if isinstance(result, InputError):
                raise result
            return result
    return []


def several_sheets(sheet: Sheet, names: Sequence[str]) -> InputError:
    path = sheet.cells.source.removesuffix(f', sheet "{sheet.name}"')
    listed = ", ".join(f'"{name}"' for name in names[:60]) + ", ..." * (len(names) > 60)
    return InputError(
        f"{path} has several sheets that fit: give {option('sheet')} as one of {listed}"
    )


def not_found(
    sheets: Sequence[Sheet], role: str, names: Sequence[str], options: FileOptions
) -> InputError:
    """Why no grid was found."""
    wanted = set(map(bare_name, names)) - {""}
    tops = [(sheet.cells.source, sheet.cells.lines(HEADER_ROWS)) for sheet in sheets]
    rows = [(source, [cell for cell in line if cell]) for source, lines in tops for line in lines]
    for source, line in sorted(rows, key=lambda row: -len(row[1])):
        for cell in (cell for cell in line if bare_name(cell) in wanted):
            if len(line) > 1:
                return InputError(f"{source} has no rows under its header")
            return InputError(
                f'{source} has the column "{cell}", but no header of values beside it. Add one, '
                f"or if the file has one, check {option('delimiter')} and {option('cells')}."
            )
    source, widest = max(rows, key=lambda row: len(row[1]))
    if options.cells is not None and all(re.match(KEY, cell) for cell in widest):
        return InputError(f"{source}: the cells {options.cells} must start with a row of headers")
    return InputError(
        f'{source}: there is no column "{names[0]}" with values beside it. '
        f"{suggestion(names[0], widest)} If it has another header, give {column_option(role)}."
    )
