"""record.py CALLS: keeps a sample of the calls that some tests make to the core.

Their answers on each native instruction set go in CALLS.native, for compare.py.
"""

import ast
import inspect
import os
import pickle
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import values

from thiele import _core

TESTS = [
    "tests/_engine",
    "tests/_systems/test_floors.py::test_the_nonlinear_equation",
    "tests/_systems/test_floors.py::test_a_kink_that_is_crossed_in_the_instant_of_a_certain_exit",
    "tests/_systems/test_moves.py",
    "tests/_systems/test_without_stops.py",
    "tests/projection/test_tallies.py",
    "tests/risk/test_risk.py",
    "tests/risk/test_simulation.py",
    "tests/selection",
]
LEFT_OUT = "not (damaged or wild_models or ctrl_c or fork or multiprocessing or python_threads)"
FIELDS = "kinks", "history", "auxiliary", "repeats", "marches", "edges", "settlements", "samples"
STEPPERS = "exponential", "iterated", "implicit"
FUNCTIONS = "sweep", "tally", "path", "breaks", "quadrature", "renewal", "sample", "expm"
CAUSES = "none", "precondition", "postcondition", "invalid", "overflow", "tolerance", "rounding"
# What the driver takes for an argument that a function does not have.
ABSENT = {"rows": 1, "threads": 1, "failure_limit": 1, "columns": (), "rtol": 1e-8, "stepper": 0}
ABSENT |= {"fixed_step": 0.0, "period": 0.0, "periods": 0, "points": None, "weights": None}
# An emulator is up to a hundred times slower, so calls are kept short.
LONGEST, OF_A_KIND, MOST_NUMBERS = 0.02, 12, 20_000
# Each of these makes several tasks.
THREADS, SHARED_ROWS, SHARED_LIVES, SHARED_CELLS = 3, 70, 600, 300_000
CORE = {name: getattr(_core, name) for name in (*FUNCTIONS, "System")}


def argument_names() -> dict[str, list[str]]:
    stub = ast.parse(Path(inspect.getfile(_core)).with_name("_core.pyi").read_text("utf-8"))
    functions = (node for node in stub.body if isinstance(node, ast.FunctionDef))
    return {f.name: [a.arg for a in (*f.args.posonlyargs, *f.args.args)] for f in functions}


NAMES = argument_names()


def answer(function: str, arguments: dict) -> list[np.ndarray]:
    """The result in the form that the driver gives."""
    result = CORE[function](*(arguments[name] for name in NAMES[function]))
    if function == "expm":
        return [result.ravel(), np.empty(0)]
    *arrays, failures = result[:3] if function == "sweep" else result
    arrays.append([(row, CAUSES.index(cause)) for row, cause, *_ in failures])
    return [np.asarray([] if array is None else array, float).ravel() for array in arrays]


def shared(function: str, arguments: dict) -> dict:
    """The call with its rows repeated until several threads have some."""
    if function == "expm":
        stack = arguments["stack"]
        count = SHARED_CELLS // stack[0].size
        return arguments | {"stack": np.resize(stack, (count, *stack.shape[1:]))}
    rows = max(arguments["rows"], SHARED_ROWS)
    if function == "sample":
        rows, arguments = max(rows, SHARED_LIVES), arguments | {"paths": 8}

    def repeated(value):
        if isinstance(value, tuple):
            return tuple(map(repeated, value))
        return np.resize(value, rows) if isinstance(value, np.ndarray) else value

    by_row = {"columns", "weights", "keys_and_copies"} & arguments.keys()
    return arguments | {name: repeated(arguments[name]) for name in by_row} | {"rows": rows}


