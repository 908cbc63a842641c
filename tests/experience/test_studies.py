"""Studies, against counting day by day and against closed forms."""

import datetime as dt
from collections import defaultdict

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import thiele as th
from thiele import experience
from thiele._policies import batches
from thiele.experience import exposure, overlaps

DAY = dt.timedelta(1)
FIRST, LAST = WINDOW = dt.date(2015, 3, 1), dt.date(2020, 2, 29)
Q = 0.01 + 0.004 * (np.arange(100) % 7)
MODEL = th.Model(
    {
        ("active", "dead"): th.Table.from_q(Q),
        ("active", "lapsed"): 0.01 * (th.floor(th.year) - 2000) + 0.002 * th.floor(th.time),
    }
)
FLAT = th.Model({("active", "dead"): 0.1, ("active", "lapsed"): 0.2})
CLOCKS = ["attained_age", "policy_year", "calendar_year"]


def anniversary(date, years):
    try:
        return date.replace(year=date.year + years)
    except ValueError:
        return dt.date(date.year + years, 2, 28)


def whole_years(date, day):
    years = day.year - date.year
    return years - (anniversary(date, years) > day)


def simulated(size=120):
    rng, rows = np.random.default_rng(1), []
    for k in range(size):
        birth = dt.date(1960, 2, 29) + int(rng.integers(5000)) * DAY * bool(k % 5)
        issue = dt.date(2012, 2, 29) + int(rng.integers(3300)) * DAY * bool(k % 7)
        days = [
            None,
            issue + int(rng.integers(3000)) * DAY,
            issue,
            anniversary(issue, 4),
            anniversary(issue, 4) - DAY,
            anniversary(birth, 2018 - birth.year),
            dt.date(2017, 12, 31),
            FIRST,
            FIRST - DAY,
            LAST,
            LAST + DAY,
        ]
        left = days[k % 11] and max(days[k % 11], issue)
        cause = str(rng.choice(["dead", "lapsed"])) if left else None
        rows.append((k, birth, issue, left, cause, "MF"[k % 2], 1.0 + k % 3))
    names = ["id", "birth_date", "issue_date", "exit_date", "next_state", "sex", "sum"]
    return pl.DataFrame(rows, schema=names, orient="row")


def day_by_day(census):
    cells = defaultdict(lambda: np.zeros(4))
    for _, birth, issue, left, cause, sex, amount in census.rows():
        day = max(issue, FIRST)
        while day <= min(left or LAST, LAST):
            age, years = whole_years(birth, day), whole_years(issue, day)
            share = 1 / (anniversary(issue, years + 1) - anniversary(issue, years)).days
            lapse = 0.01 * (day.year - 2000) + 0.002 * years
            for target, rate in (("dead", -np.log1p(-Q[age])), ("lapsed", lapse)):
                event = day == left and cause == target
                key = sex, age, years + 1, day.year, f"active -> {target}"
                cells[key] += share, event, share * rate, amount * share * rate
            day += DAY
    return cells


def record(**changes):
    return {"issue_age": 40.5, "span": 2.0, "next_state": "dead"} | changes


def test_a_census_against_counting_its_days():
    census = simulated()
    found = experience.study(MODEL, census, ["sex", *CLOCKS], window=WINDOW, amount="sum")
    cells = day_by_day(census)
    assert found.select("sex", *CLOCKS, "transition").rows() == sorted(cells)
    sums = found.select("exposure", "actual", "expected", "amount_expected").to_numpy()
    np.testing.assert_allclose(sums, [cells[key] for key in sorted(cells)], rtol=1e-8)
    outside = (census["issue_date"] > LAST) | (census["exit_date"] < FIRST)
    assert found["outside"][0] == outside.sum() > 0


@pytest.mark.parametrize("kind", ["central", "initial"])
def test_totals_do_not_depend_on_the_grouping(kind):
    whole, cut = (
        experience.study(MODEL, simulated(), by, window=WINDOW, exposure=kind)
        for by in ([], [*CLOCKS, "years_in_state"])
    )
    for name in ("exposure", "actual", "expected"):
        assert cut[name].sum() == pytest.approx(whole[name].sum(), rel=1e-5)


def test_files_and_chunks_give_what_a_frame_does(tmp_path, monkeypatch):
    census, path = simulated(), tmp_path / "census.csv"
    census.write_csv(path, date_format="%d/%m/%Y")
    whole = experience.study(MODEL, census, ["sex", "attained_age"], window=WINDOW)
    monkeypatch.setattr(batches, "CHUNK_ROWS", 25)
    monkeypatch.setattr(exposure, "_PIECES", 40)
    monkeypatch.setattr(overlaps, "_HELD", 30)
    for source in (path, pd.DataFrame(census.to_dict(as_series=False))):
        found = experience.study(MODEL, source, ["sex", "attained_age"], window=WINDOW)
        np.testing.assert_allclose(found["expected"], whole["expected"], rtol=1e-12)
    pl.concat([census, census[:1]]).write_csv(path)
    with pytest.raises(th.InputError, match=r"row 122 \(id 0\): it overlaps row 2,"):
        experience.study(MODEL, path, window=WINDOW)


