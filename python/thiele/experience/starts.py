"""Where the search begins, and on which scale, from the part that each parameter plays.

A factor, or the base of a power, is positive and is searched for as its logarithm. All start where
they have no effect. Then one parameter of each rate brings it to the crude rate of the records.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import Any

import numpy as np

from thiele._book.book import Book
from thiele.experience.likelihoods import Setting
from thiele.experience.records import EVENTS, EXPOSURE, NEXT, SPAN, Observed, codes
from thiele.formulas.evaluate import evaluate_parts, with_clocks
from thiele.formulas.expression import walk
from thiele.formulas.formula import Formula, columns_of, constant_value
from thiele.formulas.parameters import Parameter
from thiele.limits import Floats

_POINTS = 48


class Role(Enum):
    FACTOR = auto()
    """It must be positive."""
    TERM = auto()
    """It is added to others, in something that must be positive."""
    FREE = auto()


def _has_parameter(node: Formula) -> bool:
    return any(part._op == "parameter" for part in walk([node]))


def _bends(node: Formula) -> bool:
    """Whether a parameter sets its shape, which would be lost if its factor were 0."""
    return any(part._op in ("exp", "pow") and _has_parameter(part) for part in walk([node]))


def _inner(node: Formula, role: Role) -> list[tuple[Formula, Role]]:
    op, args = node._op, node._args
    if op in ("add", "sub"):
        return [(arg, Role.FREE if role is Role.FREE else Role.TERM) for arg in args]
    if op in ("mul", "div"):
        if role is Role.FACTOR and any((constant_value(arg) or 0) < 0 for arg in args):
            role = Role.TERM
        first, second = (
            Role.FACTOR if role is Role.TERM and _bends(x) else role for x in args[::-1]
        )
        return [(args[0], first), (args[1], Role.FACTOR if op == "div" else second)]
    if op == "pow":
        whole = (constant_value(args[1]) or 0.5).is_integer()
        return [(args[0], role if whole else Role.FACTOR), (args[1], Role.FREE)]
    if op == "bounded" and hasattr(node._data, "what"):
        # A force that is made from a probability has that as its last part.
        return [(args[-1], Role.FACTOR)]
    if op in ("bounded", "select", "min", "max"):
        return [(arg, role) for arg in (args[:1] if op == "bounded" else args[-2:])]
    return [(arg, Role.FACTOR if op == "log" else Role.FREE) for arg in args]


def roles_of(formulas: Iterable[Formula]) -> dict[str, Role]:
    """Of two roles, the first that `Role` lists holds."""
    roles: dict[str, Role] = {}
    pending, seen = [(formula, Role.FACTOR) for formula in formulas], set()
    while pending:
        node, role = pending.pop()
        if node._op == "parameter":
            roles[node._data.name] = min(
                role, roles.get(node._data.name, role), key=lambda r: r.value
            )
        elif (node, role) not in seen:
            seen.add((node, role))
            pending += _inner(node, role)
    return roles


class Scales:
    """The parameters as the search sees them: some as their logarithms."""

    def __init__(self, parameters: Sequence[Parameter], roles: Mapping[str, Role]) -> None:
        self.parameters, self.names = parameters, [each.name for each in parameters]
        self.roles = [roles.get(name, Role.FREE) for name in self.names]
        self.logged = np.array(
            [
                role is Role.FACTOR
                and each.upper > 0
                and not -np.inf < each.lower < 0
                and (each.start is None or each.start > 0)
                for each, role in zip(parameters, self.roles, strict=True)
            ]
        )
        self.lower, self.upper = (
            self.inward(np.array([getattr(each, end) for each in parameters]))
            for end in ("lower", "upper")
        )

    def inward(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.where(self.logged, np.log(np.maximum(values, 0.0)), values)

    def outward(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = np.where(self.logged, np.exp(x), x)
        # A bound comes back as the very number that was given.
        for inner, end in ((self.lower, "lower"), (self.upper, "upper")):
            for k in np.flatnonzero((x == inner) & np.isfinite(x)).tolist():
                values[k] = getattr(self.parameters[k], end)
        return values

    def slopes(self, x: Floats) -> Floats:
        """Of each parameter, by the search's own variable."""
        return np.where(self.logged, self.outward(x), 1.0)


