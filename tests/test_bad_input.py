"""Bad input gets an error that names the cause and the place."""

import numpy as np
import pytest
from bases import INCOME, MAKEHAM, RATED, TEXTBOOK, disability, life, pv

import thiele as th
from thiele import age, col, products, risk

AT_40 = {"issue_age": 40, "rating": 1}
AGED = th.Basis(disability(1, th.exp(-th.duration)), 0.05)
CURVED = th.Basis(disability(), th.Curve.from_spot([1, 10], [0.01, 0.02], beyond="error"))
COVER = products.term_life(10)


def value(contract=INCOME, basis=RATED, **policy):
    return th.value(contract, basis, {**AT_40, **policy})


def portfolio(**columns):
    return th.value_portfolio(INCOME, RATED, {"issue_age": [30, 40, 50], "rating": 1, **columns})


def deep():
    formula = age
    for _ in range(300):
        formula = th.log(formula)
    return life(formula)


CASES = [
    (lambda: life(-0.1), "rate of alive -> dead must be at least 0"),
    (lambda: life(np.nan), "rate of alive -> dead must be finite"),
    (lambda: life(np.inf), "rate of alive -> dead must be finite"),
    (lambda: life(lambda x: x), "wrap it in th.function"),
    (lambda: life(th.premium), "cannot depend on th.premium"),
    (lambda: life(0.1, 5), "write 5% as 0.05"),
    (deep, "nested more than 200"),
    (lambda: th.Model({("a", "a"): 1}), "another state"),
    (lambda: th.Model({(f"s{k}", "end"): 1 for k in range(300)}), "at most 256 states"),
    (lambda: value(COVER, life(0.45 - 0.01 * age)), "alive -> dead is negative at age 45,"),
    (lambda: value(COVER, life(th.log(44 - age) ** 0.5)), "not a number at age 43"),
    (lambda: value(COVER, life(1 / th.time)), "infinite at age 40"),
    (lambda: value(COVER, life(th.steps(age, [0, 43], [0.1, -1]))), "negative at age 43,"),
    (lambda: value(COVER, life(th.steps(age, [50], [0.1]))), "before the first edge"),
    (lambda: value(COVER, life(th.function(np.sqrt, age, (0, 45)) / 99)), "outside the domain"),
    (lambda: value(COVER, life(th.Table.from_q([0.1, 1]))), "column issue_age: age 40 is beyond"),
    (lambda: value(COVER, life(0.01 * th.exp(2000 - th.year))), 'no "issue_year"'),
    (lambda: value(COVER, TEXTBOOK), 'payment "death": unknown state "alive"'),
    (lambda: pv(th.While("sik"), TEXTBOOK, 5), 'Did you mean "sick"'),
    (
        lambda: pv(th.On("healthy", source="dead"), TEXTBOOK, 5),
        "no transition into healthy from dead",
    ),
    (lambda: pv(th.While("sick", th.log(3 - th.time)), TEXTBOOK, 5), 'amount of "x" is'),
    (lambda: pv(th.At(6, "sick"), TEXTBOOK, 5), 'time of "x" is 6, but must be within the term'),
    (lambda: pv(th.While("dead"), life(0.1, 0)), "do not die away"),
    (lambda: pv(th.While("alive", 1.02**th.time), life(0.01, 0.005)), "do not die away"),
    (lambda: pv(th.While("healthy"), CURVED, 20), "beyond the curve"),
    (lambda: value(state="Sick"), 'Did you mean "sick"'),
    (lambda: value(elapsd=3), 'unknown key "elapsd".*"elapsed"'),
    (lambda: th.value(INCOME, RATED, {"issue_age": 40, "ratng": 1}), 'no "rating".*"ratng"'),
    (lambda: value(issue_age="40"), "issue_age must be a number"),
    (lambda: value(issue_age=70), "column issue_age: the term is -5 years"),
    (lambda: value(elapsed=26), "column elapsed: 26 years is after the end of the term"),
    (lambda: value(elapsed=-1), "column elapsed: -1 is negative"),
    (lambda: value(basis=CURVED, issue_age=57, elapsed=1), "must give its premium"),
    (lambda: value(basis=CURVED, issue_age=57, elapsed=1, premium=9).reserve(0.5), "the past"),
    (lambda: value().reserve(30), "outside the term"),
    (lambda: value().reserve(3, "ded"), 'Did you mean "dead"'),
    (lambda: value().amount_at_risk(3, ("dead", "sick")), "unknown transition"),
    (lambda: value(issue_state="dead", state="dead"), "premium cannot be solved"),
    (lambda: th.value(RATED, INCOME, AT_40), "in that order"),
    (lambda: th.value(INCOME, RATED, AT_40, rtol=0), "rtol must be above 0"),
    (
        lambda: portfolio(rating=[1, -1, 1]),
        "row 2, column rating: the rate of healthy -> sick is neg",
    ),
    (
        lambda: portfolio(rating=[1, 1, np.nan], id=["a", "b", "c"]),
        r"row 3 \(id c\), column rating",
    ),
    (lambda: portfolio(rating=[1, 1]), "has 2 rows"),
    (lambda: portfolio(rating=[1, "x", 1]), "row 2, column rating"),
    (lambda: portfolio(state=["healthy", "sik", "dead"]), 'row 2, column state.*"sick"'),
    (lambda: portfolio(rating=[-1, 1, 1], elapsed=[0, 1, 99]), "row 1.*\n.*row 3"),
    (lambda: portfolio(count=[1, 1, -1]), "row 3, column count"),
    (lambda: th.On("dead", th.reserve**2), "linear in th.reserve"),
    (lambda: th.On("dead", th.floor(th.reserve)), "linear in th.reserve"),
    (lambda: th.At(0, "a", th.premium * th.reserve), "linear in th.premium"),
    (
        lambda: value(
            th.Contract(5, {"x": th.While("healthy", 2 * th.premium)}, {"p": th.While("healthy")})
        ),
        "cannot be solved",
    ),
    (lambda: th.Contract(-1, {"x": th.On("a")}), "term must be at least 0"),
    (lambda: th.Contract(age, {"x": th.On("a")}), "term cannot depend on th.age"),
    (lambda: th.Contract(5, {"x": th.On("a")}, {"x": th.While("a")}), "is taken"),
    (lambda: th.While("a", frequency=0.5), "frequency must be from 1 to 366"),
    (lambda: th.While("a", timing="arrears"), 'Did you mean "arrear"'),
    (lambda: th.While("a", waiting=-1), "waiting must be at least 0"),
    (lambda: pv(th.While("sick", waiting=col("w")), TEXTBOOK, 5, w=-1), "column w: waiting"),
    (lambda: value(basis=AGED, elapsed=1, duration=-1), "column duration: -1 is negative"),
    (lambda: value(basis=AGED, elapsed=1, duration=2), "longer than the 1 years"),
    (
        lambda: pv(th.While("sick"), th.Basis(disability(1, 1 - th.duration), 0), 5),
        "sick -> healthy is negative",
    ),
    (lambda: value(basis=AGED, issue_age=64).hattendorff(), "needs a Markov model"),
    (lambda: risk.sensitivities(INCOME, AGED, AT_40), "needs a Markov model"),
    (lambda: risk.loss_distribution(INCOME, AGED, {"issue_age": 64}), "needs a Markov model"),
    (lambda: th.life_table(AGED.model, AT_40, [1], method="linear"), "needs a Markov model"),
    (lambda: th.life_table(RATED.model, AT_40, [2, 1]), "must increase"),
    (lambda: th.life_table(RATED.model, AT_40, [1], start={"sick": 0.5}), "sum to 1"),
    (lambda: th.Table.from_q([0.1, 1.2]), r"from 0 to 1, not 1.2 at \[1\]"),
    (lambda: th.Curve.from_spot([2, 1], [0, 0]), "must increase"),
    (lambda: th.expm(np.ones((2, 3))), "square"),
    (lambda: th.expm(np.full((2, 2), np.nan)), "finite"),
    (lambda: th.function(np.log, age, (-1, 1)), "gives nan"),
]


