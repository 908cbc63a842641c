"""Seeded random products, each written twice: for thiele, and as NumPy for the reference."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import reference

import thiele as th
from thiele import age, col, duration, exp, floor, time

YEARS = np.arange(150.0)
WEEK = 7 / 365.25
FIRST_YEAR = 2000


@dataclass
class Twin:
    """A formula, and the same as `function(time, duration, policy)` with where it breaks."""

    formula: object
    function: Callable
    breaks: Callable = lambda p: ()
    duration_breaks: tuple = ()
    ages: bool = False

    def __mul__(self, other):
        return Twin(
            self.formula * other.formula,
            lambda *at: self.function(*at) * other.function(*at),
            lambda p: (*self.breaks(p), *other.breaks(p)),
            (*self.duration_breaks, *other.duration_breaks),
            self.ages or other.ages,
        )

    def of(self, policy):
        return lambda t, d: self.function(t, d, policy)


def constant(value):
    return Twin(value, lambda t, d, p: value)


def column(name):
    return Twin(col(name), lambda t, d, p: p[name])


def whole(x):
    return np.floor(x).astype(int)


def anniversaries(policy):
    return YEARS


def birthdays(policy):
    return YEARS - policy["issue_age"] % 1


def rough(random, level, *shape):
    return level * random.uniform(0.6, 1.4, shape)


def flat(random, level):
    return constant(level)


def makeham(random, level):
    a, b, c = *rough(random, level / 2, 2), random.uniform(-0.03, 0.1)
    return Twin(
        a + b * exp(c * (age - 55)), lambda t, d, p: a + b * np.exp(c * (p["issue_age"] + t - 55))
    )


def capped(random, level):
    corner = random.uniform(35, 60)
    return Twin(
        level * th.minimum(age / corner, 1) ** 2,
        lambda t, d, p: level * np.minimum((p["issue_age"] + t) / corner, 1) ** 2,
        lambda p: [corner - p["issue_age"]],
    )


def stepped(random, level):
    edges, values = np.append(0, np.sort(random.uniform(0, 8, 3))), rough(random, level, 4)
    return Twin(
        th.steps(time, edges, values),
        lambda t, d, p: values[np.searchsorted(edges, t, "right") - 1],
        lambda p: edges,
    )


def age_table(random, level):
    forces = rough(random, level, 150)
    return Twin(
        th.Table.from_q(-np.expm1(-forces)),
        lambda t, d, p: forces[whole(p["issue_age"] + t)],
        birthdays,
    )


def uniform_table(random, level):
    q = rough(random, min(level, 0.3), 150)

    def force(t, d, p):
        x = p["issue_age"] + t
        return q[whole(x)] / (1 - x % 1 * q[whole(x)])

    return Twin(th.Table.from_q(q, fractional="uniform"), force, birthdays)


def select_table(random, level):
    select, ultimate = rough(random, level / 2, 100, 3), rough(random, level, 150)

    def force(t, d, p):
        x, k = int(p["issue_age"]), whole(t)
        return np.where(k < 3, select[x, np.minimum(k, 2)], ultimate[x + k])

    table = th.Table.from_select(-np.expm1(-select), -np.expm1(-ultimate))
    return Twin(table, force, anniversaries)


def calendar_table(random, level):
    forces = rough(random, level, 150, 150)
    return Twin(
        th.Table.from_years(-np.expm1(-forces), 0, FIRST_YEAR),
        lambda t, d, p: forces[whole(p["issue_age"] + t), whole(p["issue_year"] + t) - FIRST_YEAR],
        lambda p: (*birthdays(p), *(YEARS - p["issue_year"] % 1)),
    )


def fading(random, level):
    late, speed = random.uniform(0.05, 0.4), random.uniform(0.5, 3)
    return Twin(
        level * (late + exp(-speed * duration)),
        lambda t, d, p: level * (late + np.exp(-speed * d)),
        ages=True,
    )


def hyperbolic(random, level):
    shift = random.uniform(0.4, 1.5)
    return Twin(level / (shift + duration), lambda t, d, p: level / (shift + d), ages=True)


def stepped_by_duration(random, level):
    edges = np.array([0, random.choice([0.25, 6 * WEEK, random.uniform(0.1, 0.9)]), 1])
    values = rough(random, level, 3) / [1, 2, 5]
    return Twin(
        th.steps(duration, edges, values),
        lambda t, d, p: values[np.searchsorted(edges[1:], d, "right")],
        duration_breaks=tuple(edges),
        ages=True,
    )


def claims_table(random, level):
    """By age at onset and duration. In some, no claim ends in the first month."""
    edges = np.array([random.choice([0, 0, 1 / 12]), 1 / 6, 1 / 4, 1 / 2, 1, *range(2, 12)])
    forces = rough(random, level, 100, len(edges) - 1) / (1 + 3 * edges[:-1])
    padded = np.pad(forces, ((0, 0), (1, 0)))
    return Twin(
        th.Table.from_claims(-np.expm1(-forces * np.diff(edges)), edges, 0),
        lambda t, d, p: padded[whole(p["issue_age"] + t - d), np.searchsorted(edges, d, "right")],
        birthdays,
        tuple(edges),
        ages=True,
    )


def table_times_fading(random, level):
    return age_table(random, level) * fading(random, 1.0)


def table_times_steps(random, level):
    return age_table(random, level) * stepped_by_duration(random, 1.0)


SMOOTH = [flat, makeham]
TABLES = [flat, age_table, select_table, calendar_table, stepped]
MIXED = [makeham, capped, stepped, age_table, uniform_table, select_table, calendar_table]
BY_DURATION = [
    fading,
    stepped_by_duration,
    claims_table,
    table_times_fading,
    hyperbolic,
    table_times_steps,
    makeham,
]

# The usual size of each rate. The first state is that at issue.
GRAPHS = [
    {("active", "dead"): 0.01, ("active", "lapsed"): 0.06},
    {
        ("active", "sick"): 0.08,
        ("sick", "active"): 2.0,
        ("active", "dead"): 0.01,
        ("sick", "dead"): 0.05,
    },
    {("active", "sick"): 0.02, ("active", "dead"): 0.005, ("sick", "dead"): 0.2},
    {
        ("active", "sick"): 0.15,
        ("sick", "active"): 1.5,
        ("sick", "disabled"): 0.5,
        ("disabled", "active"): 0.2,
        ("active", "dead"): 0.01,
        ("disabled", "dead"): 0.08,
    },
]


def amount(random, size):
    """Level, or rising on anniversaries, or rising smoothly, or falling on birthdays."""
    shapes = [
        constant(1.0),
        column("cover"),
        Twin(1.03 ** floor(time), lambda t, d, p: 1.03 ** np.floor(t), anniversaries),
        Twin(exp(0.02 * time), lambda t, d, p: np.exp(0.02 * t)),
        Twin(50 / floor(age), lambda t, d, p: 50 / np.floor(p["issue_age"] + t), birthdays),
    ]
    return constant(size) * shapes[random.integers(len(shapes))]


@dataclass
class Clause:
    """A payment. Each of its `terms` is a plain value, or the name of a column in a list."""

    group: str
    states: list
    amount: Twin
    terms: dict
    per_premium: bool = False

    def for_thiele(self):
        terms = {key: col(x[0]) if isinstance(x, list) else x for key, x in self.terms.items()}
        amount = self.amount.formula
        if self.per_premium and self.group != "premiums":
            amount = amount * th.premium
        if "target" in terms:
            return th.On(terms.pop("target"), amount, source=self.states, **terms)
        if "at" in terms:
            return th.At(terms["at"], self.states, amount)
        return th.While(self.states, amount, **terms)

    def for_reference(self, policy):
        terms = {key: policy[x[0]] if isinstance(x, list) else x for key, x in self.terms.items()}
        amount = self.amount * column("premium") if self.per_premium else self.amount
        sign = -1.0 if self.group == "premiums" else 1.0
        return reference.Payment(self.states, amount.of(policy), sign=sign, **terms)

    @property
    def ages(self):
        return self.amount.ages or bool({"waiting", "max_duration"} & self.terms.keys())


@dataclass
class Plan:
    """`interest` is a rate, or maturities and spot rates. Cash flows have `periods` a year."""

    rates: dict
    clauses: dict
    interest: object
    policies: list
    periods: int
    for_life: bool = False

    def for_thiele(self):
        groups = {"benefits": {}, "premiums": {}, "expenses": {}}
        for name, clause in self.clauses.items():
            groups[clause.group][name] = clause.for_thiele()
        model = th.Model({move: rate.formula for move, rate in self.rates.items()})
        curve = isinstance(self.interest, tuple)
        basis = th.Basis(model, th.Curve.from_spot(*self.interest) if curve else self.interest)
        data = {name: [policy[name] for policy in self.policies] for name in self.policies[0]}
        return th.Contract(None if self.for_life else col("term"), **groups), basis, data

    def for_reference(self, policy):
        interest = self.interest
        maturities, spots = interest if isinstance(interest, tuple) else ([1.0], [interest])
        twins = [*self.rates.values(), *(clause.amount for clause in self.clauses.values())]
        ageing = {origin for (origin, _), rate in self.rates.items() if rate.ages}
        ageing |= {s for clause in self.clauses.values() if clause.ages for s in clause.states}
        return reference.Policy(
            {move: rate.of(policy) for move, rate in self.rates.items()},
            {name: clause.for_reference(policy) for name, clause in self.clauses.items()},
            reference.spot_discount(np.array(maturities), np.array(spots)),
            *(policy[name] for name in ("term", "state", "elapsed", "duration")),
            breaks=np.concatenate(
                [policy["elapsed"] + np.array(maturities[:-1]), *(x.breaks(policy) for x in twins)]
            ),
            duration_breaks=[edge for twin in twins for edge in twin.duration_breaks],
            ageing=ageing,
        )


def pick(random, options):
    return options[random.integers(len(options))]


def live_states(graph):
    return list(dict.fromkeys(origin for origin, _ in graph))


def interest(random, curve):
    if not curve:
        return pick(random, [0.0, -0.005, 0.03, 0.05, 0.12])
    maturities = pick(random, [np.arange(1.0, 31), np.array([0.25, 0.5, 1, 2, 3.5, 5, 10])])
    return maturities, 0.03 + random.normal(0, 0.01, len(maturities)) / np.sqrt(maturities)


def policy(random, states, longest, solved):
    """Mostly in force at an arbitrary moment, but also new, or valued on a payment date."""
    term = pick(random, [random.uniform(0.5, 1) * longest, float(random.integers(2, longest + 1))])
    elapsed = random.uniform(0, 0.6) * term
    elapsed = pick(random, [elapsed, elapsed, elapsed, 0.0, np.floor(4 * elapsed) / 4])
    issue_age, stay = random.uniform(25, 60), random.uniform(0, min(elapsed, 1.5))
    return {
        "issue_age": pick(random, [issue_age, issue_age, issue_age, np.floor(issue_age)]),
        "issue_year": random.uniform(2005, 2020),
        "term": term,
        "elapsed": elapsed,
        "state": pick(random, states) if elapsed else states[0],
        "duration": stay,
        "premium": np.nan if solved else random.uniform(20, 200),
        "count": float(random.integers(1, 5)),
        "rating": random.uniform(0.6, 2),
        "cover": random.uniform(0.5, 3),
        "opens": pick(random, [random.uniform(0.1, 0.4) * term, 1.0]),
        "closes": pick(random, [random.uniform(0.7, 1) * term, np.ceil(0.7 * term)]),
        "bonus_date": random.uniform(0.3, 1) * term,
        "waiting": pick(random, [4 * WEEK, 13 * WEEK, 0.25, 0.5]),
    }


def clauses(random, graph, frequencies, count):
    """An annuity, a sum on death and a premium, and `count` of the other kinds of payment."""
    live = live_states(graph)

    def terms(**fixed):
        window = pick(random, [{}, {}, {}, {"start": ["opens"]}, {"end": ["closes"]}])
        window = pick(random, [window] * 5 + [{"start": ["opens"], "end": ["closes"]}])
        return {"frequency": pick(random, frequencies), **window, **fixed}

    def either():
        return pick(random, ["advance", "arrear"])

    origin, target = next(move for move in graph if move[1] != "dead")
    level = terms()
    level.pop("start", None)
    usual = {
        "income": Clause("benefits", live[1:] or live, amount(random, 900), terms(timing=either())),
        "death": Clause("benefits", live, amount(random, 5000), terms(target="dead")),
        "level": Clause("premiums", live[:1], constant(1.0), level, per_premium=True),
    }
    others = {
        "move": Clause("benefits", [origin], amount(random, 300), terms(target=target)),
        "maturity": Clause("benefits", live, amount(random, 500), {"at": ["term"]}),
        "bonus": Clause("benefits", live[-1:], amount(random, 200), {"at": ["bonus_date"]}),
        "widow": Clause("benefits", ["dead"], amount(random, 100), terms(timing=either())),
        "upkeep": Clause("expenses", live, amount(random, 10), terms(timing=either())),
        "commission": Clause("expenses", live[:1], constant(0.05), level, per_premium=True),
    }
    names = random.permutation(list(others))[:count].tolist()
    return usual | {name: others[name] for name in names}


def rates(random, graph, kinds):
    drawn = {move: pick(random, kinds)(random, level) for move, level in graph.items()}
    first = next(iter(graph))
    return drawn | {first: column("rating") * drawn[first]}


def markov(seed):
    """Each graph with each family of rates. Every seventh has more policies than a vector has."""
    random = np.random.default_rng([1, seed])
    graph, kinds = GRAPHS[seed % 4], [TABLES, SMOOTH, MIXED][seed % 3]
    curve = random.random() < 0.6
    frequencies = pick(random, [[12], [None, 1, 2, 4, 12], [None, 1, 4, 12], [None, 3, 12, 26]])
    count, longest = (19, 6) if seed % 7 == 6 else (3, pick(random, [4, 15, 35]))
    return Plan(
        rates(random, graph, kinds),
        clauses(random, graph, frequencies, random.integers(4)),
        interest(random, curve),
        [
            policy(random, live_states(graph), longest, not curve and random.random() < 0.5)
            for _ in range(count)
        ],
        pick(random, [12, 12, 12, 4, 1]),
    )


def semi_markov(seed):
    """Each kind of recovery in turn. Terms are short, since the reference costs their square."""
    random = np.random.default_rng([2, seed])
    graph, recovery = GRAPHS[3 if seed % 4 == 3 else 1], BY_DURATION[seed % len(BY_DURATION)]
    drawn = rates(random, graph, [makeham, makeham, age_table, select_table])
    drawn["sick", "active"] = recovery(random, 3.0)
    if random.random() < 0.5:
        move = pick(random, [move for move in graph if move != ("sick", "active")])
        drawn[move] = drawn[move] * fading(random, 2.0)
    monthly, curve = seed % 3 != 2, random.random() < 0.5
    frequencies = [12, 12, 12, 4] if monthly else [None, None, 1, 4]
    payments = clauses(random, graph, frequencies, random.integers(3))
    income = payments["income"]
    if recovery is makeham or random.random() < 0.8:
        income.terms["waiting"] = ["waiting"]
    if random.random() < 0.4:
        income.terms["max_duration"] = pick(random, [0.5, 1.0])
    if random.random() < 0.3:
        income.amount = income.amount * hyperbolic(random, 1.0)
    longest = 9 if seed % 5 == 4 else 4
    policies = [
        policy(random, [state], longest, not curve and random.random() < 0.3)
        for state in ("active", "sick")
    ]
    if not policies[1]["elapsed"]:
        policies[1] |= {"elapsed": 0.7, "duration": 0.1}
    return Plan(drawn, payments, interest(random, curve), policies, 12 if monthly else 4)


def for_life(seed, by_duration):
    """Cover without a term. Mortality is so steep that nobody is left where the reference stops."""
    random = np.random.default_rng([3, seed])
    graph, horizon = GRAPHS[1], 14.0
    dying = Twin(0.02 * exp(0.5 * time), lambda t, d, p: 0.02 * np.exp(0.5 * t))
    drawn = rates(random, graph, [makeham, age_table])
    drawn |= {("active", "dead"): dying, ("sick", "dead"): constant(1.2) * dying}
    payments = clauses(random, graph, [None, 2, 4] if by_duration else [None, 4, 12], 0)
    payments["income"].terms.pop("end", None)
    if by_duration:
        drawn["sick", "active"] = fading(random, 2.0)
        payments["income"].terms["waiting"] = ["waiting"]
    policies = [
        policy(random, ["active", "sick"], 6, False) | {"term": horizon}
        for _ in range(1 if by_duration else 3)
    ]
    return Plan(drawn, payments, interest(random, seed % 2), policies, 4, for_life=True)


def at_issue(product, policy):
    """The policy as it was sold, at a premium level of 1."""
    first = live_states(product.rates)[0]
    sold = policy | {"elapsed": 0.0, "duration": 0.0, "state": first, "premium": 1.0}
    return product.for_reference(sold)
