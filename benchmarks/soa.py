"""The SOA's tables as arrays of forces, read through pymort and not through thiele."""

import warnings
from functools import cache

import numpy as np


def _blocks(number):
    from pymort import MortXML

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return [table.Values["vals"] for table in MortXML.from_id(number).Tables]


@cache
def cso():
    """Table 3287 as [issue age][policy year], for issue ages to 60 and 32 years."""
    select, ultimate = _blocks(3287)
    q = ultimate.to_numpy()[np.add.outer(np.arange(61), np.arange(32))]
    q[:, :25] = select.unstack().to_numpy()[:61]
    return -np.log1p(-q)


@cache
def cida():
    """Table 1158 as its edges in years, and [age at onset][period]. Ages below 20 are empty."""
    q = np.vstack([block.unstack().to_numpy() for block in _blocks(1158)]).T
    edges = np.concatenate([np.arange(13) / 52, np.arange(3, 24) / 12, np.arange(2, 81)])
    return edges, np.pad(-np.log1p(-q) / np.diff(edges), ((20, 0), (0, 0)), constant_values=np.nan)