def test_a_cluster_gives_the_same(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    simulated().write_parquet(path := tmp_path / "census.parquet")
    monkeypatch.setattr(batches, "CHUNK_ROWS", 50)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = experience.study(MODEL, path, "sex", window=WINDOW, client=client)
    assert found.equals(experience.study(MODEL, path, "sex", window=WINDOW))


def test_closed_forms_with_duration_and_a_select_table():
    model = th.Model(
        {
            ("sick", "well"): 0.3 * th.duration**-0.5,
            ("sick", "dead"): th.Table.from_select([[0.1, 0.2]], [0.3] * 9, 40, 40),
        }
    )
    rows = record(elapsed=0.5, duration=[0.0, 0.25], count=[1, 2])
    dead, well = experience.study(th.Basis(model, 0.0), rows).sort("transition")["expected"]
    assert well == pytest.approx(0.6 * (2**0.5 + 2 * (1.5 - 0.5)), rel=1e-7)
    assert dead == pytest.approx(-3 * np.log(0.9**0.5 * 0.8 * 0.7**0.5))
    found = experience.study(model, rows, "years_in_state").filter(transition="sick -> dead")
    assert found["exposure"].to_list() == [2.5, 3.0, 0.5]
    assert found["actual"].to_list() == [0, 1, 2]


def test_events_at_the_end_of_a_year_and_without_exposure():
    found = experience.study(FLAT, record(elapsed=[0, 3], span=[2, 0]), "policy_year")
    dead = found.filter(transition="active -> dead")
    assert dead.select("policy_year", "exposure", "actual", "ratio").rows() == [
        (1, 1, 0, 0),
        (2, 1, 1, pytest.approx(10)),
        (4, 0, 1, None),
    ]


def test_initial_exposure_expects_its_q():
    model = th.Model({("active", "dead"): th.Table.from_q(Q), ("active", "lapsed"): 0})
    rows = record(span=[0.75, 0.75], next_state=["dead", "lapsed"])
    found = experience.study(model, rows, "attained_age", exposure="initial")
    dead = found.filter(transition="active -> dead")
    np.testing.assert_allclose(dead["exposure"], [1, 1.25])
    np.testing.assert_allclose(dead["expected"], Q[40:42] * [1, 1.25])


def test_moves_on_dates_meet_those_who_are_left():
    model = th.Model(
        {("active", "dead"): 0.1},
        moves={
            ("active", "lapsed"): th.Move(0.1 + 0.01 * th.duration, frequency=1),
            ("active", "retired"): th.Move(0.5, at=2),
        },
    )
    rows = record(span=[2, 2, 2, 2.5, 1.5], next_state=[*model.states[1:], "active", "active"])
    found = experience.study(model, rows, "policy_year").filter(pl.col("policy_year") < 3)
    np.testing.assert_allclose(found["expected"], [0.5, 0.5, 0, 0.45, 0.33, 1.0])
    with pytest.raises(th.InputError, match=r"row 1.*only as a move on dates"):
        experience.study(model, record(span=1.5, next_state="lapsed"))
    census = {
        "issue_age": 40,
        "issue_date": "2016-05-10",
        "exit_date": ["2018-05-10", "2018-05-09", None],
        "next_state": ["retired", "retired", None],
    }
    found = experience.study(model, census, "policy_year", window=WINDOW)
    retired = found.filter(transition="active -> retired", policy_year=2)
    assert retired.select("actual", "expected").row(0) == (2, 1.5)


def test_intervals_and_credibility():
    rows = record(count=[30, 70], next_state=["dead", "active"], size=5.0)
    dead, lapsed = experience.study(FLAT, rows, amount="size", level=0.9).rows(named=True)
    assert stats.poisson.sf(29, 20 * dead["lower"]) == pytest.approx(0.05)
    assert stats.poisson.cdf(30, 20 * dead["upper"]) == pytest.approx(0.05)
    assert dead["credibility"] == pytest.approx((30 / 1082.217) ** 0.5)
    assert (lapsed["lower"], lapsed["upper"]) == (0, pytest.approx(np.log(20) / 40))
    for name in ("ratio", "lower", "upper", "credibility"):
        assert dead[f"amount_{name}"] == pytest.approx(dead[name])


def test_intervals_by_amount_cover():
    rng = np.random.default_rng(2)
    lives = rng.exponential(10, 200_000)
    rows = record(span=np.minimum(lives, 1), next_state=np.where(lives < 1, "dead", "active"))
    rows |= {"size": rng.lognormal(0, 0.8, len(lives)), "trial": np.arange(len(lives)) % 500}
    found = experience.study(FLAT, rows, "trial", amount="size").filter(transition="active -> dead")
    assert 0.93 < ((found["amount_lower"] < 1) & (found["amount_upper"] > 1)).mean() < 0.99


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"span": [1, -1]}, "negative"),
        ({"state": ["active", "lapsed"]}, "no transition from"),
        ({"id": ["a", "a"], "elapsed": [0, 1.5]}, "overlaps row 1"),
        ({"issue_year": [2010, None]}, "issue_year"),
        ({"count": [1, -1]}, "count"),
        ({"issue_age": [40, 99.5]}, "beyond the table"),
        ({"issue_year": [2010, 1990]}, "negative"),
    ],
)
def test_bad_records(changes, message):
    with pytest.raises(th.InputError, match=f"row 2.*{message}"):
        experience.study(MODEL, record(**{"issue_year": 2010} | changes), "attained_age")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exit_date": ["2017-01-01", "2015-12-31"]}, "row 2.*before the issue_date"),
        ({"entry_date": [None, "2017-01-02"]}, "row 2.*before the entry_date"),
        ({"exit_date": ["2017-01-01", ""]}, "row 2.*needs an exit_date"),
        ({"exit_date": ["2017-01-01", "soon"]}, "row 2.*not a date"),
        ({"issue_date": ["2016-01-01", None]}, "row 2.*empty"),
        ({"duration": [0, 3]}, "row 2.*longer than"),
        ({"state": ["active", "dead"]}, "row 2.*nothing leaves"),
        ({"issue_date": "2021-01-01", "exit_date": "2022-01-01"}, "outside the window"),
    ],
)
def test_a_bad_census(changes, message):
    row = {"issue_age": 40, "issue_date": "2016-01-01", "exit_date": "2017-01-01"}
    with pytest.raises(th.InputError, match=message):
        experience.study(FLAT, row | {"next_state": "dead"} | changes, window=WINDOW)


