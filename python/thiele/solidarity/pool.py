"""Spreeuw, "The impact of proportional mortality profit distribution on solidarity".

Let n lives have mean mortality q and survival p, let S survive, and let P be the chance that none
does. With the share ρ, every transfer has the factor R·w, where w = (1 - ρ) / (1 - ρ + ρP). The
rest is -p for one who dies, and q + ρ(np/S - 1 + P) for one who survives. The measures are
written in those terms, as sums of terms of one sign, so that nothing cancels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.limits import Floats

if TYPE_CHECKING:
    import polars as pl

_MOST_CLASSES, _MOST_LIVES = 2_000, 10**8
Deaths = tuple[int, Floats]
"""The fewest deaths worth counting, and the chances of that many and more."""


def _trimmed(first: int, chances: Floats) -> Deaths:
    kept = np.flatnonzero(chances > 1e-60)
    return first + int(kept[0]), chances[kept[0] : kept[-1] + 1]


def _deaths(sizes: Floats, rates: Floats) -> Deaths:
    from scipy.stats import binom

    def of_class(n: float, q: float) -> Deaths:
        reach = 17 * math.sqrt(n * q * (1 - q)) + 60
        counts = np.arange(max(int(n * q - reach), 0), min(n * q + reach, n) + 1, dtype=np.int64)
        return _trimmed(int(counts[0]), binom.pmf(counts, int(n), q))

    def together(a: Deaths, b: Deaths) -> Deaths:
        return _trimmed(a[0] + b[0], np.convolve(a[1], b[1]))

    return reduce(together, map(of_class, sizes, rates))


def profit_sharing(sizes: Any, rates: Any, amount_at_risk: float, share: float) -> ProfitSharing:
    """One period of a pool whose survivors divide a `share` of the mortality result.

    Class i has `sizes[i]` lives, who each die with chance `rates[i]`. `amount_at_risk` is
    discounted to the start of the period, and may be negative.

    >>> pool = th.solidarity.profit_sharing([5, 5], [0.01, 0.03], amount_at_risk=1000, share=0)
    >>> print(f"{pool.premium:.2f} {pool.absolute:.2f}")  # each pays 10 too much or too little
    20.00 100.00
    """
    n, q = limits.array(sizes, "sizes", 1), limits.array(rates, "rates", 1)
    if len(n) != len(q) or len(n) > _MOST_CLASSES:
        raise InputError(f"give one rate for each of at most {_MOST_CLASSES:,} classes")
    if (n < 1).any() or (n != np.floor(n)).any() or not 2 <= n.sum() <= _MOST_LIVES:
        raise InputError(
            f"sizes must be whole numbers from 1, for 2 to {_MOST_LIVES:,} lives in all"
        )
    for rate in q:
        limits.number(float(rate), "a mortality rate", 0, 1)
    amount = limits.number(amount_at_risk, "amount_at_risk")
    return ProfitSharing(n, q, amount, limits.number(share, "share"))


class ProfitSharing(Viewable):
    """The average `premium`, each class's own, and `absolute`, `total` and `relative` measures."""

    def __init__(self, sizes: Floats, rates: Floats, amount: float, share: float) -> None:
        self._n, self._q, self._share = sizes, rates, share
        self._lives = lives = float(sizes.sum())
        self._dying, self._living = float(sizes @ rates) / lives, float(sizes @ (1 - rates)) / lives
        with np.errstate(divide="ignore"):
            self._log_none = float(np.sum(sizes * np.log(rates)))
        none = self._none = math.exp(self._log_none)
        divisor = 1 - share + share * none
        at_pole = none == 0 == rates.min() if share == 1 else abs(divisor) < 8e-16 * abs(share)
        if at_pole:
            raise InputError(
                f"a share of {share:.17g} is the pole 1 / (1 - P), where P is the chance that all "
                "die: no premium gives equivalence there"
            )
        kept = 0.0 if share == 1 else (1 - share) / divisor
        self._factor = amount * kept
        self.premium = (
            amount if share == 1 else amount * (kept * self._dying + share * none / divisor)
        )

        gaps = rates - rates[:, None]
        self._flat = gaps @ sizes / lives
        self._slope = (1 - rates) * ((gaps * self._pair_weights()) @ (sizes * (1 - rates)))
        self.ex_ante = self._factor * (self._flat + share * self._slope)
        """Each class's expected transfer: the average premium less its own."""
        self.individual_premiums = self.premium - self.ex_ante
        first, chances = _deaths(sizes, rates)
        dead = first + np.arange(len(chances))
        alive, expected = lives - dead, max(lives * self._living, 1e-300)
        misses = dead - lives * self._dying + none * alive
        self._spread = (
            float(np.sum(chances * misses**2 / np.where(alive > 0, alive, np.inf))) / expected
        )

        everything = self._living * (self._spread * share**2 + self._dying)
        self.absolute = self._factor**2 * self._squares(share)
        self.total = self._factor**2 * everything
        self.relative = self._squares(share) / everything if everything > 0 else 0.0

    def _pair_weights(self) -> Floats:
        """E[1 / ((S + 1)(S + 2))] among all but one life of each of two classes: (17).

        It is the integral over [0, 1] of y times the generating function of S at 1 - y.
        """
        z, weights = np.polynomial.legendre.leggauss(96)
        reach = min(1.0, 60 / max(self._lives * self._living - 2, 1.0))
        y = reach * (z + 1) / 2
        logs = np.log1p(-np.outer(1 - self._q, y))
        halves = np.exp(self._n @ logs / 2 - logs)
        pairs: Floats = (halves * (weights * y * reach / 2)) @ halves.T
        return pairs

    def _squares(self, share: float) -> float:
        return float(self._n @ (self._flat + share * self._slope) ** 2) / self._lives

    @cached_property
    def _quadratic(self) -> tuple[float, float, float]:
        """A, B and C, where the mean squared transfer is (R·w)² (A + 2Bρ + Cρ²)."""
        pairs = ((self._flat, self._flat), (self._flat, self._slope), (self._slope, self._slope))
        a, b, c = (float(self._n @ (x * y)) / self._lives for x, y in pairs)
        return a, b, c

    @property
    def vanishing_share(self) -> float | None:
        """The share, other than 1, without any subsidy: (19). Three classes seldom have one."""
        a, b, c = self._quadratic
        return -b / c if c > 0 and self._squares(-b / c) <= 1e-24 * a else None

    @cached_property
    def absolute_peak_gap(self) -> float | None:
        """1 less the share in [0, 1] at which `absolute` peaks. It is often below rounding."""
        from scipy.optimize import brentq

        a, b, c = self._quadratic
        if a == 0:
            return None
        if b <= self._none * a or self._log_none == -math.inf:
            return 1.0 if b <= self._none * a else 0.0

        def rising(log_gap: float) -> float:
            share = -math.expm1(log_gap)
            divisor = np.logaddexp(log_gap, math.log(max(share, 1e-300)) + self._log_none)
            growth = math.log((b + c * share) / self._squares(share))
            return float(growth + log_gap + divisor - self._log_none)

        return math.exp(brentq(rising, self._log_none / 2 - 100, 0.0, xtol=1e-14, rtol=1e-14))

    @property
    def absolute_peak(self) -> float | None:
        """The share in [0, 1] at which `absolute` peaks: (26)."""
        return None if self.absolute_peak_gap is None else 1 - self.absolute_peak_gap

    @property
    def relative_peak(self) -> float | None:
        """The share at which `relative` peaks: (42)."""
        a, b, c = self._quadratic
        if b <= 0 or self._spread <= 0:
            return None
        linear = c * self._dying - self._spread * a
        root = math.hypot(linear, 2 * b * math.sqrt(self._spread * self._dying))
        return (
            (linear + root) / (2 * self._spread * b)
            if linear > 0
            else 2 * b * self._dying / (root - linear)
        )

    def transfers(self) -> pl.DataFrame:
        """Each class's final states with their chances and transfers: the paper's Tables 2 and 3.

        `deaths` counts the others who died, and is null for the life's own death. Outcomes with a
        chance below 1e-60 are left out.
        """
        import polars as pl

        frames = []
        for k, rate in enumerate(self._q):
            first, chances = _deaths(self._n - (np.arange(len(self._n)) == k), self._q)
            dead = first + np.arange(len(chances))
            excess = (dead - self._lives * self._dying) / (self._lives - dead) + self._none
            total = self._factor * np.append(-self._living, self._dying + self._share * excess)
            columns = {
                "class": k,
                "survives": np.arange(len(total)) > 0,
                "deaths": [None, *dead.tolist()],
                "probability": np.append(rate, (1 - rate) * chances),
                "ex_ante": self.ex_ante[k],
                "ex_post": total - self.ex_ante[k],
                "transfer": total,
            }
            frames.append(pl.DataFrame(columns))
        return pl.concat(frames)

    def _rows(self) -> Sequence[tuple[str, object]]:
        names = ("premium", "individual_premiums", "absolute", "total", "relative")
        return [(name, getattr(self, name)) for name in names]
