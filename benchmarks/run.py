"""Prints each ratio to its baseline, with both sides' errors: `python benchmarks/run.py`."""

import argparse
import os
import tempfile
import timeit
from contextlib import contextmanager, suppress
from pathlib import Path

import cases
import memory
from threadpoolctl import threadpool_limits


@contextmanager
def one_processor():
    """Pins every thread, since JAX and Polars would otherwise use all processors."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return

    def pin(processors):
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), processors)

    allowed = os.sched_getaffinity(0)
    pin({min(allowed)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        pin(allowed)


def best_times(functions, rounds):
    """The least time of each. They take turns, so that a noisy spell falls on all alike."""
    timers = [timeit.Timer(function) for function in functions]
    calls = [max(1, int(0.05 / timer.timeit(1))) for timer in timers]
    times = [[t.timeit(n) / n for t, n in zip(timers, calls, strict=True)] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def verdict(text, met):
    return text if met else f"{text}, **missed**"


def contest(name, rounds):
    with one_processor():
        case = cases.CONTESTS[name]()
        sides = [case.ours, *(side for side, _ in case.rivals)]
        errors = [f"{side.error(side.run()):.0e}" for side in sides]
        times = best_times([side.run for side in sides], rounds)
    ours, *rates = (side.count / time for side, time in zip(sides, times, strict=True))
    for (side, target), rate, error in zip(case.rivals, rates, errors[1:], strict=True):
        aim = "" if target is None else verdict(f"{target:,}×", ours / rate >= target)
        figures = (
            f"{ours:,.0f}",
            errors[0],
            side.name,
            f"{rate:,.1f}",
            error,
            f"{ours / rate:,.1f}×",
        )
        row(f"`{name}`", *figures, aim)


def cost(name, case, rounds):
    functions = [case.run] if case.base is None else [case.run, case.base]
    for function in functions:
        function()
    took, *base = best_times(functions, rounds)
    figure = took / base[0] if base else took
    show = (lambda x: f"{x:.2f}×") if base else (lambda x: f"{1000 * x:.3g} ms")
    aim = "" if case.target is None else verdict(show(case.target), figure <= case.target)
    row(f"`{name}`", f"{1000 * took:,.4g} ms", show(figure) if base else "", aim)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="cases to run; by default all but fifty_million")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        costs = cases.costs(folder)
        known = [*cases.CONTESTS, *costs, *(f"memory_{name}" for name in memory.TARGETS)]
        if unknown := set(given.names) - set(known):
            parser.error(f"unknown: {', '.join(unknown)}. The cases are {', '.join(known)}.")
        names = given.names or [name for name in known if name != "memory_fifty_million"]
        if chosen := [name for name in names if name in cases.CONTESTS]:
            header(
                "Workload", "thiele /s", "Error", "Rival", "Rival /s", "Error", "Ratio", "Target"
            )
            for name in chosen:
                contest(name, given.rounds)
        if chosen := [name for name in names if name in costs]:
            header("Case", "Time", "Ratio", "At most")
            for name in chosen:
                cost(name, costs[name](), given.rounds)
        if chosen := [name for name in names if name.startswith("memory_")]:
            header("Case", "Time", "Peak memory", "At most")
            for name in chosen:
                peak, took = memory.measure(name.removeprefix("memory_"), folder)
                target = memory.TARGETS[name.removeprefix("memory_")]
                aim = "" if target is None else verdict(f"{target:,} MB", peak <= target)
                row(f"`{name}`", f"{took:.1f} s", f"{peak:.0f} MB", aim)


if __name__ == "__main__":
    main()
