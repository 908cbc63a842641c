"""Implicit loadings in life insurance ratemaking, and the explicit principles beside them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache
from typing import Literal, NamedTuple, cast, overload

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts
from thiele._book.controls import FIXED, LEVEL
from thiele._engine.program import Effort
from thiele._policies.single import Policy, read_policy
from thiele._systems.equivalence import cost_and_income
from thiele._systems.features import Analysis, Feature
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.integrals import integrals
from thiele._systems.plan import Plan, plan_of
from thiele._systems.solving import solve
from thiele.contract import Contract
from thiele.errors import InputError, check_choice
from thiele.formulas.choices import Choice
from thiele.formulas.formula import Formula, FormulaLike, as_formula
from thiele.formulas.functions import col, steps, time
from thiele.formulas.probabilities import force, probability
from thiele.limits import SAME_DATE, Floats
from thiele.model import Basis, Model, Target, Transition, arrow
from thiele.payments import chosen
from thiele.risk.distortions import positive
from thiele.risk.stress import _has, stressed
from thiele.valuation import pricing
from thiele.valuation.lineup import Lineup, plan_for
from thiele.valuation.moments import variances
from thiele.valuation.portfolio import with_level

_FACTOR = "proportional hazard"


class LoadingWarning(UserWarning):
    """A loading that lowers the premium."""


class Loading(NamedTuple):
    """Premium levels. A contract without premiums is bought with a single one."""

    net: float
    loaded: float
    loading: float
    """The loaded premium less the net premium."""


@overload
def proportional_hazard(basis: Basis, rho: float, target: Target = "dead") -> Basis: ...
@overload
def proportional_hazard(basis: Choice[Basis], rho: float, target: Target = "dead") -> Bases: ...
def proportional_hazard(basis: Bases, rho: float, target: Target = "dead") -> Bases:
    """The `basis` with the rates into `target` divided by `rho`.

    `target` is a state, a list of them or one transition. Death cover needs ρ below 1, and an
    annuity ρ above 1. The probability q of a move becomes 1 - (1 - q)^(1 / rho).

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.03)
    >>> round(th.risk.proportional_hazard(basis, 0.8).model.transitions["alive", "dead"](), 4)
    0.0125
    """
    factor, targets = 1 / positive(rho, "rho"), target if isinstance(target, list) else [target]

    def loaded(one: Basis, own: Target) -> Basis:
        model = one.model._loaded(own, factor)
        return Basis(model, one.interest, premium_basis=one.premium_basis)

    def in_choice(one: Basis) -> Basis:
        own = [each for each in targets if _has(one, each)]
        return loaded(one, cast("Target", own)) if own else one

    if isinstance(basis, Choice):
        stressed(basis, dict.fromkeys(targets, 1.0))  # Refuses a target that no product has.
        return basis._mapped(cache(in_choice))
    if not isinstance(basis, Basis):
        raise InputError(f"proportional_hazard needs a th.Basis, not {type(basis).__name__}")
    return loaded(basis, target)


def _pricing(
    contract: Contracts, basis: Bases, policy: Policy, rtol: float | None
) -> tuple[Plan, Book, Effort]:
    plan, policy = plan_for(contract, basis, policy)
    # Reinsurance never enters the premium.
    plan = with_level(plan, "a loading").gross()
    return plan.on_premium_basis(), read_policy(policy, plan.needs), plan.effort(rtol)


def _levels(contract: Contract, basis: Basis, book: Book, effort: Effort) -> Floats:
    cost, income = pricing.equivalence(plan_of(contract, basis).with_premium(), book, effort)
    return cost / income


def loading(
    contract: Contracts,
    basis: Bases,
    policy: Policy,
    rho: float,
    target: Target = "dead",
    *,
    rtol: float | None = None,
) -> Loading:
    """The net premium and the premium under `proportional_hazard`. It warns if that is lower.

    `rho` divides the rates into `target`, as it does there. `contract`, `basis`, `policy` and
    `rtol` are as in `th.value`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0)
    >>> cover = th.Contract(1, {"death": th.On("dead", 1000)})
    >>> found = th.risk.loading(cover, basis, {"issue_age": 90}, rho=0.5)
    >>> print(f"{found.net:.2f} {found.loaded:.2f}")  # 1,000 (1 - 0.9), and 1,000 (1 - 0.9²)
    100.00 190.00
    """
    plan, book, effort = _pricing(contract, basis, policy, rtol)
    bases = plan.basis, proportional_hazard(plan.basis, rho, target)
    net, loaded = (float(_levels(plan.contract, each, book, effort)[0]) for each in bases)
    if loaded < net - 10 * effort.rtol * abs(net):
        warnings.warn(
            f"rho={rho:g} lowers this contract's premium from {net:.6g} to {loaded:.6g}. "
            f"A loading needs a rho {'below' if rho > 1 else 'above'} 1.",
            LoadingWarning,
            stacklevel=2,
        )
    return Loading(net, loaded, loaded - net)


def _with_margin(
    plan: Plan, book: Book, effort: Effort, keys: list[Transition], margin: float
) -> Model:
    """The model with each year of age's q, for each of the transitions, times 1 + margin.

    A move on dates has that margin on its own q.
    """
    plan.require(Analysis.MARGIN_ON_Q)
    model, issued = plan.basis.model, book.at_issue()
    moves = model.scaled(dict.fromkeys(keys, 1 + margin))._moves
    keys = [key for key in keys if key in model.transitions]
    if not keys:
        return model._with(moves=moves)
    end, age = (
        float(sweep_ends(plan, with_horizon(plan, issued, effort), effort)[0]),
        float(book["issue_age"]),
    )
    if plan.schedule.for_life and margin < 0:
        end += 25.0  # Lower mortality lets lives outlast the horizon.
    birthdays = np.arange(np.floor(age + SAME_DATE) + 1, age + end - SAME_DATE) - age
    starts, ends = np.append(0.0, birthdays), np.append(birthdays, end)
    rates = [model.transitions[key] for key in keys]
    hazards = integrals(rates, issued.repeated(len(starts)), effort, starts, ends)
    forces = np.maximum(hazards / (ends - starts), 1e-300)
    q = np.minimum(-np.expm1(-forces) * (1 + margin), 1.0)
    with np.errstate(divide="ignore"):
        factors = np.minimum(-np.log1p(-q), 1e15) / forces
    # A table's closing q = 1 stays as it is.
    factors[forces > 1e5] = 1.0
    by_key = {key: steps(time, starts, f) for key, f in zip(keys, factors, strict=True)}
    return model.scaled(by_key)._with(moves=moves)


def _on_table(model: Model, keys: list[Transition], table: Formula) -> Model:
    """The model with the table for those rates. A periodic move takes its q for one period."""
    moves = []
    for key, move in model._moves:
        frequency = chosen(move.frequency)
        if key not in keys:
            moves.append((key, move))
        elif frequency and key not in model.transitions and len(model.moves[key]) == 1:
            q = probability(force(probability(table)) / frequency)
            moves.append((key, move._with(probability=q)))
        else:
            raise InputError(
                f"a table cannot stand for the moves on dates of {arrow(key)}: give prudent as a "
                "th.Basis"
            )
    return model._with({key: table for key in keys if key in model.transitions}, moves)


def implied_rho(
    contract: Contracts,
    basis: Bases,
    policy: Policy,
    *,
    premium: float | None = None,
    margin: float | None = None,
    prudent: Bases | FormulaLike | None = None,
    target: Target = "dead",
    rtol: float | None = None,
) -> float:
    """The ρ nearest to 1 that gives the same premium level as one of three things.

    Those are a `premium` itself, a relative `margin` on each yearly q into `target`, or a `prudent`
    basis or table for those rates. Give exactly one. `target` is as in `proportional_hazard`.
    `contract`, `basis`, `policy` and `rtol` are as in `th.value`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0)
    >>> cover = th.Contract(1, {"death": th.On("dead", 1000)})
    >>> round(th.risk.implied_rho(cover, basis, {"issue_age": 90}, premium=190), 4)  # 0.81 is 0.9²
    0.5
    """
    from scipy.optimize import brentq

    if sum(given is not None for given in (premium, margin, prudent)) != 1:
        raise InputError("implied_rho needs exactly one of premium, margin and prudent")
    plan, book, effort = _pricing(contract, basis, policy, rtol)
    model, interest = plan.basis.model, plan.basis.interest
    keys = model._matching(target)
    if margin is not None:
        changed = _with_margin(plan, book, effort, keys, limits.number(margin, "margin", -0.99))
        prudent = Basis(changed, interest)
    elif prudent is not None and not isinstance(prudent, Basis | Choice):
        table = as_formula(prudent, "prudent")
        prudent = Basis(_on_table(model, keys, table), interest)
    if prudent is None:
        wanted = limits.number(premium, "premium")
    else:
        own = plan_for(contract, basis, policy)[1]
        # Beside its own product's columns, the policy has those that only this basis reads.
        reads = Lineup(plan.contract, prudent).needs
        more = {key: policy[key] for key in (*reads.numbers, *reads.labels) if key in policy}
        other, own = plan_for(plan.contract, prudent, {**own, **more})
        wanted = float(
            _levels(other.contract, other.basis, read_policy(own, other.needs), effort)[0]
        )
    loaded = Basis(model._loaded(target, col(_FACTOR)), interest)

    def excess(log_rho: float) -> float:
        trial = book.having(**{_FACTOR: float(np.exp(-log_rho))})
        return float(_levels(plan.contract, loaded, trial, effort)[0]) - wanted

    inner = dict.fromkeys((-1, 1), (0.0, excess(0.0)))
    for distance in np.geomspace(0.02, np.log(1e4), 18):
        for side, (before, value) in list(inner.items()):
            try:
                inner[side] = side * distance, excess(side * distance)
            except InputError:
                del inner[side]  # So far out, lives outlast the table or never pay a premium.
                continue
            if value * inner[side][1] <= 0:
                return float(np.exp(brentq(excess, before, side * distance, xtol=1e-13)))
    raise InputError(f"no rho from 1e-4 to 1e4 gives a premium of {wanted:.6g}")


def _least_root(shortfall: Callable[[float], float], first: float, rtol: float) -> float | None:
    """The least x from 0 at which the shortfall is 0, searched for outwards from about `first`."""
    from scipy.optimize import brentq

    low = 0.0
    for high in first * 1.25 ** np.arange(-10.0, 60.0):
        if shortfall(high) <= 0:
            return float(brentq(shortfall, low, high, xtol=0.1 * rtol * first))
        low = high
    return None


def principle(
    contract: Contracts,
    basis: Bases,
    policy: Policy,
    kind: Literal["expected value", "variance", "standard deviation"],
    weight: float,
    *,
    rtol: float | None = None,
) -> Loading:
    """The premium under a classical principle, none of which is coherent.

    `kind` is "expected value", "variance" or "standard deviation". The expected value is raised by
    the fraction `weight`. Otherwise the level is that at which the expected profit is `weight`
    times the loss's variance or standard deviation. `contract`, `basis`, `policy` and `rtol` are as
    in `th.value`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0)
    >>> product = th.Contract(1, {"death": th.On("dead", 1000)}), basis, {"issue_age": 90}
    >>> round(th.risk.principle(*product, "standard deviation", 0.1).loaded, 2)  # 100 + 0.1 × 300
    130.0
    """
    check_choice("principle", kind, ("expected value", "variance", "standard deviation"))
    plan, book, effort = _pricing(contract, basis, policy, rtol)
    w = limits.number(weight, "weight", 0)
    cost, income = (float(x[0]) for x in pricing.equivalence(plan, book, effort))
    net = cost / income
    if kind == "expected value" or w == 0:
        return Loading(net, net * (1 + w), net * w)
    too_large = InputError(f"no premium meets the {kind} principle with a weight as large as {w:g}")
    if Feature.KINKS in plan.features:
        # With a floor or cap, neither the mean nor the variance is a polynomial in the level.
        def shortfall(extra: float) -> float:
            charged = book.at_issue().steered({LEVEL: net + extra})
            cost, income, _ = solve(plan, cost_and_income, charged, effort)[:, 0]
            spread = variances(plan, charged, effort)[0] ** (1 if kind == "variance" else 0.5)
            return float(w * spread + cost - (net + extra) * income)

        first = shortfall(0.0) / income
        found = _least_root(shortfall, first, effort.rtol) if first > 0 else 0.0
        if found is None:
            raise too_large
        return Loading(net, net + found, found)
    # The variance at the level net + x is a + b·x + c·x².
    step = abs(net) or 1.0
    weights = {FIXED: np.array([1.0, 1.0, 0.0]), LEVEL: np.array([net, net + step, 1.0])}
    a, stepped, c = variances(plan, book.at_issue().repeated(3).steered(weights), effort)
    b = (stepped - a - c * step**2) / step
    if kind == "variance":
        square, linear, constant = w * c, w * b - income, w * a
    else:
        square, linear, constant = w * w * c - income**2, w * w * b, w * w * a
    root = linear**2 - 4 * square * constant
    if constant > 0 and (root < 0 or np.sqrt(root) <= linear):
        raise too_large
    extra = float(2 * constant / (np.sqrt(root) - linear)) if constant > 0 else 0.0
    return Loading(net, net + extra, extra)
