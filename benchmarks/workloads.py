"""The workloads, as a user would write them, and their synthetic policies."""

import numpy as np

import thiele as th
from thiele import age, col, exp, selection

DELTA = np.log(1.05)
LAPSES = np.array([0.10, 0.08, 0.06, 0.04, 0.02])
MATURITIES = np.arange(1, 31)
SPOTS = 0.02 + 0.015 * (1 - np.exp(-MATURITIES / 8))
SELECT_AGES = np.arange(21.0, 71.0)

MORTALITY = 5e-4 + 7.5858e-5 * exp(0.087498 * age)
INCEPTION = 4e-4 + 3.4674e-6 * exp(0.138155 * age)
TO_65 = 65 - col("issue_age")


def policies(count, whole=False):
    random = np.random.default_rng(1)
    data = {"issue_age": random.uniform(20, 60, count), "rating": random.uniform(0.75, 2.5, count)}
    if whole:
        data["issue_age"] = random.integers(20, 61, count).astype(float)
        data["term"] = random.integers(10, 31, count).astype(float)
    return data


def first(data, count):
    return {name: column[:count] for name, column in data.items()}


def disability(recovery, waiting=0):
    model = th.Model(
        {
            ("healthy", "sick"): col("rating") * INCEPTION,
            ("sick", "healthy"): recovery,
            ("healthy", "dead"): MORTALITY,
            ("sick", "dead"): MORTALITY,
        }
    )
    benefits = {
        "healthy": th.While("healthy"),
        "sick": th.While("sick", waiting=waiting),
        "death": th.On("dead"),
    }
    return th.Contract(TO_65, benefits), th.Basis(model, 0.05)


def rated():
    return disability(0.1 * INCEPTION)


def duration():
    return disability(0.1 + 4 * exp(-2 * th.duration), waiting=0.25)


def tables():
    model = th.Model(
        {
            ("active", "dead"): col("rating") * th.read_table("soa:3287"),
            ("active", "lapsed"): th.steps(th.time, range(5), LAPSES),
        }
    )
    benefits = {"annuity": th.While("active", frequency=12), "death": th.On("dead", frequency=12)}
    return th.Contract(col("term"), benefits), th.Basis(
        model, th.Curve.from_spot(MATURITIES, SPOTS)
    )


def stiff():
    model = th.Model(
        {
            ("work", "short"): col("rating") * (0.5 + 0.01 * age),
            ("short", "work"): 120,
            ("short", "long"): 6,
            ("long", "work"): 12,
            ("long", "disabled"): 0.02 * exp(0.04 * age),
            ("disabled", "work"): 0.2,
            ("work", "dead"): MORTALITY,
            ("short", "dead"): MORTALITY,
            ("long", "dead"): 2 * MORTALITY,
            ("disabled", "dead"): 4 * MORTALITY,
        }
    )
    benefits = {
        "work": th.While("work"),
        "off": th.While(["short", "long", "disabled"]),
        "death": th.On("dead"),
    }
    return th.Contract(TO_65, benefits), th.Basis(model, 0.05)


def ladder(states, recovery=0.1):
    """A sparse graph: levels of sickness in a row, each with recovery and death."""
    rates = {}
    for k in range(states - 2):
        rates[f"s{k}", f"s{k + 1}"] = col("rating") * INCEPTION * (1 + k / states)
        rates[f"s{k + 1}", f"s{k}"] = recovery
    rates |= {(f"s{k}", "dead"): MORTALITY for k in range(states - 1)}
    benefits = {"sick": th.While([f"s{k}" for k in range(1, states - 1)]), "death": th.On("dead")}
    return th.Contract(TO_65, benefits), th.Basis(th.Model(rates), 0.05)


def value(product, data, **options):
    """Each benefit's present value, as a frame."""
    results = th.value_portfolio(*product, data, **({"threads": 1} | options))
    return results.select(f"pv_{name}" for name in product[0].benefits)


def generators(count, size):
    rates = np.random.default_rng(1).uniform(0, 0.3, (count, size, size)) * (1 - np.eye(size))
    return rates - rates.sum(axis=2, keepdims=True) * np.eye(size)


def falk():
    """The model and the entry law."""
    growth = 10 ** (0.046 * age)
    model = th.Model(
        {
            ("healthy", "sick"): 0.0008 + 0.0000021 * 10 ** (0.0716 * age),
            ("healthy", "dead"): 0.0008 + 0.0000109 * growth,
            ("healthy", "lapsed"): np.log(1.2),
            ("sick", "dead"): 0.00126 + 0.0000218 * growth,
        }
    )
    return model, selection.entry_law(0.08)


def select(model, law):
    return selection.aggregate_rate(model, SELECT_AGES, law, ["healthy", "sick"])
