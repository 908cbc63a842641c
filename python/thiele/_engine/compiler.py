"""Linear systems compiled for the core."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from thiele import _core
from thiele._book.book import Key
from thiele._book.controls import ENTRY, REGIME
from thiele._engine import tape
from thiele._engine.graph import Graph, Level, When
from thiele._engine.linear import Grid, History, Jump, Linear, Phase, Sample, Term, Variable
from thiele.formulas.expression import walk
from thiele.formulas.formula import Formula
from thiele.formulas.functions import is_zero, maximum
from thiele.limits import Floats

_NONE = -1
_KERNEL_COLUMNS = (ENTRY.column, REGIME.column)


class _Node(int):
    """A node of the graph among a system's fields, later replaced by its register."""


class Layout(NamedTuple):
    """A compiled system, as the plain lists that the core reads."""

    fields: dict[str, Any]

    def system(self, tables: Mapping[bytes, Floats] | None = None) -> _core.System:
        """`tables` replaces arrays, which it knows by their bytes."""

        def built(value: Any) -> Any:
            if isinstance(value, Layout):
                return value.system(tables)
            return [built(item) for item in value] if isinstance(value, list) else value

        changed = {name: built(self.fields[name]) for name in ("auxiliary", "history")}
        if tables:
            changed["arrays"] = [tables.get(a.tobytes(), a) for a in self.fields["arrays"]]
        return _core.System(self.fields | changed)


class _Lowered:
    """One system, lowered but not yet given its columns."""

    def __init__(self, linear: Linear) -> None:
        self.linear = linear
        self.parts: list[_Lowered] = []
        order = sorted(linear.variables, key=lambda variable: not variable.dynamic)
        self.places = {variable: k for k, variable in enumerate(order)}
        read = linear.history.system if linear.history else linear.auxiliary
        recorded = read.recorded if read else []
        self.graph = Graph(linear.backward, self.places | {v: k for k, v in enumerate(recorded)})
        self.roots: list[int] = []
        self.jump_roots: list[int] = []
        self.fields = self._fields(order)
        self.roots += tape.stops(self.graph, [self.graph.lower(f) for f in linear.breaks])
        self.roots += tape.units(self.graph) if linear.edges else []
        self.used = tape.reachable(self.graph, self.roots + self.jump_roots)
        often = tape.stops_often(self.graph, self.used) or any(
            jump.grid.spacing <= 1 for jump in linear.all_jumps()
        )
        self.fields["nodes"] = linear.nodes or (6 if often else 12)

    def _part(self, linear: Linear | None) -> _Lowered | None:
        if linear is None:
            return None
        self.parts.append(_Lowered(linear))
        return self.parts[-1]

    def _history(self, history: History) -> list[Any]:
        self._part(history.system)
        system = self.parts[-1]
        stays = [(*map(self._part, stay[:3]), stay.by_entry) for stay in history.stays]
        memories = [(system.places[m], system.places[e], *rest) for m, e, *rest in history.memories]
        return [system, stays, memories, *_KERNEL_COLUMNS]

    def _node(self, formula: Formula, when: When = When.THROUGHOUT) -> _Node:
        node = self.graph.lower(formula, when)
        (self.jump_roots if when == When.INSTANT else self.roots).append(node)
        return _Node(node)

    def _optional(self, formula: Formula | None) -> int:
        return _NONE if formula is None or is_zero(formula) else self._node(formula)

    def _clock(self, formula: Formula) -> Formula:
        return -formula if self.linear.backward else formula

    def _grid(self, grid: Grid) -> tuple[int, int, float]:
        first = grid.origin
        if self.linear.backward:
            first = -(first + maximum(grid.count - 1.0, 0.0) * grid.spacing)
        return self._node(first), self._node(grid.count), grid.spacing

    def _terms(
        self, terms: Iterable[Term], when: When = When.THROUGHOUT
    ) -> list[tuple[int, int, int]]:
        places = self.places
        return [(places[to], places[source], self._node(c, when)) for to, source, c in terms]

    def _dated(self, groups: Iterable[Jump | Sample], when: When = When.THROUGHOUT) -> list[Any]:
        return [
            (self._grid(grid), int(phase), self._terms(terms, when))
            for grid, phase, terms in groups
            if terms or phase != Phase.CLOSING
        ]

    def _fields(self, order: list[Variable]) -> dict[str, Any]:
        linear, places = self.linear, self.places
        dynamic = [variable for variable in order if variable.dynamic]
        fields: dict[str, Any] = {
            "decay": [self._optional(variable.decay) for variable in dynamic],
            "flows": self._terms(linear.flows),
            "samples": self._dated(linear.samples),
            "repeats": self._dated(linear.repeats),
            "kinks": [self._terms(Term(v, v, c) for v, c in gap) for gap in linear.kinks],
        }
        fields["rough"], fields["longest_step"] = tape.roughness(self.graph, self.roots)
        pace, fields["entire"] = tape.pace(self.graph, self.roots)
        fields["pace"] = _Node(pace)
        self.roots.append(pace)
        fields["flows"] += self._terms(linear.corrections)
        fields["least_step"] = 0.0 if fields["entire"] else linear.least_step
        start, end = (linear.end, linear.start) if linear.backward else (linear.start, linear.end)
        offset = None if linear.offset is None else self._clock(linear.offset)
        effort = linear.end - linear.start if linear.effort is None else linear.effort
        return fields | {
            "auxiliary": self._part(linear.auxiliary),
            "history": linear.history and self._history(linear.history),
            "dynamic": len(dynamic),
            "initial": [self._node(variable.initial) for variable in order],
            "size": [self._node(variable.size) for variable in order],
            "discount": self._optional(linear.discount),
            "interest": self._optional(linear.interest),
            "jumps": self._dated(linear.all_jumps(), When.INSTANT),
            "edges": self._terms(linear.edges, When.EDGE),
            "settlements": [
                (self._grid(g), places[to], places[held]) for g, to, held in linear.settlements
            ],
            "start": self._node(self._clock(start)),
            "end": self._node(self._clock(end)),
            "effort": self._node(effort),
            "cutoff": self._optional(linear.cutoff),
            "watched": [places[variable] for variable in linear.watched],
            "rates": list({self._node(s.formula): 0 for s in linear.subjects if s.is_rate}),
            "preconditions": [self._node(condition.test) for condition in linear.preconditions],
            "postconditions": [self._node(condition.test) for condition in linear.postconditions],
            "results": [self._node(result) for result in linear.results],
            "offset": self._optional(offset),
            "observed": [places[variable] for variable in linear.observed],
            "recorded": [places[variable] for variable in linear.recorded],
            "integrated": linear.integrated,
            "forgiving": linear.forgiving,
            "marches": linear.marches,
        }

    def columns(self) -> list[Key]:
        nodes = (self.graph.nodes[number] for number in self.used)
        own: list[Key] = [node.item for node in nodes if node.op == "column"]
        own += _KERNEL_COLUMNS if self.linear.history else ()
        return own + [key for part in self.parts for key in part.columns()]

    def lay_out(self, columns: Sequence[Key]) -> Layout:
        for_jumps = set(self.used).difference(tape.reachable(self.graph, self.roots))
        layout, registers = tape.lay_out(
            self.graph, self.used, self.roots, columns, for_jumps, self.fields["effort"]
        )

        def placed(value: Any) -> Any:
            if type(value) is _Node:
                return registers[value]
            if type(value) is _Lowered:
                return value.lay_out(columns)
            if type(value) is str:
                return columns.index(value)
            return [placed(item) for item in value] if type(value) in (list, tuple) else value

        fields = {name: placed(value) for name, value in self.fields.items()}
        if self.linear.effort is not None and is_zero(self.linear.effort):
            fields["effort"] = _NONE  # All rows cost the same, so they need no sorting.
        return Layout(fields | layout)


