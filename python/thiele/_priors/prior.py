"""Priors on hidden policy columns: quadrature over them with error control, and draws from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from thiele import limits
from thiele._book.book import Book, Labels
from thiele._book.columns import Needs, formulas_of
from thiele._engine.program import kronrod_rule
from thiele._priors import distributions
from thiele._systems.plan import Plan
from thiele.errors import AccuracyError, InputError, check_choice, suggestion
from thiele.formulas.expression import label_text
from thiele.formulas.formula import Formula, columns_of, uses
from thiele.interest import rates_in
from thiele.limits import Floats
from thiele.model import arrow

Hidden = dict[str, Any]
"""An array of values for each hidden column."""
Rule = tuple[Hidden, Floats, Floats]
"""Nodes, with their Kronrod weights and their Gauss weights."""

_FIRST_EDGES = np.array([-3.2, -1.6, -0.8, 0.0, 0.8, 1.6, 3.2])
_FURTHEST = 4.8
_MOST_NODES = 1_000_000


class Nodes(NamedTuple):
    """A quadrature rule, and the integrands at its nodes as [integrand][node]."""

    hidden: Hidden
    weights: Floats
    values: Floats

    @property
    def means(self) -> Floats:
        means: Floats = (self.values * self.weights).sum(axis=1)
        return means


@dataclass
class _Classes:
    """A discrete prior, on one column or jointly on two."""

    values: Hidden
    weights: Floats

    def rule(self) -> Rule:
        return self.values, self.weights, self.weights

    def draw(self, random: np.random.Generator, count: int) -> Hidden:
        chosen = random.choice(len(self.weights), count, p=self.weights)
        return {name: values[chosen] for name, values in self.values.items()}


@dataclass
class _Continuous:
    """A SciPy distribution, integrated over its probability u = 1 / (1 + exp(-π sinh s)).

    On that scale the density never appears, and both tails fall off doubly exponentially.
    """

    name: str
    distribution: Any
    edges: Floats
    rules: dict[bytes, Rule] = field(default_factory=dict)
    """By their edges. SciPy's quantiles are slow, and every average starts from the same."""

    def rule(self) -> Rule:
        key = self.edges.tobytes()
        if key not in self.rules:
            self.rules[key] = self._new_rule()
        return self.rules[key]

    def _new_rule(self) -> Rule:
        z, kronrod, gauss = kronrod_rule()
        half = np.diff(self.edges)[:, None] / 2
        s = (self.edges[:-1, None] + half * (z + 1)).ravel()
        tail = 1 / (1 + np.exp(np.pi * np.sinh(np.abs(s))))
        with np.errstate(all="ignore"):
            lower, upper = self.distribution.ppf(tail[s < 0]), self.distribution.isf(tail[s >= 0])
        values = np.concatenate([lower, upper])
        # Some distributions cannot resolve a tail below the rounding of 1.
        usable = np.isfinite(values)
        if not usable[tail > 1e-14].all():
            raise InputError(
                f"the prior of {self.name} has no valid quantiles: check its parameters"
            )
        slope = usable * np.pi * np.cosh(s) * tail * (1 - tail)
        values = distributions.above_zero(
            self.distribution, np.where(usable, values, values[len(lower)])
        )
        return {self.name: values}, slope * (half * kronrod).ravel(), slope * (half * gauss).ravel()

    def refine(self, errors: Floats, outermost: Floats) -> bool:
        """Halves the panels with too much error, and follows a tail that still matters."""
        middles = ((self.edges[:-1] + self.edges[1:]) / 2)[errors > 1 / len(errors)]
        added = list(middles) if errors.sum() > 1 else []
        for end in self.edges[[0, -1]][outermost > 1]:
            if abs(end) > _FURTHEST - 0.1:
                raise AccuracyError(
                    f"the prior of {self.name} has so long a tail that this average does not settle"
                )
            added.append(end + 0.8 * np.sign(end))
        self.edges = np.sort(np.append(self.edges, added))
        return bool(added)

    def draw(self, random: np.random.Generator, count: int) -> Hidden:
        drawn = np.asarray(self.distribution.rvs(size=count, random_state=random), np.float64)
        return {self.name: distributions.above_zero(self.distribution, drawn)}


