"""The premium level where amounts have a minimum or maximum of it, or of a reserve.

The loss at issue is then cost - level · income only near the level that it was worked out at. So
cost / income is a step of Newton's method, which is kept within the levels known to lie each side.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from thiele.errors import AccuracyError
from thiele.limits import Floats, Integers

_MOST_STEPS = 200
_FARTHEST = 1e12
"""In multiples of the loss without a premium, beyond which there is no level."""
_DIP = 1e-3
"""How closely, relative to the level, the search looks into a dip of the loss."""


def balanced(equation: Callable[[Integers, Floats], Floats], size: int, rtol: float) -> Floats:
    """The cost, the income and whether that is solvable, at the level that makes the loss 0.

    `equation` gives those three for some of the policies, at trial levels. Where no level will do,
    the last is negative.
    """
    found, level = np.empty((3, size)), np.zeros(size)
    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    rows, scale = np.arange(size), np.zeros(size)
    # Of the levels tried, the last at which the loss was heading for 0, and one beyond at which it
    # had turned away again. It may have crossed 0 between them.
    heading, turned = np.full((2, size), np.nan)
    for step in range(_MOST_STEPS):
        if not rows.size:
            return found
        cost, income, solvable = found[:, rows] = equation(rows, level)
        loss = cost - level * income
        scale = scale if step else np.abs(loss)
        crossed = np.isfinite(np.where(loss > 0, high, low))
        past = ~crossed & (solvable < 0) & (np.abs(level - heading) > _DIP * np.abs(level))
        heading = np.where(solvable >= 0, level, np.where(past, heading, np.nan))
        turned = np.where(past, level, turned)
        wide = np.abs(turned - heading) > _DIP * np.abs(turned)
        turned = np.where(wide & ~crossed, turned, np.nan)
        low = np.where((loss > 0) & ~past, level, low)
        high = np.where((loss > 0) | past, high, level)
        with np.errstate(all="ignore"):
            newton, middle = cost / income, 0.5 * (low + high)
        near = np.abs(newton - level) <= rtol * np.abs(newton)
        closed = high - low <= rtol * np.abs(level)
        farther = level + np.sign(loss) * np.maximum(scale, 3 * np.abs(level))
        # Newton's steps could go back and forth between two kinks.
        inside = (solvable >= 0) & (newton > low) & (newton < high) & (step < 12 or step % 2 == 0)
        level = np.where(inside, newton, np.where(np.isfinite(middle), middle, farther))
        beyond = (level - turned) * (turned - heading) >= 0
        level = np.where(past | beyond, 0.5 * (heading + turned), level)
        settled = (solvable >= 0) & (near | closed)
        hopeless = ~settled & (closed | ~(np.abs(level) < _FARTHEST * scale))
        found[2, rows[hopeless]] = -1.0
        going = ~(settled | hopeless)
        kept = rows, level, low, high, scale, heading, turned
        rows, level, low, high, scale, heading, turned = (x[going] for x in kept)
    raise AccuracyError(f"the premium does not settle to rtol={rtol:g}. Give a larger one.")
