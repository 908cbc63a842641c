"""Formulas evaluated with NumPy: for inspection, and to explain what the engine refused."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from thiele import limits
from thiele.errors import InputError
from thiele.formulas.expression import Cases, Expression, Steps, Tree, label_text, walk

_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": lambda x, y: np.where(np.isnan(x) | np.isnan(y), np.nan, np.power(x, y)),
    "exp": np.exp,
    "log": np.log,
    "min": np.minimum,
    "max": np.maximum,
    "floor": np.floor,
}


def with_clocks(values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with the clocks and issue columns that follow from those given."""
    known = {"elapsed": 0.0, **values}
    pairs = (("age", "issue_age"), ("year", "issue_year"))
    for clock, origin in pairs:
        if clock in known and origin in known:
            known.setdefault("time", np.subtract(known[clock], known[origin]))
    for clock, origin in pairs:
        if origin in known and "time" in known:
            known.setdefault(clock, np.add(known[origin], known["time"]))
        elif clock in known:
            known.setdefault(origin, np.subtract(known[clock], known.get("time", 0.0)))
    return known


def _apply(node: Expression, args: list[Any], values: Mapping[str, Any]) -> Any:
    op, data = node._op, node._data
    if op in _UFUNCS:
        return _UFUNCS[op](*args)
    if op == "const":
        return data
    if op == "bounded":
        return args[0]
    if op == "select":
        return np.where(np.isnan(args[0]), np.nan, np.where(args[0] > 0, args[1], args[2]))
    if op == "rank":
        return np.where(np.isnan(args[0]), np.nan, np.searchsorted(data, args[0], side="right"))
    if op == "lookup":
        inside = (args[0] >= 0) & (args[0] < len(data))
        return np.where(inside, data[np.where(inside, args[0], 0).astype(np.intp)], np.nan)
    if op in ("recorded", "current", "regime", "final", "finish"):
        return 0.0
    name = data[0] if op == "code" else str(data)
    if name not in values:
        raise InputError(
            data.refusal if op == "parameter" else f"the formula needs a value for {name}"
        )
    if op == "code":
        codes = {label: float(k) for k, label in enumerate(data[1])}
        return np.vectorize(lambda x: codes.get(label_text(x), np.nan), "d")(values[name])
    return values[name] if name.startswith("_") else limits.array(values[name], name, gaps=True)


def evaluate_parts(formula: Tree, values: Mapping[str, Any]) -> dict[Tree, Any]:
    results: dict[Tree, Any] = {}
    with np.errstate(all="ignore"):
        for node in walk([formula]):
            results[node] = _apply(node, [results[arg] for arg in node._args], values)
    return results


def out_of_range(
    formula: Tree, results: Mapping[Tree, Any], position: int = 0
) -> tuple[str, str | None] | None:
    """The reason and column to blame, if the formula is NaN because a key left some range."""
    shape = np.broadcast_shapes(*(np.shape(value) for value in results.values()))

    def at(node: Tree) -> float:
        return float(np.broadcast_to(results[node], shape).flat[position])

    blame = None
    node: Tree | None = formula
    while node is not None and np.isnan(at(node)):
        args = node._args
        if node._op == "bounded":
            keys = [at(key) for key in args[1:]]
            if isinstance(node._data, Cases):
                applies = np.isnan(keys[0])
            else:
                applies = not isinstance(node._data, Steps) or node._data.misses(*keys)
            blame = node._data.explain(*keys) if applies else blame
            args = args[:1]
        elif node._op == "select" and not np.isnan(at(args[0])):
            args = (args[1] if at(args[0]) > 0 else args[2],)
        undefined = [arg for arg in args if np.isnan(at(arg))]
        node = undefined[0] if undefined else None
    return blame


def evaluate_strictly(formula: Expression, values: Mapping[str, Any]) -> Any:
    """The formula's value, or an error where it has none."""
    results = evaluate_parts(formula, with_clocks(values))
    shape = np.broadcast_shapes(*(np.shape(value) for value in results.values()))
    result = np.array(np.broadcast_to(results[formula], shape), dtype=np.float64)
    bad = np.flatnonzero(np.isnan(result))
    if bad.size:
        blame = out_of_range(formula, results, int(bad[0]))
        raise InputError(blame[0] if blame else "the formula is not a number there")
    return limits.plain(result)
