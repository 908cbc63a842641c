"""The same workloads as a careful user of SciPy or NumPy would write them."""

import math

import numpy as np
import polars as pl
from scipy.integrate import quad, solve_ivp
from workloads import DELTA, LAPSES, MATURITIES, SELECT_AGES, SPOTS

import thiele as th

CACHE_BLOCK = 4096


def mortality(x, exp=math.exp):
    return 5e-4 + 7.5858e-5 * exp(0.087498 * x)


def inception(x, exp=math.exp):
    return 4e-4 + 3.4674e-6 * exp(0.138155 * x)


def rated_slope(healthy, sick, rating, s, m):
    """The discounted probabilities' derivatives."""
    moving = rating * s * healthy - 0.1 * s * sick
    return -moving - (m + DELTA) * healthy, moving - (m + DELTA) * sick


def rated_scipy(data, rtol=1e-8):
    def slope(x, y, rating):
        healthy, sick, m = float(y[0]), float(y[1]), mortality(x)
        return (
            *rated_slope(healthy, sick, rating, inception(x), m),
            healthy,
            sick,
            m * (healthy + sick),
        )

    options = {"method": "DOP853", "rtol": rtol, "atol": rtol / 1000}
    return np.array(
        [
            solve_ivp(slope, (x, 65), [1, 0, 0, 0, 0], args=(rating,), **options).y[2:, -1]
            for x, rating in zip(data["issue_age"].tolist(), data["rating"].tolist(), strict=True)
        ]
    )


def in_blocks(function, data):
    count = len(data["rating"])
    return np.concatenate(
        [
            function(**{name: column[k : k + CACHE_BLOCK] for name, column in data.items()})
            for k in range(0, count, CACHE_BLOCK)
        ]
    )


def rated_numpy(data, steps=100):
    """Classical Runge-Kutta across policies. Each rate is evaluated once for each time."""

    def block(issue_age, rating):
        h = (65 - issue_age) / steps
        half, sixth = h / 2, h / 6
        healthy, sick, sums = np.ones_like(h), np.zeros_like(h), np.zeros((3, len(h)))

        def rates(x):
            return inception(x, np.exp), mortality(x, np.exp)

        end = rates(issue_age)
        for k in range(steps):
            start, middle, end = (
                end,
                rates(issue_age + (k + 0.5) * h),
                rates(issue_age + (k + 1) * h),
            )
            a1, b1 = rated_slope(healthy, sick, rating, *start)
            h2, s2 = healthy + half * a1, sick + half * b1
            a2, b2 = rated_slope(h2, s2, rating, *middle)
            h3, s3 = healthy + half * a2, sick + half * b2
            a3, b3 = rated_slope(h3, s3, rating, *middle)
            h4, s4 = healthy + h * a3, sick + h * b3
            a4, b4 = rated_slope(h4, s4, rating, *end)
            inner_h, inner_s = 2 * (h2 + h3), 2 * (s2 + s3)
            sums[0] += healthy + inner_h + h4
            sums[1] += sick + inner_s + s4
            sums[2] += (
                start[1] * (healthy + sick) + middle[1] * (inner_h + inner_s) + end[1] * (h4 + s4)
            )
            healthy = healthy + sixth * (a1 + 2 * (a2 + a3) + a4)
            sick = sick + sixth * (b1 + 2 * (b2 + b3) + b4)
        return (sums * sixth).T

    return in_blocks(block, data)


def tables_numpy():
    """A monthly recursion. Reading the table is left out of the timing, as it is for thiele."""
    frame = (
        th.read_table("soa:3287").to_frame().filter(pl.col("policy_year") <= 30, pl.col("q") < 1)
    )
    forces = np.zeros((30, 96))
    forces[frame["policy_year"] - 1, frame["issue_age"]] = -np.log1p(-frame["q"].to_numpy())
    monthly_discount = np.exp(-np.diff(MATURITIES * np.log1p(SPOTS), prepend=0) / 12)

    def block(issue_age, rating, term):
        rows, alive = issue_age.astype(np.intp), np.ones(len(term))
        annuity, death = np.zeros(len(term)), np.zeros(len(term))
        for year in range(int(term.max())):
            force = rating * forces[year, rows]
            total = force + LAPSES[min(year, 4)]
            staying, v = np.exp(-total / 12), monthly_discount[year]
            factor, exposed = staying * v, np.zeros(len(term))
            alive *= year < term
            for _ in range(12):
                exposed += alive
                alive *= factor
            annuity += exposed
            death += exposed * (v * (1 - staying) * force / total)
        return np.column_stack([annuity / 12, death])

    return lambda data: in_blocks(block, data)


