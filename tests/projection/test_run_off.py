"""The run-off, against matrix exponentials, each policy's own figures, and its other route."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.integrate import quad_vec
from scipy.linalg import expm

import thiele as th
from thiele.projection import profit_test, run_off

H, S, D, L = "healthy", "sick", "dead", "lapsed"


def sources(frame):
    return frame.select(pl.sum_horizontal(pl.col("^profit_.*$"))).to_series().to_numpy()


def test_every_column_against_matrix_exponentials():
    keys = [(H, S), (S, H), (H, D), (S, D)]
    expected, assumed, deltas = [0.05, 0.5, 0.01, 0.04], [0.07, 0.4, 0.012, 0.04], (0.05, 0.02)
    basis, reserving = (
        th.Basis(th.Model(dict(zip(keys, rates, strict=True))), np.expm1(delta))
        for rates, delta in zip((expected, assumed), deltas, strict=True)
    )
    contract = th.Contract(
        3,
        {"income": th.While(S, 10), "death": th.On(D, 50)},
        {"level": th.While(H)},
        {"cost": th.While(H, 0.2)},
    )
    policy = {"issue_age": 40, "elapsed": 0.5, "premium": 1.5, "count": 4}
    found = run_off(contract, basis, policy, reserving=reserving, frequency=2)

    def generator(r):
        return np.array([[-r[0] - r[2], r[0], r[2]], [r[1], -r[1] - r[3], r[3]], [0, 0, 0]])

    def p(t):
        return 4 * expm(generator(expected) * t)[0]

    def v(t):
        a = generator(assumed) - deltas[1] * np.eye(3)
        return np.linalg.solve(a, expm(a * (2.5 - t)) - np.eye(3)) @ [-1.3 + 50 * 0.012, 12, 0]

    def rates(t, end):
        (h, s, _), (vh, vs, _) = p(t), v(t)
        paid = np.array([1.5 * h, 10 * s + 50 * (0.01 * h + 0.04 * s), 0.2 * h])
        gains = [
            0.02 * h * (vs - vh),
            -0.1 * s * (vh - vs),
            0.002 * h * (50 - vh),
            0,
            0.03 * p(t) @ v(t),
        ]
        return np.append(
            paid, np.exp(deltas[0] * (end - t)) * np.array([paid @ [1, -1, -1], *gains])
        )

    assert found.height == 5
    for row in found.iter_rows(named=True):
        start, end = row["start"], row["end"]
        *paid, net, a, b, c, d, e = quad_vec(lambda t, end=end: rates(t, end), start, end)[0]
        opening, closing = p(start) @ v(start), p(end) @ v(end)
        assert [row[name] for name in ("premiums", "benefits", "expenses")] == approx(paid)
        assert [row[f"count_{state}"] for state in (H, S, D)] == approx(p(end))
        assert row["reserve"] == approx(closing, abs=1e-9)
        assert row["profit"] == approx(opening * np.exp(deltas[0] / 2) + net - closing, abs=1e-8)
        by_source = [row[f"profit_{x}_to_{y}"] for x, y in keys] + [row["profit_interest"]]
        assert by_source == approx([a, b, c, d, e], abs=1e-8)


def product(extra=0.0, moves=False, interest=None, surrender=20):
    """Claims paid late, dates that do not coincide, and reinsurance."""

    def basis(factor, rate):
        rates = {
            (H, S): factor * 0.02 * th.exp(0.03 * (th.age - 40)),
            (S, H): 0.5 / factor + extra,
            (H, D): th.Table.from_q(factor * np.linspace(0.002, 0.05, 40), 30),
            (S, D): 0.03,
            (H, L): 0.04,
        }
        dated = {(H, L): th.Move(0.1 / factor, frequency=1), (S, H): th.Move(0.2 * factor, at=2.6)}
        return th.Basis(th.Model(rates, dated if moves else {}), rate)

    contract = th.Contract(
        th.col("term"),
        {
            "income": th.While(S, 100, frequency=4, timing="arrear"),
            "death": th.On(D, 500, frequency=1),
            "surrender": th.On(L, surrender, frequency=2),
            "bonus": th.At(th.col("term"), H, 30),
        },
        {"level": th.While(H, frequency=2)},
        {"initial": th.At(0, H, 8), "handling": th.On([S, L], 3)},
        {"recoveries": th.On(D, 200, frequency=1), "cost": th.While(H, -0.1 * th.premium)},
    )
    curve = th.Curve.from_spot([1, 3], [0.03, 0.05])
    return contract, basis(1, curve if interest is None else interest), basis(1.3, 0.02)


BOOK = {
    "issue_age": [35, 47.3, 50, 40],
    "term": [4, 4.6, 3, 2],
    "elapsed": [0, 1.1, 1, -0.7],
    "state": [H, H, S, H],
    "premium": [12.0, 25, 30, 20],
    "count": [2, 1, 0.5, 3],
    "rate": [0.01, 0.02, 0.03, 0.04],
    "office": ["north", "south", "north", None],
}
IN_FORCE = {name: column[:3] for name, column in BOOK.items()}
VARIANTS = [
    {},
    {"moves": True},
    {"interest": th.col("rate") + 0.002 * th.time},
    {"moves": True, "surrender": th.maximum(0, 0.8 * th.reserve)},
    {"extra": 2 * th.exp(-3 * th.duration)},
]


@pytest.mark.parametrize("variant", VARIANTS)
def test_on_its_own_basis_there_is_no_profit_and_the_flows_are_the_portfolios(variant):
    contract, basis, _ = product(**variant)
    found = run_off(contract, basis, IN_FORCE, frequency=4)
    profits = found.select(pl.col("^(net_)?profit.*$")).to_numpy()
    assert profits == approx(0, abs=1e-4 if "extra" in variant else 1e-6)
    flows = th.portfolio_cashflows(contract, basis, IN_FORCE, frequency=4)
    for kind in ("premiums", "benefits", "expenses", "ceded"):
        paid = flows.filter(kind=kind).group_by("end").agg(pl.col("amount").sum()).sort("end")
        assert found[kind].to_numpy() == approx(paid["amount"].to_numpy(), rel=1e-5, abs=1e-7)
    assert found["outstanding"].max() > 1
    assert found.select("reserve", "outstanding").row(-1) == approx((0, 0), abs=1e-9)


def test_reserves_are_the_discounted_later_cash_flows():
    contract, basis, _ = product(interest=0.03, extra=2 * th.exp(-3 * th.duration))
    policy = {"issue_age": 35, "term": 4, "premium": 12}
    found = run_off(contract, basis, policy, frequency=1)
    v = th.value(contract, basis, policy)
    assert found["reserve"][:3].to_list() == approx(v.population_reserve([1, 2, 3]), rel=1e-5)


@pytest.mark.parametrize("floor", [None, 0, 5])
@pytest.mark.parametrize("variant", VARIANTS[:4])
def test_reserves_are_each_policys_own(variant, floor):
    contract, basis, reserving = product(**variant)
    policy = {"issue_age": 47.3, "term": 4.6, "elapsed": 1.1, "premium": 25, "rate": 0.01}
    found = run_off(contract, basis, policy, reserving=reserving, frequency=10, floor=floor)[:34]
    times, v = 1.1 + found["end"].to_numpy(), th.value(contract, reserving, policy)
    p = th.life_table(basis.model, policy, times).probabilities
    for name, reserve in (("reserve", v.reserve), ("net_reserve", v.net_reserve)):
        own = np.array([reserve(times, state) for state in (H, S)]).T
        held = own if floor is None else np.maximum(own, floor)
        assert found[name].to_numpy() == approx((p[:, :2] * held).sum(axis=1), rel=1e-7)
    assert found.select(pl.col("^count_.*$")).to_numpy() == approx(p)


@pytest.mark.parametrize("rules", [{}, {"net": True}, {"floor": 0}])
@pytest.mark.parametrize("variant", VARIANTS[:3])
def test_switching_bases_gives_the_same_as_thieles_equations(variant, rules):
    """The routes share each source's product with the others differently, which is slight."""
    found, expected = (
        run_off(contract, basis, BOOK, reserving=reserving, frequency=3, future=True, **rules)
        for contract, basis, reserving in (product(0 * th.duration, **variant), product(**variant))
    )
    assert found.columns == expected.columns
    for column in expected:
        slack = 0.04 * expected["profit"].abs().median() if column.name.startswith("profit_") else 0
        slack += 0.05 * column.abs().max() if column.name.startswith("profit_") else 1e-3
        assert found[column.name].to_numpy() == approx(column.to_numpy(), abs=slack), column.name
    assert sources(expected) == approx(expected["profit"].to_numpy())


