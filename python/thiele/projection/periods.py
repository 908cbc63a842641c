"""The periods of a projection, which count from the valuation date. Period 0 ends on it."""

from __future__ import annotations

from dataclasses import dataclass

from thiele._book.controls import START
from thiele._engine.linear import Grid, Phase
from thiele.errors import InputError
from thiele.formulas.formula import Formula
from thiele.formulas.functions import col, exp, floor, maximum, time
from thiele.formulas.lines import just_before
from thiele.formulas.spans import short_integral
from thiele.interest import Interest, accumulated, force_of, is_plain
from thiele.limits import SAME_DATE

_NOW = col("elapsed")


@dataclass(frozen=True)
class Periods:
    frequency: int
    earned: Interest

    def ends(self, last: Formula) -> Grid:
        """Those from the start of the sweep up to `last`."""
        f = float(self.frequency)
        first = floor((START - _NOW - SAME_DATE) * f) + 1.0
        count = floor((last - _NOW + SAME_DATE) * f) + 1.0 - first
        return Grid(_NOW + first / f, maximum(count, 0.0), 1 / f)

    def _growth(self, until: Formula) -> Formula:
        if is_plain(self.earned):
            return exp(accumulated(self.earned, time, until))
        found = short_integral(force_of(self.earned), time, until, 1 / self.frequency)
        if found is None:
            raise InputError(
                "the formula for interest steps too often within a period of the projection, or "
                "where no clock says. Give it as a curve or with th.steps."
            )
        return exp(found)

    def to_end(self, phase: Phase = Phase.AFTER_OBSERVING) -> Formula:
        """What 1 grows to by the period's end. Before observing, a period may end just now."""
        end = _NOW + (floor((time - _NOW) * float(self.frequency)) + 1.0) / self.frequency
        return self._growth(just_before(end) if phase == Phase.BEFORE_OBSERVING else end)

    @property
    def over_next(self) -> Formula:
        """What 1 grows to over the period that begins now."""
        return self._growth(time + 1 / self.frequency)
