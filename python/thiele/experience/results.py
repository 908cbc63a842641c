"""A fit: its estimates, their errors, and the model that prices with them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele.display import Viewable
from thiele.errors import InputError, check_choice
from thiele.experience import files
from thiele.experience.comparison import FRAILTY, Evidence, compared
from thiele.experience.laws import Law
from thiele.experience.likelihoods import Likelihood
from thiele.experience.search import Maximum
from thiele.experience.starts import Scales
from thiele.formulas.formula import Formula, FormulaLike
from thiele.formulas.lines import number_in
from thiele.formulas.parameters import with_parameters
from thiele.interest import InterestGiven
from thiele.io.files import PathLike
from thiele.limits import Floats
from thiele.model import Model

if TYPE_CHECKING:
    import polars as pl

    from thiele.io.products.basis_files import BasisFile


@dataclass(frozen=True)
class Problem:
    """What was fitted. `scores` turns the units' into those of independent clusters."""

    model: Model
    laws: Mapping[str, Law]
    scales: Scales
    likelihood: Likelihood
    scores: Callable[[Floats], Floats]
    events: float
    evidence: Evidence
    source: BasisFile | None

    def values(self, given: Floats) -> dict[str, float]:
        return dict(zip(self.scales.names, given.tolist(), strict=True))

    def model_at(self, given: Floats) -> Model:
        values, rates = self.values(given), self.model.transitions.items()
        return self.model._with({key: _plain(with_parameters(rate, values)) for key, rate in rates})

    def prior_at(self, given: Floats) -> dict[str, Any] | None:
        values = self.values(given)
        return {
            name: law.prior([with_parameters(formula, values)() for formula in law.formulas])
            for name, law in self.laws.items()
        } or None


def _plain(rate: Formula) -> FormulaLike:
    known = number_in(rate)
    return rate if known is None else known