def smoothness(formulas: Iterable[Formula]) -> Literal["stepwise", "smooth", "rough"]:
    """What the formulas are between the breaks that can be found in advance."""
    graph = Graph(False, {})
    roots = [graph.lower(formula) for formula in formulas]
    if all(graph.levels[root] < Level.STEP for root in roots):
        return "stepwise"
    return "rough" if tape.roughness(graph, roots)[0] else "smooth"


def are_entire(formulas: Iterable[Formula]) -> bool:
    """Whether the formulas are short sums of exponentials between their breaks."""
    graph = Graph(False, {})
    return tape.pace(graph, [graph.lower(formula) for formula in formulas])[1]


def alike(a: Formula, b: Formula) -> bool:
    """Whether two formulas are the same operations on the same numbers, columns and tables."""
    if a is b:
        return True
    variables = [part._data for part in walk([a, b]) if part._op == "recorded"]
    graph = Graph(False, {variable: k for k, variable in enumerate(variables)})
    return graph.lower(a) == graph.lower(b)


def same_dates(a: Grid, b: Grid) -> bool:
    return a.spacing == b.spacing and alike(a.origin, b.origin) and alike(a.count, b.count)


def lay_out_together(
    linears: Iterable[Linear], leading: Sequence[Key] = ()
) -> tuple[list[Layout], tuple[Key, ...]]:
    """The layouts, and the columns that they all take, which begin with `leading`."""
    lowered = [_Lowered(linear) for linear in linears]
    columns = tuple(dict.fromkeys([*leading, *(key for one in lowered for key in one.columns())]))
    return [one.lay_out(columns) for one in lowered], columns


def compile_together(
    linears: Iterable[Linear], leading: Sequence[Key] = ()
) -> tuple[list[_core.System], tuple[Key, ...]]:
    layouts, columns = lay_out_together(linears, leading)
    return [layout.system() for layout in layouts], columns
