"""From a product file and a policy file to the page."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from thiele._book.columns import ColumnUse
from thiele.errors import AccuracyError, InputError, InputWarning, require_extra
from thiele.io import options as file_options
from thiele.io.files import PathLike, as_path
from thiele.io.options import FileOptions
from thiele.io.products.books import ProductFile
from thiele.io.products.builder import build_product
from thiele.io.results.writing import atomic, protect, provenance
from thiele.projection.holding import Rules
from thiele.projection.run_offs import RunOffJob
from thiele.report import front, markup, pictures, portfolio_sections, product_sections, request
from thiele.report.capital_section import capital_section
from thiele.report.data_section import data_section
from thiele.report.findings import Findings, Reader, RunOff, Stressed, check_tariff, subsidies_of
from thiele.report.markup import Html
from thiele.report.policy_section import policy_section
from thiele.report.request import Heading
from thiele.report.results_section import results_section
from thiele.report.run_off_section import run_off_section
from thiele.report.subsidy_section import subsidy_section
from thiele.report.survey import SurveyJob, reason_of
from thiele.risk.charges import CapitalJob, read_stresses
from thiele.risk.reserving import reserving_of
from thiele.valuation.groups import Grouping, groupings

Columns = str | Sequence[str] | Mapping[str, Sequence[float] | None]


def _capital_jobs(job: SurveyJob, file: Path, settings: dict[str, Any]) -> list[CapitalJob]:
    """Gross, and then net if there is reinsurance."""
    given, by = read_stresses(file), (job.product.column,) if job.product else ()
    contracts = [job.contract, *([job.contract.net()] if "net_reserve" in job.lineup.names else [])]
    jobs = [CapitalJob(contract, job.basis, *given, by, **settings) for contract in contracts]
    jobs[0].needs  # noqa: B018 (refuses a bad stress before any policy is read)
    return jobs


def _unrated(job: SurveyJob, tariff: Sequence[Grouping]) -> list[Grouping]:
    """The labels that every policy's cost depends on, and that the tariff ignores."""
    needs, rated = job.lineup.needs, {factor.column for factor in tariff}
    return [Grouping(name) for name in needs.labels if name not in {*rated, *needs.optional}]


def _body(found: Findings, use: ColumnUse, described: ProductFile) -> list[Html]:
    survey = found.survey
    return [
        front.summary_section(found, use),
        front.signing_section(),
        data_section(survey, use),
        results_section(survey),
        portfolio_sections.cashflow_section(survey),
        run_off_section(survey, found.run_off),
        portfolio_sections.sensitivity_section(survey),
        *([portfolio_sections.scenario_section(survey)] if survey.scenarios else []),
        *([capital_section(survey, found.stressed)] if found.stressed else []),
        *([subsidy_section(survey, found.subsidies)] if found.subsidies else []),
        policy_section(survey),
        product_sections.contract_section(described.contract),
        product_sections.basis_section(described.basis),
    ]


def write_report(
    product: PathLike,
    policies: PathLike,
    output: PathLike,
    *,
    title: str | None = None,
    valuation_date: str | datetime.date | None = None,
    run_date: str | datetime.date | None = None,
    currency: str | None = None,
    by: Columns | None = None,
    reserving: PathLike | None = None,
    reserving_scenario: str | None = None,
    net: bool = False,
    floor: float | None = None,
    stresses: PathLike | None = None,
    tariff: Columns | None = None,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
    client: Any = None,
) -> ColumnUse:
    """Writes a report on the `policies` of a `product` file to `output`, unless there is an error.

    `title`, `valuation_date`, `run_date` (by default today) and `currency` head the page, and
    change no figure. Policies with dates need `options.date`, which is then the valuation date.

    Each column in `by` gets a table of results, and a mapping gives the lower edges of its bands.
    The run-off holds reserves on the basis of the product file `reserving`, or on the product's
    `reserving_scenario`, with `net` and `floor` as in `projection.run_off`. `stresses` is a file
    for `risk.read_stresses`, and `tariff` is as in `solidarity.cross_subsidy`.

    The policies are read in chunks, once for each analysis. `progress` is called with the fraction
    done, up to 1. With a Dask `client`, a Parquet file or dataset is valued on its cluster.
    The result names the columns that were `defaulted`, and those that were `unused`.
    `future`, `options`, `rtol` and `threads` are as in `th.value_portfolio`.

    >>> files = "examples/unisex/product.toml", "examples/unisex/policies.csv"
    >>> th.report.write_report(*files, "report.html", currency="EUR", tariff="issue_age").unused
    ()
    """
    require_extra("matplotlib", "plot")
    product, policies, output = as_path(product), as_path(policies), as_path(output)
    if output.suffix.lower() in (".pdf", ".docx", ".xlsx"):
        message = f"{output}: the report is a web page. Name it .html, and print that."
        warnings.warn(message, InputWarning, stacklevel=2)
    options = file_options.given(options)
    heading = Heading(
        request.text(title, "the title"),
        request.valuation_day(valuation_date, options),
        request.day(run_date, "the run date") or datetime.date.today(),
        request.text(currency, "the currency"),
    )
    described, rules = build_product(product), Rules.checked(net, floor)
    held = reserving_of(described, reserving, reserving_scenario)
    files = [] if stresses is None else [as_path(stresses)]
    inputs = list(dict.fromkeys([*described.files, *held.files, *files, policies]))
    protect([output], inputs)
    settings: dict[str, Any] = {"rtol": rtol, "threads": threads, "future": future}
    products = described.contract, described.basis
    job = SurveyJob(*products, described.scenarios, groupings(by), **settings)
    projection = RunOffJob(*products, held.basis, 1, (), rules, **settings)
    capitals = _capital_jobs(job, files[0], settings) if files else []
    passes = 2 + len(capitals) + 2 * (tariff is not None)
    reader = Reader(policies, options, client, progress, passes)
    factors = list(groupings(tariff, "tariff"))
    if tariff is not None:
        check_tariff(job, reader)
        # The premium levels of different products have nothing in common.
        if job.product and job.product.column not in {factor.column for factor in factors}:
            factors.insert(0, job.product)

    with atomic(output) as temporary:
        survey = reader.run(job)
        if not survey.rows or not survey.totals["count"] > 0:
            raise InputError(f"{policies} has no policies to report on")
        run_off = RunOff("", held, rules)
        try:
            run_off = run_off._replace(frame=reader.run(projection))
        except (InputError, AccuracyError) as error:
            # Only what nobody asked for may be left out.
            if not run_off.on_own_basis:
                raise
            run_off = run_off._replace(frame=reason_of(error))
        stressed = subsidies = None
        if capitals:
            gross, *ceded = map(reader.run, capitals)
            first = capitals[0]
            stressed = Stressed(gross, next(iter(ceded), None), first.correlation, first.margin)
        if tariff is not None:
            subsidies = subsidies_of(job, reader, factors, job.by or _unrated(job, factors))
        found = Findings(survey, run_off, stressed, subsidies)
        record = provenance(survey.effort.rtol, inputs)
        stated = {name: value for name, value in vars(options).items() if value}
        token = pictures.currency.set(heading.currency)
        try:
            page = markup.page(
                front.title(heading, survey),
                front.particulars(heading, survey, product, policies),
                *_body(found, reader.use, described),
                product_sections.provenance_section(record, product, policies, stated),
            )
        finally:
            pictures.currency.reset(token)
        temporary.write_text(page, encoding="utf-8", errors="replace")
    if progress:
        progress(1.0)
    return reader.use
