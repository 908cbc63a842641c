"""TOML from plain data, with every number in full."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator

from thiele.io.products.schema import Entries

_ESCAPED = re.compile(r'[\x00-\x1f\x7f"\\]')


def quoted(text: str) -> str:
    if '"' in text and "'" not in text and text.isprintable():
        return f"'{text}'"
    return '"' + _ESCAPED.sub(lambda sign: f"\\u{ord(sign.group()):04x}", text) + '"'


def key_text(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else quoted(key)


def value_text(value: object) -> str:
    match value:
        case str():
            return quoted(value)
        case bool():
            return str(value).lower()
        case dict():
            return "{ " + ", ".join(_pair(key, x) for key, x in value.items()) + " }"
        case list() if value and isinstance(value[0], list):
            return "[\n" + "".join(f"  {value_text(row)},\n" for row in value) + "]"
        case list():
            return f"[{', '.join(map(value_text, value))}]"
        case datetime.date() | datetime.time():
            return value.isoformat()
    return repr(value)


def _pair(key: str, value: object) -> str:
    return f"{key_text(key)} = {value_text(value)}"


def _lines(entries: Entries, place: tuple[str, ...]) -> Iterator[str]:
    # The order of transitions and payments matters, so those are never put under headers.
    nested = {
        key: value
        for key, value in entries.items()
        if isinstance(value, dict) and place in ((), ("basis",), ("contract",), ("scenarios",))
    }
    if place and (len(nested) < len(entries) or not entries):
        yield f"\n[{'.'.join(map(key_text, place))}]"
    yield from (_pair(key, value) for key, value in entries.items() if key not in nested)
    for key, value in nested.items():
        yield from _lines(value, (*place, key))


def toml_text(document: Entries) -> str:
    return "".join(f"{line}\n" for line in _lines(document, ()))