class LogLikelihood(float):
    """Its maximum. Call it with a mapping or keywords for its value at other parameters."""

    __slots__ = ("_fit",)
    _fit: Fit

    def __call__(self, values: Mapping[str, float] | None = None, /, **more: float) -> float:
        """Those that are not given stay at their estimates."""
        given, fit = {**(values or {}), **more}, self._fit
        for name in given:
            check_choice("parameter", name, fit.names)
        at = [limits.number(given.get(name, fit.estimates[name]), name) for name in fit.names]
        return float(fit._problem.likelihood.total(np.array(at))[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


class Fit(Viewable):
    """`estimates` and standard `errors` by name, and their `covariance` in the order of `names`.

    `model` has the estimates in its rates, and `prior` is the frailty's distribution, or None.
    `on_bound` names the parameters that ended on a bound. Their errors are NaN, and those of the
    others are for them fixed there.
    """

    def __init__(self, problem: Problem, found: Maximum) -> None:
        self._problem, self._found, scales = problem, found, problem.scales
        self.names, self._values = tuple(scales.names), scales.outward(found.x)
        self._slopes = scales.slopes(found.x)
        self._covariance = found.covariance * np.outer(self._slopes, self._slopes)
        self.estimates: Mapping[str, float] = problem.values(self._values)
        self.covariance, self.errors = self._reported(self._covariance)
        self.on_bound = tuple(
            name for name, free in zip(self.names, found.free, strict=True) if not free
        )
        records = problem.evidence.records
        inputs = files.inputs_of(problem.source) if problem.source else []
        inputs += [Path(records)] if isinstance(records, str | os.PathLike) else []
        self._inputs = [path.absolute() for path in inputs]
        self.aic = 2 * len(self.names) - 2 * float(found.value)
        self.model, self.prior = problem.model_at(self._values), problem.prior_at(self._values)

    def _reported(self, covariance: Floats) -> tuple[Floats, Mapping[str, float]]:
        known = np.where(np.outer(self._found.free, self._found.free), covariance, np.nan)
        return known, self._problem.values(np.sqrt(np.diag(known)))

    @property
    def log_likelihood(self) -> LogLikelihood:
        """Its maximum, as a number. `log_likelihood(a=0.1)` gives it at any parameters."""
        value = LogLikelihood(self._found.value)
        value._fit = self
        return value

    @cached_property
    def _robust(self) -> Floats:
        """The sandwich: the covariance on either side of the clusters' squared scores."""
        problem = self._problem
        influence = self._covariance @ problem.scores(problem.likelihood.units(self._values)[1:])
        return np.asarray(influence @ influence.T)

    @property
    def robust_covariance(self) -> Floats:
        """It holds with `weights`, with a `cluster`, and where the model is not quite right."""
        return self._reported(self._robust)[0]

    @property
    def robust_errors(self) -> Mapping[str, float]:
        """The standard errors from `robust_covariance`."""
        return self._reported(self._robust)[1]

    def intervals(
        self, level: float = 0.95, *, robust: bool = False
    ) -> Mapping[str, tuple[float, float]]:
        """Wald's at this `level`, within the bounds, and from the `robust` errors if asked.

        That of a positive factor is symmetric in its logarithm.

        >>> records = {"issue_age": [60, 61], "span": [3, 1], "next_state": ["alive", "dead"]}
        >>> fit = th.experience.fit(th.Model({("alive", "dead"): th.parameter("a")}), records)
        >>> [round(end, 2) for end in fit.intervals(0.9)["a"]]
        [0.05, 1.3]
        """
        from scipy.special import ndtri

        if not 0 < limits.number(level, "level") < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level:g}")
        errors, scales = self.robust_errors if robust else self.errors, self._problem.scales
        with np.errstate(all="ignore"):
            reach = ndtri((1 + level) / 2) * np.array(list(errors.values())) / self._slopes
        low, high = (
            scales.outward(
                np.clip(self._found.x + sign * reach, scales.lower, scales.upper)
            ).tolist()
            for sign in (-1, 1)
        )
        return dict(zip(self.names, zip(low, high, strict=True), strict=True))

    def standard_error(self, figure: Callable[..., Any], *, robust: bool = False) -> Any:
        """What estimation adds to `figure(model)`, such as a premium, by the delta method.

        With a frailty it is `figure(model, prior)`. The figure may be an array. With `robust`
        it uses the robust covariance.

        >>> records = {"issue_age": [60, 61], "span": [3, 1], "next_state": ["alive", "dead"]}
        >>> fit = th.experience.fit(th.Model({("alive", "dead"): th.parameter("a")}), records)
        >>> round(fit.standard_error(lambda model: model.transitions["alive", "dead"]()), 3)
        0.25
        """
        problem = self._problem

        def at(values: Floats) -> Floats:
            priors = [problem.prior_at(values)] if problem.laws else []
            return np.asarray(figure(problem.model_at(values), *priors), np.float64)

        return limits.plain(self._error_of(at, robust))

    def _error_of(self, figure: Callable[[Floats], Floats], robust: bool) -> Floats:
        found, scales = self._found, self._problem.scales
        free = np.flatnonzero(found.free)
        covariance = (self._robust if robust else self._covariance)[np.ix_(free, free)]
        errors = np.sqrt(np.diag(covariance))
        sizes, directions = np.linalg.eigh(covariance / np.outer(errors, errors))
        axes = np.zeros((len(free), len(self.names)))
        axes[:, free] = (directions * np.sqrt(np.maximum(sizes, 0))).T * errors / self._slopes[free]

        def at(x: Floats) -> Floats:
            return figure(scales.outward(x))

        step, squares = 0.01, 0.0 * at(found.x)
        for axis in axes:
            squares += ((at(found.x + step * axis) - at(found.x - step * axis)) / (2 * step)) ** 2
        return np.asarray(np.sqrt(squares))

    def compare(
        self, by: str = "attained_age", width: int = 1, *, level: float = 0.95
    ) -> pl.DataFrame:
        """The `observed` and `fitted` rate of each transition, with their limits at this `level`.

        A row is `width` years of the clock `by`, which may also be "policy_year", "calendar_year"
        or "years_in_state", and has their `exposure`, `actual` and `expected` events. For visits
        it has a `state`, and the share of the visits that found it. The records are read again.

        >>> records = {"issue_age": [60, 61], "span": [3, 1], "next_state": ["alive", "dead"]}
        >>> fit = th.experience.fit(th.Model({("alive", "dead"): th.parameter("a")}), records)
        >>> fit.compare(width=10).select("attained_age", "exposure", "observed").row(0)
        (60, 4.0, 0.25)
        """
        problem = self._problem
        if problem.laws:
            raise InputError(FRAILTY)
        error_of = partial(self._error_of, robust=problem.evidence.weights is not None)
        return compared(
            problem.evidence, problem.model_at, self._values, error_of, by, width, level
        )

    def _text(
        self, interest: InterestGiven | None, path: Path | None, robust: bool | None = None
    ) -> str:
        problem = self._problem
        robust = problem.evidence.weights is not None if robust is None else robust
        errors, kind = (self.robust_errors, "robust") if robust else (self.errors, "standard")
        notes = {name: f"{kind} error {error:.3g}" for name, error in errors.items()}
        notes |= dict.fromkeys(self.on_bound, "on its bound")
        origin = problem.source or (problem.model, problem.laws)
        return files.fitted_text(origin, self.estimates, notes, interest, path)

    def to_toml(self, *, interest: InterestGiven | None = None) -> str:
        """The text that `save` writes, with the same `interest`.

        >>> records = {"issue_age": [60, 61], "span": [3, 1], "next_state": ["alive", "dead"]}
        >>> fit = th.experience.fit(th.Model({("alive", "dead"): th.parameter("a")}), records)
        >>> fit.to_toml(interest=0.03).splitlines()[2:4]
        ['[basis]', 'interest = 0.03']
        """
        return self._text(interest, None)

    def save(self, path: PathLike, *, interest: InterestGiven | None = None) -> None:
        """Writes a product file at `path`, whose basis has the fitted model, to the last bit.

        A model from a product file keeps the rest of that file. `interest` is anything that a
        `th.Basis` takes. An input of the fit is never replaced.

        >>> records = {"issue_age": [60, 61], "span": [3, 1], "next_state": ["alive", "dead"]}
        >>> fit = th.experience.fit(th.Model({("alive", "dead"): th.parameter("a")}), records)
        >>> fit.save("fitted.toml", interest=0.03)
        >>> th.experience.read_model("fitted.toml").states
        ('alive', 'dead')
        """
        from thiele.io.results.writing import atomic, protect

        target = files.checked_name(path)
        protect([target], self._inputs)
        with atomic(target) as temporary:
            temporary.write_text(self._text(interest, target), encoding="utf-8")

    def to_frame(self, level: float = 0.95, *, robust: bool = False) -> pl.DataFrame:
        """For each `parameter`: its `estimate`, `error`, `lower`, `upper` and `on_bound`.

        `level` and `robust` are as in `intervals`.

        >>> records = {"issue_age": [60, 61], "span": [3, 1], "next_state": ["alive", "dead"]}
        >>> fit = th.experience.fit(th.Model({("alive", "dead"): th.parameter("a")}), records)
        >>> fit.to_frame().shape
        (1, 6)
        """
        import polars as pl

        errors = self.robust_errors if robust else self.errors
        low, high = zip(*self.intervals(level, robust=robust).values(), strict=True)
        columns = {
            "estimate": self._values,
            "error": list(errors.values()),
            "lower": low,
            "upper": high,
        }
        return pl.DataFrame({"parameter": self.names, **columns, "on_bound": ~self._found.free})

    def _rows(self) -> Sequence[tuple[str, object]]:
        rows: list[tuple[str, object]] = []
        for name, (low, high) in self.intervals().items():
            spread = f"± {self.errors[name]:<9.3g} 95% from {low:.4g} to {high:.4g}"
            spread = "on its bound" if name in self.on_bound else spread
            rows.append((name, f"{self.estimates[name]:<11.6g} {spread}"))
        problem = self._problem
        return [
            *rows,
            ("records", f"{problem.evidence.book.size:,}, with {problem.events:,.10g} moves"),
            ("log-likelihood", f"{self._found.value:,.4f}"),
            ("AIC", f"{self.aic:,.4f}"),
        ]
