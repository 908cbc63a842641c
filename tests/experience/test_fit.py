"""Maximum likelihood on simulated records, against closed forms and SciPy."""

import pickle

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import integrate, optimize, stats
from scipy.linalg import expm

import thiele as th
from thiele import age, col, exp, experience
from thiele.formulas.parameters import parameters_of, with_parameters

A, S, D = "alive", "sick", "dead"
P = th.parameter


def single(rate):
    return th.Model({(A, D): rate})


def lives(count=2000, seed=0, frailty=1.0):
    """Gompertz's law, with late entry and censoring."""
    random = np.random.default_rng(seed)
    issue_age, male = random.uniform(50, 80, count), random.integers(0, 2, count)
    start = frailty * 2e-5 * 1.1**issue_age * np.exp(0.4 * male)
    death = np.log1p(np.log(1.1) * random.exponential(size=count) / start) / np.log(1.1)
    entry, end = random.uniform(0, 4, count), random.uniform(4, 25, count)
    columns = {"issue_age": issue_age, "elapsed": entry, "male": male}
    columns |= {"span": np.minimum(death, end) - entry, "next_state": np.where(death < end, D, A)}
    return pl.DataFrame(columns).filter(pl.col("span") > 0)


def by_quadrature(rate, records):
    """`rate` takes the age, the time and the record."""
    total = 0.0
    for r in records.iter_rows(named=True):
        a, b, x = r["elapsed"], r["elapsed"] + r["span"], r["issue_age"]
        breaks = [t for t in np.arange(50, 110) - x if a < t < b] or None
        total -= integrate.quad(
            lambda t, r=r, x=x: rate(x + t, t, r), a, b, points=breaks, limit=99
        )[0]
        total += np.log(rate(x + b, b, r)) * (r["next_state"] == D)
    return total


def is_maximum(found, function):
    """The likelihood, its slope and its curvature are those of an independent function."""
    at, errors = (np.array(list(x.values())) for x in (found.estimates, found.errors))
    peak = function(at)
    assert found.log_likelihood == approx(peak, abs=1e-7)
    for axis in np.linalg.cholesky(found.covariance).T:
        up, down = (function(at + x * axis) - peak for x in (2e-3, -2e-3))
        assert (up - down) / 4e-3 == approx(0, abs=2e-3)
        assert (up + down) / 4e-6 == approx(-1, abs=2e-2)
    elsewhere = at + 0.05 * errors
    assert found.log_likelihood(dict(zip(found.names, elsewhere, strict=True))) == approx(
        function(elsewhere)
    )


TABLE = np.geomspace(0.002, 0.4, 60)
LAWS = {
    "uncentred": (P("a") * P("b") ** age, lambda v, x, t, r: v[0] * v[1] ** x),
    "covariate": (
        exp(P("a") + P("b") * (age - 70) + P("g") * col("male")),
        lambda v, x, t, r: np.exp(v[0] + v[1] * (x - 70) + v[2] * r["male"]),
    ),
    "makeham": (th.makeham(P("c"), P("a"), P("b")), lambda v, x, t, r: v[0] + v[1] * v[2] ** x),
    "table": (
        th.by("male", {0: P("f"), 1: P("m")}) * th.Table.from_q(TABLE, 50),
        lambda v, x, t, r: -v[r["male"]] * np.log1p(-TABLE[int(x) - 50]),
    ),
    "steps": (
        th.steps(age, [0, 70, 80], [P("x"), P("y"), P("z")]),
        lambda v, x, t, r: v[int(x >= 70) + int(x >= 80)],
    ),
    "weibull": (P("a") * th.time ** P("k"), lambda v, x, t, r: v[0] * t ** v[1]),
    "logistic": (
        th.force(1 / (1 + exp(-P("a") - P("b") * age))),
        lambda v, x, t, r: np.log1p(np.exp(v[0] + v[1] * x)),
    ),
}


@pytest.mark.parametrize("law", LAWS)
def test_laws_need_no_start(law):
    formula, function = LAWS[law]
    records = lives(250)
    found = experience.fit(single(formula), records)
    is_maximum(found, lambda v: by_quadrature(lambda *x: function(v, *x), records))


