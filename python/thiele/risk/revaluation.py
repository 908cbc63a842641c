"""A book beside its scenarios, and one part of it valued again under a scenario."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts, _narrowed, leaves
from thiele._book.controls import FUTURE
from thiele._systems.plan import Plan, plan_of
from thiele.errors import InputError
from thiele.formulas.choices import Choice
from thiele.formulas.formula import uses
from thiele.limits import Floats, Integers
from thiele.model import Basis
from thiele.risk.at_once import after_moves
from thiele.stresses.amounts import stressed_contract
from thiele.stresses.curves import stressed_interest
from thiele.stresses.rates import stressed_model
from thiele.stresses.stress import Stress, check_fit
from thiele.valuation import breakdown, pricing
from thiele.valuation.future import brought_back
from thiele.valuation.lineup import Lineup, Part, _Case

Scenario: TypeAlias = Bases | Stress | Choice[Any]
_NOTHING = Stress()


class _Stressed(Basis):
    """A basis that has a stress's rates and interest, and carries the rest of it."""

    __slots__ = ("stress",)

    def __init__(self, basis: Basis, stress: Stress) -> None:
        super().__init__(basis.model, basis.interest, premium_basis=basis.premium_basis)
        self.stress = stress


class _AtOldPrices(Plan):
    """A plan whose natural premiums and th.pricing_reserve stay those of an unstressed one."""

    def __init__(self, stressed: Plan, base: Plan) -> None:
        self._tariff = base.on_premium_basis()
        model, interest = stressed.basis.model, stressed.basis.interest
        super().__init__(
            stressed.contract, Basis(model, interest, premium_basis=self._tariff.basis)
        )

    def on_premium_basis(self) -> Plan:
        return self._tariff


def _bases_under(scenario: Any, basis: Any, labels: Mapping[str, str]) -> Any:
    """The scenario with each stress in it replaced by the bases that it gives."""
    if isinstance(scenario, Choice):
        cases = {
            label: _bases_under(case, basis, {**labels, scenario.column: label})
            for label, case in scenario.cases.items()
        }
        return Choice(scenario.column, cases)
    if not isinstance(scenario, Stress):
        return scenario
    basis = _narrowed(basis, labels)
    if isinstance(basis, Choice):
        return (
            _bases_under(Choice(basis.column, dict.fromkeys(basis.cases, scenario)), basis, labels)
            if basis.column not in labels
            else basis
        )
    if scenario not in basis._cache:
        model = stressed_model(scenario, basis.model)
        interest = stressed_interest(scenario, basis.interest)
        same = model is basis.model and interest is basis.interest
        changed = basis if same else Basis(model, interest, premium_basis=basis.premium_basis)
        basis._cache[scenario] = changed
    return basis._cache[scenario]


class Scenarios(Lineup):
    """A lineup whose other bases may be given as stresses. `in_scenario` values on them."""

    def __init__(
        self,
        contract: Contracts,
        basis: Bases,
        scenarios: Mapping[str, Scenario] | None = None,
        *,
        rtol: float | None = None,
        threads: int | None = None,
        future: bool = False,
    ) -> None:
        Lineup(contract, basis)  # Says so if they are not contracts and bases.
        self._stresses = {
            name: scenario
            for name, scenario in (scenarios or {}).items()
            if any(isinstance(each, Stress) for each in leaves(scenario))
        }
        bases: dict[str, Any] = dict(scenarios or {})
        for name, scenario in self._stresses.items():
            try:
                bases[name] = _bases_under(scenario, basis, {})
            except InputError as error:
                raise InputError(f'stress "{name}": {error}') from None
        super().__init__(contract, basis, bases, rtol=rtol, threads=threads, future=future)
        for name, scenario in self._stresses.items():
            self._check(name, scenario)

    def _check(self, name: str, scenario: Scenario) -> None:
        plans: dict[object, list[Plan]] = {}
        for case in self._cases:
            plans.setdefault(_narrowed(scenario, dict(case.when)), []).append(case.plan)
        for stress, own in plans.items():
            try:
                if isinstance(stress, Stress):
                    check_fit(stress, [p.contract for p in own], [p.basis.model for p in own])
            except InputError as error:
                raise InputError(f'stress "{name}": {error}') from None

    def _parts(self, case: _Case, rows: Integers | None, book: Book) -> Iterator[Part]:
        for part in super()._parts(case, rows, book):
            others = dict(part.others)
            for name, scenario in self._stresses.items():
                stress, basis = _narrowed(scenario, dict(case.when)), others[name]
                if isinstance(stress, Stress):
                    key = _Stressed, stress
                    others[name] = basis._cache.setdefault(key, _Stressed(basis, stress))
            yield part._replace(others=others)


def _plans(plan: Plan, other: Basis, stress: Stress) -> tuple[Plan, Plan]:
    """The plan that sets premiums under the stress, and that which keeps those now charged."""
    if plan not in other._cache:
        contract = stressed_contract(stress, plan.contract)
        same = other.model is plan.basis.model and other.interest is plan.basis.interest
        same = same and contract is plan.contract
        keeping = repricing = plan if same else plan_of(contract, other)
        priced = plan.natural or any(uses(s.amount, "pricing_reserve") for s in plan.streams)
        if priced and not same:
            keeping = _AtOldPrices(repricing, plan)
        other._cache[plan] = repricing, keeping
    found: tuple[Plan, Plan] = other._cache[plan]
    return found


def at_old_premiums(part: Part, other: Basis, results: Floats) -> tuple[Floats, Any]:
    """`in_scenario` without its premium, and whether the scenario applies to each policy."""
    plan, book, effort = part.plan, part.book, part.effort
    stress = other.stress if isinstance(other, _Stressed) else _NOTHING
    keeping, priced = _plans(plan, other, stress)[1], pricing.at_level(plan, book, results)
    found = results if keeping is plan else pricing.values_at_level(keeping, priced, effort)
    found = after_moves(keeping, priced, effort, stress.move, found)
    found = brought_back(keeping, book, effort, found)
    if not stress.only_adverse:
        return found, True
    before = brought_back(plan, book, effort, results)
    hurt = found[1] > before[1]
    return np.where(hurt, found, before), hurt


def in_scenario(part: Part, other: Basis, results: Floats, keep_given: bool = False) -> Floats:
    """A part's results on another basis as at the valuation date, from `pricing.values`.

    With `keep_given`, no premium is set for a policy that gives its own.
    """
    plan, book, effort = part.plan, part.book, part.effort
    if not isinstance(other, _Stressed):
        found = breakdown.on_other_basis(plan, other, book, effort, results, keep_given)
        if FUTURE not in book:
            return found
        return brought_back(plan_of(plan.contract, other), book, effort, found)
    found, applies = at_old_premiums(part, other, results)
    found[0] = results[0]
    wanted = np.isnan(book.array("premium")) | (not keep_given or plan.natural is not None)
    repricing = _plans(plan, other, other.stress)[0]
    for own, chosen in ((repricing, applies), (plan, np.logical_not(applies))):
        rows = np.flatnonzero(wanted & chosen)
        if rows.size and plan.natural:
            priced = pricing.priced(own, book.take(rows), effort)
            found[0, rows] = pricing.natural_rate(own, priced, effort)
        elif rows.size:
            found[0, rows] = pricing.asked(own, book.take(rows), effort)
    return found
