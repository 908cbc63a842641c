"""Maximum likelihood against msm, lifelines and Newton in NumPy: `python benchmarks/fits.py`.

All data are simulated. Times are CPU seconds on one thread, with standard errors and compilation.
A peer that is not installed is skipped.
"""

import argparse
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import thiele as th
from thiele import age, col, experience, parameter

RATES = {"12": 0.128, "14": 0.042, "21": 0.225, "23": 0.343, "24": 0.04, "32": 0.131, "34": 0.306}
"""About those of the heart transplant patients in msm's `cav`."""

START_UP = 3
"""CPU seconds that a peer is allowed for loading, beyond its limit."""

MSM = """
suppressMessages(library(msm))
given <- commandArgs(TRUE)
visits <- read.csv(given[1])
q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
covariates <- if (given[2] == "True") ~x else NULL
# At its defaults the first step overflows on so many records.
control <- if (given[2] == "True") list(fnscale = nrow(visits)) else list()
start <- proc.time()
fit <- msm(state ~ years, id, visits, q, covariates = covariates, deathexact = 4, control = control)
cat(sum((proc.time() - start)[1:2]), format(-fit$minus2loglik / 2, digits = 15))
"""

LIFELINES = """
import sys, time
import numpy, pandas
from autograd import numpy as np
from lifelines.fitters import ParametricRegressionFitter

class Gompertz(ParametricRegressionFitter):
    _fitted_parameter_names = ["level_", "slope_"]

    def _log_hazard(self, p, t, x):
        return np.dot(x["level_"], p["level_"]) + p["slope_"][0] * (t - 70) / 10

    def _cumulative_hazard(self, p, t, x):
        return np.exp(self._log_hazard(p, t, x)) / (p["slope_"][0] / 10)

lives = pandas.DataFrame(dict(numpy.load(sys.argv[1])))
lives["exit"] = lives.issue_age + lives.pop("span")
start = time.process_time()
fit = Gompertz().fit(
    lives, "exit", "died", entry_col="issue_age", regressors={"level_": "male + u", "slope_": "1"},
    initial_point={"level_": numpy.array([-3.0, 0, 0]), "slope_": numpy.array([0.5])},
)
print(time.process_time() - start, fit.log_likelihood_)
"""


def visits(patients):
    """Visits a year or two apart, and exact deaths: some 3.6 intervals a patient, as in `cav`."""
    random, rows = np.random.default_rng(1), []
    for patient in range(patients):
        state, now, x = "1", 0.0, random.normal()
        rows.append((patient, now, state, x))
        for _ in range(random.integers(1, 9)):
            visit = now + random.integers(1, 3) + random.integers(-40, 41) / 365
            while state != "4" and now < visit:
                waits = {k[1]: random.exponential(1 / r) for k, r in RATES.items() if k[0] == state}
                target = min(waits, key=waits.get)
                state = target if now + waits[target] < visit else state
                now = min(now + waits[target], visit)
            rows.append((patient, now, state, x))
            if state == "4":
                break
    return pl.DataFrame(rows, ["id", "years", "state", "x"], orient="row")


def gompertz_lives(count):
    random = np.random.default_rng(0)
    entry, u = random.uniform(50, 90, count), random.normal(size=count)
    male, limit = random.integers(0, 2, count) * 1.0, random.uniform(0, 10, count)
    first = np.exp(-4 + 0.1 * (entry - 70) + 0.3 * male + 0.2 * u)
    life = np.log1p(0.1 * random.exponential(size=count) / first) / 0.1
    span = np.minimum(life, limit)
    return {"issue_age": entry, "male": male, "u": u, "span": span, "died": life < limit}


def newton(lives):
    """With the derivatives of this one model, and a start at the crude rate and a slope of 0.05."""
    t0 = lives["issue_age"] - 70
    t1, died = t0 + lives["span"], lives["died"] * 1.0
    x = np.array([np.ones_like(t0), lives["male"], lives["u"]])
    events = np.append(x @ died, t1 @ died)
    p = np.array([np.log(died.sum() / lives["span"].sum()), 0, 0, 0.05])
    for _ in range(50):
        level, b = p[:3] @ x, p[3]
        r0, r1 = np.exp(level + b * t0), np.exp(level + b * t1)
        h = (r1 - r0) / b
        hb = (t1 * r1 - t0 * r0 - h) / b
        hbb = (t1 * t1 * r1 - t0 * t0 * r0 - 2 * hb) / b
        mixed = x @ hb
        curvature = np.block([[(x * h) @ x.T, mixed[:, None]], [mixed, hbb.sum()]])
        gradient = events - np.append(x @ h, hb.sum())
        step = np.linalg.inv(curvature) @ gradient
        if step @ gradient < 1e-8:
            return events @ p - h.sum()
        p += step
    raise RuntimeError("Newton's method has not converged")


