"""A graph of operations laid out as the core's tape, and what its shape says about smoothness."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from thiele import _core
from thiele._book.book import Key
from thiele._engine.graph import Graph, Level

_CODES = {name: code for code, name in enumerate(_core.OPERATIONS)}
_STOPS = ("floor_line", "rank_line", "floor_clock", "rank_clock")
_SECTIONS: dict[int, int] = {
    Level.ROW: 0,
    Level.PIECE: 1,
    Level.STEP: 2,
    Level.FINAL: 3,
    Level.EDGE: 5,
}
_FOR_JUMPS = 4
_REUSED = (Level.EDGE, Level.STEP)
_LEAVES = ("const", "column", "start", "clock", "finish")


def reachable(graph: Graph, roots: Iterable[int]) -> list[int]:
    """The nodes that the roots depend on, arguments first."""
    wanted = set(roots)
    for number in range(max(wanted, default=0), -1, -1):
        if number in wanted:
            wanted.update(graph.nodes[number].args)
    return sorted(wanted)


def stops(graph: Graph, roots: Iterable[int]) -> list[int]:
    """The nodes that end a piece when they change."""
    return [k for k in reachable(graph, roots) if graph.nodes[k].op in _STOPS]


def stops_often(graph: Graph, used: Iterable[int]) -> bool:
    """Whether pieces are likely to last about a year or less."""
    for number in used:
        op, _, item = graph.nodes[number]
        if op in ("floor_line", "floor_clock"):
            return True
        if op in _STOPS:
            edges = graph.arrays[item]
            if len(edges) > 8 and np.ptp(edges) < 1.5 * len(edges):
                return True
    return False


def roughness(graph: Graph, roots: Iterable[int]) -> tuple[bool, float]:
    """Whether a root may kink or jump inside a piece, and the longest step that will notice.

    Error control sees any single kink. A narrow window or peak could lie between two nodes,
    though, unless its argument is monotone, so then the step is limited. 0 means no limit.
    """
    rough, longest = False, np.inf
    monotone = {graph.clock}
    for number in reachable(graph, roots):
        op, args, item = graph.nodes[number]
        varying = [arg for arg in args if graph.levels[arg] == Level.STEP]
        simple = (len(varying) == 1 or item == "rounding") and monotone.issuperset(varying)
        if not varying:
            continue
        if op in ("floor", "rank") or (op == "select" and args[0] in varying and item is None):
            rough, longest = True, min(longest, 0.125)
        elif op in ("min", "max") and item is None:
            rough, longest = True, longest if simple else min(longest, 0.25)
        elif op in ("exp", "pow") and not simple:
            longest = min(longest, 1.0)
        if simple and op not in ("lookup", "recorded"):
            monotone.add(number)
    return rough, 0.0 if np.isinf(longest) else float(longest)


def pace(graph: Graph, roots: Sequence[int]) -> tuple[int, bool]:
    """A node that bounds the exponents in the roots, and whether there is little else in them."""
    entire = True
    zero = graph.constant(0.0)
    shapes = {graph.clock: (zero, 1)}  # The bound on the exponents, and the polynomial degree.

    def times(a: int, b: int) -> tuple[int, int]:
        (x, m), (y, n) = shapes.get(a, (zero, 0)), shapes.get(b, (zero, 0))
        return graph.apply("add", x, y), m + n

    def widest(*parts: tuple[int, int]) -> tuple[int, int]:
        bounds = dict.fromkeys(bound for bound, _ in parts if bound != zero)
        return reduce(partial(graph.apply, "max"), bounds or [zero]), max(n for _, n in parts)

    for number in reachable(graph, roots):
        op, args, _ = graph.nodes[number]
        if graph.levels[number] != Level.STEP or number == graph.clock:
            continue
        if op == "exp_line":
            shapes[number] = graph.apply("max", args[0], graph.apply("sub", zero, args[0])), 0
        elif op == "recorded":
            shapes[number] = zero, 0  # It follows the same coefficients.
        elif op in ("mul", "fma"):
            shapes[number] = widest(times(*args[:2]), *(times(arg, zero) for arg in args[2:]))
        else:
            shapes[number] = widest(*(times(arg, zero) for arg in args))
            fixed = op in ("div", "select") and args[op == "div"] not in shapes
            entire = entire and (op in ("add", "sub") or fixed)
    bound, degree = widest((zero, 0), *(times(root, zero) for root in roots))
    return bound, entire and degree <= 2


def units(graph: Graph) -> list[int]:
    """The constants that a system with edges must have."""
    return [graph.constant(x) for x in (0.0, 1.0, -1.0)]


def _as_fma(graph: Graph, op: str, a: int, b: int) -> tuple[int, ...]:
    """An edge has too many operations for a processor to foresee, unless most of them are alike."""
    zero, one, minus = units(graph)
    return (a, b, zero) if op == "mul" else (b, one if op == "add" else minus, a)


def lay_out(
    graph: Graph,
    used: Sequence[int],
    roots: Iterable[int],
    columns: Sequence[Key],
    for_jumps: Container[int],
    effort: int,
) -> tuple[dict[str, Any], dict[int, int]]:
    """The tape's fields, and each node's register. The nodes `for_jumps` have no other use."""
    nodes, levels = graph.nodes, graph.levels
    constants = [number for number in used if nodes[number].op == "const"]
    registers = {graph.start: 0} | {number: 1 + k for k, number in enumerate(constants)}
    column_registers = {key: 1 + len(constants) + k for k, key in enumerate(columns)}
    scalars = 1 + len(constants) + len(columns)
    last_use: dict[int, int] = {}
    for number in used:
        op, args, item = nodes[number]
        last_use.update(dict.fromkeys(args, number))
        if op == "column":
            registers[number] = column_registers[item]
        elif op == "finish":
            registers[number] = 0
        elif op not in _LEAVES and levels[number] not in _REUSED:
            registers[number], scalars = scalars, scalars + 1
    for number in (*roots, graph.clock):
        last_use.pop(number, None)

    # The registers of a step are large and those of an edge many, so each is used again once its
    # value is dead.
    counts: dict[int, int] = {}
    for level in _REUSED:
        if level == Level.STEP:
            scalars += counts[Level.EDGE]
            registers[graph.clock] = scalars
        counts[level], free = int(level == Level.STEP), []
        for number in used:
            if levels[number] == level and number != graph.clock:
                args = nodes[number].args
                dead = {a for a in args if levels[a] == level and last_use.get(a) == number}
                free += [registers[arg] for arg in sorted(dead)]
                if not free:
                    free.append(scalars + counts[level])
                    counts[level] += 1
                registers[number] = free.pop()

    sections: list[list[tuple[int, ...]]] = [[] for _ in range(6)]
    arrays: dict[int, int] = {}
    first = [number for number in reachable(graph, [effort]) if nodes[number].op not in _LEAVES]
    for number in dict.fromkeys([*first, *used]):
        op, args, item = nodes[number]
        if op in _LEAVES:
            continue
        if op in ("lookup", "rank", "rank_line", "rank_clock"):
            item = arrays.setdefault(item, len(arrays))
        if levels[number] == Level.EDGE and op in ("add", "sub", "mul"):
            op, args = "fma", _as_fma(graph, op, *args)
        operands = [registers[arg] for arg in args] + [0] * (3 - len(args))
        instruction = (_CODES[op], registers[number], *operands, item if type(item) is int else 0)
        deferred = levels[number] == Level.PIECE and number in for_jumps
        sections[_FOR_JUMPS if deferred else _SECTIONS[levels[number]]].append(instruction)
    fields = {
        "constants": [graph.constants[number] for number in constants],
        "arrays": [graph.arrays[k] for k in arrays],
        "columns": len(columns),
        "scalars": scalars,
        "series": counts[Level.STEP],
        "sections": sections,
        "for_effort": len(first),
    }
    return fields, registers
