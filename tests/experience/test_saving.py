"""Parameters in product files, saved fits, `thiele fit`, and the comparison with the records."""

import runpy
import signal
import sys
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx

import thiele as th
from thiele import age, col, experience, parameter
from thiele.cli import main
from thiele.formulas.parameters import with_parameters
from thiele.io.products.saving import described, with_estimates

EXAMPLE = Path(__file__).parents[2] / "examples/experience"
a, b = parameter("a", lower=0, start=0.5), parameter('odd "b"')
ESTIMATES = {"a": 0.1 / 0.7, 'odd "b"': 1.0 + 0.1 / 3}
Q = np.append(np.linspace(0.001, 0.4, 110) / 3, 1)
TABLE = th.Table.from_q(Q, name='a "table"')
UNIFORM = th.Table.from_q(Q, fractional="uniform", beyond="last")
SELECT = th.Table.from_select(np.outer(Q[30:80], [0.5, 0.7]), Q, 30)
CONTRACT = '\n[contract]\nterm = 10\nbenefits.death = { on = "dead", amount = 1000 }\n'
FILE = f"""# A comment that stays.
format = 2
[formulas]
standard = {{ table = "q.csv" }}
[basis]
interest = 0.03
transitions = {{ "alive -> dead" = 'parameter("k", lower=0.1) * standard' }}
{CONTRACT}"""
RATES = {
    "law": 1e-3 * th.makeham(1e-4, a, b) / (2 - (a - b)) + (-a) ** 2 + 1.1 ** (a**b),
    "columns": a * th.exp(-b * col("force") + col("a b") - col("table_1") * col("lambda")),
    "functions": a * th.minimum(th.log(age), th.maximum(th.floor(th.time), b)),
    "by and steps": th.by("sex", {"M": a, "F": th.steps(age, [0, 50 + col("force")], [b, TABLE])}),
    "spline": th.exp(-a * experience.spline(age, [30, 50.5, 70], [b, 2, a])),
    "select": a * SELECT + SELECT.ultimate * b,
    "improved": a * TABLE.improved(th.Scale(np.full((2, 3), 0.01 / 3), 40, 2020), 2021),
    "improved by age": a * UNIFORM.improved(th.Scale([0.01, 0.02], 45), 2015),
    "by year": a * th.Table.from_years(np.outer(Q, [1, 0.9]), 0, 2020, beyond="last"),
    "policy years": a * th.Table.from_policy_years([0.1, 0.2, np.nan], beyond="last"),
    "force": th.force(a * UNIFORM) + th.force(a),
    "probability": th.force(0.5 * th.probability(a * TABLE + 1e-4 * UNIFORM)),
    "decrements": th.decrements({"x": 0.01, "y": a * TABLE, "z": 0, "w": a / 9})["y"],
    "claims": a * th.Table.from_claims(np.full((80, 2), 0.3), [0, 1 / 12, 1], 0, beyond="last"),
}
OWN = {"issue_age": 45.3, "sex": "F", "force": 0.2, "a b": 0.1, "table_1": 0.3, "lambda": 2}
POLICY = {**OWN, **{f"second_{k}": x for k, x in OWN.items()}, "issue_year": 2021.5}
POLICY |= {"second_issue_age": 51.7, "second_sex": "M"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pl.DataFrame({"age": range(len(Q)), "q": Q}).write_csv("q.csv")
    Path("model.toml").write_text(FILE)


@pytest.fixture
def records():
    random = np.random.default_rng(3)
    life = random.exponential(12, 2_000)
    ends = np.where(life < 5, "dead", "alive")
    given = {"issue_age": random.uniform(40, 70, 2_000), "span": np.minimum(life, 5)}
    return pl.DataFrame({**given, "next_state": ends, "w": 2.0})


@pytest.fixture
def thiele(monkeypatch, capsys, records):
    records.write_csv("lives.csv")
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["thiele", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


def alive(rate):
    return th.Model({("alive", "dead"): rate})


def worth(model, interest=0.03):
    contract = th.Contract(10, {"pay": th.While(model.states[0], 1)})
    return th.value(contract, th.Basis(model, interest), POLICY).pv_benefits


@pytest.mark.parametrize(
    ("name", "joint"), [(n, j) for n in RATES for j in (False, True) if (n, j) != ("claims", True)]
)
def test_every_formula_reads_back_to_the_bit(name, joint):
    model = alive(RATES[name])
    model = th.joint_life(model, model) if joint else model
    Path("x.toml").write_text(with_estimates(described(model, {}, None), ESTIMATES, {}))
    fitted = model._with({k: with_parameters(r, ESTIMATES) for k, r in model.transitions.items()})
    assert worth(experience.read_model("x.toml")) == worth(fitted)


@pytest.mark.parametrize(
    "interest",
    [
        0.1 / 3,
        0.01 + th.time / 700,
        th.Curve.smith_wilson([1, 5], [0.01 / 3, 0.02]),
        {"alive": 0.01, "dead": 0.02},
        th.by("sex", {"M": 0.01, "F": th.Curve.from_spot([1], [0.07 / 3])}),
    ],
)
def test_a_saved_fit_is_the_basis_of_a_contract(records, interest):
    fit = experience.fit(alive(a * b**age), records)
    fit.save("fitted.toml", interest=interest)
    assert Path("fitted.toml").read_text() == fit.to_toml(interest=interest)
    Path("p.toml").write_text('format = 2\nbasis.from = "fitted.toml"' + CONTRACT)
    _, basis = th.read_product("p.toml")
    assert worth(basis.model, basis.interest) == worth(fit.model, interest)
    assert experience.fit("fitted.toml", records).estimates == fit.estimates


def test_a_basis_from_a_file_takes_more_keys(records):
    fit = experience.fit(alive(a), records)
    fit.save("fitted.toml")
    head = 'format = 2\n[basis]\nfrom = "fitted.toml"\n'
    more = 'interest = 0.02\nscale.dead = 2\nmoves."alive -> gone" = { probability = 0.5, at = 3 }'
    Path("p.toml").write_text(head + more + "\npremium_basis.interest = 0.01" + CONTRACT)
    _, basis = th.read_product("p.toml")
    rates = [own.model.transitions["alive", "dead"]() for own in (basis, basis.premium_basis)]
    assert rates == [2 * fit.estimates["a"], fit.estimates["a"]]
    assert basis.model.states == ("alive", "dead", "gone")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('format = 2\nbasis.from = "p.toml"' + CONTRACT, "from itself"),
        ('format = 2\nbasis.from = "model.toml"' + CONTRACT, "Fit that file first"),
        ('format = 1\nbasis.from = "model.toml"' + CONTRACT, "needs format = 2"),
        (FILE + "[estimates]\nk = 1\nc = 2", "estimates.c: no formula has"),
        (FILE + "[estimates]\nk = 0.01", 'estimate of "k"'),
        (FILE + "[estimates]\nk = true", "must be a number"),
        (FILE + "[prior]\nz = { gama = 1 }", "gamma"),
        (FILE + "[prior]\nz = { values = [1], weights = [] }", "one weight for each"),
        (FILE.replace('"k"', "k"), "parameter's name goes in quotes"),
        (FILE.replace("0.1", "age"), "lower of"),
    ],
)
def test_bad_files(text, message):
    Path("p.toml").write_text(text)
    with pytest.raises(th.InputError, match=message):
        th.read_product("p.toml")


