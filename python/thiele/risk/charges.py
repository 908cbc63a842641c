"""Capital from named stresses and their correlations.

A risk's charge c_i is the rise in the book's reserve under the worst of its stresses, or 0. Then

    total = √(Σ_ij c_i R_ij c_j) = Σ_i w_i c_i,   with   w_i = Σ_j R_ij c_j / total.

Euler's allocation gives w_i c_i to a risk, and Σ_i w_i d_gi to a group whose own reserve rises by
d_gi under that same stress. A risk without a charge gives nothing to any group.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thiele._book.book import Book
from thiele._book.cases import Bases, Contracts, leaves
from thiele._book.columns import Needs
from thiele._policies import batches
from thiele._policies.batches import Chunk, Rejects
from thiele._policies.pandas_frames import like_input
from thiele.display import Viewable
from thiele.errors import InputError
from thiele.formulas.choices import Choice, Choosable
from thiele.interest import Curve
from thiele.io.files import PathLike, as_path
from thiele.io.options import FileOptions
from thiele.limits import Floats
from thiele.model import Basis
from thiele.projection.run_offs import RunOffJob
from thiele.risk import margins
from thiele.risk.correlations import correlation_matrix
from thiele.risk.margins import CostOfCapital
from thiele.risk.revaluation import Scenario, Scenarios, at_old_premiums
from thiele.stresses.stress import Stress
from thiele.valuation import pricing
from thiele.valuation.future import brought_back
from thiele.valuation.jobs import LineupJob
from thiele.valuation.lineup import Part
from thiele.valuation.portfolio import column_names

if TYPE_CHECKING:
    import polars as pl

_SUMS = "_sums"
"""Starts the names of a piece's figures, as that of a policy's column cannot."""


@dataclass(frozen=True, eq=False, repr=False)
class Capital(Viewable):
    """The `total` capital, and the `margin` if one was asked for.

    `risks` has each risk's `charge`, which of its stresses was `worst`, and the capital `allocated`
    to it. `stresses` has the `change` of the book's `reserve` under each. `groups` has each group's
    `reserve`, and the capital `allocated` to it in all and from each risk. `run_off` has the
    margin's capital and `cost` by year.
    """

    total: float
    reserve: float
    risks: Any
    stresses: Any
    groups: Any
    margin: float | None = None
    run_off: Any = None

    @property
    def charges(self) -> dict[str, float]:
        """Each risk's charge, by name."""
        return dict(zip(self.risks["risk"], map(float, self.risks["charge"]), strict=True))

    def _rows(self) -> Sequence[tuple[str, object]]:
        rows = [*self.charges.items()]
        rows += [("diversification", self.total - sum(self.charges.values()))]
        rows += [("total", self.total)]
        return rows if self.margin is None else [*rows, ("margin", self.margin)]


class _Piece(NamedTuple):
    """By group: the reserve, the opening driver, and the change under each stress."""

    sums: pl.DataFrame
    run_off: Any


def _several(risk: str, given: object) -> dict[str | None, Scenario]:
    """A risk's stresses by name. One that stands alone has none."""
    several: dict[str | None, Any] = {None: given}
    if isinstance(given, list | tuple):
        several = {str(k): each for k, each in enumerate(given)}
    elif isinstance(given, Mapping) and all(
        isinstance(each, Choosable | Mapping) for each in given.values()
    ):
        several = {str(name): each for name, each in given.items()}
    if not several:
        raise InputError(f'"{risk}" has no stress')
    for name, each in several.items():
        if isinstance(each, Mapping):
            several[name] = Stress(each)
        elif not all(isinstance(leaf, Basis | Stress) for leaf in leaves(each)):
            raise InputError(
                f'"{risk}" needs a risk.Stress, a th.Basis, a mapping of factors, or several of '
                f"those, not {each!r}"
            )
    return several


def _risks(stresses: object) -> dict[str, dict[str | None, Scenario]]:
    if not isinstance(stresses, Mapping) or not stresses:
        raise InputError('stresses must map the names of risks to stresses: {"mortality": ...}')
    for name in stresses:
        if not isinstance(name, str):
            raise InputError(f"the name of a risk must be text, not {name!r}")
    return {name: _several(name, given) for name, given in stresses.items()}


@dataclass(frozen=True)
class _DriverJob(RunOffJob):
    """A run-off of chunks that were read for the stresses, whose choices number the cases too."""

    stressed: tuple[Bases, ...] = ()

    def _others(self) -> dict[str, Bases]:
        return {str(k): basis for k, basis in enumerate(self.stressed)}


