"""The bridge between two valuations, against closed forms, recursions and simulated years."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy.linalg import expm

import thiele as th
from thiele import col, projection
from thiele._policies import batches
from thiele.projection.bridge import buckets, run

MU, DELTA = 0.02, np.log(1.04)
LIFE = th.Basis(th.Model({("alive", "dead"): MU}), 0.04)
TERM = th.Contract(10, {"death": th.On("dead", col("sum"))}, {"level": th.While("alive")})
RATES = {
    ("well", "sick"): 0.2,
    ("sick", "well"): 0.6,
    ("well", "dead"): 0.02,
    ("sick", "dead"): 0.1,
}
HEALTH = th.Basis(th.Model(RATES), 0.04)
INCOME = th.Contract(10, {"income": th.While("sick", 1000)}, {"level": th.While("well")})
LAPSING = th.Basis(th.Model({("alive", "dead"): MU, ("alive", "lapsed"): 0.1}), 0.04)
CURVE = th.Curve.from_spot([1, 2, 5, 30], [0.01, 0.02, 0.03, 0.04])


def rows(ids, **columns):
    frame = pl.DataFrame({"id": list(ids)}, schema={"id": pl.String})
    given = {"issue_age": 40.0, "sum": 1000.0, "premium": 10.0, **columns}
    return frame.with_columns(
        pl.Series(name, x) if isinstance(x, list | np.ndarray) else pl.lit(x).alias(name)
        for name, x in given.items()
    )


def total(contract, basis, policies):
    count = policies["count"] if "count" in policies.columns else 1
    return (th.value_portfolio(contract, basis, policies)["reserve"] * count).sum()


def bridge(contract, bases, old, new, **options):
    """The movement, once it is seen to lead from one valuation to the other."""
    bases = bases if isinstance(bases, tuple) else (bases, bases)
    m = projection.movement(contract, bases, (old, new), **options)
    assert m.opening == pytest.approx(total(contract, bases[0], old), rel=1e-13)
    assert m.closing == pytest.approx(total(contract, bases[1], new), rel=1e-13)
    size = abs(m.opening) + sum(map(abs, m.steps.values()))
    assert abs(m.opening + sum(m.steps.values()) - m.closing) <= 1e-13 * size
    return m


def surprises(m, tolerance=1e-6):
    return {k for k, x in m.steps.items() if not k.startswith("expected") and abs(x) > tolerance}


def term_reserve(t, mu=MU, delta=DELTA, insured=1000, premium=10):
    return (mu * insured - premium) * -np.expm1(-(mu + delta) * (10 - t)) / (mu + delta)


def test_term_assurance_in_closed_form():
    old = rows("ab", elapsed=2.0, count=[100.0, 1.0])
    new = rows("abc", elapsed=[3.0, 3.0, 0.5], count=[95.0, 1.0, 2.0], sum=[1e3, 2e3, 1e3])
    model = th.Model({("alive", "dead"): 0.03})
    m = bridge(TERM, (LIFE, th.Basis(model, 0.02)), old, new)
    q = -np.expm1(-MU)
    t = np.linspace(0, 1, 2001)
    held = np.exp(-MU * t) * term_reserve(2 + t)

    def book(**basis):
        changed = term_reserve(3, insured=2000, **basis)
        return 95 * term_reserve(3, **basis) + changed + 2 * term_reserve(0.5, **basis)

    assert m.steps == pytest.approx(
        {
            "expected interest": 101 * DELTA * (held[1:] + held[:-1]).mean() / 2,
            "expected premiums": 101 * 10 * q / MU,
            "expected benefits": -101 * 1000 * q,
            "expected expenses": 0,
            "experience: alive -> dead": -(5 - 101 * q) * term_reserve(3),
            "changed data": term_reserve(3, insured=2000) - term_reserve(3),
            "new business": 2 * term_reserve(0.5),
            "assumption: alive -> dead": book(mu=0.03) - book(),
            "assumption: interest": book(mu=0.03, delta=np.log(1.02)) - book(mu=0.03),
            "assumption: premium basis": 0,
        }
    )
    assert m.transitions.row(0)[:3] == ("alive -> dead", 5, pytest.approx(101 * q))
    assert m.to_frame()["step"].to_list() == ["opening", *m.steps, "closing"]
    assert m.unexplained.is_empty()


YEARLY = th.Basis(th.Model({}, moves={("alive", "dead"): th.Move(0.1, frequency=1)}), 0.05)
ENDOWMENT = th.Contract(
    3,
    {"death": th.On("dead", 1000), "maturity": th.At(3, "alive", 500)},
    {"level": th.While("alive", frequency=1)},
    {"fee": th.While("alive", 2, frequency=1, timing="arrear")},
)


def test_payments_on_either_date():
    m = bridge(ENDOWMENT, YEARLY, rows("a", elapsed=1.0), rows("a", elapsed=2.0, count=0.9))
    assert m.steps["expected premiums"] == pytest.approx(10)
    assert m.steps["expected benefits"] == pytest.approx(-100)
    assert m.steps["expected expenses"] == pytest.approx(-1.8)
    assert m.steps["expected interest"] == pytest.approx(0.05 * (m.opening + 10))
    assert not surprises(m)


@pytest.mark.parametrize(
    ("elapsed", "shown", "paid"),
    [(2.0, True, 100), (2.0, False, 550), (2.5, False, 550), (3.0, False, 500)],
)
def test_a_term_that_ends_leaves_as_expected(elapsed, shown, paid):
    new = rows("a", elapsed=3.0, count=0.9).head(int(shown))
    m = bridge(ENDOWMENT, YEARLY, rows("a", elapsed=elapsed), new)
    assert m.steps["expected benefits"] == pytest.approx(-paid)
    assert not surprises(m)
    assert m.unexplained.is_empty()


@pytest.mark.parametrize("interest", [0.04, 0.04 + 1e-13 * th.time])
def test_claims_that_are_unpaid_on_the_closing_date(interest):
    contract = th.Contract(10, {"death": th.On("dead", 1000, frequency=1)})
    new = rows("a", elapsed=3.25, count=np.exp(-MU))
    m = bridge(contract, th.Basis(LIFE.model, interest), rows("a", elapsed=2.25), new)
    assert m.steps["expected benefits"] == pytest.approx(1000 * np.expm1(-0.75 * MU))
    owed = 1000 * (np.exp(-0.75 * MU) - np.exp(-MU)) * 1.04**-0.75
    assert m.steps["expected unpaid claims"] == pytest.approx(-owed)
    assert not surprises(m)


def test_three_states_against_the_matrix_exponential():
    generator = np.array([[-0.22, 0.2, 0.02], [0.6, -0.7, 0.1], [0, 0, 0]])
    p, states = expm(generator)[:2], ["well", "sick", "dead"]
    old = rows("abcdef", elapsed=2.0, state=["well"] * 3 + ["sick"] * 3, count=p.ravel())
    new = old.with_columns(elapsed=3.0, state=pl.Series(states * 2))
    assert not surprises(bridge(INCOME, HEALTH, old, new))

    m = bridge(INCOME, HEALTH, rows("a", elapsed=2.0), rows("a", elapsed=3.0, state="sick"))
    costs = generator[:2, :2] - DELTA * np.eye(2)
    w = np.linalg.solve(costs, (expm(7 * costs) - np.eye(2)) @ [-10, 1000])
    assert m.steps["experience: well -> sick"] == pytest.approx((1 - p[0, 1]) * (w[1] - w[0]))
    assert m.steps["experience: well -> dead"] == pytest.approx(p[0, 2] * w[0])


def test_several_moves_between_the_dates():
    basis = th.Basis(th.joint_life(LIFE.model, LIFE.model), 0.04)
    contract = th.Contract(10, {"pension": th.While(["alive/dead", "dead/alive"], 100)})
    old = rows("a", elapsed=0.0, second_issue_age=40.0)
    m = bridge(contract, basis, old, old.with_columns(elapsed=1.0, state=pl.lit("dead/dead")))
    assert m.transitions["actual"].to_list() == [0.5] * 4


MORTALITY = th.makeham(0.002, 2.7e-5, 1.124)
MOVING = th.Model(
    {("alive", "dead"): MORTALITY, ("alive", "lapsed"): 0.05},
    moves={("alive", "lapsed"): [th.Move(0.2, at=3), th.Move(0.01, frequency=4)]},
)
DEATH, MONTHLY = {"death": th.On("dead", 1000)}, {"level": th.While("alive", frequency=12)}
SAVING = {**DEATH, "maturity": th.At(10, "alive", 1000)}
CONTRACTS = {
    "for life": th.Contract(None, DEATH, MONTHLY),
    "surrender": th.Contract(
        None, {**DEATH, "s": th.On("lapsed", th.maximum(0, 0.9 * th.reserve - 5))}, MONTHLY
    ),
    "tariff": th.Contract(10, {**SAVING, "s": th.On("lapsed", 0.9 * th.pricing_reserve)}, MONTHLY),
    "natural": th.Contract(10, DEATH, th.Natural(frequency=1)),
    "late": th.Contract(10, {"claim": th.On(["dead", "lapsed"], 1000, frequency=2)}, MONTHLY),
    "early": th.Contract(10, {"death": th.On("dead", 1000, frequency=1, timing="advance")}),
    "net": th.Contract(10, SAVING, MONTHLY, ceded={"r": th.On("dead", 400)}).net(),
}


@pytest.mark.parametrize("interest", [0.03, CURVE, 0.02 + 0.002 * th.floor(th.time)])
@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize("elapsed", [0.0, 2.0, 2.3])
def test_a_year_as_expected_has_no_surprises(name, interest, elapsed):
    pricing = th.Basis(MOVING.scaled({"dead": 1.2}), 0.01)
    basis = th.Basis(MOVING, interest, premium_basis=pricing)
    p = th.life_table(MOVING, {"issue_age": 40, "elapsed": elapsed}, [elapsed + 1]).probabilities[0]
    old = rows("abc", elapsed=elapsed, count=p).drop("premium")
    new = old.with_columns(elapsed=elapsed + 1, state=pl.Series(MOVING.states))
    m = bridge(CONTRACTS[name], basis, old, new)
    assert surprises(m, 1e-5) <= {"curve roll", "valuation date"}
    assert ("curve roll" in m.steps) == (interest is CURVE)
    changed = basis.stressed({"lapsed": 1.5}, interest_shift=0.01)
    steps = bridge(CONTRACTS[name], (basis, changed), old, new).steps
    assert list(steps)[len(m.steps) :] == ["assumption: alive -> lapsed", "assumption: interest"]


def test_the_expected_steps_are_those_of_the_run_off():
    basis, old = th.Basis(MOVING, CURVE), rows("ab", elapsed=[2.3, 9.6], count=[1.0, 5.0])
    contract = th.Contract(10, SAVING, MONTHLY, {"fee": th.While("alive", 3)})
    m = bridge(contract, basis, old, old.clear())
    year = projection.run_off(contract, basis, old, frequency=1).row(0, named=True)
    for name, sign in {"interest": 1, "premiums": 1, "benefits": -1, "expenses": -1}.items():
        assert m.steps[f"expected {name}"] == pytest.approx(sign * year[name])


def test_interest_by_state():
    basis = th.Basis(HEALTH.model, {"well": 0.05, "sick": 0.0, "dead": 0.0})
    bridge(INCOME, basis, rows("a", elapsed=2.0), rows("a", elapsed=3.0))
    waiting = th.Contract(10, {"income": th.While("sick", 1000, waiting=0.5)})
    with pytest.raises(th.InputError, match="interest by state"):
        bridge(waiting, basis, rows("a", elapsed=2.0), rows("a", elapsed=3.0))


def test_the_roll_of_a_curve_is_apart_from_its_change():
    bond, safe = th.Contract(5, {"sum": th.At(5, "alive", 1)}), th.Model({("alive", "dead"): 0})
    bases = th.Basis(safe, CURVE), th.Basis(safe, 0.05)
    m = bridge(bond, bases, rows("a", elapsed=0.0), rows("a", elapsed=1.0))
    v = CURVE.discount
    assert m.steps["expected interest"] == pytest.approx(0.01 * v(5))
    assert m.steps["curve roll"] == pytest.approx(v(4) - v(5) / v(1))
    assert m.steps["assumption: interest"] == pytest.approx(1.05**-4 - v(4))


def test_premiums_are_reset_in_a_step_of_their_own():
    old, new = (rows("a", elapsed=t).drop("premium") for t in (2.0, 3.0))
    m = bridge(TERM, (LIFE, LIFE.stressed({"dead": 1.5})), old, new)
    assert m.steps["assumption: alive -> dead"] == pytest.approx(term_reserve(3, 0.03, premium=20))
    assert m.steps["assumption: premium basis"] == pytest.approx(-term_reserve(3, 0.03, premium=20))


def test_a_basis_that_is_built_again_has_not_changed():
    def basis(q=0.1, order=1):
        table = th.Table.from_q([0.01] * 60, first_age=20)
        moves = [(("alive", "dead"), th.Move(0.3, at=5)), (("alive", "out"), th.Move(q, at=5))]
        model = th.Model({("alive", "dead"): table}, dict(moves[::order]))
        return th.Basis(model, th.Curve.from_spot([1, 9], [0.01, 0.02]), premium_basis=None)

    def changes(new):
        m = bridge(TERM, (basis(), new), rows("a", elapsed=2.0), rows("a", elapsed=3.0))
        return [name[12:] for name in m.steps if name.startswith("assumption")]

    assert changes(basis()) == []
    assert changes(basis(0.2)) == ["alive -> out", "premium basis"]
    assert changes(basis(order=-1)) == ["order of moves", "premium basis"]


RECOVERY = th.steps(th.duration, [0, 0.5], [2.0, 0.3])
TIMED = th.Basis(th.Model({**RATES, ("sick", "well"): RECOVERY}), 0.04)
WAITING = th.Contract(
    10, {"income": th.While("sick", 1000, waiting=0.25)}, {"level": th.While("well", frequency=12)}
)


def test_a_claim_that_ended_and_began_again():
    old = rows("abc", elapsed=2.0, state=["sick", "sick", "well"], duration=[1.0, 1.0, 0.0])
    m = bridge(
        WAITING, TIMED, old, old.with_columns(elapsed=3.0, duration=pl.Series([2.0, 0.1, 0.0]))
    )
    actual = dict(m.transitions.select("transition", "actual").iter_rows())
    assert actual == {"well -> sick": 1, "sick -> well": 1, "well -> dead": 0, "sick -> dead": 0}
    assert m.steps["changed data"] == pytest.approx(0, abs=1e-6)


def test_cohorts_agree_with_the_forward_solution():
    """A move on a date, even of nobody, takes a model with duration to the other solver."""
    model = th.Model(TIMED.model.transitions, {("well", "dead"): th.Move(0, at=2.5)})
    old = rows("abc", elapsed=[2.0, 2.1, 9.5], state=["well", "sick", "sick"], duration=0.2)
    new = old[:2].with_columns(pl.col("elapsed") + 1, state=pl.lit("sick"))
    forward, cohorts = (bridge(WAITING, b, old, new) for b in (TIMED, th.Basis(model, 0.04)))
    assert cohorts.steps == pytest.approx(forward.steps, abs=1e-2)


@pytest.mark.parametrize("dated", [False, True])
def test_a_simulated_year_with_duration(dated):
    """Lives that are alike share a row, and each step's noise is that of 400,000 lives."""
    n, random, ticks = 400_000, np.random.default_rng(1), 200
    start = np.arange(n) % 2
    state, stay = start.copy(), np.where(start, 0.2, 0.0)
    for tick in range(ticks):
        u, sick = random.random(n), state == 1
        across = np.where(sick, np.where(stay + 0.5 / ticks < 0.5, 2.0, 0.3), 0.2) / ticks
        leaves = u < -np.expm1(-across - np.where(sick, 0.1, 0.02) / ticks)
        leaves &= state < 2
        dies = random.random(n) < np.where(sick, 0.1 / (0.1 + across * ticks), 0.02 / 0.22)
        state = np.where(leaves, np.where(dies, 2, 1 - state), state)
        stay = np.where(leaves, 0.5 / ticks, stay + 1 / ticks)
        if dated and tick == ticks // 2 - 1:
            state = np.where((state == 0) & (random.random(n) < 0.1), 2, state)
    lives = pl.DataFrame({"start": start, "end": state, "stay": np.round(stay * (state == 1), 6)})
    alike = lives.group_by(pl.all()).len()
    names, ids = np.array(["well", "sick", "dead"]), map(str, range(alike.height))
    old = rows(ids, elapsed=2.0, count=alike["len"].to_numpy() / n, state=names[alike["start"]])
    old = old.with_columns(duration=0.2 * alike["start"])
    new = old.with_columns(
        elapsed=3.0, state=pl.Series(names[alike["end"]]), duration=alike["stay"]
    )
    moves = {("well", "dead"): th.Move(0.1, at=2.5)} if dated else {}
    basis = th.Basis(th.Model(TIMED.model.transitions, moves), 0.04)
    m = bridge(WAITING, basis, old, new, rtol=1e-4)
    assert not surprises(m, 3.0)
    assert m.steps["expected benefits"] < -200
    np.testing.assert_allclose(m.transitions["actual"], m.transitions["expected"], atol=2e-3)


