"""The pieces of a page. Every function escapes the text it is given, and returns markup."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import NewType

Html = NewType("Html", str)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; counter-reset: part;
  max-width: 56rem; margin: 2.5rem auto; padding: 0 1.25rem; overflow-wrap: break-word }
h1 { font-size: 2em; line-height: 1.2; margin: 0 0 1rem }
h2 { font-size: 1.35em; margin: 1.8em 0 .5em; padding-bottom: .15em;
  border-bottom: 2px solid #0072b2 }
section:not(.summary, .signing, .appendix) h2::before { counter-increment: part;
  content: counter(part) ". " }
h3 { font-size: 1.07em; margin: 1.4em 0 .3em }
h4 { font-size: 1em; margin: 1.2em 0 .3em }
p, ul { margin: .6em 0 }
ul { padding-left: 1.2em }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15em 1.5em; margin: .8em 0 }
dt { color: #555 }
dd { margin: 0 }
table { border-collapse: collapse; width: 100%; margin: .7em 0 1.2em; font-size: .92em }
th, td { padding: .28em .55em; border-bottom: 1px solid #ddd; text-align: left;
  vertical-align: top }
thead th { border-bottom: 1px solid #222; vertical-align: bottom }
.number { text-align: right; font-variant-numeric: tabular-nums }
th.number { max-width: 9em }
.name { min-width: 11em }
td.number, td.year { white-space: nowrap }
.number + :not(.number) { padding-left: 1.5em }
td.long { overflow-wrap: anywhere; min-width: 7em }
.code, pre { font: .88em/1.6 ui-monospace, monospace; overflow-wrap: anywhere;
  white-space: pre-wrap }
td.code { min-width: 14em }
tfoot td, .strong td { font-weight: 600; border-top: 1px solid #222 }
tfoot td { border-bottom: 0 }
pre { background: #f6f6f6; padding: .8em; font-size: .8em; line-height: 1.45 }
figure { margin: 1.2em 0 }
img { display: block; max-width: 100%; margin: auto }
figcaption { font-size: .88em; color: #555; margin-top: .3em }
.omitted { border-left: 4px solid #e69f00; background: #fdf6e7; padding: .5em .8em;
  white-space: pre-line }
.signing td { height: 3em; vertical-align: bottom; border-bottom-color: #888 }
.signing .blank { width: 33% }
@media screen { .table { overflow-x: auto } }
@page { size: A4; margin: 18mm 16mm;
  @bottom-right { content: "Page " counter(page) " of " counter(pages); font: 8pt sans-serif } }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0 }
  h2, h3, h4, h2 + p, h3 + p, h4 + p { break-after: avoid }
  figure, p, tr, dl, .short, .signing { break-inside: avoid }
  .signing { break-after: page }
  .omitted { break-inside: auto }
  section:not(.appendix) + .appendix { break-before: page }
  thead { display: table-header-group }
  tfoot { display: table-row-group; break-before: avoid }
  .wide { font-size: .85em }
  .wider { font-size: .68em }
  .wider th, .wider td { padding-inline: .3em }
  img { max-height: 120mm }
}
"""
_LONG_WORD, _WIDE, _WIDER = 24, 88, 104
"""In characters: a word that may be broken, and rows that need smaller type to fit on A4."""


def joined(parts: Iterable[Html]) -> Html:
    return Html("\n".join(parts))


def element(tag: str, text: str, kind: str = "") -> Html:
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{tag}{attribute}>{escape(text)}</{tag}>")


def paragraph(text: str) -> Html:
    return element("p", text)


def omitted(what: str, why: object) -> Html:
    return element("p", f"Left out: {what}. The reason: {why}", "omitted")


def section(title: str, *parts: Html, kind: str = "") -> Html:
    """The summary, the sign-off and appendices, which are kinds, have no number."""
    opening = f'<section class="{kind}">' if kind else "<section>"
    return joined([Html(opening), element("h2", title), *parts, Html("</section>")])


def bullets(texts: Iterable[str]) -> Html:
    return Html(f"<ul>{''.join(element('li', text) for text in texts)}</ul>")


def facts(pairs: Iterable[tuple[str, str]]) -> Html:
    return Html(f"<dl>{''.join(element('dt', a) + element('dd', b) for a, b in pairs)}</dl>")


def _longest_word(text: str) -> int:
    return max(map(len, text.split()), default=0)


def table(
    columns: Sequence[tuple[str, str]],
    rows: Sequence[Sequence[str]],
    total: Sequence[str] = (),
    strong: Sequence[int] = (),
) -> Html:
    """Each column is a heading with a kind, such as "number". `strong` rows are subtotals."""

    def cell(text: str, kind: str) -> Html:
        return element("td", text, kind or "long" * (_longest_word(text) > _LONG_WORD))

    def row(cells: Sequence[str], bold: bool = False) -> str:
        pairs = zip(cells, columns, strict=True)
        opening = '<tr class="strong">' if bold else "<tr>"
        return f"{opening}{''.join(cell(text, kind) for text, (_, kind) in pairs)}</tr>\n"

    head = "".join(element("th", text, kind if kind == "number" else "") for text, kind in columns)
    foot = f"<tfoot>{row(total)}</tfoot>" if total else ""
    every = [[text for text, _ in columns], *rows, *([total] if total else [])]
    width = sum(min(max(map(_longest_word, x)), _LONG_WORD) + 2 for x in zip(*every, strict=True))
    kinds = (
        ["short"] * (len(rows) <= 18) + ["wide"] * (width > _WIDE) + ["wider"] * (width > _WIDER)
    )
    body = "".join(row(cells, k in strong) for k, cells in enumerate(rows))
    return Html(
        f'<div class="table"><table class="{" ".join(kinds)}"><thead><tr>{head}</tr></thead>\n'
        f"<tbody>{body}</tbody>{foot}</table></div>"
    )


def numbers(*headings: str) -> list[tuple[str, str]]:
    return [(heading, "number") for heading in headings]


def figure(address: str, title: str, caption: str) -> Html:
    image = f'<img src="{escape(address)}" alt="{escape(title)}">'
    return Html(f"<figure>{image}{element('figcaption', f'{title}. {caption}'.strip())}</figure>")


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