class Recorder:
    def __init__(self) -> None:
        self.fields, self.calls, self.kinds, self.seen = {}, [], Counter(), set()
        _core.System = self._system
        for function in FUNCTIONS:
            setattr(_core, function, self._watched(function))

    def _system(self, fields):
        system = CORE["System"](fields)
        self.fields[system] = fields
        return system

    def _watched(self, function):
        def call(*given, **named):
            start = time.process_time()
            result = CORE[function](*given, **named)
            if time.process_time() - start < LONGEST:
                arguments = dict(zip(NAMES[function], given, strict=False))
                self._consider(function, ABSENT | arguments | named, result)
            return result

        return call

    def _consider(self, function, arguments, result) -> None:
        fields = self.fields.get(arguments.get("system"), {})
        features = {function, *(name for name in FIELDS if fields.get(name))}
        if function == "sweep":
            features |= {name for name, steps in zip(STEPPERS, result[3], strict=True) if steps}
            features |= {"failure"} if result[2] else set()
        features |= {"weights"} if arguments["weights"] is not None else set()
        features |= {"arrivals"} if arguments.get("arrivals") else set()
        features |= {"events"} if arguments.get("keep_events") else set()
        kind, test = frozenset(features), os.environ["PYTEST_CURRENT_TEST"].split()[0]
        size = (
            result.size
            if function == "expm"
            else sum(np.size(part) for part in result[:-1] if isinstance(part, np.ndarray))
        )
        if (
            (kind, test) in self.seen
            or self.kinds[kind] == OF_A_KIND
            or not 0 < size < MOST_NUMBERS
        ):
            return
        self.seen.add((kind, test))
        self.kinds[kind] += 1
        arguments = self._copied(arguments, lambda system: system)
        # Which rows a call reaches before it gives up depends on the threads, so it never does.
        arguments |= {"threads": THREADS, "failure_limit": 2**30}
        self.calls.append((function, arguments, kind, test))
        if self.kinds[kind] == 1 and function not in ("path", "breaks"):
            self.calls.append((function, shared(function, arguments), kind | {"threads"}, test))

    def _copied(self, value, of_system):
        if isinstance(value, CORE["System"]):
            return of_system(value)
        if isinstance(value, dict):
            return {key: self._copied(item, of_system) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return tuple(self._copied(item, of_system) for item in value)
        return value.copy() if isinstance(value, np.ndarray) else value

    def plain(self, value):
        """The value with each system's fields in its place."""
        return self._copied(value, lambda system: values.System(self.plain(self.fields[system])))


def check_coverage(kinds: list[frozenset[str]]) -> None:
    """A change to the tests must not leave a kernel unchecked."""
    parts = *FUNCTIONS, *FIELDS, *STEPPERS, "failure", "weights", "arrivals", "events"
    wanted = [{part} if part in ("path", "breaks") else {part, "threads"} for part in parts]
    if missing := [each for each in wanted if not any(each <= kind for kind in kinds)]:
        sys.exit(f"No call was recorded with {missing}")
    counts = Counter(feature for kind in kinds for feature in kind)
    print(f"{len(kinds)} calls:", ", ".join(f"{x} {counts[x]}" for x in (*parts, "threads")))


def main(path: str) -> None:
    recorder = Recorder()
    if pytest.main(["-p", "no:cacheprovider", "-k", LEFT_OUT, *TESTS]):
        sys.exit("The tests to record failed")
    check_coverage([kind for _, _, kind, _ in recorder.calls])
    calls, native = [], {}
    for function, arguments, _, _ in recorder.calls:
        calls.append(recorder.plain(arguments) | {"function": function})
        if function == "expm":
            calls[-1]["rows"], calls[-1]["order"], _ = arguments["stack"].shape
    with open(path, "wb") as file:
        values.write(file, calls)
    for name in _core.instruction_sets():
        _core.use_instruction_set(name)
        native[name] = [
            answer(f, arguments | {"threads": 1}) for f, arguments, *_ in recorder.calls
        ]
    described = [(f, sorted(kind - {f}), test) for f, _, kind, test in recorder.calls]
    Path(f"{path}.native").write_bytes(pickle.dumps((described, native)))


if __name__ == "__main__":
    main(sys.argv[1])
