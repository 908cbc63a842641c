"""A stress: changes to rates, states, payments and interest, from the valuation date."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import partial
from types import MappingProxyType
from typing import Any

from thiele import limits
from thiele.contract import Contract
from thiele.display import Viewable
from thiele.errors import InputError, suggestion
from thiele.formulas.choices import Choosable
from thiele.formulas.formula import CLOCKS, Formula, checked, constant_value
from thiele.model import Model
from thiele.stresses.sizes import Size, by_years
from thiele.targets import check_targets, target_name

ON_RATES = ("scale", "probability", "points")
ON_PAYMENTS = ("payments", "inflation")
ON_INTEREST = ("interest_shift", "interest_scale")
_RANGES = {
    "scale": (0.0, math.inf),
    "probability": (0.0, math.inf),
    "points": (-1.0, 1.0),
    "move": (0.0, 1.0),
    "payments": (0.0, math.inf),
    "inflation": (-0.5, 0.5),
    "interest_shift": (-0.5, 0.5),
    "interest_scale": (0.0, math.inf),
}
_MOST_SPANS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Stress(Viewable, Choosable):
    """Changes from the valuation date, for `scenarios` and `capital`. Premiums stay as charged.

    By transition, or by the state that it leads into: `scale` multiplies the force, `probability`
    multiplies the yearly probability, and `points` are then added to that. It rises to at most
    `cap`, and changes by at most `max_change`. `move` takes a share across at once.

    By payment or group: `payments` multiplies the amounts, and `inflation` compounds them yearly.
    Any of those sizes but a move's may be by span, as in `{0: 1.35, 1: 1.25}`. They end after
    `years`.

    A spot rate s becomes s · `interest_scale` + `interest_shift`, and either may be by maturity.
    With `only_adverse`, a policy is left as it is unless its reserve rises.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> product = th.products.term_life(10, 100_000), basis, {"issue_age": 40, "elapsed": 9}
    >>> pandemic = th.risk.Stress(points={"dead": 0.0015}, years=1)
    >>> th.risk.scenarios(*product, {"pandemic": pandemic})["pv_benefits"].round(2).to_list()
    [1000.0, 1150.0]
    """

    scale: Mapping[Any, Size] = field(default_factory=dict)
    _: KW_ONLY
    probability: Mapping[Any, Size] = field(default_factory=dict)
    points: Mapping[Any, Size] = field(default_factory=dict)
    cap: float | None = None
    max_change: float | None = None
    years: float | None = None
    move: Mapping[Any, float] = field(default_factory=dict)
    payments: Mapping[str, float | Mapping[float, float]] = field(default_factory=dict)
    inflation: Mapping[str, float | Mapping[float, float]] = field(default_factory=dict)
    interest_shift: float | Mapping[float, float] = 0.0
    interest_scale: float | Mapping[float, float] = 1.0
    only_adverse: bool = False

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        if not isinstance(self.only_adverse, bool):
            raise InputError(f"only_adverse must be true or false, not {self.only_adverse!r}")
        for key, most in (("cap", 1.0), ("max_change", 1.0), ("years", limits.TERM)):
            if getattr(self, key) is not None:
                put(key, limits.number(getattr(self, key), key, 0, most))
        for key in ON_INTEREST:
            put(key, _sized(getattr(self, key), key, _checker(key, key)))
        for key in (*ON_RATES, "move", *ON_PAYMENTS):
            put(key, self._by_target(key))
        rates = any(getattr(self, key) for key in ON_RATES)
        if not rates and (self.cap is not None or self.max_change is not None):
            raise InputError("cap and max_change limit scale, probability or points: give one")
        if self.years is not None:
            if self.years < 1e-6:
                raise InputError("years must be above 0")
            if self._changes_interest or not (rates or self.payments or self.inflation):
                raise InputError("years limits changes to rates and payments, and not to interest")

    def _by_target(self, key: str) -> Mapping[Any, Any]:
        given, found = getattr(self, key), {}
        if not isinstance(given, Mapping):
            example = '{"expenses": ...}' if key in ON_PAYMENTS else '{"lapsed": ...}'
            raise InputError(f"{key} must say what it applies to, as in {example}, not {given!r}")
        for target, size in given.items():
            what = f'{key} of "{target_name(target)}"'
            check = _checker(key, what)
            size = found[target] = check(size) if key == "move" else _sized(size, what, check)
            if isinstance(size, Mapping) and len(size) > _MOST_SPANS:
                raise InputError(f"{what} has more than {_MOST_SPANS} spans")
            if isinstance(size, Mapping) and max(size) >= (self.years or math.inf):
                raise InputError(f"{what} has a span that starts when the stress has ended")
        return MappingProxyType(found)

    @property
    def _changes_interest(self) -> bool:
        return self.interest_shift != 0 or self.interest_scale != 1

    def _stated(self) -> dict[str, Any]:
        """The keywords that are not at their defaults, as plain data."""
        values = ((each, _plain(getattr(self, each.name))) for each in fields(self))
        return {each.name: value for each, value in values if value not in ({}, None, each.default)}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Stress, **self._stated()), ()

    def _rows(self) -> Sequence[tuple[str, object]]:
        return list(self._stated().items())


def _plain(value: Any) -> Any:
    return {k: _plain(v) for k, v in value.items()} if isinstance(value, Mapping) else value


def _checker(key: str, what: str) -> Callable[[object], Any]:
    def check(value: object) -> Any:
        if isinstance(value, Formula) and key in ON_RATES:
            limits.number(constant_value(value) or 0.0, what, *_RANGES[key])
            return checked(value, what, CLOCKS)
        return limits.number(value, what, *_RANGES[key])

    return check


def _sized(size: object, what: str, check: Callable[[object], Any]) -> Any:
    if isinstance(size, Mapping):
        return MappingProxyType(by_years(size, what, check))
    return check(size)


def check_fit(stress: Stress, contracts: Sequence[Contract], models: Sequence[Model]) -> None:
    """Each target must be that of some product, or a misspelt one would be a stress of nothing."""
    check_targets((t for key in (*ON_RATES, "move") for t in getattr(stress, key)), models)
    named = [(g, name) for c in contracts for g, names in c._groups.items() for name in names]
    known = {name: None for pair in named if pair[0] != "premiums" for name in pair}
    for target in (*stress.payments, *stress.inflation):
        if target == "premiums" or ("premiums", target) in named:
            raise InputError(f'a stress keeps the premiums as charged, so cannot change "{target}"')
        if target not in known:
            raise InputError(
                f'no product has a payment "{target}", or any in such a group. '
                + suggestion(target, known)
            )
