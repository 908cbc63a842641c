"""The TOML of a product file or a file of stresses, and its format."""

from __future__ import annotations

import tomllib
from pathlib import Path

from thiele.errors import InputError
from thiele.io.files import ENCODING_HINT, read_text
from thiele.io.products.schema import FORMAT, Entries, shown


def text_of(path: Path) -> str:
    try:
        return read_text(path)
    except InputError as error:
        # No option applies to the product file itself.
        raise InputError(str(error).replace(ENCODING_HINT, "Save it as UTF-8.")) from None


def data_of(text: str, what: str) -> Entries:
    try:
        try:
            data = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text copied from a web page has no-break spaces where TOML allows only plain ones.
            data = tomllib.loads(text.replace("\u00a0", " "))
    except ValueError as error:
        hint = (
            ' A transition goes in quotes: "alive -> dead".' if "Expected '='" in str(error) else ""
        )
        raise InputError(f"this is not valid TOML: {error}.{hint}") from None
    if "format" not in data:
        raise InputError(f"{what} starts with the line: format = {FORMAT}")
    version = data["format"]
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"this is format {version}, and this version of thiele reads up to format {FORMAT}. "
            "Upgrade thiele."
        )
    if type(version) is not int or version < 1:
        raise InputError(f"format must be a whole number from 1 to {FORMAT}, not {shown(version)}")
    return data
