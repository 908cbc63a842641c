"""What is timed: thiele against a rival, or one of its analyses against a plain valuation."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from multiprocessing import get_context

import baselines
import numpy as np
import polars as pl
import workloads as w
from scipy import linalg, stats

import thiele as th
from thiele import risk, solidarity

MILLION = 1_000_000


@dataclass
class Side:
    """`run()` does `count` units of work. `error` of its result is against a tight reference."""

    name: str
    run: Callable
    count: int = 1
    error: Callable | None = None


@dataclass
class Contest:
    """thiele should be at least `target` times as fast as each rival. None sets no target."""

    ours: Side
    rivals: list[tuple[Side, float | None]]


def against(reference):
    """The largest relative error, on as many rows as both have."""

    def error(found):
        rows = min(len(found), len(reference))
        return float(np.abs(np.asarray(found)[:rows] / reference[:rows] - 1).max())

    return error


def valuing(product, count, whole=False, tightest=1e-13, **options):
    """Our side, and a maker of rival sides on the first so many of the same policies."""
    data = w.policies(count, whole)
    error = against(w.value(product, w.first(data, 16384), rtol=tightest, threads=None).to_numpy())
    ours = Side("thiele", partial(w.value, product, data, **options), count, error)
    return ours, lambda name, run, rows: Side(name, partial(run, w.first(data, rows)), rows, error)


def rated():
    import peers

    ours, rival = valuing(w.rated(), MILLION)
    return Contest(
        ours,
        [
            (rival("SciPy DOP853", baselines.rated_scipy, 200), 3000),
            (rival("NumPy RK4", baselines.rated_numpy, 32768), 25),
            (rival("diffrax, sorted blocks", peers.rated_diffrax(), 32768), 50),
            (rival("diffrax, one vmap", peers.rated_diffrax(block=32768), 32768), None),
        ],
    )


def tables():
    ours, rival = valuing(w.tables(), MILLION, whole=True)
    return Contest(ours, [(rival("NumPy monthly", baselines.tables_numpy(), 400_000), 4)])


def stiff():
    ours, rival = valuing(w.stiff(), 30_000)
    return Contest(ours, [(rival("SciPy LSODA", baselines.stiff_lsoda, 40), 500)])


def expm(size=4, count=100_000, target=20):
    stack = w.generators(count, size)
    series = np.eye(size, dtype=np.longdouble) + 0 * stack[:50]
    for k in range(80, 0, -1):
        series = np.eye(size) + stack[:50].astype(np.longdouble) @ series / k
    error, some = against(series), count // 5
    return Contest(
        Side("thiele", partial(th.expm, stack, threads=1), count, error),
        [(Side("scipy.linalg.expm", partial(linalg.expm, stack[:some]), some, error), target)],
    )


def select():
    error, model = against(baselines.select_quad(1e-12)), w.falk()
    rival = Side("nested quad", baselines.select_quad, 1, error)
    return Contest(Side("thiele", partial(w.select, *model), 1, error), [(rival, 30)])


def select_cold():
    """The same, with the model built and compiled inside the timing."""
    warm = select()
    ours = Side("thiele", lambda: w.select(*w.falk()), 1, warm.ours.error)
    return Contest(ours, [(warm.rivals[0][0], None)])


def duration():
    import peers

    ours, rival = valuing(w.duration(), 2000, tightest=1e-10, rtol=1e-5)
    rivals = [(rival(f"jact, {n} steps", peers.duration_jact(n), 8), 20) for n in (500, 2000)]
    return Contest(ours, rivals)


def simulation():
    product, data, paths = w.rated(), w.policies(200), 10_000

    def error(losses, rows):
        return abs(losses.mean() / w.value(product, w.first(data, rows)).to_numpy().sum() - 1)

    def ours():
        return risk.simulate(*product, data, paths, seed=1, threads=1).losses

    numpy = partial(baselines.simulate_numpy, w.first(data, 20), paths)
    return Contest(
        Side("thiele", ours, 200 * paths, partial(error, rows=200)),
        [(Side("NumPy monthly", numpy, 20 * paths, partial(error, rows=20)), 10)],
    )


CONTESTS = {
    "rated": rated,
    "tables": tables,
    "stiff": stiff,
    "expm": expm,
    "expm8": partial(expm, 8, 50_000, None),
    "expm32": partial(expm, 32, 4000, None),
    "select": select,
    "select_cold": select_cold,
    "duration": duration,
    "simulation": simulation,
}


@dataclass
class Cost:
    """`run` should take at most `target` times as long as `base`, or `target` seconds."""

    run: Callable
    base: Callable | None
    target: float | None


def beside_valuing(analysis, target, product=None, count=MILLION):
    product, data = product or w.rated(), w.policies(count)
    run = partial(analysis, *product, data, threads=1)
    return Cost(run, partial(w.value, product, data), target)


def cross_subsidy(*arguments, **options):
    found = solidarity.cross_subsidy(*arguments, {"issue_age": range(20, 60, 5)}, **options)
    return found.cells, found.policies, found.subsidizing, found.probabilistic


def quote():
    product, policy = w.rated(), {"issue_age": 40.0, "rating": 1.0}
    return Cost(partial(th.value, *product, policy), None, 100e-6)


def section_2_7():
    basis = th.Basis(th.Model({("alive", "dead"): th.col("z") * th.gompertz(2e-5, 1.09)}), 0.04)
    level = th.products.endowment(35, 1000, frequency=1)
    single = th.products.endowment(35, 1000, frequency=1, premium_term=0)
    contracts = single, level, th.Contract(35, level.benefits, th.Natural())
    prior = {"z": stats.gamma(1, scale=2)}

    def run():
        return [
            solidarity.analyse(c, basis, {"issue_age": 30}, prior, threads=1).by_year()
            for c in contracts
        ]

    return Cost(run, None, 0.05)


def pool():
    rates = np.linspace(0.001, 0.3, 20)
    return Cost(partial(solidarity.profit_sharing, [50_000] * 20, rates, 100, 0.4), None, 1.0)


def scaled(count, base_count, target, **options):
    product = w.rated()
    run = partial(w.value, product, w.policies(count), **options)
    return Cost(run, partial(w.value, product, w.policies(base_count)), target)


@cache
def _half():
    return w.rated(), w.policies(MILLION // 2)


def _value_half(_):
    w.value(*_half())


def two_processes():
    """What the machine gives to two jobs that share nothing, which bounds what threads can gain."""
    workers = ProcessPoolExecutor(2, get_context("spawn"))
    whole = partial(w.value, w.rated(), w.policies(MILLION))
    return Cost(lambda: list(workers.map(_value_half, range(2))), whole, None)


def states(count):
    data = w.policies(20_000)
    return Cost(partial(w.value, w.ladder(count), data), partial(w.value, w.ladder(4), data), None)


def reading(folder, messy):
    from thiele.columns import product_needs
    from thiele.io.policies import read_policies

    frame = pl.DataFrame(w.policies(MILLION)).select(
        pl.int_range(pl.len()).cast(pl.String).str.zfill(8).alias("id"), pl.all().round(4)
    )
    clean = path = folder / "clean.csv"
    frame.write_csv(clean)
    if messy:
        path = folder / "messy.csv"
        spelt = frame.with_columns(rating=(pl.col("rating") * 100).round(2).cast(pl.String) + " %")
        text = spelt.rename(str.upper).write_csv(separator=";", line_terminator="\r\n")
        path.write_text("Policies\r\n\r\n" + text.replace(".", ","), "utf-16", newline="")
    needs = product_needs(*w.rated())
    return Cost(
        lambda: list(read_policies(path, needs)), partial(pl.read_csv, clean), 10 if messy else 1.5
    )


def costs(folder):
    return {
        "quote": quote,
        "two_threads": partial(scaled, MILLION, MILLION, 1 / 1.8, threads=2),
        "two_processes": two_processes,
        "ten_times": partial(scaled, 2 * MILLION, MILLION // 5, 11),
        "deviation": partial(beside_valuing, partial(th.value_portfolio, deviation=True), 4),
        "sensitivities": partial(beside_valuing, risk.sensitivities, 5),
        "sensitivities_16_states": partial(
            beside_valuing, risk.sensitivities, 5, w.ladder(16), 20_000
        ),
        "cross_subsidy": partial(beside_valuing, cross_subsidy, 5),
        "section_2_7": section_2_7,
        "section_2_7_cold": lambda: Cost(lambda: section_2_7().run(), None, None),
        "pool": pool,
        **{f"states_{n}": partial(states, n) for n in (8, 16, 32, 64)},
        "clean_csv": partial(reading, folder, False),
        "messy_csv": partial(reading, folder, True),
    }
