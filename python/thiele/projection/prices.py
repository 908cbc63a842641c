"""The premium at which a policy earns a target margin, net present value or rate of return."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.controls import LEVEL
from thiele._jobs import runner
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.pandas_frames import like_input
from thiele._systems.equivalence import SOLVE
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.formulas.choices import Choice
from thiele.interest import Curve, effective_rate
from thiele.interest import discount as discount_at
from thiele.io.options import FileOptions
from thiele.limits import Floats, Integers
from thiele.payments import At
from thiele.projection import shadows
from thiele.projection.accounts import Accounts
from thiele.projection.holding import Rules
from thiele.projection.profits import Tested, checked_discount, premiums_worth
from thiele.valuation.levels import balanced
from thiele.valuation.lineup import Part, gathered

if TYPE_CHECKING:
    import polars as pl

_LEAST_CHORD = 1e-4
"""Of the level. Over a shorter one the slope would be mostly error."""


def _with_premium(contract: Contract) -> Contract:
    """The contract, with a single premium at issue if it has no premiums."""
    if not isinstance(contract, Contract) or contract._groups["premiums"]:
        return contract
    if contract._natural:
        raise InputError("price needs a premium level, which natural premiums do not have")
    return _single(contract)


@lru_cache(maxsize=64)
def _single(contract: Contract) -> Contract:
    return contract._with({**contract._groups, "premiums": {"single premium": At(0, None)}})


@dataclass(frozen=True)
class PriceJob(Tested):
    """The level is that at which the NPV is `npv` plus `margin` times the premiums' value."""

    margin: float = 0.0
    npv: float = 0.0
    target: str = ""
    """In words."""

    @classmethod
    def for_target(cls, test: Tested, margin: object, npv: object, irr: object) -> PriceJob:
        given = {n: x for n, x in (("margin", margin), ("npv", npv), ("irr", irr)) if x is not None}
        if len(given) != 1:
            raise InputError("price needs one target: margin, npv or irr")
        ((name, value),) = given.items()
        number, contract = limits.number(value, name), test.contract
        changes: dict[str, Any] = {name: number, "target": f"{name} of {number:g}"}
        if name == "irr":
            changes = {"discount": effective_rate(number, "irr"), "target": changes["target"]}
        elif test.discount is None:
            raise InputError(f"a target {name} needs a discount")
        if name == "margin" and abs(number) >= 1:
            raise InputError(f"no premium reaches a margin of {number:g} (write 5% as 0.05)")
        priced = (
            contract._mapped(_with_premium)
            if isinstance(contract, Choice)
            else _with_premium(contract)
        )
        return cls(**{**vars(replace(test)), "contract": priced, **changes})

    def _npvs(self, accounts: Accounts, book: Book) -> Floats:
        found = np.zeros(book.size)
        for rows, figures in accounts.each(book):
            profits = figures["profit"]
            used = np.flatnonzero(profits.any(axis=0))
            v = discount_at(checked_discount(self.discount), used / self.frequency)
            found[rows] = (profits[:, used] * v).cumsum(axis=1)[:, -1] if used.size else 0.0
        return found

    def _by_secants(self, accounts: Accounts, book: Book, due: Floats) -> Floats:
        """As `balanced`, for the shortfall from the target."""

        def shortfall(rows: Integers, levels: Floats) -> Floats:
            npvs = self._npvs(accounts, book.take(rows).steered({LEVEL: levels}))
            found: Floats = self.npv + due[rows] * levels - npvs
            return found

        level, income = np.ones(book.size), np.zeros(book.size)
        short = shortfall(np.arange(book.size), level)

        def equation(rows: Integers, levels: Floats) -> Floats:
            now, chord = shortfall(rows, levels), levels - level[rows]
            apart = np.abs(chord) > _LEAST_CHORD * np.abs(levels)
            income[rows[apart]] = (short[rows] - now)[apart] / chord[apart]
            level[rows[apart]], short[rows[apart]] = levels[apart], now[apart]
            return np.array([now + levels * income[rows], income[rows], income[rows] - 1e-12])

        return balanced(equation, book.size, accounts.effort.rtol)

    def _by_shadows(self, accounts: Accounts, book: Book, due: Floats) -> Floats:
        options = accounts.plan, accounts.frequency, checked_discount(self.discount)

        def run(state: str, own: Book) -> Floats:
            program = accounts.plans[-1].programs.of(shadows.profit_system, state, *options)
            return program.run(accounts.bounded(own), accounts.effort)

        cost, income = book.gather(run)
        return np.array([cost + self.npv, income - due, income - due - 1e-12])

    def _levels(self, part: Part) -> dict[str, Floats]:
        accounts, discount = self.accounts(part), checked_discount(self.discount)
        book, due = part.book.steered({LEVEL: 1.0, SOLVE: 0.0}), np.zeros(part.book.size)
        if self.margin:
            due = self.margin * premiums_worth(part.plan, book, part.effort, discount)
        quick = shadows.applies(accounts, book) and ~np.asarray(
            shadows.outlasting(part.plan, book, part.effort)
        )
        found = np.empty((3, book.size))
        for way, chosen in ((self._by_shadows, quick), (self._by_secants, np.logical_not(quick))):
            if np.all(chosen):
                found = way(accounts, book, due)
            elif np.any(chosen):
                found[:, chosen] = way(accounts, book.take(np.flatnonzero(chosen)), due[chosen])
        cost, income, solvable = found
        book.refuse(
            ~(solvable >= 0),
            f"no premium reaches the {self.target}: a higher one does not bring the profit nearer. "
            "Check that premiums are still due, and what is paid out of them.",
        )
        book.refuse(cost < 0, f"no premium reaches the {self.target}: even 0 would exceed it")
        return {"premium": cost / income}

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> pl.DataFrame:
        import polars as pl

        lineup = self.lineup
        good, found = lineup.attempt(chunk, self._levels, rejects)
        ids = good.ids(lineup.effort.workers(good.book.size))
        return pl.DataFrame({"id": ids, **gathered(good.book.size, ["premium"], found)})

    def result(self, pieces: Iterable[pl.DataFrame]) -> pl.DataFrame:
        import polars as pl

        return pl.concat(pieces, rechunk=False)


