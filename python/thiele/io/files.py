"""Opening files, telling their kinds apart, and decoding their text."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal, TypeAlias

from thiele import limits
from thiele.errors import InputError, suggestion
from thiele.io.options import option

PathLike: TypeAlias = str | os.PathLike[str]

_FIRST_BLOCK = 2**18
_BLOCK = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", re.IGNORECASE)
# Bytes that are not UTF-8 decode to these surrogates. Western text has them singly, among ASCII
# letters. Other code pages have them in runs, or use those that cp1252 has little or no use for.
_STRAY = re.compile("[\udc80-\udcff]")
_NOT_WESTERN = re.compile(
    "[\udc81\udc83\udc88\udc8d\udc8f\udc90\udc98\udc9d]|[\udca1-\udcff]{4}"
    "|[\udc80-\udcff][\x80-\ud7ff]|[\x80-\ud7ff][\udc80-\udcff]"
)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"a path is needed, not {path!r}")
    return Path(path)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file")
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        nearby = suggestion(path.name, (other.name for other in path.parent.glob("*.*")))
        hint = f" {nearby}" if nearby.endswith("?") else ""
        raise InputError(f"{path}: there is no such file.{hint}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def kind_of(path: Path) -> Literal["parquet", "workbook", "text"]:
    """What a file holds, by its first bytes: names often mislead."""
    with opened(path) as file:
        start = file.read(4)
    if not start:
        raise InputError(f"{path} is empty")
    if start.startswith((b"\x1f\x8b", b"\x28\xb5\x2f\xfd")):
        raise InputError(f"{path} is compressed: unpack it first")
    if start == b"PAR1":
        return "parquet"
    return "workbook" if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") else "text"


def check_size(path: Path) -> None:
    """Refuse a product, table or curve file that is past the limit."""
    with opened(path) as file:
        if os.fstat(file.fileno()).st_size > limits.FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES >> 20} MB")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The whole of a small file, with plain line ends."""
    check_size(path)
    return b"".join(block for block, _ in text_blocks(path, encoding)).decode()


def text_blocks(path: Path, encoding: str | None) -> Iterator[tuple[bytes, float]]:
    """The file as UTF-8 with plain line ends, in whole lines, and the fraction read so far."""
    with opened(path) as file:
        size = os.fstat(file.fileno()).st_size
        skip, encoding = _encoding_of(file.read(1024), encoding)
        file.seek(skip)
        end = "\n".encode(encoding) if skip or encoding in dict(_MARKS).values() else b"\n"
        wanted = _FIRST_BLOCK
        while block := file.read(wanted):
            if file.tell() < size:
                block = _whole_lines(file, block, end, path)
            block = _as_utf8(block, encoding, path)
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield block, min(file.tell() / size, 1.0)
            wanted = _BLOCK


def _encoding_of(start: bytes, given: str | None) -> tuple[int, str]:
    """The length of the byte-order mark, and the encoding, which is "" if nothing says."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return len(mark), name
    if given is not None:
        name = codecs.lookup(given).name.removesuffix("-sig")
        return 0, f"{name}-le" if name in ("utf-16", "utf-32") else name
    for name, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high.count(0) > len(high):
            return 0, name
    if declared := _DECLARED.match(start):
        try:
            "a".encode(declared[1].decode())
        except (LookupError, ValueError):
            return 0, ""
        return 0, declared[1].decode()
    return 0, ""


def _whole_lines(file: BinaryIO, block: bytes, end: bytes, path: Path) -> bytes:
    """The block up to its last line end. The file is left just after that."""
    width = len(end)
    while True:
        # A carriage return at the very end may be the first half of a line end.
        for sign, stop in ((end, len(block)), (end.replace(b"\n", b"\r"), len(block) - width)):
            cut = block.rfind(sign, 0, stop)
            while cut > 0 and cut % width:
                cut = block.rfind(sign, 0, cut + width - 1)
            if cut >= 0:
                file.seek(cut + width - len(block), os.SEEK_CUR)
                return block[: cut + width]
        more = file.read(_BLOCK)
        if not more:
            return block
        if len(block) > limits.FILE_BYTES:
            raise InputError(f"{path} has a line of more than {limits.FILE_BYTES >> 20} MB")
        block += more


def _as_utf8(block: bytes, encoding: str, path: Path) -> bytes:
    if encoding in ("", "utf-8") and block.isascii():
        return block
    hint = f"Give {option('encoding')}, such as cp1251 or gbk, or save the file as UTF-8."
    try:
        return block.decode(encoding or "utf-8").encode()
    except UnicodeError:
        if encoding:
            raise InputError(f"{path} is not {encoding} text. {hint}") from None
    text = block.decode("utf-8", "surrogateescape")
    if _NOT_WESTERN.search(text):
        raise InputError(f"{path} is neither UTF-8 nor Western (cp1252) text. {hint}")
    if block.decode("utf-8", "ignore").isascii():
        return block.decode("cp1252").encode()
    return _STRAY.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), text).encode()
