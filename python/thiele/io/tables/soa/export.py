"""The CSV export of a table on the Society of Actuaries' site, which mirrors its XTbML."""

from __future__ import annotations

import numpy as np

from thiele.errors import InputError
from thiele.io.files import located
from thiele.io.grids.grid import read_numbers
from thiele.io.options import FileOptions
from thiele.io.tables.raw import Block, check_cells
from thiele.io.tables.soa.xtbml import Document, axis_names, finite, is_scaled, tidy
from thiele.io.text.cells import HEADER_ROWS, Cells, fold


def read_export(cells: Cells, options: FileOptions) -> Document | None:
    """The table in the SOA's CSV export, or None if the cells are not in that layout."""
    if not any(fold(line[0]) == "row\\column" for line in cells.lines(HEADER_ROWS) if line):
        return None
    check_cells(len(cells) * (cells.frame.width - 1) // 2, cells.source)
    lines = cells.lines()
    facts: dict[str, list[str]] = {}
    blocks, scaled = [], False
    starts = [k for k, line in enumerate(lines) if fold(line[0]) == "table#"]
    if not starts or cells.frame.width < 2:
        raise InputError(f'{cells.source} has no row "Table #", which the SOA\'s export has')
    for line in lines[: starts[0]]:
        facts[fold(line[0])] = line[1:]
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        labels = [fold(line[0]).rpartition(">")[2] for line in lines[start:stop]]
        own = dict(zip(labels, lines[start:stop], strict=True))
        if "row\\column" not in own or "axisname:" not in own:
            raise InputError(f"{cells.source}, row {cells.rows[start]}: this table is not complete")
        top = start + labels.index("row\\column")
        rows = np.array([top, *(k for k in range(top + 1, stop) if any(lines[k]))])
        headers = {k: text or str(k + 1) for k, text in enumerate(lines[top])}
        body = np.column_stack(list(read_numbers(cells[rows[1:]], headers, options).values()))
        names = [name for name in own["axisname:"][1:] if name]
        with located(f"{cells.source}, row {cells.rows[top]}"):
            used = [k for k in range(1, len(headers)) if not np.isnan(body[:, k]).all()]
            columns = [finite(lines[top][k], "the column") for k in used]
            keys = np.stack(np.meshgrid(body[:, 0], columns, indexing="ij"), axis=-1)
            count = 2 if len(names) > 1 or len(used) > 1 else 1
            description = tidy(own.get("tabledescription:", ["", ""])[1])
            axes = axis_names(names, count)
            blocks.append(Block.of(axes, keys[..., :count], body[:, used], description))
            if not blocks[-1].values.size:
                raise InputError("the table has no values")
        scaled |= is_scaled(own.get("scalingfactor:", ["", ""])[1])
    name, content, comments = (
        tidy(facts.get(key, [""])[0]) for key in ("tablename:", "contenttype:", "comments:")
    )
    return Document(name, content, comments, blocks, scaled)
