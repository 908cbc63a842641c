"""Random products that mix moves, floors, reinsurance and interest, against SciPy."""

import math
import random
from dataclasses import dataclass

import pytest
from by_scipy import Product, moments
from pytest import approx

import thiele as th

STATES = ("a", "b", "c", "d")
LINKS = [(i, j) for i in range(3) for j in range(4) if i != j]


@dataclass
class Case:
    contract: th.Contract
    basis: th.Basis
    policy: dict
    term: float
    by_scipy: object
    """From the premium level to the products: gross, on the premium basis, and net."""


def _dates(frequency, start, end, arrear):
    grid = (k / frequency for k in range(int(end * frequency) + 2))
    if arrear:
        return [t for t in grid if start + 1e-9 < t < end + 1e-9]
    return [t for t in grid if start - 1e-9 < t < end - 1e-9]


def _model(rng, term, policy):
    """The model, and its rates and moves for SciPy."""
    rates, plain, moves, dated = {}, {}, {}, []
    for i, j in dict.fromkeys([(0, 1), (0, 2), (0, 3), *rng.sample(LINKS, 3)]):
        key, kind = (STATES[i], STATES[j]), rng.choice(["rate", "rate", "move", "both"])
        if kind != "move":
            a, b = rng.choice([0.02, 0.1, 0.6]), rng.choice([0, 0.1])
            rates[key] = a * th.exp(b * th.time)
            plain[i, j] = lambda t, a=a, b=b: a * math.exp(b * t)
        for _ in range(0 if kind == "rate" else rng.choice([1, 1, 2])):
            if rng.random() < 0.5:
                q, at = rng.choice([0.3, 0.7, 1.0]), rng.choice([-1, 0, 1, 1.5, 2, 2.3, term, 9])
                name = f"when{len(policy)}"
                policy[name] = at
                move, found = th.Move(q, at=th.col(name)), [(at, i, j, q)]
            else:
                f, start, end = rng.choice([1, 2, 4]), rng.choice([0, 0, 1]), rng.choice([None, 2])
                move = th.Move(0.05 + 0.02 * th.floor(th.time), frequency=f, start=start, end=end)
                times = _dates(f, start, end or term, True)
                found = [(t, i, j, 0.05 + 0.02 * math.floor(t - 1 / f + 1e-9)) for t in times]
            moves.setdefault(key, []).append(move)
            dated += found
    return th.Model(rates, moves=moves), plain, dated


def _interest(rng):
    """The interest, its force, and the integral of that if it is the same in all states."""
    kind = rng.choice(["flat", "flat", "steps", "states"])
    if kind == "states":
        rates = [rng.choice([-0.01, 0.0, 0.03, 0.08]) for _ in STATES]
        return dict(zip(STATES, rates, strict=True)), lambda t, i: math.log1p(rates[i]), None
    rate, rise = rng.choice([-0.02, 0.0, 0.05]), 0.01 if kind == "steps" else 0

    def total(t):
        return sum(math.log1p(rate + rise * k) * min(t - k, 1) for k in range(math.ceil(t)))

    given = rate + rise * th.floor(th.time) if rise else rate
    return given, lambda t, i: math.log1p(rate + rise * math.floor(t)), total


def _amount(rng, kinds):
    """A formula, and the same as a function of the time, the level and the two reserves."""
    c, kind = rng.choice([0.0, 1.0, 3.0, 10.0]), rng.choice(kinds)
    v, w, p = th.reserve, th.pricing_reserve, th.premium
    return {
        "level": (c + 1, lambda t, p, v, w: c + 1),
        "steps": (c + th.floor(th.time), lambda t, p, v, w: c + math.floor(t)),
        "refund": (0.1 * th.minimum(c, p * th.time), lambda t, p, v, w: 0.1 * min(c, p * t)),
        "share": (0.4 * v, lambda t, p, v, w: 0.4 * v),
        "floor": (th.maximum(c, 0.8 * v), lambda t, p, v, w: max(c, 0.8 * v)),
        "collar": (
            th.minimum(c + 2, th.maximum(0, 0.5 * v - 0.1 * p)),
            lambda t, p, v, w: min(c + 2, max(0, 0.5 * v - 0.1 * p)),
        ),
        "tariff": (th.maximum(0, 0.7 * w), lambda t, p, v, w: max(0, 0.7 * w)),
    }[kind]


PLAIN = ["level", "level", "steps", "refund"]
ANY = [*PLAIN, "share", "floor", "collar", "tariff"]


