"""What the jobs on one contract and basis share."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

from thiele._book.cases import Bases, Contracts
from thiele._book.columns import Needs
from thiele.valuation.lineup import RESERVING, Lineup


@dataclass(frozen=True)
class LineupJob:
    """A `PortfolioJob` but for `piece` and `result`."""

    contract: Contracts
    basis: Bases
    _: KW_ONLY
    rtol: float | None = None
    threads: int | None = None
    future: bool = False

    def _others(self) -> dict[str, Bases]:
        """Further bases by name."""
        return {}

    @cached_property
    def lineup(self) -> Lineup:
        products = self.contract, self.basis, self._others()
        return Lineup(*products, rtol=self.rtol, threads=self.threads, future=self.future)

    @property
    def needs(self) -> Needs:
        return self.lineup.needs


@dataclass(frozen=True)
class ReservingJob(LineupJob):
    """A job that may hold reserves on a second basis."""

    reserving: Bases | None = None

    def _others(self) -> dict[str, Bases]:
        return {} if self.reserving is None else {RESERVING: self.reserving}