def test_a_spline_is_scipys():
    from scipy.interpolate import CubicSpline

    knots, values = [55, 65, 80, 90], [-5, -4.5, -3, -1.5]
    spline = experience.spline(age, knots, "s")
    expected, named = (
        CubicSpline(knots, values, bc_type="natural"),
        dict(zip(["s0", "s1", "s2", "s3"], values, strict=True)),
    )
    assert spline(age=[55, 60, 77, 90], **named) == approx(expected([55, 60, 77, 90]))
    assert spline(age=100, **named) == approx(-1.5 + 10 * expected(90, 1))
    found = experience.fit(single(exp(spline)), lives(20_000))
    truth = np.log(2e-5 * 1.1 ** np.array(knots) * 1.23)
    assert list(found.estimates.values()) == approx(truth, abs=0.25)


def test_a_constant_rate_has_its_closed_form():
    records = lives(300).with_columns(count=pl.lit(2.0))
    deaths, years = 2 * (records["next_state"] == D).sum(), 2 * records["span"].sum()
    found = experience.fit(single(P("mu")), records)
    assert (found.estimates["mu"], found.errors["mu"]) == approx(
        (deaths / years, deaths**0.5 / years)
    )
    assert found.aic == approx(2 - 2 * (deaths * np.log(deaths / years) - deaths))
    assert found.intervals()["mu"] == approx(
        deaths / years * np.exp(np.array([-1, 1]) * 1.959964 / deaths**0.5)
    )
    assert "95% from" in repr(found)

    def annuity(model):
        return th.value(
            th.Contract(None, {"a": th.While(A)}), th.Basis(model, 0), {"issue_age": 0}
        ).reserve

    assert annuity(pickle.loads(pickle.dumps(found.model))) == approx(years / deaths)
    assert found.standard_error(annuity) == approx(years / deaths**1.5, rel=1e-5)


