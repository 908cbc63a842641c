"""The matrix exponential."""

from __future__ import annotations

from typing import Any

import numpy as np

from thiele import _core, limits
from thiele._engine.program import effort_of
from thiele.errors import AccuracyError, InputError
from thiele.limits import Floats

_LARGEST = 1024


def expm(a: Any, *, threads: int | None = None) -> Floats:
    """The exponential of a real square matrix `a`, or of each in a stack of them.

    `threads` is as in `th.value`.

    >>> th.expm([[-0.1, 0.1], [0, 0]])[0].round(4).tolist()  # e^-0.1 and the rest
    [0.9048, 0.0952]
    """
    ready = isinstance(a, np.ndarray) and a.dtype == np.float64
    matrices = a if ready else limits.array(a, "the matrix")
    shape = matrices.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or not 1 <= shape[-1] <= _LARGEST:
        raise InputError(f"expm needs square matrices of 1 to {_LARGEST} rows, not shape {shape}")
    stack = np.require(matrices, requirements=["C", "A"]).reshape(-1, *shape[-2:])
    result = _core.expm(stack, effort_of(None, threads).workers(stack.size // 4096))
    if not np.isfinite(result).all():
        limits.array(stack, "the matrix")
        first = np.flatnonzero(~np.isfinite(result).all(axis=(1, 2)))[0]
        raise AccuracyError(f"the exponential of matrix {first} overflows")
    return result.reshape(shape)
