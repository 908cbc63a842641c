"""lifelib's BasicTerm_S and BasicTerm_SE in thiele, with the results and run times of both.

    python benchmarks/basic_term.py [--points 200] [--rounds 5]

The model points and tables are read from the installed lifelib, which is in the `bench` extra.
Its scalar models take minutes, so they run on the first `--points` and the time is scaled up.
Its vectorised BasicTerm_M and BasicTerm_ME run on all.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import thiele as th

SELECT_YEARS = 5
NPV = {"S": 14_489_630.53, "SE": 215_146_132.07}
"""The sums of `pv_net_cf` over all model points, from lifelib's scalar models."""


def monthly_basis(q, first_age, spots):
    """`q[attained age][policy year]` ends with the ultimate rates. `spots` start at year 0."""
    select = [q[row : row + SELECT_YEARS].diagonal() for row in range(len(q) - SELECT_YEARS)]
    mortality = th.Table.from_select(select, q[:, SELECT_YEARS], first_age, first_age)
    lapse = th.Table.from_policy_years([0.1, 0.08, 0.06, 0.04, 0.02], beyond="last")
    moves = {
        ("active", "dead"): th.Move(th.probability(mortality / 12), frequency=12),
        ("active", "lapsed"): th.Move(th.probability(lapse / 12), frequency=12),
    }
    # Each month is discounted at the spot rate of the whole years before it.
    months = np.arange(1, 12 * len(spots))
    return th.Basis(th.Model(moves=moves), th.Curve.from_spot(months / 12, spots[months // 12]))


def monthly(amount, **window):
    return th.While("active", 12 * amount, frequency=12, **window)


CLAIMS = {"death": th.On("dead", th.col("sum_assured"), frequency=12, timing="advance")}
PREMIUMS = {"level": monthly(1)}
EXPENSES = {
    "acquisition": th.At(0, "active", 300),
    "maintenance": monthly(5 * 1.01 ** (th.time - th.col("elapsed"))),
    "commission": monthly(th.premium, end=1),
}
NET = th.Contract(th.col("policy_term"), CLAIMS, PREMIUMS)
GROSS = th.Contract(th.col("policy_term"), CLAIMS, PREMIUMS, EXPENSES)


def new_business(basis, policies, threads=None):
    """BasicTerm_S: each policy's net present value, at 150% of its net premium."""
    net = th.value_portfolio(NET, basis, policies, threads=threads)["premium"].to_numpy()
    priced = {**policies, "premium": np.round(1.5 * net, 2)}
    return -th.value_portfolio(GROSS, basis, priced, threads=threads)["reserve"].to_numpy()


def in_force(basis, policies, threads=None):
    """BasicTerm_SE: the same for policies with a premium, of which some are not yet issued."""
    values = th.value_portfolio(GROSS, basis, policies, future=True, threads=threads)
    return -values["reserve"].to_numpy() * policies["count"]


def inputs(folder):
    import pandas as pd

    def sheet(name):
        return pd.read_excel(folder / f"{name}.xlsx")

    table, points = sheet("mort_table"), sheet("model_point_table")
    spots = sheet("disc_rate_ann")["zero_spot"].to_numpy()
    basis = monthly_basis(table.to_numpy()[:, 1:], int(table["Age"][0]), spots)
    policies = {name: points[name].to_numpy() for name in ("policy_term", "sum_assured")}
    policies["issue_age"] = points["age_at_entry"].to_numpy()
    if "duration_mth" in points:
        rates = points.merge(sheet("premium_table").ffill(), how="left")["premium_rate"]
        policies["premium"] = np.round(policies["sum_assured"] * rates.to_numpy(), 2)
        policies["elapsed"] = points["duration_mth"].to_numpy() / 12
        policies["count"] = points["policy_count"].to_numpy()
    return basis, policies


def timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def scalar(folder, count):
    import modelx

    model = modelx.read_model(folder)
    ids = model.Projection.model_point_table.index[:count]
    found = timed(lambda: np.array([model.Projection[k].pv_net_cf() for k in ids]))
    model.close()
    return found


def vectorised(folder):
    """The model is read afresh, and untimed, since it keeps all that it has worked out."""
    import modelx

    model = modelx.read_model(folder)
    found = timed(lambda: np.asarray(model.Projection.pv_net_cf()))
    model.close()
    return found


def compare(library, name, work, points, rounds):
    basis, policies = inputs(library / f"BasicTerm_{name}")
    ours, first = timed(work, basis, policies, 1)
    best = min(timed(work, basis, policies, 1)[1] for _ in range(rounds))
    print(f"BasicTerm_{name}, {len(ours):,} model points, one thread")
    print(f"  thiele      {ours.sum():16,.2f} {best:9.3f} s, and {first:.3f} s with compilation")
    runs = [vectorised(library / f"BasicTerm_{name.replace('S', 'M')}") for _ in range(rounds)]
    theirs, seconds = min(runs, key=lambda run: run[1])
    apart = np.abs(theirs - ours).max()
    print(f"  vectorised  {theirs.sum():16,.2f} {seconds:9.3f} s, each point within {apart:.1e}")
    theirs, seconds = scalar(library / f"BasicTerm_{name}", points)
    apart, seconds = np.abs(theirs - ours[: len(theirs)]).max(), seconds * len(ours) / len(theirs)
    total = f"{theirs.sum():,.2f}" if len(theirs) == len(ours) else f"from {len(theirs):,} points"
    print(f"  scalar      {total:>16} {seconds:9.3f} s, each point within {apart:.1e}")
    return round(ours.sum(), 2) == NPV[name]


def main():
    import lifelib

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=200, help="for the scalar models")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    library = Path(lifelib.__file__).parent / "libraries/basiclife"
    agreed = [
        compare(library, name, work, given.points, given.rounds)
        for name, work in (("S", new_business), ("SE", in_force))
    ]
    if not all(agreed):
        raise SystemExit(f"the totals should be {NPV}")


if __name__ == "__main__":
    main()
