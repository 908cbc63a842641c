"""The Society of Actuaries' collection of tables, as the package pymort ships it."""

from __future__ import annotations

import functools
import html
import importlib.util
import re
from pathlib import Path

from thiele.errors import InputError, require_extra
from thiele.io.files import PathLike, as_path

_NAME = re.compile(rb"<TableName>(.*?)</TableName>", re.DOTALL)


def is_soa(source: object) -> bool:
    return isinstance(source, str) and source[:4].lower() == "soa:"


def _folder() -> Path:
    # Importing pymort would load pandas.
    require_extra("pymort", "soa")
    spec = importlib.util.find_spec("pymort")
    assert spec is not None
    return Path(spec.origin or "").parent / "table_xml"


def table_path(source: PathLike) -> Path:
    """The file behind a path or "soa:<id>"."""
    if not is_soa(source):
        return as_path(source)
    number = str(source)[4:].strip()
    if not re.fullmatch("[0-9]{1,9}", number):
        raise InputError(f'"{source}" needs the number of a table, as in "soa:3287"')
    path = _folder() / f"t{int(number)}.xml"
    if not path.is_file():
        raise InputError(
            f'the SOA collection has no table {number}. Search it with "thiele tables".'
        )
    return path


@functools.cache
def _names(folder: Path) -> list[tuple[int, str]]:
    names = []
    for path in folder.glob("t*.xml"):
        with path.open("rb") as file:
            start = file.read(4096)
            match = _NAME.search(start) or _NAME.search(start + file.read())
        if match:
            names.append((int(path.stem[1:]), " ".join(html.unescape(match[1].decode()).split())))
    return sorted(names)


def search_tables(words: str) -> list[tuple[int, str]]:
    """The id and name of each SOA table whose name has all the words, or whose id is the word.

    A word matches from the start of one in the name, so "male" does not find "Female".
    """
    patterns = [
        re.compile(rf"(?<![a-z]){re.escape(word)}", re.IGNORECASE) for word in words.split()
    ]
    return [
        (number, name)
        for number, name in _names(_folder())
        if words.strip() == str(number) or all(pattern.search(name) for pattern in patterns)
    ]
