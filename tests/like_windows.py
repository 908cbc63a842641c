"""Runs the `thiele` command on Linux, without what Windows lacks and under its rule for files."""

import os
import signal
import sys
from pathlib import Path

for name in set(dir(signal)) - {"SIGABRT", "SIGFPE", "SIGILL", "SIGINT", "SIGSEGV", "SIGTERM"}:
    if name.startswith("SIG") and "_" not in name:
        delattr(signal, name)
for name in (
    "fork",
    "posix_fadvise",
    "sched_getaffinity",
    "pread",
    "pwrite",
    "fdatasync",
    "fchmod",
):
    delattr(os, name)


def refuse_open_files(event, arguments):
    """It ends the process, since an exception could be ignored along with others from cleaning."""
    if event not in ("os.remove", "os.rename", "shutil.rmtree"):
        return
    paths = arguments[:2] if event == "os.rename" else arguments[:1]
    held = [Path(os.path.realpath(link)) for link in Path("/proc/self/fd").iterdir()]
    for path in (Path(os.path.realpath(os.fsdecode(path))) for path in paths):
        if any(file.is_relative_to(path) for file in held):
            print(f"{event}: {path} is open", file=sys.stderr, flush=True)
            os._exit(70)


def fsync(descriptor, real=os.fsync):
    os.write(descriptor, b"")  # Fails, as Windows' fsync does, unless it is open for writing.
    real(descriptor)


os.fsync = fsync
sys.addaudithook(refuse_open_files)

if __name__ == "__main__":
    from thiele.cli import main

    main()
