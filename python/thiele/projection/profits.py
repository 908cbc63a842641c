"""Profit testing.

See Dickson, Hardy and Waters, "Actuarial Mathematics for Life Contingent Risks".
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.columns import Needs
from thiele._book.controls import FUTURE
from thiele._engine.program import Effort
from thiele._jobs import runner
from thiele._policies.batches import Chunk, Rejects
from thiele._systems.equivalence import TOTALS
from thiele._systems.plan import Plan
from thiele.contract import CEDED, Contract
from thiele.display import Viewable
from thiele.interest import Curve, effective_rate
from thiele.interest import discount as discount_at
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.projection.accounts import Accounts, Figures, added, periods_in_use
from thiele.projection.equations import STOCKS
from thiele.projection.holding import PLAIN, Rules, at_same_prices
from thiele.projection.returns import internal_rates
from thiele.valuation import pricing
from thiele.valuation.future import deferral
from thiele.valuation.jobs import ReservingJob
from thiele.valuation.lineup import RESERVING, Part

if TYPE_CHECKING:
    import polars as pl

_SHOWN = ("premiums", "benefits", "expenses", "interest", *STOCKS)


def checked_discount(discount: object, what: str = "discount") -> float | Curve:
    return discount if isinstance(discount, Curve) else effective_rate(discount, what)


def _premiums_alone(plan: Plan, discount: float | Curve) -> Plan:
    contract = plan.contract
    if not plan.natural:
        contract = Contract(contract.term, None, contract.premiums)
    return Plan(contract, at_same_prices(plan, plan.basis.model, discount))


def premiums_worth(plan: Plan, book: Book, effort: Effort, discount: float | Curve) -> Floats:
    """The value of each priced policy's premiums at the valuation date, at that discount."""
    if not plan.pattern and not plan.natural:
        return np.zeros(book.size)
    alone = plan.cache.get((_premiums_alone, discount), lambda: _premiums_alone(plan, discount))
    worth: Floats = pricing.values_at_level(alone, book, effort)[TOTALS.index("pv_premiums")]
    return worth * deferral(alone.basis, book, effort) if FUTURE in book else worth


class ProfitTest(Viewable):
    """The profits of a policy or a book, and the measures of them.

    `signature[k]` is the profit expected at `times[k]` years from now. `irr` is None unless exactly
    one rate makes `npv` 0, and `irrs` has all that do. `payback` is the first time by which the
    discounted profits have made good the losses, or None. `margin` is None if there are no
    premiums.
    """

    def __init__(
        self,
        figures: Figures,
        premiums: float,
        frequency: int,
        discount: float | Curve,
        rtol: float,
    ) -> None:
        count = periods_in_use(figures)
        names = [*_SHOWN, *[CEDED] * bool(figures.get(CEDED, np.zeros(1)).any()), "profit"]
        self._columns = {n: np.pad(figures.get(n, np.zeros(0)), (0, count))[:count] for n in names}
        self.signature, self.times = self._columns.pop("profit"), np.arange(count) / frequency
        self._worth = self.signature * discount_at(discount, self.times)
        self.npv, self.pv_premiums = float(self._worth.sum()), premiums
        self.margin = self.npv / premiums if premiums else None
        noise = rtol * np.abs(list(self._columns.values())).sum(axis=0)
        self.irrs = internal_rates(self.times, self.signature, noise)
        self.irr = self.irrs[0] if len(self.irrs) == 1 else None
        behind = np.cumsum(self._worth) < -np.maximum.accumulate(noise)
        caught_up = np.flatnonzero(np.logical_or.accumulate(behind) & ~behind)
        self.payback = (
            float(self.times[caught_up[0]]) if caught_up.size else None if behind.any() else 0.0
        )

    @property
    def irr_note(self) -> str:
        """The internal rate of return in words, or why there is none."""
        rates = ", ".join(f"{rate:.4%}" for rate in self.irrs)
        if len(self.irrs) > 1:
            return f"not unique: the NPV is 0 at each of {rates}"
        return rates or "none: the NPV has the same sign at every rate"

    def to_frame(self) -> pl.DataFrame:
        """One row for the valuation date and one for each period's end, with its accounts."""
        import polars as pl

        worth = {"present_value": self._worth, "cumulative": np.cumsum(self._worth)}
        return pl.DataFrame(
            {"time": self.times, **self._columns, "signature": self.signature, **worth}
        )

    def _rows(self) -> Sequence[tuple[str, object]]:
        return [
            ("net present value", self.npv),
            ("margin", "none, without premiums" if self.margin is None else f"{self.margin:.4%}"),
            ("internal rate of return", self.irr_note),
            ("discounted payback", "never" if self.payback is None else f"{self.payback:g} years"),
        ]


class Profits(NamedTuple):
    """Of some policies: their accounts by period, and the value of their premiums."""

    figures: Figures
    premiums: float


@dataclass(frozen=True)
class Tested(ReservingJob):
    """What a profit test and a price have in common. Without `reserving`, no reserves are held."""

    discount: float | Curve | None = None
    frequency: int = 1
    rules: Rules = PLAIN

    @property
    def needs(self) -> Needs:
        limits.whole(self.frequency, "frequency", 1, limits.FREQUENCY)
        checked_discount(self.discount)
        return self.lineup.needs

    def accounts(self, part: Part) -> Accounts:
        options = part.others.get(RESERVING), self.rules, part.effort, int(self.frequency)
        return Accounts(part.plan, *options, detail=False)


class ProfitJob(Tested):
    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Profits:
        def work(part: Part) -> Profits:
            book = pricing.priced(part.plan, part.book, part.effort)
            worth = premiums_worth(part.plan, book, part.effort, checked_discount(self.discount))
            return Profits(self.accounts(part).total(book), float(worth @ book.array("count")))

        return _summed(found for _, found in self.lineup.attempt(chunk, work, rejects)[1])

    def result(self, pieces: Iterable[Profits]) -> ProfitTest:
        options = int(self.frequency), checked_discount(self.discount), self.lineup.effort.rtol
        figures, premiums = _summed(pieces)
        return ProfitTest(figures, premiums, *options)


def _summed(pieces: Iterable[Profits]) -> Profits:
    total = Profits({}, 0.0)
    for figures, premiums in pieces:
        total = Profits(added(total.figures, figures), total.premiums + premiums)
    return total


def profit_test(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    *,
    reserving: Bases | None,
    discount: float | Curve,
    frequency: int = 1,
    net: bool = False,
    floor: float | None = None,
    zeroise: bool = False,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> ProfitTest:
    """The profits of one policy or a book, `frequency` times a year, valued at `discount`.

    `basis` is what happens and what is earned. Reserves are held on `reserving`, or not at all if
    that is None: for the benefits alone at its own premium if `net`, and at least `floor` for each
    policy and state. With `zeroise` they are instead the least, from the floor or 0, that leave no
    later loss.

    `discount` is an effective annual rate or a `Curve`. `contract`, `policies`, `future`,
    `options`, `rtol` and `threads` are as in `th.value_portfolio`, and `client` as in
    `th.portfolio_cashflows`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> product = th.products.term_life(1, 100_000), basis, {"issue_age": 40, "premium": 1110}
    >>> round(th.projection.profit_test(*product, reserving=None, discount=0.1).npv, 2)  # 110 / 1.1
    100.0
    """
    rules = Rules.checked(net, floor, zeroise)
    job = ProfitJob(
        contract,
        basis,
        reserving,
        discount,
        frequency,
        rules,
        future=future,
        rtol=rtol,
        threads=threads,
    )
    return runner.run(job, policies, options, client=client)
