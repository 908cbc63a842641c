"""Mortality improvement scales."""

from __future__ import annotations

from typing import Any

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.formula import Formula
from thiele.formulas.functions import exp, floor, lookup, rank, year


class Scale:
    """Yearly falls in q, by age or by `[age][calendar year]`. Apply it with `Table.improved`.

    `rates` are fractions, so 0.01 is a fall of 1%. They begin at `first_age`, and at `first_year`
    if they are by year too. `name` is for messages and displays.

    The rate of a year takes q from the year before to that year. As published scales intend, the
    first and last ages and years hold on beyond them.

    >>> table = th.Table.from_q([0.01], 60).improved(th.Scale([0.02], 60), base_year=2020)
    >>> round(th.probability(table)(age=60, year=2022), 6)  # 0.01 × 0.98²
    0.009604
    """

    def __init__(
        self, rates: Any, first_age: int, first_year: int | None = None, *, name: str | None = None
    ) -> None:
        by_year = first_year is not None
        values = limits.array(rates, "the improvement rates", 2 if by_year else 1)
        if values.size > limits.TABLE_CELLS or (np.abs(values) >= 1).any():
            raise InputError(
                f"a scale needs at most {limits.TABLE_CELLS:,} rates, each between -1 and 1"
            )
        self._rates = values.reshape(len(values), -1)
        self._first_age = limits.whole(first_age, "first_age")
        self._first_year = limits.whole(first_year, "first_year") if by_year else None
        self.name = name

    @property
    def refusal(self) -> str:
        """Why this is not a rate."""
        return (
            f'"{self.name or "this"}" is an improvement scale, not a table of rates: '
            "apply it with table.improved(scale, base_year)"
        )

    @property
    def description(self) -> str:
        """What the scale is indexed by, and its ranges."""
        ages, years = self._rates.shape
        text = f"improvement at ages {self._first_age} to {self._first_age + ages - 1}"
        if self._first_year is None:
            return text
        return f"{text}, years {self._first_year} to {self._first_year + years - 1}"

    def to_frame(self) -> Any:
        """The rates as a Polars frame, one row a cell."""
        import polars as pl

        ages, years = np.indices(self._rates.shape).reshape(2, -1)
        columns = {"age": self._first_age + ages}
        if self._first_year is not None:
            columns["year"] = self._first_year + years
        return pl.DataFrame({**columns, "improvement": self._rates.ravel()})

    def factor(self, age: Formula, base_year: int) -> Formula:
        """The ratio of q in the current calendar year to q in `base_year`, at the formula `age`."""
        ages, years = self._rates.shape
        first = base_year if self._first_year is None else self._first_year
        slopes = np.log1p(-self._rates)
        # In column k the logarithm of the factor is intercept + slope · (year - first).
        intercepts = np.cumsum(slopes, axis=1) - slopes * np.arange(years)
        base = int(np.clip(base_year - first, 0, years - 1))
        intercepts -= (intercepts[:, base] + slopes[:, base] * (base_year - first))[:, None]
        cell = rank(age, self._first_age + np.arange(1, ages)) * years if ages > 1 else 0.0 * age
        if years > 1:
            cell += rank(year, first + np.arange(1, years))
        return exp(lookup(cell, intercepts) + lookup(cell, slopes) * (floor(year) - first))

    def __repr__(self) -> str:
        return f"<Scale {self.name or 'without a name'}: {self.description}>"
