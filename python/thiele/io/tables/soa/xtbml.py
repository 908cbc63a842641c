"""XTbML, the format in which the Society of Actuaries publishes tables."""

from __future__ import annotations

import contextlib
import difflib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from thiele.errors import InputError
from thiele.io.files import located
from thiele.io.tables.raw import Block, check_cells
from thiele.limits import Floats

_AXES = ("age", "duration", "year", "month", "week", "day")
_OTHER_ELEMENTS = 500_000


@dataclass(frozen=True)
class Document:
    """A published table: what it says about itself, and its blocks of values."""

    name: str
    content: str
    comments: str
    blocks: list[Block]
    scaled: bool


def tidy(text: str | None) -> str:
    return " ".join((text or "").split())


def axis_names(names: list[str], count: int) -> list[str]:
    """The names of the axes that have keys, with their misspellings mended."""
    if len(names) < count:
        raise InputError(f"the values have {count} axes, but {len(names)} are defined")
    axes = []
    for name in (tidy(name).casefold() for name in names[:count]):
        close = [name] if name in _AXES else difflib.get_close_matches(name, _AXES, 1, 0.85)
        axes.append(close[0] if close else name or "axis")
    if len({*axes, "value"}) <= count:
        raise InputError(f"the axes cannot be {' and '.join(axes)}")
    return axes


def finite(text: str | None, what: str) -> float:
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f'{what} "{tidy(text)}" is not a number')
    return value


def _numbers(texts: Sequence[str | None], what: str) -> Floats:
    with contextlib.suppress(ValueError):
        values = np.array(texts, dtype=np.float64)
        if np.isfinite(values).all():
            return values
    return np.array([finite(text, what) for text in texts])


def _block(table: ElementTree.Element) -> Block:
    outer = table.findall("Values/Axis")
    keyed = {"t" in axis.attrib for axis in outer}
    if len(keyed) != 1 or any(
        "t" in inner.attrib for axis in outer for inner in axis.findall("Axis")
    ):
        raise InputError("its values are not on one or two axes")
    rows = [[y for y in axis.iter("Y") if y.text and not y.text.isspace()] for axis in outer]
    cells = [cell for row in rows for cell in row]
    if not cells:
        raise InputError("it has no values")
    values = _numbers([cell.text for cell in cells], "the value")
    keys = [_numbers([cell.get("t") for cell in cells], "the key")]
    if keyed.pop():
        first = _numbers([axis.get("t") for axis in outer], "the key")
        keys.insert(0, np.repeat(first, [len(row) for row in rows]))
    definitions = table.iterfind("MetaData/AxisDef")
    names = [axis.findtext("AxisName") or axis.get("id", "") for axis in definitions]
    description = tidy(table.findtext("MetaData/TableDescription"))
    return Block.of(axis_names(names, len(keys)), np.column_stack(keys), values, description)


def is_scaled(factor: str | None) -> bool:
    return re.fullmatch(r"0*(?:[.,]0*)?", tidy(factor)) is None


def _check_size(text: str) -> None:
    """Refuse too many cells, or other elements, before a tree is built of them."""
    cells = text.count("<Y") + text.count(":Y ")
    check_cells(cells)
    if text.count("<") - text.count("</") - cells > _OTHER_ELEMENTS:
        raise InputError(f"this XML has more than {_OTHER_ELEMENTS:,} elements that are not values")


def read_xml(text: str) -> Document:
    # Entities can be declared only in a document type.
    if "<!DOCTYPE" in text:
        raise InputError("XML with a DOCTYPE is not read, since it could define entities")
    _check_size(text)
    try:
        root = ElementTree.fromstring(text.strip())
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"this is not valid XML: {error}") from None
    if root.tag.startswith("{"):
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
    tables = root.findall("Table")
    if root.tag != "XTbML" or not tables:
        raise InputError("this XML is not an XTbML table")
    blocks = []
    for number, table in enumerate(tables, 1):
        with located(f"table {number}"):
            blocks.append(_block(table))
    name, content, comments = (
        tidy(root.findtext(f"ContentClassification/{tag}"))
        for tag in ("TableName", "ContentType", "Comments")
    )
    scaled = any(is_scaled(table.findtext("MetaData/ScalingFactor")) for table in tables)
    return Document(name, content, comments, blocks, scaled)
