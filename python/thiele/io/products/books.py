"""Several products as one book, and the scenarios of the whole."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from thiele.contract import Contract
from thiele.errors import InputError
from thiele.formulas.choices import Choice
from thiele.formulas.functions import by
from thiele.model import Basis
from thiele.stresses.stress import Stress

Scenario: TypeAlias = Basis | Stress | Choice[Any]
_MOST_PRODUCTS = 10_000
"""Books that name books multiply, so a few small files could describe any number."""


@dataclass(frozen=True)
class ProductFile:
    """What a product file describes. Those of a book file are choices by label."""

    contract: Contract | Choice[Contract]
    basis: Basis | Choice[Basis]
    scenarios: dict[str, Scenario]
    files: list[Path]


def _bases(basis: Basis | Choice[Basis]) -> list[Basis]:
    return list(basis._leaves()) if isinstance(basis, Choice) else [basis]


def combined(column: str, products: Mapping[str, ProductFile]) -> ProductFile:
    """Under a scenario that only some products have, the others keep their basis."""
    if not products:
        raise InputError('a book needs a product, as in TERM = "term.toml"')
    if sum(len(_bases(product.basis)) for product in products.values()) > _MOST_PRODUCTS:
        raise InputError(f"a book may have at most {_MOST_PRODUCTS:,} products")
    names = dict.fromkeys(name for product in products.values() for name in product.scenarios)
    return ProductFile(
        by(column, {label: product.contract for label, product in products.items()}),
        by(column, {label: product.basis for label, product in products.items()}),
        {
            name: by(column, {k: p.scenarios.get(name, p.basis) for k, p in products.items()})
            for name in names
        },
        [path for product in products.values() for path in product.files],
    )
