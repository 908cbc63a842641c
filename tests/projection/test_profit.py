"""Profit tests and prices: the textbook's case, and plain recursions."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import thiele as th
from thiele import projection
from thiele.projection.returns import internal_rates

A, D, S = "alive", "dead", "sick"
POLICY = {"issue_age": 60, "premium": 1500}


def textbook(discrete=False, initial=700):
    """The term insurance of Dickson, Hardy and Waters's chapter on emerging costs."""

    def basis(first, interest):
        q = first + 0.001 * th.floor(th.time)
        moves = {(A, D): th.Move(q, frequency=1)}
        return th.Basis(
            th.Model({}, moves) if discrete else th.Model({(A, D): th.force(q)}), interest
        )

    contract = th.Contract(
        10,
        {"death": th.On(D, 100_000, frequency=1)},
        {"level": th.While(A, frequency=1)},
        {"initial": th.At(0, A, initial), "renewal": th.While(A, 0.035 * th.premium, frequency=1)},
    )
    return contract, basis(0.010, 0.055), basis(0.011, 0.04)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_textbook_case(discrete):
    contract, basis, reserving = textbook(discrete)
    options = {"reserving": reserving, "discount": 0.1, "net": True}
    t = projection.profit_test(contract, basis, POLICY, **options)
    signature = [121.17, 125.72, 128.95, 130.84, 131.39, 130.56, 128.35, 124.75, 119.76, 113.37]
    assert t.signature == approx([-700, *signature], abs=0.005)
    assert (t.npv, t.payback) == (approx(74.13, abs=5e-5), 9)
    assert (t.irr, t.margin) == approx((0.124251, 0.007655), abs=5e-7)
    reserves = [0, 410.05, 740.88, 988.90, 1150.10, 1219.94, 1193.37, 1064.74, 827.76, 475.45, 0]
    alive = np.cumprod([1, *(0.99 - 0.001 * np.arange(10))])
    assert t.to_frame()["reserve"].to_numpy() / alive == approx(reserves, abs=0.005)
    assert "12.4251%" in repr(t)

    bare = projection.profit_test(contract, basis, POLICY, reserving=None, discount=0.1)
    assert bare.npv == approx(270.39, abs=0.005)
    zeroised = projection.profit_test(contract, basis, POLICY, **options, zeroise=True)
    assert (zeroised.npv, zeroised.irr) == (approx(189.31, abs=0.005), approx(0.2904, abs=5e-5))
    assert zeroised.signature[1:].min() > -1e-6

    loaded = textbook(discrete, 400 + 0.2 * th.premium)[0]
    assert projection.price(loaded, basis, POLICY, **options, margin=0.05) == approx(
        1575.21, abs=0.005
    )


def disability(extra=0.0):
    def basis(factor, interest):
        rates = {
            (A, S): factor * 0.01 * th.exp(0.04 * (th.age - 40)),
            (S, A): 0.4 / factor + extra,
            (A, D): 0.004,
            (S, D): 0.03 * factor,
        }
        return th.Basis(th.Model(rates), interest)

    contract = th.Contract(
        th.col("term"),
        {
            "income": th.While(S, 1000, frequency=4, timing="arrear"),
            "death": th.On(D, 5000 + 2 * th.premium, frequency=2),
            "bonus": th.At(th.col("term"), A, 300),
        },
        {"level": th.While(A, frequency=12)},
        {"initial": th.At(0, A, 80), "upkeep": th.While([A, S], 5 + 0.02 * th.premium)},
    )
    return contract, basis(1, th.Curve.from_spot([2, 9], [0.03, 0.045])), basis(1.2, 0.02)


