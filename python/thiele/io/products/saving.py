"""The text of a product file with estimates: a new one, or the one that was fitted."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from thiele.errors import InputError
from thiele.interest import InterestGiven
from thiele.io.products.basis_files import FROM, BasisFile
from thiele.io.products.describing import Describer
from thiele.io.products.priors import DISCRETE, Stated
from thiele.io.products.schema import FORMAT, Entries
from thiele.io.products.toml_text import key_text, quoted, toml_text
from thiele.model import Model, arrow

_FILE_KEYS = ("table", "scale", "improvement", "curve", FROM)
_ESTIMATES = re.compile(r"^\[estimates\].*\n(?:(?!\s*\[).*\n)*", re.MULTILINE)


def _law(law: Stated, describer: Describer) -> Entries:
    entries = [describer.entry(formula) for formula in law.formulas]
    half = len(entries) // 2
    if law.kind == DISCRETE:
        return {DISCRETE: entries[:half], "weights": entries[half:]}
    return {law.kind: entries[0]}


def described(model: Model, prior: Mapping[str, Stated], interest: InterestGiven | None) -> str:
    """A file with only a basis, whose parameters are still open."""
    describer, rates = Describer(list(model.transitions.values())), {}
    for key, rate in model.transitions.items():
        try:
            rates[arrow(key)] = describer.entry(rate)
        except InputError as error:
            raise InputError(f"the rate of {arrow(key)} cannot be saved: {error}") from None
    basis: Entries = {} if interest is None else {"interest": describer.interest(interest)}
    laws = {name: _law(law, describer) for name, law in prior.items()}
    parts = {"formulas": describer.named, "basis": {**basis, "transitions": rates}, "prior": laws}
    return toml_text({"format": FORMAT, **{key: part for key, part in parts.items() if part}})


def _renamed(entry: Any, names: Mapping[str, str]) -> Any:
    if not isinstance(entry, dict):
        return [_renamed(x, names) for x in entry] if isinstance(entry, list) else entry
    return {
        key: names.get(x, x) if key in _FILE_KEYS and isinstance(x, str) else _renamed(x, names)
        for key, x in entry.items()
    }


def file_names(entry: Any, folder: Path) -> list[str]:
    """Those in the contract and the scenarios too, which fitting has not read."""
    if not isinstance(entry, dict):
        return [n for x in entry for n in file_names(x, folder)] if isinstance(entry, list) else []
    own = (x for key, x in entry.items() if key in _FILE_KEYS and isinstance(x, str))
    found = [name for name in own if os.path.isfile(folder / name.replace("\\", "/"))]
    return found + file_names(list(entry.values()), folder)


def carried_over(source: BasisFile, folder: Path | None, interest: InterestGiven | None) -> str:
    """The file without its estimates, for another folder, and with its comments if that can be."""
    data = {key: x for key, x in source.data.items() if key != "estimates"}
    text, home = _ESTIMATES.sub("", source.text.rstrip() + "\n"), source.path.parent
    if folder is not None and folder.resolve() != home.resolve():
        names = {
            name: os.path.relpath((home / name.replace("\\", "/")).resolve(), folder.resolve())
            for name in file_names(data, home)
        }
        data = _renamed(data, names)
        for old, new in names.items():
            text = text.replace(quoted(old), quoted(new))
    if interest is not None:
        describer = Describer([])
        data["basis"] = {**data["basis"], "interest": describer.interest(interest)}
        if describer.named:
            raise InputError("this interest is too long a formula. Write it in the product file.")
    with suppress(tomllib.TOMLDecodeError):
        # As text, since an empty cell of a table is a NaN, which equals nothing.
        if repr(tomllib.loads(text)) == repr(data):
            return text
    return toml_text(data)


def with_estimates(text: str, estimates: Mapping[str, float], notes: Mapping[str, str]) -> str:
    lines = (
        f"{key_text(name)} = {value!r}" + (f"  # {notes[name]}" if name in notes else "")
        for name, value in estimates.items()
    )
    return "\n".join([text.rstrip(), "", "[estimates]", *lines, ""])