def stiff_lsoda(data, rtol=1e-9):
    def matrix(x, _, rating):
        m, onset, worsening = mortality(x), rating * (0.5 + 0.01 * x), 0.02 * math.exp(0.04 * x)
        a = fixed.copy()
        a[0, 0] -= onset + m
        a[1, 1] -= m
        a[2, 2] -= worsening + 2 * m
        a[3, 3] -= 4 * m
        a[1, 0], a[3, 2], a[6, :4] = onset, worsening, (m, m, 2 * m, 4 * m)
        return a

    def slope(x, y, rating):
        work, short, long, disabled = y[:4].tolist()
        m, onset = mortality(x), rating * (0.5 + 0.01 * x) * work
        worsening = 0.02 * math.exp(0.04 * x) * long
        return (
            120 * short + 12 * long + 0.2 * disabled - onset - (m + DELTA) * work,
            onset - (126 + m + DELTA) * short,
            6 * short - worsening - (12 + 2 * m + DELTA) * long,
            worsening - (0.2 + 4 * m + DELTA) * disabled,
            work,
            short + long + disabled,
            m * (work + short + 2 * long + 4 * disabled),
        )

    fixed = np.zeros((7, 7))
    fixed[:4, :4] = -np.diag([0, 126, 12, 0.2]) - DELTA * np.eye(4)
    fixed[0, 1:4], fixed[2, 1], fixed[4, 0], fixed[5, 1:4] = (120, 12, 0.2), 6, 1, 1
    options = {"method": "LSODA", "jac": matrix, "rtol": rtol, "atol": rtol / 1000}
    return np.array(
        [
            solve_ivp(slope, (x, 65), np.eye(7)[0], args=(rating,), **options).y[4:, -1]
            for x, rating in zip(data["issue_age"].tolist(), data["rating"].tolist(), strict=True)
        ]
    )


def select_quad(rtol=1e-8):
    """Falk's (13) by nested `quad`, with the integrals of the rates in closed form."""
    g, k = 0.046 * math.log(10), 0.0716 * math.log(10)
    lapse = math.log(1.2)

    def healthy_hazard(x):
        return (0.0016 + lapse) * x + 1.09e-5 * math.exp(g * x) / g + 2.1e-6 * math.exp(k * x) / k

    def sick_hazard(x):
        return 0.00126 * x + 2.18e-5 * math.exp(g * x) / g

    def rate(x):
        def entering(entry):
            return (entry - 20) * math.exp(-0.08 * (entry - 20) + healthy_hazard(entry))

        def falling_sick(z):
            return (0.0008 + 2.1e-6 * math.exp(k * z)) * math.exp(
                sick_hazard(z) - healthy_hazard(z)
            )

        def sick_of(entry):
            return entering(entry) * quad(falling_sick, entry, x, epsabs=0, epsrel=rtol)[0]

        healthy = quad(entering, 20, x, epsabs=0, epsrel=rtol)[0] * math.exp(-healthy_hazard(x))
        sick = quad(sick_of, 20, x, epsabs=0, epsrel=rtol)[0] * math.exp(-sick_hazard(x))
        growth = math.exp(g * x)
        deaths = (0.0008 + 1.09e-5 * growth) * healthy + (0.00126 + 2.18e-5 * growth) * sick
        return deaths / (healthy + sick)

    return np.array([rate(x) for x in SELECT_AGES.tolist()])


def simulate_numpy(data, paths, seed=1):
    """Monthly steps, vectorised over the paths of one policy at a time. Gives each path's loss."""
    random, losses = np.random.default_rng(seed), np.zeros(paths)
    for x, rating in zip(data["issue_age"], data["rating"], strict=True):
        months = math.ceil((65 - x) * 12)
        h = (65 - x) / months
        middles = (np.arange(months) + 0.5) * h
        v, s = np.exp(-DELTA * middles), inception(x + middles, np.exp) * h
        dying = -np.expm1(-mortality(x + middles, np.exp) * h)
        alive, sick = np.ones(paths, bool), np.zeros(paths, bool)
        for k in range(months):
            u = random.random(paths, np.float32)
            dies = alive & (u < dying[k])
            losses[dies] += v[k] * (1 + h / 2) + h * v[:k].sum()
            alive ^= dies
            sick ^= (sick & (u > 1 - 0.1 * s[k])) | (~sick & (u > 1 - rating * s[k]))
        losses[alive] += h * v.sum()
    return losses
