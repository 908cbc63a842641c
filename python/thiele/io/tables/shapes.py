"""Raw values made into tables: by age, select, by calendar year, by policy year, and scales."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thiele.errors import InputError
from thiele.formulas.scales import Scale
from thiele.formulas.tables import Table
from thiele.io.tables.raw import Block, Choices
from thiele.limits import Floats

FIRST_CALENDAR_YEAR = 1600


def check_range(block: Block, kind: str) -> None:
    top = 1.0 if kind == "q" else np.inf
    for index in np.flatnonzero((block.values < 0) | (block.values > top)):
        value = block.values[index]
        hint = " If the values are per 100 or per 1000, give per=100 or per=1000." * int(value > 1)
        raise InputError(f"{value:g} at {block.place(index)} is not a possible {kind}.{hint}")


def _from_central(m: Floats, choices: Choices) -> Floats:
    """The q that has this central rate under the table's own fractional assumption."""
    if choices.fractional == "uniform":
        return np.minimum(m / (1 + m / 2), 1)
    mu = m
    if choices.fractional == "balducci":
        # With μ = -log(1 - q), m = (2 sinh(μ/2))² / μ. Each round halves the error in log μ.
        for _ in range(64):
            mu = 2 * np.sign(m) * np.arcsinh(np.sqrt(np.abs(m)) * np.sqrt(np.abs(mu)) / 2)
    return -np.expm1(-mu)


def _spread(q: Floats, years: Floats) -> Floats:
    """The yearly q that compounds to `q` over so many years."""
    with np.errstate(divide="ignore"):
        return np.where(years == 1, q, -np.expm1(np.log1p(-q) / years))


def _ended(q: Floats) -> Floats:
    """The rates along the last axis, without the zeros that pad a table after q = 1."""
    over = np.maximum.accumulate(q == 1, axis=-1)
    return np.where(over & (q == 0), np.nan, q)


def fill_ages(q: Floats, between: str | None) -> Floats:
    """Rows for the ages between those that have any, along the first axis."""
    given = np.flatnonzero(~np.isnan(q.reshape(len(q), -1)).all(axis=1))
    if between is None or len(given) < 2:
        return q
    q = q.copy()
    ages = np.setdiff1d(np.arange(given[0], given[-1]), given)
    after = np.searchsorted(given, ages)
    low, high = given[after - 1], given[after]
    if between == "nearest":
        q[ages] = q[np.where(ages - low <= high - ages, low, high)]
    elif between == "linear":
        share = ((ages - low) / (high - low)).reshape(-1, *[1] * (q.ndim - 1))
        q[ages] = q[low] + share * (q[high] - q[low])
    else:
        raise InputError('between="abridged" is for a table by age alone')
    return q


def _abridged(values: Floats, kind: str, choices: Choices) -> Floats:
    """Yearly q from values that each hold up to the next age given. The last group has no end."""
    given = np.flatnonzero(~np.isnan(values))
    widths = np.diff(given)
    if kind == "m":
        return np.repeat(_from_central(values[given[:-1]], choices), widths)
    return np.repeat(_spread(values[given[:-1]], widths.astype(float)), widths)


def _from_survivors(alive: Floats, first_age: int, choices: Choices) -> Floats:
    given = np.flatnonzero(~np.isnan(alive))
    for k in np.flatnonzero(np.diff(alive[given]) > 0):
        raise InputError(
            f"the survivors rise from {alive[given[k]]:g} at age {first_age + given[k]} to "
            f"{alive[given[k + 1]]:g}, so one of the two is wrong"
        )
    given = given[: np.count_nonzero(alive[given]) + 1]
    q = np.zeros(len(alive)) * np.nan
    q[given[:-1]] = -np.diff(alive[given]) / alive[given[:-1]]
    # Of a wide group in which the last survivors die, nothing says when they do.
    if len(given) > 1 and alive[given[-1]] == 0 and given[-1] - given[-2] > 1:
        given = given[:-1]
    q[given[-1]] = 0.0
    return _abridged(q[: given[-1] + 1], "q", choices)


def _yearly(values: Floats, first_age: int, kind: str, choices: Choices) -> Floats:
    """One q for each age from the first."""
    if kind == "l":
        q = _from_survivors(values, first_age, choices)
    elif choices.between == "abridged":
        q = _abridged(values, kind, choices)
    else:
        q = fill_ages(
            _ended(values) if kind == "q" else _from_central(values, choices), choices.between
        )
    if not q.size:
        raise InputError("the values of at least two ages are needed")
    return q


