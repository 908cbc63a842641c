"""Result files hold exactly what was written, and appear whole or not at all."""

import hashlib
import io
import os
import stat
import subprocess
import sys
import zipfile

import numpy as np
import polars as pl
import pytest
from posix_only import POSIX

from thiele import InputError
from thiele.io.results import formats, thrift
from thiele.io.results.writing import ResultWriter, atomic, provenance

SUFFIXES = [".csv", ".tsv", ".parquet", ".xlsx"]
RECORD = {"thiele_version": "1.2", "rtol": "1e-08"}
FRAME = pl.DataFrame({"id": ["007", "a,b"], "reserve": [0.1, -1e-300]})


def write(path, *frames):
    with ResultWriter(path, RECORD) as writer:
        for frame in frames:
            writer.write(frame)


def read(path):
    if path.suffix == ".parquet":
        return pl.read_parquet(path)
    if path.suffix == ".xlsx":
        return pl.read_excel(path)
    separator = "," if path.suffix == ".csv" else "\t"
    return pl.read_csv(path, separator=separator, schema_overrides={"id": pl.String})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_batches_come_back_in_order(tmp_path, suffix):
    path = tmp_path / f"results{suffix}"
    frames = [FRAME.clear(), *(FRAME.with_columns(pl.col("reserve") * 2**k) for k in range(12))]
    write(path, *frames)
    assert read(path).equals(pl.concat(frames))
    assert os.listdir(tmp_path) == [path.name]
    (tmp_path / "plain").touch()
    assert stat.S_IMODE(path.stat().st_mode) == stat.S_IMODE((tmp_path / "plain").stat().st_mode)


