"""Tables of probabilities, usable as the force that they imply."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.formulas.formula import Formula
from thiele.formulas.functions import log, lookup, reached, select
from thiele.formulas.layouts import (
    ByAge,
    ByAgeAndYear,
    ByClaimDuration,
    ByPolicyYear,
    Cell,
    Layout,
    Select,
)
from thiele.formulas.scales import Scale
from thiele.limits import Floats

Fractional = Literal["constant", "uniform", "balducci"]
Beyond = Literal["last", "close"] | None

CERTAIN = 1e20
"""The force that stands for q = 1. Everyone has moved after 1e-18 years."""

_LAST_MOMENT = 1e-7


@dataclass(frozen=True, eq=False)
class _Source:
    """Everything a table is made from."""

    layout: Layout
    name: str | None
    fractional: Fractional
    beyond: Beyond
    improvement: tuple[Scale, int] | None = None

    @property
    def label(self) -> str:
        return f'table "{self.name}"' if self.name else "the table"

    def explain(self, *keys: float) -> tuple[str, str | None]:
        own = keys if self.fractional == "constant" else keys[:-1]
        return self.layout.explain(self.label, self.beyond, *own)


class Table(Formula):
    """A table of probabilities q. As a formula it is the force that gives them.

    Make one with `th.read_table` or a `from_` method, which share these keywords. `fractional`
    spreads each q over its period: a "constant" force, "uniform" exits, or as "balducci" assumed,
    so that the rest of the period has its share of q. `beyond` says what follows the table's end:
    an error by default, the "last" rate, or a period with q = 1 to "close" it. `name` is for
    messages and displays. NaN marks an empty cell.

    >>> model = th.Model({("alive", "dead"): th.Table.from_q([0.1, 0.2], 90)})
    >>> th.life_table(model, {"issue_age": 90}, [1, 2]).survival.round(4).tolist()
    [0.9, 0.72]
    """

    __slots__ = ()

    def __init__(self, source: _Source) -> None:
        check_choice("fractional assumption", source.fractional, get_args(Fractional))
        if source.beyond is not None:
            check_choice("choice for beyond", source.beyond, ("last", "close"))
        cell = source.layout.cell(source.beyond)
        parts = [_force(cell, source), *cell.keys]
        if source.fractional != "constant":
            # `probability` reads the constant force, which must follow any rewriting of the table.
            parts.append(_force(cell, replace(source, fractional="constant")))
        super().__init__("bounded", tuple(parts), source)

    @classmethod
    def from_q(
        cls,
        q: Any,
        first_age: int = 0,
        *,
        fractional: Fractional = "constant",
        beyond: Beyond = None,
        name: str | None = None,
    ) -> Table:
        """A table by attained age, which changes on birthdays.

        `q` has a yearly probability for each age from `first_age`. `fractional`, `beyond` and
        `name` are as in `Table`.

        >>> table = th.Table.from_q([0.01, 0.02], first_age=60)
        >>> round(table(age=61.5), 6)  # the force, -log(0.98)
        0.020203
        """
        layout = ByAge(_probabilities(q, 1, name), limits.whole(first_age, "first_age"))
        return cls(_Source(layout, name, fractional, beyond))

    @classmethod
    def from_select(
        cls,
        select: Any,
        ultimate: Any = None,
        first_age: int = 0,
        first_ultimate_age: int = 0,
        *,
        fractional: Fractional = "constant",
        beyond: Beyond = None,
        name: str | None = None,
    ) -> Table:
        """`select[issue age][policy year]`, then `ultimate[attained age]`.

        It changes on policy anniversaries, with the issue age rounded down. The rows of `select`
        begin at `first_age`, and `ultimate` begins at `first_ultimate_age`. `fractional`, `beyond`
        and `name` are as in `Table`.

        >>> table = th.Table.from_select([[0.001, 0.002]], [0.004], 40, first_ultimate_age=42)
        >>> th.probability(table)(issue_age=40, time=[0, 1, 2]).round(4).tolist()
        [0.001, 0.002, 0.004]
        """
        layout = Select(
            _probabilities(select, 2, name),
            np.empty(0) if ultimate is None else _probabilities(ultimate, 1, name),
            limits.whole(first_age, "first_age", 0, limits.TERM),
            limits.whole(first_ultimate_age, "first_ultimate_age", 0, limits.TERM),
        )
        return cls(_Source(layout, name, fractional, beyond))

    @classmethod
    def from_years(
        cls,
        q: Any,
        first_age: int,
        first_year: int,
        *,
        fractional: Fractional = "constant",
        beyond: Beyond = None,
        name: str | None = None,
    ) -> Table:
        """`q[age][calendar year]`, which changes on birthdays and on New Year's Day.

        The rows of `q` begin at `first_age`, and its columns at `first_year`. `fractional`,
        `beyond` and `name` are as in `Table`.

        >>> table = th.Table.from_years([[0.010, 0.009], [0.012, 0.011]], 60, 2020)
        >>> round(th.probability(table)(age=61, year=2020), 4)
        0.012
        """
        first = limits.whole(first_age, "first_age"), limits.whole(first_year, "first_year")
        layout = ByAgeAndYear(_probabilities(q, 2, name), *first)
        return cls(_Source(layout, name, fractional, beyond))

    @classmethod
    def from_policy_years(
        cls,
        q: Any,
        *,
        fractional: Fractional = "constant",
        beyond: Beyond = None,
        name: str | None = None,
    ) -> Table:
        """A table by policy year from the first, such as one of lapses.

        `q` has a probability for each year. `fractional`, `beyond` and `name` are as in `Table`.

        >>> lapses = th.Table.from_policy_years([0.1, 0.05], beyond="last")
        >>> round(th.probability(lapses)(time=7), 4)
        0.05
        """
        return cls(_Source(ByPolicyYear(_probabilities(q, 1, name)), name, fractional, beyond))

    @classmethod
    def from_claims(
        cls,
        q: Any,
        edges: Any,
        first_age: int,
        *,
        fractional: Fractional = "constant",
        beyond: Beyond = None,
        name: str | None = None,
    ) -> Table:
        """`q[age at onset][k]`: the chance that a claim ends between `edges[k]` and the next.

        The edges are years in the current state. Before the first, no claim ends. The rows of `q`
        begin at `first_age`. `fractional`, `beyond` and `name` are as in `Table`.

        >>> recovery = th.Table.from_claims([[0.5, 0.2]], [0, 0.25, 1], first_age=40)
        >>> model = th.Model({("sick", "active"): recovery})
        >>> th.life_table(model, {"issue_age": 40}, [0.25, 1]).survival.round(4).tolist()
        [0.5, 0.4]
        """
        rates, bounds = _probabilities(q, 2, name), limits.increasing(edges, "edges")
        if len(bounds) != rates.shape[1] + 1 or bounds[0] < 0:
            raise InputError(f"{rates.shape[1]} periods need one edge more, from 0 or later")
        layout = ByClaimDuration(rates, bounds, limits.whole(first_age, "first_age"))
        return cls(_Source(layout, name, fractional, beyond))

    @property
    def name(self) -> str | None:
        """The name that the table's source gives it."""
        name: str | None = self._data.name
        return name

    @property
    def description(self) -> str:
        """What the table is indexed by, and its ranges."""
        return str(self._data.layout.describe())

    @property
    def ultimate(self) -> Table:
        """The ultimate rates of a select table, by attained age. A table by age is its own."""
        source: _Source = self._data
        layout = source.layout
        if isinstance(layout, ByAge | ByAgeAndYear):
            return self
        if not isinstance(layout, Select) or not layout.ultimate.size:
            raise InputError(f"{source.label} has no ultimate rates, only {self.description}")
        name = source.name and f"{source.name}, ultimate"
        by_age = ByAge(layout.ultimate, layout.first_ultimate_age)
        return Table(replace(source, layout=by_age, name=name))

    def to_frame(self) -> Any:
        """The probabilities as a Polars frame, one row a cell, before any improvement."""
        import polars as pl

        return pl.DataFrame(self._data.layout.columns()).filter(pl.col("q").is_not_nan())

    def improved(self, scale: Scale, base_year: int) -> Table:
        """The table, which holds in `base_year`, carried to other years by the `scale`.

        Policies then need an `issue_year`. `Scale` has an example.
        """
        source: _Source = self._data
        if not isinstance(scale, Scale):
            raise InputError(f"improved needs an improvement scale, not {scale!r}")
        if not isinstance(source.layout, ByAge | Select) or source.improvement:
            raise InputError(f"{source.label} is not a table by age for one calendar year")
        base = limits.whole(base_year, "base_year", 1600, 2400)
        return Table(replace(source, improvement=(scale, base)))

    def __repr__(self) -> str:
        return f"<Table {self.name or 'without a name'}: {self.description}>"


