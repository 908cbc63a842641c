"""Readable text and notebook views, from one list of rows."""

from __future__ import annotations

import html
from collections.abc import Sequence


class Viewable:
    """Gives `repr` and a notebook view to a class that lists its own `_rows`."""

    __slots__ = ()

    def _rows(self) -> Sequence[tuple[str, object]]:
        raise NotImplementedError

    def _cells(self) -> list[tuple[str, str]]:
        return [
            (name, f"{value:,.10g}" if isinstance(value, float) else str(value))
            for name, value in self._rows()
        ]

    def __repr__(self) -> str:
        cells = self._cells()
        width = max((len(name) for name, _ in cells), default=0)
        lines = [f"  {name:<{width}}  {text}" for name, text in cells]
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self._cells()
        )
        return f"<table><caption {left}>{type(self).__name__}</caption>{rows}</table>"