def test_parquet_batches_keep_their_types_and_can_be_searched(tmp_path):
    """Readers skip row groups by the statistics and places that the footer gives."""
    n = pl.int_range(40_000, eager=True)
    frame = pl.DataFrame({f"x{k}": n / (k + 1) for k in range(16)}).with_columns(
        n=n,
        text=pl.when(n % 7 > 0).then((n // 100).cast(pl.String)),
        label=(n // 9000).cast(pl.String).cast(pl.Categorical),
        day=n.cast(pl.Date),
        odd=n % 2 == 1,
    )
    write(path := tmp_path / "r.parquet", *frame.iter_slices(1999), frame.clear())
    scan = pl.scan_parquet(path)
    assert scan.collect().equals(frame)
    assert scan.collect_schema() == frame.schema
    assert scan.select(pl.len()).collect().item() == len(frame)
    assert scan.slice(25_000, 3000).collect().equals(frame.slice(25_000, 3000))
    assert scan.filter(n=31_234).collect().equals(frame[31_234])


@pytest.mark.parametrize("frames", [[], [FRAME.clear()]])
def test_parquet_without_rows_can_be_read(tmp_path, frames):
    write(path := tmp_path / "r.parquet", *frames)
    assert pl.read_parquet(path).shape == (0, 2 * len(frames))


def test_thrift_follows_the_compact_protocol():
    data = bytes.fromhex("15 03  11  18 02 6869  06 28 d804  19 25 02 04  1c 12 00  00")
    fields = {
        1: (thrift.I32, -2),
        2: (thrift.TRUE, None),
        3: (thrift.BINARY, b"hi"),
        20: (thrift.I64, 300),
        21: (thrift.LIST, (thrift.I32, [1, 2])),
        22: (thrift.STRUCT, {1: (thrift.FALSE, None)}),
    }
    assert thrift.read_struct(io.BytesIO(data)) == fields
    assert thrift.encoded(fields) == data


@pytest.mark.parametrize("others", [["A1", "z"], ["1", "9"], ["1", "A"], [None, "é"]])
@pytest.mark.parametrize("text", ["=1", "@A", "\u00a0+A", "\tA"])
def test_one_formula_among_plain_text_is_found(tmp_path, others, text):
    write(path := tmp_path / "r.csv", pl.DataFrame({"id": [*others, text], "x": 1}))
    assert read(path)["id"].to_list() == [*others, "'" + text]


def test_floats_round_trip_in_csv(tmp_path):
    values = np.random.default_rng(1).integers(0, 2**63, 5000).view(np.float64)
    values = values[np.isfinite(values)]
    write(path := tmp_path / "r.csv", pl.DataFrame({"x": values}))
    assert [float(line) for line in path.read_text().split()[1:]] == values.tolist()


def test_text_never_becomes_a_formula(tmp_path):
    ids = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "-12", "A-1", "<r>&</r>"]
    frame = pl.DataFrame({"id": ids, "=x": [-1.5] * len(ids)})
    write(tmp_path / "r.csv", frame)
    back = read(tmp_path / "r.csv")
    assert back["id"].to_list() == ["'" + text for text in ids[:5]] + ids[5:]
    assert back["'=x"].to_list() == [-1.5] * len(ids)
    write(tmp_path / "r.xlsx", frame)
    assert read(tmp_path / "r.xlsx").equals(frame)
    with zipfile.ZipFile(tmp_path / "r.xlsx") as archive:
        assert b"<f>" not in archive.read("xl/worksheets/sheet1.xml")


@pytest.mark.parametrize("batches", [1, 3])
def test_provenance_is_stored(tmp_path, batches):
    write(tmp_path / "r.parquet", *[FRAME] * batches)
    assert RECORD.items() <= pl.read_parquet_metadata(tmp_path / "r.parquet").items()
    write(tmp_path / "r.xlsx", *[FRAME] * batches)
    sheet = pl.read_excel(tmp_path / "r.xlsx", sheet_name="Provenance", has_header=False)
    assert dict(sheet.rows()) == RECORD


def test_provenance_hashes_files_and_folders(tmp_path):
    (tmp_path / "set" / "k=1").mkdir(parents=True)
    files = {tmp_path / "a.toml": b"one", tmp_path / "set" / "k=1" / "b": b"two"}
    for path, content in files.items():
        path.write_bytes(content)
    record = provenance(1e-8, [tmp_path / "a.toml", tmp_path / "set"])
    assert record.pop("thiele_version")[0].isdigit()
    hashes = {f"sha256:{path}": hashlib.sha256(data).hexdigest() for path, data in files.items()}
    assert record == {"rtol": "1e-08", **hashes}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_interruption_leaves_the_earlier_result(tmp_path, suffix):
    path = tmp_path / f"results{suffix}"
    path.write_text("earlier")

    def frames():
        yield from [FRAME] * 3
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), ResultWriter(path, RECORD) as writer:
        list(map(writer.write, frames()))
    assert (os.listdir(tmp_path), path.read_text()) == ([path.name], "earlier")


FULL_DISK = """
import resource, sys, numpy as np, polars as pl, thiele
from thiele.io.results.writing import ResultWriter
frame = pl.DataFrame({"x": np.random.default_rng(1).random(2000)})
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
for path in sys.argv[1:]:
    try:
        with ResultWriter(path, {}) as writer:
            for k in range(5):
                writer.write(frame + k)
    except thiele.ThieleError as error:
        print(error)
"""


@POSIX
def test_a_full_disk_leaves_nothing(tmp_path):
    paths = [tmp_path / f"r{suffix}" for suffix in SUFFIXES]
    run = subprocess.run([sys.executable, "-c", FULL_DISK, *paths], capture_output=True, text=True)
    reported = [line.partition(" could not be written")[0] for line in run.stdout.splitlines()]
    assert (reported, run.stderr) == (list(map(str, paths)), "")
    assert os.listdir(tmp_path) == []


def test_refusals(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="must end in"):
        ResultWriter(tmp_path / "r.json", {})
    with pytest.raises(InputError, match="there is no folder"):
        ResultWriter(tmp_path / "absent" / "r.csv", {})
    monkeypatch.setattr(formats, "EXCEL_ROWS", 4)
    with pytest.raises(InputError, match="at most 3 results"):
        write(tmp_path / "r.xlsx", FRAME, FRAME)
    assert os.listdir(tmp_path) == []


def test_atomic(tmp_path):
    path = tmp_path / "report.html"

    def attempt(text, divisor):
        with atomic(path) as temporary:
            temporary.write_text(text)
            return 1 / divisor

    attempt("first", 1)
    with pytest.raises(ZeroDivisionError):
        attempt("second", 0)
    assert (os.listdir(tmp_path), path.read_text()) == ([path.name], "first")
