"""The keys of a product file. Each table is checked when it is reached, under its own name."""

from __future__ import annotations

import datetime
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from thiele.errors import InputError, suggestion

FORMAT = 2
"""The latest. All earlier ones are read too."""

Entries = dict[str, Any]
States = str | list[str]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    def stated(self, *without: str) -> Entries:
        """The keys that the file gives, less some."""
        return {key: getattr(self, key) for key in self.model_fields_set if key not in without}


class Product(Section):
    format: int
    formulas: Entries = {}
    basis: Entries
    contract: Entries
    scenarios: Entries = {}
    prior: Entries = {}
    estimates: Entries = {}


class Classes(Section):
    values: list[Any]
    weights: list[Any]


class Book(Section):
    format: int
    by: str = "product"
    products: Entries
    formulas: Entries = {}
    scenarios: Entries = {}


class Life(Section):
    transitions: Entries = {}
    moves: Entries = {}


class Move(Section):
    probability: Any
    at: Any = None
    frequency: Any = None
    start: Any = 0
    end: Any = None


class Decrements(Section):
    decrements: Entries


class PremiumBasis(Life):
    interest: Any = None
    second_life: Entries | None = None
    scale: Entries = {}
    proportional_hazard: Entries | None = None


class Basis(PremiumBasis):
    interest: Any
    premium_basis: Entries | None = None


class SecondLife(Life):
    prefix: str = "second_"


class Hazard(Section):
    rho: float = Field(gt=0, allow_inf_nan=False)
    target: States = "dead"


class Scenario(Section):
    scale: Entries = {}
    probability: Entries = {}
    points: Entries = {}
    cap: float | None = None
    max_change: float | None = None
    years: float | None = None
    move: Entries = {}
    payments: Entries = {}
    inflation: Entries = {}
    interest_shift: Any = 0.0
    interest_scale: Any = 1.0
    only_adverse: bool = False


class Shift(Section):
    interest_shift: float = 0.0


class Stresses(Section):
    format: int
    formulas: Entries = {}
    stresses: Entries
    correlation: Entries
    margin: Entries | None = None


class WorstOf(Section):
    worst_of: Entries


class Margin(Section):
    rate: float
    driver: str | list[float]
    taper: float = 1.0
    floor: float = 0.0
    discount: Any = None


class Contract(Section):
    term: Any = None
    benefits: Entries = {}
    premiums: Entries = {}
    natural_premiums: Entries | None = None
    expenses: Entries = {}
    ceded: Entries = {}


class Natural(Section):
    frequency: Any = 1


class Payment(Section):
    amount: Any = 1


class Window(Payment):
    frequency: Any = None
    start: Any = 0
    end: Any = None


class While(Window):
    state: States = Field(alias="while")
    timing: str = "advance"
    waiting: Any = 0
    max_duration: Any = None


class On(Window):
    target: States = Field(alias="on")
    source: States | None = None
    timing: str = "arrear"


class At(Payment):
    time: Any = Field(alias="at")
    state: States


class By(Section):
    by: str
    cases: Entries


class OnSecondLife(Section):
    second_life: Any
    prefix: str = "second_"


class Options(Section):
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    columns: dict[str, str] = {}
    sheet: str | None = None
    cells: str | None = None
    date_order: str | None = None
    last_year: int | None = None
    date_system: int | None = None


class AnyTable(Section):
    fractional: str = "constant"
    beyond: str | None = None
    improvement: Any = None
    base_year: int | None = None


class TableFile(AnyTable):
    table: str
    ultimate: bool = False
    index: int | None = None
    column: str | None = None
    year: int | None = None
    values: str | None = None
    rows: str | None = None
    between: str | None = None
    per: float | None = None
    options: Entries = {}


class InlineTable(AnyTable):
    name: str | None = None


class ByAge(InlineTable):
    q: list[float]
    first_age: int = 0


class ByYears(InlineTable):
    q: list[list[float]]
    first_age: int
    first_year: int


class Claims(InlineTable):
    q: list[list[float]]
    edges: list[Any]
    first_age: int


class Select(InlineTable):
    select: list[list[float]]
    ultimate: list[float] | None = None
    first_age: int = 0
    first_ultimate_age: int = 0


class PolicyYears(InlineTable):
    q: list[float] = Field(alias="policy_years")


class ScaleFile(Section):
    scale: str
    index: int | None = None
    column: str | None = None
    per: float | None = None
    options: Entries = {}


class InlineScale(Section):
    rates: list[float] | list[list[float]]
    first_age: int
    first_year: int | None = None
    name: str | None = None


class ByState(Section):
    states: Entries


class SmithWilson(Section):
    last_liquid: float | None = None
    ultimate: float = 0.0375
    alpha: float | None = None
    convergence: float = 60


class AnyCurve(Section):
    smith_wilson: Entries | None = None


class CurveFile(AnyCurve):
    curve: str
    currency: str | None = None
    column: str | None = None
    kind: str | None = None
    compounding: Any = None
    date: Any = None
    volatility_adjustment: bool = False
    per: float | None = None
    beyond: str = "last"
    options: Entries = {}


class InlineCurve(AnyCurve):
    maturities: list[float]
    rates: list[float]
    kind: str = "spot"
    compounding: Any = 1
    beyond: str = "last"


S = TypeVar("S", bound=Section)

_EXPECTED = {"dict_type": "a table of keys", "string_type": "text in quotes"}


def keys_of(*sections: type[Section]) -> list[str]:
    fields = (item for section in sections for item in section.model_fields.items())
    return list(dict.fromkeys(field.alias or name for name, field in fields))


def validated(section: type[S], data: object) -> S:
    if not isinstance(data, dict):
        raise InputError(f"a table of keys is needed, not {shown(data)}")
    try:
        return section.model_validate(data)
    except ValidationError as failure:
        # A misspelt key is both unknown and missing, and the first says more.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    key = error["loc"][0]
    if error["type"] == "extra_forbidden":
        raise InputError(f'unknown key "{key}". {suggestion(key, keys_of(section))}')
    if error["type"] == "missing":
        raise InputError(f'the key "{key}" is missing')
    expected = _EXPECTED.get(error["type"], error["msg"].removeprefix("Input should be "))
    raise InputError(f'"{key}" must be {expected}, not {shown(error["input"])}')


def check_format(version: int, what: str, since: int = 2) -> None:
    """Refuses what came after the file's format, which an older release could not read."""
    if version < since:
        raise InputError(f"{what} needs format = {since} at the top of the file")


def shown(value: object) -> str:
    text = str(value) if isinstance(value, datetime.date | datetime.time) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
