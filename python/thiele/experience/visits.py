"""The likelihood of a record of which only the two ends were seen.

It is p_j(end), from Kolmogorov's equations p' = p A. If entry to j is seen when it happens, it is
Σ_i p_i μ_ij at the end instead. For each parameter, q = dp follows q' = q A + p dA.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial

from thiele._book.controls import START
from thiele._engine.linear import NO_TIMES, Condition, Jump, Linear, Phase, Term, Variable
from thiele._systems.chain import Chain
from thiele.experience.records import NEXT, SPAN
from thiele.experience.rows import IMPOSSIBLE, Rows, at_end, is_in
from thiele.formulas.derivative import derivative, of_logarithm
from thiele.formulas.formula import CLOCKS, ONE, ZERO, Formula, constant, uses
from thiele.formulas.functions import col, is_zero, log, product, select, total
from thiele.model import Model, Transition

Change = Mapping[Transition, Formula]
"""The derivative of each rate that has one."""

_SIZE = constant(1e-6)
"""A record of a rare move needs its small chance to the full tolerance."""


def _directions(
    rates: Mapping[Transition, Formula], columns: Sequence[str]
) -> tuple[list[Change], list[list[Formula]]]:
    """The changes of the rates to follow, and how much of each a parameter makes.

    Where a parameter multiplies a rate by something that is fixed for the record, as a covariate's
    does, one change serves all such parameters of that rate.
    """
    slopes = {
        c: {k: x for k, r in rates.items() if not is_zero(x := derivative(r, c))} for c in columns
    }
    factors = {c: {key: of_logarithm(rates[key], c) for key in own} for c, own in slopes.items()}
    fixed = {
        column: own
        for column, own in factors.items()
        if all(rates[key]._op == "exp" and not uses(x, *CLOCKS) for key, x in own.items())
    }
    keys = list(dict.fromkeys(key for own in fixed.values() for key in own))
    if len(keys) >= len(fixed):
        fixed, keys = {}, []
    apart = [column for column in columns if column not in fixed]
    changes: list[Change] = [*({key: rates[key]} for key in keys), *(slopes[c] for c in apart)]
    shares = [
        [
            *(fixed.get(c, {}).get(key, ZERO) for key in keys),
            *(ONE if c == x else ZERO for x in apart),
        ]
        for c in columns
    ]
    return changes, shares


def _system(model: Model, columns: Sequence[str], exact: Collection[str], _: str) -> Linear:
    chain = Chain(model, 0.0, model.states)
    rates = {(a, b): rate for a, b, rate in chain.moves()}
    linear = Linear(end=START + col(SPAN), preconditions=chain.conditions())
    linear.subjects = [subject for subject in chain.subjects() if subject.is_rate]
    began, ended = ({s: is_in(c, s, model) for s in model.states} for c in ("state", NEXT))
    closing: list[Term] = []

    def follow(
        to: Mapping[str, Variable], result: Variable, p: Mapping[str, Variable], change: Change
    ) -> None:
        """Adds what the rates, or their derivatives, take from `p` to the states in `to`."""
        for (a, b), rate in change.items():
            if b in exact:
                sudden = select(ended[b] - began[b], at_end(rate), 0.0)
                closing.append(Term(result, p[a], sudden))
            elif b in to:
                linear.flow(to[b], p[a], rate)
            else:
                linear.flow(result, p[a], ended[b] * rate)

    def level(*, start: bool) -> tuple[dict[str, Variable], Variable]:
        p = {
            s: linear.variable(began[s] if start else ZERO, chain.leaving[s], _SIZE)
            for s in chain.exposed
        }
        result = linear.sum()
        follow(p, result, p, rates)
        closing.extend(Term(result, p[s], ended[s] * (began[s] if s in exact else ONE)) for s in p)
        return p, result

    p, chance = level(start=True)
    chance.initial = total(began[s] * ended[s] for s in model.states if s not in p)
    changes, shares = _directions(rates, columns)
    slopes = []
    for change in changes:
        q, slope = level(start=False)
        follow(q, slope, p, change)
        for state in p:
            leaving = total(rate for key, rate in change.items() if key[0] == state)
            linear.flow(q[state], p[state], product(constant(-1.0), leaving))
        slopes.append(slope.final / chance.final)
    linear.jumps.append(Jump(NO_TIMES, Phase.CLOSING, closing))
    linear.results = [log(chance.final), *(total(map(product, own, slopes)) for own in shares)]
    linear.postconditions.append(Condition(chance.final - 1e-300, IMPOSSIBLE))
    return linear


def visited(model: Model, columns: Sequence[str], exact: Collection[str] = ()) -> Rows:
    return Rows(partial(_system, model, columns, exact), columns, by_state=False)
