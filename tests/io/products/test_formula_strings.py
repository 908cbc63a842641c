"""Formula strings mean what they mean in Python, and can do nothing else."""

import math

import pytest

from thiele import InputError, limits
from thiele.formulas.formula import as_formula
from thiele.io.products.formula_parser import parse_formula

AT = {"age": 50, "time": 2, "year": 2030, "duration": 0.5, "sex": "F", "band": 2.0, "sum due": 8}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("-time ** 2", -4),
        ("2 ** 3 ** time", 512),
        ("age - time - duration", 47.5),
        ("50_000 * (year - 2029)", 50_000),
        ("exp(log(age)) + floor(2.7)", 52),
        ("minimum(age, 45) + maximum(time, 3)", 48),
        ("steps(time, [0, 1/12, 3], [0.1, 0.05, 0.01])", 0.05),
        ("by('sex', {'M': 1, 'F': 2 * time})", 4),
        ('by("band", {1: 10, 2.0: 20, -3: 30})', 20),
        ('col("sum due") / 2', 4),
        ("gompertz(2e-6, c=1.1)", 2e-6 * 1.1**50),
        ("makeham(0.001, 2e-6, 1.1)", 0.001 + 2e-6 * 1.1**50),
        ("\n  age  # attained\n  + 1\n", 51),
        ("1e-3 * exp(−time)", 1e-3 * math.exp(-2)),
    ],
)
def test_values(text, value):
    assert as_formula(parse_formula(text))(**AT) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not one formula"),
        ("0,05", "Write decimals with a point"),
        ("5%", "Write 5% as 0.05"),
        ("1.1 ^ age", r"with \*\*, not \^"),
        ("(age", "do not pair up"),
        ("age] + [1", "not one formula"),
        ("exq(age)", 'Did you mean "exp"'),
        ("exp(1, 2)", r"does not fit exp\(x\)"),
        ("1 / 0", "not a finite number"),
        ("(-8) ** 0.5", "not a finite number"),
        ("9 ** 9 ** 9 ** 9", "not a finite number"),
        ("1e999", "must be finite"),
        ("True", "must be a number"),
        ("by('sex', {'M': 1, 'M': 2})", "same label twice"),
        ("steps(time, [1, 0], [1, 2])", "must increase"),
        ("age.real", "not allowed"),
        ("age if time else 1", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("(" * 300 + "1" + ")" * 300, "nested more than"),
        ("-" * 9000 + "1", "nested more than"),
        ("age" + "+1" * 9000, "nested more than"),
        ("1" * (limits.FORMULA_CHARACTERS + 1), "longer than"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)


def test_nothing_is_run(tmp_path):
    target = tmp_path / "made"
    for text in (f"open({str(target)!r}, 'w')", f"__import__('os').mkdir({str(target)!r})"):
        with pytest.raises(InputError):
            parse_formula(text)
    assert not target.exists()
