"""What Windows lacks or forbids, simulated."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import thiele as th
from thiele.io.results.writing import atomic

HERE = Path(__file__).parent
FILES = ["product.toml", "policies.csv"]
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="finds open files in /proc")


@pytest.fixture
def python(tmp_path, monkeypatch):
    """Runs Python with a Western code page, beside policies whose ids are not in it."""
    shutil.copytree(HERE.parent / "examples/disability_income", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    policies = pl.read_csv(FILES[1]).head(40)
    policies.with_columns(id=pl.format("Ж{}", "id"), 支店=pl.lit("東京")).write_csv(FILES[1])
    environment = {"PYTHONIOENCODING": "cp1252", "PYTHONWARNDEFAULTENCODING": "1"}
    environment = {**os.environ, **environment}

    def run(*arguments):
        done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
        return done.returncode, (done.stdout + done.stderr).decode("cp1252")

    return run


@LINUX
@pytest.mark.parametrize(
    "command",
    [
        "value -o out.csv",
        "value -o out.xlsx",
        "cashflows --by 支店 -o out.parquet",
        "movement policies.csv -o out.csv",
        "report -o out.html",
    ],
)
def test_commands(python, command):
    name, *options = command.split()
    Path(options[-1]).write_bytes(b"earlier")
    code, text = python(HERE / "like_windows.py", name, *FILES, *options)
    assert code == 0, text
    unnamed = [line for line in text.splitlines() if "EncodingWarning" in line]
    assert not [line for line in unnamed if line.startswith(th.__path__[0])]
    assert "\\u652f\\u5e97" in text or name == "movement"
    assert Path(options[-1]).read_bytes() != b"earlier"
    assert sorted(os.listdir()) == sorted([*FILES, options[-1]])


@LINUX
@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_half_written_result_is_closed_before_it_is_deleted(python, suffix):
    program = f"""
import sys; sys.path.insert(0, {str(HERE)!r})
import like_windows, polars
from thiele.io.results.writing import ResultWriter
with ResultWriter("out.{suffix}", {{}}) as writer:
    writer.write(polars.DataFrame({{"x": [1.0]}}))
    sys.exit(3)
"""
    assert python("-c", program)[0] == 3
    assert sorted(os.listdir()) == sorted(FILES)


@LINUX
def test_the_simulation_notices_an_open_file(python):
    program = f"import runpy, os; runpy.run_path({str(HERE / 'like_windows.py')!r})"
    code, text = python("-c", f"{program}; file = open('x', 'wb'); os.remove('x')")
    assert (code, text.endswith("x is open\n")) == (70, True)


def test_a_result_that_another_program_holds(tmp_path, monkeypatch):
    def denied(*_):
        raise PermissionError(13, "Access is denied")

    path = tmp_path / "out.xlsx"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "replace", denied)
    message = "out.xlsx could not be written: Access is denied. Is it open in another program"
    with pytest.raises(th.ThieleError, match=message), atomic(path) as temporary:
        temporary.write_bytes(b"later")
    assert (os.listdir(tmp_path), path.read_bytes()) == ([path.name], b"earlier")


def test_nothing_imports_a_module_that_only_posix_has():
    imported = set()
    for path in (*Path(th.__file__).parent.rglob("*.py"), *HERE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    assert not imported & {"fcntl", "grp", "posix", "pty", "pwd", "resource", "termios", "tty"}