def test_unexplained_ids_have_lines_of_their_own():
    old = rows(["twice", "twice", "gone", "fell", "stale", "risen", None, "over"], elapsed=2.0)
    old = old.with_columns(count=2.0, state=pl.Series(["alive"] * 5 + ["dead", "alive", "dead"]))
    new = rows(
        ["twice", "fell", "stale", "risen", "found"],
        elapsed=[3.0, 3.0, 2.0, 3.0, 3.0],
        count=[2.0, 0.5, 2.0, 2.0, 2.0],
    )
    m = bridge(TERM, LAPSING, old, new)
    assert dict(m.unexplained.select("id", "cause").iter_rows()) == {
        "twice": "duplicated",
        "gone": "missing",
        "fell": "count fell",
        "stale": "wrong elapsed",
        "risen": "impossible move",
        "found": "issued earlier",
        None: "no id",
    }
    for cause, amount in m.unexplained.group_by("cause").agg(pl.sum("amount")).iter_rows():
        assert m.steps[f"unexplained: {cause}"] == pytest.approx(amount)
    each = total(TERM, LAPSING, rows("a", elapsed=3.0))
    assert m.steps["unexplained: count fell"] == pytest.approx(-1.5 * each)
    told = bridge(TERM, LAPSING, old, new, missing="lapsed")
    assert told.transitions["actual"].to_list() == [0, 3.5]
    assert not {"gone", "fell"} & set(told.unexplained["id"])