def best(function, rounds):
    times = []
    for _ in range(rounds):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), float(result)


def peer(probe, command, limit):
    """Its seconds and log-likelihood, which is NaN if it was stopped. None if it is absent."""
    if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
        return None
    cap = partial(resource.setrlimit, resource.RLIMIT_CPU, (limit + START_UP, limit + START_UP))
    said = subprocess.run(command, stdout=subprocess.PIPE, text=True, preexec_fn=cap)
    if said.returncode in (-signal.SIGKILL, -signal.SIGXCPU):
        return limit, np.nan
    said.check_returncode()
    return tuple(map(float, said.stdout.split()))


def report(case, ours, name, theirs, target):
    if theirs is None:
        print(f"| {case} | {ours[0]:.3g} s | {name} is not installed | | | | |", flush=True)
        return
    ratio, stopped = theirs[0] / ours[0], np.isnan(theirs[1])
    over, gain = ("over ", "") if stopped else ("", f"{ours[1] - theirs[1]:.0e}")
    verdict = "" if ratio >= target else ", not shown" if stopped else ", **missed**"
    cells = [case, f"{ours[0]:.3g} s", name, f"{over}{theirs[0]:.3g} s", gain]
    print("|", " | ".join([*cells, f"{over}{ratio:.3g}×", f"{target}×{verdict}"]), "|", flush=True)


def against_msm(case, patients, covariate, target, folder, given):
    seen = visits(patients)
    after = pl.col("state", "years").shift(-1).over("id").name.prefix("next_")
    records = seen.with_columns(after, issue_age=50.0, elapsed="years").drop_nulls()
    records = records.with_columns(span=pl.col("next_years") - pl.col("years"))

    def ours():
        effects = {key: parameter(f"x{key}") * col("x") if covariate else 0 for key in RATES}
        model = th.Model({tuple(key): th.exp(parameter(key) + effects[key]) for key in RATES})
        fit = experience.fit(model, records, observed="visits", exact="4", threads=1)
        return fit.log_likelihood

    seen.write_csv(folder / "visits.csv")
    (folder / "peer.R").write_text(MSM)
    command = ["Rscript", folder / "peer.R", folder / "visits.csv", str(covariate)]
    own = best(ours, given.rounds)
    theirs = (
        None if given.no_peers else peer(["Rscript", "-e", "library(msm)"], command, given.limit)
    )
    report(f"`{case}`, {records.height:,} intervals", own, "msm", theirs, target)


def against_python(folder, given):
    lives = gompertz_lives(1_000_000)
    records = pl.DataFrame(lives).with_columns(
        next_state=pl.when("died").then(pl.lit("dead")).otherwise(pl.lit("alive"))
    )

    def ours():
        a, b, g, h = map(parameter, "abgh")
        rate = th.exp(a + b * (age - 70) + g * col("male") + h * col("u"))
        return experience.fit(
            th.Model({("alive", "dead"): rate}), records, threads=1
        ).log_likelihood

    own, case = best(ours, given.rounds), "`gompertz`, a million records"
    report(case, own, "Newton in NumPy", best(lambda: newton(lives), given.rounds), 1)
    np.savez(folder / "lives.npz", **lives)
    command = [given.python, "-c", LIFELINES, folder / "lives.npz"]
    theirs = (
        None
        if given.no_peers
        else peer([given.python, "-c", "import lifelines"], command, given.limit)
    )
    report(case, own, "lifelines", theirs, 10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="visits, covariate or gompertz; by default all")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--limit", type=int, default=120, help="CPU seconds before a peer is stopped"
    )
    parser.add_argument("--python", default=sys.executable, help="one that has lifelines")
    parser.add_argument("--no-peers", action="store_true", help="leave out msm and lifelines")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        cases = {
            "visits": lambda: against_msm("visits", 622, False, 30, folder, given),
            "gompertz": lambda: against_python(folder, given),
            "covariate": lambda: against_msm("covariate", 20 * 622, True, 100, folder, given),
        }
        if unknown := set(given.names) - set(cases):
            parser.error(f"unknown: {', '.join(unknown)}. The cases are {', '.join(cases)}.")
        print("| Case | thiele | Beside | Its time | Gain in log L | Ratio | Target |")
        print("|---" * 7 + "|")
        for name in given.names or cases:
            cases[name]()


if __name__ == "__main__":
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        main()
