"""Everything that the report says of the portfolio, summed in one pass over its chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from thiele._book.columns import Needs
from thiele._policies.batches import Chunk, Rejects
from thiele._systems.features import Method
from thiele.errors import InputError, ThieleError
from thiele.formulas.choices import Choice
from thiele.limits import Floats
from thiele.model import Basis
from thiele.report import markup
from thiele.report.census import Census
from thiele.report.ids import Ids, Repeats
from thiele.report.typical import Typical
from thiele.risk.revaluation import Scenario, Scenarios, in_scenario
from thiele.risk.sensitivity import derivatives, factor_rows
from thiele.valuation import groups, portfolio, pricing
from thiele.valuation.flow_totals import chunk_flows
from thiele.valuation.future import brought_back
from thiele.valuation.groups import Grouping
from thiele.valuation.jobs import LineupJob
from thiele.valuation.lineup import Part

RATE_STEP = 0.1
INTEREST_STEP = 0.001
_NOISE = 10
"""A reserve is negative if it is this many tolerances below 0."""


def reason_of(error: ThieleError) -> str:
    """The message, or its first row with the file named apart from its folder."""
    if isinstance(error, InputError) and error.faults:
        first = error.faults[0]
        return str(replace(first, source=first.source and Path(first.source).name))
    return str(error)


def _repriced(part: Part, premiums: Floats | float) -> float:
    """The sum over the policies whose premium is set on the basis, and so would move with it."""
    plan, book = part.plan, part.book
    if plan.basis.premium_basis is not None or not (plan.pattern or plan.natural):
        return 0.0
    follows = np.isnan(book.array("premium")) | bool(plan.natural)
    return float((premiums * book.array("count"))[follows].sum())


class Survey:
    """Figures are in the order of `names`, and weighted by `count`.

    A policy that cannot be valued, on the basis or in a scenario, is an error. If only the cash
    flows or the sensitivities cannot be had, `refusals` keeps the reason.
    """

    state = Grouping("state")

    def __init__(self, lineup: Scenarios, product: Grouping | None, by: Sequence[Grouping]) -> None:
        self.lineup, self.effort = lineup, lineup.effort
        self.names, self.states = lineup.names, lineup.needs.states
        self.rows, self.product, self.reinsured = 0, product, "net_reserve" in self.names
        self._by = list(dict.fromkeys([*filter(None, [product]), self.state, *by]))
        self.sums: dict[Grouping, pl.DataFrame] = {}
        """The figures, the `count`, and the `negative` reserves with their `negative_count`."""
        self.census = Census()
        self.ids: pl.Series | None = None
        """Those of one chunk. The whole survey has only their `repeats`."""
        self.repeats: Repeats | None = None
        self.repriced = np.zeros(2)
        """The number and the premium levels of the policies whose premium follows the basis."""
        self.natural = any(plan.natural for plan in lineup.plans)
        self.given_premiums = 0.0
        self.scenarios = {name: np.zeros(len(self.names)) for name in lineup.others}
        """Their `premium` is that of the repriced policies alone, as in `changes`."""
        self.exact = all(plan.allows(Method.EXACT_DERIVATIVES) for plan in lineup.plans)
        """Whether the changes come from derivatives, or else from valuing again."""
        self.changes = np.zeros((len(lineup.links) + 1, 2))
        """Of the premium level and the reserve, for a step in each rate and then in interest."""
        self.cashflows: pl.DataFrame | None = None
        self.refusals: dict[str, str] = {}
        self.typical = Typical()
        self._stepped: dict[Basis, list[Basis]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker sends back only what `merge` reads, and no compiled programs."""
        return {name: x for name, x in vars(self).items() if name not in ("lineup", "_stepped")}

    def merge(self, other: Survey) -> None:
        self.rows += other.rows
        self.repriced += other.repriced
        self.census.merge(other.census)
        self.given_premiums += other.given_premiums
        for grouping, sums in other.sums.items():
            self.sums[grouping] = groups.added([self.sums.get(grouping, sums.clear()), sums])
        self.changes += other.changes
        for name, figures in other.scenarios.items():
            self.scenarios[name] += figures
        if other.cashflows is not None:
            self._add_flows(other.cashflows)
        self.refusals = other.refusals | self.refusals
        self.typical.merge(other.typical)

    @cached_property
    def totals(self) -> dict[str, float]:
        """Only for a survey that is complete."""
        sums = self.sums[self.state]
        return {x.name: float(x.to_numpy().sum()) for x in sums.drop(groups.key_names(sums))}

    @cached_property
    def places(self) -> int:
        values = ("pv_benefits", "pv_expenses", "pv_premiums")
        return markup.decimals(max(abs(self.totals[name]) for name in values))

    def money(self, amount: float, *, signed: bool = False) -> str:
        return markup.fixed(amount, self.places, signed=signed)

    def _value(self, part: Part) -> tuple[Floats, dict[str, Floats]]:
        results = pricing.values(part.plan, part.book, part.effort)
        others = part.others.items()
        return results, {name: in_scenario(part, other, results, True) for name, other in others}

    def _figures(self, part: Part, results: Floats) -> Floats:
        own = portfolio.named(part.plan, results)
        return np.array([own.get(name, np.zeros(part.book.size)) for name in self.names])

    def add(self, unchecked: Chunk) -> None:
        chunk, found = self.lineup.attempt(unchecked, self._value)
        if not found:
            return
        self.rows, self.ids = chunk.book.size, chunk.frame.get_column("id", default=None)
        product = self.product.column if self.product else None
        every = np.zeros((len(self.names), self.rows))
        states, negative = np.zeros(self.rows, np.intp), np.zeros(self.rows, bool)
        for part, (results, scenarios) in found:
            plan, book, count = part.plan, part.book, part.book.array("count")
            figures = self._figures(part, brought_back(plan, book, part.effort, results))
            own = dict(zip(self.names, figures, strict=True))
            worth = np.sum([np.abs(x) for k, x in own.items() if k.startswith("pv_")], axis=0)
            size = abs(own["pv_benefits"]) + abs(own["pv_expenses"]) + abs(own["pv_premiums"])
            every[:, part.where] = figures
            states[part.where] = book.array(("state", self.states))
            negative[part.where] = own["reserve"] < -_NOISE * part.effort.rtol * size
            self.census.add(self.lineup, chunk.book, part, worth)
            self.given_premiums += float(count[~np.isnan(book.array("premium"))].sum())
            self.repriced += [_repriced(part, 1.0), _repriced(part, own["premium"])]
            self.typical.add(chunk, part, own["pv_benefits"], product)
            for name, other in scenarios.items():
                sums = self._figures(part, other) @ count
                sums[self.names.index("premium")] = _repriced(part, other[0])
                self.scenarios[name] += sums
            self._unless_refused("changes", partial(self._add_changes, part, results))
        count = chunk.book.array("count")
        weighted = {"count": count, **dict(zip(self.names, every * count, strict=True))}
        weighted |= {"negative": weighted["reserve"] * negative, "negative_count": count * negative}
        for by in self._by:
            keys = pl.Series(self.states).gather(states) if by == self.state else by.keys(chunk)
            self.sums[by] = groups.sums_by([keys], weighted)
        self._unless_refused("cashflows", partial(self._add_cashflows, chunk))

    def _unless_refused(self, name: str, add: Callable[[], None]) -> None:
        try:
            if name not in self.refusals:
                add()
        except ThieleError as error:
            self.refusals[name] = reason_of(error)

    def _add_cashflows(self, chunk: Chunk) -> None:
        self._add_flows(pl.concat(chunk_flows(self.lineup, chunk, 1, []).frames()))

    def _add_flows(self, flows: pl.DataFrame) -> None:
        both = flows if self.cashflows is None else pl.concat([self.cashflows, flows])
        self.cashflows = both.group_by("start", "end", "payment", "kind", maintain_order=True).sum()

    def _add_changes(self, part: Part, results: Floats) -> None:
        plan, book, effort, count = part.plan, part.book, part.effort, part.book.array("count")
        rows, basis = factor_rows(self.lineup, plan), plan.basis
        if self.exact:
            steps = np.append(np.full(len(rows) - 1, RATE_STEP), INTEREST_STEP)
            premiums, reserves = derivatives(plan, book, effort)
            self.changes[rows, 0] += steps * [_repriced(part, slope) for slope in premiums]
            self.changes[rows, 1] += steps * (reserves @ count)
            return
        if basis not in self._stepped:
            rates = [basis.stressed({key: 1 + RATE_STEP}) for key in basis.model._links]
            self._stepped[basis] = [*rates, basis.stressed(interest_shift=INTEREST_STEP)]
        before = brought_back(plan, book, effort, results)
        for row, other in zip(rows, self._stepped[basis], strict=True):
            change = in_scenario(part, other, results, True) - before
            self.changes[row] += [_repriced(part, change[0]), change[1] @ count]


@dataclass(frozen=True)
class SurveyJob(LineupJob):
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    by: tuple[Grouping, ...] = ()

    @property
    def product(self) -> Grouping | None:
        """The column that tells the products of a book apart."""
        return Grouping(self.contract.column) if isinstance(self.contract, Choice) else None

    @property
    def needs(self) -> Needs:
        return self.lineup.needs.keeping(by.column for by in self.by if by != Survey.state)

    @cached_property
    def lineup(self) -> Scenarios:
        products = self.contract, self.basis, self.scenarios
        return Scenarios(*products, rtol=self.rtol, threads=self.threads, future=self.future)

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Survey:
        assert rejects is None, "a report is of all the policies"
        survey = Survey(self.lineup, self.product, self.by)
        survey.add(chunk)
        return survey

    def result(self, partials: Iterable[Survey]) -> Survey:
        total = Survey(self.lineup, self.product, self.by)
        with Ids() as ids:
            named = False
            for survey in partials:
                total.merge(survey)
                if survey.ids is not None:
                    named = True
                    ids.add(survey.ids)
            total.repeats = ids.repeats() if named else None
        return total
