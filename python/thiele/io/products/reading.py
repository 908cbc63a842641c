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
    """The contract and the basis that the product file at `path` describes.

    Those of a book file are choices by label, as from `th.by`.

    >>> contract, basis = th.read_product("examples/unisex/product.toml")
    >>> policy = {"issue_age": 40, "sex": "F", "smoker": "no", "sum_insured": 100_000}
    >>> round(th.value(contract, basis, policy).premium, 2)  # for each 1,000 insured
    0.99
    """
    product = _read(path)
    return product.contract, product.basis


def read_scenarios(path: PathLike) -> dict[str, Scenario]:
    """The basis under each scenario of the product file at `path`, by name.

    One that a basis cannot hold is a `risk.Stress`. `risk.scenarios` takes either.

    >>> list(th.read_scenarios("examples/book/product.toml"))
    ['more_deaths', 'more_lapses', 'lower_interest']
    """
    return _read(path).scenarios
