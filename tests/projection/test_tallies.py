"""The routes without stops, against the reference and against the route that stops everywhere."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from reference import Payment, Policy, accounts, spot_discount

import thiele as th
from thiele.projection import profit_test, run_off, tallies
from thiele.projection.accounts import Accounts

A, S, D, L = "active", "sick", "dead", "lapsed"
KNOTS = np.array([0.7, 1.0, 2.0, 4.25])
FREQUENCIES = [(12, 12, 12, 12), (12, 12, 4, None), (1, 12, 12, 12), (12, 1, None, 1)]
"""Of the periods, the premiums, the income and the claims."""
FREQUENCIES += [(12, 4, 4, 2), (4, 12, 1, 4), (2, None, None, None), (12, 12, 12, 1)]


@pytest.fixture
def stopped(monkeypatch):
    """Even one policy takes the routes. The list has the sizes of the books that they leave."""
    sizes, direct = [], Accounts._direct

    def spy(self, book, *options):
        sizes.append(book.size)
        return direct(self, book, *options)

    monkeypatch.setattr(tallies, "LEAST_POLICIES", 1)
    monkeypatch.setattr(Accounts, "_direct", spy)
    return sizes


@dataclass
class Product:
    """Drawn at random. `m` is thiele or NumPy, so both sides get the same rates and amounts."""

    seed: int

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.one_state, self.stepwise = self.seed % 3 < 2, self.seed % 3 == 0 or self.seed % 6 == 5
        self.periods, self.premiums, self.income, self.lag = FREQUENCIES[self.seed // 3 % 8]
        self.spots = [random.uniform(-0.01, 0.07, random.choice([1, 4])) for _ in range(2)]
        self.spots[1] = self.spots[random.choice([0, 1, 1, 1])]
        self.factors = [np.ones(4), random.choice([0.8, 1.0, 1.3], 4)]
        self.waits = random.choice([0.0, 0.5, 1.3])
        term = np.array([5.0, 5.0, 5.0, 4.37, 4.37, 3.5, 5.0, *random.uniform(3, 6, 3)])
        elapsed = [0.0, 1 / 12, 2.0, 1.37, 0.25, 3.45, 0.3, *random.uniform(0, 3, 3)]
        self.book = {
            "issue_age": np.array([40.0, 41.5, 50.0, *random.uniform(30, 60, 7)]),
            "term": term,
            "elapsed": np.array(elapsed),
            "premium": random.uniform(5, 40, 10),
            "count": random.uniform(0.5, 2, 10),
        }

    def rates(self, m, which, age, time):
        age, time = (m.floor(age), m.floor(time)) if self.stepwise else (age, time)
        rates = {(A, D): 2e-4 * m.exp(0.08 * age), (A, L): 0.1 * m.exp(-0.1 * time)}
        if not self.one_state:
            rates |= {(A, S): 0.01 + 1e-3 * age, (S, A): 0.4 + 0 * time}
        pairs = zip(rates.items(), self.factors[which], strict=False)
        return {key: float(factor) * rate for (key, rate), factor in pairs}

    def basis(self, which):
        spots = self.spots[which]
        interest = float(spots[0]) if len(spots) == 1 else th.Curve.from_spot(KNOTS, spots)
        return th.Basis(th.Model(self.rates(th, which, th.age, th.time)), interest)

    def contract(self):
        paid, timing = A if self.one_state else S, "arrear" if self.income else "advance"
        benefits = {
            "death": th.On(D, 500 + 100 * th.floor(th.time), frequency=self.lag),
            "surrender": th.On(L, 7),
            "income": th.While(paid, 20, frequency=self.income, timing=timing, start=self.waits),
            "maturity": th.At(th.col("term"), A, 50),
        }
        expenses = {
            "initial": th.At(0, A, 3),
            "claim": th.On(D, 9, frequency=self.lag),
            "upkeep": th.While(A, 1.02 ** th.floor(th.time), frequency=self.premiums, start=1 / 3),
        }
        premiums = {"level": th.While(A, frequency=self.premiums, end=3)}
        return th.Contract(th.col("term"), benefits, premiums, expenses)

    def reference(self, row):
        x, term, now, premium, _ = (column[row] for column in self.book.values())
        paid, often = A if self.one_state else S, self.premiums
        payments = {
            "death": Payment([A], lambda t, d: 500 + 100 * np.floor(t), D, frequency=self.lag),
            "surrender": Payment([A], lambda t, d: 7.0, L),
            "income": Payment(
                [paid], lambda t, d: 20.0, None, None, self.income, "arrear", self.waits
            ),
            "maturity": Payment([A], lambda t, d: 50.0, at=term),
            "initial": Payment([A], lambda t, d: 3.0, at=0.0),
            "claim": Payment([A], lambda t, d: 9.0, D, frequency=self.lag),
            "upkeep": Payment([A], lambda t, d: 1.02 ** np.floor(t), frequency=often, start=1 / 3),
            "premiums": Payment([A], lambda t, d: premium, frequency=often, end=3, sign=-1.0),
        }
        breaks = np.concatenate([np.arange(7.0), np.arange(70) - x, now + KNOTS])
        policy = Policy({}, payments, None, term, A, now, breaks=breaks)

        def on(which):
            rates = {
                key: lambda t, d, key=key: self.rates(np, which, x + t, t)[key]
                for key in self.rates(np, which, 0, 0)
            }
            spots = self.spots[which]
            return replace(policy, rates=rates, discount=spot_discount(KNOTS[: len(spots)], spots))

        found = accounts.solve(on(0), on(1), self.periods)
        found["benefits"] = sum(map(found.pop, ["death", "surrender", "income", "maturity"]))
        found["expenses"] = sum(map(found.pop, ["initial", "claim", "upkeep"]))
        return found

    def run_off(self, book=None, **options):
        arguments = self.contract(), self.basis(0), book or self.book
        return run_off(*arguments, reserving=self.basis(1), frequency=self.periods, **options)


def assert_alike(found, expected, rtol=1e-8):
    paid = expected.select("premiums", "benefits", "expenses").to_numpy().sum(axis=1).cumsum()
    assert found.shape == expected.shape
    for name in found.columns:
        scale = (
            expected["count_active"].max()
            if "count" in name
            else paid + abs(expected["reserve"].to_numpy())
        )
        assert ((found[name] - expected[name]).abs().to_numpy() <= rtol * scale).all(), name


@pytest.mark.parametrize("seed", range(48))
def test_random_products_meet_the_tolerance(seed, stopped, monkeypatch):
    product = Product(seed)
    found = product.run_off()
    assert not stopped
    expected = accounts.total([product.reference(row) for row in range(10)], product.book["count"])
    assert accounts.error(found, expected) < 1e-8
    monkeypatch.setattr(tallies, "LEAST_POLICIES", np.inf)
    assert_alike(found, product.run_off(rtol=1e-10))


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize("rtol", [1e-5, 1e-11, 1e-13])
def test_other_tolerances(seed, rtol, stopped):
    product = Product(seed)
    expected = accounts.total([product.reference(row) for row in range(10)], product.book["count"])
    assert accounts.error(product.run_off(rtol=rtol), expected) < max(rtol, 1e-11)


def repeated(product, count):
    book = {name: np.resize(column, count) for name, column in product.book.items()}
    return book | {"issue_age": np.linspace(20, 60, count)}


@pytest.mark.parametrize("seed", [0, 2])
def test_threads_change_nothing(seed):
    product = Product(seed)
    book = repeated(product, 3000)
    assert product.run_off(book, threads=1).equals(product.run_off(book, threads=3))


@pytest.mark.parametrize("stepwise", [True, False])
def test_policies_that_are_too_fast_stop_and_the_rest_do_not(stepwise, stopped, monkeypatch):
    contract, book = Product(0).contract(), repeated(Product(0), 40)
    book["lapses"] = np.resize([0.1, 0.1, 3.0, 80.0], 40)
    dying = 2e-4 * th.exp(0.08 * (th.floor(th.age) if stepwise else th.age))
    basis = th.Basis(th.Model({(A, D): dying, (A, L): th.col("lapses")}), 0.04)
    prudent = th.Basis(basis.model.scaled({L: 0.9, D: 1.2}), 0.02)
    found = run_off(contract, basis, book, reserving=prudent)
    assert 10 <= sum(stopped) <= 20
    monkeypatch.setattr(tallies, "LEAST_POLICIES", np.inf)
    assert_alike(found, run_off(contract, basis, book, reserving=prudent, rtol=1e-10))


def test_a_reserve_that_loses_its_digits_going_forward_is_not_used(stopped, monkeypatch):
    contract = th.Contract(30, {"death": th.On(D, 100)}, {"level": th.While(A, frequency=12)})
    basis, prudent = (th.Basis(th.Model({(A, D): rate}), 0.03) for rate in (0.01, 1.0))
    book = {"issue_age": [40, 50], "elapsed": [0.3, 25], "premium": [2, 3]}
    found = run_off(contract, basis, book, reserving=prudent)
    monkeypatch.setattr(tallies, "LEAST_POLICIES", np.inf)
    assert_alike(found, run_off(contract, basis, book, reserving=prudent, rtol=1e-10))


def test_a_floor_in_an_amount_is_left_to_the_route_that_stops(stopped):
    product = Product(0)
    benefits = {"death": th.On(D, 100), "surrender": th.On(L, th.maximum(0, 0.8 * th.reserve))}
    contract = th.Contract(5, benefits, {"level": th.While(A, frequency=12)})
    run_off(contract, product.basis(0), {"issue_age": 40, "premium": 1}, reserving=product.basis(1))
    assert stopped == [1]


@pytest.mark.parametrize("seed", [0, 2])
def test_a_bad_row_is_named_as_it_is_with_stops(seed, stopped):
    product = Product(seed)
    basis = product.basis(0)
    prudent = th.Basis(basis.model.scaled({D: th.col("rating")}), 0.01)
    book = product.book | {"rating": np.where(np.arange(10) == 6, -1.0, 1.0)}
    with pytest.raises(th.InputError, match=r"rating|dead"):
        run_off(product.contract(), basis, book, reserving=prudent)
    assert stopped == [1]


@pytest.mark.parametrize("seed", [0, 2])
def test_the_profit_test_has_the_same_signature(seed, stopped, monkeypatch):
    product = Product(seed)
    arguments = product.contract(), product.basis(0), product.book
    found = profit_test(*arguments, reserving=product.basis(1), discount=0.1)
    assert not stopped
    monkeypatch.setattr(tallies, "LEAST_POLICIES", np.inf)
    expected = profit_test(*arguments, reserving=product.basis(1), discount=0.1)
    assert found.signature == pytest.approx(expected.signature, abs=1e-8 * expected.pv_premiums)


@pytest.mark.parametrize("stepwise", [True, False])
@pytest.mark.parametrize("term", [None, 20])
def test_whole_life_reinsurance_states_and_groups(stepwise, term, stopped, monkeypatch):
    dying = 2e-4 * th.exp(0.08 * th.minimum(th.floor(th.age) if stepwise else th.age, 100))
    rates = {(A, D): dying, (A, L): 0.03} | ({} if stepwise else {(A, S): 0.02, (S, D): 2 * dying})
    basis = th.Basis(th.Model(rates), 0.04)
    prudent = th.Basis(basis.model.scaled({D: 1.1}), th.Curve.from_spot(KNOTS, KNOTS / 100))
    contract = th.Contract(
        term,
        {"death": th.On(D, 100, frequency=12)},
        {"level": th.While(A, frequency=12, end=10)},
        ceded={"share": th.On(D, 40, frequency=12), "cost": th.While(A, -0.5, frequency=4)},
    )
    book = {
        "issue_age": [40.0, 55.3, 61.7, 45.0],
        "elapsed": [0.0, 3.21, 9.95, 20.0],
        "premium": [3.0, 4.0, 5.0, 3.0],
        "state": [A, A if stepwise else S, A, A],
        "branch": ["north", "south", "north", "north"],
    }
    found = run_off(contract, basis, book, reserving=prudent, by="branch")
    assert term is None or not stopped
    monkeypatch.setattr(tallies, "LEAST_POLICIES", np.inf)
    expected = run_off(contract, basis, book, reserving=prudent, by="branch", rtol=1e-10)
    both = found.join(expected, on=["branch", "end"], how="full").fill_null(0)
    for name in found.columns[3:]:
        miss = (both[name] - both[f"{name}_right"]).abs()
        # Whole life is cut off where its payments are negligible, which is no exact date.
        assert (miss.head(600) if "count" in name else miss).max() < 1e-7, name


@pytest.mark.parametrize("frequency", [4, 12])
def test_the_bound_holds_for_a_short_policy_at_any_rate(frequency, stopped, monkeypatch):
    """Few instalments, and rates on both sides of where each series gives up."""
    lapses = th.col("lapses") * th.exp(0.01 * th.time)
    basis = th.Basis(th.Model({(A, D): 0.001, (A, L): lapses}), 0.01)
    prudent = th.Basis(basis.model.scaled({L: 0.5}), 0.0)
    premiums = {"level": th.While(A, frequency=frequency)}
    contract = th.Contract(1, {"death": th.On(D, 10)}, premiums)
    for rate in np.geomspace(0.05, 20, 40):
        policy = {"issue_age": 40, "elapsed": 0.47, "premium": 1, "lapses": rate}
        monkeypatch.setattr(tallies, "LEAST_POLICIES", 1)
        found = run_off(contract, basis, policy, reserving=prudent)
        monkeypatch.setattr(tallies, "LEAST_POLICIES", np.inf)
        assert_alike(found, run_off(contract, basis, policy, reserving=prudent, rtol=1e-11))
    assert 40 < len(stopped) < 70
