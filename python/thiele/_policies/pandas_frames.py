"""Results go back in pandas if that is how the policies came."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl


def is_pandas(policies: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(policies, pandas.DataFrame)


def like_input(policies: Any, frame: pl.DataFrame, same_rows: bool = False) -> Any:
    """`frame` in pandas if the policies were, with their index if it has the `same_rows`."""
    if not is_pandas(policies):
        return frame
    columns = {column.name: column.to_numpy() for column in frame}
    index = policies.index if same_rows else None
    return sys.modules["pandas"].DataFrame(columns, index=index)