def _payment(rng, term, kinds, on_dates, lags):
    """A payment, and where it goes in a `Product`: its field, state, amount and dates or lag."""
    kind, state = rng.choice(["claim", "claim", "annuity", "instalments", "once"]), rng.randrange(3)
    formula, amount = _amount(rng, kinds if kind in ("claim", "annuity") or on_dates else PLAIN)
    start, end = rng.choice([(0, term), (0, term), (1, 2), (0.5, term)])
    window, name = {"start": start, "end": end}, STATES[state]

    def inside(t, *rest):
        return amount(t, *rest) if start <= t < end else 0.0

    if kind == "claim":
        f, timing = rng.choice([None, 1, 4]) if lags else None, rng.choice(["arrear", "advance"])
        lag = {"frequency": f, "timing": timing} if f else {}
        return th.On(STATES[state + 1], formula, **window, **lag), (
            "claims",
            state + 1,
            inside,
            lag,
        )
    if kind == "annuity":
        return th.While(name, formula, **window), ("annuities", state, inside, None)
    if kind == "once":
        at = rng.choice([0, 1, 2.3, term])
        return th.At(at, name, formula), ("advance", state, amount, [at])
    f, timing = rng.choice([1, 2, 12]), "advance" if on_dates else rng.choice(["advance", "arrear"])
    payment = th.While(name, formula, frequency=f, timing=timing, **window)
    dates = _dates(f, start, end, timing == "arrear")
    return payment, (timing, state, lambda *x: amount(*x) / f, dates)


def _product(shape, interest, entries, level, reads, now):
    """`entries` are signs with what `_payment` gives, and `reads` the places of the reserves."""
    (rates, moves), (_, force, total) = shape, interest
    product, flows = Product(4, force, rates, moves), {}
    for sign, (field, state, amount, extra) in entries:

        def paid(t, *v, sign=sign, amount=amount, lag=extra if field == "claims" else None):
            worth = sign * amount(t, level, v[reads[0]], v[reads[1]])
            if not lag:
                return worth
            due = (math.floor(t * lag["frequency"]) + (lag["timing"] == "arrear")) / lag[
                "frequency"
            ]
            return worth * math.exp(total(t) - total(max(due, now) if t > now else due))

        if field in ("advance", "arrear"):
            getattr(product, field).extend((t, state, paid) for t in extra)
        else:
            for key in [(i, state) for i in range(4)] if field == "claims" else [state]:
                flows.setdefault((field, key), []).append(paid)
    for (field, key), parts in flows.items():
        getattr(product, field)[key] = lambda *x, parts=parts: sum(part(*x) for part in parts)
    return product


def random_case(seed):
    rng = random.Random(seed)
    term = rng.choice([3, 3, 3.5])
    policy = {"issue_age": 40.3, "elapsed": rng.choice([0, 0, 1, 1.5, 1.7])}
    (model, *shape), interest = _model(rng, term, policy), _interest(rng)
    (tariff, *other), priced = (model, *shape), interest
    basis = th.Basis(model, interest[0])
    if rng.random() < 0.4:
        (tariff, *other), priced = _model(rng, term, policy), _interest(rng)
        basis = th.Basis(model, interest[0], premium_basis=th.Basis(tariff, priced[0]))
    kinds, lags = rng.choice([PLAIN, ANY, ANY]), interest[2] and priced[2]
    own = [_payment(rng, term, kinds, k == 0, lags) for k in range(4)]
    ceded = [_payment(rng, term, kinds, False, lags) for _ in range(rng.choice([0, 2]))]
    f = rng.choice([None, 1, 12])
    premiums = ("annuities", 0, lambda t, p, v, w: p, None)
    if f:
        premiums = ("advance", 0, lambda t, p, v, w: p / f, _dates(f, 0, term, False))
    contract = th.Contract(
        term,
        {f"benefit{k}": payment for k, (payment, _) in enumerate(own)},
        {"premium": th.While("a", frequency=f)},
        ceded={f"ceded{k}": payment for k, (payment, _) in enumerate(ceded)},
    )
    gross = [(-1, premiums), *((1, entry) for _, entry in own)]
    net = gross + [(-1, entry) for _, entry in ceded]

    def by_scipy(level, now=policy["elapsed"]):
        return [
            _product(shape, interest, gross, level, (0, 1), now),
            _product(other, priced, gross, level, (1, 1), now),
            _product(shape, interest, net, level, (0, 1), now),
        ]

    state = rng.choice(["a", "a", "b"]) if policy["elapsed"] else "a"
    return Case(contract, basis, {**policy, "state": state, "issue_state": "a"}, term, by_scipy)


def compare(case):
    v, breaks = th.value(case.contract, case.basis, case.policy), [k / 4 for k in range(16)]
    now, state = case.policy["elapsed"], STATES.index(case.policy["state"])
    gross, _, net = moments(case.by_scipy(v.premium), now, case.term, 3, breaks)[:, state]
    assert v.reserve == approx(gross[0], rel=1e-7, abs=1e-6)
    assert v.moments(order=3) == approx(gross, rel=1e-6, abs=1e-6)
    if case.contract.ceded:
        assert v.net_reserve == approx(net[0], rel=1e-7, abs=1e-6)
        found = th.value(case.contract.net(), case.basis, case.policy).moments(order=3)
        assert found == approx(net, rel=1e-6, abs=1e-6)
    at_issue = moments(case.by_scipy(v.premium, 0), 0, case.term, 1, breaks)[1, 0, 0]
    assert at_issue == approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_product(seed):
    compare(random_case(seed))
