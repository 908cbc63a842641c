"""What a report is asked for, checked before any policy is read."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

from thiele._book.cases import Bases, leaves
from thiele.errors import InputError, check_choice
from thiele.io.files import PathLike, as_path
from thiele.io.options import FileOptions
from thiele.io.products.books import ProductFile
from thiele.io.products.builder import build_product
from thiele.model import Basis
from thiele.risk import stress


@dataclass(frozen=True)
class Heading:
    """What the preparer states. None is something that was not given."""

    title: str | None
    valuation_date: datetime.date | None
    run_date: datetime.date
    currency: str | None


class Reserving(NamedTuple):
    """The basis that the run-off holds reserves on, if it is another, with its name and files."""

    basis: Bases | None
    name: str
    files: list[Path]


def text(given: object, what: str) -> str | None:
    if given is not None and not isinstance(given, str):
        raise InputError(f"{what} must be text, not {given!r}")
    return " ".join((given or "").split()) or None


def day(given: object, what: str) -> datetime.date | None:
    if isinstance(given, datetime.datetime):
        return given.date()
    if given is None or isinstance(given, datetime.date):
        return given
    try:
        return datetime.date.fromisoformat(str(given))
    except ValueError:
        raise InputError(f"{what} must be a date such as 2025-12-31, not {given!r}") from None


def valuation_day(stated: object, options: FileOptions) -> datetime.date | None:
    """The page never shows another date than the one that the policies' dates are read against."""
    shown, read = (day(given, "the valuation date") for given in (stated, options.date))
    if shown and read and shown != read:
        raise InputError(f"the valuation date is given as both {shown} and {read}")
    return shown or read


def reserving_of(product: ProductFile, file: PathLike | None, scenario: str | None) -> Reserving:
    if file is not None and scenario is not None:
        raise InputError("give a reserving file or a reserving scenario, not both")
    if file is not None:
        other = build_product(as_path(file))
        return Reserving(other.basis, f"the basis of {as_path(file).name}", other.files)
    if scenario is None:
        return Reserving(None, "the valuation basis", [])
    check_choice("scenario", scenario, product.scenarios)
    basis = stress.stressed_bases(product.basis, {scenario: product.scenarios[scenario]})[scenario]
    if not all(isinstance(each, Basis) for each in leaves(basis)):
        raise InputError(
            f'the scenario "{scenario}" is a stress at the valuation date, and not a basis that '
            "reserves can be held on. Use one with only scale and interest_shift, or a file."
        )
    return Reserving(cast("Bases", basis), f"the scenario “{scenario}”", [])