def test_robust_errors_for_weights_and_clusters():
    records = lives(300).with_row_index("row")
    records = records.with_columns(w=1 + pl.col("row") % 3, family=pl.col("row") // 4)
    w, died, span = (
        x.to_numpy() for x in (records["w"], records["next_state"] == D, records["span"])
    )
    rate = w @ died / (w @ span)
    scores = w * (died - rate * span) / (w @ died)
    for cluster, summed in ((None, scores), ("family", np.bincount(records["family"], scores))):
        found = experience.fit(single(exp(P("a"))), records, weights="w", cluster=cluster)
        assert found.robust_errors["a"] == approx(np.linalg.norm(summed))


def test_intervals_cover_over_many_seeds():
    model, truth = single(P("a") * P("b") ** age * exp(P("g") * col("male"))), (2e-5, 1.1, 0.4)
    found = np.array(
        [
            list(experience.fit(model, lives(400, seed)).intervals(0.9).values())
            for seed in range(120)
        ]
    )
    covered = ((found[..., 0] < truth) & (truth < found[..., 1])).mean(axis=0)
    assert covered == approx(0.9, abs=0.07)


def test_grouped_events_are_poisson():
    ages, exposure = np.arange(60.0, 80), np.linspace(900, 100, 20)
    events = np.random.default_rng(1).poisson(exposure * 2e-5 * 1.1**ages)
    rows = {"issue_age": ages, "exposure": exposure, "events": events, "next_state": [D] * 20}
    found = experience.fit(single(P("a") * P("b") ** age), rows, observed="grouped")
    is_maximum(found, lambda v: stats.poisson.logpmf(events, exposure * v[0] * v[1] ** ages).sum())


def panel(count=120, seed=3):
    """Yearly visits, with the deaths' own times."""
    model = th.Model({(A, S): 0.2, (S, A): 0.4, (A, D): 0.03, (S, D): 0.2})
    product = th.Contract(6, {"x": th.While(None)}), th.Basis(model, 0)
    moves = th.risk.simulate(*product, {"issue_age": 60}, count, seed, histories=True).histories
    rows = []
    for life in range(count):
        path, state = moves.filter(path=life).select("time", "target").rows(), A
        for year in range(6):
            end, after = next(((t, s) for t, s in reversed(path) if t <= year + 1), (0, A))
            span = end - year if after == D else 1.0
            rows.append((life, 50.0 + life % 20, year, span, state, after))
            if (state := after) == D:
                break
    return pl.DataFrame(
        rows, ["id", "issue_age", "elapsed", "span", "state", "next_state"], orient="row"
    )


def generator(rates):
    a, b, c, d = rates
    return np.array([[-a - c, a, c], [b, -b - d, d], [0, 0, 0]])


def chance(p, rates, r, exact):
    i, j = ([A, S, D].index(r[name]) for name in ("state", "next_state"))
    return p[i] @ generator(rates)[:, j] if exact and j == 2 else p[i, j]


KEYS = [(A, S), (S, A), (A, D), (S, D)]


@pytest.mark.parametrize("exact", [[], [D]])
def test_visits_on_constant_rates(exact):
    records = panel()
    model = th.Model({key: P(name) for key, name in zip(KEYS, "abcd", strict=True)})
    found = experience.fit(model, records, observed="visits", exact=exact)
    rows = records.rows(named=True)
    is_maximum(
        found,
        lambda v: sum(np.log(chance(expm(generator(v) * r["span"]), v, r, exact)) for r in rows),
    )


def test_visits_on_rates_that_vary_with_age_and_share_an_effect():
    records, trend = panel(40), P("t") * (age - 60)
    offsets = {
        (A, S): P("a") + trend,
        (S, A): P("b") + P("e") * col("elapsed") + P("f") * col("issue_age"),
        (A, D): -3.5 + trend,
        (S, D): P("d"),
    }
    found = experience.fit(
        th.Model({k: exp(x) for k, x in offsets.items()}), records, observed="visits", exact=D
    )
    x, since, span = (records[name].to_numpy() for name in ("issue_age", "elapsed", "span"))

    def likelihood(v):
        def rates(u):
            trend = v[1] * (x + since + u * span - 60)
            return np.exp(
                [v[0] + trend, v[2] + v[3] * since + v[4] * x, -3.5 + trend, v[5] + 0 * x]
            )

        def slope(u, flat):
            (a, b, c, d), (h, s) = rates(u), flat.reshape(2, -1)
            return (span * np.array([b * s - (a + c) * h, a * h - (b + d) * s])).ravel()

        start = np.array([records["state"] == A, records["state"] == S], float).ravel()
        h, s = (
            integrate.solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-12, atol=1e-14)
            .y[:, -1]
            .reshape(2, -1)
        )
        after = records["next_state"].to_numpy()
        return np.log(
            np.select([after == A, after == S], [h, s], h * rates(1)[2] + s * rates(1)[3])
        ).sum()

    is_maximum(found, likelihood)


def gompertz_parts(v, records):
    x, a, span = (records[name].to_numpy() for name in ("issue_age", "elapsed", "span"))
    before, after = (
        np.exp(v[0] + v[1] * (x - 70)) * np.expm1(v[1] * t) / v[1] for t in (a, a + span)
    )
    return before, after, (records["next_state"] == D).to_numpy(), v[0] + v[1] * (x + a + span - 70)