def test_nobody_goes_missing_into_a_state_with_a_reserve():
    old = rows("a", elapsed=2.0)
    m = bridge(INCOME, HEALTH, old, old.clear(), missing="sick")
    assert m.unexplained["cause"].to_list() == ["missing"]


def test_lives_at_the_end_of_a_table():
    basis = th.Basis(th.Model({("alive", "dead"): th.Table.from_q([0.5, 1.0], first_age=40)}), 0.04)
    annuity = th.Contract(None, {"pension": th.While("alive", 100, frequency=1)})
    old = rows("a", elapsed=1.0)
    m = bridge(annuity, basis, old, old.clear())
    assert m.steps["expected benefits"] == pytest.approx(-100)
    assert not surprises(m)


def test_a_book_in_files_and_buckets_by_group(tmp_path, monkeypatch):
    contract = th.by("product", {"T": TERM, "I": INCOME})
    basis = th.by("product", {"T": LAPSING, "I": HEALTH})
    changed = th.by("product", {"T": LAPSING.stressed({"dead": 1.1}), "I": HEALTH})
    random, n = np.random.default_rng(2), 900
    old = rows(
        map(str, range(n)),
        elapsed=random.uniform(0, 10, n),
        product=random.choice(["T", "I"], n),
        office=random.choice(["x", "y"], n),
    )
    new = old.with_columns(pl.col("elapsed") + 1, office=random.choice(["x", "y", "z"], n))
    new = new.filter(pl.col("elapsed") <= 10).sample(fraction=0.9, shuffle=True, seed=1)
    whole = bridge(contract, (basis, changed), old, new, by="office")
    for (office,), group in whole.to_frame().group_by("office"):
        closing = total(contract, changed, new.filter(office=office))
        assert group["amount"][:-1].sum() == pytest.approx(closing)
        assert group["amount"][-1] == pytest.approx(closing)

    files = tmp_path / "old.csv", tmp_path / "new.parquet"
    old.write_csv(files[0])
    new.write_parquet(files[1])
    monkeypatch.setattr(batches, "CHUNK_ROWS", 200)
    monkeypatch.setattr(buckets, "BUCKET_ROWS", 250)

    def elsewhere(tasks, _):
        return (pickle.loads(pickle.dumps(task))() for task in tasks)

    monkeypatch.setattr(run, "in_order", elsewhere)
    job, shares = run.bridging(contract, (basis, changed), 1, None, "office", None, None), []
    cut = run.bridged(job, files, None, shares.append, client=object())
    assert cut.steps == pytest.approx(whole.steps, abs=1e-8)
    assert cut.unexplained["id"].equals(whole.unexplained["id"])
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


