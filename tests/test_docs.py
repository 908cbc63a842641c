"""Every code block of the manual runs, and an `output` block is what the one before it prints."""

import re
import runpy
import shlex
import shutil
import signal
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import thiele as th
from thiele.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    matplotlib.use("Agg")
    yield tmp_path
    plt.close("all")


def words(text):
    return re.sub("─+", "", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_blocks(page, scratch, monkeypatch, capsys):
    """Installing and testing are left to `.ci/run`, which does them as the README says."""
    names, text = {}, page.read_text()
    for language, code in BLOCK.findall(text):
        printed = capsys.readouterr().out
        if language == "output":
            assert words(printed) == words(code)
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "toml" and code.startswith("format =") and "[products]" not in code:
            (scratch / "block.toml").write_text(code)
            assert isinstance(th.read_product(scratch / "block.toml")[0], th.Contract)
        elif language == "sh":
            for command in re.findall(
                r"(?:^|&& )(thiele .*)", code.replace("\\\n", ""), re.MULTILINE
            ):
                monkeypatch.setattr(sys, "argv", shlex.split(command, comments=True))
                with pytest.raises(SystemExit) as stop:
                    main()
                assert stop.value.code == 0, command
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link


def test_the_script_that_reproduces_the_papers(scratch, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["papers.py", "figures"])
    runpy.run_path(str(ROOT / "scripts/papers.py"), run_name="__main__")
    printed = capsys.readouterr().out
    for figure in ("0.01753391", "390.37552", "349.487", "0.003156"):
        assert figure in printed
    assert len(list((scratch / "figures").glob("*.png"))) == 9


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text()
    paths = re.findall(r"`([\w.]+/[\w./]+)`", text)
    assert len(paths) > 40
    homes = (ROOT, ROOT / "python/thiele")
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []
