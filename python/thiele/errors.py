"""The package's exceptions, and the pieces its messages are made of."""

from __future__ import annotations

import difflib
import importlib.util
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

FAULTS_SHOWN = 20


class ThieleError(Exception):
    """Base of every error that the package raises."""


@dataclass(frozen=True)
class Fault:
    """One bad row: where it is and what is wrong with it."""

    reason: str
    source: str | None = None
    row: int | None = None
    column: str | None = None
    value: str | None = None
    id: str | None = None

    def __str__(self) -> str:
        place = [self.source] if self.source else []
        if self.row is not None:
            place.append(f"row {self.row}" + (f" (id {self.id})" if self.id else ""))
        if self.column:
            place.append(f"column {self.column}")
        return f"{', '.join(place)}: {self.reason}" if place else self.reason


class InputError(ThieleError, ValueError):
    """Input that cannot be valued. `faults` lists the bad rows, when rows are the cause."""

    faults: tuple[Fault, ...] = ()
    _positions: tuple[int, ...] = ()


class AccuracyError(ThieleError, ArithmeticError):
    """A result that cannot be computed to the tolerance asked for."""


class InputWarning(UserWarning):
    """Input that can be valued, but looks like a slip."""


def rows_error(faults: Sequence[Fault]) -> InputError:
    """One error for many bad rows, showing the first of them."""
    ordered = sorted(faults, key=lambda fault: fault.row or 0)
    lines = [str(fault) for fault in ordered[:FAULTS_SHOWN]]
    if len(ordered) > FAULTS_SHOWN:
        lines.append(f"... and at least {len(ordered) - FAULTS_SHOWN} more.")
    error = InputError("\n".join(lines))
    error.faults = tuple(ordered)
    return error


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists the names."""
    names = list(known)
    folded = {option.casefold(): option for option in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f'Did you mean "{folded[close[0]]}"?'
    if not names:
        return "There are none."
    shown = ", ".join(option or "a blank" for option in names[:12])
    return f"The choices are {shown}{', ...' if len(names) > 12 else ''}."


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Refuse a `name` that is not among the `known` ones."""
    names = list(known)
    if not isinstance(name, str) or name not in names:
        raise InputError(f'unknown {kind} "{name}". {suggestion(name, names)}')


def require_extra(module: str, extra: str) -> None:
    """Refuse to go on without an optional dependency, and say how to install it."""
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f'this needs {module}, from the "{extra}" extra. '
            f'In a checkout of thiele, run: pip install ".[{extra}]"'
        )
