"""The arguments that several commands share."""

from __future__ import annotations

import functools
import inspect
import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypedDict

from typer import Argument, Option

from thiele._book.columns import ColumnUse, Needs
from thiele._engine.program import effort_of
from thiele._jobs import runner
from thiele._jobs.job import Answer, Partial, PortfolioJob
from thiele._policies import batches
from thiele.cli import terminal
from thiele.errors import InputError, require_extra
from thiele.io.options import FileOptions
from thiele.valuation.lineup import Lineup

if TYPE_CHECKING:
    from thiele.io.products import builder
    from thiele.io.products.basis_files import BasisFile
    from thiele.io.results.writing import ResultWriter

_READING = "Reading the policies"

Output = Annotated[
    Path | None, Option("--output", "-o", help="Write to this .csv, .tsv, .parquet or .xlsx file.")
]


class Settings(TypedDict):
    """The keywords that every job takes."""

    rtol: float | None
    threads: int | None
    future: bool


@dataclass(frozen=True)
class Outcome(Generic[Answer]):
    """A job's answer, the numbers of good and of rejected rows, and how the columns were used."""

    answer: Answer
    policies: int
    rejected: int
    use: ColumnUse


@dataclass(frozen=True)
class Job:
    """A product, its policies, and how to read and value them."""

    product: Path
    policies: Path
    options: FileOptions
    rtol: float | None
    threads: int | None
    future: bool = False
    scheduler: str | None = None
    also: tuple[Path, ...] = ()
    """Further inputs, which are protected and recorded as the product's files are."""

    @property
    def settings(self) -> Settings:
        return {"rtol": self.rtol, "threads": self.threads, "future": self.future}

    @contextmanager
    def client(self) -> Iterator[Any]:
        """A Dask client, or None without `--scheduler`."""
        if self.scheduler is None:
            yield None
            return
        require_extra("distributed", "dask")
        from distributed import Client

        try:
            client = Client(self.scheduler, timeout=15)
        except (OSError, ValueError) as error:
            raise InputError(f"there is no Dask scheduler at {self.scheduler}: {error}") from None
        # Dask logs a traceback for each connection that it loses.
        logging.disable(logging.CRITICAL)
        try:
            with client:
                yield client
        finally:
            logging.disable(logging.NOTSET)

    def run(
        self,
        work: PortfolioJob[Partial, Answer],
        action: str,
        watch: Callable[[runner.Step[Partial]], None] | None = None,
        *,
        keep_going: bool = False,
    ) -> Outcome[Answer]:
        """Streams the policies through `work`, under a bar that is named `action`."""
        seen: list[tuple[int, int, ColumnUse]] = []

        def note(step: runner.Step[Partial]) -> None:
            if watch is not None:
                watch(step)
            seen.append((step.policies, len(step.rejects), step.use))
            advance(step.progress)

        with self.client() as client, terminal.progress(action) as advance:
            answer = runner.run(
                work, self.policies, self.options, client=client, keep_going=keep_going, watch=note
            )
        good, bad, uses = zip(*seen, strict=True)
        return Outcome(answer, sum(good), sum(bad), uses[-1])

    @functools.cached_property
    def described(self) -> builder.ProductFile:
        from thiele.io.products.builder import build_product

        return build_product(self.product)

    @functools.cached_property
    def lineup(self) -> Lineup:
        contract, basis = self.described.contract, self.described.basis
        return Lineup(contract, basis, rtol=self.rtol, threads=self.threads, future=self.future)

    @functools.cached_property
    def _inputs(self) -> list[Path]:
        return list(dict.fromkeys([*self.described.files, *self.also, self.policies]))

    def use(self, needs: Needs) -> ColumnUse:
        """How the policies' columns meet these needs."""
        return batches.column_use(self.policies, needs, self.options)

    def protect(self, outputs: Iterable[Path | None]) -> None:
        """Refuses outputs that would replace an input, or each other."""
        from thiele.io.results.writing import protect

        protect(filter(None, outputs), self._inputs)

    @property
    def _tolerance(self) -> float:
        return self.lineup.effort.rtol

    @functools.cached_property
    def _provenance(self) -> dict[str, str]:
        from thiele.io.results.writing import provenance

        return provenance(self._tolerance, self._inputs)

    def writer(self, output: Path) -> ResultWriter:
        from thiele.io.results.writing import ResultWriter

        # Text files have no room for the hashes, which would take a whole pass to find.
        return ResultWriter(
            output, {} if output.suffix.lower() in (".csv", ".tsv") else self._provenance
        )


