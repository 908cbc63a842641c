"""One policy's figures taken apart: by transition, by period, and by change of basis."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import ARRIVAL, ENTRY, OPENING, START
from thiele._engine.program import Effort, Program
from thiele._systems.dated_moves import moves_of
from thiele._systems.features import Analysis
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.in_state import paid_on_move, paid_while_staying
from thiele._systems.integrals import discount_factors
from thiele._systems.plan import Plan, plan_of
from thiele._systems.solving import given, solve
from thiele._systems.variances import hattendorff
from thiele.formulas.formula import uses
from thiele.interest import interest_in
from thiele.limits import SAME_DATE, Floats
from thiele.model import Basis
from thiele.valuation import pricing, reserves
from thiele.valuation.life_table import occupancy

if TYPE_CHECKING:
    import polars as pl


class Effect(NamedTuple):
    """A change in the premium level that equivalence asks for, and in the present values."""

    premium: float
    reserve: float
    pv_benefits: float
    pv_premiums: float
    pv_expenses: float


def avoiding(plan: Plan, points: Book, effort: Effort, target: str) -> Floats:
    """Staying less moving to `target`: the reserve, then the benefits, premiums and expenses."""
    origin, model = points.label("state"), plan.basis.model
    dated = (move for move in moves_of(model) if move.key == (origin, target))
    on_date = None if (origin, target) in model.transitions else next(dated)
    after = points.steered({OPENING: 0.0, ARRIVAL: float(on_date.number if on_date else 0)})
    moved = after.in_state(target).steered({ENTRY: after[START]})
    stay, move = (pricing.values_at_level(plan, book, effort) for book in (after, moved))
    paid = solve(plan, given(paid_on_move, target, on_date), after, effort)
    change = stay[2:5] - move[2:5] - paid[:3]
    reserve = change[0] + change[2] - change[1]
    if plan.is_net:
        reserve -= stay[-2] - move[-2] - paid[3]
    return np.vstack([reserve, change])


def on_other_basis(
    plan: Plan,
    other: Basis,
    book: Book,
    effort: Effort,
    results: Floats,
    keep_given: bool = False,
) -> Floats:
    """The results on another basis, at the premiums now charged, with the level it would set.

    With `keep_given`, it sets none for a policy that gives its premium.
    """
    keeping = repricing = plan_of(plan.contract, other)
    if plan.natural or any(uses(stream.amount, "pricing_reserve") for stream in plan.streams):
        charged = plan.basis.premium_basis or plan.basis
        basis = Basis(other.model, other.interest, premium_basis=charged)
        keeping = repricing.cache.get(charged, lambda: Plan(plan.contract, basis))
    found = pricing.values_at_level(keeping, pricing.at_level(plan, book, results), effort)
    if plan.natural:
        found[0] = pricing.natural_rate(repricing, pricing.priced(repricing, book, effort), effort)
        return found
    index = np.flatnonzero(np.isnan(book.array("premium")) | (not keep_given))
    found[0, index] = pricing.asked(repricing, book.take(index), effort)
    return found


def period_edges(plan: Plan, book: Book, effort: Effort, frequency: int) -> Floats:
    """The start, each later 1/frequency of a policy year, and the end, of one policy."""
    start, end = float(book.array(START)[0]), float(sweep_ends(plan, book, effort)[0])
    first, last = np.floor((start + SAME_DATE) * frequency), np.ceil((end - SAME_DATE) * frequency)
    inner = np.arange(first + 1, last) / frequency
    return np.concatenate([[start], inner, [end] if end > start + SAME_DATE else []])


def premium_split(plan: Plan, here: Book, effort: Effort, frequency: int) -> pl.DataFrame:
    import polars as pl

    state, bounded = here.label("state"), with_horizon(plan, here, effort)
    edges = period_edges(plan, bounded, effort, frequency)
    if plan.finds_own_end:
        # A table that ends in q = 1 leaves nobody for the periods up to the horizon.
        model = plan.basis.model
        present = occupancy(model, here, effort, edges)[0, :-1, model.states.index(state)]
        edges = edges[: np.flatnonzero(present).max(initial=0) + 2]
    program = plan.cache.get(
        (paid_while_staying, state), lambda: Program(paid_while_staying(plan, state))
    )
    running = program.observe(bounded, effort, edges)[0]
    points = reserves.at_times(here, edges, state, edges - here.array(ENTRY))
    v = discount_factors(interest_in(plan.basis._rate, state), points, effort, edges[0], edges)
    savings = np.diff(v * reserves.prospective(plan, points, effort)) / v[:-1]
    premium, outgo = np.diff(running, axis=0).T / v[:-1]
    return pl.DataFrame(
        {
            "start": edges[:-1],
            "end": edges[1:],
            "premium": premium,
            "outgo": outgo,
            "savings": savings,
            "risk": premium - outgo - savings,
        }
    )


def variance_by_year(plan: Plan, book: Book, effort: Effort) -> pl.DataFrame:
    import polars as pl

    plan.require(Analysis.HATTENDORFF_ALLOCATION)
    first, book = book.label("state"), with_horizon(plan, book, effort, power=2)
    edges, states = period_edges(plan, book, effort, 1), plan.chain(first).states
    running = plan.programs.of(hattendorff, first, by_state=True).observe(book, effort, edges)[0]
    shares = np.diff(running, axis=0)
    if plan.schedule.for_life:
        shares = shares[: np.flatnonzero(shares.any(axis=1)).max(initial=0) + 1]
    years = np.floor(edges[: len(shares)] + SAME_DATE).astype(np.int64)
    return pl.DataFrame(
        {
            "year": np.repeat(years, len(states)),
            "state": pl.Series(states * len(years), dtype=pl.String),
            "variance": shares.ravel(),
        }
    )
