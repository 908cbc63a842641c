"""Everyday products, as ordinary contracts.

Each has one premium, named "level": payable in advance `premium_frequency` times a year (None for
continuously) for `premium_term` years, or once at issue if that is 0.
"""

from __future__ import annotations

from thiele.contract import Contract
from thiele.formulas.formula import FormulaLike, as_formula
from thiele.formulas.functions import duration, is_zero, reached, select, time
from thiele.formulas.lines import number_in
from thiele.payments import At, On, Payment, States, Timing, While, WhileOrOnce

__all__ = [
    "annuity_certain",
    "disability_income",
    "endowment",
    "life_annuity",
    "term_life",
    "whole_life",
]


def _level(
    state: States | None, frequency: int | None, term: FormulaLike | None
) -> dict[str, Payment]:
    years = 1.0 if term is None else number_in(as_formula(term, "premium_term"))
    if years == 0:
        return {"level": At(0, state)}
    kind = WhileOrOnce if years is None else While
    return {"level": kind(state, frequency=frequency, end=term)}


def term_life(
    term: FormulaLike | None,
    amount: FormulaLike = 1,
    *,
    frequency: int | None = None,
    premium_frequency: int | None = 1,
    premium_term: FormulaLike | None = None,
    alive: States = "alive",
    dead: States = "dead",
) -> Contract:
    """`amount` on death within the term: at once, or at the end of that 1/`frequency` of a year."""
    benefits = {"death": On(dead, amount, source=alive, frequency=frequency)}
    return Contract(term, benefits, _level(alive, premium_frequency, premium_term))


def whole_life(
    amount: FormulaLike = 1,
    *,
    frequency: int | None = None,
    premium_frequency: int | None = 1,
    premium_term: FormulaLike | None = None,
    alive: States = "alive",
    dead: States = "dead",
) -> Contract:
    """`amount` on death, whenever that is."""
    return term_life(
        None,
        amount,
        frequency=frequency,
        premium_frequency=premium_frequency,
        premium_term=premium_term,
        alive=alive,
        dead=dead,
    )


def endowment(
    term: FormulaLike,
    amount: FormulaLike = 1,
    *,
    frequency: int | None = None,
    premium_frequency: int | None = 1,
    premium_term: FormulaLike | None = None,
    alive: States = "alive",
    dead: States = "dead",
) -> Contract:
    """`amount` on death within the term, or on survival to its end."""
    benefits: dict[str, Payment] = {
        "death": On(dead, amount, source=alive, frequency=frequency),
        "maturity": At(term, alive, amount),
    }
    return Contract(term, benefits, _level(alive, premium_frequency, premium_term))


def life_annuity(
    amount: FormulaLike = 1,
    *,
    term: FormulaLike | None = None,
    frequency: int | None = 1,
    timing: Timing = "advance",
    deferred: FormulaLike = 0,
    guaranteed: FormulaLike = 0,
    premium_frequency: int | None = 1,
    premium_term: FormulaLike = 0,
    alive: States = "alive",
    dead: States = "dead",
) -> Contract:
    """`amount` a year while alive, after `deferred` years.

    Once it has begun, the first `guaranteed` years are paid even after death.
    """
    start, sure = as_formula(deferred, "deferred"), as_formula(guaranteed, "guaranteed")
    benefits = {"annuity": While(alive, amount, frequency=frequency, timing=timing, start=start)}
    if not is_zero(sure):
        begun = select(start, reached(time - duration - start, 0.0), 1.0)
        vested = amount if is_zero(start) else amount * begun
        benefits["guarantee"] = While(
            dead, vested, frequency=frequency, timing=timing, start=start, end=start + sure
        )
    return Contract(term, benefits, _level(alive, premium_frequency, premium_term))


def annuity_certain(
    term: FormulaLike,
    amount: FormulaLike = 1,
    *,
    frequency: int | None = 1,
    timing: Timing = "advance",
) -> Contract:
    """`amount` a year for the term, in whatever state, bought with a single premium."""
    benefits = {"annuity": While(None, amount, frequency=frequency, timing=timing)}
    return Contract(term, benefits, _level(None, None, 0))


def disability_income(
    term: FormulaLike | None,
    amount: FormulaLike = 1,
    *,
    frequency: int | None = 12,
    timing: Timing = "arrear",
    waiting: FormulaLike = 0,
    max_duration: FormulaLike | None = None,
    premium_frequency: int | None = 12,
    premium_term: FormulaLike | None = None,
    healthy: States = "healthy",
    sick: States = "sick",
) -> Contract:
    """`amount` a year while sick, for premiums while healthy."""
    income = While(
        sick, amount, frequency=frequency, timing=timing, waiting=waiting, max_duration=max_duration
    )
    return Contract(term, {"income": income}, _level(healthy, premium_frequency, premium_term))
