"""A model under a stress.

A force μ has the yearly probability q = 1 - exp(-μ), and a move of p at a frequency f has
q = 1 - (1 - p)^f. With q₁ that of the scaled force or move, the stress gives

    q' = q₁ · probability + points,

kept within 0 and 1, within `max_change` of q, and below the greater of `cap` and q.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from thiele.formulas import taylor
from thiele.formulas.certainty import is_table, kept_certain
from thiele.formulas.expression import walk
from thiele.formulas.formula import ONE, Formula, as_formula, constant, constant_value, uses
from thiele.formulas.functions import floor, maximum, minimum, product, reached, select, time, total
from thiele.formulas.lines import number_in
from thiele.formulas.probabilities import force, probability, within_bounds
from thiele.limits import SAME_DATE
from thiele.model import Model, Transition
from thiele.moves import Move
from thiele.stresses.sizes import MOMENT, SINCE, spans, stepped
from thiele.stresses.stress import Stress
from thiele.targets import links_of

_Change = tuple[Formula, Formula, Formula]
"""The factor on the force, that on the yearly probability, and the points."""
_NEUTRAL = {"scale": 1.0, "probability": 1.0, "points": 0.0}
_NEARLY = 1e-8
_AT_ONCE = 1e6
"""A force above this stands for a certain exit."""


def _changes(
    stress: Stress, model: Model, link: Transition, points: bool
) -> list[tuple[float, _Change]]:
    """The change in each span. Of targets that overlap, factors multiply and points add."""
    own = {
        key: [
            spans(size, neutral, stress.years)
            for target, size in getattr(stress, key).items()
            if link in links_of(model, target) and (points or key != "points")
        ]
        for key, neutral in _NEUTRAL.items()
    }

    def at(key: str, when: float) -> list[Formula]:
        return [[size for start, size in each if start <= when][-1] for each in own[key]]

    starts = sorted({start for sizes in own.values() for each in sizes for start, _ in each})
    return [
        (t, (product(*at("scale", t)), product(*at("probability", t)), total(at("points", t))))
        for t in starts
    ]


def _only_scales(stress: Stress, change: _Change) -> bool:
    scale, factor, points = map(constant_value, change)
    capped = stress.cap is not None or stress.max_change is not None
    return factor == 1 and points == 0 and (scale == 1 or not capped)


def _below(q: Formula, certainty: float) -> Formula:
    """A kink in both time and duration would keep every policy from the forward solver.

    This one is seldom reached, and then the force is too steep to miss, so it goes unmarked.
    """
    both = uses(q, "duration") and uses(q, "age", "time", "year")
    return Formula("min", (q, constant(certainty)), "rounding" if both else None)


def _yearly(stress: Stress, change: _Change, before: Formula, scaled: Formula) -> Formula:
    _, factor, points = change
    if constant_value(factor) is None:
        # The floor at 0 must not hide a negative factor.
        factor = select(-factor, within_bounds(factor, "the factor on a probability"), factor)
    q = total([product(factor, scaled), points])
    if stress.max_change is not None:
        q = minimum(maximum(q, before - stress.max_change), before + stress.max_change)
    if stress.cap is not None:
        q = minimum(q, maximum(before, stress.cap))
    added, times = constant_value(points), constant_value(factor)
    # Each bound is a kink for the stepper to look for, so only those that can bind are there.
    if added is None or added < 0:
        q = maximum(q, 0.0)
    if added is None or times is None or times + max(added, 0.0) > 1:
        q = _below(q, 1.0)
    known = number_in(q)
    return q if known is None else constant(known)


def _force(q: Formula) -> Formula:
    """As `force`. Where q rises smoothly to 1 that has a pole, which no stepper can pass.

    So over the last `_NEARLY` it climbs instead to a force that leaves nobody a moment later.
    """
    if len(taylor.Expansion(2)(q)) < 2:
        return force(q)
    short = _below(q, 1.0 - _NEARLY)
    return force(short) + ((q - short) / _NEARLY) ** 4 / SAME_DATE


def _rate(stress: Stress, rate: Formula, change: _Change) -> Formula:
    scaled = product(change[0], rate)
    if _only_scales(stress, change):
        return scaled
    before = probability(rate)
    found = _force(_yearly(stress, change, before, probability(scaled)))
    if any(is_table(node) and node._data.fractional != "constant" for node in walk([rate])):
        # The force keeps its shape within the year, so that a small stress is a small change.
        level = force(before)
        found = select(level, rate * (found / level), found)
    # What is certain stays so, or a table that ends in q = 1 would leave lives beyond its end.
    if not any(is_table(n) or getattr(n._data, "certain", False) for n in walk([rate])):
        return found
    return Formula("select", (kept_certain(rate) - _AT_ONCE, scaled, found), "rounding")


def _share(stress: Stress, move: Move, change: _Change) -> Formula:
    p = move.probability
    scaled = p if constant_value(change[0]) == 1 else move._scaled(change[0]).probability
    if _only_scales(stress, change):
        return scaled
    p, scaled = within_bounds(p), within_bounds(scaled)
    if move.frequency is None or move.frequency == 1:
        found = _yearly(stress, change, p, scaled)
    else:
        f = as_formula(move.frequency)
        q = _yearly(stress, change, 1.0 - (1.0 - p) ** f, 1.0 - (1.0 - scaled) ** f)
        found = 1.0 - (1.0 - q) ** (1.0 / f)
    return select(reached(p, 1.0), scaled, found)


def _date(move: Move) -> Formula:
    """Years from the valuation date to just before the move, as its probability reads the clock."""
    if move.frequency is None:
        return SINCE - MOMENT
    f = as_formula(move.frequency)
    # That is at the start of its period, or of a stay that began within the period.
    late = uses(move.probability, "duration")
    ahead = (floor((time + MOMENT) * f) + ONE) / f - time if late else ONE / f
    return SINCE + ahead - MOMENT


def stressed_model(stress: Stress, model: Model) -> Model:
    """It is the very same model if the stress has none of its transitions."""

    def changed(
        link: Transition, clock: Formula, piece: Callable[[_Change], Formula], points: bool
    ) -> Formula | None:
        changes = _changes(stress, model, link, points)
        return stepped(clock, [(t, piece(change)) for t, change in changes]) if changes else None

    rates = {
        link: found
        for link, rate in model.transitions.items()
        if (found := changed(link, SINCE, partial(_rate, stress, rate), True)) is not None
    }
    moves = []
    periodic = {link for link, move in model._moves if move.frequency is not None}
    for link, move in model._moves:
        # Points are added once: to the force, or else to periodic moves, or else to single ones.
        points = link not in model.transitions and (move.at is None or link not in periodic)
        share = changed(link, _date(move), partial(_share, stress, move), points)
        moves.append((link, move if share is None else move._with(probability=share)))
    return model._with(rates, moves) if rates or tuple(moves) != model._moves else model