@pytest.mark.parametrize(("action", "message"), CASES, ids=[message for _, message in CASES])
def test_input_errors(action, message):
    with pytest.raises(th.InputError, match=message):
        action()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: th.value(INCOME, RATED, AT_40, rtol=1e-15), "cannot be met"),
        (lambda: th.expm([[1000.0]]), "overflows"),
    ],
)
def test_accuracy_errors(action, message):
    with pytest.raises(th.AccuracyError, match=message) as caught:
        action()
    assert isinstance(caught.value, ArithmeticError)


def test_many_bad_rows_are_reported_up_to_a_limit_whatever_the_threads():
    data = {"issue_age": np.full(50_000, 40.0), "rating": np.where(np.arange(50_000) % 700, 1, -1)}
    messages = set()
    for threads in (1, 2):
        with pytest.raises(ValueError, match=r"and at least \d+ more") as caught:
            th.value_portfolio(INCOME, RATED, data, threads=threads)
        messages.add(str(caught.value))
        assert [fault.row for fault in caught.value.faults[:3]] == [1, 701, 1401]
    assert len(messages) == 1


def test_a_rate_that_cannot_be_met_is_not_needed():
    model = th.Model({("active", "retired"): th.Table.from_q([0.1], 64), ("retired", "dead"): 0.1})
    found = pv(th.While("retired"), th.Basis(model, 0), issue_age=80, state="retired")
    assert found == pytest.approx(10)


def test_rates_that_start_or_end_at_zero_are_not_negative():
    rising = th.maximum(0.0, 0.03 * (age - 41.7)) + (th.time / 3) ** 0.5 * 0.01
    found = pv(th.At(5, "alive"), life(rising, 0), 5, issue_age=40.1)
    assert found == pytest.approx(np.exp(-0.015 * 3.4**2 - 0.02 * (5 / 3) ** 1.5), rel=1e-8)


@pytest.mark.parametrize("fractional", ["constant", "uniform"])
def test_a_continuous_natural_premium_where_death_is_certain(fractional):
    basis = life(th.Table.from_q([0.1, 0.5, 1], first_age=60, fractional=fractional))
    product = th.Contract(None, {"death": th.On("dead")}, th.Natural(None)), basis
    with pytest.raises(th.InputError, match="infinite where a table"):
        th.risk.simulate(*product, {"issue_age": 60}, 100, 1)
    with pytest.raises(th.InputError, match="infinite where a table"):
        th.risk.loss_distribution(*product, {"issue_age": 60})


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("zero", [th.time**2 - 2, th.time - 2**0.5, th.exp(th.time**2) - np.exp(2)])
def test_a_pole_is_not_integrated(zero, power):
    with pytest.raises(th.AccuracyError, match=r"near 1\.41421"):
        pv(th.While("alive", 1 / zero**power), life(MAKEHAM), 5)