@pytest.mark.parametrize("variant", VARIANTS[:4])
def test_a_source_gives_nothing_unless_its_assumption_differs(variant):
    """The first transition that differs gets the remainder, so this checks all of the others."""
    contract, basis, reserving = product(**variant)
    nearly = th.Basis(reserving.model.scaled({(H, D): 1.0}), 0.02)
    expected = th.Basis(
        th.Model(
            {**basis.model.transitions, (H, S): reserving.model.transitions[H, S] * 1.0000001},
            basis.model.moves,
        ),
        basis.interest,
    )
    for rules in ({}, {"net": True}, {"floor": 0}):
        found = run_off(contract, expected, BOOK, reserving=nearly, future=True, **rules)
        assert found["profit_healthy_to_sick"].to_numpy() == approx(0, abs=1e-5)
        assert found["profit_sick_to_healthy"].abs().max() > 0.01


def test_groups_products_and_files_add_up(tmp_path):
    contract, basis, reserving = product()
    lives = th.Model({("alive", D): th.Table.from_q([0.3, 0.5, 1], 40)})
    annuity = th.products.life_annuity(10, frequency=1)
    pensioner = {"issue_age": 40, "premium": 15.0}
    rows = [{**row, "product": "IP"} for row in pl.DataFrame(IN_FORCE, strict=False).to_dicts()]
    rows.append({**pensioner, "elapsed": 0.0, "count": 1.0, "product": "ANN"})
    pl.DataFrame(rows).write_parquet(path := tmp_path / "book.parquet")
    bases = [
        th.by("product", {"IP": b, "ANN": th.Basis(lives, i)})
        for b, i in ((basis, 0.04), (reserving, 0.01))
    ]
    both = th.by("product", {"IP": contract, "ANN": annuity})
    found = run_off(both, bases[0], path, reserving=bases[1], frequency=1, by="product")
    alone = run_off(contract, basis, IN_FORCE, reserving=reserving, frequency=1)
    assert found.filter(product="IP").select(alone.columns).to_numpy() == approx(alone.to_numpy())
    pensions = found.filter(product="ANN")
    assert pensions["count_alive"].to_list() == approx(
        [0.7, 0.35, 0.0][: pensions.height], abs=1e-12
    )
    assert pensions["reserve"][0] == approx(0.7 * (10 + 5 / 1.01))
    assert pensions["net_profit"].to_list() == pensions["profit"].to_list()


