"""The distribution of one policy's loss, and the risk measures on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from thiele import limits
from thiele._book.cases import Bases, Contracts
from thiele._engine.program import kronrod_rule
from thiele._policies.single import Policy, read_policy
from thiele.display import Viewable
from thiele.errors import AccuracyError
from thiele.limits import Floats
from thiele.risk import distortions, lattice
from thiele.risk.branches import Branches, exact
from thiele.risk.hazard_curves import HazardCurves
from thiele.valuation import pricing
from thiele.valuation.lineup import plan_for
from thiele.valuation.moments import variances

_DEEP = 1e-125
"""How far down a lifetime's tail is followed for a distortion or moment that magnifies it."""
_FAR_TAIL = "weighs the far tail of a lifetime too much: give the contract a term"


def loss_distribution(
    contract: Contracts,
    basis: Bases,
    policy: Policy,
    *,
    resolution: int = 512,
    rtol: float | None = None,
) -> LossDistribution:
    """The distribution of the present value of benefits and expenses less premiums.

    With one live state it is exact to `rtol`. Otherwise its `error` falls as 1 / `resolution`.
    `contract`, `basis` and `policy` are as in `th.value`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> loss = th.risk.loss_distribution(th.products.term_life(1, 1000), basis, {"issue_age": 40})
    >>> print(f"{loss.cdf(0):.2f} {loss.quantile(0.995):.2f}")  # a claim less the premium of 10
    0.99 990.00
    """
    plan, policy = plan_for(contract, basis, policy)
    cells = limits.whole(resolution, "resolution", 16, 2**16)
    effort = plan.effort(rtol)
    book = pricing.priced(plan, read_policy(policy, plan.needs), effort)
    curves = HazardCurves(plan, book, effort.tighter(1e-3))
    if curves.live in ([], [0]) or not curves.segments:
        found = LossDistribution(*exact(curves), effort.rtol, None)
        if plan.schedule.for_life:
            found._deeper = cache(
                lambda: LossDistribution(
                    *exact(HazardCurves(plan, book, effort.tighter(1e-3), _DEEP)), effort.rtol, None
                )
            )
        return found
    deviation = float(np.sqrt(variances(plan, book, effort)[0]))
    fine, coarse = (lattice.on_lattice(curves, n, deviation) for n in (cells, cells // 3))
    lattice.check(fine, deviation, cells)
    found = LossDistribution(*fine, None, effort.rtol, lattice.distance(fine, coarse))
    found._loses_tail = plan.schedule.for_life
    return found


class LossDistribution(Viewable):
    """`error` estimates the mean shift of loss that would make the distribution exact.

    It bounds the error of the mean, and that of an expected shortfall at p is at most
    `error / (1 - p)`.
    """

    _deeper: Callable[[], LossDistribution] | None = None
    _loses_tail = False
    """Whether it is a lattice for life, which leaves out the rarest outcomes."""

    def __init__(
        self,
        values: Floats,
        chances: Floats,
        branches: Branches | None,
        rtol: float,
        error: float | None,
    ) -> None:
        self._survivors = values[0], chances[0]
        order = np.argsort(values[chances > 0])
        self._values, self._chances = values[chances > 0][order], chances[chances > 0][order]
        self._branches, self._rtol = branches, rtol
        self._bottom, self._top = (
            (np.empty(0), np.empty(0)) if branches is None else branches.ends()
        )
        self._edges = np.unique(np.concatenate([self._values, self._bottom, self._top]))
        self.mean = self._expect(lambda loss: loss)
        self._scale = self._expect(np.abs)
        self.error = rtol * self._scale if error is None else error

    def _whole_branches(self, weight: Callable[[Floats], Floats] | None) -> Floats:
        if self._branches is None:
            return np.empty(0)
        return self._branches.beyond(
            np.arange(self._branches.size), -np.ones(self._branches.size), weight
        )

    def _expect(self, function: Callable[[Floats], Floats]) -> float:
        return float(self._chances @ function(self._values) + self._whole_branches(function).sum())

    def _above(self, x: Floats, weight: Callable[[Floats], Floats] | None = None) -> Floats:
        """E[weight(loss); loss > x] for increasing x."""
        total = np.zeros(len(x))
        atoms = self._chances if weight is None else self._chances * weight(self._values)
        for starts, amounts in (
            (self._values, atoms),
            (self._bottom, self._whole_branches(weight)),
        ):
            order = np.argsort(starts)
            tails = np.append(np.cumsum(amounts[order][::-1])[::-1], 0.0)
            total += tails[np.searchsorted(starts[order], x, "right")]
        if self._branches is not None:
            first, last = np.searchsorted(x, self._bottom), np.searchsorted(x, self._top)
            branches = np.repeat(np.arange(self._branches.size), last - first)
            at = np.arange(len(branches)) - np.repeat(np.cumsum(last - first) - last, last - first)
            parts = self._branches.beyond(branches, self._branches.solve(branches, x[at]), weight)
            total += np.bincount(at, parts, len(x))
        return total

    def _exceeding(self, x: Floats, weight: Callable[[Floats], Floats] | None = None) -> Floats:
        points, back = np.unique(x, return_inverse=True)
        return self._above(points, weight)[back.reshape(x.shape)]

    def cdf(self, x: Any) -> Any:
        """The chance that the loss is at most `x`."""
        points = limits.array(x, "the loss")
        # An atom that is at x to within rounding counts as reached.
        near = np.searchsorted(
            self._values,
            points + 1e-10 * (self._scale + np.minimum(np.abs(points), 1e300)),
            "right",
        )
        reached = np.append(-np.inf, self._values)[near]
        return limits.plain(np.clip(1 - self._exceeding(np.maximum(points, reached)), 0.0, 1.0))

    def quantile(self, p: Any) -> Any:
        """The least loss that is not exceeded with probability `p`: the value at risk."""
        levels = distortions.probabilities(p)
        tails = (1 - levels.ravel()) * (1 + 1e-12)
        edges = self._edges
        place = np.minimum(np.searchsorted(-self._above(edges), -tails), len(edges) - 1)
        low, high = edges[np.maximum(place - 1, 0)], edges[place]
        rows = np.arange(len(tails))
        for _ in range(0 if self._branches is None else 9):
            grid = np.linspace(low, high, 33, axis=1)
            step = np.clip((self._exceeding(grid) > tails[:, None]).sum(axis=1), 1, 32)
            low, high = grid[rows, step - 1], grid[rows, step]
        return limits.plain(high.reshape(levels.shape))

    def expected_shortfall(self, p: Any) -> Any:
        """The mean loss in the worst 1 - `p` of outcomes."""
        levels, threshold = distortions.probabilities(p), np.asarray(self.quantile(p))
        excess = self._exceeding(threshold, lambda loss: loss) - threshold * self._exceeding(
            threshold
        )
        return limits.plain(threshold + excess / (1 - levels))

    def moments(self, order: int = 2) -> Floats:
        """The mean, then the central moments up to `order`."""
        orders = range(2, limits.whole(order, "order", 1, 8) + 1)
        return np.array([self.mean, *map(self._central, orders)])

    def _central(self, order: int) -> float:
        if self._deeper and self._is_cut_short(order):
            deeper = self._deeper()
            if deeper._is_cut_short(order):
                raise AccuracyError(f"the moment of order {order} {_FAR_TAIL}")
            return deeper._central(order)
        if self._loses_tail:
            shares = self._chances * np.abs(self._values - self.mean) ** order
            if shares[self._chances < 1e-14].sum() > 0.01 * (shares.sum() + self.error**order):
                raise AccuracyError(f"the moment of order {order} {_FAR_TAIL}")
        return self._expect(lambda loss: (loss - self.mean) ** order)

    def _is_cut_short(self, order: int) -> bool:
        """Whether lives that outlast the horizon could be seen in this moment."""
        (loss, chance), size = self._survivors, max(abs(self.mean), self._scale)
        if chance > limits.NEGLIGIBLE and abs(loss) < 1e3 * size:
            return False  # Discounting has ended the payments, and these lives' loss is final.
        with np.errstate(all="ignore"):
            whole = self._expect(lambda x: np.abs(x - self.mean) ** order)
            return not chance * np.abs(loss - self.mean) ** order <= 0.01 * self._rtol * whole

    def distorted(self, distortion: distortions.Distortion) -> float:
        """The mean after the chance of exceeding each loss has been distorted.

        `distortion` is `power`, `dual_power`, `wang`, or any increasing function from 0 to 1.
        """
        g, edges = distortions.checked(distortion), self._edges
        usual, deep = g(np.array([limits.NEGLIGIBLE, _DEEP])) > 0.01 * self._rtol
        if self._deeper and deep:
            raise AccuracyError(f"the distortion {_FAR_TAIL}")
        if self._deeper and usual:
            return self._deeper().distorted(distortion)
        if self._branches is None:
            return float(edges[0] + g(self._above(edges[:-1])) @ np.diff(edges))
        z, kronrod, gauss = kronrod_rule()
        low, high, total = edges[:-1], edges[1:], float(edges[0])
        allowed = 0.1 * self._rtol * self._scale
        for _ in range(60):
            half = (high - low) / 2
            values = g(self._exceeding(low[:, None] + half[:, None] * (z + 1))) * half[:, None]
            errors = np.abs(values @ (kronrod - gauss))
            rough = errors > allowed / (2 * len(errors))
            total += float((values @ kronrod)[~rough].sum())
            allowed -= errors[~rough].sum()
            if not rough.any():
                return total
            if rough.sum() > 50_000:
                break
            middle = (low + half)[rough]
            low, high = np.append(low[rough], middle), np.append(middle, high[rough])
        raise AccuracyError(f"the distorted mean does not settle to {self._rtol:g}")

    def _rows(self) -> Sequence[tuple[str, object]]:
        return [
            ("mean", self.mean),
            ("standard deviation", float(np.sqrt(self.moments()[1]))),
            ("99.5% quantile", self.quantile(0.995)),
            ("error", self.error),
        ]
