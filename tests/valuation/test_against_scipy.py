"""Random models with every kind of payment, against SciPy."""

import numpy as np
import pytest
from oracle import Forward
from pytest import approx

import thiele as th
from thiele import age, exp


def random_model(random, states, kind, fastest=1.0):
    """A model and the same rates as a function of age. The last state absorbs."""
    linked = random.random((states, states)) < min(0.6, 3 / states)
    linked[np.arange(states - 1), np.arange(1, states)] = True
    linked[-1], linked[np.diag_indices(states)] = False, False
    level = linked * 10 ** random.uniform(-2.5, np.log10(fastest), (states, states))
    level[:, -1] = np.minimum(level[:, -1], 0.1)
    slope = random.uniform(-0.05, 0.08, (states, states))
    shapes = {
        "constant": (lambda b: 1.0, lambda x: 1.0),
        "smooth": (lambda b: exp(b * (age - 40)), lambda x: np.exp(slope * (x - 40))),
        "yearly": (
            lambda b: exp(b * (th.floor(age) - 40)),
            lambda x: np.exp(slope * (np.floor(x) - 40)),
        ),
    }
    formula, plain = shapes[kind]
    order = sorted(np.argwhere(linked).tolist(), key=lambda pair: pair[1] != pair[0] + 1)
    model = th.Model({(f"s{i}", f"s{j}"): level[i, j] * formula(slope[i, j]) for i, j in order})
    return model, lambda x: level * plain(x)


def compare(random, states, kind, fastest=1.0, method="DOP853", frequency=4):
    model, rates = random_model(random, states, kind, fastest)
    issue_age, term = random.uniform(30, 50), random.uniform(3, 6)
    elapsed = random.choice([0, 1, random.uniform(0, 2)])
    start, end = random.choice([0, 1.5, 1.37]), random.choice([2.75, 2.9, 9])
    spots = random.uniform(-0.01, 0.06, 4)
    curve = th.Curve.from_spot([1, 2, 4, 8], spots)
    logs = np.append(0, np.array([1, 2, 4, 8]) * np.log1p(spots))

    def v(t):
        return np.exp(-np.interp(t - elapsed, [0, 1, 2, 4, 8], logs))

    paid, last = int(random.integers(states - 1)), states - 1
    name, window = f"s{paid}", {"start": start, "end": end}
    payments = {
        "flowing": th.While(name, **window),
        "advance": th.While(name, frequency=frequency, **window),
        "arrear": th.While(name, frequency=frequency, timing="arrear", **window),
        "at_once": th.On(f"s{last}", **window),
        "later": th.On(f"s{last}", frequency=frequency),
        "maturity": th.At(term, name),
    }
    policy = {"issue_age": issue_age, "elapsed": elapsed}
    found = th.value(th.Contract(term, payments), th.Basis(model, curve), policy).pv

    a, b = max(start, elapsed), min(end, term)
    dates = np.arange(7 * frequency) / frequency
    stops = [elapsed, a, b, term, *dates, *(elapsed + np.array([1, 2, 4]))]
    stops = np.array([*stops, *(np.arange(30, 60) - issue_age)])
    stops = stops[(stops >= elapsed) & (stops <= term)]
    at = Forward(lambda t: rates(issue_age + t), 0, stops, v, method).at
    edges = [elapsed, *dates[(dates > elapsed) & (dates < term)], term]
    claims = np.diff([at(t)[3][:, last].sum() for t in edges])
    expected = {
        "flowing": at(b)[1][paid] - at(a)[1][paid],
        "advance": sum(v(t) * at(t)[0][paid] for t in dates if a <= t < b) / frequency,
        "arrear": sum(v(t) * at(t)[0][paid] for t in dates if a < t <= b) / frequency,
        "at_once": (at(b)[2] - at(a)[2])[:, last].sum(),
        "later": claims @ v(np.ceil(np.array(edges[1:]) * frequency) / frequency),
        "maturity": v(term) * at(term)[0][paid],
    }
    assert found == approx(expected, rel=1e-8, abs=1e-13)


@pytest.mark.parametrize("kind", ["constant", "smooth", "yearly"])
@pytest.mark.parametrize("states", [2, 3, 6])
@pytest.mark.parametrize("seed", range(4))
def test_random_models(seed, states, kind):
    compare(np.random.default_rng([seed, states]), states, kind, frequency=[1, 2, 4, 12][seed])


@pytest.mark.parametrize("kind", ["constant", "smooth", "yearly"])
@pytest.mark.parametrize("seed", range(3))
def test_random_stiff_models(seed, kind):
    compare(np.random.default_rng(seed), 4, kind, fastest=1e5, method="LSODA", frequency=2)