@pytest.mark.parametrize("form", [col("z"), col("z") ** 1.0])
@pytest.mark.parametrize("law", ["gamma", "lognormal", "discrete"])
@pytest.mark.parametrize("shared", [None, "family"])
def test_frailty(law, form, shared):
    size = 5 if shared else 1
    frailty = np.repeat(np.random.default_rng(5).gamma(0.7, 1 / 0.7, 600 // size), size)
    records = lives(600, 2, 4 * frailty)
    records = records.with_columns(family=pl.int_range(pl.len()) // size)
    prior = (
        experience.discrete({0.3: 1, P("v"): 2})
        if law == "discrete"
        else getattr(experience, law)(P("v"))
    )
    rate = form * exp(P("a") + P("b") * (age - 70))
    found = experience.fit(single(rate), records, prior={"z": prior}, shared=shared)

    def likelihood(v):
        before, after, died, logs = gompertz_parts(v, records)
        before, after, d = (
            np.bincount(records["family"], x)[:, None] for x in (before, after, died)
        )
        z = np.exp(np.arange(-90, 7, 0.1))
        laws = {
            "gamma": stats.gamma(1 / v[2], scale=v[2]),
            "lognormal": stats.lognorm(np.log1p(v[2]) ** 0.5, scale=(1 + v[2]) ** -0.5),
        }
        z, w = (np.array([0.3, v[2]]), [1, 2]) if law == "discrete" else (z, laws[law].pdf(z) * z)
        return (
            logs @ died + np.log((z**d * np.exp(-z * after)) @ w / (np.exp(-z * before) @ w)).sum()
        )

    is_maximum(found, likelihood)
    product = th.products.term_life(10), th.Basis(found.model, 0.03)
    assert th.solidarity.analyse(*product, {"issue_age": 60}, found.prior).premium > 0


def test_frailty_with_visits_late_entry_and_gaps():
    records = panel(60, 4).filter(pl.col("elapsed") != pl.col("id") % 4)
    z = col("z")
    model = th.Model(dict(zip(KEYS, [z * P("a"), 0.4, 0.03, z * P("d")], strict=True)))
    classes = {0.5: 0.5, 1.5: 0.5}
    found = experience.fit(
        model, records, observed="visits", exact=D, prior={"z": classes}, shared="id"
    )
    histories = [life.rows(named=True) for life in records.partition_by("id")]

    def likelihood(v):
        rates, total = [[x * v[0], 0.4, 0.03, x * v[1]] for x in classes], 0.0
        for life in histories:
            belief, now, state = np.ones(2), 0, A
            for r in life:
                gap = {"state": state, "next_state": r["state"]}
                belief *= [
                    chance(expm(generator(x) * (r["elapsed"] - now)), x, gap, False) for x in rates
                ]
                seen = belief * [chance(expm(generator(x) * r["span"]), x, r, True) for x in rates]
                total += np.log(seen.sum() / belief.sum())
                belief, now, state = seen, r["elapsed"] + r["span"], r["next_state"]
        return total

    is_maximum(found, likelihood)


def test_a_frailty_that_is_not_there_ends_on_its_bound():
    records = {"issue_age": np.zeros(50), "span": np.linspace(0.9, 1.1, 50), "next_state": [D] * 50}
    for law in (experience.gamma, experience.lognormal):
        found = experience.fit(single(col("z") * P("mu")), records, prior={"z": law(P("v"))})
        assert (found.on_bound, found.prior) == (("v",), {"z": {1.0: 1.0}})
        assert found.estimates == approx({"mu": 1, "v": 0})


def test_a_bound_is_named():
    records = lives(500)
    rate = exp(P("a") + P("b", upper=0.05) * age)
    found = experience.fit(single(rate), records)
    assert (found.on_bound, found.estimates["b"]) == (("b",), 0.05)
    assert np.isnan(found.errors["b"])
    best = optimize.minimize_scalar(lambda a: -found.log_likelihood(a=a), (-8, -6), tol=1e-10)
    assert found.estimates["a"] == approx(best.x, abs=1e-5)
    assert "on its bound" in repr(found)
    none = experience.fit(th.Model({(A, D): P("mu"), (A, S): P("none")}), records)
    assert (none.on_bound, none.estimates["none"]) == (("none",), 0)


@pytest.mark.parametrize(
    ("rate", "named"),
    [
        (P("k") * exp(P("a") + P("b") * age), '"k" and "a"'),
        (
            exp(P("a") + P("g") * col("male") + P("h") * (1 - col("male")) + P("b") * age),
            '"a" and "g" and "h"',
        ),
        (th.steps(age, [0, 120], [P("young"), P("old")]), '"old"'),
        (exp(P("a") + P("s") * col("spared")), '"s"'),
    ],
)
def test_what_the_data_cannot_fix_is_named(rate, named):
    spared = (pl.col("next_state") == A) & (pl.col("male") == 1)
    with pytest.raises(th.InputError, match=f"cannot fix {named}:"):
        experience.fit(single(rate), lives(500).with_columns(spared=spared.cast(pl.Float64)))


def test_events_at_one_instant_and_on_a_step():
    """A record of no length has the rate of that instant. Any other has the one up to its end."""
    rates = {
        (A, S): th.steps(th.time, [0, 1], [P("first"), 7]),
        (S, D): th.steps(th.time, [0, 1], [5, P("next")]),
    }
    rows = [(1, 0, 1.0, A, S), (1, 1, 0.0, S, D), (2, 1, 4.0, S, S)]
    records = pl.DataFrame(rows, ["id", "elapsed", "span", "state", "next_state"], orient="row")
    found = experience.fit(th.Model(rates), records.with_columns(issue_age=40))
    assert found.estimates == approx({"first": 1, "next": 0.25})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"span": [1, -1, 1]}, {}, "row 2.*column span: -1 is negative"),
        (
            {"state": [A, D, A], "next_state": [A, A, D]},
            {},
            'row 2.*no transition from "dead" to "alive"',
        ),
        ({"id": [1, 2, 2]}, {}, "row [23].*overlaps"),
        (
            {"id": [1, 1, 2], "elapsed": [0, 1, 0], "next_state": [D, A, A]},
            {},
            "row 2.*another state",
        ),
        ({"x": [1, None, 2]}, {}, "row 2.*column x"),
        ({"next_state": [A, "gone", D]}, {}, "row 2.*column next_state"),
        ({"x": [1, 2, 0]}, {}, "row 3.*no chance"),
        ({}, {"observed": "visit"}, 'Did you mean "visits"'),
        ({}, {"exact": [D]}, "is for observed"),
        ({}, {"shared": "id"}, "needs a prior"),
        ({}, {"prior": {"z": {1: 1}}}, 'unknown column of the rates "z"'),
        ({"span": [1, 1, 0]}, {"observed": "visits"}, "row 3.*two visits at one time"),
    ],
)
def test_bad_records(change, options, message):
    records = {"issue_age": [40] * 3, "x": [1, 2, 3], "span": [1, 2, 3], "next_state": [A, A, D]}
    with pytest.raises(th.InputError, match=message):
        experience.fit(single(P("a") * col("x")), records | change, **options)