def test_dates_of_issue_across_a_leap_year():
    policies = rows("a", issue_date="2020-08-15")
    options = th.FileOptions(date="2023-12-31"), th.FileOptions(date="2024-12-31")
    m = projection.movement(TERM, (LIFE, LIFE), (policies, policies), options=options)
    assert m.steps["changed data"] == 0
    assert m.unexplained.is_empty()


@pytest.mark.parametrize("by", [None, "sum"])
def test_empty_files(by):
    some = rows("a", elapsed=0.5)
    assert bridge(TERM, LIFE, some.clear(), some.clear(), by=by).closing == 0
    assert surprises(bridge(TERM, LIFE, some.clear(), some, by=by)) == {"new business"}


GOOD = rows("a", elapsed=2.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bases": LIFE}, "bases must be a pair"),
        ({"bases": (LIFE, 0.03)}, "th.Basis"),
        ({"bases": (LIFE, LAPSING)}, "same states"),
        ({"policies": GOOD}, "policies must be a pair"),
        (
            {"policies": (GOOD, GOOD.drop("id"))},
            'new policies: a movement matches policies by "id"',
        ),
        ({"policies": (GOOD.with_columns(sum=None), GOOD)}, "old policies.*row 1"),
        ({"policies": (GOOD, GOOD.with_columns(elapsed=11))}, "new policies.*after the end"),
        ({"policies": (GOOD, GOOD.with_columns(elapsed=3, count=-1))}, "new policies.*negative"),
        ({"years": 0}, "years must be above 0"),
        ({"missing": "daed"}, "dead"),
        ({"by": "step"}, "result column"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(th.InputError, match=message):
        projection.movement(TERM, **{"bases": (LIFE, LIFE), "policies": (GOOD, GOOD), **change})


def test_the_new_model_may_list_its_transitions_in_another_order():
    rates = {("a", "s"): 0.1, ("s", "a"): 0.3 + th.exp(-th.duration), ("a", "d"): 0.02}
    rates |= {("s", "d"): 0.05}
    changed = {key: 1.1 * rate for key, rate in rates.items()}
    contract = th.Contract(5, {"income": th.While("s", 10)}, {"level": th.While("a")})
    rows = {"id": [1, 2], "issue_age": [40, 50], "premium": [1, 2]}
    old = rows | {"elapsed": [1, 2], "state": ["a", "s"], "duration": [1, 0.5]}
    new = rows | {"elapsed": [2, 3], "state": ["s", "d"], "duration": [0.5, 0.5]}
    same, other = (
        projection.movement(
            contract, (th.Basis(th.Model(rates), 0.03), th.Basis(th.Model(x), 0.04)), (old, new)
        )
        for x in (changed, dict(sorted(changed.items())))
    )
    assert list(other.steps) == list(same.steps)
    assert dict(other.steps) == pytest.approx(dict(same.steps))
