"""Birth cohorts projected together, with the transfers between ages and between cohorts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.controls import FIXED, LEVEL
from thiele._policies import batches
from thiele._systems.features import Analysis
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.plan import Plan
from thiele.contract import CEDED
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.limits import SAME_DATE
from thiele.valuation import cashflows, pricing
from thiele.valuation.life_table import occupancy
from thiele.valuation.lineup import Lineup, Part, gathered
from thiele.valuation.portfolio import with_level

if TYPE_CHECKING:
    import polars as pl

    from thiele._engine.program import Effort


class Projection(Viewable):
    """Cohorts by calendar year, as Polars frames.

    `population` counts each cohort by state as each year begins. `payments` has its expected
    payments in each year, at its own premium. `pay_as_you_go` has the contribution `rate`, a
    level of the premium pattern, that balances each year. `cohorts` has each one's own `premium`,
    and its net present value at entry under the `group_premium` and under those rates. Ceded
    payments set no level, and count in those values only for a contract that is net of them.
    """

    def __init__(
        self, population: pl.DataFrame, flows: pl.DataFrame, cohorts: pl.DataFrame, interest: float
    ) -> None:
        import polars as pl

        self.population = population
        sign, ceded = pl.col("sign"), pl.col("kind") == CEDED
        gross = pl.when(ceded).then(0.0).otherwise(sign)
        keys = ["cohort", "year", "age"]
        self._yearly = (
            flows.group_by(keys, maintain_order=True)
            .agg(
                outgo=(gross * pl.col("fixed")).sum(),
                base=(-gross * pl.col("unit")).sum(),
                gross_outgo=(gross * pl.col("pv_fixed")).sum(),
                gross_base=(-gross * pl.col("pv_unit")).sum(),
                pv_outgo=(sign * pl.col("pv_fixed")).sum(),
                pv_base=(-sign * pl.col("pv_unit")).sum(),
            )
            .join(cohorts.select("cohort", "premium"), on="cohort", maintain_order="left")
        )
        priced = flows.join(cohorts.select("cohort", "premium"), on="cohort", maintain_order="left")
        self.payments = priced.select(
            *keys,
            "payment",
            "kind",
            amount=pl.col("fixed") + pl.col("premium") * pl.col("unit"),
            present_value=pl.col("pv_fixed") + pl.col("premium") * pl.col("pv_unit"),
        )
        years = self._yearly.group_by("year").agg(pl.col("outgo", "base").sum()).sort("year")
        paying = pl.col("base") > 1e-9 * pl.col("base").max()
        self.pay_as_you_go = years.with_columns(
            rate=pl.when(paying).then(pl.col("outgo") / pl.col("base")),
            unfunded=pl.when(paying).then(0.0).otherwise(pl.col("outgo")),
        )
        rates = self.pay_as_you_go.select("year", pl.col("rate").fill_null(0.0))
        self._yearly = self._yearly.join(rates, on="year", maintain_order="left")
        values = self._yearly.group_by("cohort").agg(
            pl.col("pv_outgo", "pv_base", "gross_outgo", "gross_base").sum(),
            paid=(pl.col("rate") * pl.col("pv_base")).sum(),
        )
        table = cohorts.join(values, on="cohort", how="left", maintain_order="left").fill_null(0.0)
        entry = table["entry_year"].to_numpy()
        v = (1 + interest) ** (entry.min() - entry)
        self.group_premium = float(
            v @ table["gross_outgo"].to_numpy() / (v @ table["gross_base"].to_numpy())
        )
        self.cohorts = table.select(
            *cohorts.columns,
            npv_group=pl.col("pv_outgo") - self.group_premium * pl.col("pv_base"),
            npv_pay_as_you_go=pl.col("pv_outgo") - pl.col("paid"),
        )

    def by_stage(self, ages: Sequence[float]) -> pl.DataFrame:
        """What each cohort receives less what it pays, in the stages of life that begin at `ages`.

        The values are at entry: `funded` at its own premium, and `pay_as_you_go` at the rates.
        A calendar year belongs to the stage in which the cohort begins it.
        """
        import polars as pl

        edges = limits.increasing(ages, "the ages at which stages begin")
        stage = np.searchsorted(edges, self._yearly["age"].to_numpy() + SAME_DATE, "right") - 1
        if (stage < 0).any():
            raise InputError(f"the first stage must begin by age {self._yearly['age'].min()!r}")
        net = {"funded": "premium", "pay_as_you_go": "rate"}
        return (
            self._yearly.with_columns(from_age=edges[stage])
            .group_by("cohort", "from_age", maintain_order=True)
            .agg(
                (pl.col("pv_outgo") - pl.col(level) * pl.col("pv_base")).sum().alias(name)
                for name, level in net.items()
            )
        )

    def _rows(self) -> Sequence[tuple[str, object]]:
        years = self.pay_as_you_go["year"]
        return [
            ("cohorts", self.cohorts.height),
            ("years", f"{years.min()!r} to {years.max()!r}"),
            ("group premium", self.group_premium),
        ]


def project_cohorts(
    contract: Contracts,
    basis: Bases,
    cohorts: Any,
    *,
    options: FileOptions | None = None,
    rtol: float | None = None,
) -> Projection:
    """Projects `cohorts` from entry. Each is a row with `birth_year`, `issue_age` and `count`.

    They are a frame, a mapping of arrays or a path. Interest must be a flat rate. `contract`,
    `basis`, `options` and `rtol` are as in `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0)
    >>> cohorts = {"birth_year": [1930, 1931], "issue_age": 90, "count": 1000}
    >>> found = th.project_cohorts(th.products.term_life(5, 1000), basis, cohorts)
    >>> round(found.group_premium, 2)  # 0.1 × 1,000
    100.0
    """
    import polars as pl

    lineup = Lineup(contract, basis, rtol=rtol)
    rate, *others = (with_level(plan, "project_cohorts").basis.interest for plan in lineup.plans)
    if not isinstance(rate, float) or any(other != rate for other in others):
        raise InputError(
            "cohorts enter in different years, so they need a flat rate of interest, one for all"
        )
    for plan in lineup.plans:
        plan.require(Analysis.COHORTS)
    needs = lineup.needs.without(["issue_year", "birth_year"])
    needs = replace(needs, numbers=(*needs.numbers, "birth_year"))
    chunk = batches.whole(cohorts, needs, options)

    def price(part: Part) -> Book:
        book = part.book
        entering = book.having(issue_year=book["birth_year"] + book["issue_age"])
        return pricing.priced(part.plan.with_premium(), entering, part.effort)

    def priced(book: Book) -> list[tuple[Part, Book]]:
        book.refuse(np.asarray(book["elapsed"]) != 0, "a cohort starts at its entry", "elapsed")
        return lineup.each(book, price)

    chunk, found = chunk.attempt(priced)
    book = chunk.book
    if not book.array("count").sum() > 0:
        raise InputError("there are no cohorts to project")
    names = chunk.ids() if "id" in chunk.frame.columns else _by_birth(book)
    if names.n_unique() < len(names):
        raise InputError("each cohort needs an id of its own, or a birth_year of its own")
    parts = {}
    for part, own in found:
        for k, row in enumerate(np.arange(book.size)[part.where].tolist()):
            one = own.take(np.array([k]))
            parts[row] = _project(part.plan.with_premium(), one, part.effort, names[row])
    levels = [(part, {"premium": own.array(LEVEL)}) for part, own in found]
    summary = pl.DataFrame(
        {
            "cohort": names,
            "birth_year": book.array("birth_year"),
            "entry_year": book.array("birth_year") + book.array("issue_age"),
            "count": book.array("count"),
            **gathered(book.size, ["premium"], levels),
        }
    )
    ordered = [parts[row] for row in range(book.size)]
    population, flows = (pl.concat(frames) for frames in zip(*ordered, strict=True))
    return Projection(population, flows, summary, rate)


def _by_birth(book: Book) -> pl.Series:
    import polars as pl

    return pl.Series([f"{year:g}" for year in book.array("birth_year")], dtype=pl.String)


def _project(
    plan: Plan, book: Book, effort: Effort, name: str
) -> tuple[pl.DataFrame, pl.DataFrame]:
    import polars as pl

    entry, age, count = (float(book.array(key)[0]) for key in ("issue_year", "issue_age", "count"))
    first = int(np.floor(entry + SAME_DATE))
    book = with_horizon(plan, book, effort, discounted=False)
    fixed, unit = (
        cashflows.by_period(
            plan, book.steered({FIXED: weight, LEVEL: 1 - weight}), effort, 1, first - entry
        )
        for weight in (1.0, 0.0)
    )
    paying = (np.abs(fixed) + np.abs(unit)).any(axis=(1, 2))
    periods = int(np.flatnonzero(paying).max(initial=0)) + 1
    since = np.maximum(first - entry + np.arange(periods), 0.0)

    def keyed(times: Any, width: int) -> dict[str, Any]:
        return {
            "cohort": [name] * (len(times) * width),
            "year": np.repeat(first + np.arange(len(times)), width),
            "age": np.repeat(age + times, width),
        }

    signs = {"premiums": -1.0, CEDED: -float(plan.is_net)}
    flows = keyed(since, len(plan.groups)) | {
        "payment": list(plan.groups) * periods,
        "kind": list(plan.groups.values()) * periods,
        "sign": [signs.get(kind, 1.0) for kind in plan.groups.values()] * periods,
        "fixed": fixed[:periods, 0].ravel(),
        "pv_fixed": fixed[:periods, 1].ravel(),
        "unit": unit[:periods, 0].ravel(),
        "pv_unit": unit[:periods, 1].ravel(),
    }
    covered, states = since[since <= sweep_ends(plan, book, effort)[0]], plan.basis.model.states
    people = keyed(covered, len(states)) | {
        "state": list(states) * len(covered),
        "count": count * occupancy(plan.basis.model, book, effort, covered).ravel(),
    }
    return pl.DataFrame(people), pl.DataFrame(flows)
