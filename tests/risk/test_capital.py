"""Capital against closed forms, and the example of Solvency II."""

import pickle
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import thiele as th
from thiele import risk
from thiele._policies import batches
from thiele.cli import main
from thiele.risk import CostOfCapital, Stress
from thiele.risk.charges import CapitalJob

BOOK = Path(__file__).parents[2] / "examples/book"
BASIS = th.Basis(th.Model({("in", "out"): th.force(0.1)}), 0.05)
CONTRACT = th.Contract(
    3, {"end": th.At(3, "in", th.col("sum"))}, ceded={"share": th.At(3, "in", th.col("sum") / 4)}
)
POLICIES = {"issue_age": 40, "sum": [100, -30, 50], "count": [1, 2, 1], "kind": ["b", "a", "b"]}
STRESSES = {
    "exit": {"up": Stress(probability={"out": 2}), "down": Stress(probability={"out": 0.5})},
    "interest": BASIS.stressed(interest_shift=-0.05),
    "benign": [{"out": 3}, {"out": 2}],
}
MATRIX = [[1, 0.5, 0.2], [0.5, 1, 0], [0.2, 0, 1]]
UNIT = (0.9 / 1.05) ** 3
A, B = 90 * ((0.95 / 1.05) ** 3 - UNIT), 90 * (0.9**3 - UNIT)
TOTAL = np.sqrt(A * A + A * B + B * B)


def capital(correlation=MATRIX, margin=None, **options):
    return risk.capital(CONTRACT, BASIS, POLICIES, STRESSES, correlation, margin, **options)


@pytest.mark.parametrize("matrix", [MATRIX, {("interest", "exit"): 0.5, ("exit", "benign"): 0.2}])
def test_charges_and_their_allocation(matrix):
    found = capital(matrix, by="kind")
    assert found.charges == pytest.approx({"exit": A, "interest": B, "benign": 0})
    assert found.risks["worst"].to_list() == ["down", None, "1"]
    assert (found.total, found.reserve) == pytest.approx((TOTAL, 90 * UNIT))
    shares = np.array([A * (A + B / 2), B * (B + A / 2), 0]) / TOTAL
    assert found.risks["allocated"].to_numpy() == pytest.approx(shares)
    assert found.groups["kind"].to_list() == ["a", "b"]
    assert found.groups["allocated"].to_list() == pytest.approx([-TOTAL * 2 / 3, TOTAL * 5 / 3])
    assert found.margin is None
    assert "diversification" in repr(found)


def test_net_of_reinsurance():
    found = risk.capital(CONTRACT.net(), BASIS, POLICIES, STRESSES, MATRIX)
    assert found.total == pytest.approx(0.75 * TOTAL)


def test_no_charge_at_all():
    found = risk.capital(CONTRACT, BASIS, POLICIES, {"exit": {"out": 2}}, [[1]], by="kind")
    assert found.total == 0
    assert found.groups["allocated"].to_list() == [0, 0]


@pytest.mark.parametrize(
    ("driver", "shares"),
    [
        ([4, 2, 1], [1, 0.5, 0.25]),
        ("count_in", [1, 0.9, 0.81]),
        ("reserve", [1, 1.05, 1.05**2]),
        ("benefits", [1, 1.05, 1.05**2]),
    ],
)
def test_the_margin(driver, shares):
    found = capital(margin=CostOfCapital(0.06, driver, taper=0.8, floor=0.7))
    costs = np.array(shares) * [1, 0.8, 0.7] / 1.05 ** np.arange(1, 4)
    assert found.margin == pytest.approx(0.06 * TOTAL * costs.sum())


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ([0, 1], "starts at 0"),
        ([1, -1], "changes sign"),
        ("premiums", "starts at 0"),
        ("count_out", "starts at 0"),
        ("reserves", 'Did you mean "reserve"'),
    ],
)
def test_bad_drivers(driver, message):
    with pytest.raises(th.InputError, match=message):
        capital(margin=CostOfCapital(0.06, driver))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(2), "each of the 3"),
        (2 * np.eye(3), "diagonal"),
        (np.triu(MATRIX), "not symmetric"),
        ({("exit", "benign"): 0.1, ("benign", "exit"): 0.2}, "not symmetric"),
        (1.9 * np.eye(3) - 0.9, "not positive semi-definite"),
        ({("exit", "benign"): 25}, "from -1 to 1"),
        ({("exit", "benin"): 0}, 'Did you mean "benign"'),
        (np.full((3, 3), np.nan), "finite"),
        (pl.DataFrame(np.eye(3), schema=["benign", "exit", "interest"]), "the columns"),
    ],
)
def test_bad_correlations(matrix, message):
    with pytest.raises(th.InputError, match=message):
        capital(matrix)


