"""Correlations between named risks, as a checked matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.limits import Floats

_ROUNDING = 1e-10


def _from_pairs(pairs: Mapping[Any, Any], names: Sequence[str]) -> Floats:
    matrix, stated = np.eye(len(names)), {}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"a correlation's key is a pair of the stresses' names, not {pair!r}")
        for name in pair:
            check_choice("risk in the correlations", name, names)
        what = f'the correlation of "{pair[0]}" and "{pair[1]}"'
        stated[names.index(pair[0]), names.index(pair[1])] = limits.number(value, what)
    for (i, j), value in stated.items():
        matrix[i, j], matrix[j, i] = value, stated.get((j, i), value)
    return matrix


def correlation_matrix(given: Any, names: Sequence[str]) -> Floats:
    """From a matrix in the order of the names, or from pairs of them. A pair left out is 0."""
    if isinstance(given, Mapping):
        matrix = _from_pairs(given, names)
    else:
        headers = list(getattr(given, "columns", ()))
        if set(headers) & set(names) and headers != list(names):
            raise InputError(f"the correlation matrix must have the columns {', '.join(names)}")
        matrix = limits.array(given, "the correlation matrix", 2)
    if matrix.shape != (len(names),) * 2:
        raise InputError(
            f"the correlation matrix is {matrix.shape[0]} by {matrix.shape[1]}, but needs a row "
            f"and a column for each of the {len(names)} stresses"
        )
    for i in np.flatnonzero(np.abs(np.diag(matrix) - 1) > _ROUNDING).tolist():
        raise InputError(
            f'the correlation matrix needs 1 on its diagonal, but "{names[i]}" has {matrix[i, i]:g}'
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise InputError(
            f'the correlation matrix is not symmetric: "{names[i]}" and "{names[j]}" have '
            f"{matrix[i, j]:g} one way and {matrix[j, i]:g} the other"
        )
    for i, j in np.argwhere(np.abs(matrix) > 1 + _ROUNDING):
        raise InputError(
            f'the correlation of "{names[i]}" and "{names[j]}" must be from -1 to 1, '
            f"not {matrix[i, j]:g}"
        )
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING:
        most = np.sort(np.argsort(-np.abs(vectors[:, 0]))[:3])
        raise InputError(
            "the correlation matrix is not positive semi-definite, so no risks can have it: its "
            f"least eigenvalue is {values[0]:.3g}. Look first at "
            + ", ".join(f'"{names[i]}"' for i in most)
        )
    return matrix
