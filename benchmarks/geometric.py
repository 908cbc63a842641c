"""`tables` and `book` in NumPy. Rates are constant for months on end, so the sums are geometric.

Policies are sorted into blocks that fit the cache, with the longest first, so that those still in
force are a slice. Reading the table is left out of the timing, as it is for thiele.
"""

import numpy as np
import soa
from workloads import LAPSES, MATURITIES, SPOTS

BLOCK = 32_768
FORWARDS = np.pad(np.diff(MATURITIES * np.log1p(SPOTS), prepend=0), (0, 2), "edge")
LAPSE_RATES = np.pad(LAPSES, (0, 32 - len(LAPSES)), "edge")


def blocks(group, years):
    """Each block's group, its rows, and how many of them reach each year."""
    order = np.argsort((32 * group + 31 - years).astype(np.int16), kind="stable")
    for value, rows in enumerate(np.split(order, np.bincount(group).cumsum()[:-1])):
        for first in range(0, len(rows), BLOCK):
            index = rows[first : first + BLOCK]
            counts = np.bincount(years[index])
            yield value, index, (len(index) - counts.cumsum()[:-1]).tolist()


def _power(x, exponent):
    """By squaring, which is cheaper than another exponential."""
    if exponent < 2:
        return x.copy() if exponent else np.ones_like(x)
    result = x * x
    for k, bit in enumerate(f"{exponent:b}"[1:]):
        if k:
            result *= result
        if bit == "1":
            result *= x
    return result


def _turn(year, lead):
    """How the discount over `lead` changes after that year. It is within 3e-4 of 1."""
    change = FORWARDS[year] - FORWARDS[year + 1]
    return 1 + lead * (change + change**2 / 2 * lead)


def tables(data):
    """One geometric sum a year. A block has one issue age, so the table's rate is a scalar."""
    values = np.empty((2, len(data["rating"])))
    interest, forces = FORWARDS / 12, soa.cso() / 12
    fixed, v = LAPSE_RATES / 12 + interest, np.exp(-interest)
    for age, index, counts in blocks(*(data[x].astype(np.int16) for x in ("issue_age", "term"))):
        rating = data["rating"][index]
        alive, (annuity, death) = np.ones(len(index)), np.zeros((2, len(index)))
        for year, n in enumerate(counts):
            alive, force = alive[:n], rating[:n] * -forces[age, year]
            exponent = force - fixed[year]
            ratio = np.exp(exponent)
            left = _power(ratio, 12)
            left *= alive
            alive -= left
            alive /= 1 - ratio
            annuity[:n] += alive
            exponent += interest[year]
            force /= exponent
            force *= alive
            force *= v[year] - ratio
            death[:n] += force
            alive = left
        values[0, index], values[1, index] = annuity / 12, death
    return values.T


def _calendar(data):
    """The next anniversary, the monthly dates before it, and the time to the first of those."""
    first = np.ceil(12 * data["elapsed"] - 1e-8)
    year = np.ceil(first / 12)
    return year.astype(np.int16), (12 * year - first).astype(np.int16), first / 12 - data["elapsed"]


class _Rates:
    """A block's monthly forces, from the policy year of the valuation date on."""

    def __init__(self, data, index, year):
        self.rating, self.first = data["rating"][index], year[index].astype(np.intp)
        self.cell = 32 * data["issue_age"][index].astype(np.intp) + self.first
        self.deaths, self.lapses = soa.cso().ravel() / 12, LAPSE_RATES / 12

    def current(self):
        started = self.first > 0
        force = self.rating * self.deaths.take(self.cell - started)
        return force, force + self.lapses.take(self.first - started)

    def later(self, years, n):
        force = self.deaths[years:].take(self.cell[:n])
        force *= self.rating[:n]
        if years >= len(LAPSES) - 1:
            return force, force + self.lapses[-1]
        return force, force + self.lapses[years:].take(self.first[:n])