def _classes(names: tuple[str, ...], given: Mapping[Any, Any]) -> _Classes:
    what = f"the class weights of {' and '.join(names)}"
    weights = limits.array(list(given.values()), what, 1)
    if (weights < 0).any():
        raise InputError(f"{what} cannot be negative, as {weights.min():g} is")
    if abs(weights.sum() - 1) > 1e-9:
        raise InputError(f"{what} must sum to 1, not {weights.sum():.10g}")
    rows = [key if isinstance(key, tuple) else (key,) for key in given]
    if any(len(row) != len(names) for row in rows):
        raise InputError(f"each class of {' and '.join(names)} needs one value for each column")
    values = {name: np.array([row[k] for row in rows]) for k, name in enumerate(names)}
    return _Classes(values, weights / weights.sum())


def _joined(rules: Sequence[Rule]) -> tuple[Hidden, Floats]:
    """Every combination of the rules' nodes, and its weight."""
    if len(rules) == 1:
        return rules[0][:2]
    places = np.indices([len(rule[1]) for rule in rules]).reshape(len(rules), -1)
    pairs = list(zip(rules, places, strict=True))
    hidden = {k: v[place] for rule, place in pairs for k, v in rule[0].items()}
    return hidden, np.prod([rule[1][place] for rule, place in pairs], axis=0)


def _axis(key: Any, given: Any) -> _Classes | _Continuous:
    names = key if isinstance(key, tuple) else (key,)
    if isinstance(given, Mapping):
        return _classes(names, given)
    given = distributions.as_frozen(given)
    frozen = hasattr(given, "dist") or not getattr(given, "numargs", 0)
    if len(names) != 1 or not frozen or not hasattr(given, "ppf") or distributions.is_many(given):
        raise InputError(
            f"the prior of {key} must be a frozen SciPy distribution, such as "
            "scipy.stats.gamma(2, scale=0.5), or a mapping from values to weights"
        )
    if not distributions.is_discrete(given):
        return _Continuous(names[0], given, _FIRST_EDGES)
    atoms = distributions.atoms(given, _MOST_NODES)
    if atoms is None:
        raise InputError(f"the prior of {key} has too many values, or invalid parameters")
    return _Classes({names[0]: atoms[0]}, atoms[1] / atoms[1].sum())