def test_a_certain_exit_is_refused_and_no_rows_give_none():
    model = th.Model({("active", "dead"): th.Table.from_q([0.5, 1], 40)})
    with pytest.raises(th.InputError, match="q = 1"):
        experience.study(model, record(span=1))
    assert experience.study(MODEL, simulated().clear(), "sex", window=WINDOW).is_empty()


def test_an_unfitted_parameter_is_refused():
    with pytest.raises(th.InputError, match="parameter"):
        experience.study(th.Model({("active", "dead"): th.parameter("a")}), record())


def test_records_from_a_census():
    census = simulated()
    records = experience.records_from_census(MODEL, census, WINDOW, keep="sex")
    direct = experience.study(MODEL, census, ["sex", "policy_year"], window=WINDOW)
    found = experience.study(MODEL, records, ["sex", "policy_year"])
    assert (records.height, records["outside"].sum()) == (census.height, direct["outside"][0])
    np.testing.assert_allclose(found["exposure", "actual"], direct["exposure", "actual"])
    np.testing.assert_allclose(found["expected"], direct["expected"], rtol=2e-3)


def test_records_from_visits():
    visits = {"id": list("abaa"), "issue_age": 50, "state": ["dead", "active", "active", "active"]}
    dates = ["2013-01-01", "2011-01-01", "2010-01-01", "2011-07-01"]
    for times in ({"elapsed": [3, 1, 0, 1.5]}, {"issue_date": "2010-01-01", "visit_date": dates}):
        found = experience.records_from_visits(FLAT, visits | times)
        assert found.select("id", "elapsed", "span", "next_state").rows() == [
            ("a", 0, 1.5, "active"),
            ("a", 1.5, 1.5, "dead"),
            ("b", 1, 0, "active"),
        ]
    with pytest.raises(th.InputError, match=r"row 1.*another issue_age"):
        experience.records_from_visits(FLAT, visits | times | {"issue_age": [53, 50, 50, 50]})
    with pytest.raises(th.InputError, match="either elapsed or visit_date"):
        experience.records_from_visits(FLAT, visits)


def test_records_for_a_model_that_is_still_to_be_fitted():
    rate = th.parameter("a") * th.exp(th.parameter("b") * th.col("weight")) * th.col("frailty")
    model, life = th.Model({("well", "dead"): rate}), {"issue_age": 50, "weight": [80.0, 80.0]}
    visits = life | {"id": ["a", "a"], "elapsed": [0, 2], "state": ["well", "dead"]}
    found = experience.records_from_visits(model, visits, hidden="frailty")
    assert found.select("weight", "span", "next_state").rows() == [(80, 2, "dead")]
    census = life | {"issue_date": "2020-01-01", "exit_date": "2021-12-31", "next_state": "dead"}
    found = experience.records_from_census(model, census, (None, "2024-12-31"), hidden="frailty")
    assert found.select("weight", "span", "next_state").rows() == [(80, 2, "dead")] * 2
    with pytest.raises(th.InputError, match="frailty"):
        experience.records_from_visits(model, visits)
