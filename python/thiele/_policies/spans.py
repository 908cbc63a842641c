"""The share of a Parquet dataset that one task reads."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple


class Span(NamedTuple):
    """`size` rows of one file, after its first `start`. Only their row groups are read."""

    path: Path
    start: int
    size: int
