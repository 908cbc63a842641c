"""The compiled core: its steppers, instruction sets, threads and bindings."""

import multiprocessing
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from bases import INCOME, MORTALITY, RATED, THREE_VALUES, disability, life, policies
from posix_only import POSIX
from pytest import approx
from scipy import linalg

import thiele as th
from thiele import _core, age, col, exp
from thiele._engine.linear import Linear
from thiele._engine.numerals import Numerals
from thiele._engine.program import Program
from thiele.formulas.formula import ONE, constant

EXPONENTIAL, ITERATED, IMPLICIT = 1, 2, 3
TABLE = th.Table.from_q(np.append(np.geomspace(1e-3, 0.5, 100), 1))
MONTHLY = th.Contract(
    None,
    {"death": th.On("dead", frequency=12), "income": th.While("sick", frequency=12)},
    {"level": th.While("healthy", frequency=4, end=20)},
)
WAITING = th.Contract(5, {"income": th.While("sick", waiting=0.25)})


def recovering(inception, recovery, death):
    rates = {("healthy", "sick"): col("rating") * inception, ("sick", "healthy"): recovery}
    return th.Basis(th.Model({**rates, ("healthy", "dead"): death, ("sick", "dead"): death}), 0.03)


PRODUCTS = {
    "smooth": (INCOME, RATED),
    "closed form": (th.products.whole_life(frequency=12), life(col("rating") * TABLE)),
    "series": (MONTHLY, recovering(0.05, 0.5, TABLE)),
    "squaring": (THREE_VALUES, recovering(2.0, 500 * col("rating") ** -8, TABLE)),
    "stiff": (INCOME, recovering(0.1 * age, 300 * col("rating") ** -8, MORTALITY)),
    "duration": (WAITING, th.Basis(disability(col("rating"), exp(-th.duration)), 0.05)),
}


def values(name, data, **options):
    return th.value_portfolio(*PRODUCTS[name], data, **options).drop("id").to_numpy()


def exchange(there, back, nodes=None):
    """Two states that exchange people for four years. The result is the share in the first."""
    linear = Linear(start=constant(0.0), end=constant(4.0), nodes=nodes)
    a, b = linear.variable(ONE, there), linear.variable(decay=back)
    linear.flow(b, a, there)
    linear.flow(a, b, back)
    linear.results = [a.final]
    return Program(linear).system


def sweep(system, rtol=1e-8, **options):
    results, _, failures, steps = _core.sweep(system, (), 1, rtol, 1, 1, **options)
    assert not failures
    return results[0, 0], steps


@pytest.mark.parametrize("stepper", [ITERATED, IMPLICIT])
@pytest.mark.parametrize(
    ("nodes", "growth", "steps"), [(3, 0.9, (0.25, 0.125)), (6, 0.01, (1.0, 0.5))]
)
def test_order_of_collocation(stepper, nodes, growth, steps):
    shape = 2 * exp(-growth * th.time)
    system = exchange(shape, 0.5 * shape, nodes)
    exact = 1 / 3 + 2 / 3 * np.exp(3 * np.expm1(-4 * growth) / growth)
    coarse, fine = (
        abs(sweep(system, 1e-15, fixed_step=h, stepper=stepper)[0] - exact) for h in steps
    )
    assert np.log(coarse / fine) / np.log(steps[0] / steps[1]) == approx(2 * nodes - 1, abs=0.7)


@pytest.mark.parametrize("speed", [0.1, 3.0, 1e4])
def test_the_exponential_stepper_is_exact(speed):
    found, steps = sweep(exchange(constant(speed), constant(speed / 2)), 1e-10)
    assert found == approx(1 / 3 + 2 / 3 * np.exp(-6 * speed), rel=1e-13 + 1e-15 * speed)
    assert steps[0] > 0
    assert steps[1:] == (0, 0)


def test_the_implicit_stepper_is_l_stable():
    linear = Linear(start=constant(0.0), end=constant(1.0))
    linear.results = [linear.variable(ONE, 1e12 + th.time).final]
    assert abs(sweep(Program(linear).system, fixed_step=1.0, stepper=IMPLICIT)[0]) < 1e-10


