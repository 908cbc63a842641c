"""Everything that the report says of the portfolio, summed in one pass over its chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from thiele._policies.batches import Chunk, Rejects
from thiele._systems.features import Method
from thiele.errors import InputError, ThieleError
from thiele.limits import Floats
from thiele.model import Basis
from thiele.report.typical import Typical
from thiele.risk.revaluation import Scenario, Scenarios, in_scenario
from thiele.risk.sensitivity import derivatives, factor_rows
from thiele.valuation import portfolio, pricing
from thiele.valuation.flow_totals import chunk_flows
from thiele.valuation.future import brought_back
from thiele.valuation.jobs import LineupJob
from thiele.valuation.lineup import Part

RATE_STEP = 0.1
INTEREST_STEP = 0.001


def _reason(error: ThieleError) -> str:
    """The message, or its first row with the file named apart from its folder."""
    if isinstance(error, InputError) and error.faults:
        first = error.faults[0]
        return str(replace(first, source=first.source and Path(first.source).name))
    return str(error)


class Survey:
    """Figures are in the order of `names`, and weighted by `count`.

    A policy that cannot be valued, on the basis or in a scenario, is an error. If only the cash
    flows or the sensitivities cannot be had, `refusals` keeps the reason.
    """

    def __init__(self, lineup: Scenarios) -> None:
        self.lineup, self.effort = lineup, lineup.effort
        self.names, self.states = lineup.names, lineup.needs.states
        self.rows, self.counts = 0, np.zeros(len(self.states))
        self.repriced = False
        """Whether a change of basis can move any premium."""
        self.natural = any(plan.natural for plan in lineup.plans)
        self.given_premiums = 0.0
        self.by_state = np.zeros((len(self.states), len(self.names)))
        self.scenarios = {name: np.zeros(len(self.names)) for name in lineup.others}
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
        self.counts += other.counts
        self.repriced |= other.repriced
        self.given_premiums += other.given_premiums
        self.by_state += other.by_state
        self.changes += other.changes
        for name, figures in other.scenarios.items():
            self.scenarios[name] += figures
        if other.cashflows is not None:
            self._add_flows(other.cashflows)
        self.refusals = other.refusals | self.refusals
        self.typical.merge(other.typical)

    @property
    def totals(self) -> dict[str, float]:
        return dict(zip(self.names, self.by_state.sum(axis=0).tolist(), strict=True))

    def _value(self, part: Part) -> tuple[Floats, dict[str, Floats]]:
        results = pricing.values(part.plan, part.book, part.effort)
        others = part.others.items()
        return results, {name: in_scenario(part, other, results, True) for name, other in others}

    def _figures(self, part: Part, results: Floats) -> Floats:
        own = portfolio.named(part.plan, results)
        return np.array([own.get(name, np.zeros(part.book.size)) for name in self.names])

    def add(self, unchecked: Chunk) -> None:
        chunk, found = self.lineup.attempt(unchecked, self._value)
        for part, (results, scenarios) in found:
            plan, book, count = part.plan, part.book, part.book.array("count")
            figures = self._figures(part, brought_back(plan, book, part.effort, results))
            state = book.array(("state", self.states)).astype(np.intp)
            given = ~np.isnan(book.array("premium"))
            self.rows += len(count)
            self.counts += np.bincount(state, count, len(self.counts))
            self.given_premiums += float(count[given].sum())
            solved = bool(plan.pattern) and bool(count[~given].any())
            self.repriced |= plan.basis.premium_basis is None and (solved or bool(plan.natural))
            self.by_state += np.transpose(
                [np.bincount(state, count * figure, len(self.counts)) for figure in figures]
            )
            self.typical.add(chunk, part, figures[self.names.index("pv_benefits")])
            for name, other in scenarios.items():
                self.scenarios[name] += self._figures(part, other) @ count
            self._unless_refused("changes", partial(self._add_changes, part, results))
        if found:
            self._unless_refused("cashflows", partial(self._add_cashflows, chunk))

    def _unless_refused(self, name: str, add: Callable[[], None]) -> None:
        try:
            if name not in self.refusals:
                add()
        except ThieleError as error:
            self.refusals[name] = _reason(error)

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
            slopes = derivatives(plan, book, effort)
            self.changes[rows] += np.transpose([steps * (slope @ count) for slope in slopes])
            return
        if basis not in self._stepped:
            rates = [basis.stressed({key: 1 + RATE_STEP}) for key in basis.model._links]
            self._stepped[basis] = [*rates, basis.stressed(interest_shift=INTEREST_STEP)]
        before = brought_back(plan, book, effort, results)
        for row, other in zip(rows, self._stepped[basis], strict=True):
            self.changes[row] += (in_scenario(part, other, results, True) - before)[:2] @ count


@dataclass(frozen=True)
class SurveyJob(LineupJob):
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)

    @cached_property
    def lineup(self) -> Scenarios:
        products = self.contract, self.basis, self.scenarios
        return Scenarios(*products, rtol=self.rtol, threads=self.threads, future=self.future)

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Survey:
        assert rejects is None, "a report is of all the policies"
        survey = Survey(self.lineup)
        survey.add(chunk)
        return survey

    def result(self, partials: Iterable[Survey]) -> Survey:
        total = Survey(self.lineup)
        for survey in partials:
            total.merge(survey)
        return total
