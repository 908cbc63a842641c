from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]
_Columns: TypeAlias = tuple[float | _Floats, ...]
# The row, cause, item, clock, time of entry and part.
_Failures: TypeAlias = list[tuple[int, str, int, float, float, int]]

OPERATIONS: tuple[str, ...]

class System:
    def __init__(self, fields: dict[str, Any], /) -> None: ...

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str, /) -> None: ...
def numerals(numbers: NDArray[np.int64], threads: int, /) -> tuple[object, object]: ...
def sweep(
    system: System,
    columns: _Columns,
    rows: int,
    rtol: float,
    threads: int,
    failure_limit: int,
    points: _Floats | None = None,
    weights: float | _Floats | None = None,
    fixed_step: float = 0.0,
    stepper: int = 0,
) -> tuple[_Floats, Any, _Failures, tuple[int, int, int]]: ...
def tally(
    system: System,
    columns: _Columns,
    rows: int,
    rtol: float,
    threads: int,
    failure_limit: int,
    period: float,
    periods: int,
    weights: float | _Floats | None,
    /,
) -> tuple[_Floats, _Failures]: ...
def path(
    system: System, columns: _Columns, rtol: float, /
) -> tuple[_Floats, _Floats, _Failures]: ...
def breaks(system: System, columns: _Columns, /) -> tuple[_Floats, _Failures]: ...
def quadrature(
    system: System,
    limits: System,
    columns: _Columns,
    rows: int,
    column: int,
    rtol: float,
    threads: int,
    /,
) -> tuple[_Floats, _Failures]: ...
def kronrod_rule() -> _Floats: ...
def expm(stack: _Floats, threads: int, /) -> _Floats: ...
def renewal(
    cells: Sequence[tuple[System, int, Sequence[int], bool, Sequence[int]]],
    calendar: System,
    ageing: System,
    arrivals: Sequence[tuple[int, int]],
    stay: Sequence[int],
    outputs: int,
    opening: int,
    columns: _Columns,
    rows: int,
    rtol: float,
    threads: int,
    failure_limit: int,
    points: _Floats,
    fixed_step: float,
    /,
) -> tuple[_Floats, _Floats, _Failures]: ...
def sample(
    systems: Sequence[System],
    states: Sequence[tuple[int, int, int, int, Sequence[Sequence[int]], Sequence[Sequence[int]]]],
    stay: Sequence[int],
    opening: int,
    columns: _Columns,
    rows: int,
    keys_and_copies: _Columns,
    paths: int,
    seed: int,
    by_row: bool,
    keep_events: bool,
    rtol: float,
    threads: int,
    /,
) -> tuple[_Floats, _Floats, _Failures]: ...
