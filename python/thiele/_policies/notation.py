"""The decimal mark and the order of dates, each settled once for all of a source's policies."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import polars as pl

from thiele._policies.headers import Match
from thiele._policies.sources.feed import Feed
from thiele.io import dates
from thiele.io.options import FileOptions
from thiele.io.text.ambiguity import Evidence, settle
from thiele.io.text.cells import Cells


class Notation:
    """`decimal` and `date_order` are None while they have made no difference."""

    def __init__(self, options: FileOptions) -> None:
        self.options = options
        self.decimal: str | None = options.decimal
        self.date_order: str | None = options.date_order

    def settle_all(self, blocks: Iterable[tuple[Cells, Match]]) -> None:
        """Weigh all the text of a frame or dataset together, so that its parts do not matter."""
        if self.decimal is not None and self.date_order is not None:
            return
        strict, plain, order = Evidence(), Evidence(), Evidence()
        for cells, match in blocks:
            texts = {
                position: header
                for position, header in match.number_headers.items()
                if self.decimal is None and cells.column(position).dtype == pl.String
            }
            own = replace(cells, plain=False).decimal_evidence(texts)
            _add(strict, own)
            _add(plain, own if own.doubt is None else cells.decimal_evidence(texts))
            if self.date_order is None:
                _add(order, self._date_evidence(cells, match))
        # Only beside decimal commas may a point group thousands.
        self.decimal = self.decimal or settle(strict if strict.votes[","] else plain) or "."
        self.date_order = self.date_order or settle(order) or "dmy"

    def study(self, cells: Cells, feed: Feed) -> None:
        """Settle what this block of a file depends on, from the rest of the file if need be."""
        match = feed.match
        if self.decimal is None:
            self.decimal = self._decimal(cells, feed)
        if self.date_order is None and match.dates:
            rest = (self._date_evidence(other, match) for other in feed.cells())
            self.date_order = settle(self._date_evidence(cells, match), rest)

    def _decimal(self, cells: Cells, feed: Feed) -> str | None:
        headers = feed.match.number_headers
        strict = replace(cells, plain=False).decimal_evidence(headers)
        if cells.plain and strict.doubt is not None and not +strict.votes:
            for other in feed.quoted():
                if (found := other.decimal_evidence(headers)).votes[","]:
                    return settle(strict, [found])
        here = strict if strict.doubt is None else cells.decimal_evidence(headers)
        return settle(here, (other.decimal_evidence(headers) for other in feed.cells()))

    def _date_evidence(self, cells: Cells, match: Match) -> Evidence:
        evidence = Evidence()
        for position in match.dates.values():
            text = cells.column(position)
            if text.dtype != pl.String:
                continue
            for value in text.filter(text.str.contains(r"^\s*\d\d?\D")).unique(maintain_order=True):
                whole = dates.completed(value, self.options)
                day_first, month_first = dates.readings(whole)
                if (day_first is None) != (month_first is None):
                    evidence.votes[dates.ORDERS[day_first is None]] += 1
                elif evidence.doubt is None and (doubt := dates.in_doubt(whole)):
                    place = cells.place(match.headers[position], (text == value).arg_true()[0])
                    evidence.doubt = f"{place}: {doubt}"
        return evidence


def _add(total: Evidence, more: Evidence) -> None:
    total.votes.update(more.votes)
    total.doubt = total.doubt or more.doubt
