"""Reading a product file."""

from __future__ import annotations

from typing import TYPE_CHECKING

from thiele.contract import Contract
from thiele.io.files import PathLike, as_path
from thiele.model import Basis

if TYPE_CHECKING:
    from thiele.io.products.builder import ProductFile


def _read(path: PathLike) -> ProductFile:
    from thiele.io.products.builder import build_product

    return build_product(as_path(path))


def read_product(path: PathLike) -> tuple[Contract, Basis]:
    """The contract and the basis that a product file describes."""
    product = _read(path)
    return product.contract, product.basis


def read_scenarios(path: PathLike) -> dict[str, Basis]:
    """The basis under each of a product file's scenarios, by name."""
    return _read(path).scenarios
