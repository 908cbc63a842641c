"""Whether two formulas, bases or contracts are built alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from thiele.contract import Contract
from thiele.formulas.choices import Choice
from thiele.formulas.expression import walk
from thiele.formulas.formula import Formula
from thiele.interest import Curve
from thiele.model import Basis
from thiele.payments import Frozen


class Shapes:
    """Gives equal values to things that are built alike, as from two readings of one file."""

    def __init__(self) -> None:
        self._numbers: dict[object, int] = {}

    def __call__(self, thing: Any) -> object:
        if isinstance(thing, Formula):
            found: dict[Formula, int] = {}
            for part in walk([thing]):
                # The data of a bounded part only words its errors.
                data = None if part._op == "bounded" else self(part._data)
                key = part._op, data, *(found[argument] for argument in part._args)
                found[part] = self._numbers.setdefault(key, len(self._numbers))
            return "formula", found[thing]
        if isinstance(thing, np.ndarray):
            return thing.shape, thing.tobytes()
        if isinstance(thing, Basis):
            return self([thing.model.transitions, thing.model._moves, thing.interest])
        if isinstance(thing, Curve):
            return self([thing.maturities, thing.rates, thing._beyond])
        if isinstance(thing, Contract):
            return self([thing.term, thing._groups, thing._natural, thing._gross is None])
        if isinstance(thing, Choice):
            return thing.column, self(thing.cases)
        if isinstance(thing, Frozen):
            return type(thing), self(vars(thing))
        if isinstance(thing, Mapping):
            return frozenset((key, self(value)) for key, value in thing.items())
        return tuple(map(self, thing)) if isinstance(thing, list | tuple) else thing
