"""Values and cash flows of many policies."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele._book.book import Book
from thiele._engine.program import Effort
from thiele._policies import batches
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.pandas_frames import like_input
from thiele._systems.equivalence import result_names
from thiele._systems.plan import Plan, plan_of
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.io.files import as_path
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.model import Basis
from thiele.valuation import moments, pricing, variance
from thiele.valuation.flow_totals import FlowTotals

if TYPE_CHECKING:
    import polars as pl


def value_portfolio(
    contract: Contract,
    basis: Basis,
    policies: Any,
    *,
    deviation: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Any:
    """The premium, reserve and present values of each policy, in the input's order.

    `policies` is a Polars or pandas frame, a mapping of arrays, or a path. The result is a pandas
    frame for a pandas frame, and otherwise a Polars frame. With `deviation` it also has the
    standard deviation of each policy's loss. `rtol` is 1e-8, or 1e-6 with `duration`.
    """
    import polars as pl

    plan = plan_of(contract, basis)
    effort = plan.effort(rtol, threads)
    parts = value_chunks(plan, batches.chunks(policies, plan.needs, options), effort, deviation)
    frame = pl.concat([results for _, results in parts], rechunk=False)
    return like_input(policies, frame, same_rows=True)


def value_chunks(
    plan: Plan,
    chunks: Iterable[Chunk],
    effort: Effort,
    deviation: bool = False,
    rejects: Rejects | None = None,
) -> Iterator[tuple[Chunk, pl.DataFrame]]:
    """Each chunk's good policies with their results."""
    import polars as pl

    def work(book: Book) -> dict[str, Floats]:
        results = pricing.values(plan, book, effort)
        columns = dict(zip(result_names(plan), results, strict=True))
        if deviation:
            valued = variance.with_values(pricing.at_level(plan, book, results), results)
            columns["deviation"] = np.sqrt(moments.variances(plan, valued, effort))
        return columns

    for chunk in chunks:
        good, columns = chunk.attempt(work, rejects)
        yield good, pl.DataFrame({"id": good.ids(effort.workers(good.book.size)), **columns})


def column_names(names: str | Sequence[str] | None, what: str) -> list[str]:
    listed = [] if names is None else [names] if isinstance(names, str) else list(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{what} must be column names, not {names!r}")
    return list(dict.fromkeys(listed))


def cashflow_chunks(
    plan: Plan,
    chunks: Iterable[Chunk],
    effort: Effort,
    frequency: int,
    by: Sequence[str],
    each: Callable[[pl.DataFrame], None] | None = None,
) -> pl.DataFrame:
    import polars as pl

    totals = FlowTotals(plan, effort, frequency, by)
    for chunk in chunks:
        totals.add(chunk, each)
    return pl.concat(totals.frames())


def portfolio_cashflows(
    contract: Contract,
    basis: Basis,
    policies: Any,
    *,
    frequency: int = 12,
    by: str | Sequence[str] | None = None,
    per_policy: str | os.PathLike[str] | None = None,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Any:
    """Expected payments by period since the valuation date, in total or `by` policy columns.

    With `per_policy`, each policy's own are also streamed to that file, such as "flows.parquet".
    They have its `id`, and are not multiplied by its `count`.
    """
    from thiele.io.results import writing

    plan, names = plan_of(contract, basis), column_names(by, "by")
    effort = plan.effort(rtol, threads)
    parts = batches.chunks(policies, plan.needs.keeping(names), options)
    with ExitStack() as stack:
        each = None
        if per_policy is not None:
            inputs = [as_path(policies)] if isinstance(policies, str | os.PathLike) else []
            writing.protect([as_path(per_policy)], inputs)
            writer = writing.ResultWriter(per_policy, writing.provenance(effort.rtol, inputs))
            each = stack.enter_context(writer).write
        return like_input(policies, cashflow_chunks(plan, parts, effort, frequency, names, each))


def with_level(plan: Plan, what: str) -> Plan:
    """The product, which must have a premium level. Without premiums that is a single one."""
    if plan.natural:
        raise InputError(f"{what} needs a premium level, which natural premiums do not have")
    return plan.with_premium()


def group_premium(
    contract: Contract,
    basis: Basis,
    policies: Any,
    *,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> float:
    """The one premium level at which equivalence holds at issue for the policies together."""
    plan = with_level(plan_of(contract, basis), "group_premium")
    effort, totals = plan.effort(rtol, threads), np.zeros(2)
    for chunk in batches.chunks(policies, plan.needs, options):
        good, parts = chunk.attempt(lambda book: pricing.equivalence(plan, book, effort))
        totals += (np.array(parts) * good.book["count"]).sum(axis=1)
    if totals[1] <= 0:
        raise InputError("the group has no policies")
    return float(totals[0] / totals[1])
