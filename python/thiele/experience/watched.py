"""The likelihood of a record that was watched all the time.

With μ_i the total rate out of its state,

    log L = log μ_ij(end) - ∫ μ_i dt,

where the first term is left out if it did not move. A rate that is a sum of exponentials in time
has its integral in closed form, and any other is swept.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from math import factorial

from thiele._book.controls import START
from thiele._engine.linear import Condition, Linear, Subject
from thiele._systems.chain import Chain
from thiele.experience.records import NEXT, SPAN
from thiele.experience.rows import IMPOSSIBLE, Rows, after, at_end, is_in
from thiele.formulas import taylor
from thiele.formulas.derivative import derivative, of_logarithm
from thiele.formulas.expression import walk
from thiele.formulas.formula import CLOCKS, ONE, ZERO, Formula, constant, uses
from thiele.formulas.functions import (
    absolute,
    col,
    exp,
    is_zero,
    log,
    minimum,
    product,
    select,
    total,
)
from thiele.formulas.lines import has_steps
from thiele.model import Model, Transition, arrow

_SMALL = 0.1


def _growth(rate: Formula) -> Formula | None:
    """The g for which the formula grows as exp(g t), if there is one."""
    op, args = rate._op, rate._args
    if not uses(rate, *CLOCKS):
        return ZERO
    if op == "exp" or (op == "pow" and not uses(args[0], *CLOCKS)):
        series = taylor.Expansion(3)(args[-1])
        kinked = any(x._op in ("min", "max") and uses(x, *CLOCKS) for x in walk(args))
        if len(series) != 2 or has_steps(args[-1]) or kinked:
            return None
        return series[1] if op == "exp" else series[1] * log(args[0])
    if op == "bounded":
        return _growth(args[0])
    if op not in ("mul", "div") and (op != "select" or uses(args[0], *CLOCKS)):
        return None
    a, b = map(_growth, args[-2:])
    if a is None or b is None:
        return None
    return select(args[0], a, b) if op == "select" else total([a, b if op == "mul" else -b])


def _terms(rate: Formula) -> Iterator[Formula]:
    """What the rate is the sum of."""
    if rate._op == "add":
        for arg in rate._args:
            yield from _terms(arg)
    elif rate._op == "mul" and not all(uses(arg, *CLOCKS) for arg in rate._args):
        factor, rest = sorted(rate._args, key=lambda arg: uses(arg, *CLOCKS))
        yield from (factor * term for term in _terms(rest)) if uses(rest, *CLOCKS) else [rate]
    else:
        yield rate


def _mean_growth(x: Formula) -> Formula:
    """(exp(x) - 1) / x."""
    series = ZERO
    for k in range(10, 0, -1):
        series = total([product(series, x), constant(1 / factorial(k))])
    return select(absolute(x) - _SMALL, (exp(x) - 1.0) / x, series)


def _closed_integral(rate: Formula) -> Formula | None:
    """Over the record. With two terms at most, a rate that is valid at the ends is so between."""
    terms, span, parts = list(_terms(rate)), col(SPAN), []
    for term in terms:
        growth = _growth(term)
        if growth is None or len(terms) > 2:
            return None
        mean = ONE if is_zero(growth) else _mean_growth(growth * span)
        parts.append(product(after(term, ZERO), span, mean))
    return total(parts)


def _system(
    model: Model, columns: Sequence[str], lasting: Collection[Transition], events: bool, state: str
) -> Linear:
    rates = {b: rate for (a, b), rate in model.transitions.items() if a == state}
    counted = {b: rate for b, rate in rates.items() if (state, b) in lasting}
    closed = [_closed_integral(rate) for rate in counted.values()]
    linear, swept = Linear(effort=ZERO), ZERO
    subjects = {b: f"the rate of {arrow((state, b))}" for b in rates}
    integral = total(x for x in closed if x is not None)
    if any(x is None for x in closed):
        chain = Chain(model, 0.0, [state], [state])
        linear.end, linear.preconditions = START + col(SPAN), chain.conditions()
        linear.effort = None
        integral, swept = ZERO, total(chain.exits[state][target] for target in counted)
        linear.subjects = [Subject(subjects[b], chain.exits[state][b], True) for b in counted]
    else:
        for target, rate in counted.items():
            least = minimum(after(rate, ZERO), after(rate, col(SPAN)))
            name = subjects[target].replace("{", "{{").replace("}", "}}")
            linear.preconditions.append(
                Condition(least, f"{name} is {{:g}} in this record", (least,))
            )
    unit = linear.variable(ONE)
    for column in (None, *columns):
        moves = (
            select(is_in(NEXT, target, model), event, 0.0)
            for target, rate in rates.items()
            if events and not is_zero(event := of_logarithm(at_end(rate), column))
        )
        lost, losing = (x if column is None else derivative(x, column) for x in (integral, swept))
        linear.observed.append(value := linear.sum())
        value.initial = total([*moves, product(constant(-1.0), lost)])
        linear.flow(value, unit, product(constant(-1.0), losing))
        linear.results.append(value.final)
    defined = total(linear.results) * 0.0
    linear.postconditions.append(Condition(minimum(defined, linear.results[0] + 1e11), IMPOSSIBLE))
    return linear


def watched(
    model: Model,
    columns: Sequence[str],
    lasting: Collection[Transition] | None = None,
    *,
    events: bool = True,
) -> Rows:
    """The integral is of the `lasting` transitions' rates, which by default are all."""
    return Rows(
        partial(_system, model, columns, model.transitions if lasting is None else lasting, events),
        columns,
    )
