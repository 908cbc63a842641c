"""A bridge as users see it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from thiele.display import Viewable
from thiele.projection.bridge.ledger import FIGURES, KEYS, Totals
from thiele.projection.bridge.steps import Kind

if TYPE_CHECKING:
    import polars as pl


class Movement(Viewable):
    """The `opening` reserve plus the `steps`, which are by name, is the `closing` one.

    `transitions` has the `actual` and `expected` number of each move, and the `amount` that their
    difference adds to the reserve. `unexplained` has each row of either file that could not be
    accounted for: its `id`, `cause`, `file`, `row`, `reserve`, and `amount` in the bridge.
    """

    def __init__(self, totals: Totals, by: Sequence[str]) -> None:
        import polars as pl

        self._by, lines = list(by), totals.lines
        if by:
            # Every group gets every step, whichever buckets its policies fell in.
            every = lines.select(by).unique().join(lines.select(KEYS).unique(), how="cross")
            lines = pl.concat([lines, every], how="diagonal").group_by(*by, *KEYS).sum()
        self._lines = lines.sort(*by, *KEYS)
        whole = self._lines.group_by(KEYS).agg(pl.col("amount").sum()).sort(KEYS)
        self.steps: dict[str, float] = dict(whole.select("step", "amount").iter_rows())
        self.opening = self.steps.pop("opening", 0.0)
        self.closing = self.steps.pop("closing", 0.0)
        prefix = "experience: "
        self.transitions = self._lines.filter(pl.col("step").str.starts_with(prefix)).select(
            *by, pl.col("step").str.strip_prefix(prefix).alias("transition"), *FIGURES[1:], "amount"
        )
        self.unexplained = pl.concat(totals.unexplained).sort(
            "cause", "id", "file", "row", descending=[False, False, True, False]
        )

    def to_frame(self) -> pl.DataFrame:
        """Each `step` with its `amount` and `kind`, from opening to closing, for each group."""
        import polars as pl

        kinds = {kind.value: kind.name.lower() for kind in Kind}
        kind = pl.col(KEYS[0]).replace_strict(kinds, return_dtype=pl.String).alias("kind")
        return self._lines.select(*self._by, "step", "amount", kind)

    def _rows(self) -> Sequence[tuple[str, object]]:
        rows = [("opening", self.opening), *self.steps.items(), ("closing", self.closing)]
        texts = [f"{round(amount, 2) + 0.0:,.2f}" for _, amount in rows]
        width = max(map(len, texts))
        return [(name, text.rjust(width)) for (name, _), text in zip(rows, texts, strict=True)]
