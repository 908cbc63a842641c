"""Plots error against time for `rated`: `python benchmarks/accuracy.py OUTPUT.png`."""

import sys
from functools import partial

import baselines
import matplotlib.pyplot as plt
import peers
import references
import workloads as w
from run import best_times, one_processor


def main(output):
    product, data = w.rated(), w.policies(200_000)
    error = partial(references.OF["rated"].values, data)
    tolerances = [1e-5, 1e-6, 1e-8, 1e-10]
    solvers = {
        "thiele": (200_000, [partial(w.value, product, rtol=r) for r in [*tolerances, 1e-12]]),
        "NumPy RK4": (
            65_536,
            [partial(baselines.rated_numpy, step=h) for h in (2, 1, 0.5, 0.125, 0.03125)],
        ),
        "diffrax Tsit5": (8192, [peers.rated_diffrax(r) for r in [1e-4, *tolerances]]),
        "SciPy DOP853": (50, [partial(baselines.rated_scipy, rtol=r) for r in [1e-4, *tolerances]]),
    }
    _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for (name, (count, settings)), marker in zip(solvers.items(), "osD^", strict=True):
        runs = [partial(solver, w.first(data, count)) for solver in settings]
        errors = [error(run()) for run in runs]
        ax.loglog([1e6 * t / count for t in best_times(runs, 5)], errors, marker=marker, label=name)
    ax.set(xlabel="Microseconds a policy, one thread", ylabel="Largest relative error")
    ax.grid(alpha=0.3)
    ax.legend()
    plt.savefig(output, dpi=100)


if __name__ == "__main__":
    with one_processor():
        main(sys.argv[1])