def test_the_stepper_follows_the_stiffness():
    shape = exp(0.1 * th.time)
    assert sweep(exchange(0.1 * shape, 0.2 * shape))[1][2] == 0
    _, (_, iterated, implicit) = sweep(exchange(1e5 * shape, 2e4 * shape))
    assert implicit > 0
    assert iterated + implicit < 40


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize("nodes", [6, 12])
@pytest.mark.parametrize("shape", [exp(0.1 * th.time), th.maximum(exp(0.1 * th.time), 1.2)])
def test_explicit_steps_never_crawl_through_lasting_stiffness(shape, nodes, rtol):
    found, steps = sweep(exchange(1e3 * shape, 250 * shape, nodes), rtol)
    assert found == approx(0.2, rel=rtol)
    assert sum(steps) < 1000  # Explicit steps alone would be 1,500 to 100,000.


@pytest.mark.parametrize("size", [3, 7])
@pytest.mark.parametrize("speed", [0.3, 300.0])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_ring_of_states_against_its_matrix_exponential(direction, speed, size):
    """Rates that share a shape commute. One direction runs against the order of solving."""
    rates = speed * np.random.default_rng(size).uniform(0.1, 1, size)
    shape = exp(-0.2 * th.time)
    linear = Linear(start=constant(0.0), end=constant(9.0))
    p = [linear.variable(constant(float(k == 0)), rate * shape) for k, rate in enumerate(rates)]
    for k, rate in enumerate(rates):
        linear.flow(p[(k + direction) % size], p[k], rate * shape)
    linear.results = [variable.final for variable in p]
    generator = (np.roll(np.eye(size), direction, axis=1) - np.eye(size)) * rates[:, None]
    exact = linalg.expm(generator * -np.expm1(-1.8) / 0.2)[0]
    found = _core.sweep(Program(linear).system, (), 1, 1e-9, 1, 1)[0][:, 0]
    assert found == approx(exact, rel=1e-9, abs=1e-13)


def test_row_numbers_as_text():
    numbers = np.concatenate([np.arange(140_000), [7, 99_999, 100_000, 100_001, 10**12 - 1]])
    assert pl.Series(Numerals(numbers, 2)).to_list() == [str(number) for number in numbers]
    assert pl.Series(Numerals(numbers[:0])).dtype == pl.String
    for wrong in (-1, 10**12):
        with pytest.raises(ValueError, match="negative or too large"):
            _core.numerals(np.array([3, wrong]), 1)


def test_rounding_in_a_fast_cycle_is_an_error_not_a_wrong_number():
    with pytest.raises(th.AccuracyError, match="rounding"):
        th.value(THREE_VALUES, recovering(1e9, 1e9, MORTALITY), {"issue_age": 30, "rating": 1})


@pytest.mark.parametrize("name", PRODUCTS)
def test_same_bits_for_any_threads_order_and_neighbours(name):
    data = policies(70 if name == "duration" else 700)
    first = values(name, data, threads=1)
    assert np.array_equal(values(name, data, threads=3), first)
    order = np.random.default_rng(1).permutation(len(first))[:50]
    assert np.array_equal(values(name, {k: v[order] for k, v in data.items()}), first[order])
    alone = th.value(*PRODUCTS[name], {key: column[5] for key, column in data.items()})
    assert [alone.premium, alone.reserve, alone.pv_benefits] == first[5, :3].tolist()


@pytest.mark.parametrize("instructions", _core.instruction_sets())
def test_every_instruction_set(instructions):
    def everything():
        data, stack = policies(40), np.random.default_rng(0).normal(size=(9, 5, 5))
        losses = th.risk.simulate(*PRODUCTS["duration"], data, paths=200, seed=1).losses
        found = [values(name, data, rtol=1e-9) for name in PRODUCTS]
        return [*found, th.expm(stack), losses]

    expected = everything()
    _core.use_instruction_set(instructions)
    try:
        assert _core.instruction_set() == instructions
        for found, wanted in zip(everything(), expected, strict=True):
            assert found == approx(wanted, rel=1e-8, abs=1e-12)
    finally:
        _core.use_instruction_set(_core.instruction_sets()[0])


def quote(issue_age):
    return th.value(INCOME, RATED, {"issue_age": issue_age, "rating": 1.2}).premium


def total_benefits(seed):
    return values("smooth", policies(500, seed), threads=2)[:, 2].sum()


def test_quotes_from_several_python_threads():
    ages = np.linspace(20, 60, 400).tolist()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(quote, ages)) == [quote(x) for x in ages]