def test_all_else_refuses_a_parameter():
    model, policy = single(P("a")), {"issue_age": 40}
    uses = [
        lambda: th.value(th.products.term_life(5), th.Basis(model, 0), policy),
        lambda: th.life_table(model, policy, [1]),
        lambda: th.integral(P("a"), policy, 0, 1),
        lambda: th.value(th.products.term_life(5, P("a")), th.Basis(single(0.1), 0), policy),
        lambda: P("a")(age=40),
    ]
    for use in uses:
        with pytest.raises(th.InputError, match='"a" is not yet fitted'):
            use()
    with pytest.raises(th.InputError, match="where a rate steps"):
        experience.fit(single(th.steps(age, [0, P("a")], [1, 2])), policy)


@pytest.mark.parametrize("size", [1e-12, 1e7, 1e13])
def test_the_size_of_the_weights_changes_no_estimate(size):
    model, records = single(P("a") * P("b") ** age), lives(500)
    plain = experience.fit(model, records)
    found = experience.fit(model, records.with_columns(amount=size), weights="amount")
    assert dict(found.estimates) == approx(dict(plain.estimates), rel=1e-7)
    assert dict(found.robust_errors) == approx(dict(plain.robust_errors), rel=1e-4)
    assert found.covariance * size == approx(plain.covariance, rel=1e-4)
    assert found.log_likelihood / size == approx(plain.log_likelihood)


def test_grouped_events_may_be_amounts():
    ages = np.arange(50, 90)
    rows = {"issue_age": ages, "exposure": np.full(40, 1e14), "next_state": [D] * 40}
    rows["events"] = np.round(2e9 * 1.1**ages)
    found = experience.fit(single(P("a") * P("b") ** age), rows, observed="grouped")
    assert dict(found.estimates) == approx({"a": 2e-5, "b": 1.1})


