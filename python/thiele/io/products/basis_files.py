"""A product file read for its basis alone: to fit it, or because another file names it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from thiele.errors import InputError
from thiele.formulas.parameters import parameters_of
from thiele.io.products import schema
from thiele.io.products.bases import Taken, basis_of
from thiele.io.products.documents import data_of, text_of
from thiele.io.products.formulas import Formulas, Misplaced
from thiele.io.products.priors import Stated, prior_of
from thiele.io.products.schema import Entries, shown, validated
from thiele.model import Basis

FROM = "from"


@dataclass(frozen=True)
class BasisFile:
    """Without `has_interest` the basis has a rate of 0, which must not be used."""

    path: Path
    text: str
    data: Entries
    basis: Basis
    has_interest: bool
    prior: dict[str, Stated]
    files: list[Path]


@contextmanager
def blamed(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        mark = "," if isinstance(error, Misplaced) else ":"
        raise InputError(f"{path}{mark} {error}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None


def formulas_of(path: Path, document: schema.Product, *, fitted: bool = True) -> Formulas:
    """Unless `fitted`, the parameters stay open though the file has estimates."""
    for key in sorted(document.model_fields_set & {"prior", "estimates"}):
        schema.check_format(document.format, f'the key "{key}"')
    return Formulas(path, document.formulas, document.format, document.estimates if fitted else {})


def _named_file(name: object, formulas: Formulas, within: tuple[Path, ...]) -> BasisFile:
    formulas.check_format(f'the key "{FROM}"')
    if not isinstance(name, str):
        raise InputError(f"the name of a product file is needed, not {shown(name)}")
    path, within = Path(formulas.source(name)), (*within, formulas.files[0].resolve())
    if path.resolve() in within:
        raise InputError("a basis cannot come from itself")
    other = read_basis_file(path, within=within)
    for each in parameters_of(other.basis.model._formulas()):
        raise InputError(f'{name} has no estimate of "{each.name}". Fit that file first.')
    formulas.files += other.files
    return other


def stated_basis(
    document: schema.Product,
    formulas: Formulas,
    within: tuple[Path, ...] = (),
    *,
    rates_only: bool = False,
) -> tuple[Basis, bool, dict[str, Stated]]:
    """The basis, whether it has interest, which `rates_only` allows it to lack, and the prior."""
    entries, prior, taken = dict(document.basis), prior_of(document.prior, formulas), None
    has_interest = "interest" in entries
    with formulas.at("basis"):
        if FROM in entries:
            with formulas.at(FROM):
                other = _named_file(entries.pop(FROM), formulas, within)
            if "transitions" in entries:
                raise InputError(f'"{FROM}" and "transitions" both give the rates')
            taken, prior = Taken(other.basis.model, other.basis.interest), prior or other.prior
            if other.has_interest and not has_interest:
                entries["interest"], has_interest = None, True
        if rates_only:
            entries.setdefault("interest", 0.0)
        return basis_of(validated(schema.Basis, entries), formulas, taken), has_interest, prior


def read_basis_file(
    path: Path, text: str | None = None, *, fitted: bool = True, within: tuple[Path, ...] = ()
) -> BasisFile:
    """With `text`, as if the file held that. Its contract and scenarios are not looked at."""
    text = text_of(path) if text is None else text
    with blamed(path):
        data = data_of(text, "a product file")
        if "products" in data:
            raise InputError("a book has no basis of its own: name one of its products")
        document = validated(schema.Product, {"contract": {}, **data})
        formulas = formulas_of(path, document, fitted=fitted)
        found = stated_basis(document, formulas, within, rates_only=True)
    return BasisFile(path, text, data, *found, list(dict.fromkeys(formulas.files)))
