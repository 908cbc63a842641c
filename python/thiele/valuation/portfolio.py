"""Values and cash flows of many policies."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thiele import limits
from thiele._engine.program import Effort
from thiele.book import Book
from thiele.contract import Contract
from thiele.errors import InputError
from thiele.io.options import FileOptions
from thiele.limits import Floats, Integers
from thiele.model import Basis
from thiele.valuation import batches, cashflows, moments, pricing
from thiele.valuation.batches import Chunk, Rejects
from thiele.valuation.product import Product, product_of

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

    plan = product_of(contract, basis)
    effort = plan.effort(rtol, threads)
    parts = value_chunks(plan, batches.chunks(policies, plan.needs, options), effort, deviation)
    frame = pl.concat([results for _, results in parts], rechunk=False)
    return batches.like(policies, frame, same_rows=True)


def value_chunks(
    plan: Product,
    chunks: Iterable[Chunk],
    effort: Effort,
    deviation: bool = False,
    rejects: Rejects | None = None,
) -> Iterator[tuple[Chunk, pl.DataFrame]]:
    """Each chunk's good policies with their results."""
    import polars as pl

    def work(book: Book) -> dict[str, Floats]:
        results = pricing.values(plan, book, effort)
        columns = dict(zip(pricing.result_names(plan), results, strict=True))
        if deviation:
            variance = moments.variances(plan, pricing.at_level(plan, book, results), effort)
            columns["deviation"] = np.sqrt(variance)
        return columns

    for chunk in chunks:
        good, columns = chunk.attempt(work, rejects)
        yield good, pl.DataFrame({"id": good.ids(effort.workers(good.book.size)), **columns})


def column_names(names: str | Sequence[str] | None, what: str) -> list[str]:
    listed = [] if names is None else [names] if isinstance(names, str) else list(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{what} must be column names, not {names!r}")
    return list(dict.fromkeys(listed))


def groups(frame: pl.DataFrame, by: Sequence[str]) -> Iterator[tuple[tuple[Any, ...], Integers]]:
    """Each distinct combination of the columns, with the positions of its rows."""
    if not by:
        yield (), np.arange(frame.height)
        return
    numbered = frame.select(by).with_row_index("_row")
    for key, rows in numbered.group_by(by, maintain_order=True):
        yield key, rows["_row"].to_numpy().astype(np.int64)


def cashflow_chunks(
    plan: Product, chunks: Iterable[Chunk], effort: Effort, frequency: int, by: Sequence[str]
) -> pl.DataFrame:
    import polars as pl

    frequency = limits.whole(frequency, "frequency", 1, limits.FREQUENCY)
    empty = np.zeros((0, 2, len(plan.groups)))
    blank = cashflows.to_frame(plan, empty, frequency)
    for name in set(by) & set(blank.columns):
        raise InputError(f'cash flows cannot be grouped by "{name}", which is a result column')
    totals: dict[tuple[Any, ...], Floats] = {}
    schema = pl.Schema()
    for chunk in chunks:

        def work(book: Book, chunk: Chunk = chunk) -> dict[tuple[Any, ...], Floats]:
            book = pricing.priced(plan, book, effort)
            frame = chunk.frame if book.positions is None else chunk.frame[book.positions]
            return {
                key: cashflows.by_period(plan, book.take(index), effort, frequency)
                for key, index in groups(frame, by)
            }

        for key, flows in chunk.attempt(work)[1].items():
            totals[key] = cashflows.added(totals.get(key, empty), flows)
        schema = chunk.frame.select(by).schema
    frames = [
        cashflows.to_frame(plan, flows, frequency).select(
            *(pl.lit(value, schema[name]).alias(name) for name, value in zip(by, key, strict=True)),
            pl.all(),
        )
        for key, flows in totals.items()
    ]
    result = pl.concat([pl.DataFrame(schema={**schema, **blank.schema}), *frames])
    return result.sort(by, maintain_order=True) if by else result


def portfolio_cashflows(
    contract: Contract,
    basis: Basis,
    policies: Any,
    *,
    frequency: int = 12,
    by: str | Sequence[str] | None = None,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Any:
    """Expected payments by period since the valuation date, in total or `by` policy columns."""
    plan, names = product_of(contract, basis), column_names(by, "by")
    parts = batches.chunks(policies, plan.needs.keeping(names), options)
    frame = cashflow_chunks(plan, parts, plan.effort(rtol, threads), frequency, names)
    return batches.like(policies, frame)


def with_level(plan: Product, what: str) -> Product:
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
    plan = with_level(product_of(contract, basis), "group_premium")
    effort, totals = plan.effort(rtol, threads), np.zeros(2)
    for chunk in batches.chunks(policies, plan.needs, options):
        good, parts = chunk.attempt(lambda book: pricing.equivalence(plan, book, effort))
        totals += (np.array(parts) * good.book["count"]).sum(axis=1)
    if totals[1] <= 0:
        raise InputError("the group has no policies")
    return float(totals[0] / totals[1])
