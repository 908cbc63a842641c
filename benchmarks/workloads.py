"""The workloads, as a user would write them, and their synthetic policies."""

import numpy as np

import thiele as th
from thiele import age, col, exp, selection

DELTA = np.log(1.05)
LAPSES = np.array([0.10, 0.08, 0.06, 0.04, 0.02])
MATURITIES = np.arange(1, 31)
SPOTS = 0.02 + 0.015 * (1 - np.exp(-MATURITIES / 8))
SELECT_AGES = np.arange(21.0, 71.0)
WAITING_PERIODS = np.array([4, 13, 26, 52]) * 7 / 365.25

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


def _uniform(count, *ranges):
    """A column for each range. Fewer policies are the first of more."""
    draws = np.random.default_rng(2).random((count, len(ranges))).T
    return [low + (high - low) * draw for (low, high), draw in zip(ranges, draws, strict=True)]


def book_policies(count):
    ranges = (20, 60), (0.75, 2.5), (10, 31), (0, 1), (50_000, 500_000), (0.002, 0.012)
    issue_age, rating, term, share, sum_insured, price = _uniform(count, *ranges)
    return {
        "issue_age": issue_age,
        "rating": rating,
        "term": np.floor(term),
        "elapsed": share * np.floor(term),
        "sum_insured": sum_insured,
        "premium": price * sum_insured,
    }


def mixed_policies(count):
    modes = np.random.default_rng(3).choice([1.0, 2.0, 4.0, 12.0], count)
    return book_policies(count) | {"mode": modes}


def monthly_policies(count):
    issue_age, rating, share, premium = _uniform(count, (20, 60), (0.75, 2.5), (0, 0.6), (0.5, 1.5))
    elapsed = share * (65 - issue_age)
    return {"issue_age": issue_age, "rating": rating, "elapsed": elapsed, "premium": premium}


def claims_policies(count):
    issue_age, share, choice = _uniform(count, (20, 55), (0, 0.6), (0, 4))
    return {
        "issue_age": issue_age,
        "elapsed": share * (65 - issue_age),
        "waiting": WAITING_PERIODS[choice.astype(int)],
        "premium": np.ones(count),
    }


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


def book():
    contract = th.Contract(
        col("term"),
        {"death": th.On("dead", col("sum_insured"), frequency=12)},
        {"level": th.While("active", frequency=12)},
        {"upkeep": th.While("active", 60 * 1.02 ** th.floor(th.time), frequency=12)},
    )
    return contract, tables()[1]


def mixed_modes(mode=None):
    contract, basis = book()
    premiums = {"level": th.While("active", frequency=mode or col("mode"))}
    return th.Contract(contract.term, contract.benefits, premiums, contract.expenses), basis


def monthly():
    contract, basis = rated()
    benefits = {**contract.benefits, "sick": th.While("sick", frequency=12, timing="arrear")}
    return th.Contract(TO_65, benefits, {"level": th.While("healthy", frequency=12)}), basis


def income_protection(recovery, waiting):
    model = th.Model(
        {
            ("healthy", "sick"): 0.02 * exp(0.03 * (age - 30)),
            ("sick", "healthy"): recovery,
            ("healthy", "dead"): MORTALITY,
            ("sick", "dead"): MORTALITY + 0.03 * exp(-0.5 * th.duration),
        }
    )
    benefits = {"income": th.While("sick", frequency=12, timing="arrear", waiting=waiting)}
    premiums = {"level": th.While("healthy", frequency=12)}
    return th.Contract(TO_65, benefits, premiums), th.Basis(model, 0.03)


def claims():
    return income_protection(0.1 + 4 * exp(-2 * th.duration), col("waiting"))


def cida():
    return income_protection(th.read_table("soa:1158"), 0.25)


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
    """Each payment's present value, as a frame."""
    contract = product[0]
    results = th.value_portfolio(*product, data, **({"threads": 1} | options))
    names = [*contract.benefits, *contract.premiums, *contract.expenses]
    return results.select(f"pv_{name}" for name in names)


def cashflows(product, data):
    """Totals as [amount, present value][payment][month]."""
    frame = th.portfolio_cashflows(*product, data, threads=1)
    columns = frame.select("amount", "present_value").to_numpy()
    return columns.reshape(-1, frame["payment"].n_unique(), 2).T


def deviations(product, data):
    return th.value_portfolio(*product, data, deviation=True, threads=1)["deviation"]


def sensitivities(product, data):
    """Those of the reserve, for each rate and then for interest."""
    return list(th.risk.sensitivities(*product, data, threads=1).reserve.values())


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