@POSIX
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_the_core_works_after_fork():
    stack = np.random.default_rng(0).normal(size=(4000, 4, 4))
    expected = th.expm(stack, threads=2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(quote, (40,)).get(60) == quote(40)
        assert np.array_equal(pool.apply_async(th.expm, (stack,), {"threads": 2}).get(60), expected)


def test_portfolios_under_multiprocessing():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(total_benefits, (3,)).get(120) == total_benefits(3)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_long_run(threads):
    contract = th.Contract(40, {"x": th.While("healthy", th.floor(th.time * 20_000))})
    data = policies(400_000)  # Hours of work.
    th.value_portfolio(contract, RATED, {"issue_age": [], "rating": []})
    timer = threading.Timer(1.0, signal.raise_signal, (signal.SIGINT,))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        th.value_portfolio(contract, RATED, data, threads=threads)
    timer.join()


def test_bindings_check_shapes_types_and_strides():
    system = Program(Linear(start=constant(0.0), end=constant(0.0), results=[2 * col("x")])).system

    def run(*columns, rows=3):
        return _core.sweep(system, columns, rows, 1e-8, 1, 1)[0][0].tolist()

    assert run(np.arange(6.0)[::-2]) == [10, 6, 2]
    for wrong in (np.arange(3), np.ones(3, np.float32), np.ones(3, ">f8"), [1.0, 2.0, 3.0]):
        with pytest.raises(TypeError):
            run(wrong)
    misaligned = np.frombuffer(bytes(25), np.float64, offset=1)
    for columns in ([np.ones(4)], [np.ones((3, 1))], [misaligned], [], [1.0, 1.0]):
        with pytest.raises(ValueError, match="column"):
            run(*columns)
    with pytest.raises(ValueError, match="square"):
        _core.expm(np.ones((1, 2, 3)), 1)
    with pytest.raises(ValueError, match="in order"):
        _core.sweep(system, (1.0,), 1, 1e-8, 1, 1, np.array([2.0, 1.0]))


def test_a_damaged_system_is_refused(monkeypatch):
    """Each index of a real system in turn is set far out of range."""
    seen = []
    build = _core.System
    monkeypatch.setattr(_core, "System", lambda fields: seen.append(fields) or build(fields))
    th.value(INCOME, th.Basis(disability(), 0.01), {"issue_age": 40})

    def damaged(value):
        if isinstance(value, list | tuple):
            for k, item in enumerate(value):
                yield from ([*value[:k], bad, *value[k + 1 :]] for bad in damaged(item))
        elif isinstance(value, int) and not isinstance(value, bool):
            yield from (-7, 2**30)

    tried = 0
    for name, value in seen[0].items():
        for bad in damaged(value):
            with pytest.raises(ValueError, match=r"\w"):
                build(seen[0] | {name: bad})
            tried += 1
    assert tried > 500


@pytest.mark.parametrize("frequency", [None, 12])
def test_the_tolerance_holds_on_many_wild_models(frequency):
    """Rates from 1e-9 to 2 that rise or fall by up to e^3 a year, against the tightest rtol."""
    random, count = np.random.default_rng(0), 4000
    data = {"issue_age": 0.0, "term": random.uniform(1, 60, count)}
    rates = {}
    for k, key in enumerate(disability().transitions):
        rates[key] = col(f"a{k}") + col(f"b{k}") * exp(col(f"c{k}") * th.time)
        slope = data[f"c{k}"] = random.normal(0.03, 0.1, count) * random.choice(
            [1, 1, 1, 10], count
        )
        data[f"a{k}"] = 10 ** random.uniform(-6, -0.5, count)
        data[f"b{k}"] = 10 ** random.uniform(-9, 0.3, count) / np.exp(slope.clip(0) * data["term"])
    benefits = {
        "annuity": th.While("sick", frequency=frequency),
        "death": th.On("dead", frequency=frequency),
        "survival": th.At(col("term"), "sick"),
    }
    product = th.Contract(col("term"), benefits), th.Basis(th.Model(rates), 0.04)
    exact = th.value_portfolio(*product, data, rtol=1e-13).to_numpy()[:, 6:].astype(float)
    for rtol in (1e-4, 1e-6, 1e-8, 1e-10):
        found = th.value_portfolio(*product, data, rtol=rtol).to_numpy()[:, 6:].astype(float)
        assert (np.abs(found - exact) <= rtol * exact + 1e-13).all()
