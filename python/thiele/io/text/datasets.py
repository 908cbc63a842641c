"""Folders of Parquet files: which files they hold, and what their names say, as in `sex=F/`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from thiele.errors import InputError
from thiele.io.files import PathLike, as_path, kind_of
from thiele.io.option_names import column_option
from thiele.io.options import FileOptions
from thiele.io.text.cells import fold

_LOGS = {
    "_delta_log": "a Delta Lake table, whose log says which files count. Pass "
    "polars.scan_delta(path) in Python, or export it to Parquet",
    ".hoodie": "a Hudi table, whose log says which files count. Export it to Parquet",
}


def parquet_parts(path: PathLike) -> list[Path]:
    """The files of a Parquet dataset in the order they are read, or the one file that is given."""
    root = as_path(path)
    if not root.is_dir():
        if kind_of(root) != "parquet":
            raise InputError(f"{root} is neither a Parquet file nor a folder of them")
        return [root]
    found = list(contents(root))
    for folder in (*root.resolve().parents, root, *filter(Path.is_dir, found)):
        _refuse_logged(folder)
    parts = sorted(entry for entry in found if not entry.is_dir())
    for part in parts:
        if kind_of(part) != "parquet":
            raise InputError(f"{part} is not Parquet, so {root} is not a Parquet dataset")
    if not parts:
        raise InputError(f"{root} is a folder with no Parquet files")
    return parts


def _refuse_logged(folder: Path) -> None:
    for log, what in _LOGS.items():
        if os.path.isdir(folder / log):
            raise InputError(f"{folder} is {what}.")
    if any((folder / "metadata").glob("*.metadata.json")):
        raise InputError(
            f"{folder} is an Iceberg table, whose log says which files count. Export it to Parquet."
        )


def contents(root: Path) -> Iterator[Path]:
    """The files and folders of a dataset, through links, and without those that are hidden.

    A folder that is reached twice as the same partition, as by a link `latest`, counts once.
    """
    seen = set()

    def walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
        real = Path(os.path.realpath(folder))
        identity = real, tuple(_pairs(folder.relative_to(root).parts).items())
        if identity in seen or any(outer.is_relative_to(real) for outer in above):
            return
        seen.add(identity)
        try:
            entries = sorted(folder.iterdir(), key=lambda entry: (entry.is_symlink(), entry))
        except OSError as error:
            raise InputError(f"{folder} cannot be read: {error.strerror}") from None
        for entry in entries:
            if entry.name.startswith(".") or (entry.name.startswith("_") and "=" not in entry.name):
                continue
            if entry.is_symlink() and not os.path.exists(entry):
                raise InputError(f"{entry} is a link to {os.readlink(entry)}, which is not there")
            yield entry
            if entry.is_dir():
                yield from walk(entry, (*above, real))

    return walk(root, ())


def _pairs(folders: Iterable[str]) -> dict[str, str | None]:
    split = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in split}


def _folders(root: Path) -> tuple[str, ...]:
    """The folders on the way to a file or dataset, and the dataset's own."""
    path = Path(os.path.abspath(root))
    return (path if path.is_dir() else path.parent).parts


def partitions(part: Path, root: Path) -> dict[str, str | None]:
    """The columns that a file's folders give it: those in the dataset, and those just above it."""
    above = list(takewhile(lambda folder: "=" in folder, reversed(_folders(root))))
    return _pairs([*reversed(above), *part.relative_to(root).parts[:-1]])


def check_folders(root: Path, defaulted: Iterable[str], options: FileOptions) -> None:
    """Refuse a default for a column that a folder on the way names, but not as a partition."""
    named = {fold(key): f"{key}={value}" for key, value in _pairs(_folders(root)).items()}
    for name in defaulted:
        if name not in options.columns and fold(name) in named:
            raise InputError(
                f'{root} has no column "{name}", but lies in the folder {named[fold(name)]}. '
                f"Add the column, or take its default with {column_option(name, '')}."
            )
