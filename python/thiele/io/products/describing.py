"""Formulas and interest as the entries of a product file, which read back to the same bits."""

from __future__ import annotations

import json
import keyword
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple, NoReturn

import numpy as np

from thiele.errors import InputError
from thiele.formulas import layouts
from thiele.formulas.certainty import is_table
from thiele.formulas.choices import Choice
from thiele.formulas.expression import Cases, Steps, walk
from thiele.formulas.formula import Formula, columns_of
from thiele.formulas.lines import number_in
from thiele.formulas.parameters import Parameter
from thiele.formulas.splines import Knots
from thiele.formulas.tables import Table
from thiele.formulas.text import to_text
from thiele.interest import Curve, InterestGiven
from thiele.io.products.formula_parser import is_reserved
from thiele.io.products.schema import FORMAT, Entries

_INFIX = {"add": ("+", 1), "sub": ("-", 1), "mul": ("*", 2), "div": ("/", 2)}
_CALLS = {"exp": "exp", "log": "log", "floor": "floor", "min": "minimum", "max": "maximum"}
_POWER, _ATOM = 3, 4
_SHARED, _LONG = 60, 4_000
"""A part gets a name if it is used again and has so many characters, or in any case so many."""


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM
    plain: bool = False
    """The parser makes a number of it, by Python's arithmetic."""

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _number(value: float) -> _Text:
    text = repr(float(value)).removesuffix(".0")
    return _Text("-0.0" if text == "-0" else text, 2 if text[0] == "-" else _ATOM, True)


def _parameter(given: Parameter) -> str:
    options = {"start": given.start, "lower": given.lower, "upper": given.upper}
    stated = (
        f"{k}={_number(x).text}" for k, x in options.items() if x is not None and math.isfinite(x)
    )
    return f"parameter({', '.join([_string(given.name), *stated])})"


def _refuse(node: Formula) -> NoReturn:
    label = getattr(node._data, "label", node._op)
    if label.startswith("function("):
        raise InputError(
            f"a product file cannot hold Python code, and this has th.{label}. "
            "Write it as a formula, a table or a spline."
        )
    raise InputError(f"a product file has no way to say {to_text(node)}")


def _addends(node: Formula) -> Iterator[Formula]:
    if node._op == "add":
        for arg in node._args:
            yield from _addends(arg)
    else:
        yield node


def _unchecked(q: Formula) -> Formula:
    """A probability as it was before `within_bounds`."""
    return q._args[1] if q._op == "bounded" else q


def _kind(node: Formula) -> str:
    """The function that made it, for those that mark what they make."""
    if node._op != "bounded" or is_table(node):
        return ""
    marks = {Steps: "steps", Cases: "by", Knots: "spline"}
    if type(node._data) in marks:
        return marks[type(node._data)]
    name = node._data.label.partition("(")[0]
    made = ("force", "dependent") if getattr(node._data, "certain", False) else ("probability",)
    return name if name in made and (len(node._args) == 1) == (name == "probability") else ""


def _given(node: Formula) -> list[Formula]:
    """The parts that it was made from, which are not all those that it computes with."""
    match _kind(node):
        case "steps" | "spline":
            return list(node._args[1:])
        case "by":
            return list(node._args[2:])
        case "probability":
            return [node._args[0]._args[0]._args[0]]
        case "force":
            return [_unchecked(node._args[1])]
        case "dependent":
            own, every = node._args[0]._args[0], list(_addends(_unchecked(node._args[1])))
            return [_unchecked(q) for q in (own, *every)]
    if node._op == "min" and node._data == "rounding":
        return [node._args[0]]  # `kept_certain` put it there, and will again.
    return [] if node._op == "bounded" else list(node._args)


def _table(node: Formula) -> Entries:
    source = node._data
    entry = {each.name: getattr(source.layout, each.name) for each in fields(source.layout)}
    entry = {k: x.tolist() if isinstance(x, np.ndarray) else x for k, x in entry.items()}
    if isinstance(source.layout, layouts.ByPolicyYear):
        entry = {"policy_years": entry["q"]}
    options = {"name": source.name, "fractional": source.fractional, "beyond": source.beyond}
    entry = {k: x for k, x in {**options, **entry}.items() if x not in (None, [])}
    if source.improvement is not None:
        scale, entry["base_year"] = source.improvement
        rates = scale._rates[:, 0] if scale._first_year is None else scale._rates
        own = {"name": scale.name, "first_age": scale._first_age, "first_year": scale._first_year}
        entry["improvement"] = {k: x for k, x in own.items() if x is not None}
        entry["improvement"]["rates"] = rates.tolist()
    ages = [name for name in columns_of([node])[0] if name.endswith("issue_age")]
    prefix = ages[0].removesuffix("issue_age") if ages else ""
    if prefix:
        return {"second_life": entry, "prefix": prefix}
    if to_text(node._args[1]) != to_text(Table(source)._args[1]):
        raise InputError(f"a product file has no way to say {source.label} on another clock")
    return entry


