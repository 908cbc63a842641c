"""Reading a product file."""

from __future__ import annotations

from typing import TYPE_CHECKING

from thiele.contract import Contract
from thiele.formulas.choices import Choice
from thiele.io.files import PathLike, as_path
from thiele.model import Basis

if TYPE_CHECKING:
    from thiele.io.products.books import ProductFile, Scenario


def _read(path: PathLike) -> ProductFile:
    from thiele.io.products.builder import build_product

    return build_product(as_path(path))


def read_product(path: PathLike) -> tuple[Contract | Choice[Contract], Basis | Choice[Basis]]:
    """The contract and the basis that a product file describes.

    Those of a book file are choices by label, as from `th.by`.
    """
    product = _read(path)
    return product.contract, product.basis


def read_scenarios(path: PathLike) -> dict[str, Scenario]:
    """The basis under each of a product file's scenarios, by name.

    One that a basis cannot hold is a `risk.Stress`. `risk.scenarios` takes either.
    """
    return _read(path).scenarios
