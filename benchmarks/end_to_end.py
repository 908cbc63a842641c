"""`thiele value` and `thiele cashflows` on large files, beside the work that they cannot avoid.

    python benchmarks/end_to_end.py [--policies 5000000] [--threads 1] [--only term_life csv]

A command is timed from the start of its process to the end. Its floor is the time spent inside the
compiled core on the same policies, plus Polars' time to read the policy file and to write the same
results. The floor is measured in another process, one part at a time, so that nothing slows it.
Results are written in the format of the policies.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
PRODUCTS = ("term_life", "disability_income")
COMMANDS = ("value", "cashflows")
FORMATS = ("csv", "parquet")
MOST_RATIO, MOST_MEGABYTES = 2.0, 1000
BLOCK = 250_000


def term_life(random, size):
    """A tenth are new, and their premiums are solved. A curve cannot price those in force."""
    import numpy as np

    age, term = random.integers(20, 61, size), random.choice([10, 15, 20, 25, 30], size)
    insured, new = 25_000 * random.integers(2, 41, size), random.random(size) < 0.1
    premium = 60 + insured * 4e-5 * np.exp(0.08 * (age + term / 2 - 10))
    return {
        "issue_age": age,
        "sex": random.choice(["M", "F"], size),
        "term": term,
        "sum_insured": insured,
        "elapsed": np.where(new, 0.0, (random.random(size) * (term - 0.01)).round(2)),
        "premium": np.where(new, np.nan, premium.round(2)),
    }


def disability_income(random, size):
    """A tenth are new, and one in twenty of the rest is sick. Every premium is solved."""
    import numpy as np

    age, new = random.uniform(20, 55, size).round(2), random.random(size) < 0.1
    return {
        "issue_age": age,
        "elapsed": np.where(new, 0.0, (random.random(size) * (64.99 - age)).round(2)),
        "state": np.where(~new & (random.random(size) < 0.05), "sick", "healthy"),
        "rating": random.choice([0.75, 1.0, 1.25, 1.5, 2.0, 2.5], size),
        "income": 1000 * random.integers(10, 81, size),
    }


def write_policies(product, count, path):
    import numpy as np
    import polars as pl

    make, random = globals()[product], np.random.default_rng(1)
    text = Path(path).with_suffix(".csv")
    with text.open("wb") as file:
        for start in range(0, count, BLOCK):
            block = pl.DataFrame(make(random, min(BLOCK, count - start)), nan_to_null=True)
            number = pl.int_range(start, start + len(block)).cast(pl.String).str.zfill(9)
            block = block.select(("P" + number).alias("id"), pl.all())
            block.write_csv(file, include_header=start == 0)
    pl.scan_csv(text).sink_parquet(text.with_suffix(".parquet"))


class Clock:
    """Adds up the seconds, and the seconds of processor time, of the calls that it wraps."""

    def __init__(self):
        self.spent = [0.0, 0.0]

    def wrapping(self, function):
        def timed(*arguments, **options):
            wall, cpu = time.perf_counter(), time.process_time()
            try:
                return function(*arguments, **options)
            finally:
                self.spent[0] += time.perf_counter() - wall
                self.spent[1] += time.process_time() - cpu

        return timed


def floor(command, product, policies, results, threads):
    """The times of the core, of reading and of writing."""
    import polars as pl

    import thiele as th

    kind, core, reading, writing = Path(policies).suffix[1:], Clock(), Clock(), Clock()
    read, write = getattr(pl, f"read_{kind}"), getattr(pl.DataFrame, f"write_{kind}")
    frame = reading.wrapping(read)(policies)
    for name, function in list(vars(th._core).items()):
        if callable(function) and not isinstance(function, type):
            setattr(th._core, name, core.wrapping(function))
    described = th.read_product(product)
    work = th.value_portfolio if command == "value" else th.portfolio_cashflows
    for block in frame.iter_slices(BLOCK):
        work(*described, block, threads=threads)
    frame = read(results).rechunk()
    os.remove(results)
    writing.wrapping(write)(frame, results)
    return core.spent, reading.spent, writing.spent


def apart(function, *arguments):
    """The result of a call in another process. A child's peak memory counts its parent's."""
    call = json.dumps([function.__name__, *arguments], default=str)
    return json.loads(subprocess.check_output([sys.executable, __file__, "--call", call]))


def run(*arguments):
    """The command's seconds, its seconds of processor time, and its megabytes at the peak."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "thiele", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        _, status, used = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss * unit / 1e6


def measure(product, command, policies, threads, repeats):
    """A row of the table, from the least times and the most memory, and whether it is met."""
    file, results = EXAMPLES / product / "product.toml", policies.with_stem("results")
    options = ["--threads", threads] if threads else []
    runs, floors = [], []
    for _ in range(repeats):
        runs.append(run(command, file, policies, "-o", results, *options))
        floors.append(apart(floor, command, file, policies, results, threads))
        results.unlink()
    wall, cpu = (min(figures[k] for figures in runs) for k in (0, 1))
    parts, cpus = ([min(each[part][k] for each in floors) for part in range(3)] for k in (0, 1))
    ratio, peak = wall / sum(parts), max(figures[2] for figures in runs)
    times = " | ".join(f"{x:.2f}" for x in (wall, *parts, ratio, cpu / sum(cpus)))
    row = f"| {product} | {command} | {policies.suffix[1:]} | {times} | {peak:.0f} |"
    return row, ratio <= MOST_RATIO and peak < MOST_MEGABYTES


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--policies", type=int, default=5_000_000)
    parser.add_argument("--threads", type=int, help="for the core and for Polars; by default, all")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[], choices=PRODUCTS + COMMANDS + FORMATS)
    parser.add_argument("--call", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.call:
        name, *arguments = json.loads(given.call)
        print(json.dumps(globals()[name](*arguments)))
        return
    if given.threads:
        os.environ["POLARS_MAX_THREADS"] = str(given.threads)
    products, commands, formats = (
        [name for name in names if name in given.only] or names
        for names in (PRODUCTS, COMMANDS, FORMATS)
    )
    print(f"{given.policies:,} policies. Times are in seconds.\n")
    print("| Example | Command | Files | Whole | Core | Read | Write | Ratio | By CPU time | MB |")
    print("|---|---|---|--:|--:|--:|--:|--:|--:|--:|")
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, so a small run first leaves some.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = folder
        for product in products:
            small = (EXAMPLES / product / name for name in ("product.toml", "policies.csv"))
            run("value", *small, "-o", Path(folder, "small.parquet"))
            apart(write_policies, product, given.policies, Path(folder, "policies"))
            for command, kind in itertools.product(commands, formats):
                policies = Path(folder, f"policies.{kind}")
                row, met = measure(product, command, policies, given.threads, given.repeats)
                print(row, flush=True)
                missed += not met
    if missed:
        sys.exit(f"\n{missed} missed a ratio of {MOST_RATIO:g} or {MOST_MEGABYTES} MB.")


if __name__ == "__main__":
    main()