class RatesJob(Job):
    """On a product file that needs no contract."""

    @functools.cached_property
    def source(self) -> BasisFile:
        from thiele.experience.files import open_file

        return open_file(self.product, fitted=True)

    @functools.cached_property
    def _inputs(self) -> list[Path]:
        from thiele.experience.files import inputs_of

        return [*inputs_of(self.source), self.policies]

    @property
    def _tolerance(self) -> float:
        return effort_of(self.rtol).rtol


def _reading(text: str, **more: Any) -> Any:
    return Option(help=text, rich_help_panel=_READING, **more)


def _job(
    product: Annotated[Path, Argument(help="The product file.")],
    policies: Annotated[
        Path, Argument(help="A CSV, TSV, Excel or Parquet file, or a Parquet folder.")
    ],
    rtol: Annotated[
        float | None, Option(help="The relative tolerance: 1e-8, or 1e-6 with duration.")
    ] = None,
    threads: Annotated[int | None, Option(help="By default, one for each processor.")] = None,
    future: Annotated[
        bool, Option("--future", help="Allow policies that are issued after the valuation date.")
    ] = False,
    scheduler: Annotated[
        str | None, Option(help="Run on the Dask cluster at this address.", metavar="ADDRESS")
    ] = None,
    date: Annotated[str | None, _reading("The valuation date, for policies with dates.")] = None,
    column: Annotated[
        list[str] | None, _reading("The file's header for a column.", metavar="NAME=HEADER")
    ] = None,
    encoding: Annotated[str | None, _reading("Such as cp1250.")] = None,
    delimiter: Annotated[str | None, _reading('Such as ";" or "tab".')] = None,
    decimal: Annotated[str | None, _reading('"." or ",".')] = None,
    date_order: Annotated[str | None, _reading('"dmy" or "mdy".')] = None,
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None,
    last_year: Annotated[
        int | None, _reading("The latest year that two digits can stand for.")
    ] = None,
    date_system: Annotated[int | None, _reading("1900 or 1904, for day numbers.")] = None,
    cells: Annotated[
        str | None, _reading("A block of the sheet or text file, such as K4:T127.")
    ] = None,
    unit: Annotated[
        list[str] | None,
        Option(
            "--unit",
            "--units",
            help="A column that is in months or days, as in elapsed=months.",
            metavar="NAME=UNIT",
            rich_help_panel=_READING,
        ),
    ] = None,
) -> Job:
    order: Any = date_order
    options = FileOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=order,
        date=date,
        columns=named_values(column, "--column needs NAME=HEADER"),
        sheet=sheet,
        last_year=last_year,
        date_system=date_system,
        cells=cells,
        units=named_values(unit, "--unit needs NAME=UNIT"),
    )
    return Job(product, policies, options, rtol, threads, future, scheduler)


def named_values(texts: list[str] | None, rule: str) -> dict[str, str]:
    pairs = {}
    for text in texts or ():
        name, sign, value = text.partition("=")
        if not sign:
            raise InputError(f'{rule}, not "{text}"')
        pairs[name.strip()] = value
    return pairs


def takes_job(
    command: Callable[..., None], without: Collection[str] = (), rows: str = "policies"
) -> Callable[..., None]:
    """Replaces a command's first parameter, a `Job`, with the arguments that make one.

    Those `without` a meaning for the command are left out, and `rows` says what its file holds.
    """
    every = inspect.signature(_job, eval_str=True).parameters
    shared = {name: parameter for name, parameter in every.items() if name not in without}
    shared["policies"] = shared["policies"].replace(name=rows)
    own = list(inspect.signature(command, eval_str=True).parameters.values())[1:]

    def run(**given: Any) -> None:
        job = _job(**{name: given.pop(parameter.name) for name, parameter in shared.items()})
        command(job, **given)

    positional, optional = list(shared.values())[:2], list(shared.values())[2:]
    parameters = [*positional, *own, *optional]
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    return run
