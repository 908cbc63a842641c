"""The maximum of a likelihood, and its curvature there.

SciPy's BFGS runs in rounds, each in coordinates in which the information matrix is the identity, so
no scaling or centring is needed. Newton's method on differences of the exact gradient then checks
and polishes the result.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple, NoReturn

import numpy as np

from thiele.errors import AccuracyError, InputError, ThieleError
from thiele.experience.likelihoods import Likelihood
from thiele.experience.starts import Scales
from thiele.limits import Floats

_ROUNDS = 40
_STEP = 2e-5
"""In standard errors, for the differences."""


class Maximum(NamedTuple):
    """On the search's scale. The covariance is 0 for the parameters that are not `free`."""

    x: Floats
    value: float
    covariance: Floats
    free: Any


def _whitening(matrix: Floats, floor: float) -> Floats:
    """W with W' M W = I, apart from directions in which M is flatter than the floor."""
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    sizes, directions = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.asarray(directions / np.sqrt(np.maximum(sizes, floor)) / scale[:, None])


class Search:
    """It divides the likelihood by `unit`, so that its tolerances hold for weights of any size."""

    def __init__(self, likelihood: Likelihood, scales: Scales, start: Floats, unit: float) -> None:
        self._likelihood, self._scales, self._start, self._unit = likelihood, scales, start, unit
        self._move(*(self._warm() or (start, self._total(start))))
        self._first = self._information(rough=True, at=start)
        self._reach = np.inf
        """The longest step, in squared standard errors at the start."""
        self._sunk: dict[int, float] = {}
        """The factors that have been put at 0, with their last logarithms."""

    def _warm(self) -> tuple[Floats, Floats] | None:
        """The maximum of a sample, unless that has a difficulty that all the records may lack."""
        pilot = self._likelihood.pilot()
        if pilot is None:
            return None
        try:
            found = Search(pilot, self._scales, self._start, self._unit).run()
            return (found.x, self._total(found.x)) if found.free.all() else None
        except ThieleError:
            return None

    def _total(self, x: Floats) -> Floats:
        found = self._likelihood.total(self._scales.outward(x)) / self._unit
        found[1:] *= self._scales.slopes(x)
        if not np.isfinite(found).all():
            raise InputError(
                "the likelihood is not a number at the start. Give the parameters a start."
            )
        return found

    def _tried(self, x: Floats) -> Floats | None:
        """None where the model makes no sense, as with a negative rate."""
        try:
            return self._total(x)
        except ThieleError:
            return None

    def _move(self, x: Floats, found: Floats) -> None:
        self._x, self._value, self._gradient = x, float(found[0]), found[1:]
        low, high = x <= self._scales.lower, x >= self._scales.upper
        self._free = ~((low & (found[1:] <= 0)) | (high & (found[1:] >= 0)))

    def _information(self, *, rough: bool, at: Floats | None = None) -> Floats:
        x = self._x if at is None else at
        slopes = self._scales.slopes(x)
        matrix = self._likelihood.information(self._scales.outward(x), rough=rough)
        with np.errstate(all="ignore"):
            matrix = matrix * np.outer(slopes, slopes) / self._unit
        if not np.isfinite(matrix).all():
            lost = self._named(1.0 * ~np.isfinite(np.diag(matrix)), np.ones(len(matrix)))
            raise InputError(f"the data cannot fix {lost}: the likelihood rises without end")
        return np.asarray(matrix)

    def _axes(self, information: Floats, floor: float) -> Floats:
        """Steps of about a standard error, as [parameter][free parameter]."""
        # Where a parameter runs off to infinity its information vanishes, and steps must stay
        # finite.
        own = (information + 1e-6 * self._first)[np.ix_(self._free, self._free)]
        axes = np.zeros((len(self._x), len(own)))
        axes[self._free] = _whitening(own, floor)
        return axes

    @property
    def _tolerance(self) -> float:
        """In standard errors. Any nearer, the gain would be lost in the likelihood's rounding."""
        return max(1e-6, 3e-7 * np.sqrt(abs(self._value)))

    def _climb(self, axes: Floats, iterations: int) -> None:
        from scipy.optimize import minimize

        origin, base, scales = self._x, self._value, self._scales
        distance = float(np.linalg.norm(self._gradient @ axes))
        known = np.append(base, self._gradient)

        def descent(y: Floats) -> tuple[float, Floats]:
            wanted = origin + axes @ y * distance
            x = np.clip(wanted, scales.lower, scales.upper)
            step = np.nan_to_num(x - self._x)
            far = step @ self._first @ step > self._reach
            found = known if not y.any() else None if far else self._tried(x)
            if found is None:
                return 1.0 + float(y @ y), 2.0 * y
            if found[0] > self._value:
                self._move(x, found)
            return float(base - found[0]) / distance**2, -(
                found[1:] * (x == wanted)
            ) @ axes / distance

        def on_a_bound(y: Floats) -> None:
            wanted = origin + axes @ y * distance
            if ((wanted < scales.lower) | (wanted > scales.upper)).any():
                raise StopIteration

        options: Any = {"gtol": 0.5 * self._tolerance / distance, "maxiter": iterations, "norm": 2}
        how: dict[str, Any] = {"jac": True, "method": "BFGS", "callback": on_a_bound}
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A line search that fails only ends the round.
            minimize(descent, np.zeros(axes.shape[1]), options=options, **how)

    def _sink(self) -> None:
        """Puts at 0 each factor that has fallen far, and does no better than that."""
        scales = self._scales
        fallen = scales.logged & np.isinf(scales.lower) & (self._x < self._start - 4)
        for k in np.flatnonzero(fallen & self._free & (self._gradient <= 0)).tolist():
            x = self._x.copy()
            x[k] = -np.inf
            if (
                k not in self._sunk
                and (found := self._tried(x)) is not None
                and found[0] >= self._value
            ):
                self._sunk[k] = self._x[k]
                self._move(x, found)

    def _resurface(self) -> bool:
        """Whether a factor that was put at 0 would by now do better above it."""
        for k, last in self._sunk.items():
            x = self._x.copy()
            x[k] = last
            if (
                np.isinf(self._x[k])
                and (found := self._tried(x)) is not None
                and found[0] > self._value + 1e-9
            ):
                self._move(x, found)
                return True
        return False

    def _approach(self) -> Floats:
        """Climbs until that gains nothing, and returns the information there."""
        for attempt in range(_ROUNDS):
            information = (
                self._information(rough=True) if self._x is not self._start else self._first
            )
            axes, before = (
                self._axes(information, (1e-4, 1e-8, 1e-12)[min(attempt, 2)]),
                self._value,
            )
            if np.linalg.norm(self._gradient @ self._axes(information, 1e-12)) <= self._tolerance:
                return information
            self._climb(axes, 4 if attempt == 0 else 15 + 3 * len(self._x))
            self._sink()
            if attempt > 1 and self._value - before < self._tolerance**2:
                return information
        return information

    def _curvature(self, axes: Floats) -> Floats:
        """Minus the second derivatives along the axes."""
        columns = []
        for axis in axes.T:
            steps = ((h, self._tried(self._x + h * axis)) for h in (_STEP, -_STEP))
            step, there = next(((h, found) for h, found in steps if found is not None), (0, None))
            if there is None:
                self._fail(
                    axis,
                    "a rate is about to turn negative or undefined as {} changes. Give it a bound.",
                )
            columns.append((self._gradient - there[1:]) @ axes / step)
        matrix = np.array(columns).reshape(len(columns), len(columns))
        return np.asarray((matrix + matrix.T) / 2)

    def _named(self, direction: Floats, weights: Floats | None = None) -> str:
        sizes = np.abs(direction) * np.sqrt(np.diag(self._first) if weights is None else weights)
        return " and ".join(
            f'"{self._scales.names[k]}"' for k in np.flatnonzero(sizes >= 0.05 * sizes.max())
        )

    def _fail(self, direction: Floats, reason: str) -> NoReturn:
        raise AccuracyError("the fit has not converged: " + reason.format(self._named(direction)))

    def _check_rank(self, information: Floats) -> str | None:
        """What the data say nothing about, in words."""
        own, places = (
            information[np.ix_(self._free, self._free)],
            np.eye(len(self._x))[:, self._free],
        )
        unit, sizes = np.ones(len(self._x)), np.diag(own)
        if (sizes <= 0).any():
            return f"{self._named(places @ (sizes <= 0), unit)}: no record depends on it"
        flatness, directions = np.linalg.eigh(own / np.sqrt(np.outer(sizes, sizes)))
        if len(own) and flatness[0] < 1e-13:
            flat = places @ np.abs(directions[:, flatness < 1e-13]).max(axis=1)
            return f"{self._named(flat, unit)}: a change in one is made up for by the others"
        return None

    def run_twice(self) -> Maximum:
        """If `run` fails, again in short steps.

        The likelihood of visits is level where rates are so high that the states have mixed, and a
        long step can land there.
        """
        try:
            return self.run()
        except ThieleError as failure:
            self._move(self._start, self._total(self._start))
            self._reach, self._sunk = 0.1 * abs(self._value), {}
            try:
                return self.run()
            except ThieleError:
                raise failure from None

    def run(self) -> Maximum:
        information = self._approach()
        for _ in range(8):
            if self._resurface() or self._likelihood.refine(self._scales.outward(self._x)):
                self._move(self._x, self._total(self._x))
                information = self._approach()
                continue
            if self._check_rank(information):
                information = self._information(rough=False)
                if reason := self._check_rank(information):
                    raise InputError(f"the data cannot fix {reason}")
            axes = self._axes(information, 1e-12)
            bends, directions = np.linalg.eigh(self._curvature(axes))
            axes = axes @ directions
            pull = self._gradient @ axes
            step = axes @ (pull / np.maximum(np.abs(bends), 1e-12))
            level = pull**2 @ (1 / np.maximum(np.abs(bends), 1e-12)) < 1e-6
            if len(bends) and bends[0] < -1e-5:
                # A saddle, as where two classes of a frailty start alike.
                self._jump(
                    [sign * size * axes[:, 0] for size in (1, 0.1, 0.01) for sign in (1, -1)]
                )
            elif level and (step @ self._first @ step > 1e-3 or bends.min(initial=1.0) < 1e-5):
                direction = step if step @ self._first @ step > 1e-3 else axes[:, 0]
                raise InputError(
                    f"the data cannot fix {self._named(direction)}: the likelihood is level "
                    "there, or rises without end, as when a group or a transition has no events"
                )
            elif level:
                free, x = (
                    self._free,
                    np.clip(self._x + step, self._scales.lower, self._scales.upper),
                )
                return Maximum(
                    x,
                    (self._value + 0.5 * self._gradient @ step) * self._unit,
                    (axes / bends) @ axes.T / self._unit,
                    free,
                )
            else:
                self._jump([size * step for size in (1, 0.3, 0.03)])
            information = self._approach()
        self._fail(
            self._axes(information, 1e-12) @ (self._gradient @ self._axes(information, 1e-12)),
            "the likelihood still rises with {}. Give a start or a bound.",
        )

    def _jump(self, steps: list[Floats]) -> None:
        """Takes the first step that gains."""
        for step in steps:
            x = np.clip(self._x + step, self._scales.lower, self._scales.upper)
            if (found := self._tried(x)) is not None and found[0] > self._value:
                return self._move(x, found)
