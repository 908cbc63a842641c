"""A picture that a command draws on request."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from thiele.errors import InputError, require_extra

_KINDS = ("png", "svg", "pdf")

Picture = Annotated[
    Path | None, Option("--plot", help="Also draw it, in this .png, .svg or .pdf file.")
]


@contextmanager
def canvas(path: Path | None) -> Iterator[Callable[..., None]]:
    """A function that calls one of `plot` with its arguments, or does nothing without a path.

    A path that will not do is refused at once, and not after a long run.
    """
    if path is None:
        yield lambda *_, **__: None
        return
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _KINDS:
        raise InputError(f"{path}: the name of a picture must end in .{', .'.join(_KINDS)}")
    require_extra("matplotlib", "plot")
    from matplotlib.figure import Figure

    from thiele.io.results.writing import atomic
    from thiele.plot import style

    def draw(
        picture: Callable[..., Any], *arguments: Any, size: tuple[float, float] = style.SIZE
    ) -> None:
        figure = Figure(figsize=size, layout="constrained")
        picture(*arguments, ax=figure.add_subplot())
        figure.savefig(temporary, format=kind, dpi=150)

    with atomic(path) as temporary:
        yield draw
