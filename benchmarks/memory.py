"""Peak memory. Each job runs in a process of its own: `python benchmarks/memory.py JOB FOLDER`."""

import resource
import subprocess
import sys
import time
from pathlib import Path

import polars as pl
import workloads as w

import thiele as th

PRODUCT = Path(__file__).parents[1] / "examples/disability_income/product.toml"
TARGETS = {"million": 500, "cashflows": 1000, "simulation": None, "fifty_million": 1000}
PRUDENT = ["--reserving-scenario", "more_claims"]
COMMANDS = {
    "project": ["project", *PRUDENT],
    "profit": ["profit", *PRUDENT, "--discount", "0.1"],
    "price": ["profit", *PRUDENT, "--discount", "0.1", "--margin", "0.05"],
    "sensitivities": ["sensitivities"],
    "solidarity": ["solidarity", "--tariff", "issue_age=0,40"],
    "groups": ["cashflows", "--by", "group"],
}
"""Each on a million new policies in a Parquet file, which has 20,000 groups."""
TARGETS |= dict.fromkeys(COMMANDS, 1000)


def write_fifty_million(folder):
    block = pl.DataFrame(w.policies(1_000_000)).select(pl.all().round(4), income=20_000)
    with (folder / "large.csv").open("wb") as file:
        for k in range(50):
            ids = pl.int_range(k * len(block), (k + 1) * len(block)).alias("id")
            block.select(ids, pl.all()).write_csv(file, include_header=k == 0)


def write_million(folder):
    frame = pl.DataFrame(w.policies(1_000_000)).select("issue_age", "rating", income=20_000)
    frame.with_columns(group=pl.int_range(pl.len()) // 50).write_parquet(folder / "book.parquet")


def job(name, folder):
    if name == "million":
        w.value(w.rated(), w.policies(1_000_000))
    elif name == "cashflows":
        th.portfolio_cashflows(*w.rated(), w.policies(1_000_000))
    elif name == "simulation":
        th.risk.simulate(*w.rated(), w.policies(10_000), paths=10_000, seed=1)
    else:
        from thiele.cli.app import app

        arguments = ["value", PRODUCT, folder / "large.csv", "-o", folder / "large.parquet"]
        if name in COMMANDS:
            arguments = [*COMMANDS[name], PRODUCT, folder / "book.parquet", *arguments[-2:]]
        app([str(argument) for argument in arguments], standalone_mode=False)


def measure(name, folder):
    """Megabytes at the peak, and seconds."""
    if name == "fifty_million":
        write_fifty_million(folder)
    if name in COMMANDS:
        write_million(folder)
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, __file__, name, folder], text=True)
    return float(output.split()[-1]), time.perf_counter() - start


def peak_megabytes():
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, ru_maxrss would also count the parent's memory from before the exec.
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


if __name__ == "__main__":
    job(sys.argv[1], Path(sys.argv[2]))
    print(peak_megabytes())