def _crude_rates(book: Book, weights: Floats, observed: Observed) -> Floats:
    """As [state][next state], with half an event added."""
    n, grouped = len(book.labels["state"].names), observed == "grouped"
    state = codes(book, "state")
    pair = state * n + codes(book, NEXT)
    events = np.bincount(pair, weights * book[EVENTS] if grouped else weights, n * n).reshape(n, n)
    years = weights * book[EXPOSURE if grouped else SPAN]
    exposure = (
        np.bincount(pair, years, n * n).reshape(n, n)
        if grouped
        else np.bincount(state, years, n)[:, None]
    )
    half = 0.5 * min(weights.max(), 1.0)
    return np.asarray((events + half) / np.where(exposure > 0, exposure, years.sum() or 1.0))


def _typical(book: Book, observed: Observed) -> dict[str, Any]:
    """The clocks and columns at the middle of some of the records, as [record][1]."""
    few = book.take(np.linspace(0, book.size - 1, min(book.size, _POINTS)).astype(np.int64))
    columns = few.column_vectors()
    half = 0.0 if observed == "grouped" else columns[SPAN] / 2 + 1e-6
    stay = np.reshape(few["duration"], (-1, 1)) + half
    return with_clocks(columns | {"time": columns["elapsed"] + half, "duration": stay})


def _places(setting: Setting, scales: Scales, typical: Mapping[str, Any]) -> dict[str, float]:
    """In (age - m) / w, m starts in the middle of the records and w at their spread."""
    own = dict(zip(setting.columns, zip(scales.names, scales.roles, strict=True), strict=True))
    found: dict[str, float] = {}
    spreads: dict[Formula, float] = {}
    for node in walk(setting.model.transitions.values()):
        if node._op not in ("sub", "div") or node._args[1]._op != "col":
            continue
        along, (name, role) = node._args[0], own.get(node._args[1]._data, ("", None))
        if node._op == "div":
            if role is not None and spreads.get(along):
                found[name] = spreads[along]
        elif role is Role.FREE and not own.keys() & columns_of([along])[0]:
            with np.errstate(all="ignore"):
                values = np.asarray(evaluate_parts(along, typical)[along], np.float64)
            if np.isfinite(values).all() and np.ptp(values):
                found[name], spreads[node] = float(np.median(values)), float(values.std())
    return found


def starting_point(
    setting: Setting, scales: Scales, book: Book, weights: Floats, given: Mapping[str, float]
) -> Floats:
    """On the search's scale. Those in `given` start there, unless they have their own start."""
    typical = _typical(book, setting.observed)
    given = {**_places(setting, scales, typical), **given}
    starts = {**given, **{p.name: p.start for p in scales.parameters if p.start is not None}}
    neutral = [
        starts.get(name, float(role is Role.FACTOR))
        for name, role in zip(scales.names, scales.roles, strict=True)
    ]
    x = np.clip(scales.inward(np.array(neutral)), scales.lower, scales.upper)
    crude, states = _crude_rates(book, weights, setting.observed), setting.model.states
    taken = {k for k, name in enumerate(scales.names) if name in starts}
    for (origin, target), rate in setting.model.transitions.items():
        aim, read = np.log(crude[states.index(origin), states.index(target)]), columns_of([rate])[0]
        own = [k for k, column in enumerate(setting.columns) if column in read and k not in taken]

        def misses(k: int, trials: Floats, rate: Formula = rate, aim: float = aim) -> Floats:
            values: dict[str, Any] = dict(zip(setting.columns, scales.outward(x), strict=True))
            values[setting.columns[k]] = np.exp(trials) if scales.logged[k] else trials
            with np.errstate(all="ignore"):
                gaps = np.log(np.atleast_2d(evaluate_parts(rate, typical | values)[rate])) - aim
            return np.asarray(np.nan_to_num(gaps * gaps, nan=1e4, posinf=1e4).mean(axis=0))

        # A second pass helps steps, and rates that are sums.
        for _ in range(len(own)):
            best = []
            for k in own:
                steps = np.arange(-30, 12.1, 0.25)
                is_term = scales.roles[k] is Role.TERM
                trials = np.clip(
                    np.append(x[k], np.exp(steps) if is_term else steps),
                    scales.lower[k],
                    scales.upper[k],
                )
                found = misses(k, trials)
                best.append((found.min(), found[0], k, trials[found.argmin()]))
            least, now, k, value = min(best)
            if least > now - 0.05:
                break
            x[k] = value
            taken.add(k)
    return x
