"""What the runner asks of an analysis."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol, TypeVar

from thiele._book.columns import Needs
from thiele._policies.batches import Chunk, Rejects

Partial = TypeVar("Partial")
Answer = TypeVar("Answer", covariant=True)


class PortfolioJob(Protocol[Partial, Answer]):
    """An analysis as a frozen dataclass, whose fields and partial results can be pickled.

    A worker gets a copy with only the fields, so a `cached_property` may hold compiled programs.
    In that copy, a field `threads` that is None becomes 1, since Dask's own threads fill a worker.
    """

    @property
    def needs(self) -> Needs:
        """The columns to read the chunks with."""

    def piece(self, chunk: Chunk, rejects: Rejects | None = None) -> Partial:
        """The work on one chunk, which may be empty. A cluster may run it more than once."""

    def result(self, partials: Iterable[Partial]) -> Answer:
        """The answer from one or more pieces, which come once and in the order of the policies."""
