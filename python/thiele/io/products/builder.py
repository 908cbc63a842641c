"""From a product file or a book file to a contract, a basis and scenarios."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from thiele._book.cases import leaves
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.formulas.choices import Choice
from thiele.io.products import schema
from thiele.io.products.bases import factors_of
from thiele.io.products.basis_files import blamed, formulas_of, stated_basis
from thiele.io.products.books import ProductFile, Scenario, combined
from thiele.io.products.contracts import contract_of
from thiele.io.products.documents import data_of, text_of
from thiele.io.products.formulas import Formulas
from thiele.io.products.schema import shown, validated
from thiele.io.products.stresses import is_a_basis, stress_of
from thiele.model import Basis
from thiele.payments import At
from thiele.stresses.stress import check_fit

__all__ = ["ProductFile", "build_basis", "build_product"]


def build_product(path: Path) -> ProductFile:
    return _Files().read(path)


def build_basis(path: Path) -> tuple[Basis | Choice[Basis], list[Path]]:
    """Of a product or a book, with the files that it is from. Contracts are not looked at."""
    found = _Files(contracts=False).read(path)
    return found.basis, found.files


class _Files:
    """Reads a file and those that it names, each once."""

    def __init__(self, *, contracts: bool = True) -> None:
        self._contracts = contracts
        self._open: list[Path] = []
        self._read: dict[Path, ProductFile] = {}

    def read(self, path: Path) -> ProductFile:
        text = text_of(path)
        # A link to a file in another folder finds its tables beside the link.
        place = path.parent.resolve() / path.name
        if place in self._open:
            cycle = [*self._open[self._open.index(place) :], place]
            raise InputError(f"a book cannot contain itself: {' -> '.join(p.name for p in cycle)}")
        if place not in self._read:
            self._open.append(place)
            self._read[place] = self._built(path, text)
            self._open.pop()
        return self._read[place]

    def _built(self, path: Path, text: str) -> ProductFile:
        with blamed(path):
            document = _document(text, self._contracts)
            if isinstance(document, schema.Book):
                formulas = Formulas(path, document.formulas, document.format)
                found = self._book(document, path.parent, formulas)
            else:
                formulas = formulas_of(path, document)
                found = _product(document, formulas, self._contracts)
            scenarios = found.scenarios
            for name, entry in document.scenarios.items() if self._contracts else ():
                with formulas.at("scenarios", name):
                    if name in scenarios:
                        raise InputError("a product of the book has a scenario of this name too")
                    scenarios[name] = _scenario(validated(schema.Scenario, entry), found, formulas)
            if self._contracts:
                formulas.check_estimates()
        return replace(found, files=list(dict.fromkeys([*formulas.files, *found.files])))

    def _book(self, document: schema.Book, folder: Path, formulas: Formulas) -> ProductFile:
        products = {}
        for label, name in document.products.items():
            with formulas.at("products", label):
                if not isinstance(name, str):
                    raise InputError(f"the name of a product file is needed, not {shown(name)}")
                products[label] = self.read(folder / name.replace("\\", "/"))
        with formulas.at("products"):
            return combined(document.by, products)


def _product(document: schema.Product, formulas: Formulas, contracts: bool) -> ProductFile:
    basis, _, _ = stated_basis(document, formulas)
    if not contracts:
        return ProductFile(Contract(1, {"none": At(0, basis.model.states[0], 0)}), basis, {}, [])
    with formulas.at("contract"):
        contract = contract_of(validated(schema.Contract, document.contract), basis, formulas)
    return ProductFile(contract, basis, {}, [])


def _scenario(scenario: schema.Scenario, product: ProductFile, formulas: Formulas) -> Scenario:
    basis = product.basis
    if not is_a_basis(scenario):
        stress = stress_of(scenario, formulas)
        check_fit(stress, leaves(product.contract), [each.model for each in leaves(basis)])
        return stress
    factors = factors_of(scenario.scale, formulas)
    shift = validated(schema.Shift, scenario.stated("scale")).interest_shift
    return basis.stressed(factors, interest_shift=shift)


def _document(text: str, contracts: bool) -> schema.Product | schema.Book:
    data = data_of(text, "a product file")
    if "products" not in data and "by" not in data:
        return validated(schema.Product, data if contracts else {"contract": {}, **data})
    schema.check_format(data["format"], "a book of products")
    if "basis" in data or "contract" in data:
        raise InputError("a book has no basis or contract of its own: each product's file has them")
    return validated(schema.Book, data)