@pytest.mark.parametrize("kind", ["constant", "smooth"])
def test_sixty_four_states(kind):
    compare(np.random.default_rng(7), 64, kind, fastest=30, frequency=1)


@pytest.mark.parametrize("states", [4, 64])
@pytest.mark.parametrize("varying", [False, True])
def test_rates_from_1e_minus_12_to_1e6(states, varying):
    """With one factor on all rates, time is merely rescaled, so the answer is an exponential."""
    rates = np.zeros((states, states))
    chain = np.arange(states - 2)
    rates[chain, chain + 1] = np.resize([0.7, 1e6, 50], states - 2)
    rates[chain + 1, chain] = np.resize([3e5, 1e-3, 2], states - 2)
    rates[:-1, -1] = np.resize([1e-12, 0.02], states - 1)
    factor = exp(0.03 * th.time) if varying else 1.0
    pairs = sorted(np.argwhere(rates).tolist(), key=lambda pair: pair[1] != pair[0] + 1)
    model = th.Model({(f"s{i}", f"s{j}"): rates[i, j] * factor for i, j in pairs})
    span = np.expm1(0.3) / 0.03 if varying else 10.0
    # Squaring e^A - 1 in extended precision keeps the slow rates.
    long = rates.astype(np.longdouble) * span / 2**60
    step = long - np.diag(long.sum(axis=1))
    step += step @ step / 2
    for _ in range(60):
        step = 2 * step + step @ step
    expected = (np.eye(states) + step)[0].astype(float)
    found = th.life_table(model, {"issue_age": 0}, [10]).probabilities[0]
    assert found == approx(expected, rel=1e-8, abs=1e-13)


@pytest.mark.parametrize(
    ("force", "hazard"),
    [
        (0.1 * th.time**0.5, 0.1 * 10**1.5 / 1.5),
        (th.minimum(0.01 * th.time**2, 0.25), 0.01 * 125 / 3 + 1.25),
        (0.1 * th.floor(th.time**2 / 40), 0.1 * (20 - 40**0.5 - 80**0.5)),
        (th.maximum(0.0, 0.04 - (th.time - 5) ** 2), 4 / 3 * 0.2**3),
        (exp(-(((th.time - 7) / 0.05) ** 2)), 0.05 * np.pi**0.5),
        (0.01 + 1e5 * th.time * exp(-1000 * th.time), 0.2),
        (1 / (1 + th.time), np.log(11)),
        (th.log(1 + th.time) / 20, (11 * np.log(11) - 10) / 20),
        (th.maximum(0.1, 0.3 - 0.05 * th.time), 1.4),
        (th.function(lambda t: 0.1 + 0.05 * np.sin(t), th.time, (0, 10)), 1.05 - 0.05 * np.cos(10)),
        (th.function(lambda t: 0.2 if t > np.pi else 0.1, th.time, (0, 10)), 2 - 0.1 * np.pi),
        (th.function(lambda t: abs(t - 4) / 10, th.time, (0, 10), breaks=[4]), 2.6),
    ],
)
@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
def test_awkward_formulas(force, hazard, rtol):
    basis = th.Basis(th.Model({("alive", "dead"): force}), 0)
    contract = th.Contract(10, {"death": th.On("dead"), "survival": th.At(10, "alive")})
    found = th.value(contract, basis, {"issue_age": 0}, rtol=rtol).pv
    assert found == approx({"death": -np.expm1(-hazard), "survival": np.exp(-hazard)}, rel=rtol)


@pytest.mark.parametrize("size", [1, 2, 4, 7, 32])
@pytest.mark.parametrize("scale", [1e-9, 0.3, 20])
def test_expm(size, scale):
    from scipy.linalg import expm

    stack = np.random.default_rng(size).normal(size=(3, 5, size, size)) * scale / size
    expected = expm(stack)
    largest = np.abs(expected).max(axis=(2, 3), keepdims=True)
    assert np.abs((th.expm(stack) - expected) / largest).max() < 2e-12


def test_expm_keeps_a_slow_rate_beside_a_fast_one():
    found = th.expm([[-1e12, 1e12, 0], [0, -1e-3, 1e-3], [0, 0, 0]])
    assert found[1, 1:] == approx([np.exp(-1e-3), -np.expm1(-1e-3)], rel=1e-14)
    assert th.expm([[-50.0]])[0, 0] == approx(np.exp(-50), rel=1e-13, abs=0)
