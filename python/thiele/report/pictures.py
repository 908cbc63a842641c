"""Pictures as data addresses, drawn without a window and apart from the caller's style."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING

from thiele.errors import ThieleError
from thiele.report import markup
from thiele.report.markup import Html

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (8.2, 3.2)
currency: ContextVar[str | None] = ContextVar("currency", default=None)
"""What the axes of this report's pictures call the currency units."""


def picture(
    draw: Callable[[Axes], object], title: str, caption: str, size: tuple[float, float] = SIZE
) -> Html:
    """The figure, or a note of why the analysis behind it refused."""
    from matplotlib import style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    # Text stays text, so the browser finds the letters that Matplotlib's own font lacks.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "thiele"}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(size, layout="constrained")
        ax = figure.add_subplot()
        try:
            draw(ax)
        except ThieleError as error:
            return markup.omitted(title.lower(), error)
        for label in (ax.xaxis.label, ax.yaxis.label):
            unit = f" ({currency.get()})" if currency.get() else ""
            label.set_text(label.get_text().replace(" (currency units)", unit))
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    address = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return markup.figure(address, title, caption)