def by_age(block: Block, kind: str, choices: Choices, name: str) -> Table:
    choices.refuse("year")
    check_range(block, kind)
    values, (first,) = block.dense()
    return Table.from_q(_yearly(values, first, kind, choices), first, **choices.keywords(name))


def by_age_and_year(block: Block, kind: str, choices: Choices, name: str) -> Table:
    """A table by age and calendar year, or by age alone if it has one year or one is chosen."""
    years = block.keys[:, 1]
    if choices.year is not None and choices.year not in years and years.size:
        raise InputError(f"there is no year {choices.year}, only {years.min()} to {years.max()}")
    if choices.year is not None or len(set(years.tolist())) < 2:
        one = block if choices.year is None else block.where(years == choices.year)
        name = name if choices.year is None else f"{name}, {choices.year}"
        ages = Block(("age",), one.keys[:, :1], one.values)
        return by_age(ages, kind, replace(choices, year=None), name)
    check_range(block, kind)
    values, (first_age, first_year) = block.dense()
    _check_calendar(first_year)
    q = np.full(values.shape, np.nan)
    for k, column in enumerate(values.T):
        for start in np.flatnonzero(~np.isnan(column))[:1]:
            rates = _yearly(column[start:], first_age + int(start), kind, choices)
            q[start : start + len(rates), k] = rates
    last = np.flatnonzero(~np.isnan(q).all(axis=1))[-1]
    return Table.from_years(q[: last + 1], first_age, first_year, **choices.keywords(name))


def _check_calendar(first_year: int) -> None:
    if first_year < FIRST_CALENDAR_YEAR:
        raise InputError(f"its years start at {first_year}, so they are not calendar years")


def by_policy_year(block: Block, kind: str, choices: Choices, name: str) -> Table:
    """Policy years count from 1, unless the first is 0."""
    choices.refuse("year")
    if kind == "l":
        raise InputError("a table by policy year holds q or m, not survivors")
    check_range(block, kind)
    values, (first,) = block.dense()
    q = np.append(np.full(max(first - 1, 0), np.nan), _yearly(values, first, kind, choices))
    return Table.from_policy_years(q, **choices.keywords(name))


def select_table(
    select: Block, ultimate: Block | None, kind: str, choices: Choices, name: str
) -> Table:
    """`select` is by age and duration, and `ultimate` by attained age."""
    choices.refuse("year")
    check_range(select, kind)
    if ultimate is None and choices.rows == "attained" and choices.beyond == "last":
        # What holds on is the last column, which goes on ageing, and not a life's last cell.
        column = select.where(select.keys[:, 1] == select.keys[:, 1].max(initial=0))
        ultimate = Block(("age",), column.keys[:, :1], column.values)
    years = select.keys[:, 1] - int(select.keys[:, 1].all())
    issue = select.keys[:, 0] - (years if choices.rows == "attained" else 0)
    aligned = Block(("issue age", "duration"), np.column_stack([issue, years]), select.values)
    # A table by attained age has cells in its first rows for lives that it does not insure.
    youngest = select.keys[:, 0].min() if select.values.size else 0
    rates, (first, start) = aligned.where(issue >= youngest).dense()
    rates = np.pad(rates, ((0, 0), (start, 0)), constant_values=np.nan)
    later, first_later = np.full(1, np.nan), 0
    if ultimate is not None:
        check_range(ultimate, kind)
        later, (first_later,) = ultimate.dense()
    if kind == "l":
        place = first + rates.shape[1] - first_later + np.arange(len(rates))
        inside = (place >= 0) & (place < len(later))
        alive = np.column_stack([rates, np.where(inside, later[place * inside], np.nan)])
        with np.errstate(all="ignore"):
            rates = np.where(rates > 0, -np.diff(alive) / rates, np.nan)
    elif kind == "m":
        rates = _from_central(rates, choices)
    rates = fill_ages(_ended(rates), choices.between)
    if ultimate is None:
        return Table.from_select(rates, None, first, **choices.keywords(name))
    q = _yearly(later, first_later, kind, choices)
    return Table.from_select(rates, q, first, first_later, **choices.keywords(name))


def scale(block: Block, choices: Choices, name: str) -> Scale:
    """An improvement scale by age, or by age and calendar year."""
    choices.refuse("year")
    rates, first = block.dense()
    rates = fill_ages(rates, choices.between)
    for place in np.argwhere(np.isnan(rates)):
        where = ", ".join(f"{a} {k}" for a, k in zip(block.axes, place + first, strict=True))
        raise InputError(f"the scale has no rate for {where}")
    if len(first) == 1:
        return Scale(rates, first[0], name=name)
    _check_calendar(first[1])
    return Scale(rates, first[0], first[1], name=name)
