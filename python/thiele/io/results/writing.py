"""Writing results, so that a file is either complete or not there."""

from __future__ import annotations

import hashlib
import importlib.metadata
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import TracebackType

import polars as pl

from thiele.errors import InputError, ThieleError
from thiele.io.files import PathLike, as_path, opened
from thiele.io.results.formats import SINKS, Sink
from thiele.io.text.datasets import contents


def provenance(rtol: float, inputs: Iterable[Path]) -> dict[str, str]:
    """The version, the tolerance, and the SHA-256 of each input file, as results record them."""
    record = {"thiele_version": importlib.metadata.version("thiele"), "rtol": repr(float(rtol))}
    for path in map(as_path, inputs):
        for file in sorted(filter(Path.is_file, contents(path))) if path.is_dir() else [path]:
            with opened(file) as stream:
                digest = hashlib.sha256()
                while block := stream.read(2**20):
                    digest.update(block)
            record[f"sha256:{file}"] = digest.hexdigest()
    return record


def protect(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuses outputs that would replace an input or each other, or join a folder of inputs."""
    taken = list(map(as_path, inputs))
    taken += [x for path in taken if path.is_dir() for x in contents(path) if x.is_symlink()]
    for output in map(as_path, outputs):
        target = Path(os.path.realpath(output))
        places = [target, *target.parents, *Path(os.path.realpath(output.parent), "x").parents]
        for path in taken:
            if any(_same(place, path) for place in places):
                raise InputError(
                    f"{output} would overwrite, or lie among, this run's other files: {path}"
                )
        taken.append(target)


def _same(real: Path, other: Path) -> bool:
    try:
        return real.samefile(other)
    except OSError:
        return real == Path(os.path.realpath(other))


def _target(path: PathLike) -> Path:
    """Where the file will be, if it can be written there."""
    name = as_path(path)
    with _writing(name):
        target = Path(os.path.realpath(name))
        if not target.parent.is_dir():
            raise InputError(f"{name} cannot be written: there is no folder {name.parent}")
        if target.exists() and not target.is_file():
            raise InputError(f"{name} cannot be written: it is there already, and is not a file")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{name} cannot be written: its folder is read-only")
    return target


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ThieleError(f"{path} could not be written: {error.strerror or error}") from error


@contextmanager
def _staged(path: PathLike) -> Iterator[Path]:
    """A path in a folder of its own beside the target, which it replaces if all goes well."""
    target = _target(path)
    folder = target.with_name(f".thiele-{os.urandom(6).hex()}.partial")
    with _writing(path):
        # On Windows a file keeps the permissions of the folder that it was made in, so a private
        # one would hide the result from colleagues.
        folder.mkdir(0o777 if sys.platform == "win32" else 0o700)
    try:
        temporary = folder / target.name
        yield temporary
        with _writing(path):
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            try:
                temporary.replace(target)
            except PermissionError as error:
                # Windows will not replace a file that Excel is showing.
                raise OSError(f"{error.strerror}. Is it open in another program?") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path to write to. It becomes `path` only if the block ends without an error."""
    with _staged(path) as temporary, _writing(path):
        yield temporary


class ResultWriter:
    """Writes batches of results to a .csv, .tsv, .parquet or .xlsx file, in a `with` block.

    The file appears when the block ends, and not at all after an error.
    """

    def __init__(self, path: PathLike, provenance: Mapping[str, str]) -> None:
        self._path, self._provenance = as_path(path), dict(provenance)
        if self._path.suffix.lower() not in SINKS:
            raise InputError(f"{path}: the name of a result file must end in {', '.join(SINKS)}")
        _target(path)
        self._schema: pl.Schema | None = None
        self._sink: Sink | None = None

    def __enter__(self) -> ResultWriter:
        with ExitStack() as stack:
            temporary = stack.enter_context(_staged(self._path))
            with self._guard():
                self._sink = SINKS[self._path.suffix.lower()](temporary, self._provenance)
            stack.callback(self._sink.release)
            self._stack = stack.pop_all()
        return self

    @contextmanager
    def _guard(self) -> Iterator[None]:
        with _writing(self._path):
            try:
                yield
            except pl.exceptions.PolarsError as error:
                raise OSError(str(error).partition("\n")[0]) from error

    def write(self, frame: pl.DataFrame) -> None:
        """Add the rows of one batch."""
        if self._sink is None:
            raise ThieleError("a ResultWriter writes only inside its with block")
        if self._schema is not None and frame.schema != self._schema:
            raise ThieleError(f"{self._path}: a batch has {frame.schema}, not {self._schema}")
        self._schema = frame.schema
        with self._guard():
            self._sink.write(frame)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        sink, self._sink = self._sink, None
        if sink is None or error is not None:
            self._stack.__exit__(kind, error, traceback)
            return
        with self._stack, self._guard():
            sink.finish()
