"""One policy's figures taken apart: by transition, by period, and by change of basis."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import ENTRY, OPENING, START
from thiele._engine.linear import Jump, Linear, Term
from thiele._engine.program import Effort, Program
from thiele.contract import GROUPS
from thiele.formulas.formula import ONE
from thiele.formulas.functions import total
from thiele.interest import discount
from thiele.limits import SAME_DATE, Floats
from thiele.model import Basis
from thiele.valuation import equations, pricing, reserves, variance
from thiele.valuation.life_table import occupancy
from thiele.valuation.product import Product, product_of

if TYPE_CHECKING:
    import polars as pl


class Effect(NamedTuple):
    """A change in the premium level that equivalence asks for, and in the present values."""

    premium: float
    reserve: float
    pv_benefits: float
    pv_premiums: float
    pv_expenses: float


def _lumps(plan: Product, origin: str, target: str) -> Linear:
    net = plan.net(origin)
    paid = [s for s in net.streams if (s.state, s.target) == (origin, target)]
    sums = [total(s.sign * net.chain.settled(s) for s in paid if s.group == g) for g in GROUPS]
    return equations.at_start(sums, net.auxiliary)


def avoiding(plan: Product, points: Book, effort: Effort, target: str) -> Floats:
    """Staying less moving to `target`: the reserve, then the benefits, premiums and expenses."""
    after = points.steered({OPENING: 0.0})
    moved = after.in_state(target).steered({ENTRY: after[START]})
    stay, move = (pricing.values_at_level(plan, book, effort)[2:5] for book in (after, moved))
    change = stay - move - plan.run(_lumps, after, effort, target)
    return np.vstack([change[0] + change[2] - change[1], change])


def on_other_basis(
    plan: Product,
    other: Basis,
    book: Book,
    effort: Effort,
    results: Floats,
    keep_given: bool = False,
) -> Floats:
    """The results on another basis, at the premiums now charged, with the level it would set.

    With `keep_given`, it sets none for a policy that gives its premium.
    """
    keeping = repricing = product_of(plan.contract, other)
    if plan.natural:
        charged = plan.basis.premium_basis or plan.basis
        basis = Basis(other.model, other.interest, premium_basis=charged)
        keeping = repricing.kept(charged, lambda: Product(plan.contract, basis))
    found = pricing.values_at_level(keeping, pricing.at_level(plan, book, results), effort)
    if plan.natural:
        found[0] = pricing.natural_rate(repricing, pricing.priced(repricing, book, effort), effort)
        return found
    index = np.flatnonzero(np.isnan(book.array("premium")) | (not keep_given))
    found[0, index] = pricing.asked(repricing, book.take(index), effort)
    return found


def period_edges(plan: Product, book: Book, effort: Effort, frequency: int) -> Floats:
    """The start, each later 1/frequency of a policy year, and the end, of one policy."""
    start, end = float(book.array(START)[0]), float(plan.ends(book, effort)[0])
    first, last = np.floor((start + SAME_DATE) * frequency), np.ceil((end - SAME_DATE) * frequency)
    inner = np.arange(first + 1, last) / frequency
    return np.concatenate([[start], inner, [end] if end > start + SAME_DATE else []])


def _staying(plan: Product, state: str) -> Linear:
    """Observes the running value of the premiums and other payments, if the stay never ends."""
    net = plan.net(state)
    linear = equations.frame(plan.schedule, net.chain, net.streams)
    linear.auxiliary, unit = net.auxiliary, linear.variable(ONE)
    premiums, outgo = linear.observed = [linear.sum(net.size), linear.sum(net.size)]
    for stream in net.streams:
        if stream.state == state and stream.target is None:
            to = premiums if stream.group == "premiums" else outgo
            term = Term(to, unit, stream.sign * stream.amount)
            if stream.dates is None:
                linear.flows.append(term)
            else:
                linear.jumps.append(
                    Jump(stream.dates.grid, equations.phase_of(stream.dates), [term])
                )
    return linear


def premium_split(plan: Product, here: Book, effort: Effort, frequency: int) -> pl.DataFrame:
    import polars as pl

    state, bounded = here.label("state"), plan.bounded(here, effort)
    edges = period_edges(plan, bounded, effort, frequency)
    if plan.fades:
        # A table that ends in q = 1 leaves nobody for the periods up to the horizon.
        model = plan.basis.model
        present = occupancy(model, here, effort, edges)[0, :-1, model.states.index(state)]
        edges = edges[: np.flatnonzero(present).max(initial=0) + 2]
    program = plan.kept((_staying, state), lambda: Program(_staying(plan, state)))
    running = program.observe(bounded, effort, edges)[0]
    points = reserves.at_times(here, edges, state, edges - here.array(ENTRY))
    v = discount(plan.basis.interest, edges - edges[0])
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


def variance_by_year(plan: Product, book: Book, effort: Effort) -> pl.DataFrame:
    import polars as pl

    plan.require_reserves("Hattendorff's allocation")
    first, book = book.label("state"), plan.bounded(book, effort, power=2)
    edges, states = period_edges(plan, book, effort, 1), plan.chain(first).states
    running = plan.program(variance.hattendorff, first, True).observe(book, effort, edges)[0]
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
