"""Policies as checked columns, ready for the engine."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from thiele._book.controls import DEFAULT_VALUES, ENTRY, FUTURE, START, Control
from thiele.errors import FAULTS_SHOWN, Fault, InputError, rows_error
from thiele.limits import Floats, Integers

Numbers: TypeAlias = float | Floats
Key: TypeAlias = str | Control | tuple[str, tuple[str, ...]]
"""A number column's name, a control, or a label column's name and the labels to number it by."""


_START, _ENTRY, _FUTURE = START.column, ENTRY.column, FUTURE.column


class Labels(NamedTuple):
    """Positions in `names`: one for each policy, or one for all."""

    codes: Numbers
    names: tuple[str, ...]


class Origin(NamedTuple):
    """Where the policies came from, for messages. A single policy has no `Origin`."""

    source: str | None = None
    rows: Integers | None = None
    ids: Any = None
    failure_limit: int = FAULTS_SHOWN + 1


class Book:
    """Columns of equal length. A float stands for a column in which all are alike.

    Beside the policies' own columns it holds the values of the controls that have been set.
    """

    __slots__ = ("labels", "numbers", "origin", "positions", "size")

    def __init__(
        self,
        size: int,
        numbers: dict[str, Numbers],
        labels: dict[str, Labels],
        origin: Origin | None = None,
        positions: Integers | None = None,
    ) -> None:
        self.size, self.numbers, self.labels = size, numbers, labels
        self.origin, self.positions = origin, positions

    def __getitem__(self, key: Key) -> Numbers:
        if isinstance(key, tuple):
            codes, names = self.labels[key[0]]
            if names == key[1]:
                return codes
            order = [key[1].index(name) if name in key[1] else np.nan for name in names]
            found = np.array(order, dtype=np.float64)[np.asarray(codes, dtype=np.intp)]
            return found if found.ndim else float(found)
        name = key if isinstance(key, str) else key.column
        value = self.numbers.get(name)
        if value is not None:
            return value
        if name == _START:
            elapsed = self.numbers["elapsed"]
            return elapsed - self.wait if _FUTURE in self.numbers else elapsed
        if name == _ENTRY:
            return self[_START] - self.numbers["duration"]
        return DEFAULT_VALUES[name]

    def __contains__(self, control: Control) -> bool:
        return control.column in self.numbers

    @property
    def wait(self) -> Numbers:
        """`elapsed` for a policy that is not yet issued, which is negative, and otherwise 0."""
        if _FUTURE not in self.numbers:
            return 0.0
        elapsed = self.numbers["elapsed"]
        return min(elapsed, 0.0) if isinstance(elapsed, float) else np.minimum(elapsed, 0.0)

    def array(self, key: Key) -> Floats:
        return np.broadcast_to(self[key], self.size)

    def having(self, **numbers: Numbers) -> Book:
        return Book(self.size, self.numbers | numbers, self.labels, self.origin, self.positions)

    def steered(self, controls: Mapping[Control, Numbers]) -> Book:
        numbers = self.numbers.copy()
        for control, values in controls.items():
            numbers[control._data] = values
        return Book(self.size, numbers, self.labels, self.origin, self.positions)

    def labelled(self, **labels: Labels) -> Book:
        return Book(self.size, self.numbers, self.labels | labels, self.origin, self.positions)

    def in_state(self, state: str) -> Book:
        names = self.labels["state"].names
        return self.labelled(state=Labels(float(names.index(state)), names))

    def at_issue(self) -> Book:
        issued = self.labelled(state=self.labels["issue_state"])
        return issued.having(elapsed=self.wait, duration=0.0).steered({START: 0.0})

    def take(self, index: Integers) -> Book:
        def of(column: Numbers) -> Numbers:
            return column if isinstance(column, float) else column[index]

        return Book(
            len(index),
            {name: of(column) for name, column in self.numbers.items()},
            {name: Labels(of(codes), names) for name, (codes, names) in self.labels.items()},
            self.origin,
            index if self.positions is None else self.positions[index],
        )

    def repeated(self, count: int, **numbers: Numbers) -> Book:
        """Each policy `count` times in a row."""
        return self.take(np.repeat(np.arange(self.size), count)).having(**numbers)

    def label(self, name: str, row: int = 0) -> str:
        codes, names = self.labels[name]
        return names[int(codes if isinstance(codes, float) else codes[row])]

    def by_state(self) -> Iterator[tuple[str, Integers | None, Book]]:
        """Each current state, the positions of its policies (None for all) and their book."""
        codes, names = self.labels["state"]
        if isinstance(codes, float) or self.size == 0:
            yield names[int(codes) if isinstance(codes, float) else 0], None, self
            return
        present = np.flatnonzero(np.bincount(codes.astype(np.intp)))
        for code in present:
            index = None if len(present) == 1 else np.flatnonzero(codes == code)
            yield names[code], index, self if index is None else self.take(index)

    def gather(self, work: Callable[[str, Book], Floats]) -> Floats:
        """`work` on the policies of each current state, as [result][policy]."""
        gathered = None
        for state, index, part in self.by_state():
            results = work(state, part)
            if index is None:
                return results
            gathered = np.empty((len(results), self.size)) if gathered is None else gathered
            gathered[:, index] = results
        assert gathered is not None
        return gathered

    def column_vectors(self) -> dict[str, Any]:
        """The columns as [policy][1], for `Formula.__call__` to broadcast against times."""
        columns: dict[str, Any] = {
            name: np.reshape(column, (-1, 1))
            for name, column in self.numbers.items()
            if name != "duration"
        }
        for name, (codes, names) in self.labels.items():
            columns[name] = np.array(names)[np.reshape(codes, (-1, 1)).astype(np.intp)]
        return columns

    def row(self, row: int) -> dict[str, Any]:
        """One policy's values, as `Formula.__call__` takes them."""
        one = self.take(np.array([row]))
        keys = [*self.numbers, _START, _ENTRY, *DEFAULT_VALUES]
        values: dict[str, Any] = {key: float(one.array(key)[0]) for key in keys}
        return values | {name: self.label(name, row) for name in self.labels}

    def fault(self, row: int, reason: str, column: str | None = None) -> tuple[int, Fault]:
        """The row's position in the book it was taken from, and its fault."""
        value = None
        if column in self.labels:
            value = self.label(str(column), row)
        elif column in self.numbers:
            value = f"{self.array(str(column))[row]:.10g}"
        position = row if self.positions is None else int(self.positions[row])
        return position, fault_at(self.origin, position, reason, column, value)

    def refuse(self, bad: Any, reason: str, column: str | None = None) -> None:
        """Raise if any policy is `bad`. The reason may hold {} for the column's value."""
        if bad is False or not np.any(bad):
            return
        limit = self.origin.failure_limit if self.origin else 1
        rows = np.flatnonzero(np.broadcast_to(bad, self.size))[:limit]
        if rows.size:
            values = self.array(column) if column in self.numbers else np.zeros(self.size)
            raise bad_rows([self.fault(k, reason.format(values[k]), column) for k in rows.tolist()])


def fault_at(
    origin: Origin | None, position: int, reason: str, column: str | None, value: str | None
) -> Fault:
    if origin is None:
        return Fault(reason, column=column, value=value)
    row = position + 1 if origin.rows is None else int(origin.rows[position])
    identity = None if origin.ids is None else origin.ids[position]
    return Fault(reason, origin.source, row, column, value, identity)


def bad_rows(found: Sequence[tuple[int, Fault]]) -> InputError:
    """One error for the faults, which remembers the positions of their policies."""
    first = dict(reversed(found))
    error = rows_error(list(first.values()))
    error._positions = tuple(first)
    return error
