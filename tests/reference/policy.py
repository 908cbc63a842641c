"""One policy as plain functions, with the conventions for its dates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

SAME_DATE = 1e-9


@dataclass
class Payment:
    """`amount(time, duration)` a year in `states`, or on a move from them to `target`, or `at`."""

    states: Sequence[str]
    amount: Callable = lambda t, d: 1.0
    target: str | None = None
    at: float | None = None
    frequency: int | None = None
    timing: str = "advance"
    start: float = 0.0
    end: float = np.inf
    waiting: float = 0.0
    max_duration: float = np.inf
    sign: float = 1.0
    """-1 for a premium, which counts against the loss."""

    @property
    def dated(self):
        return self.target is None and (self.at is not None or self.frequency is not None)

    @property
    def in_advance(self):
        return self.dated and self.at is None and self.timing == "advance"

    def dates(self, now, term):
        """The dates still to come, from the valuation date `now`."""
        if self.at is not None:
            return np.array([self.at] if self.at > now - SAME_DATE else [])
        grid = np.arange(np.ceil(term * self.frequency) + 1) / self.frequency
        return grid[self._between(grid, max(now, self.start), min(term, self.end))]

    def _between(self, x, low, high):
        x = x + (SAME_DATE if self.in_advance else -SAME_DATE)
        return (low < x) & (x < high)

    def instalment(self, t, d):
        """What is paid on one of the dates."""
        t, d = np.broadcast_arrays(t, d)
        if self.at is not None:
            return np.broadcast_to(self.amount(t, d), t.shape)
        due = self._between(d, self.waiting, self.waiting + self.max_duration)
        return due * self.amount(t, d) / self.frequency

    def running(self, t, d):
        """The yearly rate of a continuous payment, or the amount of a claim."""
        due = (self.start <= t) & (t < self.end)
        if self.waiting or self.max_duration < np.inf:
            due = due & (self.waiting <= d) & (d < self.waiting + self.max_duration)
        return due * self.amount(t, d)

    def settled(self, t):
        """When what arises at t is paid."""
        if self.dated or self.frequency is None:
            return t
        return (np.floor(t * self.frequency) + 1) / self.frequency


@dataclass
class Policy:
    """Times are years since issue, and `rates[origin, target](time, duration)` are forces.

    `discount(years, shift)` counts from the valuation date, with `shift` added to the interest
    rates. `breaks` are the times at which a rate, an amount or the discount is not smooth, and
    `duration_breaks` are the durations. `ageing` names the states in which duration matters.
    """

    rates: dict[tuple[str, str], Callable]
    payments: dict[str, Payment]
    discount: Callable
    term: float
    state: str
    elapsed: float = 0.0
    duration: float = 0.0
    breaks: Sequence[float] = ()
    duration_breaks: Sequence[float] = ()
    ageing: Sequence[str] = ()

    @property
    def states(self):
        return list(dict.fromkeys(state for move in self.rates for state in move))

    def present(self, t, shift=0.0):
        return self.discount(t - self.elapsed, shift)

    def stops(self, periods):
        """Every time at which something happens, with so many periods of cash flow a year."""
        stops = [self.breaks, [self.term]]
        for payment in self.payments.values():
            stops.append([payment.start, payment.end])
            if payment.dated:
                stops.append(payment.dates(self.elapsed, self.term))
            elif payment.frequency:
                stops.append(np.arange(self.term * payment.frequency) / payment.frequency)
            else:
                stops.append(self.elapsed + np.arange(self.term * periods) / periods)
        stops = np.concatenate(stops)
        return stops[stops < self.term + SAME_DATE]


class Results:
    """`amounts` and `present_values` are [payment][period], and `variance` is that of the loss.

    `sensitivities` are [factor][payment], for a multiplier of each rate and then a shift of
    interest. Only `markov.solve` gives them.
    """

    def __init__(self, policy, periods):
        self._policy, self._periods = policy, periods
        count = int((policy.term - policy.elapsed + 1) * periods) + 2
        self.amounts, self.present_values = np.zeros((2, len(policy.payments), count))
        self.signs = np.array([payment.sign for payment in policy.payments.values()])
        self.second_moment, self.sensitivities = 0.0, None

    def add(self, name, times, amounts):
        """Counts expected amounts that are paid at those times."""
        policy, row = self._policy, list(self._policy.payments).index(name)
        payment = policy.payments[name]
        times, amounts = (x.ravel() for x in np.broadcast_arrays(times, amounts))
        nudge = SAME_DATE if payment.in_advance else -SAME_DATE if payment.frequency else 0.0
        nudge = nudge if payment.at is None else -SAME_DATE
        period = ((times + nudge - policy.elapsed) * self._periods).astype(int)
        count = self.amounts.shape[1]
        self.amounts[row] += np.bincount(period, amounts, count)
        self.present_values[row] += np.bincount(period, amounts * policy.present(times), count)

    @property
    def values(self):
        return self.present_values.sum(axis=1)

    @property
    def reserve(self):
        return self.values @ self.signs

    @property
    def variance(self):
        return self.second_moment - self.reserve**2


def spot_discount(maturities, spots):
    """Constant forward rates between the maturities, the last of which holds on."""
    knots = np.append(0.0, maturities)

    def discount(years, shift=0.0):
        logs = np.append(0.0, maturities * np.log(1 + spots + shift))
        last = (logs[-1] - logs[-2]) / (knots[-1] - knots[-2])
        return np.exp(-np.interp(years, knots, logs) - last * np.maximum(years - knots[-1], 0))

    return discount
