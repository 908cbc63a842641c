"""The distributions of a frailty, whose own numbers may be parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.formula import Formula, FormulaLike, checked, columns_of, constant_value
from thiele.formulas.functions import total
from thiele.formulas.parameters import with_parameters
from thiele.limits import Floats

LEAST_VARIANCE = 1e-10


@dataclass(frozen=True)
class Continuous:
    """A positive frailty of mean 1. Its methods are in u, the frailty's logarithm."""

    variance: Formula

    @property
    def formulas(self) -> list[Formula]:
        return [self.variance]

    def with_columns(self, controls: Mapping[str, Formula]) -> Continuous:
        return type(self)(with_parameters(self.variance, controls))

    def log_density(self, u: Floats, v: float) -> tuple[Floats, Floats]:
        """At the variance v, and its derivative by v."""
        raise NotImplementedError

    def slopes(self, u: Floats, v: float) -> tuple[Floats, Floats]:
        """The first and second derivatives of the log density by u."""
        raise NotImplementedError

    def frozen(self, v: float) -> Any:
        raise NotImplementedError

    def prior(self, values: Sequence[float]) -> Any:
        """As `solidarity.analyse` takes it, for those values of the `formulas`."""
        return self.frozen(values[0]) if values[0] > 0 else {1.0: 1.0}


class Gamma(Continuous):
    def log_density(self, u: Floats, v: float) -> tuple[Floats, Floats]:
        from scipy.special import digamma, gammaln

        a = 1 / v
        series = u * u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u / 720))))
        excess = np.where(np.abs(u) < 0.01, series, np.expm1(u) - u)
        if a < 100:
            constant, slope = a * np.log(a) - a - gammaln(a), np.log(a) - digamma(a)
        else:  # Stirling's series, in which nothing cancels.
            constant = 0.5 * np.log(a / (2 * np.pi)) - v / 12 + v**3 / 360 - v**5 / 1260
            slope = v / 2 + v * v / 12 - v**4 / 120 + v**6 / 252
        return constant - a * excess, a * a * (excess - slope)

    def slopes(self, u: Floats, v: float) -> tuple[Floats, Floats]:
        return -np.expm1(u) / v, -np.exp(u) / v

    def frozen(self, v: float) -> Any:
        from scipy import stats

        return stats.gamma(1 / v, scale=v)


class Lognormal(Continuous):
    def log_density(self, u: Floats, v: float) -> tuple[Floats, Floats]:
        s = np.log1p(v)
        by_s = (u * u / s - 1) / (2 * s) - 1 / 8
        return -((u + s / 2) ** 2) / (2 * s) - 0.5 * np.log(2 * np.pi * s), by_s / (1 + v)

    def slopes(self, u: Floats, v: float) -> tuple[Floats, Floats]:
        return -u / np.log1p(v) - 0.5, np.full_like(u, -1 / np.log1p(v))

    def frozen(self, v: float) -> Any:
        from scipy import stats

        return stats.lognorm(np.sqrt(np.log1p(v)), scale=1 / np.sqrt(1 + v))


@dataclass(frozen=True)
class Discrete:
    values: tuple[Formula, ...]
    chances: tuple[Formula, ...]
    weights: tuple[Formula, ...] = ()
    """As they were given, before they were scaled to chances."""

    @property
    def formulas(self) -> list[Formula]:
        return [*self.values, *self.chances]

    def with_columns(self, controls: Mapping[str, Formula]) -> Discrete:
        parts = self.values, self.chances
        return Discrete(*(tuple(with_parameters(f, controls) for f in own) for own in parts))

    def prior(self, values: Sequence[float]) -> Any:
        found: dict[float, float] = {}
        for value, chance in zip(values, values[len(self.values) :], strict=False):
            found[value] = found.get(value, 0.0) + chance
        return found


Law = Continuous | Discrete


def _number(value: object, what: str, least: float = 0.0) -> Formula:
    formula = checked(value, what, ())
    if any(columns_of([formula])):
        raise InputError(f"{what} may have parameters in it, but no column")
    limits.number(constant_value(formula) or 0.0, what, least)
    return formula


def gamma(variance: FormulaLike) -> Gamma:
    """A gamma frailty of mean 1, for the `prior` of `fit`. The `variance` may be a parameter.

    >>> model = th.Model({("alive", "dead"): th.col("z") * th.parameter("a")})
    >>> records = {"issue_age": 80, "span": 1, "next_state": ["dead", "alive"], "count": [1, 9]}
    >>> fit = th.experience.fit(model, records, prior={"z": th.experience.gamma(1)})
    >>> round(fit.estimates["a"], 4)  # the maximum of a / (1 + a)^11
    0.1
    """
    return Gamma(_number(variance, "the variance of a frailty"))


def lognormal(variance: FormulaLike) -> Lognormal:
    """A lognormal frailty of mean 1 and `variance` v, so that its logarithm's is log(1 + v).

    It is for the `prior` of `fit`. The variance may be a parameter.

    >>> model = th.Model({("alive", "dead"): th.col("z") * th.parameter("a")})
    >>> records = {"issue_age": 80, "span": 1, "next_state": ["dead", "alive"], "count": [1, 9]}
    >>> fit = th.experience.fit(model, records, prior={"z": th.experience.lognormal(0.25)})
    >>> print(f"{fit.estimates['a']:.2f} {fit.prior['z'].var():.2f}")  # about 1 death in 10 years
    0.10 0.25
    """
    return Lognormal(_number(variance, "the variance of a frailty"))


def discrete(classes: Mapping[Any, FormulaLike]) -> Discrete:
    """A frailty that takes each key with a chance in proportion to its value.

    `classes` is that mapping. Both may have parameters, as in
    `{1: 1 - p, th.parameter("high"): p}`.

    >>> model = th.Model({("alive", "dead"): th.col("z") * th.parameter("a")})
    >>> records = {"issue_age": 80, "span": 1, "next_state": ["dead", "alive"], "count": [1, 9]}
    >>> fit = th.experience.fit(model, records, prior={"z": th.experience.discrete({1: 3, 2: 1})})
    >>> round(fit.estimates["a"], 2)  # about 1 death in 10 years, over a mean frailty of 1.25
    0.08
    """
    if not isinstance(classes, Mapping) or not classes:
        raise InputError("a discrete frailty maps values to their weights, as in {1: 0.9, 3: 0.1}")
    return classes_of(list(classes), list(classes.values()))


def classes_of(values: Sequence[object], weights: Sequence[object]) -> Discrete:
    given = tuple(_number(weight, "the weight of a class") for weight in weights)
    levels = tuple(_number(value, "the frailty of a class", -np.inf) for value in values)
    return Discrete(levels, tuple(weight / total(given) for weight in given), given)