def test_a_file_is_kept_and_can_be_fitted_again(records):
    fit = experience.fit("model.toml", records)
    Path("far").mkdir()
    fit.save("far/one.toml")
    text = Path("far/one.toml").read_text()
    assert text.startswith(FILE.replace("q.csv", "../q.csv"))
    assert worth(th.read_product("far/one.toml")[1].model) == worth(fit.model)
    assert experience.fit("far/one.toml", records).to_toml() == text
    fit.save("two.toml", interest=0.05)
    assert th.read_product("two.toml")[1].interest == 0.05
    with pytest.raises(th.InputError, match="would overwrite"):
        fit.save("model.toml")
    with pytest.raises(th.InputError, match="not yet fitted"):
        worth(th.read_product("model.toml")[1].model)


def test_a_function_is_refused_by_name(records):
    def mine(x):
        return x / 100

    own = th.function(mine, age, (0, 120))
    with pytest.raises(th.InputError, match=r"alive -> dead.*th\.function\(mine\)"):
        experience.fit(alive(a * own), records).save("x.toml")
    assert sorted(path.name for path in Path().iterdir()) == ["model.toml", "q.csv"]


def test_a_discrete_prior_reads_back(records):
    prior = {"z": experience.discrete({1: 2, 3: 1})}
    fit = experience.fit(alive(a * col("z")), records, prior=prior)
    fit.save("x.toml")
    assert experience.read_prior("x.toml") == fit.prior
    with pytest.raises(th.InputError, match="frailty"):
        fit.compare()


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_constant_rate_has_its_own_band(records, weights):
    fit = experience.fit(alive(a), records, weights=weights)
    found = fit.compare("policy_year", 2)
    assert found["policy_year"].to_list() == [1, 3, 5]
    assert found["actual"].sum() == approx(found["expected"].sum())
    band = found.select("fitted_lower", "fitted_upper").row(0)
    assert band == approx(fit.intervals(robust=bool(weights))["a"], rel=1e-5)


