"""The pieces of a page. Every function escapes the text it is given, and returns markup."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import NewType

Html = NewType("Html", str)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 54rem; margin: 2.5rem auto; padding: 0 1.25rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0 0 .5rem }
h2 { font-size: 1.25rem; margin: 2.4rem 0 .6rem; padding-bottom: .2rem;
  border-bottom: 2px solid #0072b2 }
h3 { font-size: 1rem; margin: 1.5rem 0 .3rem }
table { border-collapse: collapse; width: 100%; margin: .7rem 0 1.1rem; font-size: .92em }
th, td { padding: .3rem .55rem; border-bottom: 1px solid #ddd; text-align: left;
  vertical-align: top }
thead th { border-bottom: 1px solid #222; vertical-align: bottom }
.number { text-align: right; font-variant-numeric: tabular-nums }
.name { min-width: 10rem }
td.number { white-space: nowrap }
.code, pre { font: .88em/1.75 ui-monospace, monospace; overflow-wrap: anywhere }
tfoot td { font-weight: 600; border-top: 1px solid #222; border-bottom: 0 }
pre { white-space: pre-wrap; background: #f6f6f6; padding: .8rem; font-size: .8em;
  line-height: 1.45 }
figure { margin: 1.2rem 0 }
img { display: block; max-width: 100%; margin: auto }
figcaption { font-size: .88em; color: #555; margin-top: .3rem }
.omitted { border-left: 4px solid #e69f00; background: #fdf6e7; padding: .5rem .8rem;
  white-space: pre-line }
@page { margin: 18mm }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0 }
  h2, h3, h2 + p { break-after: avoid }
  figure, tr, .short { break-inside: avoid }
  tfoot { display: table-row-group }
  img { max-height: 82mm }
}
"""


def joined(parts: Iterable[Html]) -> Html:
    return Html("\n".join(parts))


def element(tag: str, text: str, kind: str = "") -> Html:
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{tag}{attribute}>{escape(text)}</{tag}>")


def paragraph(text: str) -> Html:
    return element("p", text)


def omitted(what: str, why: object) -> Html:
    return element("p", f"Left out: {what}. The reason: {why}", "omitted")


def section(title: str, *parts: Html) -> Html:
    return joined([Html("<section>"), element("h2", title), *parts, Html("</section>")])


def table(
    columns: Sequence[tuple[str, str]], rows: Sequence[Sequence[str]], total: Sequence[str] = ()
) -> Html:
    """Each column is a heading with a kind: "number", "code", "name" or ""."""

    def row(cells: Sequence[str]) -> str:
        pairs = zip(cells, columns, strict=True)
        return f"<tr>{''.join(element('td', text, kind) for text, (_, kind) in pairs)}</tr>\n"

    head = "".join(element("th", text, kind if kind == "number" else "") for text, kind in columns)
    foot = f"<tfoot>{row(total)}</tfoot>" if total else ""
    opening = '<table class="short">' if len(rows) <= 15 else "<table>"
    body = "".join(map(row, rows))
    return Html(f"{opening}<thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody>{foot}</table>")


def numbers(*headings: str) -> list[tuple[str, str]]:
    return [(heading, "number") for heading in headings]


def figure(address: str, title: str, caption: str) -> Html:
    image = f'<img src="{escape(address)}" alt="{escape(title)}">'
    return Html(f"<figure>{image}{element('figcaption', f'{title}. {caption}')}</figure>")


def page(title: str, *parts: Html) -> Html:
    return Html(
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{element('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"{element('h1', title)}\n{joined(parts)}\n</body>\n</html>\n"
    )


def decimals(size: float) -> int:
    """The places that show amounts of this size to at least five figures: 0, 2, 4 and so on."""
    return 2 * min(max((5 - math.floor(math.log10(size))) // 2, 0), 5) if size > 0 else 0


def fixed(value: float, places: int, *, signed: bool = False) -> str:
    """With thousands separators. What rounds to nothing has no sign."""
    digits = f"{abs(value):,.{places}f}"
    if not digits.strip("0."):
        return digits
    return ("−" if value < 0 else "+" if signed else "") + digits


def count(value: float) -> str:
    return fixed(value, 0 if float(value).is_integer() else 2)
