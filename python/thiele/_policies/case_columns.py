"""In a book of several products: each row's case, and the cells that this case reads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from thiele._book.columns import STATE_COLUMNS, Needs, When, whose
from thiele._book.controls import CASE
from thiele._policies.sheet import Sheet, as_text, known_labels
from thiele.io.option_names import column_option


class CaseColumns:
    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet

    def _lacking(self, name: str, rows: pl.Series, when: When) -> None:
        reason = (
            f"there is no such column, and {whose(when)} needs it. "
            f"If it has another header, give {column_option(name)}."
        )
        for index in rows.arg_true().to_list():
            self._sheet.problems.setdefault(index, (reason, name, None))

    def _rows_of(self, cases: Sequence[int]) -> pl.Series:
        # Rows whose labels choose no case are at the end.
        wanted = np.zeros(self._case_count + 1, dtype=bool)
        wanted[list(cases)] = True
        return pl.Series(wanted[self._case])

    def read_cases(self, needs: Needs) -> None:
        """Find each row's case from its labels, and so the rows that need each column."""
        cases, match = needs.cases, self._sheet.match
        self._case_count = len(cases)
        self._case = np.full(len(self._sheet.cells), len(cases))

        def choose(among: list[int], when: When, rows: pl.Series) -> None:
            depth, first = len(when), cases[among[0]][0]
            if depth == len(first):
                self._case[rows.arg_true().to_numpy()] = among[0]
                return
            column, branches = first[depth][0], dict[str, list[int]]()
            if column not in match.labels:
                return self._lacking(column, rows, when)
            for k in among:
                branches.setdefault(cases[k][0][depth][1], []).append(k)
            labels = self._sheet.read_labels(column, tuple(branches), rows, when)
            self._merge(column, labels, rows)
            for label, below in branches.items():
                choose(below, (*when, (column, label)), rows & labels.eq_missing(label))

        choose(list(range(len(cases))), (), pl.Series(np.ones(len(self._sheet.cells), dtype=bool)))
        self._sheet.columns[CASE.column] = pl.Series(self._case, dtype=pl.Float64)
        for name in needs.optional:
            own = [k for k, (_, n) in enumerate(cases) if name in (*n.numbers, *n.labels)]
            self._sheet.readers[name] = self._rows_of(own)
            if name not in match.positions and name not in match.spans:
                for k in own:
                    self._lacking(name, self._rows_of([k]), cases[k][0])
        for name in {name for _, own in cases for name in own.ignored}:
            readers = [k for k, (_, own) in enumerate(cases) if name not in own.ignored]
            rows = self._rows_of(readers)
            if "elapsed" in match.use.defaulted and name in match.numbers:
                # It may be meant as the time since issue, so it must fit a policy that is new.
                text = as_text(self._sheet.cells.column(match.numbers[name])).str.strip_chars()
                rows |= text.fill_null("") != ""
            self._sheet.readers[name] = rows

    def _merge(self, name: str, labels: pl.Series, rows: pl.Series) -> None:
        """Rows that do not read the column keep their text, to be grouped by."""
        if rows.all():
            self._sheet.columns[name] = labels
            return
        if name not in self._sheet.columns:
            text = as_text(self._sheet.cells.column(self._sheet.match.labels[name]))
            self._sheet.columns[name] = text.str.strip_chars() if self._sheet.cells.spaces else text
        self._sheet.columns[name] = labels.zip_with(rows, self._sheet.columns[name])

    def read_own_labels(self, name: str, needs: Needs) -> None:
        """Each row's label among those of its own case. A blank state is the model's first."""
        alike: dict[tuple[tuple[str, ...], str | None], list[int]] = {}
        for k, (_, own) in enumerate(needs.cases):
            first = own.states[0] if name in STATE_COLUMNS else None
            if known := known_labels(name, own):
                alike.setdefault((known, first if first in known else None), []).append(k)
        for (known, first), cases in alike.items():
            rows, when = self._rows_of(cases), needs.cases[cases[0]][0] if len(cases) == 1 else ()
            self._merge(name, self._sheet.read_labels(name, known, rows, when, first), rows)