def price(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    *,
    reserving: Bases | None,
    discount: float | Curve | None = None,
    margin: float | None = None,
    npv: float | None = None,
    irr: float | None = None,
    frequency: int = 1,
    net: bool = False,
    floor: float | None = None,
    zeroise: bool = False,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Any:
    """The premium level at which each policy's `profit_test` gives the `margin`, `npv` or `irr`.

    That is a number for one policy, and otherwise a frame of `id` and `premium`. A premium that a
    policy gives is not used. A contract without premiums gets a single one.

    Give one target. `margin` is a share of the premiums' present value, such as 0.05. It and `npv`
    need a `discount`, and `irr` is an effective annual rate. `basis`, `reserving`, `frequency`,
    `net`, `floor` and `zeroise` are as in `profit_test`. `contract`, `policies`, `future`,
    `options`, `rtol` and `threads` are as in `th.value_portfolio`, and `client` as in
    `th.portfolio_cashflows`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> product = th.products.term_life(10, 100_000), basis, {"issue_age": 40}
    >>> round(th.projection.price(*product, reserving=None, discount=0, margin=0.2), 2)  # 1,000/0.8
    1250.0
    """
    rules = Rules.checked(net, floor, zeroise)
    test = Tested(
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
    job = PriceJob.for_target(test, margin, npv, irr)
    found = runner.run(job, policies, options, client=client)
    if isinstance(policies, Mapping) and not any(map(np.ndim, policies.values())):
        return float(found["premium"][0])
    return like_input(policies, found, same_rows=True)
