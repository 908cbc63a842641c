"""The run-off of a book: what is paid, held and earned in each period."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts, leaves
from thiele._book.columns import Needs
from thiele._jobs import runner
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.pandas_frames import like_input
from thiele._systems.plan import Plan, plan_of
from thiele.contract import CEDED
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.projection import sources
from thiele.projection.accounts import UNUSED, Accounts, Figures
from thiele.projection.equations import FLOWS, STOCKS, counted, left_in
from thiele.projection.holding import PLAIN, Rules
from thiele.valuation import pricing
from thiele.valuation.cashflows import added
from thiele.valuation.jobs import ReservingJob
from thiele.valuation.lineup import RESERVING, Part
from thiele.valuation.portfolio import column_names

if TYPE_CHECKING:
    import polars as pl

_NET = ("interest", *STOCKS, "profit")
_PERIOD = "start"
"""The column that numbers the periods of a piece. No group can have the name of a result column."""


@dataclass(frozen=True)
class RunOffJob(ReservingJob):
    frequency: int = 12
    by: tuple[str, ...] = ()
    rules: Rules = PLAIN

    @property
    def needs(self) -> Needs:
        limits.whole(self.frequency, "frequency", 1, limits.FREQUENCY)
        for name in set(self.by) & {"start", "end", *self._columns()}:
            raise InputError(f'a run-off cannot be grouped by "{name}", which is a result column')
        return self.lineup.needs.keeping(self.by)

    def _states(self) -> list[str]:
        plans = self.lineup.plans
        return list(dict.fromkeys(state for plan in plans for state in plan.basis.model.states))

    def _columns(self) -> list[str]:
        lineup = self.lineup
        bases = [plan.basis for plan in lineup.plans] + leaves(self.reserving or self.basis)
        states = self._states()
        links = dict.fromkeys(key for basis in bases for key in basis.model._links)
        names = ["premiums", "benefits", "expenses", "interest", *map(counted, states), *STOCKS]
        names += ["profit", *map(sources.source_of, links), sources.INTEREST, sources.EXPENSES]
        names += [sources.FLOORS] * (self.rules.floor is not None)
        names += [sources.NEW_BUSINESS] * self.future
        if any(plan.ceded for plan in lineup.plans):
            names += [CEDED, *(f"net_{name}" for name in _NET)]
        for name in {name for name in names if names.count(name) > 1}:
            raise InputError(f'two results would both be called "{name}". Rename a state.')
        return names

    def _of(self, part: Part, book: Book) -> Figures:
        """Gross, and then net of reinsurance."""
        plan, reserving = part.plan, part.others.get(RESERVING, part.plan.basis)

        def total(plan: Plan, *, detail: bool) -> Figures:
            options = self.rules, part.effort, int(self.frequency)
            return Accounts(plan, reserving, *options, detail=detail).total(book)

        found = net = total(plan, detail=True)
        if plan.ceded and not plan.is_net:
            net = total(plan_of(plan.contract.net(), plan.basis), detail=False)
        return found | {CEDED: net[CEDED], **{f"net_{name}": net[name] for name in _NET}}

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> pl.DataFrame:
        """Totals for each group and period, which add up over chunks."""
        import polars as pl

        names = [*self._columns(), *map(left_in, self._states())]
        keys = chunk.frame.select(self.by)

        def rows(part: Part, book: Book) -> pl.DataFrame:
            found = self._of(part, book)
            count = max(2, *map(len, found.values()))
            columns = {n: added(np.zeros(count), found.get(n, np.zeros(0))) for n in names}
            return pl.DataFrame({_PERIOD: np.arange(count), **columns})

        def work(part: Part) -> list[pl.DataFrame]:
            book = pricing.priced(part.plan, part.book, part.effort)
            if not self.by:
                return [rows(part, book)]
            own = keys if book.positions is None else keys[book.positions]
            groups = own.with_row_index(_PERIOD).group_by(self.by, maintain_order=True).all()
            return [
                groups[k]
                .drop(_PERIOD)
                .join(rows(part, book.take(index.to_numpy().astype(np.int64))), how="cross")
                for k, index in enumerate(groups[_PERIOD])
            ]

        found = self.lineup.attempt(chunk, work, rejects)[1]
        schema: dict[str, Any] = {
            **keys.schema,
            _PERIOD: pl.Int64,
            **dict.fromkeys(names, pl.Float64),
        }
        return self._summed([pl.DataFrame(schema=schema), *(x for _, own in found for x in own)])

    def _summed(self, frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
        import polars as pl

        return pl.concat(frames).group_by(*self.by, _PERIOD, maintain_order=True).sum()

    def result(self, pieces: Iterable[pl.DataFrame]) -> pl.DataFrame:
        import polars as pl

        totals = reduce(lambda a, b: self._summed([a, b]), pieces).sort(*self.by, _PERIOD)
        period, flows = pl.col(_PERIOD), [name for name in FLOWS if name in totals.columns]
        # Only a whole group ends with its payments, or its counts would depend on how it was split.
        group = self.by or (pl.lit(0),)
        size = pl.sum_horizontal(pl.col(*flows, *STOCKS).abs())
        in_use = totals.with_columns((size > UNUSED * size.sum().over(group)).alias("end"))
        kept = (
            pl.col(counted(state)) + pl.col(left_in(state)).cum_sum().over(group)
            for state in self._states()
        )
        last = pl.when("end").then(period).otherwise(1).max().over(group).clip(1)
        totals = in_use.with_columns(kept).filter(period <= last)
        # What is due on the valuation date is in the first period, and in the reserve that opens
        # it.
        opening = (
            pl.col(x) + pl.when(period == 1).then(pl.col(x).shift()).otherwise(0) for x in flows
        )
        totals = totals.with_columns(opening).filter(period > 0)
        ends = totals[_PERIOD].to_numpy()
        span = [pl.Series(n, x / self.frequency) for n, x in (("start", ends - 1), ("end", ends))]
        return (
            totals.drop(_PERIOD)
            .with_columns(span)
            .select(*self.by, "start", "end", *self._columns())
        )


def run_off(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    *,
    reserving: Bases | None = None,
    frequency: int = 12,
    by: str | Sequence[str] | None = (),
    net: bool = False,
    floor: float | None = None,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Any:
    """What is expected in each 1/`frequency` of a year from now, in total or `by` policy columns.

    `basis` is what happens and what is earned. Reserves are held on `reserving`, which is by
    default the same: for the benefits alone at its own premium if `net`, and at least `floor` for
    each policy and state. A row has the period's `premiums`, `benefits`, `expenses` and `interest`,
    the `count_<state>`, `reserve` and `outstanding` claims at its end, and the `profit` with its
    sources.

    `contract`, `policies`, `future`, `options`, `rtol` and `threads` are as in
    `th.value_portfolio`, and `client` as in `th.portfolio_cashflows`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0)
    >>> contract, book = th.products.term_life(2, 1000), {"issue_age": [90], "count": [100]}
    >>> years = th.projection.run_off(contract, basis, book, frequency=1)
    >>> [(round(n), round(paid)) for n, paid in years.select("count_alive", "benefits").rows()]
    [(90, 10000), (81, 9000)]
    """
    names, rules = tuple(column_names(by, "by")), Rules.checked(net, floor)
    job = RunOffJob(
        contract,
        basis,
        reserving,
        frequency,
        names,
        rules,
        future=future,
        rtol=rtol,
        threads=threads,
    )
    found = runner.run(job, policies, options, client=client)
    return like_input(policies, found)