def test_pieces_add_up_and_bad_rows_can_be_set_aside():
    margin = CostOfCapital(0.06, "count_in")
    job = pickle.loads(
        pickle.dumps(CapitalJob(CONTRACT, BASIS, STRESSES, MATRIX, margin, ("kind",)))
    )
    rows, faults = pl.DataFrame(POLICIES).with_columns(elapsed=0.0), []
    late = rows[:1].with_columns(elapsed=9.0)
    frames = [pl.concat([late, rows[:2]]), rows[:0], rows[2:]]
    pieces = [job.piece(c, faults.extend) for x in frames for c in batches.chunks(x, job.needs)]
    found, whole = (
        job.result(pickle.loads(pickle.dumps(pieces))),
        capital(MATRIX, margin, by="kind"),
    )
    assert len(faults) == 1
    assert found.margin == pytest.approx(whole.margin)
    assert found.groups["allocated"].to_list() == pytest.approx(whole.groups["allocated"].to_list())


def test_the_example(tmp_path, monkeypatch, capsys):
    product, policies, file = (BOOK / x for x in ("product.toml", "policies.csv", "solvency2.toml"))
    book = *th.read_product(product), policies
    stresses, pairs, _ = risk.read_stresses(file)
    found = risk.capital(*book, stresses, pairs, by="product")
    assert len(pairs) == 21
    assert found.groups["allocated"].sum() == pytest.approx(found.total, rel=1e-13)
    assert min(found.charges.values()) > 0
    reserves = risk.scenarios(*book, stresses["lapse"])["reserve"].to_numpy()
    assert found.charges["lapse"] == pytest.approx(reserves.max() - reserves[0])
    arguments = ["thiele", "capital", product, policies, file, "-o", tmp_path / "charges.csv"]
    monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(SystemExit, match="0"):
        main()
    assert f"{found.total:,.2f}" in capsys.readouterr().out
    assert pl.read_csv(tmp_path / "charges.csv")["allocated"].sum() == pytest.approx(found.total)


def test_a_policy_leaves_a_count_when_it_matures():
    contract = th.Contract(th.col("term"), {"end": th.At(th.col("term"), "in")})
    book, margin = (
        {"issue_age": 40, "term": [1, 3, 2], "elapsed": [0, 0, 2]},
        CostOfCapital(0.06, "count_in"),
    )
    found = risk.capital(contract, BASIS, book, {"exit": {"out": 0.5}}, [[1]], margin)
    assert found.run_off["driver"].to_list()[1:] == pytest.approx([0.9, 0.81])


def test_a_stress_chosen_by_a_column_leaves_each_policy_its_own_product_in_the_driver():
    contract = th.by("kind", {"a": CONTRACT, "b": th.Contract(2, {"end": th.At(2, "in", 1)})})
    stresses = {"exit": th.by("sex", {"F": Stress(probability={"out": 0.5}), "M": Stress()})}
    book = {"issue_age": 40, "sum": 1, "kind": ["a", "a", "b"], "sex": ["F", "M", "M"]}
    for rows, counts in ((2, [2, 1.8, 1.62]), (3, [3, 2.7, 1.62])):
        policies = pl.DataFrame(book).head(rows)
        found = risk.capital(
            contract, BASIS, policies, stresses, [[1]], CostOfCapital(0.06, "count_in")
        )
        assert found.run_off["driver"].to_list() == pytest.approx(counts)


def test_a_projected_driver_is_refused_by_name_with_interest_by_state():
    basis = th.Basis(BASIS.model, {"in": 0.05, "out": 0.01})
    margin = CostOfCapital(0.06, "reserve", discount=0.05)
    with pytest.raises(th.InputError, match="a margin whose driver is projected"):
        risk.capital(CONTRACT, basis, POLICIES, {"exit": {"out": 0.5}}, [[1]], margin)
