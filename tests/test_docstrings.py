"""Each public docstring names its arguments, and has an example that prints what it says.

Examples take `th` and `np` as imported, and run in an empty folder with a copy of `examples/`.
"""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import thiele as th

ROOT = Path(__file__).parents[1]
MODULES = [
    th,
    th.products,
    th.projection,
    th.experience,
    th.risk,
    th.selection,
    th.solidarity,
    th.plot,
    th.report,
    th.cluster,
]
# Functions make these, so their constructors are private. Any other class is one that users call.
RESULTS = {
    *("LifeTable", "Projection", "Valuation", "Movement", "ProfitTest", "Fit", "Graduation"),
    *("Capital", "Estimate", "GeneralContract", "Histories", "Loading", "LossDistribution"),
    *("Sensitivities", "Simulation", "CrossSubsidy", "GammaFrailty", "Posterior"),
    *("ProfitSharing", "Solidarity", "VarianceParts"),
}
# Users make these with arithmetic or with class methods.
MADE_INDIRECTLY = {"Formula", "Table", "Curve"}


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def methods(kind):
    """The name and docstring's owner of each public method and property that the package wrote."""
    for owner in kind.__mro__:
        if owner.__module__.startswith("thiele"):
            for name, member in vars(owner).items():
                if name == "__call__" or not name.startswith("_"):
                    yield name, member


def public():
    """Each public name with its object, the arguments to name, and whether it needs an example."""
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(value):
                yield path, value, arguments(value), True
            elif inspect.isclass(value):
                made = name not in RESULTS and not issubclass(value, BaseException)
                called = made and name not in MADE_INDIRECTLY
                yield path, value, arguments(value) if called else [], made
                for member, found in methods(value):
                    function = getattr(found, "__func__", found)
                    if inspect.isfunction(function):
                        constructs = isinstance(found, classmethod | staticmethod)
                        yield f"{path}.{member}", function, arguments(function), constructs


def examples(value):
    return doctest.DocTestParser().get_examples(value.__doc__ or "")


def quoted(value):
    """The words that the prose sets as code. Appearing in an example explains nothing."""
    prose = (value.__doc__ or "").partition(">>>")[0]
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", prose))))


PUBLIC = list(public())
SHOWN = {path: value for path, value, *_ in PUBLIC if examples(value)}


def test_every_argument_is_named():
    unnamed = {
        path: sorted(missing)
        for path, value, names, _ in PUBLIC
        if (missing := set(names) - quoted(value))
    }
    assert unnamed == {}


def test_every_function_and_constructor_has_an_example_with_output():
    shown = {path for path, value in SHOWN.items() if any(e.want for e in examples(value))}
    assert [path for path, *_, needed in PUBLIC if needed and path not in shown] == []


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    plt.close("all")


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("path", SHOWN)
def test_the_example(path):
    names, report = {"th": th, "np": np}, []
    test = doctest.DocTestParser().get_doctest(SHOWN[path].__doc__, names, path, None, None)
    failed, _ = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not failed, "".join(report)