def test_a_class_that_never_moves():
    random = np.random.default_rng(3)
    time = np.where(random.uniform(size=800) < 0.3, np.inf, random.exponential(2, 800))
    span, died = np.minimum(time, 8), time < 8
    records = {"issue_age": np.full(800, 50), "span": span, "next_state": np.where(died, D, A)}
    prior = {"z": experience.discrete({1: 1 - P("p"), 0: P("p")})}
    found = experience.fit(single(P("a") * col("z")), records, prior=prior)

    def cure(x):
        moving = (1 - x[1]) * np.exp(-x[0] * span)
        return np.log(np.where(died, x[0] * moving, x[1] + moving)).sum()

    is_maximum(found, cure)


@pytest.mark.parametrize(
    ("rate", "truth"),
    [
        (P("c") + P("a") * exp(-(((age - P("m")) / P("w")) ** 2)), [0.002, 0.02, 22, 3]),
        (exp(P("a") + P("b") * th.maximum(age - P("m"), 0)), [-6, 0.1, 27.5]),
    ],
)
def test_a_place_on_the_axis_of_age_needs_no_start(rate, truth):
    ages, names = np.arange(10.0, 45), [each.name for each in parameters_of([rate])]
    known = with_parameters(rate, dict(zip(names, truth, strict=True)))
    rows = {"issue_age": ages, "exposure": np.full(35, 1e7), "next_state": [D] * 35}
    rows["events"] = np.round(1e7 * known(issue_age=ages, time=0))
    found = experience.fit(single(rate), rows, observed="grouped")
    assert list(found.estimates.values()) == approx(truth, rel=1e-3)


@pytest.mark.parametrize("frail", [False, True])
def test_a_fit_can_be_pickled(frail):
    model = single(P("a") * P("b") ** age * (col("z") if frail else 1))
    found = experience.fit(model, lives(300), prior={"z": experience.gamma(0.3)} if frail else None)
    copy = pickle.loads(pickle.dumps(found))
    assert copy.robust_errors == found.robust_errors
    assert copy.log_likelihood(b=1.1) == found.log_likelihood(b=1.1)


def test_records_that_say_nothing_are_refused():
    model, records = single(P("a")), lives(50).with_columns(w=0, region=1)
    with pytest.raises(th.InputError, match="a weight of 0"):
        experience.fit(model, records, weights="w")
    with pytest.raises(th.InputError, match="several clusters"):
        experience.fit(model, records, cluster="region")
    with pytest.raises(th.InputError, match='cannot fix "a"'):
        experience.fit(model, {"issue_age": 50, "span": 0, "next_state": D})


@pytest.mark.parametrize("rare", [0, 2])
def test_many_records_start_from_a_sample_that_may_miss_a_group(rare):
    died, count = np.random.default_rng(4).random(250_000) < 0.1, 250_000
    own = np.arange(count) < (rare or count // 2)
    died[:2] = True, False
    records = {"issue_age": np.full(count, 50.0), "span": np.ones(count), "own": own * 1.0}
    records["next_state"] = np.where(died, "dead", "alive")
    rate = th.parameter("a") * th.parameter("k") ** th.col("own")
    found = experience.fit(th.Model({("alive", "dead"): rate}), records).estimates
    crude = died[~own].mean(), died[own].mean() / died[~own].mean()
    assert (found["a"], found["k"]) == pytest.approx(crude, rel=1e-6)


def test_visits_at_very_different_spans_need_no_start():
    rates = np.array([[-20.01, 20, 0.01], [50, -50.02, 0.02], [0, 0, 0]])
    rows = [
        (50, state, span, target, round(100 * expm(rates * span)[i, j]))
        for span in (0.02, 30.0)
        for i, state in enumerate((A, S))
        for j, target in enumerate((A, S, D))
    ]
    records = pl.DataFrame(
        rows, ["issue_age", "state", "span", "next_state", "count"], orient="row"
    )
    model = th.Model({(A, S): P("a"), (S, A): P("b"), (A, D): P("c"), (S, D): 2 * P("c")})
    found = experience.fit(model, records, observed="visits", exact=D)
    assert (found.estimates["a"], found.estimates["b"]) == approx((20, 50), rel=0.1)
