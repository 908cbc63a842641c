"""Two sets of policies matched by id, and what is wrong with the ids that do not match."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._policies.batches import Chunk
from thiele.limits import Floats, Integers
from thiele.projection.bridge.steps import Cause

if TYPE_CHECKING:
    import polars as pl

_SLACK = 4 / 365
"""Months and years differ in length, so `elapsed` may advance by this much more or less."""


@dataclass(frozen=True)
class Seen:
    """What the new file says of the opening policies at the positions `rows`.

    `until` is the closing date in years since issue. Unless a policy is `present` and has no
    `cause`, its `state`, `duration` and `count` mean nothing.
    """

    rows: Integers
    present: Any
    cause: Integers
    until: Floats
    state: pl.Series
    duration: Floats
    count: Floats
    slack: float

    def take(self, index: Integers | None) -> Seen:
        if index is None:
            return self
        columns = {name: x[index] for name, x in vars(self).items() if name != "slack"}
        return replace(self, **columns)

    def codes(self, states: Sequence[str]) -> Integers:
        """Each state's position, or -1 if the model lacks it. No state means the first."""
        import polars as pl

        named = self.state.fill_null(states[0]).cast(pl.Enum(states), strict=False)
        return named.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()


@dataclass(frozen=True)
class Match:
    """`partner` has each new row's position among the old ones, or -1. `cause` is for new rows."""

    seen: Seen
    partner: Integers
    cause: Integers


def _id_faults(ids: pl.Series, twice: pl.Series) -> Integers:
    cause = np.where(ids.is_in(twice.to_list()).fill_null(False), Cause.DUPLICATED, Cause.NONE)
    return np.where((ids.str.strip_chars() == "").fill_null(True), Cause.NO_ID, cause)


def match(old: Chunk, new: Chunk, years: float) -> Match:
    import polars as pl

    ids = old.frame["id"], new.frame["id"]
    twice = pl.concat([own.filter(own.is_duplicated()) for own in ids]).drop_nulls().unique()
    before, after = (_id_faults(own, twice) for own in ids)
    good = [
        own.to_frame().with_row_index(name).filter(cause == Cause.NONE)
        for own, name, cause in zip(ids, ("old", "new"), (before, after), strict=True)
    ]
    pairs = good[0].join(good[1], on="id")
    i, j = (pairs[name].to_numpy().astype(np.int64) for name in ("old", "new"))
    partner = np.full(new.book.size, -1)
    partner[j] = i

    slack, elapsed = min(_SLACK, years / 4), new.book.array("elapsed")
    until = old.book.array("elapsed") + years
    on_time = np.abs(elapsed[j] - until[i]) <= slack
    until[i[on_time]] = elapsed[j[on_time]]
    before[i[~on_time]] = Cause.WRONG_ELAPSED
    after[(partner < 0) & (after == Cause.NONE) & (elapsed > years + slack)] = Cause.ISSUED_EARLIER

    size = old.book.size
    present, (duration, count) = before != Cause.NONE, np.zeros((2, size))
    present[i], count[i] = True, new.book.array("count")[j]
    # A product that does not read the duration may leave it blank.
    duration[i] = np.nan_to_num(new.book.array("duration")[j])
    state = pl.repeat(None, size, dtype=pl.String, eager=True)
    if "state" in new.frame.columns and i.size:
        index = np.zeros(size, dtype=np.int64)
        index[i] = j
        state = new.frame["state"].gather(index)
    seen = Seen(np.arange(size), present, before, until, state, duration, count, slack)
    return Match(seen, partner, after)
