"""The same workloads as a careful user of SciPy or NumPy would write them."""

import math

import numpy as np
from scipy.integrate import quad, solve_ivp
from workloads import DELTA, SELECT_AGES

CACHE_BLOCK = 8192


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


def _runge_kutta(x, h, healthy, sick, rating):
    """One classical step: the two probabilities, and what it adds to the three values."""
    start, middle, end = (
        (inception(y, np.exp), mortality(y, np.exp)) for y in (x, x + h / 2, x + h)
    )
    half, sixth = h / 2, h / 6
    a1, b1 = rated_slope(healthy, sick, rating, *start)
    h2, s2 = healthy + half * a1, sick + half * b1
    a2, b2 = rated_slope(h2, s2, rating, *middle)
    h3, s3 = healthy + half * a2, sick + half * b2
    a3, b3 = rated_slope(h3, s3, rating, *middle)
    h4, s4 = healthy + h * a3, sick + h * b3
    a4, b4 = rated_slope(h4, s4, rating, *end)
    inner_h, inner_s = 2 * (h2 + h3), 2 * (s2 + s3)
    deaths = start[1] * (healthy + sick) + middle[1] * (inner_h + inner_s) + end[1] * (h4 + s4)
    return (
        healthy + sixth * (a1 + 2 * (a2 + a3) + a4),
        sick + sixth * (b1 + 2 * (b2 + b3) + b4),
        (sixth * (healthy + inner_h + h4), sixth * (sick + inner_s + s4), sixth * deaths),
    )


def rated_numpy(data, step=0.2):
    """Classical Runge-Kutta across policies, sorted by age.

    After a first step each, a block shares one grid of ages, on which the rates are scalars.
    """
    order = np.argsort(data["issue_age"])
    values = np.empty((len(order), 3))
    for index in np.array_split(order, -(-len(order) // CACHE_BLOCK)):
        issue_age, rating = data["issue_age"][index], data["rating"][index]
        steps = np.floor((65 - issue_age) / step).astype(int)
        healthy, sick, sums = _runge_kutta(issue_age, 65 - steps * step - issue_age, 1, 0, rating)
        for left in range(steps[0], 0, -1):
            n = np.count_nonzero(steps >= left)
            healthy[:n], sick[:n], gains = _runge_kutta(
                65 - left * step, step, healthy[:n], sick[:n], rating[:n]
            )
            for total, gain in zip(sums, gains, strict=True):
                total[:n] += gain
        values[index] = np.transpose(sums)
    return values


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
    """From move to move, vectorised over the paths of one policy. Gives each path's loss.

    Each cumulative hazard is inverted from a table whose points are equally spaced in hazard.
    """
    random, losses = np.random.default_rng(seed), np.zeros(paths)
    ages, points = np.linspace(20, 65, 20_001), 4096

    def tabulate(level, scale, slope):
        hazard = level * (ages - 20) + scale / slope * (np.exp(slope * ages) - np.exp(slope * 20))
        table = np.interp(np.linspace(0, hazard[-1], points + 1), hazard, ages)
        slopes = np.diff(table)

        def age_at(reached):
            place = reached * (points / hazard[-1])
            cell = place.astype(np.intp)
            return table[cell] + (place - cell) * slopes[cell]

        return hazard, age_at

    dying, age_of_death = tabulate(5e-4, 7.5858e-5, 0.087498)
    onset, age_of_move = tabulate(4e-4, 3.4674e-6, 0.138155)
    for x, rating in zip(data["issue_age"], data["rating"], strict=True):
        reached = np.interp(x, ages, dying) + random.standard_exponential(paths)
        dead, end = np.flatnonzero(reached < dying[-1]), np.full(paths, 65.0)
        end[dead] = age_of_death(reached[dead])
        closing = np.exp(DELTA * (x - end))
        annuities = np.array([(1 - closing) / DELTA, np.zeros(paths)])
        # Recovery is a tenth of inception, so both kinds of move share one clock.
        moving, reached, state = np.arange(paths), np.interp(x, ages, onset), 0
        while moving.size:
            reached = reached + random.standard_exponential(moving.size) / (rating, 0.1)[state]
            moving, reached = moving[reached < onset[-1]], reached[reached < onset[-1]]
            rest = (np.exp(DELTA * (x - age_of_move(reached))) - closing[moving]).clip(0) / DELTA
            annuities[state, moving] -= rest
            state = 1 - state
            annuities[state, moving] += rest
        losses += annuities[0] + annuities[1]
        losses[dead] += closing[dead]
    return losses
