"""What thiele's other jobs cost, beside a plain valuation or in seconds."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import polars as pl
import references
import workloads as w
from measures import MILLION, Cost, Side, thiele
from scipy import stats

import thiele as th
from thiele import solidarity


def beside_valuing(job, target, workload="rated", count=MILLION):
    data = w.policies(count)
    return Cost(thiele(workload, job, data), thiele(workload, "values", data), target)


def cross_subsidy():
    product, data = w.rated(), w.policies(MILLION)

    def run():
        found = solidarity.cross_subsidy(*product, data, {"issue_age": range(20, 60, 5)}, threads=1)
        return found.cells, found.policies, found.subsidizing, found.probabilistic

    return Cost(Side("thiele", run, MILLION), thiele("rated", "values", data), 5)


def floors(death, surrender):
    """New endowments, whose premium must be solved for, beside the same without floor or cap."""
    data = w.policies(100_000, whole=True)
    basis = th.Basis(th.Model({("in", "dead"): w.MORTALITY, ("in", "lapsed"): 0.05}), 0.03)

    def side(name, choose):
        term = th.col("term")
        benefits = {
            "death": th.On("dead", choose(*death)),
            "surrender": th.On("lapsed", choose(*surrender)),
            "maturity": th.At(term, "in", 100),
        }
        contract = th.Contract(
            term, benefits, {"level": th.While("in")}, {"initial": th.At(0, "in", 8)}
        )
        return Side(name, partial(w.value, (contract, basis), data), 100_000)

    return Cost(side("thiele", th.maximum), side("linear", lambda _, linear: linear), 10)


def quote():
    product, policy = w.rated(), {"issue_age": 40.0, "rating": 1.0}

    def error(found):
        expected = references.OF["rated"].solve(policy).values
        return references.relative(np.array(list(found.pv.values())), expected)

    return Cost(Side("thiele", partial(th.value, *product, policy), 1, error), None, 100e-6)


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

    return Cost(Side("thiele", run), None, 0.05)


def pool():
    rates = np.linspace(0.001, 0.3, 20)
    run = partial(solidarity.profit_sharing, [50_000] * 20, rates, 100, 0.4)
    return Cost(Side("thiele", run), None, 1.0)


def scaled(count, base_count, target, **options):
    ours = thiele("rated", "values", w.policies(count), **options)
    return Cost(ours, thiele("rated", "values", w.policies(base_count)), target)


@cache
def _half():
    return w.rated(), w.policies(MILLION // 2)


def _value_half(_):
    w.value(*_half())


def two_processes():
    """What the machine gives to two jobs that share nothing, which bounds what threads can gain."""
    workers = ProcessPoolExecutor(2, get_context("spawn"))
    whole = thiele("rated", "values", w.policies(MILLION))
    halves = replace(whole, run=lambda: list(workers.map(_value_half, range(2))), error=None)
    return Cost(halves, whole, None)


def states(count):
    data = w.policies(20_000)
    return Cost(thiele(f"ladder{count}", "values", data), thiele("ladder4", "values", data), None)


def reading(folder, messy):
    from thiele._book.columns import product_needs
    from thiele._policies.reading import read_policies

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
    ours = Side("thiele", lambda: list(read_policies(path, needs)), MILLION)
    return Cost(ours, Side("Polars", partial(pl.read_csv, clean), MILLION), 10 if messy else 1.5)


def cases(folder):
    return {
        "quote": quote,
        "floored_surrender": partial(floors, (0, 100), (0, 0.9 * th.reserve)),
        "sum_or_reserve": partial(floors, (50, th.reserve), (0, 0)),
        "sum_or_premiums": partial(floors, (50, th.premium * th.time), (0, 0)),
        "two_threads": partial(scaled, MILLION, MILLION, 1 / 1.8, threads=2),
        "two_processes": two_processes,
        "ten_times": partial(scaled, 2 * MILLION, MILLION // 5, 1.1),
        "deviation": partial(beside_valuing, "deviations", 4),
        "sensitivities": partial(beside_valuing, "sensitivities", 5),
        "sensitivities_16_states": partial(beside_valuing, "sensitivities", 5, "ladder16", 20_000),
        "cross_subsidy": cross_subsidy,
        "section_2_7": section_2_7,
        "section_2_7_cold": lambda: Cost(
            Side("thiele", lambda: section_2_7().ours.run()), None, None
        ),
        "pool": pool,
        **{f"states_{n}": partial(states, n) for n in (8, 16, 32, 64)},
        "clean_csv": partial(reading, folder, False),
        "messy_csv": partial(reading, folder, True),
    }
