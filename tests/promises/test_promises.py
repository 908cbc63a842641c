"""What users' programs and files may rely on.

`python tests/promises/test_promises.py` adds new public names to `api.txt`. Lines are never taken
out of it, and the files of a released format never change.
"""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
import typer
from pytest import approx

import thiele as th
from thiele.cli.app import app

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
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


def signature(name, function):
    """One line for each parameter, so that adding an optional one removes no line."""
    required = []
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if p.kind is p.KEYWORD_ONLY else f"{p.kind.description} {place}"
        yield f"{name}({p.name}): {where}" + ("" if p.default is p.empty else f" = {p.default!r}")
        if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            required.append(p.name)
    yield f"{name} requires: {', '.join(required)}"


def members(name, kind):
    for member, value in inspect.getmembers(kind):
        own = any(member in vars(c) for c in kind.__mro__ if c.__module__.startswith("thiele"))
        if own and not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isroutine(value) and callable(value):
                yield from signature(f"{name}.{member}", getattr(value, "__func__", value))


def results():
    """One of each kind of result."""
    basis = th.Basis(th.Model({("alive", "dead"): 0.1 * th.col("z")}), 0.03)
    product, hidden = (th.products.term_life(2), basis), {"issue_age": 40}
    policy = {**hidden, "z": 1}
    v, s = (
        th.value(*product, policy),
        th.solidarity.analyse(*product, hidden, {"z": {1: 0.5, 2: 0.5}}),
    )
    cross = th.solidarity.cross_subsidy(*product, policy)
    cohorts = th.project_cohorts(*product, {**policy, "birth_year": 1980})
    pool = th.solidarity.profit_sharing([1, 1], [0.1, 0.2], 1, 0.5)
    table, slopes = th.life_table(basis.model, policy, [1]), th.risk.sensitivities(*product, policy)
    simulated = th.risk.simulate(*product, policy, 10, 1, histories=True)
    objects = [v, s, s.posterior(1), cross, cohorts, pool, table, slopes, simulated]
    objects += [th.risk.loss_distribution(*product, policy), v.avoiding(1, ("alive", "dead"))]
    objects += [th.Curve.from_spot([1], [0.01]), th.While("a"), th.On("a"), th.At(0, "a")]
    frames = {
        "value_portfolio": th.value_portfolio(*product, policy, deviation=True),
        "portfolio_cashflows": th.portfolio_cashflows(*product, policy),
        "cashflows": v.cashflows(),
        "premium_split": v.premium_split(),
        "hattendorff": v.hattendorff(),
        "life_table": table.to_frame(),
        "by_stage": cohorts.by_stage([0]),
        "by_year": s.by_year(by_state=True),
        "cells": cross.cells,
        "policies": cross.policies,
        "by": cross.by("z"),
        "transfers": pool.transfers(),
        "sensitivities": slopes.to_frame(),
        "sensitivities.total": slopes.total(),
        "scenarios": th.risk.scenarios(*product, policy, {}),
        "histories": simulated.histories,
        **{
            name: getattr(cohorts, name)
            for name in ("population", "payments", "pay_as_you_go", "cohorts")
        },
    }
    return objects, frames


def surface():
    objects, frames = results()
    made_by_functions = {type(result) for result in objects[:-3]} | {th.Formula, th.Table}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if inspect.isclass(value):
                yield from members(path, value)
                if issubclass(value, BaseException) or value in made_by_functions:
                    continue
            if inspect.isclass(value) or inspect.isfunction(value):
                yield from signature(path, value)
    for result in objects:
        names = getattr(result, "_fields", None) or vars(result)
        yield from (f"{type(result).__name__}.{name}" for name in names if not name.startswith("_"))
    yield from signature("Valuation.reserve", objects[0].reserve)
    for name, frame in frames.items():
        yield from (f"column {name}: {column}" for column in frame.columns)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"thiele {name} {flag}" for option in command.params for flag in option.opts)


def eased(line, found):
    """Whether the line is about an argument that was required, and now has a default."""
    name, _, required = line.partition(" requires: ")
    if not required:
        return " = " not in line and any(other.startswith(f"{line} = ") for other in found)
    now = [other.partition(": ")[2] for other in found if other.startswith(f"{name} requires:")]
    return bool(now) and set(filter(None, now[0].split(", "))) <= set(required.split(", "))


def test_the_public_api_is_the_promised_one():
    promised, found = set((HERE / "api.txt").read_text().splitlines()), set(surface())
    assert not {line for line in promised - found if not eased(line, found)}, "removed or changed"
    assert not found - promised, "new: run this file to promise them"


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs/api.md").read_text()
    names = {name for module in MODULES for name in module.__all__}
    assert not {name for name in names if not re.search(rf"`{name}\b", manual)}


@pytest.mark.parametrize("name", ["everything", "claims", "couple"])
def test_products_of_format_1_keep_their_results(name):
    folder = HERE / "format_1"
    found = th.value_portfolio(*th.read_product(folder / f"{name}.toml"), folder / "policies.csv")
    kept = pl.read_csv(folder / f"{name}.results.csv", schema_overrides={"id": pl.String})
    assert found["id"].equals(kept["id"])
    for column in kept.drop("id"):
        assert found[column.name].to_list() == approx(
            column.to_list(), rel=1e-6 if name == "claims" else 1e-8, abs=1e-6
        )


@pytest.mark.parametrize("name", ["steps", "savings", "economy", "book", "book.worse"])
def test_products_of_format_2_keep_their_results(name):
    folder, (stem, _, scenario) = HERE / "format_2", name.partition(".")
    contract, basis = th.read_product(folder / f"{stem}.toml")
    basis = th.read_scenarios(folder / f"{stem}.toml")[scenario] if scenario else basis
    found = th.value_portfolio(contract, basis, folder / "policies.csv")
    kept = pl.read_csv(folder / f"{name}.results.csv", schema_overrides={"id": pl.String})
    assert found["id"].equals(kept["id"])
    for column in kept.drop("id"):
        assert found[column.name].to_list() == approx(column.to_list(), rel=1e-7, abs=1e-6)


def test_a_later_format_is_refused_by_name(tmp_path):
    (tmp_path / "later.toml").write_text("format = 3\n[new]\n")
    with pytest.raises(th.InputError, match="format 3"):
        th.read_product(tmp_path / "later.toml")


def test_importing_loads_only_numpy():
    script = (
        "import sys; before = set(sys.modules); import thiele; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    outside = {name for name in loaded if name not in sys.stdlib_module_names and name[0] != "_"}
    assert outside - {"cython_runtime"} == {"numpy", "thiele"}


def test_only_the_engine_imports_the_core():
    package = Path(th.__file__).parent
    importers = [
        p
        for p in package.rglob("*.py")
        if re.search(r"import.*\b_core\b|\._core import", p.read_text())
    ]
    assert {path.parent.name for path in importers} == {"_engine"}
    assert (package / "py.typed").exists()
    stub = set(
        re.findall(r"^(?:def |class )?([A-Za-z]\w+)[(:]", (package / "_core.pyi").read_text(), re.M)
    )
    assert stub == {name for name in dir(th._core) if not name.startswith("_")}


if __name__ == "__main__":
    file = HERE / "api.txt"
    lines = {*(file.read_text().splitlines() if file.exists() else ()), *surface()}
    file.write_text("\n".join(sorted(lines)) + "\n")
