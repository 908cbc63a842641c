"""Random formulas: the compiled tape against NumPy, and the core against nonsense."""

import operator

import numpy as np
import oracle
import pytest
from bases import life, pv
from hypothesis import given, settings
from hypothesis import strategies as st
from refusals import refusing_at_most

import thiele as th

leaves = st.sampled_from(
    [th.age / 50, th.time, th.col("x"), th.Table.from_q(np.linspace(0, 0.9, 99))]
)
numbers = st.sampled_from([0.0, 1.0, 2.0, -1.0, 0.37, -2.5]).map(lambda c: 0 * th.col("x") + c)
BINARY = [
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    operator.pow,
    th.minimum,
    th.maximum,
]
UNARY = [
    th.exp,
    th.log,
    th.floor,
    operator.neg,
    lambda f: f**2,
    lambda f: 1.5**f,
    lambda f: 3 * f - 1,
]
UNARY += [
    lambda f: th.steps(f, [-9, 0.2, 1, 2], [1, f, 3, 0]),
    lambda f: th.steps(f, np.linspace(-3, 3, 40), range(40)),
]
formulas = st.recursive(
    leaves | numbers,
    lambda inner: (
        st.builds(lambda f, a: f(a), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: f(a, b), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)
POLICY = {"issue_age": 31.4159, "x": 0.7321}


def numpy_value(formula, times):
    """NaN if the formula is undefined at any of the times."""
    try:
        with np.errstate(all="ignore"):
            return formula(**POLICY, time=times) + 0 * times
    except th.InputError:
        return np.nan * times


@refusing_at_most(0.12, th.InputError)
@settings(max_examples=300, deadline=None, derandomize=True)
@given(formulas)
def test_the_tape_agrees_with_numpy(formula):
    when, contract = 1.23456, th.Contract(2, {"x": th.At(1.23456, None, formula)})
    expected = numpy_value(formula, when)
    try:
        found = th.value(contract, life(0, 0), POLICY).reserve
    except th.InputError:
        assert not np.isfinite(expected)
        raise
    assert np.isfinite(expected)
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-12)


@refusing_at_most(0.12, th.InputError)
@settings(max_examples=200, deadline=None, derandomize=True)
@given(formulas)
def test_any_rate_gives_the_right_number_unless_it_is_undefined(formula):
    rate = th.minimum(formula * formula, 2.0)
    try:
        found = pv(th.At(2, "alive"), life(rate, 0), 2, **POLICY)
    except th.InputError:
        assert not np.isfinite(numpy_value(rate, np.linspace(0, 2, 2001))).all()
        raise
    hazard = oracle.integral(lambda t: numpy_value(rate, t), 1e-12, 2 - 1e-12)
    assert found == pytest.approx(np.exp(-hazard), rel=1e-8)


def test_formulas_are_immutable_and_readable():
    formula = (1 + th.col("x")) ** th.time / th.exp(-th.age) - th.by("sex", {"M": 1, "F": 2})
    assert repr(formula) == '(1 + x) ** time / exp(-1 * age) - by("sex", {"M": 1, "F": 2})'
    assert (np.float64(2) * formula)(x=1, time=3, age=0, sex="F") == 12
    for described, name in ((formula, "_op"), (th.While("a"), "amount"), (life(0), "interest")):
        with pytest.raises(AttributeError):
            setattr(described, name, 1)


def test_notebook_views_keep_text_as_text():
    model = th.Model({("<b>", "dead"): 0.1})
    assert "&lt;b&gt; -&gt; dead" in th.Basis(model, 0.05)._repr_html_()
    assert repr(th.Basis(model, 0.05)).splitlines() == [
        "Basis",
        "  interest     5%",
        "  <b> -> dead  0.1",
    ]