def test_natural_premiums_hold_no_reserve_on_their_own_basis():
    basis = th.Basis(th.Model({("alive", D): 0.1}), 0.0)
    contract = th.Contract(3, {"death": th.On(D)}, th.Natural())
    worse = basis.stressed({D: 2})
    found = run_off(contract, worse, {"issue_age": 40}, frequency=1)
    assert found["profit"].to_numpy() == approx(0, abs=1e-9)
    found = run_off(contract, basis, {"issue_age": 40}, reserving=worse, frequency=1)
    short = np.exp(-0.1) - np.exp(-0.2)
    assert found["reserve"].to_list() == approx(
        [np.exp(-0.1) * short * (1 + np.exp(-0.2)), np.exp(-0.2) * short, 0]
    )


def test_no_policies_and_bad_input():
    contract, basis, _ = product()
    assert run_off(contract, basis, pl.DataFrame(IN_FORCE, strict=False).clear()).height == 0
    with pytest.raises(th.InputError, match=r"grouped by .reserve"):
        run_off(contract, basis, IN_FORCE, by="reserve")
    with pytest.raises(th.InputError, match=r"row 4.*future"):
        run_off(contract, basis, BOOK)
    by_state = th.Basis(basis.model, {H: 0.1, S: 0.2, D: 0.0, L: 0.0})
    with pytest.raises(th.InputError, match=r"cannot take interest by state"):
        run_off(contract, basis, IN_FORCE, reserving=by_state)


def two_exits(lapses=0.05):
    return th.Basis(th.Model({(H, D): th.makeham(2e-4, 3e-6, 1.124), (H, L): lapses}), 0.03)


def test_policies_that_have_left_add_nothing_to_the_profit():
    contract = th.Contract(
        5, {"death": th.On(D, 100)}, {"level": th.While(H)}, ceded={"share": th.On(D, 40)}
    )
    policies = pl.DataFrame({"issue_age": 60, "elapsed": 1, "premium": 2, "state": [H, D, L]})
    books = policies, policies[0], policies[1:]
    every, living, _ = (run_off(contract, two_exits(), book) for book in books)
    assert every["net_reserve"].to_numpy() == approx(living["net_reserve"].to_numpy())
    test = {"reserving": two_exits(0.0), "discount": 0.1}
    every, living, gone = (profit_test(contract, two_exits(), book, **test) for book in books)
    assert every.signature == approx(living.signature)
    assert gone.npv == 0


def test_a_product_is_counted_to_its_term_when_its_payments_end_sooner():
    early, late = (th.Contract(10, {"sum": th.At(t, H, 1)}) for t in (2, 10))
    contract = th.by("product", {"early": early, "late": late})
    policies = {"issue_age": [40, 40], "elapsed": [1, 1], "product": ["early", "late"]}
    found = run_off(contract, two_exits(), policies, frequency=1)
    alone = run_off(late, two_exits(), {"issue_age": 40, "elapsed": 1}, frequency=1)
    assert found["count_healthy"].to_numpy() == approx(2 * alone["count_healthy"].to_numpy())


@pytest.mark.parametrize("size", [4, 400])
@pytest.mark.parametrize(
    "rates",
    [
        {},
        {(H, L): 0.05},
        {(H, S): 0.1, (S, D): 0.5 + th.exp(-th.duration), (H, L): 0.05},
    ],
)
def test_the_dead_stay_counted_under_a_contract_for_life(size, rates):
    size = 2 if (H, S) in rates else size
    table = th.Table.from_q([*np.linspace(0.05, 0.5, 20), 1], first_age=80)
    basis = th.Basis(th.Model({(H, D): table, **rates}), 0.03)
    contract = th.Contract(None, {"death": th.On(D, 100)}, {"level": th.While(H, frequency=12)})
    policies = {
        "issue_age": np.linspace(80, 97, size).round(),
        "elapsed": np.resize([0, 0.3, 1], size),
        "state": np.resize([H, H, H, D], size),
    }
    found = run_off(contract, basis, policies, frequency=2)
    assert found.select(pl.col("^count_.*$")).to_numpy().sum(axis=1) == approx(size)
