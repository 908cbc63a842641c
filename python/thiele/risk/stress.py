"""Named stress scenarios, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from thiele._book.cases import Bases, Contracts, leaves
from thiele._policies import batches
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.pandas_frames import like_input
from thiele.errors import InputError, suggestion
from thiele.formulas.choices import Choice
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.model import Basis, arrow
from thiele.risk.revaluation import Scenario, Scenarios, in_scenario
from thiele.stresses.stress import Stress
from thiele.valuation import pricing
from thiele.valuation.future import brought_back
from thiele.valuation.lineup import Lineup, Part, gathered
from thiele.valuation.portfolio import named

if TYPE_CHECKING:
    import polars as pl

BASE = "base"


def _has(basis: Basis, target: Any) -> bool:
    try:
        return bool(basis.model._matching(target))
    except InputError:
        return False


def stressed(basis: Bases, factors: Mapping[Any, Any], interest_shift: float = 0.0) -> Bases:
    """As `Basis.stressed`. In a choice, each factor applies to the bases that have its target."""
    bases = leaves(basis)
    for each in bases:
        if not isinstance(each, Basis):
            raise InputError(f"a scenario changes a th.Basis, not {type(each).__name__}")
    if not isinstance(basis, Choice):
        return basis.stressed(factors, interest_shift=interest_shift)
    for target in factors:
        if not any(_has(each, target) for each in bases):
            known = dict.fromkeys(arrow(key) for each in bases for key in each.model._links)
            shown = arrow(target) if isinstance(target, tuple) and len(target) == 2 else target
            raise InputError(
                f'no product has a transition "{shown}", or one into such a state. '
                + suggestion(shown, known)
            )

    def changed(one: Basis) -> Basis:
        own = {target: factor for target, factor in factors.items() if _has(one, target)}
        return one.stressed(own, interest_shift=interest_shift) if own or interest_shift else one

    return basis._mapped({each: changed(each) for each in bases}.__getitem__)


def stressed_bases(basis: Bases, given: Mapping[str, Any]) -> dict[str, Scenario]:
    """The scenarios, checked, with each mapping of factors as the bases that it gives."""
    if not isinstance(given, Mapping) or BASE in given:
        raise InputError(f'scenarios map names other than "{BASE}" to bases or to factors on rates')
    bases = {}
    for name, stress in given.items():
        if isinstance(stress, Mapping):
            stress = stressed(basis, stress)
        elif not all(isinstance(each, Basis | Stress) for each in leaves(stress)):
            raise InputError(
                f'scenario "{name}" must be a th.Basis or a mapping of factors, or a risk.Stress'
            )
        bases[str(name)] = stress
    return bases


def scenario_chunks(
    lineup: Lineup, chunks: Iterable[Chunk], rejects: Rejects | None = None
) -> Iterator[tuple[Chunk, pl.DataFrame]]:
    """Each chunk's results under the basis and then under each scenario, one after the other."""
    import polars as pl

    def work(part: Part) -> dict[str, Floats]:
        results = pricing.values(part.plan, part.book, part.effort)
        others = {name: in_scenario(part, other, results) for name, other in part.others.items()}
        return {BASE: brought_back(part.plan, part.book, part.effort, results), **others}

    names = lineup.names
    for chunk in chunks:
        good, found = lineup.attempt(chunk, work, rejects)
        ids, frames = good.ids(), []
        for name in (BASE, *lineup.others):
            own = [(part, named(part.plan, results[name])) for part, results in found]
            frame = pl.DataFrame({"id": ids, **gathered(len(ids), names, own)})
            frames.append(frame.select(pl.lit(name).alias("scenario"), pl.all()))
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
    contract: Contracts,
    basis: Bases,
    policies: Any,
    scenarios: Mapping[str, Scenario | Mapping[Any, float]],
    *,
    by_policy: bool = False,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Any:
    """The portfolio's totals under the basis and each scenario, or each policy's figures.

    `scenarios` maps each name to a `Stress`, a basis, or factors on rates as in `{"dead": 1.15}`.
    Its `premium` is what equivalence would then ask for, or NaN if there is no such premium, as for
    a policy in force on a curve. The other figures keep the premium that is charged now.

    `by_policy` gives each policy's figures in place of the totals. `contract`, `basis`, `policies`,
    `future`, `options`, `rtol` and `threads` are as in `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): 0.01}), 0.03)
    >>> contract = th.products.term_life(20, 100_000, premium_frequency=None)
    >>> found = th.risk.scenarios(contract, basis, {"issue_age": 40}, {"worse": {"dead": 1.15}})
    >>> found["premium"].round(2).to_list()  # the force times 100,000
    [1000.0, 1150.0]
    """
    import polars as pl

    bases = stressed_bases(basis, scenarios)
    lineup = Scenarios(contract, basis, bases, rtol=rtol, threads=threads, future=future)
    parts = scenario_chunks(lineup, batches.chunks(policies, lineup.needs, options))
    if by_policy:
        return like_input(policies, pl.concat(results for _, results in parts))
    return like_input(policies, added(totals(*part) for part in parts))