class Prior:
    """Independent priors by column. A pair of columns may share one set of classes."""

    def __init__(self, prior: Mapping[Any, Any]) -> None:
        if not isinstance(prior, Mapping) or not prior:
            raise InputError('a prior maps hidden columns to distributions: {"frailty": ...}')
        self._axes = [_axis(key, given) for key, given in prior.items()]
        self.names = [name for key in prior for name in (key if isinstance(key, tuple) else (key,))]
        if not len(set(self.names)) == len(self.names) <= 2:
            raise InputError(f"a prior takes one or two hidden columns, not {self.names}")

    def check(self, plan: Plan) -> Needs:
        """The columns that a policy still needs. Only rates and chances read the hidden ones."""
        needs, model = plan.needs, plan.basis.model
        own = formulas_of(model, plan.contract)[len(model._formulas()) :]
        for name in reads(own, self.names):
            raise InputError(
                f'"{name}" is hidden, so only rates may depend on it, not the contract'
            )
        pricing = plan.basis.premium_basis
        for basis in filter(None, (plan.basis, pricing)):
            rates = [rate for rate in rates_in(basis.interest) if isinstance(rate, Formula)]
            for name in reads(rates, self.names):
                raise InputError(f'"{name}" is hidden, so interest cannot depend on it')
            for key, move in basis.model._moves:
                dates = [part for k, part in move._formulas().items() if k != "probability"]
                for name in reads(dates, self.names):
                    raise InputError(
                        f'"{name}" is hidden, so the dates of the move {arrow(key)} cannot depend '
                        "on it, though its probability may"
                    )
        amounts = [stream.amount for stream in plan.costs + (plan.ceded if plan.is_net else [])]
        if any(uses(amount, "reserve") for amount in amounts):
            raise InputError(
                "with a prior, amounts cannot depend on th.reserve, which is hidden too"
            )
        concealed = pricing is None or reads(pricing.model._formulas(), self.names)
        if concealed and any(uses(amount, "pricing_reserve") for amount in amounts):
            raise InputError(
                "with a prior, amounts cannot depend on th.pricing_reserve of a basis that reads "
                "the hidden columns, since it is hidden too"
            )
        known = [name for name in (*needs.numbers, *needs.labels) if name != "issue_age"]
        for name in self.names:
            if name not in known:
                raise InputError(
                    f'the prior names the column "{name}", which no rate uses or which cannot be '
                    f"hidden. {suggestion(name, known)}"
                )
        return needs.without(self.names)

    def draw(self, random: np.random.Generator, count: int) -> Hidden:
        return {k: v for axis in self._axes for k, v in axis.draw(random, count).items()}

    def integrate(
        self, integrands: Callable[[Hidden], Floats], rtol: float, floor: Any = 0.0
    ) -> Nodes:
        """A rule on which each integrand's mean is within `rtol` of its size, plus `floor`."""
        axes = [copy(axis) for axis in self._axes]
        for _ in range(80):
            rules = [axis.rule() for axis in axes]
            shape = tuple(len(rule[1]) for rule in rules)
            if math.prod(shape) > _MOST_NODES:
                break
            hidden, weights = _joined(rules)
            values = np.atleast_2d(integrands(hidden))
            weighted = values * weights
            allowed = (rtol * np.abs(weighted).sum(axis=1) + floor + 1e-300)[:, None]
            refined = False
            for k, (axis, (_, kronrod, gauss)) in enumerate(zip(axes, rules, strict=True)):
                if isinstance(axis, _Continuous):
                    along = np.moveaxis(weighted.reshape(-1, *shape), k + 1, 1)
                    along = along.reshape(len(values), shape[k], -1).sum(axis=2) / allowed
                    gap = along * (1 - gauss / np.maximum(kronrod, 1e-300))
                    errors = np.abs(gap.reshape(len(values), len(axis.edges) - 1, -1).sum(axis=2))
                    refined |= axis.refine(
                        errors.max(axis=0), 100 * np.abs(along[:, [0, -1]]).max(axis=0)
                    )
            if not refined:
                return Nodes(hidden, weights / weights.sum(), values)
        raise AccuracyError(f"the average over the prior does not settle to {rtol:g}")


def reads(formulas: Iterable[Formula], names: list[str]) -> list[str]:
    """Those of the named columns that the formulas read."""
    numbers, labels = columns_of(formulas)
    return [name for name in names if name in numbers or name in labels]


def size_of(hidden: Hidden) -> int:
    return len(next(iter(hidden.values())))


def revealed(book: Book, needs: Needs, hidden: Hidden) -> Book:
    """The book with the hidden columns filled in. One policy is repeated for each value."""
    if book.size != size_of(hidden):
        book = book.repeated(size_of(hidden))
    for name, values in hidden.items():
        if name not in needs.labels:
            book = book.having(**{name: limits.array(values, f"the values of {name}")})
            continue
        known, (distinct, codes) = needs.labels[name], np.unique(values, return_inverse=True)
        for label in distinct:
            check_choice(f"label of {name}", label_text(label), known)
        order = np.array([known.index(label_text(label)) for label in distinct], dtype=np.float64)
        book = book.labelled(**{name: Labels(order[codes], known)})
    return book


@contextmanager
def blaming_prior() -> Iterator[None]:
    """Turns the faults of many hidden values into one error about the prior."""
    try:
        yield
    except InputError as error:
        if not error.faults:
            raise
        raise InputError(f"for values that the prior allows, {error.faults[0]}") from None
