"""Values and cash flows of many policies."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._book.cases import Bases, Contracts
from thiele._book.controls import FUTURE
from thiele._jobs import runner
from thiele._policies import batches
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.pandas_frames import like_input
from thiele._systems.equivalence import UNSOLVABLE, result_names
from thiele._systems.features import Feature
from thiele._systems.plan import Plan, plan_of
from thiele.errors import InputError
from thiele.io.files import as_path
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.valuation import moments, pricing, variance
from thiele.valuation.flow_totals import ONLY_LOCAL, CashFlowJob
from thiele.valuation.future import brought_back, deferral
from thiele.valuation.levels import balanced
from thiele.valuation.lineup import Lineup, Part, gathered

if TYPE_CHECKING:
    import polars as pl


def value_portfolio(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    *,
    deviation: bool = False,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Any:
    """The premium, reserve and present values of each policy, in the input's order.

    - `contract` and `basis` are a `Contract` and a `Basis`, or choices of them from `th.by`.
    - `policies` is a Polars or pandas frame, a mapping of arrays, or a path. Its columns are those
      of `th.value`, and perhaps an `id` and a `count`, which weights totals.
    - `deviation` adds the standard deviation of each policy's loss.
    - `future` allows policies that are not yet issued, which have a negative `elapsed`.
    - `options` is a `FileOptions`, for what a file does not say about itself.
    - `rtol` bounds the relative error of each present value. It is 1e-8, or 1e-6 with `duration`.
    - `threads` is the most to use, by default one for each core. It changes no result.

    The result is a pandas frame for a pandas frame, and otherwise a Polars frame.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> contract = th.products.term_life(10, th.col("sum_insured"))
    >>> policies = {"issue_age": [40, 50], "sum_insured": [100_000, 250_000]}
    >>> th.value_portfolio(contract, basis, policies)["premium"].round(2).to_list()
    [1000.0, 2500.0]
    """
    import polars as pl

    lineup = Lineup(contract, basis, rtol=rtol, threads=threads, future=future)
    parts = value_chunks(lineup, batches.chunks(policies, lineup.needs, options), deviation)
    frame = pl.concat([results for _, results in parts], rechunk=False)
    return like_input(policies, frame, same_rows=True)


def named(plan: Plan, results: Floats) -> dict[str, Floats]:
    """The results by name. Without reinsurance, the net reserve is the reserve."""
    return {"net_reserve": results[1], **dict(zip(result_names(plan), results, strict=True))}


def _deviations(part: Part, results: Floats) -> dict[str, Floats]:
    plan, book, effort = part.plan, part.book, part.effort
    priced = pricing.at_level(plan, book, results)
    gross = net = moments.variances(plan, variance.with_values(priced, results), effort)
    if plan.contract.net() is not plan.contract:
        net = moments.variances(plan_of(plan.contract.net(), plan.basis), priced, effort)
    v = deferral(plan.basis, book, effort) if FUTURE in book else 1.0
    return {"deviation": v * np.sqrt(gross), "net_deviation": v * np.sqrt(net)}


def value_chunks(
    lineup: Lineup, chunks: Iterable[Chunk], deviation: bool = False, rejects: Rejects | None = None
) -> Iterator[tuple[Chunk, pl.DataFrame]]:
    """Each chunk's good policies with their results."""
    import polars as pl

    def work(part: Part) -> dict[str, Floats]:
        results = pricing.values(part.plan, part.book, part.effort)
        columns = named(part.plan, brought_back(part.plan, part.book, part.effort, results))
        return columns | _deviations(part, results) if deviation else columns

    names = list(lineup.names)
    if deviation:
        names += ["deviation", "net_deviation"] if "net_reserve" in names else ["deviation"]
    for chunk in chunks:
        good, found = lineup.attempt(chunk, work, rejects)
        ids = good.ids(lineup.effort.workers(good.book.size))
        yield good, pl.DataFrame({"id": ids, **gathered(good.book.size, names, found)})


