"""The integral of a formula along one policy's life."""

from __future__ import annotations

from typing import Any

import numpy as np

from thiele import limits
from thiele._book.columns import needs_of
from thiele._engine.program import effort_of
from thiele._policies.single import Policy, read_policy
from thiele._systems.integrals import integrals
from thiele.errors import InputError
from thiele.formulas.formula import CLOCKS, FormulaLike, checked


def integral(
    formula: FormulaLike, policy: Policy, start: Any, end: Any, *, rtol: float | None = None
) -> Any:
    """The integral of a `formula`, such as a cumulative hazard, from `start` to `end`.

    Those are years since issue, and may be arrays. `policy` and `rtol` are as in `th.value`.

    >>> round(th.integral(0.001 * th.age, {"issue_age": 40}, 0, 10), 4)  # 10 years at a mean 0.045
    0.45
    """
    integrand = checked(formula, "the integrand", CLOCKS)
    book = read_policy(policy, needs_of([integrand], ("",)))
    first, last = np.broadcast_arrays(limits.array(start, "start"), limits.array(end, "end"))
    if (first < 0).any() or (last < first).any() or (last > limits.LIFETIME).any():
        raise InputError(f"an integral needs 0 <= start <= end <= {limits.LIFETIME:g}")
    many = book.repeated(first.size)
    found = integrals([integrand], many, effort_of(rtol), first.ravel(), last.ravel())[0]
    return limits.plain(found.reshape(first.shape))
