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
    """`amount` on death within the term: at once, or at the end of that 1/`frequency` of a year.

    `term` is in years, or None for life. Premiums are paid in advance `premium_frequency` times a
    year, or continuously if that is None. They last `premium_term` years: by default the whole
    term, and 0 is a single premium. `alive` and `dead` name the model's states, each one or a list.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0.05)
    >>> contract = th.products.term_life(20, 100_000, frequency=1)
    >>> round(th.value(contract, basis, {"issue_age": 40}).premium, 2)  # 1,000 / 1.05
    952.38
    """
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
    """`amount` on death, whenever that is.

    `frequency`, `premium_frequency`, `premium_term`, `alive` and `dead` are as in `term_life`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.05)}), 0.05)
    >>> contract = th.products.whole_life(1000, frequency=1, premium_term=0)
    >>> round(th.value(contract, basis, {"issue_age": 80}).premium, 2)  # 1,000 q / (q + i)
    500.0
    """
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
    """`amount` on death within the term, or on survival to its end.

    `term` is in years. `frequency`, `premium_frequency`, `premium_term`, `alive` and `dead` are as
    in `term_life`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0)
    >>> contract = th.products.endowment(2, 1900)
    >>> round(th.value(contract, basis, {"issue_age": 90}).premium, 2)  # 1,900 / (1 + 0.9)
    1000.0
    """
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

    It ends `term` years after issue, by default never. It is paid in `frequency` instalments a
    year, whose `timing` is "advance" or "arrear", or continuously if that is None. Once it has
    begun, the first `guaranteed` years are paid even after death.

    `premium_frequency`, `premium_term`, `alive` and `dead` are as in `term_life`, but by default
    there is a single premium.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.05)}), 0.05)
    >>> contract = th.products.life_annuity(1000)
    >>> round(th.value(contract, basis, {"issue_age": 80}).premium, 2)  # 1,000 (1 + i) / (q + i)
    10500.0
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
    """`amount` a year for the term, in whatever state, bought with a single premium.

    `term` is in years. It is paid in `frequency` instalments a year, whose `timing` is "advance" or
    "arrear", or continuously if that is None.

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.05)
    >>> contract = th.products.annuity_certain(10, timing="arrear")
    >>> round(th.value(contract, basis, {"issue_age": 40}).premium, 4)  # (1 - 1.05^-10) / 0.05
    7.7217
    """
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
    """`amount` a year while sick, for premiums while healthy.

    `term` is in years, or None for life. The income is paid in `frequency` instalments a year,
    whose `timing` is "arrear" or "advance", or continuously if that is None. It begins after
    `waiting` years of a sickness, and then runs for at most `max_duration` years.

    `premium_frequency` and `premium_term` are as in `term_life`, but premiums are monthly by
    default. `healthy` and `sick` name the model's states, each one or a list.

    >>> basis = th.Basis(th.Model({("healthy", "sick"): th.force(0.02)}), 0)
    >>> contract = th.products.disability_income(1, 12_000, frequency=1, premium_term=0)
    >>> round(th.value(contract, basis, {"issue_age": 40}).premium, 2)  # 0.02 × 12,000
    240.0
    """
    income = While(
        sick, amount, frequency=frequency, timing=timing, waiting=waiting, max_duration=max_duration
    )
    return Contract(term, {"income": income}, _level(healthy, premium_frequency, premium_term))
