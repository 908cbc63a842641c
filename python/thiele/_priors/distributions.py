"""SciPy's frozen distributions and its newer ones, behind the one interface that priors use."""

from __future__ import annotations

from typing import Any

import numpy as np

from thiele.limits import Floats


class Newer:
    """A distribution such as `scipy.stats.Normal(mu=1, sigma=0.1)`, with a frozen one's methods."""

    def __init__(self, given: Any) -> None:
        self.ppf, self.isf, self.support = given.icdf, given.iccdf, given.support
        self.mean, self.var, self._sample = given.mean, given.variance, given.sample
        self.logpdf = given.logpdf
        if hasattr(given, "pmf") and np.all(given.pmf(given.icdf(0.5)) > 0):
            self.pmf, self.logpmf = given.pmf, given.logpmf

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        return self._sample(size, rng=random_state)


def as_frozen(given: Any) -> Any:
    return Newer(given) if hasattr(given, "icdf") and not isinstance(given, type) else given


def is_discrete(law: Any) -> bool:
    return hasattr(getattr(law, "dist", law), "pmf")


def is_many(law: Any) -> bool:
    """Whether arrays among its parameters make it several distributions."""
    parameters = *getattr(law, "args", ()), *getattr(law, "kwds", {}).values()
    return (isinstance(law, Newer) or any(map(np.ndim, parameters))) and bool(np.ndim(law.ppf(0.5)))


def _unshifted(law: Any) -> tuple[Any, float]:
    """A discrete distribution without its `loc`, and that. A shifted value may miss its atom."""
    if not hasattr(law, "dist"):
        return law, 0.0
    count, keywords = law.dist.numargs, dict(law.kwds)
    shift = law.args[count] if len(law.args) > count else keywords.pop("loc", 0.0)
    return law.dist(*law.args[:count], **keywords), shift


def atoms(law: Any, most: int) -> tuple[Floats, Floats] | None:
    """The values and chances of a discrete distribution, unless it is invalid or has too many."""
    listed = getattr(law, "dist", law)
    if hasattr(listed, "xk"):
        return np.asarray(listed.xk + (law.support()[0] - listed.xk[0]), np.float64), listed.pk
    plain, shift = _unshifted(law)
    low, high = plain.ppf(np.array([1e-15, 1 - 1e-15]))
    if not high - low < most:
        return None
    values = np.arange(low, high + 1)
    chances = plain.pmf(values)
    return (values + shift, chances) if abs(chances.sum() - 1) < 1e-9 else None


def log_density(law: Any, x: float) -> Any:
    if not is_discrete(law):
        return law.logpdf(x)
    plain, shift = _unshifted(law)
    nearest = np.round(x - shift)
    return plain.logpmf(np.where(np.abs(x - shift - nearest) < 1e-9, nearest, x - shift))


def above_zero(law: Any, values: Floats) -> Floats:
    """A positive value stays so if it underflows, since a certain exit tells it from 0."""
    return np.maximum(values, 1e-250) if law.support()[0] == 0 else values
