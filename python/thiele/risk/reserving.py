"""The reserving basis that a command or a report names: another file's, or a scenario's."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple, cast

from thiele._book.cases import Bases, leaves
from thiele.errors import InputError, check_choice
from thiele.io.files import PathLike, as_path
from thiele.io.products.books import ProductFile
from thiele.io.products.builder import build_basis
from thiele.model import Basis
from thiele.risk import stress


class Reserving(NamedTuple):
    """The basis that the run-off holds reserves on, if it is another, with its name and files."""

    basis: Bases | None
    name: str
    files: list[Path]


def reserving_of(product: ProductFile, file: PathLike | None, scenario: str | None) -> Reserving:
    if file is not None and scenario is not None:
        raise InputError("give a reserving file or a reserving scenario, not both")
    if file is not None:
        other, files = build_basis(as_path(file))
        return Reserving(other, f"the basis of {as_path(file).name}", files)
    if scenario is None:
        return Reserving(None, "the valuation basis", [])
    check_choice("scenario", scenario, product.scenarios)
    basis = stress.stressed_bases(product.basis, {scenario: product.scenarios[scenario]})[scenario]
    if not all(isinstance(each, Basis) for each in leaves(basis)):
        raise InputError(
            f'the scenario "{scenario}" is a stress at the valuation date, and not a basis that '
            "reserves can be held on. Use one with only scale and interest_shift, or a file."
        )
    return Reserving(cast("Bases", basis), f'the scenario "{scenario}"', [])
