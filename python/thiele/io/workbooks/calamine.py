"""The values of a sheet, as fastexcel reads them. It lays out a whole rectangle in memory."""

from __future__ import annotations

from typing import Literal

import fastexcel
import polars as pl

from thiele.io.workbooks.sheets import listed


def read_entries(reader: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    """The cells that have a value, as the entries of a `Sheet`. Error cells are left out."""

    def load(dtype: Literal["string", "float", "boolean"]) -> fastexcel.ExcelSheet:
        return reader.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)

    sheet = load("string")
    # As text, numbers are rounded. As floats, text such as "1.234" is parsed too. Only cells
    # stored as numbers or truth values can be read as booleans.
    frames = sheet.to_polars(), load("float").to_polars(), load("boolean").to_polars()
    is_number = pl.col("stored").is_not_null() & ~pl.col("text").is_in(["true", "false"])
    columns = [
        pl.DataFrame({"text": text, "number": number, "stored": stored})
        .select(
            row=pl.int_range(pl.len(), dtype=pl.Int64),
            column=pl.lit(column.absolute_index, pl.Int64),
            text="text",
            number=pl.when(is_number).then("number"),
        )
        .drop_nulls("text")
        for column, text, number, stored in zip(sheet.selected_columns, *frames, strict=True)
    ]
    return pl.concat([listed([]), *columns])
