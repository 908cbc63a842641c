"""From a product file and a policy file to the page."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from thiele._jobs import runner
from thiele.errors import InputError, require_extra
from thiele.io.files import as_path
from thiele.io.options import FileOptions
from thiele.io.products.builder import build_product
from thiele.io.results.writing import atomic, protect, provenance
from thiele.report import markup, portfolio_sections, product_sections
from thiele.report.markup import Html
from thiele.report.policy_section import policy_section
from thiele.report.survey import Survey, SurveyJob

_READING = 0.9
"""The share of the progress that the pass over the policies stands for."""


def _introduction(survey: Survey, policies: Path, options: FileOptions | None) -> Html:
    count = survey.counts.sum()
    rows = f"{survey.rows:,} {'row' if survey.rows == 1 else 'rows'}"
    date = f" The valuation date is {options.date}." if options and options.date else ""
    return markup.paragraph(
        f"{markup.count(count)} {'policy' if count == 1 else 'policies'}, in {rows} of "
        f"{policies.name}.{date} Amounts are in the currency units of the inputs."
    )


def write_report(
    product: Path,
    policies: Path,
    output: Path,
    *,
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
    client: Any = None,
) -> None:
    """Writes the page to `output`, which is left as it was after an error.

    The policies are read once, in chunks. `progress` is called with the fraction done, up to 1.
    With a Dask `client`, a Parquet file or dataset is valued on its cluster.
    """
    require_extra("matplotlib", "plot")
    product, policies, output = as_path(product), as_path(policies), as_path(output)
    described = build_product(product)
    inputs = [*described.files, policies]
    if output.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{output} is an input of the report, so it cannot also be the output")
    protect([output], inputs)
    products = described.contract, described.basis, described.scenarios
    job = SurveyJob(*products, rtol=rtol, threads=threads, future=future)

    def watch(step: runner.Step[Survey]) -> None:
        if progress:
            progress(_READING * step.progress)

    with atomic(output) as temporary:
        survey = runner.run(job, policies, options, client=client, watch=watch)
        if not survey.counts.sum() > 0:
            raise InputError(f"{policies} has no policies to report on")
        record = provenance(survey.effort.rtol, inputs)
        settings = {name: value for name, value in vars(options or FileOptions()).items() if value}
        page = markup.page(
            f"Valuation report: {product.name}",
            _introduction(survey, policies, options),
            portfolio_sections.totals_section(survey),
            product_sections.contract_section(described.contract),
            product_sections.basis_section(described.basis),
            portfolio_sections.cashflow_section(survey),
            portfolio_sections.sensitivity_section(survey),
            *([portfolio_sections.scenario_section(survey)] if survey.scenarios else []),
            policy_section(survey),
            product_sections.provenance_section(record, product, policies, settings),
        )
        temporary.write_text(page, encoding="utf-8", errors="replace")
    if progress:
        progress(1.0)