def book_values(data):
    """Two geometric sums a policy year: the months before the curve's year turns, and the rest.

    A block's anniversaries all fall in the same month, so the sums' lengths are scalars.
    """
    year, months, gap = _calendar(data)
    values, v = np.empty((3, len(year))), np.exp(-FORWARDS / 12)
    for after, index, counts in blocks(months, data["term"].astype(np.int16) - year):
        rates, lead = _Rates(data, index, year), gap[index]

        force, total = rates.current()
        staying, reaching = np.exp(-total), np.exp(-12 * total * lead)
        late = np.exp(-FORWARDS[0] * lead)
        opening = reaching * late
        alive = opening * _power(staying * v[0], after)
        annuity = (opening - alive) / (1 - staying * v[0])
        exits = late - opening + (1 / staying - 1) * (annuity - opening + alive)
        death, upkeep = exits * force / total, annuity / 1.02

        for k, n in enumerate(counts):
            force, total = rates.later(k, n)
            opening, staying = alive[:n], np.exp(-total)
            ratio = staying * v[k]
            turning = _power(ratio, 12 - after)
            turning *= opening
            paid = opening - turning
            paid /= 1 - ratio
            turning *= _turn(k, lead[:n])
            alive = turning
            if after:
                ratio = staying * v[k + 1]
                alive = _power(ratio, after)
                alive *= turning
                turning -= alive
                turning /= 1 - ratio
                paid += turning
            annuity[:n] += paid
            upkeep[:n] += 1.02**k * paid
            paid -= opening
            paid += alive
            paid *= force
            paid *= 1 - staying
            total *= staying
            paid /= total
            death[:n] += paid
        values[0, index] = death * data["sum_insured"][index]
        values[1, index] = annuity * data["premium"][index] / 12
        values[2, index] = upkeep * 5 * (1.02 ** np.arange(32)).take(rates.first)
    return values.T


def book_cashflows(data):
    """Totals as [amount, present value][death, premium, upkeep][month].

    A block's anniversaries all fall in the same month. So a year's totals are one matrix product,
    of the policies' weights with the powers of their monthly chance of staying.
    """
    year, months, gap = _calendar(data)
    totals = np.zeros((2, 3, 12 * 32))
    group = months + 12 * (gap < 1e-9).astype(np.int16)
    dates = np.arange(totals.shape[2] + 1)
    discounts = np.exp(-np.interp(dates / 12, np.arange(33), np.append(0, FORWARDS.cumsum())))
    power_space, weight_space = np.ones((12, BLOCK)), np.empty((3, 3, BLOCK))
    for key, index, counts in blocks(group, data["term"].astype(np.int16) - year):
        on_a_date, after = divmod(key, 12)
        rates, lead = _Rates(data, index, year), gap[index]
        sums = np.zeros((2, 3, len(dates)))
        amounts = np.array([data["sum_insured"][index], data["premium"][index] / 12, lead])
        amounts[2] = 5 * (1.02 ** np.arange(32)).take(rates.first)

        force, total = rates.current()
        alive, late = np.exp(-12 * total * lead), np.exp(-FORWARDS[0] * lead)
        claims = amounts[0] * force / total * -np.expm1(-12 * total * lead)
        sums[:, 0, 0] = claims.sum(), claims @ late
        for k, n in enumerate([len(index), *counts], -1):
            powers, weights = power_space[: 12 if k >= 0 else after, :n], weight_space[..., :n]
            if k >= 0:
                force, total = rates.later(k, n)
            staying = np.exp(-total)
            for m in range(1, len(powers)):
                np.multiply(powers[m - 1], staying, out=powers[m])
            np.multiply(amounts[:, :n], alive[:n], out=weights[0])
            weights[0, 0] *= force / total * (1 - staying)
            np.multiply(weights[0], late[:n], out=weights[1])
            if k >= 0:
                late = late[:n] * _turn(k, lead[:n])
            np.multiply(weights[0], late, out=weights[2])
            found = (weight_space.reshape(9, -1)[:, :n] @ powers.T).reshape(3, 3, -1)
            found[:, 2] *= 1.02**k
            start = max(after + 12 * k, 0)
            for row, lag in enumerate((1, 0, 0)):
                due = slice(start + lag, start + lag + len(powers))
                sums[0, row, due] += found[0, row]
                sums[1, row, due] += np.where(dates[due] < 12 * (k + 1), *found[1:, row])
            if len(powers):
                alive = alive[:n] * powers[-1] * staying
        sums[1] *= discounts
        # A claim belongs to the period that its date ends, if the date is a period's edge.
        totals[:, 0] += sums[:, 0, on_a_date : on_a_date + totals.shape[2]]
        totals[:, 1:] += sums[:, 1:, :-1]
    return totals