@dataclass(frozen=True)
class CapitalJob(LineupJob):
    stresses: Mapping[str, Any]
    correlation: Any
    margin: CostOfCapital | None = None
    by: tuple[str, ...] = ()

    @cached_property
    def _risks(self) -> dict[str, dict[str | None, Scenario]]:
        return _risks(self.stresses)

    @cached_property
    def _matrix(self) -> Floats:
        return correlation_matrix(self.correlation, list(self._risks))

    @cached_property
    def lineup(self) -> Scenarios:
        named: dict[str, Scenario] = {}
        for risk, several in self._risks.items():
            for name, stress in several.items():
                label = risk if name is None else f"{risk}: {name}"
                if label in named:
                    raise InputError(f'two stresses are both called "{label}"')
                named[label] = stress
        products = self.contract, self.basis, named
        return Scenarios(*products, rtol=self.rtol, threads=self.threads, future=self.future)

    @cached_property
    def _interest(self) -> float | Curve:
        if not isinstance(self.margin, CostOfCapital):
            raise InputError(f"margin must be a risk.CostOfCapital, not {self.margin!r}")
        return margins.checked_interest(self.margin, self.lineup.plans)

    @cached_property
    def _projection(self) -> RunOffJob | None:
        if self.margin is None or not isinstance(self.margin.driver, str):
            return None
        settings: dict[str, Any] = {k: getattr(self, k) for k in ("rtol", "threads", "future")}
        contract = self.contract
        if self.margin.driver.startswith("count_"):
            counting = margins.before_maturity
            contract = (
                contract._mapped(counting) if isinstance(contract, Choice) else counting(contract)
            )
        stressed = tuple(self.lineup.others.values())
        return _DriverJob(contract, self.basis, frequency=1, stressed=stressed, **settings)

    @property
    def needs(self) -> Needs:
        """Asking for them checks all the input, before any policy is read."""
        _ = self._matrix, self.margin is None or self._interest
        taken = {"reserve", "allocated", *(f"allocated_{risk}" for risk in self._risks)}
        for name in taken.intersection(self.by):
            raise InputError(f'capital cannot be grouped by "{name}", which is a result column')
        return self.lineup.needs.keeping(self.by)

    def _figures(self, part: Part) -> Floats:
        """As [figure][policy], in the order of a piece's sums."""
        plan, book = part.plan, part.book
        results = pricing.values(plan, book, part.effort)
        reserve = stock = brought_back(plan, book, part.effort, results)[1]
        driver = self.margin and self.margin.driver
        if isinstance(driver, str) and driver.startswith("count_"):
            stock = book.array(("state", (driver.removeprefix("count_"),))) == 0
        changes = [at_old_premiums(part, x, results)[0][1] - reserve for x in part.others.values()]
        # A run-off holds nothing for a policy until it is issued.
        opening = stock * (book.array("elapsed") >= 0)
        figures: Floats = np.array([reserve, opening, *changes]) * book.array("count")
        return figures

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> _Piece:
        import polars as pl

        good, found = self.lineup.attempt(chunk, self._figures, rejects)
        figures = np.zeros((2 + len(self.lineup.others), good.book.size))
        for part, own in found:
            figures[:, part.where] = own
        columns = [pl.Series(f"{_SUMS}{k}", row) for k, row in enumerate(figures)]
        sums = self._summed(pl.DataFrame([*(good.frame[name] for name in self.by), *columns]))
        if self._projection is None:
            return _Piece(sums, None)
        if good.book.positions is not None:
            # The rows that were set aside are gone from the frame too.
            good = replace(good, book=Book(good.book.size, good.book.numbers, good.book.labels))
        return _Piece(sums, self._projection.piece(good))

    def _summed(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.group_by(self.by, maintain_order=True).sum() if self.by else frame.sum()

    def result(self, partials: Iterable[_Piece]) -> Capital:
        import polars as pl

        sums, run_offs = None, []
        for own, run_off in partials:
            sums = own if sums is None else self._summed(pl.concat([sums, own]))
            run_offs.append(run_off)
        assert sums is not None
        sums = sums.sort(self.by) if self.by else sums
        figures = sums.drop(self.by).to_numpy().T
        found = self._allocated([sums[name] for name in self.by], figures[0], figures[2:])
        if self.margin is None:
            return found
        driver: Any = self.margin.driver
        if self._projection is not None:
            run_off = self._projection.result(run_offs)
            driver = margins.driver_of(driver, run_off, figures[1].sum(), self._interest)
        costs = margins.costs(self.margin, found.total, np.asarray(driver), self._interest)
        return replace(found, margin=float(costs["cost"].sum()), run_off=costs)

    def _allocated(self, keys: list[pl.Series], reserves: Floats, changes: Floats) -> Capital:
        """`changes` are as [stress][group]."""
        import polars as pl

        labels = [(risk, name) for risk, several in self._risks.items() for name in several]
        whole, risks = changes.sum(axis=1), list(self._risks)
        own = ([k for k, label in enumerate(labels) if label[0] == risk] for risk in risks)
        worst = [rows[int(np.argmax(whole[rows]))] for rows in own]
        charges = np.maximum(whole[worst], 0.0)
        total = float(np.sqrt(max(charges @ self._matrix @ charges, 0.0)))
        weights = (charges > 0) * (self._matrix @ charges) / (total or np.inf)
        shares = weights[:, None] * changes[worst] + 0.0

        def names(rows: Iterable[int], title: str) -> dict[str, pl.Series]:
            risk, name = zip(*(labels[k] for k in rows), strict=True)
            return {"risk": pl.Series(risk), title: pl.Series(name, dtype=pl.String)}

        by_risk = {**names(worst, "worst"), "charge": charges, "allocated": weights * charges + 0.0}
        by_group = {key.name: key for key in keys}
        by_group |= {"reserve": pl.Series(reserves), "allocated": pl.Series(shares.sum(axis=0))}
        by_group |= {f"allocated_{r}": pl.Series(x) for r, x in zip(risks, shares, strict=True)}
        each = {**names(range(len(labels)), "stress"), "change": whole}
        frames = pl.DataFrame(by_risk), pl.DataFrame(each), pl.DataFrame(by_group)
        return Capital(total, float(reserves.sum()), *frames)


def capital(
    contract: Contracts,
    basis: Bases,
    policies: Any,
    stresses: Mapping[str, Any],
    correlation: Any,
    margin: CostOfCapital | None = None,
    *,
    by: str | Sequence[str] | None = (),
    future: bool = False,
    options: FileOptions | None = None,
    rtol: float | None = None,
    threads: int | None = None,
) -> Capital:
    """The charge for each named risk, their total, and its allocation to risks and `by` columns.

    `stresses` maps each risk to a `Stress`, a basis or a mapping of factors, or to a list or
    mapping of several, of which the worst for the whole book counts. `correlation` is a matrix in
    the order of the names, or maps pairs of them to numbers, and then a pair that is left out has
    0. `margin` is a `CostOfCapital`, by default none. Give `contract.net()` for capital net of
    reinsurance.

    `contract`, `basis`, `policies`, `future`, `options`, `rtol` and `threads` are as in
    `th.value_portfolio`.

    >>> basis = th.Basis(th.Model({("alive", "dead"): th.force(0.01)}), 0)
    >>> product = th.products.term_life(1, 100_000), basis, {"issue_age": 40}
    >>> stresses = {"mortality": th.risk.Stress(probability={"dead": 1.3})}
    >>> stresses["pandemic"] = th.risk.Stress(points={"dead": 0.004})
    >>> round(th.risk.capital(*product, stresses, {}).total, 2)  # √(300² + 400²)
    500.0
    """
    given = contract, basis, stresses, correlation, margin, tuple(column_names(by, "by"))
    job = CapitalJob(*given, rtol=rtol, threads=threads, future=future)
    found = job.result(job.piece(chunk) for chunk in batches.chunks(policies, job.needs, options))
    frames = {name: getattr(found, name) for name in ("risks", "stresses", "groups", "run_off")}
    return replace(
        found, **{k: like_input(policies, x) for k, x in frames.items() if x is not None}
    )


def read_stresses(
    path: PathLike,
) -> tuple[dict[str, Any], dict[tuple[str, str], float], CostOfCapital | None]:
    """A file's stresses, their correlations by pair and its margin, as `capital` takes them.

    `path` is that TOML file.

    >>> stresses, correlation, margin = th.risk.read_stresses("examples/book/solvency2.toml")
    >>> stresses["catastrophe"].points["dead"], margin.rate
    (0.0015, 0.06)
    """
    from thiele.io.products.stresses import build_stresses

    file = as_path(path)
    stresses, pairs, margin = build_stresses(file)
    try:
        correlation_matrix(pairs, list(_risks(stresses)))
        return stresses, pairs, None if margin is None else CostOfCapital(**margin)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
