"""The `thiele` command."""

from __future__ import annotations

import io
import signal
import sys
import warnings

from thiele.errors import InputError, InputWarning, ThieleError

# Windows has only the first and the last, which is Ctrl-Break.
_NAMES = "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGBREAK"
_ENDINGS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))


def _unwind(number: int, _: object) -> None:
    """Exit by way of the code that removes a half-written result, and let it finish."""
    for other in _ENDINGS:
        signal.signal(other, signal.SIG_IGN)
    sys.exit(128 + number)


def main() -> None:
    """Exits with 2 for bad input, 1 for any other failure, and 130 after Ctrl-C."""
    from thiele.cli.app import app
    from thiele.cli.terminal import complain

    # On Windows a pipe or a file takes a code page, which lacks most of the world's letters.
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith(
        "utf"
    ):
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in _ENDINGS:
        # Under nohup, a hangup stays ignored.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _unwind)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: complain(str(message), "warning")
            warnings.simplefilter("default", InputWarning)
            app(prog_name="thiele")
    except ThieleError as error:
        complain(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
