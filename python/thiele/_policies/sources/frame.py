"""Policies in memory: a Polars or pandas frame, or a mapping of arrays."""

from __future__ import annotations

import datetime
import numbers
import sys
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from thiele._book.columns import Needs
from thiele._policies.headers import match_headers
from thiele._policies.pandas_frames import is_pandas
from thiele._policies.sources.feed import Feed
from thiele.errors import InputError
from thiele.io.files import located
from thiele.io.options import FileOptions
from thiele.io.text.cells import Cells, fold, typed_cells

_SOURCE = "policies"


class _Column(NamedTuple):
    """`exact` has the numbers among mixed values. All policies share a `single` value."""

    values: pl.Series
    exact: pl.Series | None = None
    single: bool = False


def frame_feed(policies: Any, needs: Needs, options: FileOptions) -> Feed:
    cells = _cells(policies)
    with located(_SOURCE):
        return Feed.of(match_headers(cells.frame.columns, needs, options), cells)


def _cells(policies: Any) -> Cells:
    if isinstance(policies, pl.LazyFrame | pl.DataFrame):
        frame = policies.collect() if isinstance(policies, pl.LazyFrame) else policies
        return typed_cells(_SOURCE, frame, 0, {})
    if is_pandas(policies):
        policies = _with_index(policies)
    elif not isinstance(policies, Mapping):
        raise InputError(
            "policies must be a Polars or pandas frame, a mapping of arrays or a path, "
            f"not {type(policies).__name__}"
        )
    elif (pandas := sys.modules.get("pandas")) is not None:
        _check_aligned({k: v for k, v in policies.items() if isinstance(v, pandas.Series)})
    columns = [_column(str(name), values) for name, values in policies.items()]
    arrays = [column.values for column in columns if not column.single]
    for array in arrays:
        if len(array) != len(arrays[0]):
            raise InputError(
                f"column {array.name} has {len(array)} rows, "
                f"but column {arrays[0].name} has {len(arrays[0])}"
            )
    size = len(arrays[0]) if arrays else 1
    frame = pl.DataFrame(
        [c.values.new_from_index(0, size) if c.single else c.values for c in columns]
    )
    exact = {c.values.name: c.exact for c in columns if c.exact is not None and not c.single}
    return typed_cells(_SOURCE, frame, 0, exact)


def _with_index(frame: Any) -> dict[Any, Any]:
    """The columns of a pandas frame, and the named levels of its index that are not among them."""
    if frame.columns.has_duplicates:
        raise InputError("the policies have two columns with the same name")
    own = {fold(str(name)) for name in frame.columns}
    levels = {
        name: frame.index.get_level_values(k).to_series()
        for k, name in enumerate(frame.index.names)
        if name is not None and fold(str(name)) not in own
    }
    return dict(frame.items()) | levels


def _check_aligned(series: Mapping[Any, Any]) -> None:
    """Columns are paired by position, which is wrong if their indexes say otherwise."""
    names = list(series)
    for name in names[1:]:
        first, other = series[names[0]].index, series[name].index
        if len(first) == len(other) and not first.equals(other) and first.isin(other).all():
            raise InputError(
                f"columns {names[0]} and {name} have the same index in different orders. "
                "Put them in one frame to pair them by index."
            )


def _from_pandas(column: Any) -> Any:
    """A missing value in pandas is a blank, whether it is None or NaN."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbM":
        return column.to_numpy()
    return column.astype(object).where(column.notna(), None).tolist()


def _column(name: str, values: Any) -> _Column:
    if isinstance(values, pl.Series):
        return _Column(values.alias(name))
    if hasattr(values, "notna"):
        column = _column(name, _from_pandas(values))
        blanked = column.values.fill_nan(None) if column.values.dtype.is_float() else column.values
        return column._replace(values=blanked)
    single = isinstance(values, str) or not hasattr(values, "__len__")
    single = single or getattr(values, "ndim", 1) == 0
    if single:
        values = [values.item() if isinstance(values, np.ndarray | np.generic) else values]
    if isinstance(values, np.ndarray):
        if values.ndim != 1 or values.dtype.kind == "c":
            raise InputError(f"column {name} must be a one-dimensional array of real values")
        if np.ma.is_masked(values) or values.dtype.kind == "O":
            values = values.tolist()
        elif not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
    kinds = set() if isinstance(values, np.ndarray) else set(map(type, values)) - {type(None)}
    if any(issubclass(kind, datetime.datetime) for kind in kinds):
        # The date is the one on the clock where it was written, and not the one in Greenwich.
        values = [x.replace(tzinfo=None) if isinstance(x, datetime.datetime) else x for x in values]
    if len(kinds) <= 1:
        try:
            series = pl.Series(name, values)
            if series.dtype != pl.Object and not series.dtype.is_nested():
                return _Column(series, single=single)
        except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
            pass
    return _mixed(name, values)._replace(single=single)


def _number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        return None
    try:
        return float(value)
    except (OverflowError, ValueError):
        return None


def _mixed(name: str, values: Any) -> _Column:
    """Values of several types. A number keeps its value, whatever the decimal mark of the text."""
    given = [x for x in values if x is not None]
    if all(isinstance(x, numbers.Integral | np.bool_) and abs(int(x)) < 2**63 for x in given):
        truths = {isinstance(x, bool | np.bool_) or int(x) in (0, 1) for x in given}
        if truths == {True} or not any(isinstance(x, bool | np.bool_) for x in given):
            return _Column(pl.Series(name, [x if x is None else int(x) for x in values], pl.Int64))
    exact = pl.Series(name, [_number(x) for x in values], pl.Float64)
    if exact.count() == len(given):
        return _Column(exact)
    texts = [
        None if x is None or number != number else str(x).removesuffix(".0" * (number is not None))
        for x, number in zip(values, exact, strict=True)
    ]
    return _Column(pl.Series(name, texts, pl.String), exact.fill_nan(None))
