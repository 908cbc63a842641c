"""Opening files, telling their kinds apart, and decoding their text."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Literal, TypeAlias

import numpy as np

from thiele import limits
from thiele.errors import InputError, suggestion
from thiele.io.option_names import option

PathLike: TypeAlias = str | os.PathLike[str]

ENCODING_HINT = f"Give {option('encoding')}, such as cp1251 or gbk, or save the file as UTF-8."

_FIRST_BLOCK = 2**18
_BLOCK = 2**23
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", re.IGNORECASE)
_RARE = b"\x81\x83\x88\x8d\x8f\x90\x98\x9d"
# A run of characters past ASCII with a byte that is not UTF-8, which decodes to a surrogate.
_STRAY = re.compile("(?<![^\0-\x7f])[^\0-\x7f\udc80-\udcff]*+[\udc80-\udcff][^\0-\x7f]*")


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"a path is needed, not {path!r}")
    # A `Path` keeps only one of the two slashes.
    if (remote := re.match(r"([a-z][a-z0-9+]+):/", str(path))) and not os.path.exists(remote[0]):
        address = re.sub(":/+", "://", str(path), count=1) if remote[1] != "file" else path
        raise InputError(
            f"{address} is an address, and only local paths are read and written. "
            "Copy or mount it, and give its path."
        )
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
    return b"".join(plain_ends(block) for block, _ in text_blocks(path, encoding)).decode()


def plain_ends(block: bytes) -> bytes:
    """A block from `text_blocks` with a line feed for every line end."""
    return block.replace(b"\r", b"")


def text_blocks(path: Path, encoding: str | None) -> Iterator[tuple[bytes, float]]:
    """The file as UTF-8 in whole lines, which end in LF or CRLF, and the fraction read so far."""
    with opened(path) as file:
        size = os.fstat(file.fileno()).st_size
        start, encoding = _encoding_of(file.read(1024), encoding)
        wide = encoding.startswith(("utf-16", "utf-32"))
        ends = [sign.encode(encoding if wide else "ascii") for sign in ("\r\n", "\n", "\r")]
        wanted = _FIRST_BLOCK
        while start < size:
            stop = _line_end(file, start + wanted, ends, path)
            file.seek(start)
            raw = file.read(stop - start)
            block = _as_utf8(raw, encoding, path)
            wanted = _BLOCK
            del raw
            if b"\r" in block:
                data = np.frombuffer(block, np.uint8)
                if data[-1] == 13 or ((data[:-1] == 13) & (data[1:] != 10)).any():
                    block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield block, min(stop / size, 1.0)
            start = stop


def _line_end(file: BinaryIO, position: int, ends: list[bytes], path: Path) -> int:
    """Where the line that has this position ends. `ends` are the line ends, longest first."""
    pattern = re.compile(b"(?=(%b))" % b"|".join(map(re.escape, ends)))
    window, width = 2**12, len(ends[-1])
    while window <= limits.FILE_BYTES:
        file.seek(position)
        text = file.read(window + width)
        for match in pattern.finditer(text):
            if match.start() % width == 0 and match.start() < window:
                return position + match.end(1)
        if len(text) < window + width:
            return position + len(text)
        window *= 4
    raise InputError(f"{path} has a line of more than {limits.FILE_BYTES >> 20} MB")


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


def _as_utf8(block: bytes, encoding: str, path: Path) -> bytes:
    # NumPy tells ASCII sooner than `isascii`.
    if encoding in ("", "utf-8") and np.frombuffer(block, np.int8).min(initial=0) == 0:
        return block
    try:
        text = block.decode(encoding or "utf-8")
        return block if encoding in ("", "utf-8") else text.encode()
    except UnicodeError:
        if encoding:
            raise InputError(f"{path} is not {encoding} text. {ENCODING_HINT}") from None
    # What is left of UTF-8 stays as it is, since files are often joined or edited in two ways.
    text = block.decode("utf-8", "ignore")
    if text.isascii():
        if _is_western(block):
            return block.decode("cp1252").encode()
    else:
        text = block.decode("utf-8", "surrogateescape")
        runs = {run: run.encode(errors="surrogateescape") for run in set(_STRAY.findall(text))}
        apart = all(len(run) == len(stray) for run, stray in runs.items())
        if apart and _is_western(b" ".join(runs.values())):
            return _STRAY.sub(lambda run: runs[run[0]].decode("cp1252"), text).encode()
    raise InputError(f"{path} is neither UTF-8 nor Western (cp1252) text. {ENCODING_HINT}")


def _is_western(block: bytes) -> bool:
    """Whether the bytes past ASCII come a few at a time, and are in common use in cp1252.

    Other scripts have them in long runs.
    """
    data = np.frombuffer(block, np.uint8)
    letters = np.flatnonzero(data > 0xA0)
    return not any(byte in block for byte in _RARE) and not (letters[3:] - letters[:-3] == 3).any()