def column_names(names: str | Sequence[str] | None, what: str) -> list[str]:
    listed = [] if names is None else [names] if isinstance(names, str) else list(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{what} must be column names, not {names!r}")
    return list(dict.fromkeys(listed))


def portfolio_cashflows(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    *,
    frequency: int = 12,
    by: str | Sequence[str] | None = None,
    per_policy: str | os.PathLike[str] | None = None,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Any:
    """Expected payments by period since the valuation date, in total or `by` policy columns.

    A period is 1/`frequency` of a year. The frame has a row for each period and payment: `start`,
    `end`, `payment`, `kind`, `amount` and `present_value`.

    With `per_policy`, each policy's own are also streamed to that file, such as "flows.parquet".
    They have its `id`, and are not multiplied by its `count`. With a Dask `client`, a Parquet file
    or dataset is projected on its cluster. `contract`, `basis`, `policies`, `future`, `options`,
    `rtol` and `threads` are as in `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.1)}), 0.03)
    >>> contract, policies = th.products.term_life(2, 1000), {"issue_age": [88, 90]}
    >>> flows = th.portfolio_cashflows(contract, basis, policies, frequency=1)
    >>> flows.filter(payment="death")["amount"].round(2).to_list()
    [200.0, 180.0]
    """
    import polars as pl

    from thiele.io.results import writing

    names = column_names(by, "by")
    job = CashFlowJob(contract, basis, frequency, names, rtol=rtol, threads=threads, future=future)
    if per_policy is not None and client is not None:
        raise InputError(ONLY_LOCAL)
    with ExitStack() as stack:
        if per_policy is not None:
            inputs = [as_path(policies)] if isinstance(policies, str | os.PathLike) else []
            writing.protect([as_path(per_policy)], inputs)
            writer = writing.ResultWriter(
                per_policy, writing.provenance(job.lineup.effort.rtol, inputs)
            )
            job = replace(job, each=stack.enter_context(writer).write)
        totals = runner.run(job, policies, options, client=client)
        return like_input(policies, pl.concat(totals.frames()))


def with_level(plan: Plan, what: str) -> Plan:
    """The product, which must have a premium level. Without premiums that is a single one."""
    if plan.natural:
        raise InputError(f"{what} needs a premium level, which natural premiums do not have")
    return plan.with_premium()


def group_premium(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    *,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> float:
    """The one premium level at which equivalence holds at issue for the policies together.

    Each is weighted by its `count`. `contract`, `basis`, `policies`, `future`, `options`, `rtol`
    and `threads` are as in `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(th.col("q"))}), 0)
    >>> policies = {"issue_age": 40, "q": [0.01, 0.03], "count": [3, 1]}
    >>> round(th.group_premium(th.products.term_life(1, 1000), basis, policies), 2)  # (30 + 30) / 4
    15.0
    """
    lineup = Lineup(contract, basis, rtol=rtol, threads=threads, future=future)
    for plan in lineup.plans:
        with_level(plan, "group_premium")

    kinked = any(Feature.KINKS in plan.features for plan in lineup.plans)

    def totals(_: object, level: Floats) -> Floats:
        def work(part: Part) -> Floats:
            given = part.plan.with_premium(), part.book, part.effort
            both = (
                pricing.at_trial(*given, float(level[0]))[:2]
                if kinked
                else pricing.equivalence(*given)
            )
            return np.append((np.array(both) * part.book["count"]).sum(axis=1), part.book.size)

        sums = np.zeros(3)
        for chunk in batches.chunks(policies, lineup.needs, options):
            sums += sum(found for _, found in lineup.attempt(chunk, work)[1])
        if not sums[2] or (sums[1] <= 0 and not kinked):
            raise InputError("the group has no policies")
        return np.array([sums[0], sums[1], 1.0 if sums[1] > 0 else -1.0])[:, None]

    found = balanced(totals, 1, lineup.effort.rtol) if kinked else totals(None, np.zeros(1))
    cost, income, solvable = found[:, 0]
    if solvable < 0:
        raise InputError(UNSOLVABLE)
    return float(cost / income)