def _probabilities(values: Any, ndim: int, name: str | None) -> Floats:
    what = f'q of table "{name}"' if name else "q"
    q = limits.array(values, what, ndim, gaps=True)
    if q.size > limits.TABLE_CELLS:
        raise InputError(f"{what} has more than {limits.TABLE_CELLS:,} cells")
    if np.isnan(q).all():
        raise InputError(f"{what} has no values")
    for place in np.argwhere((q < 0) | (q > 1)):
        raise InputError(f"{what} must be from 0 to 1, not {q[tuple(place)]:g} at {place.tolist()}")
    return q


def _force(cell: Cell, source: _Source) -> Formula:
    if source.fractional == "constant" and source.improvement is None:
        with np.errstate(divide="ignore"):
            forces = np.minimum(-np.log1p(-cell.q), CERTAIN)
        return lookup(cell.index, forces) / cell.length
    q = lookup(cell.index, cell.q)
    certain = reached(q, 1.0)
    if source.improvement is not None:
        scale, base_year = source.improvement
        q = select(certain, 1.0, q * scale.factor(cell.age, base_year))
        certain = reached(q, 1.0)
        q = select(certain, 1.0, q)
    if source.fractional == "constant":
        # The last factor undoes the rounding of 1 - q, as log1p would.
        alive = 1.0 - q
        force = select(1.0 - alive, -log(alive) * q / (1.0 - alive), q)
        return select(certain, CERTAIN, force) / cell.length
    if source.fractional == "balducci":
        return select(certain, CERTAIN, q / (1.0 - q * (1.0 - cell.fraction))) / cell.length
    # Uniform exits with q = 1 have an infinite force at the period's end. Whoever is left in
    # its last moment moves at once.
    last = reached(cell.fraction - select(certain, 1.0 - _LAST_MOMENT, 2.0), 0.0)
    return select(last, CERTAIN, q / (1.0 - q * cell.fraction)) / cell.length