class Describer:
    """Gives the entries for some formulas, and in `named` the `[formulas]` that those refer to."""

    def __init__(self, formulas: list[Formula]) -> None:
        self.named: Entries = {}
        self._done: dict[Formula, _Text] = {}
        self._names: dict[str, str] = {}
        self._uses = Counter([*formulas, *(x for node in walk(formulas) for x in _given(node))])

    def entry(self, formula: Formula) -> float | str:
        pending = [formula]
        while pending:
            node = pending[-1]
            if waiting := [part for part in _given(node) if part not in self._done]:
                pending += waiting[::-1]
            elif pending.pop() not in self._done:
                found = self._text(node, [self._done[part] for part in _given(node)])
                if len(found.text) > (_SHARED if self._uses[node] > 1 else _LONG):
                    found = _Text(self._name("part", found.text), plain=found.plain)
                self._done[node] = found
        return float(formula._data) if formula._op == "const" else self._done[formula].text

    def interest(self, interest: InterestGiven) -> Any:
        if isinstance(interest, Choice):
            cases = {label: self.interest(case) for label, case in interest.cases.items()}
            return {"by": interest.column, "cases": cases}
        if isinstance(interest, Mapping):
            return {"states": {state: self.interest(own) for state, own in interest.items()}}
        if isinstance(interest, Curve):
            points = {"maturities": interest.maturities.tolist(), "rates": interest.rates.tolist()}
            return {**points, "beyond": interest._beyond}
        return self.entry(interest) if isinstance(interest, Formula) else interest

    def _name(self, kind: str, entry: object) -> str:
        count = sum(name.startswith(kind) for name in self.named)
        name = self._names.setdefault(repr(entry), f"{kind}_{count + 1}")
        self.named[name] = entry
        return name

    def _text(self, node: Formula, parts: list[_Text]) -> _Text:
        op, data, texts = node._op, node._data, [part.text for part in parts]
        plain = all(part.plain for part in parts)
        if op == "const" and math.isfinite(data):
            return _number(data)
        if op == "clock":
            return _Text(data)
        if op == "parameter":
            return _Text(_parameter(data))
        if op == "col":
            word = re.fullmatch(r"(?!(table|part)_\d)[A-Za-z]\w*", data, re.ASCII)
            bare = word and not keyword.iskeyword(data) and not is_reserved(data, FORMAT)
            return _Text(data if bare else f"col({_string(data)})")
        if op in _INFIX:
            sign, binding = _INFIX[op]
            left, right = parts[0].within(binding), parts[1].within(binding + 1)
            return _Text(f"{left} {sign} {right}", binding, plain)
        if op == "pow" and plain:
            # Python's own power may differ in the last bit.
            return _number(number_in(node) or 0.0)
        if op == "pow":
            return _Text(" ** ".join(part.within(_ATOM) for part in parts), _POWER)
        if op in _CALLS:
            return parts[0] if data == "rounding" else _Text(f"{_CALLS[op]}({', '.join(texts)})")
        if is_table(node):
            return _Text(self._name("table", _table(node)))
        return _Text(_call(node, texts))


def _call(node: Formula, texts: list[str]) -> str:
    match kind := _kind(node):
        case "steps":
            edges, values = texts[1 : 1 + node._data.count], texts[1 + node._data.count :]
            return f"steps({texts[0]}, [{', '.join(edges)}], [{', '.join(values)}])"
        case "spline":
            knots = ", ".join(_number(x).text for x in node._data.points)
            return f"spline({texts[0]}, [{knots}], [{', '.join(texts[1:])}])"
        case "by":
            # A second life's column is renamed only in the code.
            column, labels = node._args[1]._data
            cases = (f"{_string(k)}: {x}" for k, x in zip(labels, texts, strict=True))
            return f"by({_string(column)}, {{{', '.join(cases)}}})"
        case "probability" | "force":
            return f"{kind}({texts[0]})"
        case "dependent" if texts[0] == "0":
            return "0"
        case "dependent" if texts[0] in texts[1:]:
            every = ", ".join(f'"{k}": {text}' for k, text in enumerate(texts[1:], 1))
            return f'decrements({{{every}}})["{texts.index(texts[0], 1)}"]'
    _refuse(node)