BOOK = {
    "issue_age": [30, 41.5, 50],
    "term": [6.5, 7.25, 5],
    "elapsed": [0.2, 2.3, 1],
    "state": [A, A, S],
    "premium": [150.0, 160, 170],
    "count": [2, 1, 0.5],
}
RULES = [{}, {"net": True}, {"floor": 0}, {"net": True, "floor": 20}, {"zeroise": True}]


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("frequency", [1, 12])
def test_at_the_earned_rate_the_reserves_do_not_matter(rules, frequency):
    contract, basis, reserving = disability()
    t = projection.profit_test(
        contract,
        basis,
        BOOK,
        reserving=reserving,
        discount=basis.interest,
        frequency=frequency,
        **rules,
    )
    values = th.value_portfolio(contract, basis, BOOK)
    assert t.npv == approx(-values["reserve"].to_numpy() @ BOOK["count"], rel=1e-7)
    assert t.pv_premiums == approx(values["pv_premiums"].to_numpy() @ BOOK["count"])


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("target", [{"margin": 0.08}, {"npv": 25.0}, {"irr": 0.12}])
@pytest.mark.parametrize("frequency", [1, 4])
def test_a_price_earns_its_target(rules, target, frequency):
    contract, basis, reserving = disability()
    options = {"reserving": reserving, "discount": 0.09, "frequency": frequency, **rules}
    book = pd.DataFrame(BOOK).iloc[:2]
    prices = projection.price(contract, basis, book, **options, **target)
    assert list(prices.columns) == ["id", "premium"]
    ((name, wanted),) = target.items()
    for policy, premium in zip(book.to_dict("records"), prices["premium"], strict=True):
        t = projection.profit_test(
            contract, basis, {**policy, "premium": premium, "count": 1}, **options
        )
        if name == "irr":
            assert t.signature @ 1.12**-t.times == approx(0, abs=1e-5)
        else:
            assert getattr(t, name) == approx(wanted, rel=1e-6)


@pytest.mark.parametrize("rules", RULES[:3])
def test_prices_with_duration(rules):
    book = {name: column[:2] for name, column in BOOK.items()}
    found, expected = (
        projection.price(c, b, book, reserving=r, discount=0.09, margin=0.05, **rules)["premium"]
        for c, b, r in (disability(0 * th.duration), disability())
    )
    assert found.to_numpy() == approx(expected.to_numpy(), rel=1e-5)


def test_a_contract_for_life_without_premiums_gets_a_single_one():
    def basis(force, interest):
        return th.Basis(th.Model({(A, D): force}), interest)

    annuity = th.Contract(None, {"income": th.While(A, frequency=1, timing="arrear")})
    p, held = np.exp(-0.1), 1 / (1.02 * np.exp(0.08) - 1)
    yearly = 1.04 * held - p * (1 + held)
    expected = held - yearly / (1.1 - p)
    options = {"reserving": basis(0.08, 0.02), "discount": 0.1, "npv": 0}
    for floor in (None, 0):
        found = projection.price(
            annuity, basis(0.1, 0.04), {"issue_age": 60}, **options, floor=floor
        )
        assert found == approx(expected, rel=1e-8)


def test_a_rate_of_return_that_is_missing_or_not_unique():
    def test(*amounts):
        sums = {f"s{k}": th.At(k, None, -x) for k, x in enumerate(amounts)}
        basis = th.Basis(th.Model({(A, D): 0.1}), 0.03)
        return projection.profit_test(
            th.Contract(2, sums), basis, POLICY, reserving=None, discount=0.05
        )

    twice, never = test(-100, 230, -132), test(5, 1, 1)
    assert (twice.irr, twice.irrs) == (None, approx((0.1, 0.2)))
    assert "not unique" in twice.irr_note
    assert (never.irr, never.irrs, never.margin, never.payback) == (None, (), None, 0)
    assert test(-100, 10, 10).payback is None
    close = np.poly([1.1, 1.10001])
    assert internal_rates(np.arange(3.0), close, np.zeros(3)) == approx((0.1, 0.10001), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": 0.99, "discount": 0.0}, "row 1.*no premium reaches the margin of 0.99"),
        ({"margin": 0.99, "floor": 0}, "row 1.*no premium reaches the margin of 0.99"),
        ({"margin": 5}, "write 5% as 0.05"),
        ({"npv": -1e9}, "even 0 would exceed it"),
        ({}, "needs one target"),
        ({"npv": 1, "irr": 0.1}, "needs one target"),
        ({"npv": 1, "discount": None}, "needs a discount"),
        ({"npv": 1, "reserving": th.risk.Stress()}, "reserving must be a th.Basis, not Stress"),
        ({"npv": 1, "frequency": 0}, "frequency must be"),
        ({"npv": 1, "reserving": th.Basis(th.Model({(A, D): 0.1}), 0)}, '"sick" must be in both'),
    ],
)
def test_bad_targets(options, message):
    contract, basis, reserving = disability()
    with pytest.raises(th.InputError, match=message):
        projection.price(
            contract, basis, BOOK, **({"reserving": reserving, "discount": 0.1} | options)
        )
