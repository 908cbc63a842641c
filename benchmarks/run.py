"""Prints each ratio to its baseline, with both sides' errors: `python benchmarks/run.py`."""

import argparse
import os
import tempfile
import timeit
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import books
import costs
import kernels
import memory
import projections
from measures import MILLION, Contest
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


def measure(sides, given):
    """Each side's error as text, and its units a second."""
    errors = []
    for side in sides:
        result = side.run()
        errors.append("" if side.error is None or given.no_errors else f"{side.error(result):.0e}")
    times = best_times([side.run for side in sides], given.rounds)
    return errors, [side.count / time for side, time in zip(sides, times, strict=True)]


def speed(rate):
    return f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}"


def contest(name, case, given):
    (own, *errors), (ours, *rates) = measure([case.ours, *(x for x, _ in case.rivals)], given)
    for (side, target), rate, error in zip(case.rivals, rates, errors, strict=True):
        aim = "" if target is None else verdict(f"at least {target:,}×", ours / rate >= target)
        ratio = f"{speed(ours / rate)}× as fast"
        row(f"`{name}`", speed(ours), own, side.name, speed(rate), error, ratio, aim)


def cost(name, case, given):
    if case.base is None:
        (own,), (ours,) = measure([case.ours], given)
        figure, beside, show = 1 / ours, ("", "", ""), lambda x: f"{1000 * x:,.4g} ms"
        result = show(figure)
    else:
        (own, error), (ours, base) = measure([case.ours, case.base], given)
        figure, beside = base / ours, (case.base.name, speed(base), error)
        show, result = lambda x: f"{speed(x)}×", f"{speed(figure)}× the cost"
    aim = ""
    if case.target is not None:
        other = "" if case.enough is None else f", or {case.enough:,} /s"
        met = figure <= case.target or (case.enough is not None and ours >= case.enough)
        aim = verdict(f"at most {show(case.target)}{other}", met)
    row(f"`{name}`", speed(ours), own, *beside, result, aim)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help="cases, or the groups books, projections, kernels and costs; "
        "by default all but fifty_million",
    )
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--most", type=int, default=MILLION, help="policies in a case of books")
    parser.add_argument("--no-errors", action="store_true", help="skip the slow references")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        groups = {
            "books": books.cases(given.most),
            "projections": projections.cases(given.most),
            "kernels": kernels.CASES,
            "costs": costs.cases(folder),
        }
        known = [name for cases in groups.values() for name in cases]
        known += [f"memory_{name}" for name in memory.TARGETS]
        names = [name for word in given.names for name in groups.get(word, [word])]
        if unknown := set(names) - set(known):
            parser.error(f"unknown: {', '.join(unknown)}. The cases are {', '.join(known)}.")
        names = names or [name for name in known if name != "memory_fifty_million"]
        for group, cases in groups.items():
            if chosen := [name for name in names if name in cases]:
                header("Case", "thiele /s", "Error", "Beside", "Its /s", "Error", "Ratio", "Target")
            for name in chosen:
                with nullcontext() if group == "costs" else one_processor():
                    case = cases[name]()
                    (contest if isinstance(case, Contest) else cost)(name, case, given)
        if chosen := [name for name in names if name.startswith("memory_")]:
            header("Case", "Time", "Peak memory", "At most")
            for name in chosen:
                peak, took = memory.measure(name.removeprefix("memory_"), folder)
                target = memory.TARGETS[name.removeprefix("memory_")]
                aim = "" if target is None else verdict(f"{target:,} MB", peak <= target)
                row(f"`{name}`", f"{took:.1f} s", f"{peak:.0f} MB", aim)


if __name__ == "__main__":
    main()
