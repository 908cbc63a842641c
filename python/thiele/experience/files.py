"""Models and priors from product files, and fits to them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thiele.errors import InputError
from thiele.experience import laws
from thiele.experience.laws import Discrete, Gamma, Law
from thiele.formulas.parameters import parameters_of
from thiele.interest import InterestGiven, checked_interest
from thiele.io.files import PathLike, as_path
from thiele.model import Model

if TYPE_CHECKING:
    from thiele.io.products.basis_files import BasisFile
    from thiele.io.products.priors import Stated


def open_file(path: PathLike, *, fitted: bool) -> BasisFile:
    from thiele.io.products.basis_files import read_basis_file

    return read_basis_file(as_path(path), fitted=fitted)


def inputs_of(file: BasisFile) -> list[Path]:
    """The file and all that it names, in its contract too."""
    from thiele.io.products.saving import file_names

    named = file_names(file.data, file.path.parent)
    return list(dict.fromkeys([*file.files, *(file.path.parent / name for name in named)]))


def checked_name(path: PathLike) -> Path:
    if (target := as_path(path)).suffix.lower() != ".toml":
        raise InputError(f"{path}: the name of a product file must end in .toml")
    return target


def laws_in(file: BasisFile) -> dict[str, Law]:
    from thiele.io.products.basis_files import blamed

    found: dict[str, Law] = {}
    with blamed(file.path):
        for name, (kind, formulas) in file.prior.items():
            half = len(formulas) // 2
            if half:
                found[name] = laws.classes_of(formulas[:half], formulas[half:])
            else:
                found[name] = (laws.gamma if kind == "gamma" else laws.lognormal)(formulas[0])
    return found


def read_model(path: PathLike) -> Model:
    """The model of the product file at `path`, with its estimates. It needs only a basis.

    >>> th.experience.read_model("examples/experience/product.toml").states
    ('alive', 'dead')
    """
    return open_file(path, fitted=True).basis.model


def read_prior(path: PathLike) -> dict[str, Any]:
    """The `[prior]` of the product file at `path`, as `solidarity.analyse` takes it.

    >>> prior = th.experience.read_prior("examples/experience/product.toml")
    >>> round(float(prior["frailty"].mean()), 6)
    1.0
    """
    found = laws_in(open_file(path, fitted=True))
    if not found:
        raise InputError(f"{path} has no [prior]")
    for each in parameters_of(formula for law in found.values() for formula in law.formulas):
        raise InputError(f"{path}: {each.refusal}")
    return {name: law.prior([f() for f in law.formulas]) for name, law in found.items()}


def _stated(law: Law) -> Stated:
    from thiele.io.products.priors import DISCRETE, Stated

    if isinstance(law, Discrete):
        return Stated(DISCRETE, [*law.values, *law.weights])
    return Stated("gamma" if isinstance(law, Gamma) else "lognormal", law.formulas)


def fitted_text(
    origin: BasisFile | tuple[Model, Mapping[str, Law]],
    estimates: Mapping[str, float],
    notes: Mapping[str, str],
    interest: InterestGiven | None,
    path: Path | None,
) -> str:
    """What the file at `path` should hold. It has been read back, so it is known to be valid."""
    from thiele.io.products import saving
    from thiele.io.products.basis_files import read_basis_file

    model = origin[0] if isinstance(origin, tuple) else origin.basis.model
    interest = None if interest is None else checked_interest(interest, model.states)
    if isinstance(origin, tuple):
        prior = {name: _stated(law) for name, law in origin[1].items()}
        text, place = saving.described(model, prior, interest), Path("the saved fit")
    else:
        text, place = saving.carried_over(origin, path and path.parent, interest), origin.path
        # Those of the premium basis, say, were not fitted now. A spline's have a number added.
        old = origin.data.get("estimates", {})
        stems = {name: re.escape(name.rstrip("0123456789")) for name in old}
        kept = (name for name in old if re.search(rf"""["']{stems[name]}\d*\\?["']""", text))
        estimates = {**{name: old[name] for name in kept}, **estimates}
    text = saving.with_estimates(text, estimates, notes)
    back = read_basis_file(path or place, text).basis.model
    if (back.states, list(back.transitions)) != (model.states, list(model.transitions)):
        raise InputError(
            f"a product file cannot name the states {', '.join(map(repr, model.states))}"
        )
    return text