def test_grouped_rows_are_compared():
    rows = {"issue_age": [60, 61], "exposure": [100, 300], "events": [3, 5]}
    fit = experience.fit(alive(a), {**rows, "next_state": ["dead"] * 2}, observed="grouped")
    found = fit.compare()
    assert found["expected"].to_list() == approx([2, 6])
    assert found["observed"].to_list() == approx([0.03, 5 / 300])


def test_visits_are_compared_among_the_living():
    model = th.Model({("well", "ill"): a, ("well", "dead"): 0.3, ("ill", "dead"): 0.3})
    ends = ["well"] * 6 + ["ill"] * 2 + ["dead"]
    visits = {"issue_age": [60] * 9, "span": [2] * 9, "next_state": ends}
    fit = experience.fit(model, visits, observed="visits", exact="dead")
    assert fit.compare().select("state", "attained_age", "exposure", "fitted").rows() == [
        ("ill", 62, 8, approx(0.25)),
        ("well", 62, 8, approx(0.75)),
    ]


def test_the_command(thiele, records):
    code, text = thiele("fit model.toml lives.csv -o e.csv --save f.toml --plot p.png --robust")
    assert code == 0, text
    fit = experience.fit("model.toml", records)
    assert pl.read_csv("e.csv")["error"][0] == approx(fit.robust_errors["k"])
    assert worth(th.read_product("f.toml")[1].model) == worth(fit.model)
    assert "log-likelihood" in text
    assert Path("p.png").stat().st_size


@pytest.mark.parametrize(
    "flags",
    [
        "--save model.toml",
        "-o lives.csv",
        "-o q.csv",
        "--save f.csv",
        "--rtol 1e-3",
        "--by x",
        "--save f.toml -o e.csv --plot p.png --by calendar_year",
    ],
)
def test_a_refused_command_writes_nothing(thiele, flags):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert thiele(f"fit model.toml lives.csv {flags}")[0] == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_example_recovers_its_parameters():
    script = runpy.run_path(str(EXAMPLE / "recover.py"))
    fit = script["main"]("saved.toml")
    for name, true in script["TRUTH"].items():
        assert abs(fit.estimates[name] - true) < 3 * fit.errors[name]
    shipped = tomllib.loads((EXAMPLE / "product.toml").read_text())
    for name, value in shipped.pop("estimates").items():
        assert abs(fit.estimates[name] - value) < 5 * fit.errors[name]
    assert shipped == tomllib.loads((EXAMPLE / "model.toml").read_text())
