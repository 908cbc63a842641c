"""Named stress scenarios, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from thiele._book.book import Book
from thiele._book.columns import Needs, formulas_of, needs_of
from thiele._engine.program import Effort
from thiele._policies import batches
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.pandas_frames import like_input
from thiele._systems.equivalence import result_names
from thiele._systems.plan import Plan, plan_of
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.model import Basis
from thiele.valuation import breakdown, pricing

if TYPE_CHECKING:
    import polars as pl

BASE = "base"


def stressed_bases(basis: Basis, given: Mapping[str, Any]) -> dict[str, Basis]:
    if not isinstance(given, Mapping) or BASE in given:
        raise InputError(f'scenarios map names other than "{BASE}" to bases or to factors on rates')
    bases = {}
    for name, stress in given.items():
        if not isinstance(stress, Basis | Mapping):
            raise InputError(f'scenario "{name}" must be a th.Basis or a mapping of factors')
        bases[str(name)] = other = stress if isinstance(stress, Basis) else basis.stressed(stress)
        if other.model.states != basis.model.states:
            raise InputError(f'scenario "{name}" must have the same states as the basis, in order')
    return bases


def scenario_needs(plan: Plan, bases: Mapping[str, Basis]) -> Needs:
    formulas = [
        f for basis in (plan.basis, *bases.values()) for f in formulas_of(basis, plan.contract)
    ]
    return needs_of(formulas, plan.needs.states)


def scenario_chunks(
    plan: Plan,
    bases: Mapping[str, Basis],
    chunks: Iterable[Chunk],
    effort: Effort,
    rejects: Rejects | None = None,
) -> Iterator[tuple[Chunk, pl.DataFrame]]:
    """Each chunk's results under the basis and then under each scenario, one after the other."""
    import polars as pl

    def work(book: Book) -> dict[str, Floats]:
        results = pricing.values(plan, book, effort)
        others = {
            n: breakdown.on_other_basis(plan, b, book, effort, results) for n, b in bases.items()
        }
        return {BASE: results, **others}

    names = result_names(plan)
    for chunk in chunks:
        good, found = chunk.attempt(work, rejects)
        ids = good.ids()
        frames = (
            pl.DataFrame({"id": ids, **dict(zip(names, results, strict=True))}).select(
                pl.lit(name).alias("scenario"), pl.all()
            )
            for name, results in found.items()
        )
        yield good, pl.concat(frames)


def totals(chunk: Chunk, results: pl.DataFrame) -> pl.DataFrame:
    """The figures summed with each policy's `count`, for each scenario if there are any."""
    import polars as pl

    count, figures = chunk.book.array("count"), results.select(pl.col(pl.Float64))
    names = (
        results["scenario"].unique(maintain_order=True) if "scenario" in results.columns else None
    )
    shape = (1 if names is None else len(names), len(count))
    sums = {c.name: (c.to_numpy().reshape(shape) * count).sum(axis=1) for c in figures}
    return pl.DataFrame({"scenario": [BASE] if names is None else names, **sums})


def added(parts: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Totals added up in order."""
    import polars as pl

    return pl.concat(parts).group_by("scenario", maintain_order=True).sum()


def scenarios(
    contract: Contract,
    basis: Basis,
    policies: Any,
    scenarios: Mapping[str, Basis | Mapping[Any, float]],
    *,
    by_policy: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Any:
    """The portfolio's totals under the basis and each scenario, or each policy's figures.

    A scenario is a basis, or factors on rates as in `{"dead": 1.15}`. Its `premium` is what
    equivalence would then ask for, or NaN if there is no such premium, as for a policy in force on
    a curve. The other figures keep the premium that is charged now.
    """
    import polars as pl

    plan = plan_of(contract, basis)
    bases = stressed_bases(basis, scenarios)
    chunks = batches.chunks(policies, scenario_needs(plan, bases), options)
    parts = scenario_chunks(plan, bases, chunks, plan.effort(rtol, threads))
    if by_policy:
        return like_input(policies, pl.concat(results for _, results in parts))
    return like_input(policies, added(totals(*part) for part in parts))
